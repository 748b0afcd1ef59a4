import math

import paper_reference
import pytest
import torch
from by_hand import divisor_of
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    RESPONSES,
    TRAIN,
    Model,
    Scale,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    stacked,
    tolerating,
)

from lightning_compass import CompassCallback, CompassWarning, conformal_quantile


class Wave(nn.Module):
    """Shifting ``layer`` makes the area rise and fall in turn."""

    def __init__(self):
        super().__init__()
        self.layer = Scale(1.0)

    def forward(self, image):
        return 3 * image + 2 * torch.sin(2 * (self.layer(image) - image) + 0.3 * image)


def assert_covered_exactly_from_the_score(compass, model, cases=CALIBRATION):
    scores = compass.scores["area"]
    finite = scores.symmetric[scores.symmetric.isfinite() & (scores.symmetric > 0)]
    betas = torch.cat([finite, finite * (1 - 1e-6), torch.tensor([0, 1e-3, 0.3, 2, 50, math.inf])]).sort().values
    # The calibration's own batches: a convolution's last bit can depend on the batch size, and these betas are ties.
    interval = compass.intervals_at(model, loader(cases), betas.tolist())["area"]
    assert len(finite) > 10
    assert torch.equal(interval.lower <= scores.truth[:, None], scores.lower[:, None] <= betas)
    assert torch.equal(interval.upper >= scores.truth[:, None], scores.upper[:, None] <= betas)
    assert (interval.lower.diff() <= 0).all()
    assert (interval.upper.diff() >= 0).all()


@pytest.mark.parametrize("layer", [None, LAYER])
@pytest.mark.parametrize("response", RESPONSES)
def test_the_truth_is_covered_exactly_when_its_score_is_at_most_beta(layer, response):
    model = Model()
    with tolerating():
        assert_covered_exactly_from_the_score(calibrated(model, layer=layer, response=response), model)


@pytest.mark.parametrize("response", ["linear", "envelope", "tta"])
def test_that_needs_no_monotonicity(response):
    model = Model(Wave())
    with tolerating("times as wide", "no perturbation reaches"):
        compass = calibrated(model, layer="net.layer", response=response)
    assert compass.sweep(model, loader(CALIBRATION))["area"].is_monotone.double().mean() < 0.2
    assert_covered_exactly_from_the_score(compass, model)


def test_endpoint_warns_of_a_response_that_turns_before_beta():
    cases = [case | {"label": (case["image"] > -0.2).float()} for case in CALIBRATION]
    net = Wave()
    net.forward = lambda image: 3 * image + (step := net.layer(image) - image) / 9 + torch.sin(4 * step) / 4
    with tolerating("times as wide"), pytest.warns(CompassWarning, match="not monotone.*'linear' or 'envelope'"):
        calibrated(Model(net), cases, layer="net.layer", response="endpoint")


@pytest.mark.parametrize("response", ["endpoint", "envelope"])
def test_compass_l_scores_are_the_sorted_logits(response):
    scores = calibrated(Model(Scale()), response=response).scores["area"]
    for case, score in zip(CALIBRATION, scores.symmetric, strict=True):
        logits, truth = (4 * case["image"]).flatten().sort(descending=True).values, int(case["label"].sum())
        estimate = int((logits > 0).sum())
        expected = 0 if truth == estimate else -logits[truth - 1] if truth > estimate else logits[truth]
        assert float(score) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize("n_components", [1, 3])
def test_compass_j_equals_the_papers_algorithms(n_components):
    model = Model().eval()
    with tolerating():
        compass = calibrated(model, layer=LAYER, response="endpoint", n_components=n_components)
        interval = predicted(compass, model, CALIBRATION)["area"]
    components, shares = paper_reference.principal_components(model.net, model.net.middle, stacked(TRAIN), n_components)
    directions = compass.directions["area"]
    torch.testing.assert_close(directions.explained_variance, shares.float(), rtol=1e-3, atol=1e-7)
    torch.testing.assert_close((directions.components * components).sum(1).abs(), torch.ones(n_components))

    cases = [paper_reference.Case(model.net, model.net.middle, components, case["image"]) for case in CALIBRATION]
    truths = areas(stacked(CALIBRATION, "label")).tolist()
    expected = torch.tensor([case.score(truth, 64, 1e-5) for case, truth in zip(cases, truths, strict=True)])
    torch.testing.assert_close(compass.scores["area"].symmetric.float(), expected, rtol=2**-8, atol=1e-3)
    beta = compass.beta["area"]
    assert interval.lower.tolist() == [case.area(-beta) for case in cases]
    assert interval.upper.tolist() == [case.area(beta) for case in cases]


