"""Bias, limits of agreement and the ICC, against published examples and an analysis of variance."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_compass.conformal.agreement import compute_agreement, compute_icc

# Peak flow in L/min by two meters, from Bland and Altman (Lancet 1986; 1: 307-310).
LARGE_METER = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
MINI_METER = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]
# Six targets and four judges, from Shrout and Fleiss (Psychological Bulletin 1979; 86: 420-428).
JUDGED = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]


def agreement_of(estimate, truth):
    return compute_agreement(torch.tensor(estimate, dtype=torch.float64), torch.tensor(truth, dtype=torch.float64))


def test_the_peak_flow_meters_have_their_published_bias_and_deviation():
    found = agreement_of(LARGE_METER, MINI_METER)
    assert round(found.bias, 1) == -2.1
    assert round((found.limits[1] - found.bias) / 1.96, 1) == round((found.bias - found.limits[0]) / 1.96, 1) == 38.8
    assert found.bias_limits == pytest.approx((-22.0, 17.8), abs=0.06)
    assert found.bias_limits == pytest.approx(tuple(stats.ttest_rel(LARGE_METER, MINI_METER).confidence_interval()))


def test_the_judges_have_their_published_icc():
    icc, limits = compute_icc(np.array(JUDGED, dtype=float))
    assert round(icc, 2) == 0.29
    assert limits == pytest.approx((0.019, 0.761), abs=5e-4)  # as R's psych and pingouin give them


@pytest.mark.parametrize("seed", range(5))
def test_the_icc_of_two_methods_follows_from_the_variances_of_sums_and_differences(seed):
    random = np.random.default_rng(seed)
    truth = random.lognormal(3, 0.5, 30)
    estimate = truth + random.normal(4, 5, 30)
    cases, error = np.var(estimate + truth, ddof=1) / 2, np.var(estimate - truth, ddof=1) / 2
    methods = 30 * np.mean(estimate - truth) ** 2 / 2
    expected = (cases - error) / (cases + error + 2 * (methods - error) / 30)
    assert agreement_of(estimate, truth).icc == pytest.approx(expected)
    assert expected < np.corrcoef(estimate, truth)[0, 1]  # which a bias does not lower


def test_the_limits_of_the_icc_hold_its_true_value_about_as_often_as_they_say():
    random = np.random.default_rng(0)
    held = []
    for _ in range(400):
        ratings = random.normal(0, 2, (40, 1)) + random.normal(0, 1, (40, 2))
        lower, upper = compute_icc(ratings)[1]
        held.append(lower <= 4 / 5 <= upper)
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.filterwarnings("error")
def test_cases_without_variation_or_without_a_value():
    assert agreement_of([1, 2, math.nan, 4], [1, 2, 3, math.inf]) is None
    assert agreement_of([1, 2, 3, math.nan], [1, 2, 3, 9]).icc == 1
    assert math.isnan(agreement_of([0, 0, 0], [0, 0, 0]).icc)
    assert agreement_of([5, 5, 5], [4, 5, 6]).icc == pytest.approx(0)
    assert agreement_of([2, 3, 4], [1, 2, 3]).icc == pytest.approx(2 / 3)
    assert agreement_of([5, 5, 5], [4, 4, 4]).limits == (1, 1)
