"""The mean of a population, by prediction-powered inference (PPI++, arXiv 2311.01453).

A mean of estimates keeps the network's bias, however many scans there are. `cohort_mean` corrects it by the bias that
the labelled cases show. Its interval is a large-sample one and not conformal, so `find_cohort_doubts` looks for signs
that the sample is too small for it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import parse_alpha
from lightning_compass.conformal.results import Interval, Scores
from lightning_compass.measure.identity import number_cases
from lightning_compass.problems import warn

_RESAMPLES = 4000
"""The least number of the bootstrap's resamples."""
_MAX_VALUES_AT_ONCE = 2**21
"""The resamples are drawn in blocks of at most this many values, which bounds the memory."""

_MIN_LABELLED = 5
"""Fewer labelled cases are an error."""
_MIN_LABELLED_WITHOUT_WARNING = 20
"""Fewer get a warning."""
_MIN_VARYING = 10
"""So do fewer labelled cases than this that differ from the commonest truth."""

_GROSS_FACTOR = 4.0
"""A gross error is over this many times as large as every ordinary one."""
_MAX_GROSS_SHARE = 0.06
"""If a larger share of the labelled cases has large errors, those are common enough to be estimated."""
_MAX_GROSS_CASES = 10
"""The same limit, as a number of cases."""
_MIN_OUTLYING_FACTOR = 2.0
"""The least ratio to the largest labelled estimate at which a new estimate is an outlier."""
_MAX_OUTLIER_EFFECT = 0.75
"""How far outliers may move the mean with no warning, in its standard errors."""

_TOO_RARE = "The labelled cases cannot tell how common those are, so the interval may cover less than it promises."


@dataclass(frozen=True)
class _Sample:
    """The independent cases that the mean is computed from.

    Attributes:
        truths: The labelled cases' true values.
        estimates: Their estimates.
        new_estimates: The estimates of the new, unlabelled cases.
    """

    truths: np.ndarray
    estimates: np.ndarray
    new_estimates: np.ndarray


def cohort_mean(scores: Scores, interval: Interval, alpha: float = 0.1) -> Interval:
    """Estimate the population's mean true value: the new cases' mean estimate, less the bias that calibration shows.

    The method is prediction-powered inference (PPI++, arXiv 2311.01453). With labelled truths ``y``, their estimates
    ``f`` and new estimates ``u``, the mean is ``mean(y) + w (mean(u) - mean(f))``, for the weight ``w`` from 0 to 1
    with which it varies least.

    The bounds are a bootstrap-t's, so this is a large-sample interval and not a conformal one. Have about 50 labelled
    cases. A `CompassWarning` says if there are under 20, if nearly all have one value, or if a few gross errors make
    the mean unreliable.

    Both sets must be separate, independent draws from one population, so it is not for an adapted calibration. Cases
    with no estimate are left out of both. Several readings of one image are one case, whose truth is their mean.

    Args:
        scores: One metric's calibration cases, from ``compass.scores``.
        interval: That metric's new cases, as from ``compass.predicted``.
        alpha: The miss rate, as one number.

    Returns:
        An `Interval` with one row.

    Raises:
        TypeError: The arguments are not one metric's `Scores` and `Interval`.
        ValueError: The metric is a Dice score, the units differ, ``alpha`` is not one miss rate, or there are fewer
            than 5 labelled cases or 2 new ones.

    Examples:
        The masks are 7 pixels too small on average, so the cohort's mean lies about that far above the estimates'.

        >>> import numpy as np
        >>> from lightning_compass import Calibrator, cohort_mean
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> masks = [square(side) for side in range(5, 30)]
        >>> truths = [mask.sum() + error for mask, error in zip(masks, [5, 6, 7, 8, 9] * 5)]
        >>> calibrator = Calibrator().calibrate(masks, truths)
        >>> new = calibrator.predict(masks * 4)["area"]
        >>> mean = cohort_mean(calibrator.scores["area"], new)
        >>> round(float(new.estimate.mean())), round(float(mean.estimate))
        (341, 348)
    """
    _check_arguments(scores, interval, alpha)
    sample = _build_sample(scores, interval)
    if len(sample.truths) < _MIN_LABELLED or len(sample.new_estimates) < 2:
        raise ValueError(
            f"A cohort's mean needs at least {_MIN_LABELLED} labelled cases and 2 new ones, and about 50 labelled "
            f"ones to be trusted. There are {len(sample.truths)} and {len(sample.new_estimates)}."
        )
    for message in find_cohort_doubts(scores, interval):
        warn(message)

    mean, standard_error = _compute_corrected_mean(sample, sample.new_estimates.mean())
    below = above = 0.0
    if standard_error > 0:
        below, above = _compute_margins(_resample_t_statistics(sample), alpha) * standard_error
    estimate = torch.tensor([float(mean)], dtype=torch.float64)
    return Interval(estimate, estimate - float(below), estimate + float(above), scores.unit, alpha)


