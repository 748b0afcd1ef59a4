import math

import numpy as np
import pytest
import torch
from crepes import ConformalRegressor

from lightning_compass import Guarantee, Scores
from lightning_compass.conformal.betas import BetaTable


def thresholds(scores, alpha, guarantee, groups, new_groups, weights=(None, None)):
    return BetaTable(scores, alpha, guarantee, groups, weights[0]).look_up(new_groups, weights[1])


def scores_of(errors):
    return Scores(torch.zeros_like(errors), errors, (-errors).clamp(min=0), errors.clamp(min=0), "px")


def betas_for(errors, alpha, guarantee):
    scores = {str(index): scores_of(each) for index, each in enumerate(errors)}
    return torch.cat(list(thresholds(scores, alpha, guarantee, [""] * errors.shape[1], [""]).values()))


def test_thresholds_by_group_agree_with_crepes():
    groups = np.random.default_rng(0).integers(0, 3, 150)
    errors = torch.randn(150, dtype=torch.float64) * torch.from_numpy(1 + groups)
    theirs = ConformalRegressor().fit(errors.numpy(), bins=groups)
    expected = theirs.predict_int(np.zeros(3), bins=np.arange(3), confidence=0.875)
    found = thresholds({"a": scores_of(errors)}, 0.125, Guarantee("site"), list(map(str, groups)), list("012"))
    assert found["a"].tolist() == np.abs(expected).tolist()


def test_a_small_or_unseen_group_borrows_nothing():
    groups = ["large"] * 40 + ["small"] * 8
    found = thresholds({"a": scores_of(torch.randn(48))}, 0.1, Guarantee("site"), groups, ["large", "small", "new"])
    assert found["a"].isinf().tolist() == [[False, False], [True, True], [True, True]]


def test_each_side_has_its_own_order_statistic():
    errors = torch.arange(-9.0, 30.0)[None]
    assert betas_for(errors, (0.05, 0.1), Guarantee()).tolist() == [[8, 26]]
    assert betas_for(errors, (None, 0.1), Guarantee()).tolist() == [[math.inf, 26]]
    assert betas_for(errors, (0.1, None), Guarantee()).tolist() == [[6, math.inf]]


@pytest.mark.parametrize("alpha", [0.1, (0.05, 0.05)])
def test_joint_coverage_holds_where_separate_coverage_does_not(alpha):
    errors = torch.randn(3, 100, dtype=torch.float64)

    def share_covered(guarantee):
        covered = 0
        for case in range(100):
            betas = betas_for(errors[:, torch.arange(100) != case], alpha, guarantee)
            covered += bool(((-betas[:, 0] <= errors[:, case]) & (errors[:, case] <= betas[:, 1])).all())
        return covered

    assert 90 <= share_covered(Guarantee(joint=True)) <= 92
    assert share_covered(Guarantee()) < 80


@pytest.mark.parametrize("alpha", [0.1, (0.05, 0.05)])
def test_a_confidence_level_holds_over_calibration_sets(alpha):
    def share_of_sets_that_cover(guarantee):
        draws = 2 * torch.rand(400, 1, 150, dtype=torch.float64) - 1
        return np.mean([float(betas_for(errors, alpha, guarantee).sum()) / 2 >= 0.9 for errors in draws])

    assert share_of_sets_that_cover(Guarantee(confidence=0.9)) >= 0.88
    assert share_of_sets_that_cover(Guarantee()) < 0.7


@pytest.mark.parametrize("bins", [4, (3, 2), (1, 1), (1, math.inf), "12"])
def test_size_bins_must_be_fixed_rising_edges(bins):
    with pytest.raises(ValueError, match="rising, finite edges"):
        Guarantee(size_bins=bins)


def test_confidence_must_be_a_probability():
    with pytest.raises(ValueError, match="between 0 and 1"):
        Guarantee(confidence=95)
