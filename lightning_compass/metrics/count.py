"""The number of a structure's connected parts."""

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
from lightning_compass.metrics.boxed import BoxedMetric, parts_of
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.structure import AREAS, VOLUMES, spelled

_SIZES = {unit: worth for unit, worth in (AREAS | VOLUMES).items() if worth is not None}
_AXES_BY_NEIGHBOURS = {4: 1, 6: 1, 8: 2, 18: 2, 26: 3}
_NEIGHBOURS = {1: "4 neighbours in 2D, 6 in 3D", 2: "8 neighbours in 2D, 18 in 3D", 3: "8 neighbours in 2D, 26 in 3D"}


class Count(BoxedMetric):
    """The number of connected parts, such as lesions or nuclei. Its bounds are whole numbers.

    Args:
        min_size: Smaller parts are not counted: a number of pixels, or a size with its unit, such as ``"3 mm3"``.
        connectivity: A pixel's neighbours: 4 or 8 in 2D, and 6, 18 or 26 in 3D; or SciPy's 1, 2 or 3. By default,
            all that touch it.
        spacing: As for `Area`, if ``min_size`` is physical.

    The other arguments are those of `Area`.

    >>> Count(min_size="3 mm3", connectivity=18).describe()
    'parts of at least 3 mm³, joined over 8 neighbours in 2D, 18 in 3D'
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
        self.min_size, self.size_unit = _size_and_unit(min_size)
        self.is_physical, self.spacing = self.size_unit in _SIZES, spacing
        if self.is_physical:
            self.spatial_dims = 3 if self.size_unit in VOLUMES else 2
        elif spacing is not None:
            raise ValueError("spacing has no effect on a min_size in pixels. Give it a unit, as in min_size='3 mm3'.")
        self._select(classes, activation, ignore_index, where)

    @override
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        return float((parts_of(mask, self.connectivity)[1] >= self.least_pixels(axes)).sum())

    def least_pixels(self, axes: np.ndarray) -> float:
        """``min_size`` in the pixels of one case, whose ``axes`` are as in `Grid`."""
        pixel = axes.diagonal().prod() / _SIZES.get(self.size_unit, 1.0)
        # A file's spacing has seven digits, which must not drop a part of just the least size.
        return float(self.min_size * (1 - 1e-6) / pixel)

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        return grid.axes.new_ones(len(grid))

    @override
    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        """A mask in many parts has more to split, join or invent."""
        return (value + 1).sqrt()

    @override
    def for_training(self) -> Self:
        if not self.is_physical:
            return self
        counting = copy(self)
        counting.min_size, counting.size_unit, counting.is_physical, counting.spatial_dims = 1, "px", False, None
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
        """How many different numbers each map of ``(cases, *spatial)`` holds besides the background."""
        counts = [len(labels[labels > 0].unique()) for labels in label_maps]
        return torch.tensor(counts, dtype=torch.float64)

    @override
    def describe(self) -> str:
        return "each number is one object"

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"counts_numbers": True}


def _size_and_unit(min_size: Any) -> tuple[float, str]:
    if isinstance(min_size, Real) and 0 <= float(min_size) < math.inf:
        return float(min_size), "px"
    if isinstance(min_size, str) and (found := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([^\d\s.,]\S*)?\s*", min_size)):
        unit = spelled(found[2] or "px", AREAS | VOLUMES, "min_size")
        return float(found[1]), unit if unit in _SIZES else "px"
    raise ValueError(f"min_size={min_size!r} must be a number of pixels, or a size with its unit, such as '3 mm3'.")
