"""The quantiles of calibration scores that give beta, and the miss rates at which they are taken.

A new case's score is equally likely to fall into each of the ``n + 1`` gaps that ``n`` sorted calibration scores leave.
So it is at most the ``ceil((n + 1) (1 - alpha))``-th smallest of them with probability at least ``1 - alpha``. Start at
`conformal_rank` and `conformal_quantile`. The hierarchical quantile serves lesions, and the weighted one a shifted
population.

Ranks are computed in exact fractions, since floats get some wrong, such as that for ``alpha=0.45`` and ``n=99``.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import torch
from torch import Tensor

Alpha = float | tuple[float | None, float | None]
"""A miss rate, or one for each of the lower and upper bounds; ``None`` leaves that side unbounded."""


def parse_alpha(alpha: Any) -> Alpha:
    """Return ``alpha`` in plain floats, or raise ``ValueError`` if it is not a usable miss rate.

    >>> parse_alpha(0.1), parse_alpha([None, 0.05])
    (0.1, (None, 0.05))
    """
    is_pair = isinstance(alpha, Sequence) and not isinstance(alpha, str) and len(alpha) == 2
    rates: list[Any] = [alpha]
    if is_pair:
        rates = [rate for rate in alpha if rate is not None]
    if not rates or not all(map(_is_rate, rates)) or sum(rates) >= 1:
        raise ValueError(
            f"alpha={alpha!r} is out of range. Give a miss rate strictly between 0 and 1 (0.1 for 90% coverage), or a "
            "pair (lower, upper) of them that sums to less than 1. For a one-sided bound, put None on the other side."
        )
    return map_rates(float, tuple(alpha) if is_pair else alpha)


def map_rates(function: Callable[[float], float], alpha: Alpha) -> Alpha:
    """Apply a function to a single miss rate, or to each of a pair. An open side stays open.

    >>> map_rates(lambda rate: rate / 2, (None, 0.1))
    (None, 0.05)
    """
    if not isinstance(alpha, tuple):
        return function(alpha)
    lower, upper = alpha
    if lower is not None:
        lower = function(lower)
    if upper is not None:
        upper = function(upper)
    return lower, upper


def check_confidence(confidence: float | None) -> None:
    """Refuse a confidence level that is neither ``None`` nor strictly between 0 and 1."""
    if confidence is not None and not _is_rate(confidence):
        raise ValueError(f"confidence={confidence!r} is out of range. Give a number strictly between 0 and 1, or None.")


def list_miss_rates(alpha: Alpha) -> list[float]:
    """List the rate of each quantile that ``alpha`` asks for.

    >>> list_miss_rates(0.1), list_miss_rates((0.02, 0.08)), list_miss_rates((None, 0.1))
    ([0.1], [0.02, 0.08], [0.1])
    """
    if isinstance(alpha, tuple):
        return [rate for rate in alpha if rate is not None]
    return [alpha]


def promised_coverage(alpha: Alpha) -> float:
    """Compute the coverage that ``alpha`` promises: 1 less its rates, with no rounding error from the sum.

    >>> promised_coverage((0.05, 0.2))
    0.75
    """
    return float(1 - sum(map(as_fraction, list_miss_rates(alpha))))


def get_side_rates(alpha: Alpha) -> tuple[float | None, float | None]:
    """Return a miss rate for each side, where each has a promise of its own, as an outline's two masks have.

    >>> get_side_rates(0.1), get_side_rates((0.02, None))
    ((0.1, 0.1), (0.02, None))
    """
    return alpha if isinstance(alpha, tuple) else (alpha, alpha)


def keep_lower_side(alpha: Alpha) -> Alpha:
    """Return the ``alpha`` of a metric that has only a lower bound, as a Dice score has.

    That bound takes the whole of a single rate, and the first of a pair. A pair with no first rate stays as it is.

    >>> keep_lower_side(0.1), keep_lower_side((0.02, 0.08)), keep_lower_side((None, 0.1))
    ((0.1, None), (0.02, None), (None, 0.1))
    """
    lower_rate, _ = get_side_rates(alpha)
    if lower_rate is None:
        return alpha
    return lower_rate, None


def drop_open_side(betas: Tensor, alpha: Alpha) -> Tensor:
    """Drop from ``(cases, 2)`` betas the column of a one-sided bound's open side, which is always infinite."""
    if not isinstance(alpha, tuple):
        return betas
    return betas[:, [rate is not None for rate in alpha]]


