"""Area and volume."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self, override

from lightning_compass.metrics.base import MaskMetric, Spacing, Where, checked_where, count_pixels
from lightning_compass.metrics.region import Activation, Classes, Region
from lightning_compass.metrics.selection import order_statistics


class Size(MaskMetric):
    """A count of pixels, times the size of one."""

    _units: ClassVar[dict[str, float | None]]
    """Each unit's worth in square or cubic millimetres. The first is the plain count."""

    def __init__(
        self,
        classes: Classes = None,
        *,
        unit: str | None = None,
        spacing: Spacing = None,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        """
        Args:
            classes: The channel to measure, or several for their union. By default, all but the background.
            unit: By default a count. A physical unit needs a spacing.
            spacing: The batch key that holds millimetres per pixel, a tuple of them that holds for all cases, or a
                function of the batch. By default, the image's affine or the batch key ``"spacing"``.
            activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for multi-label.
            ignore_index: The mask value of unlabelled pixels. They count as outside the structure.
            where: With ``case=``, the rows of a case to add up, such as ``{"phase": "ed"}``.
        """
        spellings = {each.lower().translate(str.maketrans("²³", "23")): each for each in self._units}
        self.unit = next(iter(self._units)) if unit is None else spellings.get(unit.lower().replace("^", ""), unit)
        if self.unit not in self._units:
            raise ValueError(f"{type(self).__name__} has no unit {unit!r}. Choose from {', '.join(spellings)}.")
        self.is_physical = self._units[self.unit] is not None
        if spacing is not None and not self.is_physical:
            raise ValueError(f"spacing has no effect on a count. Give a unit too: {', '.join(list(spellings)[1:])}.")
        self.spacing = spacing
        self.where = checked_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)

    @classmethod
    def per_class(cls, classes: int | Sequence[str] | Mapping[str, Classes], **options: Any) -> dict[str, Self]:
        """A metric for each class but a softmax's background, to pass as ``metric=``.

        Args:
            classes: The number of the network's channels, a name for each channel, or a mapping of names to classes.
            options: As for one metric.

        >>> list(Volume.per_class(3)), list(Volume.per_class(["background", "liver", "spleen"], unit="mL"))
        (['volume_1', 'volume_2'], ['liver', 'spleen'])
        """
        if not isinstance(classes, Mapping):
            names = [f"{cls.name}_{each}" for each in range(classes)] if isinstance(classes, int) else list(classes)
            first = int(options.get("activation", "softmax") == "softmax")
            if isinstance(classes, str) or len(set(names)) < len(names) or len(names) <= first:
                raise ValueError("per_class takes a different name for each channel, the background's included.")
            classes = {name: channel for channel, name in enumerate(names) if channel >= first}
        return {name: cls(each, **options) for name, each in classes.items()}

    def as_count(self) -> Self:
        """The same metric in pixels."""
        counting = copy(self)
        counting.unit, counting.is_physical, counting.spacing = next(iter(self._units)), False, None
        return counting

    def pixel_size(self, spacing: Tensor) -> Tensor:
        worth = self._units[self.unit]
        return torch.ones(len(spacing), dtype=torch.float64) if worth is None else spacing.prod(1) / worth

    @override
    def measure(self, masks: Sequence[Tensor], spacing: Tensor) -> Tensor:
        return count_pixels(masks[0]) * self.pixel_size(spacing)

    @override
    def value_range(self, shape: Sequence[int], spacing: Tensor) -> tuple[Tensor, Tensor]:
        highest = math.prod(shape) * self.pixel_size(spacing)
        return torch.zeros_like(highest), highest

    @override
    def small_change(self, shape: Sequence[int], spacing: Tensor, side: int) -> Tensor:
        return side ** len(shape) * self.pixel_size(spacing)

    def deciding_margin(self, margin: Tensor, spacing: Tensor, truth: Tensor, grows: Tensor) -> Tensor:
        """The margin of the pixel that must flip last for the size to reach the truth; infinite if none will do.

        Where ``grows``, the size is at least the truth exactly when this is positive. Elsewhere it is at most the
        truth exactly when this is not.
        """
        rows, pixel = margin.flatten(1), self.pixel_size(spacing)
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
    _units: ClassVar = {"px": None, "mm²": 1.0, "cm²": 100.0, "um²": 1e-6, "m²": 1e6, "ha": 1e10, "km²": 1e12}


class Volume(Size):
    """The volume of a structure in 3D, in ``"voxels"``, ``"mm3"``, ``"cm3"`` or ``"mL"``.

    With ``case=`` it also adds up 2D slices, and the third number of the spacing is then their thickness.

    >>> Volume(classes=1, unit="ml").unit
    'mL'
    """

    name = "volume"
    spatial_dims = 3
    _units: ClassVar = {"voxels": None, "mm³": 1.0, "cm³": 1000.0, "mL": 1000.0}
