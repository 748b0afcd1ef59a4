"""Measuring a structure's boundary.

Counting the faces of its pixels would overstate a slanted boundary. So it is measured on a mesh through their centres,
as the Image Biomarker Standardisation Initiative (IBSI) defines it.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.boxed import BoxedMetric, measure_longest_side
from lightning_compass.metrics.floors import boundary_floor
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.structure import AREAS, LENGTHS


class Perimeter(BoxedMetric):
    """The length of a structure's boundary in a 2D mask, with that of its holes and of every part.

    As IBSI defines it, it is taken on the mesh through the centres of the faces between inside and outside. The whole
    affine is used, so a tilted scan is right. An empty mask gives 0.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: ``"px"``, ``"um"``, ``"mm"``, ``"cm"``, ``"m"`` or ``"km"``. The default is pixels.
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
        >>> calibrator = Calibrator(Perimeter(unit="mm"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [10.0])
        >>> round(calibrator.predict([case])["perimeter"].estimate.item(), 1)
        9.4
    """

    name = "perimeter"
    spatial_dims = 2
    has_shape_floor = True
    _units: ClassVar = LENGTHS

    @override
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from skimage import measure

        contours = measure.find_contours(np.pad(mask, 1), 0.5)
        edges = np.concatenate([np.diff(contour, axis=0) for contour in contours])
        return float(np.linalg.norm(edges @ axes.T, axis=1).sum()) / self._unit_size

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return 4 * measure_longest_side(shape, grid) / self._unit_size

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        return boundary_floor(faces, 2) * grid.pixel_side / self._unit_size


class Surface(BoxedMetric):
    """The area of a structure's boundary in a 3D mask, with that of its holes and of every part.

    As IBSI defines it, it is taken on the mesh through the centres of the faces between inside and outside. The whole
    affine is used, so a tilted scan is right. An empty mask gives 0.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: ``"px"``, ``"um2"``, ``"mm2"``, ``"cm2"``, ``"m2"``, ``"ha"`` or ``"km2"``. The default is pixels.
        spacing: The millimetres per pixel, for a physical unit: a number or a tuple for all cases, a batch key or a
            table's column, or a function of the batch. By default it is that of the file, the `Prediction`, the image's
            affine or the batch key ``"spacing"``.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((10, 10, 5), dtype=bool), 3), spacing=(1.0, 1.0, 2.0))
        >>> calibrator = Calibrator(Surface(unit="cm2"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [6.0])
        >>> round(calibrator.predict([case])["surface"].estimate.item(), 1)
        5.6
    """

    name = "surface"
    spatial_dims = 3
    has_shape_floor = True
    _units: ClassVar = AREAS

    @override
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        from skimage import measure

        vertices, faces, _, _ = measure.marching_cubes(np.pad(mask, 1), 0.5, method="lorensen")
        return float(measure.mesh_surface_area(vertices @ axes.T, faces)) / self._unit_size

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return 6 * (measure_longest_side(shape, grid) / 8) ** 2 / self._unit_size

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        return boundary_floor(faces, 3) * grid.pixel_side**2 / self._unit_size