def test_the_linear_interval_is_the_stretched_probe():
    model = Model().eval()
    compass = calibrated(model, layer=LAYER)
    directions, beta = compass.directions["area"], compass.beta["area"]
    interval, floor = predicted(compass, model, CALIBRATION)["area"], 16 * directions.floor
    for index, case in enumerate(CALIBRATION):
        reference = paper_reference.Case(model.net, model.net.middle, directions.components, case["image"])
        low, middle, high = (reference.area(sign * directions.probe) for sign in (-1, 0, 1))
        assert interval.lower[index] == pytest.approx(max(0, middle - beta * (middle - low + floor)))
        assert interval.upper[index] == pytest.approx(min(256, middle + beta * (high - middle + floor)))


def test_tta_adds_half_of_the_pixels_that_a_flip_gains_or_loses():
    model, images, beta = Model().eval(), stacked(CALIBRATION), 2.0**-10
    linear, tta = (
        CompassCallback(response=response).intervals_at(model, loader(CALIBRATION), [beta])["area"]
        for response in ("linear", "tta")
    )
    own, flipped = model(images) > 0, [model(images.flip(axes)).flip(axes) > 0 for axes in ([2], [3], [2, 3])]
    gained, lost = sum(areas(each & ~own) for each in flipped) / 3, sum(areas(own & ~each) for each in flipped) / 3
    is_uncut = (tta.lower[:, 0] > 0) & (tta.upper[:, 0] < 256)
    assert (gained * lost)[is_uncut].any()
    divisors = torch.tensor([divisor_of(mask[0], image) for mask, image in zip(own, images, strict=True)]).double()
    up, down = ((0.75 * side + 0.25 * other) / 2 / divisors for side, other in ((gained, lost), (lost, gained)))
    torch.testing.assert_close((tta.upper - linear.upper)[is_uncut, 0] / beta, up[is_uncut], rtol=1e-5, atol=1e-7)
    torch.testing.assert_close((linear.lower - tta.lower)[is_uncut, 0] / beta, down[is_uncut], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("response", ["endpoint", "envelope"])
def test_a_truth_that_no_shift_reaches_scores_infinity(response):
    net = Wave()
    net.forward = lambda image: 4 * image + torch.tanh(net.layer(image) - image)
    cases = [case | {"label": torch.ones(1, 16, 16)} for case in CALIBRATION if case["image"].min() < -0.5]
    model = Model(net)
    with tolerating("fill the whole image"), pytest.warns(CompassWarning, match="no perturbation reaches the truth"):
        compass = calibrated(model, cases, layer="net.layer", response=response)
    assert compass.scores["area"].upper.isinf().all()
    assert (predicted(compass, model)["area"].width == 256).all()


@pytest.mark.parametrize("layer", [None, LAYER])
@pytest.mark.parametrize("response", RESPONSES)
def test_results_depend_on_neither_batch_size_nor_order(layer, response):
    model = Model()
    with tolerating():
        usual = calibrated(model, layer=layer, response=response)
        other = calibrated(model, CALIBRATION[::-1], TRAIN[::-1], batch_size=1, layer=layer, response=response)
        assert_same(predicted(other, model, batch_size=3), predicted(usual, model), rtol=1e-5)
    torch.testing.assert_close(
        other.scores["area"].symmetric.flip(0), usual.scores["area"].symmetric, rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("n", [10, 24, 200])
@pytest.mark.parametrize("response", RESPONSES)
def test_coverage_over_resplits_lies_within_the_bounds(response, n):
    with tolerating():
        scores = calibrated(Model(), lesions(400, seed=7), batch_size=100, layer=LAYER, response=response).scores
    shuffles = (scores["area"].symmetric[torch.randperm(400)] for _ in range(2000))
    shares = torch.stack([(each[n:] <= conformal_quantile(each[:n], 0.1)).double().mean() for each in shuffles])
    slack = 3 * shares.std() / 2000**0.5
    ties = 0.004 if response == "endpoint" else 0  # its scores lie on a lattice
    assert 0.9 - slack <= shares.mean() <= 0.9 + 1 / (n + 1) + slack + ties


def test_flooding_is_named_and_linear_avoids_it():
    # The background is one plateau, and some cases have lesion pixels on it.
    cases = [case | {"image": 4 * case["label"] - 2} for case in CALIBRATION]
    for case in cases[:8]:
        case["label"] = case["label"].index_fill(1, torch.tensor(0), 1)
    with pytest.warns(CompassWarning, match="times as wide.*flood.*response='linear'"):
        flooded = calibrated(Model(Scale()), cases, response="endpoint")
    linear = calibrated(Model(Scale()), cases)
    widths = [predicted(each, Model(Scale()), cases)["area"].width.mean() for each in (linear, flooded)]
    assert 2 * widths[0] < widths[1]
