"""The arguments and the units that the built-in metrics of one structure share."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

from typing_extensions import Self, override

from lightning_compass.metrics.base import MaskMetric, Spacing, Where, parse_where
from lightning_compass.metrics.region import Activation, Classes, Region

Units = dict[str, float | None]
"""Each unit's size in millimetres, or in their square or cube. The first counts pixels."""

LENGTHS: Units = {"px": None, "mm": 1.0, "cm": 10.0, "um": 1e-3, "m": 1e3, "km": 1e6}
AREAS: Units = {"px": None, "mm²": 1.0, "cm²": 100.0, "um²": 1e-6, "m²": 1e6, "ha": 1e10, "km²": 1e12}
VOLUMES: Units = {"voxels": None, "mm³": 1.0, "cm³": 1000.0, "mL": 1000.0}


class StructureMetric(MaskMetric):
    """A metric of one structure, in one of a subclass's ``_units``. `Area` explains the arguments."""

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
        self.unit = self._pixel_unit if unit is None else parse_unit(unit, self._units, type(self).__name__)
        self.is_physical = self._units[self.unit] is not None
        if spacing is not None and not self.is_physical:
            physical_units = ", ".join(_spell_plainly(self._units)[1:])
            raise ValueError(f"spacing has no effect on a count of pixels. Give a unit too: {physical_units}.")
        self.spacing = spacing
        self._select(classes, activation, ignore_index, where)

    @classmethod
    def per_class(cls, classes: int | Sequence[str] | Mapping[str, Classes], **options: Any) -> dict[str, Self]:
        """Make a metric for each class but a softmax's background, to pass as ``metric=``.

        Every built-in metric of one structure has this method.

        Args:
            classes: The number of the network's channels, a name for each channel, or a mapping from names to classes.
            **options: The other arguments of one metric.

        Examples:
            >>> from lightning_compass import Volume
            >>> list(Volume.per_class(3)), list(Volume.per_class(["background", "liver", "spleen"], unit="mL"))
            (['volume_1', 'volume_2'], ['liver', 'spleen'])
        """
        if isinstance(classes, Mapping):
            return {name: cls(own_classes, **options) for name, own_classes in classes.items()}

        if isinstance(classes, int):
            names = [f"{cls.name}_{channel}" for channel in range(classes)]
        else:
            names = list(classes)
        first = 1 if options.get("activation", "softmax") == "softmax" else 0
        if isinstance(classes, str) or len(set(names)) < len(names) or len(names) <= first:
            raise ValueError("per_class takes a different name for each channel, the background's included.")
        return {names[channel]: cls(channel, **options) for channel in range(first, len(names))}

    @override
    def for_training(self) -> Self:
        counting = copy(self)
        counting.unit = self._pixel_unit
        counting.is_physical = False
        counting.spacing = None
        return counting

    @property
    def _pixel_unit(self) -> str:
        return next(iter(self._units))

    @property
    def _unit_size(self) -> float:
        """The unit in millimetres, or in their square or cube. It is 1 for pixels."""
        return self._units[self.unit] or 1.0

    def _select(self, classes: Classes, activation: Activation, ignore_index: int | None, where: Where) -> None:
        self.where = parse_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)


def parse_unit(unit: str, units: Units, owner: str) -> str:
    """Return our spelling of a unit that a user typed. ``owner`` is what an error says has no such unit.

    >>> parse_unit("MM^2", AREAS, "Area")
    'mm²'
    """
    spellings = dict(zip(_spell_plainly(units), units, strict=True))
    (typed,) = _spell_plainly([unit])
    if typed not in spellings:
        raise ValueError(f"{owner} has no unit {unit!r}. Choose from {', '.join(spellings)}.")
    return spellings[typed]


def _spell_plainly(units: Units | Sequence[str]) -> list[str]:
    """Spell units as a plain keyboard does, so that "µm²" and "um^2" are both "um2"."""
    plain_letters = str.maketrans("²³\u00b5\u03bc", "23uu", "^")
    return [unit.lower().translate(plain_letters) for unit in units]
