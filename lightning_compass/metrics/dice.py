"""A lower bound on each mask's Dice score."""

from typing import ClassVar

from typing_extensions import override

from lightning_compass.metrics.base import Where
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.size import Size, Volume


class Dice(Size):
    """How well a predicted mask overlaps the true one, as a lower bound that needs no label.

    A new mask's Dice score is at least its ``lower`` bound with probability ``1 - alpha``. Its ``estimate`` is the
    bound at a rate of one half, and its ``upper`` bound is 1. A pair for ``alpha`` gives it the first rate. Two empty
    masks have a Dice score of 1.

    The rate holds over all new cases. It does not hold among the masks that are picked by their bound.

    Args:
        classes: The channel to judge, or several for their union. By default, all but the background.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for multi-label.
        ignore_index: The mask value of unlabelled pixels. They count in neither mask.
        where: With ``case=``, the one row of a case to judge, such as ``{"phase": "ed"}``.

    >>> list(Dice.per_class(3))
    ['dice_1', 'dice_2']
    """

    # Each row is measured as a size in pixels, since the bound rests on the share of the mask that is in doubt.
    # `conformal/cases.py` then turns those numbers into a Dice score and its spread.
    name = "dice"
    adds_up = False
    _units: ClassVar = {"": None}

    def __init__(
        self,
        classes: Classes = None,
        *,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        super().__init__(classes, activation=activation, ignore_index=ignore_index, where=where)

    @override
    def for_training(self) -> Volume:  # type: ignore[override]
        """The layer that best foretells the size's error also shows which pixels are in doubt."""
        size = Volume().with_regions(self.regions)
        size.where = self.where
        return size