def _check_arguments(scores: Scores, interval: Interval, alpha: float) -> None:
    if not isinstance(scores, Scores) or not isinstance(interval, Interval):
        raise TypeError("cohort_mean takes one metric's results, as in cohort_mean(compass.scores[name], new[name]).")
    if scores.is_dice or interval.is_dice:
        raise ValueError(
            "A cohort's mean corrects estimates that were measured on the predictions, and a Dice score's estimate "
            "comes from the calibration itself. The summary has the mean Dice score of the labelled cases."
        )
    if isinstance(parse_alpha(alpha), tuple):
        raise ValueError(f"cohort_mean takes one miss rate, not the pair {alpha}. Give their sum.")
    if scores.unit != interval.unit:
        raise ValueError(f"The scores are in {scores.unit} and the intervals in {interval.unit}. Give one metric's.")


def _build_sample(scores: Scores, interval: Interval) -> _Sample:
    is_known = scores.truth.isfinite() & scores.estimate.isfinite()
    return _Sample(
        truths=_average_readings(scores.truth, scores, is_known),
        estimates=_average_readings(scores.estimate, scores, is_known),
        new_estimates=_average_readings(interval.estimate, interval, interval.estimate.isfinite()),
    )


def _average_readings(values: Tensor, rows: Scores | Interval, is_known: Tensor) -> np.ndarray:
    """Return one of the known ``values`` for each case: the mean over its readings, if ``rows`` has several."""
    known_values = values[is_known].double().numpy()
    if rows.input_codes is None:
        return known_values
    cases = number_cases(rows.input_codes[is_known], rows.estimate[is_known]).numpy()
    _, case_of = np.unique(cases, return_inverse=True)
    return np.bincount(case_of, known_values) / np.bincount(case_of)


