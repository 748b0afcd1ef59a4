"""One saved case as a single label map, for a `Calibrator`, whose metrics name their classes by number."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_compass._wording import normalise_name
from lightning_compass.files.entries import structure_files
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.names import by_plain_name
from lightning_compass.files.numbering import Reading, Source
from lightning_compass.files.probabilities import with_probabilities
from lightning_compass.files.segmentations import Segmentation
from lightning_compass.measure.given.grids import share_a_grid
from lightning_compass.measure.given.saved import LabelMapPart, NoLogits
from lightning_compass.measure.given.scans import LabelScan, to_label_dtype
from lightning_compass.problems import Problem


class WholeSegmentation:
    """
    Args:
        path: A label map, or a folder with a mask for each structure.
        folder: That of all the cases.
        numbered: The structures that are to have the labels 1, 2 and so on. Without them the folder's labels stay.
    """

    def __init__(self, path: Path, folder: Folder, numbered: Sequence[str]) -> None:
        self._path = path
        self._folder = folder
        self._numbered = list(numbered)
        if path.is_dir() and not numbered:
            self._numbered = list(structure_files(path))
        self._is_numbered_by_user = bool(numbered)

        labels = {} if folder.table is None else by_plain_name(folder.table.structures)
        names = [normalise_name(name) for name in self._numbered] or list(labels)
        sources = {name: Source(labels.get(name, []), [[name]]) for name in names}
        reading = Reading(
            sources or {"all": Source([1])},
            folder.table,
            known_names=folder.usual_names | sources.keys(),
            expects_names=folder.table is not None and folder.table.is_in_header,
            notes_labels=not self._numbered,
        )
        self._reader = Segmentation(path, reading)
        self.evidence = self._reader.evidence

    def parts(self, names: Collection[str] = ()) -> list[LabelMapPart]:
        return [self._part]

    def parts_with_logits(self, names: Collection[str] = ()) -> list[LabelMapPart]:
        """Raises `NoLogits`."""
        table = self._folder.table
        if self._numbered or (table is not None and table.has_regions):
            raise NoLogits(f"{self._path} has no probabilities with a channel for each of its labels.")
        labels = [max(self._part.mask.counts, default=1)]
        (scored,) = with_probabilities(replace(self._part, structures={"all": labels}), table, [labels])
        return [replace(self._part, logit_map=scored.logit_map)]

    @cached_property
    def _part(self) -> LabelMapPart:
        if len(self._numbered) > 1 and not self._is_numbered_by_user:
            raise BadFile(
                Problem(
                    f"{self._path} has a file for each structure, so nothing says which label each should have.",
                    arrays=f"Number them from 1, as in read_masks(folder, structures={self._numbered[:2]}).",
                    command="Calibrate with the command, which matches structures by their names.",
                )
            )
        if self._numbered:
            return self._merge({normalise_name(name): number for number, name in enumerate(self._numbered, 1)})

        self._reader.check_labels()
        table, layers, segments = self._folder.table, self._reader.layers, self._reader.segments
        if table is None or segments is None or (len(layers) == 1 and layers[0].scan.table == table):
            return LabelMapPart(layers[0], {}, ignored=None if table is None else table.ignored)
        wanted = self._folder.usual_names | segments.keys()
        return self._merge({name: own[0] for name, own in by_plain_name(table.structures).items() if name in wanted})

    def _merge(self, numbers: Mapping[str, int]) -> LabelMapPart:
        """One label map in which these structures have these labels, and all others are background."""
        merged: LabelScan | None = None
        ignored = None
        found: set[str] = set()
        for part in self._reader.parts(numbers):
            found.update(part.structures)
            new_labels = {label: numbers[name] for name, labels in part.structures.items() for label in labels}
            if part.ignored is not None:
                ignored = max(numbers.values()) + 1
                new_labels[part.ignored] = ignored
            mask = part.mask.renumbered(new_labels)
            merged = mask if merged is None else _laid_together(merged, mask)
        if lacking := [name for name in numbers if name not in found]:
            raise BadFile(f"{self._path} has no mask of {lacking[0]!r}. Add it, or leave the case out.")
        assert merged is not None
        return LabelMapPart(merged, {}, ignored=ignored)


def _laid_together(first: LabelScan, second: LabelScan) -> LabelScan:
    if not share_a_grid(second.scan, first.scan) or first.scan.pixels[second.scan.pixels > 0].any():
        raise BadFile(
            Problem(
                f"{second.scan.path} overlaps another structure, or lies on another grid, so one label map cannot "
                "hold both.",
                arrays="Read one structure at a time, as in read_masks(folder, structures=[name]).",
                command="Calibrate with the command, which measures each structure by itself.",
            )
        )
    counts = first.counts | second.counts
    pixels = to_label_dtype(np.maximum(first.scan.pixels, second.scan.pixels), max(counts, default=0))
    return LabelScan(replace(first.scan, pixels=pixels), counts)
