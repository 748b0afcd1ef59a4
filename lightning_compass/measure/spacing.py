"""The geometry of a scan's pixels: their size, where that was stated, and the plane in which the scan was acquired.

A spacing is held as *axes*, as in `Grid`: an upper triangular matrix in which each column is one step along an axis of
the array. Unlike a list of numbers, that also describes a sheared grid.

The plane of acquisition is where RECIST measures a diameter. It is known by its *slice axis*, which is the axis of the
array that runs across the slices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.problems import warn

IMAGE_AFFINE = "the image's affine"
"""The `PixelSpacing.source` of a spacing that a batch's image carries."""

_MAX_EQUAL_STEP_RATIO = 1.001
"""Steps whose ratio is smaller differ only by a header's rounding."""
_MAX_PIXEL_ASPECT_RATIO = 1.05
"""Two steps whose ratio is smaller may be the sides of a square pixel."""


@dataclass(frozen=True)
class SpacingRange:
    """The range of the spacings in a set of cases, for the summary.

    Attributes:
        sources: Where they were stated.
        least: The smallest step along each axis, in millimetres.
        most: The largest step along each axis.
    """

    sources: frozenset[str]
    least: tuple[float, ...]
    most: tuple[float, ...]

    def with_other(self, other: "SpacingRange") -> "SpacingRange":
        """Return the range that holds both."""
        if other == self:
            return self
        least = tuple(map(min, self.least, other.least))
        most = tuple(map(max, self.most, other.most))
        return SpacingRange(self.sources | other.sources, least, most)

    def describe(self) -> str:
        least = " x ".join(f"{step:.4g}" for step in self.least)
        most = " x ".join(f"{step:.4g}" for step in self.most)
        steps = least if least == most else f"{least} to {most}"
        return f"from {' and '.join(sorted(self.sources))}: {steps} mm"


@dataclass
class PixelSpacing:
    """The spacing with which a metric measures some rows.

    Attributes:
        axes: ``(rows, axes, axes)``, as in `Grid`.
        source: The words that tell the user where it was stated. Empty for a metric in pixels.
        slice_axes: Each row's slice axis, for a metric that is measured within the slices.
    """

    axes: Tensor
    source: str = ""
    slice_axes: tuple[int, ...] | None = None

    @property
    def values(self) -> Tensor:
        """The step along each axis, as ``(rows, axes)``."""
        return get_steps(self.axes)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.axes, slice_axes=self.slice_axes)

    @cached_property
    def range(self) -> SpacingRange:
        least, most = self.values.aminmax(dim=0)
        return SpacingRange(frozenset([self.source]), tuple(least.tolist()), tuple(most.tolist()))


def make_spacing(metric: MaskMetric, axes: np.ndarray, shape: Sequence[int], source: str) -> PixelSpacing:
    """Make a metric's spacing from one case's ``axes``, dropping a slice's thickness if the metric has no use for it.

    Raises:
        ValueError: If the metric needs a thickness that is not stated.
    """
    needed = metric.spatial_dims or len(shape)
    if metric.spatial_dims is None and len(axes) == 2 and needed > 2:  # a picture that has a third axis of one pixel
        axes = np.diag([*axes.diagonal(), 1.0])
    if len(axes) < needed:
        raise ValueError("A volume needs each slice's thickness. Give it as the third number of the spacing.")
    return PixelSpacing(torch.from_numpy(axes[:needed, :needed].copy())[None], source)


def check_mask_spacing(mask_axes: Tensor | None, image: PixelSpacing) -> None:
    """Check that true masks of the image's shape state the image's spacing, if both state one.

    A mask with 1 mm has probably lost its header, and gets only a warning. Any other difference is an error.
    """
    if mask_axes is None or image.source != IMAGE_AFFINE:
        return
    mask_steps = get_steps(mask_axes)
    differs = ~torch.isclose(mask_steps, image.values, rtol=1e-2).all(1)
    if not differs.any():
        return
    remedy = "Repair the files, or give the metric spacing='<batch key>' with the key of the one to trust."
    if torch.allclose(mask_steps[differs], torch.ones_like(mask_steps[differs])):
        warn(f"Some masks have a 1 mm spacing that their images do not, so the images' spacing is used. {remedy}")
    else:
        raise ValueError(
            f"The image's affine gives the spacing {image.values[differs][0].tolist()}, and the mask's "
            f"{mask_steps[differs][0].tolist()}, though they have one shape. {remedy}"
        )


def get_steps(axes: Tensor) -> Tensor:
    """Return the diagonals of ``(rows, axes, axes)``, whose product is the size of a pixel."""
    return axes.diagonal(dim1=1, dim2=2)


def compute_pixel_lengths(axes: Tensor | None, cases: int, dims: int) -> np.ndarray:
    """Compute the length of one step along each axis of a mask, as ``(cases, dims)``. It is 1 where no ``axes`` say."""
    lengths = np.ones((cases, dims))
    if axes is not None:
        lengths[:, : axes.shape[2]] = axes.norm(dim=1)[:, :dims].numpy()
    return lengths


def to_triangular_axes(columns: np.ndarray) -> np.ndarray:
    """Rotate some steps in space into axes: a square, upper triangular matrix with a positive diagonal.

    The lengths of the steps and the angles between them stay, and only their orientation is lost.
    """
    rotated = np.linalg.qr(columns)[1]
    signs = np.where(rotated.diagonal() < 0, -1, 1)
    return rotated * signs[:, None]


def has_cubic_voxels(axes: np.ndarray) -> bool:
    steps = np.linalg.norm(axes, axis=0)
    return bool(steps.max() < _MAX_EQUAL_STEP_RATIO * steps.min())


def find_slice_axis(axes: np.ndarray, affine: np.ndarray | None = None) -> int:
    """Find the axis that runs across a volume's slices: the one whose step differs from the other two.

    It need not be the thickest. Cubic voxels show no plane, so the axial one is taken, or without an ``affine`` that of
    the first two axes. If all three steps differ, the slices lie across the thickest.

    >>> find_slice_axis(np.diag([0.8, 0.8, 0.625])), find_slice_axis(np.diag([1.0, 4.0, 1.0]))
    (2, 1)
    """
    if has_cubic_voxels(axes):
        if affine is None:
            return 2
        towards_the_head = np.abs(affine[2, :3]) / np.linalg.norm(affine[:3, :3], axis=0)
        return int(towards_the_head.argmax())

    steps = np.linalg.norm(axes, axis=0)
    aspect_ratios = []
    for axis in range(3):
        pixel_sides = np.delete(steps, axis)
        aspect_ratios.append(pixel_sides.max() / pixel_sides.min())
    if min(aspect_ratios) < _MAX_PIXEL_ASPECT_RATIO:
        return int(np.argmin(aspect_ratios))
    return int(steps.argmax())