def compute_side_confidence(alpha: Alpha, confidence: float | None) -> float | None:
    """Compute the confidence that each quantile needs. Two that must both hold share the risk, by Bonferroni's rule.

    >>> compute_side_confidence(0.1, 0.9), compute_side_confidence((0.05, 0.05), 0.9)
    (0.9, 0.95)
    """
    if confidence is None:
        return None
    quantile_count = max(1, len(list_miss_rates(alpha)))
    return 1 - (1 - confidence) / quantile_count


def conformal_rank(n: int, alpha: float, confidence: float | None = None) -> int:
    """Compute which of ``n`` sorted scores is beta, counted from 1. A rank above ``n`` means none is high enough.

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
    """Return the score at the exact conformal rank, or infinity if there are too few scores.

    Of ``n`` scores this is the ``ceil((n + 1) (1 - alpha))``-th smallest. A new score that is exchangeable with them is
    at most that large with probability at least ``1 - alpha``.

    Args:
        scores: One score for each calibration case, of shape ``(n,)``. They may be infinite, but not NaN.
        alpha: The miss rate, as one number. For a pair of rates, call the function once for each side's scores.
        confidence: If given, the rank is the first whose coverage reaches ``1 - alpha`` for at least this share of all
            calibration sets, and not only on average.

    Raises:
        ValueError: A rate is out of range, or the scores are not one-dimensional or hold NaN.

    Examples:
        >>> import torch
        >>> from lightning_compass import conformal_quantile
        >>> conformal_quantile(torch.arange(1.0, 20.0), alpha=0.1)
        18.0
        >>> conformal_quantile(torch.arange(1.0, 9.0), alpha=0.1)
        inf
    """
    if isinstance(parse_alpha(alpha), tuple):
        raise ValueError("conformal_quantile takes one miss rate. Call it once for each side, with that side's scores.")
    check_confidence(confidence)
    scores = torch.as_tensor(scores, dtype=torch.float64)
    if scores.ndim != 1 or scores.isnan().any():
        raise ValueError(f"Give one score a case, none of them NaN. These have the shape {tuple(scores.shape)}.")
    rank = conformal_rank(len(scores), alpha, confidence)
    if rank > len(scores):
        return math.inf
    return float(scores.kthvalue(rank).values)


def hierarchical_quantile(scores: Tensor, cases: Tensor, alpha: float) -> float:
    """Compute beta for one item, picked at random from a new case (Lee, Barber and Willett, arXiv 2306.06342).

    Items of one case, such as a scan's lesions, are not independent. So each of the ``K`` cases gets the mass
    ``1 / (K + 1)``, which its items share equally, and the same mass lies at infinity. Beta is the lowest score up to
    which the mass is at least ``1 - alpha``.

    Args:
        scores: One for each item.
        cases: The number of each item's case.
        alpha: The miss rate.

    >>> hierarchical_quantile(torch.tensor([1.0, 2, 3, 4, 5, 6]), torch.tensor([0, 0, 0, 0, 1, 2]), 0.5)
    5.0
    """
    _, case_of, items_by_case = cases.unique(return_inverse=True, return_counts=True)
    sorted_scores, order = scores.double().sort()
    case_sizes = items_by_case[case_of[order]]  # for each sorted item, how many items its case has

    def sum_mass_up_to(position: int) -> Fraction:
        """Sum the items' masses, where a case has 1. A sum of floats would miss the level by a rounding."""
        sizes, item_counts = case_sizes[: position + 1].unique(return_counts=True)
        mass = Fraction(0)
        for size, item_count in zip(sizes.tolist(), item_counts.tolist(), strict=True):
            mass += Fraction(item_count, size)
        return mass

    needed_mass = (len(items_by_case) + 1) * (1 - as_fraction(alpha))
    position = bisect_left(range(len(sorted_scores)), needed_mass, key=sum_mass_up_to)
    if position == len(sorted_scores):
        return math.inf
    return float(sorted_scores[position])


