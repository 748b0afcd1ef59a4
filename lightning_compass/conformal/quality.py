"""Numbers by which intervals are judged beside their coverage, and their comparison with the baseline.

Any valid intervals have the promised coverage, so it cannot tell good ones from poor ones. The interval score weighs
width against misses, and the worst fifth's coverage shows whether the misses gather at one size.
`compare_with_split_cp` gives both for a calibration's own cases, against split conformal prediction, which has one
margin for all cases.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, is_covered_at
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import Alpha, drop_open_side, keep_lower_side
from lightning_compass.conformal.results import Scores


def compute_interval_scores(lower: Tensor, upper: Tensor, truth: Tensor, alpha: Alpha) -> Tensor:
    """Compute each case's interval score, of which less is better.

    It is the width, plus ``2 / alpha`` times the distance by which the truth is missed. For a pair of rates, the
    distance is divided by the rate of that side, and an open side costs nothing.

    >>> compute_interval_scores(torch.zeros(2), torch.ones(2), torch.tensor([0.5, 1.5]), 0.1)
    tensor([ 1., 11.])
    """
    lower_rate, upper_rate = alpha if isinstance(alpha, tuple) else (alpha / 2, alpha / 2)
    penalties = []
    if lower_rate is not None:
        penalties.append((lower - truth).clamp(min=0) / lower_rate)
    if upper_rate is not None:
        penalties.append((truth - upper).clamp(min=0) / upper_rate)
    return upper - lower + sum(penalties)


def compute_worst_fifth_coverage(estimate: Tensor, is_covered: Tensor) -> float:
    """Compute the lowest coverage among the fifths of the cases, by estimated size.

    >>> compute_worst_fifth_coverage(torch.arange(10.0), torch.arange(10) < 9)
    0.5
    """
    coverages = [is_covered[rows].double().mean() for rows in split_into_fifths(estimate)]
    return float(torch.stack(coverages).min())


def split_into_fifths(estimate: Tensor) -> tuple[Tensor, ...]:
    """Split the cases into fifths by rising estimate, and return each one's rows. Under five cases get one each."""
    part_count = min(5, max(len(estimate), 1))
    return estimate.argsort(stable=True).tensor_split(part_count)


def has_one_margin(scores: Scores) -> bool:
    """Whether all cases had the spread 1, so that beta is in the metric's unit."""
    return torch.allclose(scores.symmetric, (scores.truth - scores.estimate).abs(), equal_nan=True)


@dataclass
class Comparison:
    """How one metric's intervals do on the calibration's own cases. A figure is NaN if there is nothing to compare.

    Attributes:
        width: The mean width of the previewed cases, divided by that of split conformal prediction.
        interval_score: The same ratio of their interval scores.
        worst_fifth: The coverage of the worst fifth by size.
        mean_width: The mean width of the previewed cases, in the metric's unit.
    """

    width: float
    interval_score: float
    worst_fifth: float
    mean_width: float


def compare_with_split_cp(calibration: Calibration, alpha: Alpha, guarantee: Guarantee) -> dict[str, Comparison]:
    """Compare each metric's intervals with those of split conformal prediction, under the same promise."""

    def compare_all() -> dict[str, Comparison]:
        betas = calibration.compute_own_betas(alpha, guarantee)
        margins = calibration.compute_own_betas(alpha, guarantee, split_cp=True)
        return {name: _compare(calibration, name, betas[name], margins[name], alpha) for name in calibration.previews}

    return calibration.compute_once(("comparisons", alpha, guarantee), compare_all)


def _compare(calibration: Calibration, name: str, betas: Tensor, margins: Tensor, alpha: Alpha) -> Comparison:
    """Compare one metric, given each calibration case's betas and the baseline's margins."""
    preview = calibration.previews[name]
    scores = calibration.scores[name]
    previewed_betas = betas[preview.rows]
    lower, upper = preview.compute_bounds(previewed_betas)
    baseline_lower, baseline_upper = preview.compute_split_cp_bounds(margins[preview.rows])
    widths = upper - lower
    baseline_widths = baseline_upper - baseline_lower

    truth = scores.truth[preview.rows]
    rates = keep_lower_side(alpha) if scores.is_dice else alpha
    losses = compute_interval_scores(lower, upper, truth, rates)
    baseline_losses = compute_interval_scores(baseline_lower, baseline_upper, truth, rates)
    is_compared = (
        drop_open_side(previewed_betas, alpha).isfinite().all(1) & losses.isfinite() & baseline_losses.isfinite()
    )

    worst_fifth = math.nan
    has_sizes = not scores.is_dice and not calibration.counts_missed_lesions(name)
    if has_sizes:
        has_truth = ~scores.is_missing
        worst_fifth = compute_worst_fifth_coverage(scores.estimate[has_truth], is_covered_at(scores, betas)[has_truth])
    return Comparison(
        width=float(widths[is_compared].sum() / baseline_widths[is_compared].sum()),
        interval_score=float(losses[is_compared].sum() / baseline_losses[is_compared].sum()),
        worst_fifth=worst_fifth,
        mean_width=float(widths.nanmean()),
    )
