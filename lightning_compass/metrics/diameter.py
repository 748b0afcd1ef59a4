"""Measuring the longest distance across a structure, quickly enough for a large scan.

Comparing all pairs of pixels would take too long. Only corners of the convex hull can be the ends, so the pixels are
first thinned to those that end their line along every axis, and then to their hull.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import Spacing, Where
from lightning_compass.metrics.boxed import BoxedMetric, label_parts, measure_longest_side
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.structure import LENGTHS

_POINTS_AT_ONCE = 256
"""Distances are taken from so many points at a time. With no more in all, their hull is not worth finding."""
_FLOOR_PIXELS = 64
"""The factor of the floor from a mask alone."""
_SPECK = 10
"""Added to the faces and the pixels, so that an empty mask counts as thin."""


class Diameter(BoxedMetric):
    """The longest distance across the largest connected part of a structure, in a 2D or 3D mask.

    As IBSI defines it, it runs between the centres of the pixels' outer faces. Parts that touch at a corner are one,
    and an empty mask gives 0.

    The plane of acquisition lies across the axis whose step differs from the other two, or across the thickest if all
    three differ. On cubic voxels it is the axial plane, or with no affine that of the first two axes. The prediction
    settles the plane for its truth too.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: ``"px"``, ``"um"``, ``"mm"``, ``"cm"``, ``"m"`` or ``"km"``. The default is pixels.
        in_plane: Keep within the plane of acquisition, as RECIST does. As in pyradiomics, the planes between two slices
            count too, which lengthens a lesion that runs obliquely through thick slices.
        spacing: The millimetres per pixel, for a physical unit: a number or a tuple for all cases, a batch key or a
            table's column, or a function of the batch. By default it is that of the file, the `Prediction`, the image's
            affine or the batch key ``"spacing"``.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((4, 6), dtype=bool), 3), spacing=(0.5, 0.5))
        >>> calibrator = Calibrator(Diameter(unit="mm"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [3.5])
        >>> round(calibrator.predict([case])["diameter"].estimate.item(), 1)
        3.4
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
            grid = _drop_flat_axis(grid, shape)
        if not self.in_plane or len(shape) < 3 or grid.axes.shape[2] < 3:
            return super().measure(masks, grid)
        diameters = []
        for row, mask in enumerate(masks[0]):
            if grid.slice_axes is None:  # a calibration of format 3 states no plane, and takes the thickest axis
                across = _find_thickest_axis(grid.axes[row].numpy())
            else:
                across = grid.slice_axes[row]
            order = [axis for axis in range(3) if axis != across] + [across]
            diameters.append(super().measure([mask.permute(order)[None]], Grid(grid.axes[row][None, :, order])))
        return torch.cat(diameters)

    @override
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from scipy import ndimage

        numbered, sizes = label_parts(mask, mask.ndim)
        largest = np.flatnonzero(sizes == sizes.max()) + 1  # on a tie the longest, whichever way the scan is turned
        boxes = ndimage.find_objects(numbered, int(largest[-1]))
        parts = [numbered[boxes[number - 1]] == number for number in largest]
        if self.in_plane and mask.ndim == 3:
            # `measure` has put the slice axis last.
            planes: list[np.ndarray] = []
            for part in parts:
                planes += _find_faces_by_plane(np.moveaxis(part, 2, 0))
            return max(_longest_distance(points, axes[:, :2]) for points in planes) / self._unit_size
        return max(_longest_distance(_find_faces(part), axes) for part in parts) / self._unit_size

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return measure_longest_side(shape, _drop_flat_axis(grid, shape)) / 16 / self._unit_size

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        # A thin or scattered mask has the least certain ends. A long one does not.
        thinness = (faces + _SPECK) / (pixels + _SPECK)
        return _FLOOR_PIXELS * thinness.sqrt() * grid.pixel_side / self._unit_size

    def pixel_side(self, grid: Grid) -> Tensor:
        """Return the side of a square or a cube of the pixel's size, in the metric's unit."""
        return grid.pixel_side / self._unit_size

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"in_plane": self.in_plane}


def _drop_flat_axis(grid: Grid, shape: Sequence[int]) -> Grid:
    """Drop the third axis that TorchIO gives a picture, whose step means nothing."""
    flat_axes = [axis for axis, size in enumerate(shape) if size == 1]
    if flat_axes and len(shape) == grid.axes.shape[2] == 3:
        return grid.without_axis(flat_axes[-1])
    return grid


def _find_thickest_axis(axes: np.ndarray) -> int:
    """Return the axis with the longest step, or the last of several that are as long."""
    steps = np.linalg.norm(axes, axis=0)
    return int(np.flatnonzero(steps >= 0.999 * steps.max())[-1])


def _find_faces(mask: np.ndarray) -> np.ndarray:
    """Return the centres of the faces of the outermost pixels, as ``(points, axes)``."""
    half_steps = np.concatenate([np.eye(mask.ndim), -np.eye(mask.ndim)]) / 2
    return (_find_outermost(mask)[:, None] + half_steps).reshape(-1, mask.ndim)


def _find_faces_by_plane(slices: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the centres of the outer faces in each slice, and then in each plane between two slices."""
    yield from map(_find_faces, slices)
    for between in slices[1:] ^ slices[:-1]:
        if between.any():
            yield _find_outermost(between)


def _longest_distance(points: np.ndarray, axes: np.ndarray) -> float:
    """Return the longest distance between any two points, whose coordinates count steps along these ``axes``."""
    from scipy.spatial import ConvexHull
    from scipy.spatial.distance import cdist

    if len(points) > _POINTS_AT_ONCE:
        points = points[ConvexHull(points, qhull_options="QJ").vertices]  # which takes points on one line too
    points = points @ axes.T
    starts = range(0, len(points), _POINTS_AT_ONCE)
    return max(float(cdist(points[start : start + _POINTS_AT_ONCE], points[start:]).max()) for start in starts)


def _find_outermost(mask: np.ndarray) -> np.ndarray:
    """Return the pixels that end their line along every axis. No other can be a corner of the convex hull."""
    is_end = mask.copy()
    for axis, size in enumerate(mask.shape):
        ends = np.zeros_like(mask)
        first = mask.argmax(axis, keepdims=True)
        last = size - 1 - np.flip(mask, axis).argmax(axis, keepdims=True)
        np.put_along_axis(ends, first, True, axis)
        np.put_along_axis(ends, last, True, axis)
        is_end &= ends
    return np.argwhere(is_end)
