"""A saved mask as whole labels, counted once."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_compass.files.scans import BadFile, Scan, ending_of, read_scan
from lightning_compass.inputs.headers import PICTURES
from lightning_compass.inputs.mask_values import Levels, structure_labels
from lightning_compass.inputs.masks import as_grey
from lightning_compass.metrics.maps import BRIGHT, LabelMap

_LOSSY, _HIGHEST_LABEL = (".jpg", ".jpeg", ".webp"), 2**16 - 1


@dataclass(frozen=True)
class SavedMask:
    """``counts`` has the voxels of each label that occurs, but for the background."""

    scan: Scan
    counts: dict[int, int]

    def as_one_structure(self, label: int) -> "SavedMask":
        """Where there is only one structure, a bright mask shows it."""
        if label == BRIGHT or self.counts.keys() != {BRIGHT}:
            return self
        pixels = (self.scan.pixels > 0) * np.min_scalar_type(label).type(label)
        return SavedMask(replace(self.scan, pixels=_for_torch(pixels, label)), {label: self.counts[BRIGHT]})

    def renumbered(self, numbers: Mapping[int, int]) -> "SavedMask":
        """Other labels become background."""
        lookup = np.array([numbers.get(label, 0) for label in range(max(self.counts, default=0) + 1)])
        pixels = _for_torch(lookup, int(lookup.max()))[self.scan.pixels]
        counts = np.bincount(lookup[list(self.counts)], list(self.counts.values())).tolist() if self.counts else []
        return SavedMask(replace(self.scan, pixels=pixels), {at: int(n) for at, n in enumerate(counts) if at and n})

    def label_map(self, wanted: Collection[int]) -> LabelMap:
        counts = np.zeros(max(2, *wanted, *self.counts) + 1, dtype=np.int64)
        counts[list(self.counts)] = list(self.counts.values())
        values = torch.from_numpy(self.scan.pixels)[None, None]
        return LabelMap(values, len(counts), known_counts=torch.from_numpy(counts)[None])


def read_mask(path: Path, labels: Collection[int] = ()) -> SavedMask:
    """A picture that holds nothing but these ``labels`` has no grey edges."""
    scan = read_scan(path)
    pixels = as_grey(np.moveaxis(scan.pixels, -1, 0)) if scan.has_colours else scan.pixels
    if pixels is None:
        raise BadFile(f"{path} is in colour, which does not say what each label is. Save the labels as grey values.")
    try:
        levels = Levels.of(pixels)
    except ValueError as error:
        raise BadFile(f"{path} holds NaN or infinite values, so it is not a mask.") from error
    if ending_of(path) in PICTURES and not {*levels.values.tolist()} <= {0, *labels}:
        levels = _without_grey_edges(levels, is_lossy=ending_of(path) in _LOSSY)
    if levels.whole is None or levels.is_divided or levels.whole[0] < 0 or levels.whole[-1] > _HIGHEST_LABEL:
        raise BadFile(
            f"{path} holds {len(levels.values)} values from {levels.values[0]:g} to {levels.values[-1]:g}, so it is "
            "not a mask. Labels are whole numbers from 0; resize them by nearest neighbour."
        )
    counts: dict[int, int] = {}
    for label, count in zip(map(int, levels.whole), levels.counts.tolist(), strict=True):
        counts[label] = counts.get(label, 0) + count
    counts.pop(0, None)
    return SavedMask(replace(scan, pixels=_for_torch(levels.pixels, int(levels.whole[-1])), has_colours=False), counts)


def _without_grey_edges(levels: Levels, is_lossy: bool) -> Levels:
    if is_lossy or (len(levels.values) > 2 and 0.9 * BRIGHT < levels.values[-1] <= BRIGHT):
        with suppress(ValueError):  # greys that fill regions are labels of their own
            return Levels.of(levels.where(structure_labels(levels, None)[0] == 1) * np.uint8(BRIGHT))
    return Levels.of((levels.pixels > 0) * np.uint8(BRIGHT)) if levels.values.tolist() == [0, 2**16 - 1] else levels


def _for_torch(pixels: np.ndarray, highest: int) -> np.ndarray:
    pixels = np.rint(pixels) if pixels.dtype.kind == "f" else pixels
    return pixels.astype(np.uint8 if highest <= BRIGHT else np.int32, copy=False)
