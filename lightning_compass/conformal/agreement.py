"""How well estimates agree with their truths, in the figures that studies of measurement methods report.

These describe the network, and not the intervals. They show a bias that valid intervals absorb without a word.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

CONFIDENCE = 0.95
"""The level of every confidence limit in a validation."""
_NORMAL_QUANTILE = 1.96
"""95% of a normal distribution lies within this many standard deviations of its mean."""
_MIN_CASES = 3
"""With fewer, no agreement is reported."""


@dataclass(frozen=True)
class Agreement:
    """How well one metric's estimates agree with their truths.

    Attributes:
        bias: The mean of the estimate less the truth.
        bias_limits: Its 95% confidence limits, from Student's t.
        limits: The limits of agreement, which are the bias less and plus 1.96 standard deviations of the differences
            (Bland and Altman, Lancet 1986).
        icc: The intraclass correlation ICC(2,1). It is NaN if no value differs from another.
        icc_limits: Its 95% confidence limits.
    """

    bias: float
    bias_limits: tuple[float, float]
    limits: tuple[float, float]
    icc: float
    icc_limits: tuple[float, float]


def compute_agreement(estimate: Tensor, truth: Tensor) -> Agreement | None:
    """Compare the cases that have both an estimate and a truth. Return ``None`` if there are fewer than three.

    >>> import torch
    >>> agreement = compute_agreement(torch.tensor([11.0, 22.0, 33.0]), torch.tensor([10.0, 20.0, 30.0]))
    >>> agreement.bias, [round(limit, 2) for limit in agreement.limits]
    (2.0, [0.04, 3.96])
    """
    from scipy.stats import t  # slow to import

    is_known = estimate.isfinite() & truth.isfinite()
    ratings = np.stack([estimate[is_known].double().numpy(), truth[is_known].double().numpy()], axis=1)
    count = len(ratings)
    if count < _MIN_CASES:
        return None

    differences = ratings[:, 0] - ratings[:, 1]
    bias = float(differences.mean())
    deviation = float(differences.std(ddof=1))
    bias_margin = float(t.ppf((1 + CONFIDENCE) / 2, count - 1)) * deviation / math.sqrt(count)
    icc, icc_limits = compute_icc(ratings)
    return Agreement(
        bias=bias,
        bias_limits=(bias - bias_margin, bias + bias_margin),
        limits=(bias - _NORMAL_QUANTILE * deviation, bias + _NORMAL_QUANTILE * deviation),
        icc=icc,
        icc_limits=icc_limits,
    )


def compute_icc(ratings: np.ndarray) -> tuple[float, tuple[float, float]]:
    """Compute ICC(2,1) and its 95% confidence limits, as in Shrout and Fleiss (Psychological Bulletin 1979).

    It is the two-way random model, for absolute agreement of single ratings. So a constant bias lowers it, which it
    does not do to Pearson's correlation. With ``n`` cases, ``k`` raters, and the mean squares ``C`` between cases,
    ``R`` between raters and ``E`` of the error, it is ``(C - E) / (C + (k - 1) E + k (R - E) / n)``.

    Args:
        ratings: Each rater's value for each case, ``(cases, raters)``.

    >>> round(compute_icc(np.array([[1.0, 2.0], [2.0, 3.0], [3.0, 4.0]]))[0], 3)
    0.667
    """
    from scipy.stats import f

    if np.ptp(ratings) == 0:
        return math.nan, (math.nan, math.nan)
    if not np.ptp(ratings, axis=1).any():  # the raters agree on every case, and the formulas would divide by zero
        return 1.0, (1.0, 1.0)

    # The mean squares of a two-way analysis of variance, with n cases and k raters.
    n, k = ratings.shape
    case_means = ratings.mean(axis=1, keepdims=True)
    rater_means = ratings.mean(axis=0, keepdims=True)
    residuals = ratings - case_means - rater_means + ratings.mean()
    between_cases = k * case_means.var(ddof=1)
    between_raters = n * rater_means.var(ddof=1)
    error = np.square(residuals).sum() / ((n - 1) * (k - 1))
    icc = (between_cases - error) / (between_cases + (k - 1) * error + k * (between_raters - error) / n)

    with np.errstate(divide="ignore", invalid="ignore"):  # with one estimate for all cases, the limits are NaN
        # Satterthwaite's degrees of freedom, for the mix of the raters' and the error's mean squares.
        rater_part = k * icc * between_raters
        error_part = (n * (1 + (k - 1) * icc) - k * icc) * error
        freedom = (rater_part + error_part) ** 2 / (rater_part**2 / (k - 1) + error_part**2 / ((n - 1) * (k - 1)))

        f_lower = f.ppf((1 + CONFIDENCE) / 2, n - 1, freedom)
        f_upper = f.ppf((1 + CONFIDENCE) / 2, freedom, n - 1)
        noise = k * between_raters + (k * n - k - n) * error
        lower = n * (between_cases - f_lower * error) / (f_lower * noise + n * between_cases)
        upper = n * (f_upper * between_cases - error) / (noise + n * f_upper * between_cases)
    return float(icc), (float(lower), float(upper))
