"""Conformal ranks and quantiles: plain, with a confidence level, hierarchical, and weighted."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Alpha = float | tuple[float | None, float | None]
"""A miss rate, or one for each of the lower and upper bounds; ``None`` leaves that side unbounded."""


def checked_alpha(alpha: Any) -> Alpha:
    """Return ``alpha`` in plain floats, or raise if it is not a usable miss rate."""
    is_pair = isinstance(alpha, Sequence) and not isinstance(alpha, str) and len(alpha) == 2
    rates: list[Any] = [rate for rate in alpha if rate is not None] if is_pair else [alpha]
    if not (rates and all(_is_rate(rate) for rate in rates) and sum(rates) < 1):
        raise ValueError(
            f"alpha={alpha!r} is out of range. Give a miss rate strictly between 0 and 1 (0.1 for 90% coverage), or a "
            "pair (lower, upper) of them that sums to less than 1. For a one-sided bound, put None on the other side."
        )
    if not is_pair:
        return float(alpha)
    lower, upper = (None if rate is None else float(rate) for rate in alpha)
    return lower, upper


def check_confidence(confidence: float | None) -> None:
    if confidence is not None and not _is_rate(confidence):
        raise ValueError(f"confidence={confidence!r} is out of range. Give a number strictly between 0 and 1, or None.")


def miss_rates(alpha: Alpha) -> list[float]:
    """The rate of each quantile that ``alpha`` asks for."""
    return [rate for rate in alpha if rate is not None] if isinstance(alpha, tuple) else [alpha]


def promised_coverage(alpha: Alpha) -> float:
    """
    >>> promised_coverage((0.05, 0.2))
    0.75
    """
    return float(1 - sum(map(as_fraction, miss_rates(alpha))))


def side_rates(alpha: Alpha) -> tuple[float | None, float | None]:
    """For two sides with a promise each, as an outline's masks have."""
    return alpha if isinstance(alpha, tuple) else (alpha, alpha)


def lower_side_of(alpha: Alpha) -> Alpha:
    """For a metric that has only a lower bound, which takes the whole of a single rate and the first of a pair.

    >>> lower_side_of(0.1), lower_side_of((0.02, 0.08)), lower_side_of((None, 0.1))
    ((0.1, None), (0.02, None), (None, 0.1))
    """
    rate = side_rates(alpha)[0]
    return alpha if rate is None else (rate, None)


def confidence_per_side(alpha: Alpha, confidence: float | None) -> float | None:
    """Two quantiles that must both hold share the risk."""
    return None if confidence is None else 1 - (1 - confidence) / max(1, len(miss_rates(alpha)))


def conformal_rank(n: int, alpha: float, confidence: float | None = None) -> int:
    """Which of ``n`` sorted scores is the threshold, counted from 1. A rank above ``n`` means none is high enough.

    The rank is ``ceil((n + 1)(1 - alpha))``. The coverage of rank ``k`` follows ``Beta(k, n + 1 - k)`` over
    calibration sets, so with a ``confidence`` it is the first rank whose coverage reaches ``1 - alpha`` that often.

    >>> conformal_rank(99, 0.45), conformal_rank(200, 0.1), conformal_rank(200, 0.1, confidence=0.95)
    (55, 181, 188)
    """
    if confidence is None:
        return math.ceil((n + 1) * (1 - as_fraction(alpha)))
    from scipy.stats import binom  # slow to import

    return int(binom.ppf(confidence, n, 1 - alpha)) + 1


def conformal_quantile(scores: Tensor, alpha: float, confidence: float | None = None) -> float:
    """The score at the conformal rank, or infinity when there are too few.

    >>> conformal_quantile(torch.arange(1.0, 20.0), 0.1), conformal_quantile(torch.arange(1.0, 9.0), 0.1)
    (18.0, inf)
    """
    if isinstance(checked_alpha(alpha), tuple):
        raise ValueError("conformal_quantile takes one miss rate. Call it once for each side, with that side's scores.")
    check_confidence(confidence)
    scores = torch.as_tensor(scores, dtype=torch.float64)
    if scores.ndim != 1 or scores.isnan().any():
        raise ValueError(f"Give one score a case, none of them NaN. These have the shape {tuple(scores.shape)}.")
    rank = conformal_rank(len(scores), alpha, confidence)
    return math.inf if rank > len(scores) else float(scores.kthvalue(rank).values)


