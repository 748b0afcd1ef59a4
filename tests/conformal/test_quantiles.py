import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from crepes import ConformalRegressor
from scipy import stats

from lightning_compass import cases_needed, conformal_quantile
from lightning_compass.conformal.luck import compute_expected_coverage
from lightning_compass.conformal.quantiles import conformal_rank, weighted_quantile


def test_the_rank_is_exact_for_every_percentage():
    for percent in range(1, 100):
        for n in (*range(1, 120), 199, 999, 9999):
            assert conformal_rank(n, percent / 100) == -((n + 1) * (100 - percent) // -100)
    assert conformal_rank(9, 1 - 0.9) == 9
    assert conformal_rank(2, 1 / 3) == 2


@pytest.mark.parametrize("n", [10, 25, 200])
@pytest.mark.parametrize("alpha", [0.1, 0.25])
def test_leaving_each_case_out_covers_within_the_bounds(n, alpha):
    scores = torch.rand(n + 1, dtype=torch.float64)
    rest = [torch.cat([scores[:each], scores[each + 1 :]]) for each in range(n + 1)]
    covered = sum(float(scores[each]) <= conformal_quantile(rest[each], alpha) for each in range(n + 1))
    level = 1 - Fraction(str(alpha))
    assert level <= Fraction(covered, n + 1) < level + Fraction(1, n + 1)


@pytest.mark.parametrize("n", [12, 50, 333])
@pytest.mark.parametrize("alpha", [0.125, 0.25])
def test_the_threshold_agrees_with_crepes(n, alpha):
    residuals = np.random.default_rng(n).normal(size=n)
    upper = ConformalRegressor().fit(residuals).predict_int(np.zeros(1), confidence=1 - alpha)[0, 1]
    assert conformal_quantile(torch.from_numpy(residuals).abs(), alpha) == upper


def test_infinite_scores_count():
    assert conformal_quantile(torch.tensor([1.0] * 17 + [math.inf] * 2), 0.1) == math.inf
    assert conformal_quantile(torch.tensor([1.0] * 18 + [math.inf]), 0.1) == 1


@pytest.mark.parametrize(
    ("scores", "alpha", "message"),
    [
        ([1.0, 2.0], 1.5, "out of range"),
        ([1.0, 2.0], 0, "out of range"),
        ([1.0, 2.0], (0.1, 0.1), "one miss rate"),
        ([1.0, math.nan], 0.5, "NaN"),
        ([[1.0, 2.0]], 0.5, "one score a case"),
    ],
)
def test_bad_input_to_the_quantile_is_refused(scores, alpha, message):
    with pytest.raises(ValueError, match=message):
        conformal_quantile(torch.tensor(scores), alpha)


@pytest.mark.parametrize("n", [29, 60, 200, 1000])
def test_a_confident_rank_is_the_first_that_keeps_the_promise(n):
    rank = conformal_rank(n, 0.1, confidence=0.95)
    assert stats.beta.sf(0.9, rank, n + 1 - rank) >= 0.95 > stats.beta.sf(0.9, rank - 1, n + 2 - rank)


@pytest.mark.parametrize("confidence", [None, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1, 0.3, 0.45])
def test_cases_needed_is_where_the_threshold_becomes_finite(alpha, confidence):
    n = cases_needed(alpha, confidence)
    assert conformal_quantile(torch.ones(n), alpha, confidence) == 1
    assert conformal_quantile(torch.ones(n - 1), alpha, confidence) == math.inf


def test_the_coverage_to_expect_matches_a_simulation():
    coverage = torch.rand(20_000, 50).kthvalue(46).values
    simulated = coverage.mean(), coverage.quantile(0.05), coverage.quantile(0.95)
    assert compute_expected_coverage(50, 0.1, None) == pytest.approx([float(each) for each in simulated], abs=0.003)


@pytest.mark.parametrize("weight", [1.0, 0.1, 1 / 3, 7e5])
def test_equal_weights_give_exactly_the_unweighted_threshold(weight):
    for n in (1, 8, 9, 19, 99, 200):
        scores, weights = torch.rand(n, dtype=torch.float64), torch.full((n,), weight, dtype=torch.float64)
        for alpha in (0.05, 0.1, 0.45):
            assert weighted_quantile(scores, weights, weights[:1], alpha) == conformal_quantile(scores, alpha)


def test_whole_weights_are_repeated_cases():
    for _ in range(50):
        scores, weights, own = (
            torch.rand(15, dtype=torch.float64),
            torch.randint(0, 5, (15,)),
            torch.randint(1, 9, (1,)),
        )
        repeated = torch.cat([scores.repeat_interleave(weights), torch.full((int(own),), math.inf)]).sort().values
        assert weighted_quantile(scores, weights, own, 0.25) == repeated[math.ceil(0.75 * len(repeated)) - 1]


@pytest.mark.parametrize("n", [10, 100])
def test_known_density_ratios_restore_coverage(n):
    weighted, plain = [], []
    for _ in range(1000):
        old, new = torch.randn(n, dtype=torch.float64), torch.randn(20, dtype=torch.float64) + 1
        scores, new_scores = (each.exp() * torch.randn_like(each).abs() for each in (old, new))
        weighted.append(new_scores <= weighted_quantile(scores, old.exp(), new.exp(), 0.1))
        plain.append(new_scores <= conformal_quantile(scores, 0.1))
    assert 0.895 <= torch.cat(weighted).double().mean() < (1 if n == 10 else 0.94)
    assert torch.cat(plain).double().mean() < 0.8
