"""Counting a structure's connected parts, or the numbers in a map of objects."""

import math
import re
from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self, override

from lightning_compass.metrics.base import Spacing, Where
from lightning_compass.metrics.boxed import BoxedMetric, label_parts
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.structure import AREAS, VOLUMES, parse_unit

_SIZES = {unit: unit_size for unit, unit_size in (AREAS | VOLUMES).items() if unit_size is not None}
"""The physical units of ``min_size``."""
_AXES_BY_NEIGHBOURS = {4: 1, 6: 1, 8: 2, 18: 2, 26: 3}
"""SciPy's connectivity, which is along how many axes two neighbours may differ."""
_NEIGHBOURS = {1: "4 neighbours in 2D, 6 in 3D", 2: "8 neighbours in 2D, 18 in 3D", 3: "8 neighbours in 2D, 26 in 3D"}

_SIZE_WITH_UNIT = re.compile(r"\s*(?P<size>\d+\.?\d*|\.\d+)\s*(?P<unit>[^\d\s.,]\S*)?\s*")


class Count(BoxedMetric):
    """The number of connected parts of a structure, such as lesions or nuclei, in a 2D or 3D mask.

    Its bounds are whole numbers, and so must its truths be.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        min_size: Smaller parts are not counted. It is a number of pixels, or a size with its unit, such as ``"3 mm3"``.
        connectivity: A pixel's neighbours: 4 or 8 in 2D, and 6, 18 or 26 in 3D, or SciPy's 1, 2 or 3. By default they
            are all that touch it, even at a corner.
        spacing: As for `Area`, if ``min_size`` has a physical unit.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> mask = np.zeros((12, 12), dtype=bool)
        >>> mask[1:4, 1:4] = mask[7:10, 7:10] = mask[1, 9] = True
        >>> case = Prediction(mask)
        >>> calibrator = Calibrator(Count(min_size=2), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [3])
        >>> round(calibrator.predict([case])["count"].estimate.item(), 1)
        2.0
    """

    name = "count"
    has_shape_floor = True
    unit = "count"
    is_whole = True

    def __init__(
        self,
        classes: Classes = None,
        *,
        min_size: float | str = 1,
        connectivity: int | None = None,
        spacing: Spacing = None,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        if connectivity not in (None, *_NEIGHBOURS, *_AXES_BY_NEIGHBOURS):
            raise ValueError(f"connectivity={connectivity!r} is unknown. Use 4 or 8 in 2D, and 6, 18 or 26 in 3D.")
        self.connectivity = 3 if connectivity is None else _AXES_BY_NEIGHBOURS.get(connectivity, connectivity)
        self.min_size, self.size_unit = _parse_min_size(min_size)
        self.is_physical = self.size_unit in _SIZES
        self.spacing = spacing
        if self.is_physical:
            self.spatial_dims = 3 if self.size_unit in VOLUMES else 2
        elif spacing is not None:
            raise ValueError("spacing has no effect on a min_size in pixels. Give it a unit, as in min_size='3 mm3'.")
        self._select(classes, activation, ignore_index, where)

    @override
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        _, sizes = label_parts(mask, self.connectivity)
        return float((sizes >= self.least_pixels(axes)).sum())

    def least_pixels(self, axes: np.ndarray) -> float:
        """Return ``min_size`` in the pixels of one case, whose ``axes`` are as in `Grid`."""
        pixel = axes.diagonal().prod() / _SIZES.get(self.size_unit, 1.0)
        # A file's spacing has seven digits, which must not drop a part of just the least size.
        return float(self.min_size * (1 - 1e-6) / pixel)

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return grid.axes.new_ones(len(grid))

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        # A mask in many parts has more to split, join or invent.
        return (value + 1).sqrt()

    @override
    def for_training(self) -> Self:
        if not self.is_physical:
            return self
        counting = copy(self)
        counting.min_size = 1
        counting.size_unit = "px"
        counting.is_physical = False
        counting.spatial_dims = None
        return counting

    @override
    def describe(self) -> str:
        return f"parts of at least {self.min_size:g} {self.size_unit}, joined over {_NEIGHBOURS[self.connectivity]}"

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"min_size": [self.min_size, self.size_unit], "connectivity": self.connectivity}


class ObjectCount(Count):
    """The count of a label map in which each number is one object, so that objects which touch are counted apart.

    The command uses it for ``--structures cells=objects``.
    """

    def count_numbers(self, label_maps: Tensor) -> Tensor:
        """Count the different numbers that each map of ``(cases, *spatial)`` holds besides the background."""
        counts = [len(labels[labels > 0].unique()) for labels in label_maps]
        return torch.tensor(counts, dtype=torch.float64)

    @override
    def describe(self) -> str:
        return "each number is one object"

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"counts_numbers": True}


def _parse_min_size(min_size: Any) -> tuple[float, str]:
    """Read a number of pixels, or a text such as ``"3 mm3"``."""
    if isinstance(min_size, Real) and 0 <= float(min_size) < math.inf:
        return float(min_size), "px"
    match = _SIZE_WITH_UNIT.fullmatch(min_size) if isinstance(min_size, str) else None
    if match is None:
        raise ValueError(f"min_size={min_size!r} must be a number of pixels, or a size with its unit, such as '3 mm3'.")
    unit = parse_unit(match["unit"] or "px", AREAS | VOLUMES, "min_size")
    if unit not in _SIZES:  # "voxels" is the same count
        unit = "px"
    return float(match["size"]), unit
