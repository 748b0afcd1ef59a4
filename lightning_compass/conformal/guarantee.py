"""What is promised, and the thresholds that keep the promise."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import (
    Alpha,
    check_confidence,
    confidence_per_side,
    conformal_quantile,
    weighted_quantile,
)
from lightning_compass.conformal.results import Scores

EVERYONE = ""
"""The group of every case when the guarantee has no groups."""


@dataclass(frozen=True)
class Guarantee:
    """A stronger promise than coverage of each metric on average.

    Args:
        group: A batch key (an index, for tuple batches). Coverage holds for each of its values.
        size_bins: Rising edges, in the metric's unit. Coverage holds in each bin of the estimate (of the first
            metric, if there are several).
        joint: All metrics are covered at once.
        confidence: The chance that this calibration set, not only the average one, gives the coverage.
    """

    group: str | int | None = None
    size_bins: Sequence[float] = ()
    joint: bool = False
    confidence: float | None = None

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        is_list = hasattr(self.size_bins, "__iter__") and not isinstance(self.size_bins, str)
        edges = tuple(float(edge) for edge in self.size_bins) if is_list else (math.nan,)
        if not all(map(math.isfinite, edges)) or any(a >= b for a, b in pairwise(edges)):
            raise ValueError(
                f"size_bins={self.size_bins!r} must be rising, finite edges such as (500, 2000). Choose them before "
                "you look at the calibration data: bins taken from it void the guarantee."
            )
        object.__setattr__(self, "size_bins", edges)

    @property
    def is_grouped(self) -> bool:
        return self.group is not None or bool(self.size_bins)


def group_labels(guarantee: Guarantee, values: Sequence[str] | None, estimate: Tensor) -> list[str]:
    """The group of each case, from its value of the batch key and its size bin.

    >>> group_labels(Guarantee(group="site", size_bins=[10]), ["a", "b"], torch.tensor([3.0, 10.0]))
    ['a/size_below_10', 'b/size_from_10']
    """
    columns = [] if values is None else [values]
    if guarantee.size_bins:
        edges = [f"{edge:.15g}" for edge in guarantee.size_bins]
        names = [f"size_below_{edges[0]}", *(f"size_{a}_to_{b}" for a, b in pairwise(edges)), f"size_from_{edges[-1]}"]
        columns.append([names[bisect_right(guarantee.size_bins, size)] for size in estimate.tolist()])
    return ["/".join(parts) for parts in zip(*columns, strict=True)] if columns else [EVERYONE] * len(estimate)


def thresholds(
    scores: Mapping[str, Scores],
    alpha: Alpha,
    guarantee: Guarantee,
    groups: Sequence[str],
    new_groups: Sequence[str],
    weights: tuple[Tensor, Tensor] | None = None,
) -> dict[str, Tensor]:
    """The lower and upper beta of each new case, ``(m, 2)`` for each metric.

    Args:
        scores: The calibration scores of each metric.
        alpha: The miss rate.
        guarantee: The promise.
        groups: The group of each calibration case.
        new_groups: The group of each new case. It meets the scores of that group alone.
        weights: The density ratios of the calibration cases and of the new cases.
    """
    if weights is not None:
        check_weighting_allowed(guarantee)
    sides = {name: torch.stack([each.lower, each.upper], dim=1) for name, each in scores.items()}
    if guarantee.joint:
        # Every metric is covered exactly when the worst score is.
        sides = dict.fromkeys(sides, torch.stack(list(sides.values())).amax(0))
    confidence = confidence_per_side(alpha, guarantee.confidence)
    betas = {name: torch.full((len(new_groups), 2), math.inf, dtype=torch.float64) for name in sides}
    for group in set(new_groups):
        old, new = members(groups, group), members(new_groups, group)
        for name, both in sides.items():
            for side, rate in enumerate(alpha if isinstance(alpha, tuple) else (alpha, alpha)):
                if rate is None:
                    continue
                values = both[old, side] if isinstance(alpha, tuple) else both[old].amax(1)
                if weights is None:
                    betas[name][new, side] = conformal_quantile(values, rate, confidence)
                else:
                    betas[name][new, side] = weighted_quantile(values, weights[0][old], weights[1][new], rate)
    return betas


def members(groups: Sequence[str], group: str) -> Tensor:
    return torch.tensor([each == group for each in groups], dtype=torch.bool)


def check_weighting_allowed(guarantee: Guarantee) -> None:
    if guarantee.confidence is not None:
        raise ValueError(
            "A confidence level has no guarantee behind it once the calibration is weighted. Drop confidence from "
            "the Guarantee, or do without adapt(); compass.undo_adapt() removes the weights."
        )