def weighted_quantile(scores: Tensor, weights: Tensor, new_weights: Tensor, alpha: float) -> Tensor:
    """Compute a beta for each new case, whose own weight sits at infinity (Tibshirani et al. 2019).

    It is the lowest score ``s`` with ``sum(weights[scores <= s]) >= (1 - alpha) (sum(weights) + new_weight)``, or
    infinity if there is none.

    Args:
        scores: Calibration scores, ``(n,)``.
        weights: Their density ratios, up to a common factor, ``(n,)``.
        new_weights: The ratios of the new cases, ``(m,)``.
        alpha: The miss rate.

    >>> weighted_quantile(torch.tensor([1.0, 2, 3]), torch.ones(3), torch.tensor([1.0, 3, 4]), 0.5).tolist()
    [2.0, 3.0, inf]
    """
    return WeightedScores(scores, weights, alpha).compute_quantiles(new_weights)


class WeightedScores:
    """Calibration scores that are sorted once, to give the `weighted_quantile` of any number of new cases.

    Equal weights must give just the unweighted rank, which plain floats would miss by a rounding. So the weights are
    divided by the largest, which makes equal ones exactly 1, and ``mass >= total * p / q`` is tested as
    ``mass * q >= total * p``, which then compares whole numbers.
    """

    def __init__(self, scores: Tensor, weights: Tensor, alpha: float) -> None:
        sorted_scores, order = scores.double().sort()
        self._scores = torch.cat([sorted_scores, sorted_scores.new_tensor([math.inf])])
        self._level = 1 - as_fraction(alpha)
        self._largest_weight = float(weights.max()) if len(weights) else 0.0
        mass = (weights[order].double() / self._largest_weight).cumsum(0)
        self._total = mass[-1:]
        self._scaled_mass = mass * self._level.denominator

    def compute_quantiles(self, new_weights: Tensor) -> Tensor:
        """Compute the beta of each new case, given its weight."""
        if not self._largest_weight:
            return torch.full(new_weights.shape, math.inf, dtype=torch.float64)
        needed_mass = (self._total + new_weights.double() / self._largest_weight) * self._level.numerator
        return self._scores[torch.searchsorted(self._scaled_mass, needed_mass)]


def cases_needed(alpha: Alpha, confidence: float | None = None) -> int:
    """Compute the fewest calibration cases that keep a promise with less than the metric's whole range.

    With groups, each group needs this many. It is the bare minimum, at which the worst case alone sets the width.

    Args:
        alpha: The miss rate, or a pair of them for the lower and the upper bound, as given to the callback or the
            `Calibrator`.
        confidence: The confidence in the calibration, as given to `Guarantee`.

    Raises:
        ValueError: A rate is out of range.

    Examples:
        >>> from lightning_compass import cases_needed
        >>> cases_needed(0.1), cases_needed((0.05, 0.05)), cases_needed(0.1, confidence=0.95)
        (9, 19, 29)
    """
    alpha = parse_alpha(alpha)
    check_confidence(confidence)
    rate = min(list_miss_rates(alpha))
    side_confidence = compute_side_confidence(alpha, confidence)
    if side_confidence is None:
        return math.ceil(1 / as_fraction(rate)) - 1
    # The largest of n scores is high enough with the chance 1 - (1 - rate) ** n. Solve for n, then check the rank.
    n = max(1, math.floor(math.log1p(-side_confidence) / math.log1p(-rate)))
    if conformal_rank(n, rate, side_confidence) <= n:
        return n
    return n + 1


def _is_rate(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1


def as_fraction(rate: float) -> Fraction:
    """Return the fraction that the user meant by a float.

    >>> as_fraction(0.45), as_fraction(1 - 0.9)
    (Fraction(9, 20), Fraction(1, 10))
    """
    simple = Fraction(rate).limit_denominator(10**9)
    if simple == 0:  # a tiny rate must not vanish
        return Fraction(rate)
    return simple
