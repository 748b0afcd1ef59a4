"""One case's saved structures, as the `Prediction` that a step would have given."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_compass.files.folders import images_in
from lightning_compass.files.label_maps import SavedMask, read_mask
from lightning_compass.files.names import by_plain_name, plain_name
from lightning_compass.files.probabilities import NoProbabilities, probabilities_of, read_probabilities
from lightning_compass.files.scans import BadFile
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.spacing import PixelSpacing
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, ScoreMap
from lightning_compass.prediction import Prediction
from lightning_compass.store.folder import LabelTable, Structures


@dataclass(frozen=True)
class Part:
    """Some ``structures`` that share a mask."""

    mask: SavedMask
    structures: Structures
    scores: ScoreMap | None = None

    def pixels_of(self, structure: str) -> np.ndarray:
        labels, pixels = self.structures[structure], self.mask.scan.pixels
        return pixels == labels[0] if len(labels) == 1 else np.isin(pixels, labels)

    def as_prediction(self, image: np.ndarray | None) -> Prediction:
        """``image`` lies on the mask's grid."""
        labels, axes = self.mask.label_map([max(each) for each in self.structures.values()]), self.mask.scan.axes
        batch = Batch(labels.values if image is None else torch.from_numpy(image)[None, None])
        spacing = None if axes is None else PixelSpacing(torch.from_numpy(axes)[None], "the masks' headers")
        return Prediction(batch, slice(0, 1), labels, self.scores, spacing, is_direct=False)


class Segmentation:
    """
    Args:
        path: A label map, or a folder with a mask for each structure.
        structures: Those to read, with their labels in a label map.
        table: All that a label map may hold, if that is known.
        dims: Of the masks.
    """

    def __init__(self, path: Path, structures: Structures, table: LabelTable | None, dims: int) -> None:
        self.path, self._structures, self._table, self._dims = path, structures, table, dims
        self.labels_seen: set[int] = set()

    def parts(self, names: Collection[str]) -> Iterator[Part]:
        """Without the structures that it does not have."""
        if not self.path.is_dir():
            if wanted := {name: self._structures[name] for name in names if self._structures.get(name)}:
                yield Part(self._label_map, wanted)
            return
        for name in (name for name in names if plain_name(name) in self._files):
            mask = self._read(self._files[plain_name(name)])
            if len(mask.counts) > 1:
                raise BadFile(f"{mask.scan.path} holds the labels {sorted(mask.counts)[:5]}, and not one structure.")
            yield Part(mask, {name: list(mask.counts) or [1]})

    def scored_parts(self, names: Collection[str]) -> list[Part]:
        """Raises `NoProbabilities`."""
        if self.path.is_dir():
            raise NoProbabilities(f"{self.path} has a mask for each structure, and no probabilities.")
        return [scored for part in self.parts(names) for scored in self._with_scores(part)]

    def _with_scores(self, part: Part) -> Iterator[Part]:
        values = read_probabilities(part.mask.scan, self._agrees, bool(self._table and self._table.is_reoriented))
        if (regions := self._regions(values.shape[1])) is None:
            if max(map(max, part.structures.values())) >= values.shape[1]:
                raise NoProbabilities(f"{probabilities_of(self.path)} has too few channels for its mask's labels.")
            yield replace(part, scores=ScoreMap(values, SOFTMAX))
            return
        for name, labels in part.structures.items():
            if labels not in regions:
                raise NoProbabilities(f"{probabilities_of(self.path)} has no channel for {name!r}.")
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

    @cached_property
    def _files(self) -> dict[str, Path]:
        return {plain_name(name): path for name, path in images_in(self.path).items()}

    @cached_property
    def _label_map(self) -> SavedMask:
        table = self._table
        known = table.labels if table else {label for each in self._structures.values() for label in each}
        mask = self._numbered_as_the_others(self._read(self.path, known))
        self.labels_seen = mask.counts.keys() - {table and table.ignored}
        if len(known) == 1 and (table is None or table.ignored not in mask.counts):
            mask = mask.as_one_structure(*known)
        if table is not None and (strays := mask.counts.keys() - known - {table.ignored}):
            raise BadFile(f"{self.path} holds the labels {sorted(strays)[:5]}, which name no structure. Repair it.")
        return mask

    def _numbered_as_the_others(self, mask: SavedMask) -> SavedMask:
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

    def _read(self, path: Path, labels: Collection[int] = ()) -> SavedMask:
        mask = read_mask(path, labels)
        return replace(mask, scan=mask.scan.with_dims(self._dims))


def _region(part: Part, name: str, chances: Tensor) -> Part:
    inside = part.pixels_of(name)
    mask = SavedMask(replace(part.mask.scan, pixels=inside.view(np.uint8)), {1: int(np.count_nonzero(inside))})
    return Part(mask, {name: [1]}, ScoreMap(chances, SIGMOID))
