"""One case's saved structures, from a label map or from a file for each."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from torch import Tensor

from lightning_compass._wording import plain_name
from lightning_compass.files.folders import images_in, structure_files
from lightning_compass.files.label_maps import read_mask
from lightning_compass.files.names import by_plain_name
from lightning_compass.files.probabilities import probabilities_of, read_probabilities
from lightning_compass.files.scans import BadFile
from lightning_compass.measure.given.grids import share_a_grid
from lightning_compass.measure.given.saved import NoScores, Part
from lightning_compass.measure.given.scans import LabelScan, Scan, for_torch
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, ScoreMap
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable, Structures


class Segmentation:
    """
    Args:
        path: A label map, or a folder with a mask for each structure.
        structures: Those to read, with their labels in a label map.
        table: All that a label map may hold, if that is known.
        dims: Of the masks; ``None`` takes them as they are.
    """

    def __init__(self, path: Path, structures: Structures, table: LabelTable | None, dims: int | None) -> None:
        self.path, self._structures, self._table, self._dims = path, structures, table, dims
        self.labels_seen: set[int] = set()

    def parts(self, names: Collection[str]) -> Iterator[Part]:
        """Without the structures that it does not have."""
        if not self.path.is_dir():
            if wanted := {name: self._structures[name] for name in names if self._structures.get(name)}:
                yield Part(self.label_map, wanted, ignored=self._ignored)
            return
        for name in (name for name in names if plain_name(name) in self._files):
            mask = self._read(self._files[plain_name(name)])
            if len(mask.counts) > 1:
                raise BadFile(f"{mask.scan.path} holds the labels {sorted(mask.counts)[:5]}, and not one structure.")
            yield Part(mask, {name: list(mask.counts) or [1]})

    def scored_parts(self, names: Collection[str]) -> list[Part]:
        """Raises `NoScores`."""
        if self.path.is_dir():
            raise NoScores(f"{self.path} has a mask for each structure, and no probabilities.")
        return [scored for part in self.parts(names) for scored in self.with_scores(part)]

    def with_scores(self, part: Part) -> Iterator[Part]:
        values = read_probabilities(part.mask.scan, self._agrees, bool(self._table and self._table.is_reoriented))
        if (regions := self._regions(values.shape[1])) is None:
            if max(map(max, part.structures.values())) >= values.shape[1]:
                raise NoScores(f"{probabilities_of(self.path)} has too few channels for its mask's labels.")
            yield replace(part, scores=ScoreMap(values, SOFTMAX))
            return
        for name, labels in part.structures.items():
            if labels not in regions:
                raise NoScores(f"{probabilities_of(self.path)} has no channel for {name!r}.")
            yield _region(part, name, values[:, regions.index(labels)][:, None])

    def _regions(self, channels: int) -> list[list[int]] | None:
        """The labels of each sigmoid channel; ``None`` for a softmax."""
        known = [*(self._table.structures if self._table else self._structures).values()]
        has_regions = channels == 1 or (self._table is not None and self._table.has_regions)
        return known if has_regions and channels == len(known) else None

    def _agrees(self, chances: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if (regions := self._regions(chances.shape[1])) is None:
            return chances.argmax(1) == labels
        return np.all([(chances[:, at] > 0.5) == np.isin(labels, own) for at, own in enumerate(regions)], axis=0)

    @property
    def _ignored(self) -> int | None:
        return None if self._table is None else self._table.ignored

    @cached_property
    def _files(self) -> dict[str, Path]:
        return {plain_name(name): path for name, path in images_in(self.path).items()}

    @cached_property
    def label_map(self) -> LabelScan:
        table = self._table
        known = table.labels if table else {label for each in self._structures.values() for label in each}
        mask = self._numbered_as_the_others(self._read(self.path, known))
        self.labels_seen = mask.counts.keys() - {table and table.ignored}
        if len(known) == 1 and (table is None or table.ignored not in mask.counts):
            mask = mask.as_one_structure(*known)
        if table is not None and (strays := mask.counts.keys() - known - {table.ignored}):
            raise BadFile(f"{self.path} holds the labels {sorted(strays)[:5]}, which name no structure. Repair it.")
        return mask

    def _numbered_as_the_others(self, mask: LabelScan) -> LabelScan:
        """Slicer numbers segments as they were drawn, and TotalSegmentator's tasks and releases differ too."""
        table, own = self._table, mask.scan.table
        if table is None or not table.is_in_header or own is None or own.structures == table.structures:
            return mask
        wanted = {label for labels in self._structures.values() for label in labels}
        by_name = by_plain_name(own.structures)
        numbers: dict[int, int] = {}
        for name, labels in table.structures.items():
            if plain_name(name) in by_name:
                numbers |= dict.fromkeys(by_name[plain_name(name)], labels[0])
            elif wanted.intersection(labels):
                raise BadFile(
                    f"The header of {self.path} does not name {name!r}, as the other cases' do. Segment it as those "
                    "were, or leave it out."
                )
        return mask.renumbered(numbers)

    def _read(self, path: Path, labels: Collection[int] = ()) -> LabelScan:
        mask = read_mask(path, labels)
        return mask if self._dims is None else replace(mask, scan=mask.scan.with_dims(self._dims))


