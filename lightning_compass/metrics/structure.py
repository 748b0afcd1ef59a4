"""What the built-in metrics of one structure share: their arguments, and their units."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

from typing_extensions import Self, override

from lightning_compass.metrics.base import MaskMetric, Spacing, Where, checked_where
from lightning_compass.metrics.region import Activation, Classes, Region

Units = dict[str, float | None]
"""Each unit's worth in millimetres, or in their square or cube. The first counts pixels."""

LENGTHS: Units = {"px": None, "mm": 1.0, "cm": 10.0, "um": 1e-3, "m": 1e3, "km": 1e6}
AREAS: Units = {"px": None, "mm²": 1.0, "cm²": 100.0, "um²": 1e-6, "m²": 1e6, "ha": 1e10, "km²": 1e12}
VOLUMES: Units = {"voxels": None, "mm³": 1.0, "cm³": 1000.0, "mL": 1000.0}


class StructureMetric(MaskMetric):
    _units: ClassVar[Units]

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
            unit: By default pixels. A physical unit needs a spacing.
            spacing: The batch key that holds millimetres per pixel, a tuple of them that holds for all cases, or a
                function of the batch. By default, the image's affine or the batch key ``"spacing"``.
            activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for multi-label.
            ignore_index: The mask value of unlabelled pixels. They count as outside the structure.
            where: With ``case=``, the rows of a case to measure, such as ``{"phase": "ed"}``.
        """
        self.unit = next(iter(self._units)) if unit is None else spelled(unit, self._units, type(self).__name__)
        self.is_physical = self._units[self.unit] is not None
        if spacing is not None and not self.is_physical:
            raise ValueError(
                f"spacing has no effect on a count of pixels. Give a unit too: {', '.join(_typed(self._units)[1:])}."
            )
        self.spacing = spacing
        self._select(classes, activation, ignore_index, where)

    @classmethod
    def per_class(cls, classes: int | Sequence[str] | Mapping[str, Classes], **options: Any) -> dict[str, Self]:
        """A metric for each class but a softmax's background, to pass as ``metric=``.

        Args:
            classes: The number of the network's channels, a name for each channel, or a mapping of names to classes.
            options: As for one metric.

        >>> from lightning_compass import Volume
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

    @override
    def for_training(self) -> Self:
        counting = copy(self)
        counting.unit, counting.is_physical, counting.spacing = next(iter(self._units)), False, None
        return counting

    @property
    def _worth(self) -> float:
        return self._units[self.unit] or 1.0

    def _select(self, classes: Classes, activation: Activation, ignore_index: int | None, where: Where) -> None:
        self.where = checked_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)


def spelled(unit: str, units: Units, owner: str) -> str:
    """
    >>> spelled("MM^2", AREAS, "Area")
    'mm²'
    """
    spellings = dict(zip(_typed(units), units, strict=True))
    if (typed := _typed([unit])[0]) not in spellings:
        raise ValueError(f"{owner} has no unit {unit!r}. Choose from {', '.join(spellings)}.")
    return spellings[typed]


def _typed(units: Units | Sequence[str]) -> list[str]:
    return [each.lower().translate(str.maketrans("²³\u00b5\u03bc", "23uu", "^")) for each in units]
