"""Bounding each new mask's Dice score, so that users know which masks to look at."""

from typing import ClassVar

from typing_extensions import override

from lightning_compass.metrics.base import Where
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.metrics.size import Size, Volume


class Dice(Size):
    """A lower bound on how well a predicted mask overlaps the true one, which needs no label for the new case.

    A new mask's Dice score is at least its ``lower`` bound with probability ``1 - alpha``. Its ``estimate`` is the
    bound at a rate of one half, and its ``upper`` bound is 1. A pair for ``alpha`` gives it the first rate. The rate
    holds over all new cases, and not among the masks that are picked by their bound.

    A truth is a mask, or the Dice score itself. Two empty masks have a Dice score of 1. Since the estimate is no
    measurement, it cannot be the first metric under ``size_bins``, an input of `Derived`, or a cohort's mean. It needs
    the response ``"linear"`` or ``"tta"``, and ``intervals_at`` gives it the estimate 1.

    Args:
        classes: The class to judge, or several for their union. By default it is all but the background.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count in neither mask.
        where: With ``case=``, the one row of a case to judge, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((4, 6), dtype=bool), 3), spacing=(0.5, 0.5))
        >>> calibrator = Calibrator(Dice(), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [0.9])
        >>> round(calibrator.predict([case])["dice"].lower.item(), 2)
        0.9
    """

    # Each row is measured as a size in pixels, since the bound rests on the share of the mask that is in doubt.
    # `conformal/case_spreads.py` then turns those numbers into a Dice score and its spread.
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
        # The layer that best foretells the size's error also shows which pixels are in doubt.
        size = Volume().with_regions(self.regions)
        size.where = self.where
        return size
