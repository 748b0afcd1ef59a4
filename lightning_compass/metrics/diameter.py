"""The longest distance across a structure."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import Spacing, Where
from lightning_compass.metrics.boxed import BoxedMetric, parts_of, side_of
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.structure import LENGTHS

_POINTS_AT_ONCE = 256

_FLOOR_PIXELS = 64
_SPECK = 10
"""Added to the faces and the pixels, so that an empty mask counts as thin."""


class Diameter(BoxedMetric):
    """The longest distance across the largest connected part, in ``"px"``, ``"um"``, ``"mm"``, ``"cm"`` and so on.

    As IBSI defines it, it runs between the centres of the pixels' outer faces. Parts that touch at a corner are one.

    Args:
        in_plane: Keep within the plane of acquisition, as RECIST does. That lies across the axis whose step differs
            from the other two, and on cubic voxels it is the axial plane. As in pyradiomics, the planes between two
            slices count too, which lengthens a lesion that runs obliquely through thick slices.

    The other arguments are those of `Area`.

    >>> Diameter(1, unit="mm", in_plane=True).name
    'diameter'
    """

    name = "diameter"
    has_shape_floor = True
    _units: ClassVar = LENGTHS

    def __init__(
        self,
        classes: Classes = None,
        *,
        unit: str = "px",
        in_plane: bool = False,
        spacing: Spacing = None,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        super().__init__(
            classes, unit=unit, spacing=spacing, activation=activation, ignore_index=ignore_index, where=where
        )
        self.in_plane = bool(in_plane)

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        shape = masks[0].shape[1:]
        if grid.slice_axes is None:
            grid = _in_its_plane(grid, shape)
        if not self.in_plane or len(shape) < 3 or grid.axes.shape[2] < 3:
            return super().measure(masks, grid)
        diameters = []
        for row, mask in enumerate(masks[0]):
            # Calibrations of earlier releases state no plane, and took that across the thickest axis.
            across = _thickest(grid.axes[row].numpy()) if grid.slice_axes is None else grid.slice_axes[row]
            order = [axis for axis in range(3) if axis != across] + [across]
            diameters.append(super().measure([mask.permute(order)[None]], Grid(grid.axes[row][None, :, order])))
        return torch.cat(diameters)

    @override
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from scipy import ndimage

        numbered, sizes = parts_of(mask, mask.ndim)
        largest = np.flatnonzero(sizes == sizes.max()) + 1  # on a tie the longest, whichever way the scan is turned
        boxes = ndimage.find_objects(numbered, int(largest[-1]))
        parts = [numbered[boxes[number - 1]] == number for number in largest]
        if self.in_plane and mask.ndim == 3:
            # `measure` has put the slice axis last.
            planes = [each for part in parts for each in _faces_by_plane(np.moveaxis(part, 2, 0))]
            return max(_longest_distance(each, axes[:, :2]) for each in planes) / self._worth
        return max(_longest_distance(_faces(part), axes) for part in parts) / self._worth

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return side_of(shape, _in_its_plane(grid, shape)) / 16 / self._worth

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        """A thin or scattered mask has the least certain ends. A long one does not."""
        thinness = (faces + _SPECK) / (pixels + _SPECK)
        return _FLOOR_PIXELS * thinness.sqrt() * grid.pixel_side / self._worth

    def pixel_side(self, grid: Grid) -> Tensor:
        """That of a square or a cube of the pixel's size, in the metric's unit."""
        return grid.pixel_side / self._worth

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"in_plane": self.in_plane}


def _in_its_plane(grid: Grid, shape: Sequence[int]) -> Grid:
    """TorchIO gives a picture a third axis, whose step means nothing."""
    flat = [axis for axis, size in enumerate(shape) if size == 1]
    return grid.without_axis(flat[-1]) if flat and len(shape) == grid.axes.shape[2] == 3 else grid


def _thickest(axes: np.ndarray) -> int:
    steps = np.linalg.norm(axes, axis=0)
    return int(np.flatnonzero(steps >= 0.999 * steps.max())[-1])


def _faces(mask: np.ndarray) -> np.ndarray:
    half_steps = np.concatenate([np.eye(mask.ndim), -np.eye(mask.ndim)]) / 2
    return (_outermost(mask)[:, None] + half_steps).reshape(-1, mask.ndim)


def _faces_by_plane(slices: np.ndarray) -> Iterator[np.ndarray]:
    yield from map(_faces, slices)
    yield from (_outermost(between) for between in slices[1:] ^ slices[:-1] if between.any())


def _longest_distance(points: np.ndarray, axes: np.ndarray) -> float:
    from scipy.spatial import ConvexHull
    from scipy.spatial.distance import cdist

    if len(points) > _POINTS_AT_ONCE:
        points = points[ConvexHull(points, qhull_options="QJ").vertices]  # which takes points on one line too
    points = points @ axes.T
    starts = range(0, len(points), _POINTS_AT_ONCE)
    return max(float(cdist(points[start : start + _POINTS_AT_ONCE], points[start:]).max()) for start in starts)


def _outermost(mask: np.ndarray) -> np.ndarray:
    """The pixels that end their line along every axis. No other can be a corner of the convex hull."""
    is_end = mask.copy()
    for axis, size in enumerate(mask.shape):
        ends = np.zeros_like(mask)
        for places in (mask.argmax(axis, keepdims=True), size - 1 - np.flip(mask, axis).argmax(axis, keepdims=True)):
            np.put_along_axis(ends, places, True, axis)
        is_end &= ends
    return np.argwhere(is_end)
