"""Area and volume."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.selection import order_statistics
from lightning_compass.metrics.structure import AREAS, VOLUMES, StructureMetric


class Size(StructureMetric):
    """A count of pixels, times the size of one."""

    limits = (0.0, math.inf)
    adds_up = has_one_sided_spreads = True

    def pixel_size(self, grid: Grid) -> Tensor:
        worth = self._units[self.unit]
        return torch.ones(len(grid), dtype=torch.float64) if worth is None else grid.pixel_size / worth

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        return count_pixels(masks[0]) * self.pixel_size(grid)

    @override
    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        highest = math.prod(shape) * self.pixel_size(grid)
        return torch.zeros_like(highest), highest

    @override
    def small_change(self, shape: Sequence[int], grid: Grid, side: int) -> Tensor:
        return side ** len(shape) * self.pixel_size(grid)

    def deciding_margin(self, margin: Tensor, grid: Grid, truth: Tensor, grows: Tensor) -> Tensor:
        """The margin of the pixel that must flip last for the size to reach the truth; infinite if none will do.

        Where ``grows``, the size is at least the truth exactly when this is positive. Elsewhere it is at most the
        truth exactly when this is not.
        """
        rows, pixel = margin.flatten(1), self.pixel_size(grid)
        nearest = (truth / pixel).round()
        rank = torch.where(grows, nearest + (nearest * pixel < truth), nearest + (nearest * pixel <= truth))
        positions = (rows.shape[1] - rank.clamp(1, rows.shape[1])).long()
        values = order_statistics(rows, positions)
        return values.masked_fill(rank > rows.shape[1], -torch.inf).masked_fill(rank < 1, torch.inf)


class Area(Size):
    """The area of a structure in 2D, in ``"px"``, ``"um2"``, ``"mm2"``, ``"cm2"``, ``"m2"``, ``"ha"`` or ``"km2"``.

    >>> Area(classes=(1, 2), unit="mm2", spacing="pixel_spacing").unit
    'mm²'
    """

    name = "area"
    spatial_dims = 2
    _units: ClassVar = AREAS


class Volume(Size):
    """The volume of a structure in 3D, in ``"voxels"``, ``"mm3"``, ``"cm3"`` or ``"mL"``.

    With ``case=`` it also adds up 2D slices, and the third number of the spacing is then their thickness.

    >>> Volume(classes=1, unit="ml").unit
    'mL'
    """

    name = "volume"
    spatial_dims = 3
    _units: ClassVar = VOLUMES
