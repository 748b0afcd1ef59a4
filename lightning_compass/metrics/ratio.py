"""The ratio of two regions' sizes."""

import math
from collections.abc import Sequence

from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric, Where, checked_where, count_pixels
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes, Region


class Ratio(MaskMetric):
    """One region's size over another's, in 2D or 3D. An empty denominator counts as one pixel.

    Args:
        numerator: Its channel, or several for their union.
        denominator: The same. Under a softmax, a disc that includes its cup lists both classes.
        activation: ``"softmax"``, or ``"sigmoid"`` for multi-label.
        ignore_index: The mask value of unlabelled pixels. They count as outside both regions.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    >>> Ratio(numerator=2, denominator=(1, 2)).limits
    (0.0, 1.0)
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
        self.where = checked_where(where)
        top, bottom = self.regions = tuple(
            Region.of(each, activation, ignore_index) for each in (numerator, denominator)
        )
        if top == bottom:
            raise ValueError("The numerator and denominator are the same region. Give them different classes.")
        part = set(top.classes or ())
        is_part = set(bottom.classes) >= part if bottom.classes else activation == "sigmoid" or 0 not in part
        self.limits = (0.0, 1.0 if part and is_part else math.inf)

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
