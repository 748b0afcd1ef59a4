"""Numbers by which intervals are judged, beside their coverage and width."""

import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import Alpha


def interval_scores(lower: Tensor, upper: Tensor, truth: Tensor, alpha: Alpha) -> Tensor:
    """The width, plus ``2 / alpha`` times the distance by which the truth is missed; for a pair, one over that side's.

    >>> interval_scores(torch.zeros(2), torch.ones(2), torch.tensor([0.5, 1.5]), 0.1)
    tensor([ 1., 11.])
    """
    rates = alpha if isinstance(alpha, tuple) else (alpha / 2, alpha / 2)
    misses = (lower - truth).clamp(min=0), (truth - upper).clamp(min=0)
    return upper - lower + sum(miss / rate for miss, rate in zip(misses, rates, strict=True) if rate is not None)


def worst_fifth_coverage(estimate: Tensor, is_covered: Tensor) -> float:
    """The lowest coverage among the fifths of the cases, by estimated size."""
    return float(torch.stack([is_covered[rows].double().mean() for rows in fifths_by_size(estimate)]).min())


def fifths_by_size(estimate: Tensor) -> tuple[Tensor, ...]:
    """The rows of each fifth, in the order of their estimates. Fewer than five cases get one each."""
    return estimate.argsort(stable=True).tensor_split(min(5, max(len(estimate), 1)))
