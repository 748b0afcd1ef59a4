"""Choosing the formula that gives a metric its spread.

Which formula suits depends on the metric, on whether there are logits, and on what a training pass learned. The
formulas themselves are in ``conformal/case_spreads.py``, since they apply to whole cases. The one step that they
share with the spread of a lesion, `mix_sides`, is here.
"""

from enum import Enum, auto

from torch import Tensor

from lightning_compass.measure.responses.directions import Directions
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.size import Size
from lightning_compass.store.behaviour import Conventions

_OWN_SIDE_SHARE = 0.75
"""Each side's share of its own band. It is part of the stored format: a stored score means nothing under another."""


class SpreadFormula(Enum):
    """The formulas for a spread."""

    SIZE = auto()
    """The default spread of an area or a volume, from its boundary and whatever else the prediction brings."""
    DICE = auto()
    """The share of the mask that is in doubt."""
    SHAPE = auto()
    """For another metric of a mask with no logits: the floor that `MaskMetric.shape_floor` takes from its shape."""
    PROBED = auto()
    """How far the metric changes at a probe, on the floor that comes with that probe."""
    ONE_MARGIN = auto()
    """The same for all cases, as in split conformal prediction."""

    @property
    def reads_boundary(self) -> bool:
        """Whether the formula uses the mask's boundary, and so the image's contrast there too."""
        return self in (SpreadFormula.SIZE, SpreadFormula.DICE, SpreadFormula.SHAPE)


def choose_spread_formula(
    metric: MaskMetric, directions: Directions | None, conventions: Conventions, has_logits: bool
) -> SpreadFormula:
    """Choose the formula for one metric. ``directions`` is what a training pass learned for it, if there was one."""
    if not conventions.follows_boundaries:
        return SpreadFormula.PROBED if has_logits else SpreadFormula.ONE_MARGIN
    if isinstance(metric, Dice):
        return SpreadFormula.DICE
    if isinstance(metric, Size):
        is_default = directions is None or directions.follows_boundary
        return SpreadFormula.SIZE if is_default or not has_logits else SpreadFormula.PROBED
    if has_logits:
        return SpreadFormula.PROBED
    return SpreadFormula.SHAPE if metric.has_shape_floor else SpreadFormula.ONE_MARGIN


def mix_sides(band: Tensor, axis: int) -> Tensor:
    """Give each side of a size's band a share of the other's, since doubt on one side is a sign for both.

    Args:
        band: The part of the size that is in doubt, downwards and upwards.
        axis: The axis of ``band`` that holds those two sides.
    """
    return _OWN_SIDE_SHARE * band + (1 - _OWN_SIDE_SHARE) * band.flip(axis)
