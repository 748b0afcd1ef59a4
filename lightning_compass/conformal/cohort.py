"""The mean of a population, by prediction-powered inference (PPI++, arXiv 2311.01453)."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import checked_alpha
from lightning_compass.conformal.results import Interval, Scores
from lightning_compass.measure.identity import case_numbers
from lightning_compass.problems import warn

_RESAMPLES, _VALUES_AT_ONCE = 4000, 2**21
_FEWEST_LABELLED, _ENOUGH_LABELLED, _FEWEST_VARYING = 5, 20, 10
_MOST_GROSS_SHARE = 0.06
_MOST_GROSS_CASES = 10
_WEIGHTY_SHIFT = 0.75
"""In standard errors of the mean."""
_GROSS_FACTOR = 4.0
_OUTLYING_FACTOR = 2.0
_TOO_RARE = "The labelled cases cannot tell how common those are, so the interval may cover less than it promises."


def cohort_mean(scores: Scores, interval: Interval, alpha: float = 0.1) -> Interval:
    """The population's mean true value: the new cases' mean estimate, less the bias that the calibration cases show.

    With labelled pairs ``(y, f)`` and new estimates ``u`` it is ``mean(y) + w (mean(u) - mean(f))``, for the weight
    ``w`` from 0 to 1 that varies least. The bounds are a bootstrap-t's, so this is a large-sample interval.
    Both sets must be separate, independent draws from one population. Cases with no estimate are left out of both.
    Several readings of one image are one case, whose truth is their mean.

    Args:
        scores: One metric's calibration cases, from ``compass.scores``.
        interval: That metric's new cases.
        alpha: The miss rate.

    Returns:
        An `Interval` with one row.
    """
    if not isinstance(scores, Scores) or not isinstance(interval, Interval):
        raise TypeError("cohort_mean takes one metric's results, as in cohort_mean(compass.scores[name], new[name]).")
    if scores.is_dice or interval.is_dice:
        raise ValueError(
            "A cohort's mean corrects estimates that were measured on the predictions, and a Dice score's estimate "
            "comes from the calibration itself. The summary has the mean Dice score of the labelled cases."
        )
    if isinstance(checked_alpha(alpha), tuple):
        raise ValueError(f"cohort_mean takes one miss rate, not the pair {alpha}. Give their sum.")
    if scores.unit != interval.unit:
        raise ValueError(f"The scores are in {scores.unit} and the intervals in {interval.unit}. Give one metric's.")
    truth, old, new = _independent_cases(scores, interval)
    if len(truth) < _FEWEST_LABELLED or len(new) < 2:
        raise ValueError(
            f"A cohort's mean needs at least {_FEWEST_LABELLED} labelled cases and 2 new ones, and about 50 labelled "
            f"ones to be trusted. There are {len(truth)} and {len(new)}."
        )
    for message in doubts_about(scores, interval):
        warn(message)
    mean, error = _corrected_mean(truth, old, new.mean(), new.var(ddof=1), len(new))
    below, above = _margins(_resampled_ratios(truth, old, new), alpha) * error if error > 0 else (0.0, 0.0)
    estimate = torch.tensor([float(mean)], dtype=torch.float64)
    return Interval(estimate, estimate - float(below), estimate + float(above), scores.unit, alpha)


def doubts_about(scores: Scores, interval: Interval) -> Iterator[str]:
    """Why a large-sample interval may not hold for these cases."""
    truth, old, new = _independent_cases(scores, interval)
    varying = len(truth) - np.unique(truth, return_counts=True)[1].max(initial=0)
    if len(truth) < _ENOUGH_LABELLED:
        yield f"The cohort's mean rests on {len(truth)} labelled cases, so it may cover less. About 50 are needed."
    elif varying < _FEWEST_VARYING:
        yield (
            f"All but {varying} labelled cases have one value, so the interval of the cohort's mean may be far too "
            "narrow, or endless. Label more cases."
        )
    elif gross := _count_gross_errors(truth - old):
        yield (
            f"The cohort's mean is unreliable, since {gross} of the {len(truth)} labelled cases have a gross error, "
            f"far beyond all the others. {_TOO_RARE} Check those cases, or label more."
        )
    elif outliers := _count_weighty_outliers(truth, old, new):
        yield (
            f"The cohort's mean is unreliable, since {outliers} of the {len(new)} new estimates lie far outside all "
            f"labelled ones, as gross errors do. {_TOO_RARE} Look at those predictions, or label more cases."
        )


def _independent_cases(scores: Scores, interval: Interval) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The labelled cases' truths and estimates, and the new cases' estimates."""
    is_known = scores.truth.isfinite() & scores.estimate.isfinite()
    truth = _mean_by_case(scores.truth, scores, is_known)
    old = _mean_by_case(scores.estimate, scores, is_known)
    return truth, old, _mean_by_case(interval.estimate, interval, interval.estimate.isfinite())


