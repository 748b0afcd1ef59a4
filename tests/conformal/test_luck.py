"""Exact limits of a coverage, and the range that chance gives it."""

import numpy as np
import pytest
from scipy.stats import binomtest

from lightning_compass.conformal.luck import GroupDraw, compute_exact_limits, compute_usual_counts, count_missed_gaps


@pytest.mark.parametrize(("covered", "tested"), [(0, 7), (7, 7), (1, 1), (81, 100), (132, 150), (1790, 2000)])
def test_the_exact_limits_are_scipys(covered, tested):
    expected = binomtest(covered, tested).proportion_ci(method="exact")
    assert compute_exact_limits(covered, tested) == pytest.approx(tuple(expected))


def test_the_usual_counts_are_those_of_simulated_studies():
    random, studies = np.random.default_rng(0), 20_000
    covered = np.zeros(studies)
    for calibrated, rank, tested in ((30, 28, 120), (15, 15, 40)):  # the ranks for alpha = 0.1
        threshold = np.sort(random.random((studies, calibrated)))[:, rank - 1]
        covered += (random.random((studies, tested)) <= threshold[:, None]).sum(1)
    draws = [GroupDraw(tested, n, count_missed_gaps(n, 0.1, None)) for n, tested in ((30, 120), (15, 40))]
    assert compute_usual_counts(draws) == pytest.approx(np.quantile(covered, [0.025, 0.975]), abs=1)


def test_a_group_that_is_too_small_is_always_covered():
    assert compute_usual_counts([GroupDraw(12, 5, count_missed_gaps(5, 0.1, None))]) == (12, 12)
