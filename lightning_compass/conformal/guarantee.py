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
    WeightedScores,
    check_confidence,
    confidence_per_side,
    conformal_quantile,
)
from lightning_compass.conformal.results import Scores

EVERYONE = ""
"""The group of every case when the guarantee has no groups."""


@dataclass(frozen=True)
class Guarantee:
    """A stronger promise than coverage of each metric on average.

    Args:
        group: A batch key (an index, for tuple batches), or a column of the table. Coverage holds for each of its
            values.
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


class Thresholds:
    """Each group's betas, computed once.

    Args:
        scores: The calibration scores of each metric.
        alpha: The miss rate.
        guarantee: The promise.
        groups: The group of each calibration case, or ``None`` for one that does not count.
        weights: Their density ratios.
    """

    def __init__(
        self,
        scores: Mapping[str, Scores],
        alpha: Alpha,
        guarantee: Guarantee,
        groups: Sequence[str | None],
        weights: Tensor | None = None,
    ) -> None:
        if weights is not None:
            check_weighting_allowed(guarantee)
        sides = {name: torch.stack([each.lower, each.upper], dim=1) for name, each in scores.items()}
        if guarantee.joint:
            # Every metric is covered exactly when the worst score is.
            sides = dict.fromkeys(sides, torch.stack(list(sides.values())).amax(0))
        confidence = confidence_per_side(alpha, guarantee.confidence)

        def threshold(values: Tensor, rows: Tensor, rate: float | None) -> float | WeightedScores:
            if rate is None:
                return math.inf
            if weights is None:
                return conformal_quantile(values, rate, confidence)
            return WeightedScores(values, weights[rows], rate)

        def pair(both: Tensor, rows: Tensor) -> tuple[float | WeightedScores, ...]:
            rows = rows[~both[rows, 0].isnan()]  # the cases with a truth; for a joint promise, with all of them
            if isinstance(alpha, tuple):
                return tuple(threshold(both[rows, side], rows, rate) for side, rate in enumerate(alpha))
            return (threshold(both[rows].amax(1), rows, alpha),) * 2

        members = rows_by_group(groups)
        self._pairs = {
            name: {group: pair(both, rows) for group, rows in members.items()} for name, both in sides.items()
        }

    def betas(self, groups: Sequence[str], weights: Tensor | None = None) -> dict[str, Tensor]:
        """The lower and upper beta of each new case, ``(m, 2)`` for each metric. It meets its own group's scores."""
        members, betas = rows_by_group(groups), {}
        for name, pairs in self._pairs.items():
            betas[name] = found = torch.full((len(groups), 2), math.inf, dtype=torch.float64)
            for group in members.keys() & pairs.keys():
                rows = members[group]
                for side, each in enumerate(pairs[group]):
                    if isinstance(each, WeightedScores):
                        assert weights is not None
                        found[rows, side] = each.thresholds(weights[rows])
                    else:
                        found[rows, side] = each
        return betas


def rows_by_group(groups: Sequence[str | None]) -> dict[str, Tensor]:
    rows: dict[str, list[int]] = {}
    for row, group in enumerate(groups):
        if group is not None:
            rows.setdefault(group, []).append(row)
    return {group: torch.tensor(each) for group, each in rows.items()}


def check_weighting_allowed(guarantee: Guarantee) -> None:
    if guarantee.confidence is not None:
        raise ValueError(
            "A confidence level has no guarantee behind it once the calibration is weighted. Drop confidence from "
            "the Guarantee, or do without adapt(); undo_adapt() removes the weights."
        )


def check_promise_suits_lesions(guarantee: Guarantee, is_weighted: bool) -> None:
    """The lesions' guarantee is for one interval, over equally likely scans and over calibration sets."""
    if is_weighted:
        raise ValueError(
            "The intervals of lesions have no guarantee under weights, so lesions= cannot serve shift= or adapt(). "
            "Calibrate on labelled scans of the new kind, or by group."
        )
    if guarantee.joint:
        raise ValueError(
            "A joint promise cannot be made for lesions, since a scan may have any number of them. Drop joint, or "
            "calibrate the lesions separately."
        )
    if guarantee.confidence is not None:
        raise ValueError(
            "A confidence level cannot be given for lesions, since those of one scan are not independent. Drop "
            "confidence, or calibrate the lesions separately."
        )