def _mean_by_case(values: Tensor, rows: Scores | Interval, is_known: Tensor) -> np.ndarray:
    known = values[is_known].double().numpy()
    if rows.input_codes is None:
        return known
    cases = case_numbers(rows.input_codes[is_known], rows.estimate[is_known]).numpy()
    case_of = np.unique(cases, return_inverse=True)[1]
    return np.bincount(case_of, known) / np.bincount(case_of)


def _count_gross_errors(errors: np.ndarray) -> int:
    """How many of the largest errors are each several times as large as all the rest, if only a few are."""
    sizes = np.sort(np.abs(errors - np.median(errors)))[::-1]
    most = min(math.ceil(_MOST_GROSS_SHARE * len(sizes)), _MOST_GROSS_CASES)
    for count in range(most, 0, -1):
        dominate = np.square(sizes[:count]).sum() > np.square(sizes[count:]).sum()
        if sizes[count - 1] > _GROSS_FACTOR * sizes[count] and dominate:
            return count
    return 0


def _count_weighty_outliers(truth: np.ndarray, old: np.ndarray, new: np.ndarray) -> int:
    """New estimates of a kind that no labelled case has, if together they move the mean noticeably.

    A small labelled set often has none of the rare failures, and it is then that the interval misses.
    """
    if len(new) < 2 or old.min() < 0 or old.max() == 0:  # ratios say nothing of a change or a density
        return 0
    # Lesions differ in size far more than organs do, so the factor grows with the labelled cases' own scatter.
    factor = max(_OUTLYING_FACTOR, math.exp(2 * np.log(old[old > 0]).std()))
    is_outlier = (new > factor * old.max()) | (new < old.min() / factor**2)
    shift = abs((new[is_outlier] - old.mean()).sum()) / len(new)
    error = _corrected_mean(truth, old, new.mean(), new.var(ddof=1), len(new))[1]
    return int(is_outlier.sum()) if shift > _WEIGHTY_SHIFT * error else 0


def _corrected_mean(
    truth: np.ndarray, old: np.ndarray, new_mean: np.ndarray, new_variance: float, new_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """With its standard error. The labelled cases lie along the last axis."""
    n, gap = truth.shape[-1], new_mean - old.mean(-1)
    covariance = ((truth - truth.mean(-1, keepdims=True)) * (old - old.mean(-1, keepdims=True))).mean(-1)
    scatter = n * old.var(-1) + (new_count - 1) * new_variance + gap**2 * n * new_count / (n + new_count)
    variance = np.maximum(scatter / (n + new_count - 1), np.finfo(float).tiny)
    weight = np.clip(covariance / ((1 + n / new_count) * variance), 0, 1)
    residuals = truth - weight[..., None] * old
    error = np.sqrt(residuals.var(-1, ddof=1) / n + weight**2 * new_variance / new_count)
    return truth.mean(-1) + weight * gap, error


def _margins(ratios: np.ndarray, alpha: float) -> np.ndarray:
    """In standard errors. A small sample hides a long tail, so each side takes the wider of two rules."""
    symmetric = np.quantile(np.abs(ratios), 1 - alpha, method="higher")
    return np.maximum([np.quantile(sign * ratios, 1 - alpha / 2, method="higher") for sign in (1, -1)], symmetric)


def _resampled_ratios(truth: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The mean's error over its standard error, if the labelled cases were the population."""
    random, n, ratios = np.random.default_rng(0), len(truth), []
    order = np.lexsort((truth, old))  # so that the cases' order does not matter
    at_once = min(_RESAMPLES, max(1, _VALUES_AT_ONCE // n))
    for _ in range(math.ceil(_RESAMPLES / at_once)):
        picked = order[random.integers(n, size=(at_once, n))]
        new_means = random.normal(old.mean(), new.std(ddof=1) / math.sqrt(len(new)), at_once)
        means, errors = _corrected_mean(truth[picked], old[picked], new_means, new.var(ddof=1), len(new))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(np.nan_to_num((means - truth.mean()) / errors, posinf=np.inf, neginf=-np.inf))
    return np.concatenate(ratios)
