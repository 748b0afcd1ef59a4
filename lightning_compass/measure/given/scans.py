"""Pixels together with their geometry, so that a truth or an image can be laid over a prediction.

The readers of all file formats return a `Scan`, and a user's array with a spacing or an affine becomes one too. A
`LabelScan` is a scan that is known to hold labels, which have been counted once.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.measure.truths.mask_values import MaskValues
from lightning_compass.metrics.maps import BRIGHT, LabelMap
from lightning_compass.problems import BadCase, Problem
from lightning_compass.store.folder import LabelTable


@dataclass(frozen=True)
class Scan:
    """An image or a mask, with what is known of its size and position in space.

    Attributes:
        path: Its file or, for a user's array, what a message calls it.
        pixels: Its values. A picture's colours follow its two axes.
        affine: The 4 by 4 matrix from indices to RAS, in millimetres. ``None`` for a picture.
        axes: As in `Grid`, in millimetres. ``None`` if the file states no spacing.
        has_colours: Whether the last axis of ``pixels`` holds colours.
        table: The labels that its header names.
        doubts: What the user should be told of the file.
        is_cropped: Whether its format keeps only a box around the content.
        has_stand_in_spacing: Whether its steps are those that nnU-Net gives to an image that has none.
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
        """The spatial shape, without any colours."""
        return self.pixels.shape[:2] if self.has_colours else self.pixels.shape

    @property
    def has_a_place(self) -> bool:
        """Whether it says where it lies, with an affine that is no placeholder."""
        return self.affine is not None and self.axes is not None

    def with_dims(self, dims: int) -> "Scan":
        """Return the scan with so many axes. A volume of one slice may stand for a picture.

        Raises:
            BadCase: If its shape does not allow that.
        """
        if len(self.shape) == dims:
            return self
        if len(self.shape) < dims or 1 not in self.shape:
            raise BadCase(f"{self.path} has the shape {self.shape}, and the other cases are {dims}D.")
        flat_axis = max(axis for axis, size in enumerate(self.shape) if size == 1)
        in_plane = [axis for axis in range(3) if axis != flat_axis]
        affine = None if self.affine is None else self.affine[:, [*in_plane, flat_axis, 3]]
        axes = None if self.axes is None else to_triangular_axes(self.axes[:, in_plane])
        return replace(self, pixels=self.pixels.squeeze(flat_axis), affine=affine, axes=axes)


@dataclass(frozen=True)
class LabelScan:
    """A scan that holds labels.

    Attributes:
        scan: The label map and its geometry.
        counts: The number of voxels of each label that occurs, except the background.
        has_large_numbers: Whether the file's numbers were too large for labels, and were replaced by 1, 2 and so on.
    """

    scan: Scan
    counts: dict[int, int]
    has_large_numbers: bool = False

    def pixels_of(self, labels: Sequence[int]) -> np.ndarray:
        """Return the boolean mask of these labels. No labels at all stand for every label but the background."""
        pixels = self.scan.pixels
        if not labels:
            return pixels > 0
        if len(labels) == 1:
            return pixels == labels[0]
        return np.isin(pixels, labels)

    def as_one_structure(self, label: int) -> "LabelScan":
        """Give this label to a mask of just 0 and 255. That is right where there is known to be only one structure."""
        if label == BRIGHT or self.counts.keys() != {BRIGHT}:
            return self
        pixels = (self.scan.pixels > 0) * np.min_scalar_type(label).type(label)
        return LabelScan(replace(self.scan, pixels=to_label_dtype(pixels, label)), {label: self.counts[BRIGHT]})

    def renumbered(self, numbers: Mapping[int, int]) -> "LabelScan":
        """Give each label its new number. A label that ``numbers`` lacks becomes background."""
        highest_label = max(self.counts, default=0)
        lookup = np.array([numbers.get(label, 0) for label in range(highest_label + 1)])
        pixels = to_label_dtype(lookup, int(lookup.max()))[self.scan.pixels]

        counts = {}
        if self.counts:
            totals = np.bincount(lookup[list(self.counts)], weights=list(self.counts.values()))
            for label, total in enumerate(totals.tolist()):
                if label > 0 and total > 0:
                    counts[label] = int(total)
        return LabelScan(replace(self.scan, pixels=pixels), counts)

    def to_label_map(self, wanted_labels: Collection[int]) -> LabelMap:
        """Return it as a batch of one case, with a class for each label that it holds or that a metric will ask for.

        There are at least three classes, since with two a `LabelMap` would take any label for the one structure.
        """
        counts = np.zeros(max(2, *wanted_labels, *self.counts) + 1, dtype=np.int64)
        counts[list(self.counts)] = list(self.counts.values())
        values = torch.from_numpy(self.scan.pixels)[None, None]
        return LabelMap(values, len(counts), known_counts=torch.from_numpy(counts)[None])


def count_label_pixels(mask_values: MaskValues) -> dict[int, int]:
    """Count the pixels of each label but the background, for a mask of whole numbers."""
    assert mask_values.whole is not None
    counts: dict[int, int] = {}
    for label, count in zip(map(int, mask_values.whole), mask_values.counts.tolist(), strict=True):
        counts[label] = counts.get(label, 0) + count
    counts.pop(0, None)
    return counts


def to_label_dtype(pixels: np.ndarray, highest: int) -> np.ndarray:
    """Convert labels up to ``highest`` to an integer type that torch can compare: bytes if they fit, and else int32."""
    if pixels.dtype.kind == "f":
        pixels = np.rint(pixels)
    return pixels.astype(np.uint8 if highest <= BRIGHT else np.int32, copy=False)
