"""Measuring one structure's size against another's, as in a cup-to-disc ratio."""

import math
from collections.abc import Sequence

from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric, Where, count_pixels, parse_where
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes, Region


class Ratio(MaskMetric):
    """One structure's size over another's, in a 2D or 3D mask. An empty denominator counts as one pixel.

    Args:
        numerator: Its class, or several for their union.
        denominator: The same. Under a softmax, a disc that includes its cup lists both classes.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside both structures.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad([[1, 1, 1, 2]], 3))
        >>> calibrator = Calibrator(Ratio(numerator=2, denominator=(1, 2)), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [0.3])
        >>> round(calibrator.predict([case])["ratio"].estimate.item(), 2)
        0.25
    """

    name = "ratio"
    unit = "ratio"
    has_one_sided_spreads = True

    def __init__(
        self,
        numerator: int | Sequence[int],
        denominator: Classes,
        *,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        self.where = parse_where(where)
        top = Region.of(numerator, activation, ignore_index)
        bottom = Region.of(denominator, activation, ignore_index)
        self.regions = (top, bottom)
        if top == bottom:
            raise ValueError("The numerator and denominator are the same region. Give them different classes.")
        self.limits = (0.0, 1.0 if _is_part_of(top, bottom) else math.inf)

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        return count_pixels(masks[0]) / count_pixels(masks[1]).clamp(min=1)

    @override
    def small_change(self, shape: Sequence[int], grid: Grid, side: int) -> Tensor:
        return grid.axes.new_full((len(grid),), 0.01)

    @override
    def surrogate(self, soft_masks: Sequence[Tensor]) -> Tensor:
        top, bottom = (mask.flatten(1).sum(1) for mask in soft_masks)
        return top / (bottom + 1)


def _is_part_of(part: Region, whole: Region) -> bool:
    """Whether the first region is certain to lie within the second."""
    if not part.classes:
        return False
    if whole.classes:
        return set(part.classes) <= set(whole.classes)
    return whole.activation == "sigmoid" or 0 not in part.classes  # the whole is all but a softmax's background
