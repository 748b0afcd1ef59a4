import lightgbm
import pytest
import torch
from sklearn.metrics import roc_auc_score

from lightning_compass.conformal.novelty import two_sample_p_value
from lightning_compass.conformal.weights import (
    compute_auc,
    compute_effective_sample_size,
    parse_forest,
    weigh_by_classifier,
)


def weighting_for(old, new):
    codes = torch.randint(1, 2**40, (len(old) + len(new),))
    return weigh_by_classifier("latent", old, codes[: len(old)], new, codes[len(old) :]), codes[len(old) :]


def test_estimated_weights_follow_the_true_ratio():
    old, new = torch.randn(400, 5), torch.randn(600, 5) + torch.eye(5)[0]
    weighting, _ = weighting_for(old, new)
    assert torch.corrcoef(torch.stack([weighting.weights.log(), old[:, 0].double()]))[0, 1] > 0.85
    assert weighting.weights.mean() == pytest.approx(1, abs=0.2)


def test_cross_fitting_does_not_memorise_noise():
    old, new = torch.randn(200, 60), torch.randn(200, 60)
    weighting, codes = weighting_for(old, new)
    assert compute_auc(weighting.weights, weighting.weigh_features(new, codes)) == pytest.approx(0.5, abs=0.1)
    assert compute_effective_sample_size(weighting.weights) > 100


def test_too_few_cases_are_refused():
    with pytest.raises(ValueError, match="at least 20 cases"):
        weighting_for(torch.randn(100, 2), torch.randn(5, 2))


def test_separation_is_the_area_under_the_roc_curve():
    old, new = torch.randint(0, 5, (30,)).double(), torch.randint(1, 7, (20,)).double()
    assert compute_auc(old, new) == pytest.approx(roc_auc_score([0] * 30 + [1] * 20, torch.cat([old, new])))


def test_the_effective_sample_size_is_kishs():
    assert compute_effective_sample_size(torch.tensor([1.0, 1.0, 2.0, 0.0])) == pytest.approx(16 / 6)


def test_the_p_value_raises_false_alarms_at_its_level():
    values = torch.tensor([two_sample_p_value(*torch.randn(45, 4).exp().split(30)) for _ in range(400)])
    assert 0.02 <= (values <= 0.05).double().mean() <= 0.08
    assert 0.43 <= (values <= 0.5).double().mean() <= 0.57


def test_the_p_value_notices_a_shift_whatever_the_order():
    old, new = torch.randn(60, 4), torch.randn(40, 4) + 0.6
    assert two_sample_p_value(old, new) == two_sample_p_value(old.flip(0), new.flip(0)) <= 0.01


def test_stored_trees_give_what_lightgbm_does():
    rows, codes = torch.randn(300, 5), torch.arange(300)
    for text in weigh_by_classifier("latent", rows[:150], codes[:150], rows[150:] + 0.5, codes[150:]).classifiers:
        expected = lightgbm.Booster(model_str=text).predict(rows.numpy(), raw_score=True, num_threads=1)
        assert parse_forest(text).predict(rows.double().numpy()) == pytest.approx(expected, rel=1e-12)