def hierarchical_quantile(scores: Tensor, cases: Tensor, alpha: float) -> float:
    """The threshold for one item, picked at random from a new case (Lee, Barber and Willett, arXiv 2306.06342).

    Items of one case, such as a scan's lesions, are not independent. So each of the ``K`` cases gets the mass
    ``1 / (K + 1)``, which its items share equally, and the same mass lies at infinity.

    Args:
        scores: One for each item.
        cases: The number of each item's case.
        alpha: The miss rate.

    >>> hierarchical_quantile(torch.tensor([1.0, 2, 3, 4, 5, 6]), torch.tensor([0, 0, 0, 0, 1, 2]), 0.5)
    5.0
    """
    _, case_of, items_by_case = cases.unique(return_inverse=True, return_counts=True)
    scores, order = scores.double().sort()
    siblings = items_by_case[case_of[order]]

    def mass_up_to(position: int) -> Fraction:
        """In fractions, since a sum of floats would miss the level by a rounding."""
        sizes, counts = siblings[: position + 1].unique(return_counts=True)
        return sum(map(Fraction, counts.tolist(), sizes.tolist()), Fraction(0))

    needed = (len(items_by_case) + 1) * (1 - as_fraction(alpha))
    position = bisect_left(range(len(scores)), needed, key=mass_up_to)
    return math.inf if position == len(scores) else float(scores[position])


def weighted_quantile(scores: Tensor, weights: Tensor, new_weights: Tensor, alpha: float) -> Tensor:
    """One threshold for each new case, whose own weight sits at infinity (Tibshirani et al. 2019).

    Args:
        scores: Calibration scores, ``(n,)``.
        weights: Their density ratios, up to a common factor, ``(n,)``.
        new_weights: The ratios of the new cases, ``(m,)``.
        alpha: The miss rate.
    """
    return WeightedScores(scores, weights, alpha).thresholds(new_weights)


class WeightedScores:
    """`weighted_quantile` with the sorting done once."""

    def __init__(self, scores: Tensor, weights: Tensor, alpha: float) -> None:
        scores, order = scores.double().sort()
        self._scores, self._level = torch.cat([scores, scores.new_tensor([math.inf])]), 1 - as_fraction(alpha)
        # Equal weights become exact ones and the comparison is between integers, so they give the unweighted rank.
        self._unit = float(weights.max()) if len(weights) else 0.0
        mass = (weights[order].double() / self._unit).cumsum(0)
        self._total, self._scaled_mass = mass[-1:], mass * self._level.denominator

    def thresholds(self, new_weights: Tensor) -> Tensor:
        if not self._unit:
            return torch.full(new_weights.shape, math.inf, dtype=torch.float64)
        needed = (self._total + new_weights.double() / self._unit) * self._level.numerator
        return self._scores[torch.searchsorted(self._scaled_mass, needed)]


def cases_needed(alpha: Alpha, confidence: float | None = None) -> int:
    """The fewest calibration cases, in each group, that keep a promise with less than the whole range.

    Args:
        alpha: The miss rate, as given to the callback.
        confidence: The confidence in the calibration, as given to `Guarantee`.

    >>> cases_needed(0.1), cases_needed((0.05, 0.05)), cases_needed(0.1, confidence=0.95)
    (9, 19, 29)
    """
    alpha = checked_alpha(alpha)
    check_confidence(confidence)
    rate, confidence = min(miss_rates(alpha)), confidence_per_side(alpha, confidence)
    if confidence is None:
        return math.ceil(1 / as_fraction(rate)) - 1
    n = max(1, math.floor(math.log1p(-confidence) / math.log1p(-rate)))
    return n if conformal_rank(n, rate, confidence) <= n else n + 1


def _is_rate(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1


def as_fraction(rate: float) -> Fraction:
    """The fraction that the user meant: 0.45 is 9/20, and 1 - 0.9 is 1/10."""
    return Fraction(rate).limit_denominator(10**9) or Fraction(rate)