def _region(part: Part, name: str, chances: Tensor) -> Part:
    inside = part.pixels_of(name)
    mask = LabelScan(replace(part.mask.scan, pixels=inside.view(np.uint8)), {1: int(np.count_nonzero(inside))})
    return Part(mask, {name: [1]}, ScoreMap(chances, SIGMOID))


class WholeSegmentation:
    """One case as a single label map, for metrics that name their own classes.

    Args:
        path: A label map, or a folder with a mask for each structure.
        table: All that a label map may hold, if that is known.
        numbered: The structures that are to have the labels 1, 2 and so on. Without them the file's labels stay.
    """

    def __init__(self, path: Path, table: LabelTable | None, numbered: Sequence[str]) -> None:
        self._path, self._table, self._numbered = path, table, numbered
        self.labels_seen: set[int] = set()

    def parts(self, names: Collection[str] = ()) -> list[Part]:
        return [self._part]

    def scored_parts(self, names: Collection[str] = ()) -> list[Part]:
        """Raises `NoScores`."""
        if self._numbered or self._path.is_dir() or (self._table is not None and self._table.has_regions):
            raise NoScores(f"{self._path} has no probabilities with a channel for each of its labels.")
        labels = {"all": [max(self._part.mask.counts, default=1)]}
        reader = Segmentation(self._path, labels, self._table, dims=None)
        (scored,) = reader.with_scores(replace(self._part, structures=labels))
        return [replace(self._part, scores=scored.scores)]

    @cached_property
    def _part(self) -> Part:
        if self._path.is_dir():
            return Part(self._merged_files(), {})
        table = self._table
        mask = Segmentation(self._path, table.structures if table else {"all": [1]}, table, dims=None).label_map
        ignored = None if table is None else table.ignored
        if not self._numbered:
            return Part(mask, {}, ignored=ignored)
        assert table is not None
        labels_by_name = by_plain_name(table.structures)
        numbers = {
            label: number for number, name in enumerate(self._numbered, 1) for label in labels_by_name[plain_name(name)]
        }
        if ignored is None:
            return Part(mask.renumbered(numbers), {})
        numbers[ignored] = len(self._numbered) + 1
        return Part(mask.renumbered(numbers), {}, ignored=numbers[ignored])

    def _merged_files(self) -> LabelScan:
        names = self._numbered or list(structure_files(self._path))
        if not self._numbered and len(names) > 1:
            raise BadFile(
                Problem(
                    f"{self._path} has a file for each structure, so nothing says which label each should have.",
                    arrays=f"Number them from 1, as in read_masks(folder, structures={names[:2]}).",
                    command="Calibrate with the command, which matches structures by their names.",
                )
            )
        reader = Segmentation(self._path, {}, None, dims=None)
        merged: Scan | None = None
        counts = {}
        for number, name in enumerate(names, 1):
            if (part := next(reader.parts([name]), None)) is None:
                raise BadFile(f"{self._path} has no mask of {name!r}. Add it, or leave the case out.")
            scan, is_inside = part.mask.scan, part.pixels_of(name)
            merged = merged or replace(scan, pixels=for_torch(np.zeros_like(scan.pixels), len(names)))
            if not share_a_grid(scan, merged) or merged.pixels[is_inside].any():
                raise BadFile(
                    f"{scan.path} overlaps another structure, or lies on another grid, so one label map cannot hold "
                    "both. Read one structure at a time."
                )
            merged.pixels[is_inside] = number
            counts[number] = sum(part.mask.counts.values())
        assert merged is not None
        return LabelScan(merged, {label: count for label, count in counts.items() if count})
