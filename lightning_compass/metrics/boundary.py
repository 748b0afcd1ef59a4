"""The size of a structure's boundary, on the mesh between its pixels and the others, as IBSI defines it."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.boxed import BoxedMetric, side_of
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.structure import AREAS, LENGTHS

_FEWEST_FACES = {2: 256, 3: 1536}
"""Those of a square 64 pixels wide, and of a cube 16 voxels wide. A small or empty mask may be far off too."""
_GROWTH = 0.75
"""Errors along a boundary partly cancel, so their sum grows more slowly than its length."""


def boundary_floor(faces: Tensor, dims: int | None) -> Tensor:
    """The error to expect of a structure with so many faces, in pixels and up to a factor."""
    assert dims is not None
    return (faces + _FEWEST_FACES[dims]) ** _GROWTH


class Perimeter(BoxedMetric):
    """The length of a 2D structure's boundary, with that of its holes and of every part. The units are `Diameter`'s.

    >>> Perimeter(1, unit="mm").unit
    'mm'
    """

    name = "perimeter"
    spatial_dims = 2
    has_shape_floor = True
    _units: ClassVar = LENGTHS

    @override
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from skimage import measure

        edges = np.concatenate([np.diff(each, axis=0) for each in measure.find_contours(np.pad(mask, 1), 0.5)])
        return float(np.linalg.norm(edges @ axes.T, axis=1).sum()) / self._worth

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return 4 * side_of(shape, grid) / self._worth

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        return boundary_floor(faces, 2) * grid.pixel_side / self._worth


class Surface(BoxedMetric):
    """The area of a 3D structure's boundary, with that of its holes and of every part. The units are `Area`'s.

    >>> Surface(1, unit="cm2").unit
    'cm²'
    """

    name = "surface"
    spatial_dims = 3
    has_shape_floor = True
    _units: ClassVar = AREAS

    @override
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from skimage import measure

        vertices, faces, _, _ = measure.marching_cubes(np.pad(mask, 1), 0.5, method="lorensen")
        return float(measure.mesh_surface_area(vertices @ axes.T, faces)) / self._worth

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return 6 * (side_of(shape, grid) / 8) ** 2 / self._worth

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        return boundary_floor(faces, 3) * grid.pixel_side**2 / self._worth