def _compute_corrected_mean(sample: _Sample, new_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the corrected mean and its standard error.

    With ``n`` labelled and ``m`` new cases, the weight is ``cov(y, f) / ((1 + n / m) var(f))``, clipped to 0 to 1.

    Args:
        sample: Its labelled cases lie along the last axis, so they may be ``(resamples, n)``.
        new_mean: The mean of the new estimates, or one for each resample.
    """
    truths = sample.truths
    estimates = sample.estimates
    n = truths.shape[-1]
    new_count = len(sample.new_estimates)
    new_variance = sample.new_estimates.var(ddof=1)
    gap = new_mean - estimates.mean(-1)

    centred_truths = truths - truths.mean(-1, keepdims=True)
    centred_estimates = estimates - estimates.mean(-1, keepdims=True)
    covariance = (centred_truths * centred_estimates).mean(-1)
    # The variance of the estimates is pooled over both sets.
    scatter = n * estimates.var(-1) + (new_count - 1) * new_variance + gap**2 * n * new_count / (n + new_count)
    variance = np.maximum(scatter / (n + new_count - 1), np.finfo(float).tiny)
    weight = np.clip(covariance / ((1 + n / new_count) * variance), 0, 1)

    residuals = truths - weight[..., None] * estimates
    standard_error = np.sqrt(residuals.var(-1, ddof=1) / n + weight**2 * new_variance / new_count)
    return truths.mean(-1) + weight * gap, standard_error


def _resample_t_statistics(sample: _Sample) -> np.ndarray:
    """Bootstrap the mean's error over its standard error, as if the labelled cases were the population."""
    random = np.random.default_rng(0)
    n = len(sample.truths)
    order = np.lexsort((sample.truths, sample.estimates))  # so that the cases' order does not matter
    new_mean_error = sample.new_estimates.std(ddof=1) / math.sqrt(len(sample.new_estimates))
    block_size = min(_RESAMPLES, max(1, _MAX_VALUES_AT_ONCE // n))
    blocks = []
    for _ in range(math.ceil(_RESAMPLES / block_size)):
        picked = order[random.integers(n, size=(block_size, n))]
        new_means = random.normal(sample.estimates.mean(), new_mean_error, block_size)
        resamples = _Sample(sample.truths[picked], sample.estimates[picked], sample.new_estimates)
        means, standard_errors = _compute_corrected_mean(resamples, new_means)
        with np.errstate(divide="ignore", invalid="ignore"):
            t_statistics = (means - sample.truths.mean()) / standard_errors
            blocks.append(np.nan_to_num(t_statistics, posinf=np.inf, neginf=-np.inf))
    return np.concatenate(blocks)


def _compute_margins(t_statistics: np.ndarray, alpha: float) -> np.ndarray:
    """Compute the margins below and above the mean, in standard errors.

    A small sample hides a long tail, so each side takes the wider of the symmetric and the equal-tailed margin.
    """
    symmetric = np.quantile(np.abs(t_statistics), 1 - alpha, method="higher")
    below = np.quantile(t_statistics, 1 - alpha / 2, method="higher")
    above = np.quantile(-t_statistics, 1 - alpha / 2, method="higher")
    return np.maximum([below, above], symmetric)


def find_cohort_doubts(scores: Scores, interval: Interval) -> Iterator[str]:
    """Yield a warning, at most one, if a large-sample interval may not hold for these cases."""
    sample = _build_sample(scores, interval)
    labelled_count = len(sample.truths)
    if labelled_count < _MIN_LABELLED_WITHOUT_WARNING:
        yield f"The cohort's mean rests on {labelled_count} labelled cases, so it may cover less. About 50 are needed."
        return

    _, value_counts = np.unique(sample.truths, return_counts=True)
    varying_count = labelled_count - value_counts.max()
    if varying_count < _MIN_VARYING:
        yield (
            f"All but {varying_count} labelled cases have one value, so the interval of the cohort's mean may be far "
            "too narrow, or endless. Label more cases."
        )
        return

    gross_count = _count_gross_errors(sample.truths - sample.estimates)
    if gross_count:
        yield (
            f"The cohort's mean is unreliable, since {gross_count} of the {labelled_count} labelled cases have a gross "
            f"error, far beyond all the others. {_TOO_RARE} Check those cases, or label more."
        )
        return

    outlier_count = _count_weighty_outliers(sample)
    if outlier_count:
        yield (
            f"The cohort's mean is unreliable, since {outlier_count} of the {len(sample.new_estimates)} new estimates "
            f"lie far outside all labelled ones, as gross errors do. {_TOO_RARE} Look at those predictions, or label "
            "more cases."
        )


def _count_gross_errors(errors: np.ndarray) -> int:
    """Count the largest errors, if a few are each several times as large as any other, and outweigh all the others.

    >>> _count_gross_errors(np.array([1.0, -1.0] * 10 + [50.0]))
    1
    """
    sizes = np.sort(np.abs(errors - np.median(errors)))[::-1]
    max_count = min(math.ceil(_MAX_GROSS_SHARE * len(sizes)), _MAX_GROSS_CASES)
    for count in range(max_count, 0, -1):
        stand_apart = sizes[count - 1] > _GROSS_FACTOR * sizes[count]
        dominate = np.square(sizes[:count]).sum() > np.square(sizes[count:]).sum()
        if stand_apart and dominate:
            return count
    return 0


def _count_weighty_outliers(sample: _Sample) -> int:
    """Count the new estimates of a kind that no labelled case has, if together they move the mean noticeably.

    A small labelled set often has none of the rare failures, and it is then that the interval misses.
    """
    labelled = sample.estimates
    new = sample.new_estimates
    if len(new) < 2 or labelled.min() < 0 or labelled.max() == 0:  # ratios say nothing of a change or a density
        return 0
    # Lesions differ in size far more than organs do, so the factor grows with the labelled cases' own scatter.
    factor = max(_MIN_OUTLYING_FACTOR, math.exp(2 * np.log(labelled[labelled > 0]).std()))
    is_outlier = (new > factor * labelled.max()) | (new < labelled.min() / factor**2)
    effect_on_mean = abs((new[is_outlier] - labelled.mean()).sum()) / len(new)
    _, standard_error = _compute_corrected_mean(sample, new.mean())
    if effect_on_mean > _MAX_OUTLIER_EFFECT * standard_error:
        return int(is_outlier.sum())
    return 0
