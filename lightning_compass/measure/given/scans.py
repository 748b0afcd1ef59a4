"""Pixels together with their place in space, so that a truth or an image can be laid beside a prediction."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_compass.measure.spacing import triangle
from lightning_compass.measure.truths.mask_values import Levels
from lightning_compass.metrics.maps import BRIGHT, LabelMap
from lightning_compass.problems import BadCase, Problem
from lightning_compass.store.folder import LabelTable


@dataclass(frozen=True)
class Scan:
    """
    Attributes:
        path: Its file or, for a user's array, what a message calls it.
        pixels: A picture's colours follow its two axes.
        affine: From indices to RAS, in millimetres, 4 by 4; ``None`` for a picture.
        axes: As in `Grid`, in millimetres; ``None`` if the file states no spacing.
        table: The labels that its header names.
        doubts: What the user should be told of the file.
        is_cropped: Its format keeps only a box around the content.
        has_stand_in_spacing: Its steps are those that nnU-Net gives to an image that has none.
        rounding: How far a value may be off, since the file holds it as a scaled whole number.
    """

    path: Path | str
    pixels: np.ndarray
    affine: np.ndarray | None = None
    axes: np.ndarray | None = None
    has_colours: bool = False
    table: LabelTable | None = None
    doubts: tuple[Problem, ...] = ()
    is_cropped: bool = False
    has_stand_in_spacing: bool = False
    rounding: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[:2] if self.has_colours else self.pixels.shape

    @property
    def has_a_place(self) -> bool:
        """Whether it says where it lies, with an affine that is no placeholder."""
        return self.affine is not None and self.axes is not None

    def with_dims(self, dims: int) -> "Scan":
        """A volume of one slice may stand for a picture."""
        if len(self.shape) == dims:
            return self
        if len(self.shape) < dims or 1 not in self.shape:
            raise BadCase(f"{self.path} has the shape {self.shape}, and the other cases are {dims}D.")
        flat_axis = max(axis for axis, size in enumerate(self.shape) if size == 1)
        in_plane = [axis for axis in range(3) if axis != flat_axis]
        affine = None if self.affine is None else self.affine[:, [*in_plane, flat_axis, 3]]
        axes = None if self.axes is None else triangle(self.axes[:, in_plane])
        return replace(self, pixels=self.pixels.squeeze(flat_axis), affine=affine, axes=axes)


@dataclass(frozen=True)
class LabelScan:
    """
    Attributes:
        counts: The voxels of each label that occurs, but for the background.
        has_large_numbers: The file's numbers were too large for labels, and have been replaced by 1, 2 and so on.
    """

    scan: Scan
    counts: dict[int, int]
    has_large_numbers: bool = False

    def pixels_of(self, labels: Sequence[int]) -> np.ndarray:
        """Where these labels are. No labels at all stand for every label but the background."""
        pixels = self.scan.pixels
        if not labels:
            return pixels > 0
        return pixels == labels[0] if len(labels) == 1 else np.isin(pixels, labels)

    def as_one_structure(self, label: int) -> "LabelScan":
        """Where there is only one structure, a bright mask shows it."""
        if label == BRIGHT or self.counts.keys() != {BRIGHT}:
            return self
        pixels = (self.scan.pixels > 0) * np.min_scalar_type(label).type(label)
        return LabelScan(replace(self.scan, pixels=for_torch(pixels, label)), {label: self.counts[BRIGHT]})

    def renumbered(self, numbers: Mapping[int, int]) -> "LabelScan":
        """Other labels become background."""
        lookup = np.array([numbers.get(label, 0) for label in range(max(self.counts, default=0) + 1)])
        pixels = for_torch(lookup, int(lookup.max()))[self.scan.pixels]
        counts = np.bincount(lookup[list(self.counts)], list(self.counts.values())).tolist() if self.counts else []
        return LabelScan(replace(self.scan, pixels=pixels), {at: int(n) for at, n in enumerate(counts) if at and n})

    def label_map(self, wanted: Collection[int]) -> LabelMap:
        counts = np.zeros(max(2, *wanted, *self.counts) + 1, dtype=np.int64)
        counts[list(self.counts)] = list(self.counts.values())
        values = torch.from_numpy(self.scan.pixels)[None, None]
        return LabelMap(values, len(counts), known_counts=torch.from_numpy(counts)[None])


def label_counts(levels: Levels) -> dict[int, int]:
    """The pixels of each label but the background, for a mask of whole numbers."""
    assert levels.whole is not None
    counts: dict[int, int] = {}
    for label, count in zip(map(int, levels.whole), levels.counts.tolist(), strict=True):
        counts[label] = counts.get(label, 0) + count
    counts.pop(0, None)
    return counts


def for_torch(pixels: np.ndarray, highest: int) -> np.ndarray:
    pixels = np.rint(pixels) if pixels.dtype.kind == "f" else pixels
    return pixels.astype(np.uint8 if highest <= BRIGHT else np.int32, copy=False)
