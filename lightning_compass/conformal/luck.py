"""What chance alone does to the coverage that a test observes.

There are two draws. The calibration cases fix a true coverage, which follows a beta distribution around the promise.
The test cases then give a binomial count at that coverage. A test that forgot the first draw would blame sound
intervals far too often, and the more so the larger it is.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lightning_compass.conformal.agreement import CONFIDENCE
from lightning_compass.conformal.quantiles import (
    Alpha,
    compute_side_confidence,
    conformal_rank,
    list_miss_rates,
    promised_coverage,
)

TAIL = (1 - CONFIDENCE) / 2
"""The chance that lies beyond each of two confidence limits."""


@dataclass(frozen=True)
class GroupDraw:
    """The numbers that decide how one group's coverage varies by chance.

    Each group has the luck of its own calibration.

    Its true coverage follows ``Beta(calibrated + 1 - missed_gaps, missed_gaps)``.

    Attributes:
        tested: The number of its test cases.
        calibrated: The number of its calibration cases, whose sorted scores leave one gap more than that.
        missed_gaps: How many of those gaps lie beyond the betas. A new score falls into each equally often.
    """

    tested: int
    calibrated: float
    missed_gaps: float

    @staticmethod
    def at_the_promise(tested: int, calibrated: float, alpha: Alpha) -> "GroupDraw":
        """Describe a group whose mean coverage is just what ``alpha`` promises, whatever its ranks are."""
        return GroupDraw(tested, calibrated, (1 - promised_coverage(alpha)) * (calibrated + 1))


def count_missed_gaps(calibrated: int, alpha: Alpha, confidence: float | None) -> int:
    """Count the `GroupDraw.missed_gaps` of a calibration with this many cases and this promise.

    >>> count_missed_gaps(99, 0.1, None), count_missed_gaps(5, 0.1, None)
    (10, 0)
    """
    side_confidence = compute_side_confidence(alpha, confidence)
    return sum(calibrated + 1 - conformal_rank(calibrated, rate, side_confidence) for rate in list_miss_rates(alpha))


def compute_expected_coverage(n: int, alpha: Alpha, confidence: float | None) -> tuple[float, float, float]:
    """Compute the mean coverage over calibration sets of ``n`` cases, and the range that nine in ten of them fall in.

    Returns:
        The mean, and the lower and the upper end of the range.

    >>> [round(coverage, 3) for coverage in compute_expected_coverage(199, 0.1, None)]
    [0.9, 0.863, 0.932]
    """
    from scipy.stats import beta  # slow to import

    missed_gaps = count_missed_gaps(n, alpha, confidence)
    if missed_gaps == 0:
        return 1.0, 1.0, 1.0
    low, high = beta.interval(0.9, n + 1 - missed_gaps, missed_gaps)
    return 1 - missed_gaps / (n + 1), float(low), float(high)


def compute_chances_of_counts(draws: Iterable[GroupDraw]) -> np.ndarray:
    """Compute the probability that 0, 1, 2 and so on of all the test cases are covered, if the guarantee holds.

    Each group's count is beta-binomial. The groups are independent, so their sum is the convolution.
    """
    from scipy.stats import betabinom  # slow to import

    chances = np.ones(1)
    for draw in draws:
        counts = np.arange(draw.tested + 1)
        if draw.missed_gaps == 0:  # the intervals span the whole range
            in_group = (counts == draw.tested).astype(float)
        else:
            in_group = betabinom.pmf(counts, draw.tested, draw.calibrated + 1 - draw.missed_gaps, draw.missed_gaps)
        chances = np.convolve(chances, in_group)
    return chances


def compute_usual_counts(draws: Iterable[GroupDraw], tail: float = TAIL) -> tuple[int, int]:
    """Compute the fewest and the most covered cases that chance gives, leaving out at most ``tail`` at each end.

    >>> compute_usual_counts([GroupDraw(tested=100, calibrated=99, missed_gaps=10)])
    (81, 97)
    """
    at_most = compute_chances_of_counts(draws).cumsum()
    return int(np.searchsorted(at_most, tail, side="right")), int(np.searchsorted(at_most, 1 - tail))


def compute_exact_limits(covered: int, tested: int) -> tuple[float, float]:
    """Compute Clopper and Pearson's 95% confidence limits for the true coverage. The cases must be independent.

    >>> [round(limit, 3) for limit in compute_exact_limits(9, 10)]
    [0.555, 0.997]
    """
    from scipy.stats import beta

    lower = beta.ppf(TAIL, covered, tested - covered + 1) if covered > 0 else 0
    upper = beta.isf(TAIL, covered + 1, tested - covered) if covered < tested else 1
    return float(lower), float(upper)
