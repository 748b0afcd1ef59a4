import math

import pytest
import torch
from toys import (
    LAYER,
    RESPONSES,
    Model,
    allows_a_poor_fifth,
    allows_odd_structures,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    logged_in_test,
    predicted,
    stacked,
    tolerating,
)

from lightning_compass import CompassCallback, CompassWarning, Guarantee, Shift


def population(easy, hard, seed):
    """Hard cases have larger errors, and a texture by which they can be told."""
    stripes = 3 * (torch.arange(16) % 2 - 0.5)
    cases = [case | {"kind": "easy", "ratio": 0.25} for case in lesions(easy, seed, noise=0.2)]
    return cases + [
        case | {"image": case["image"] + stripes, "kind": "hard", "ratio": 4.0}
        for case in lesions(hard, seed + 1, noise=1.6)
    ]


OLD, SHIFTED = population(320, 80, seed=10), population(80, 320, seed=20)
UNLABELLED = [{key: value for key, value in case.items() if key != "label"} for case in SHIFTED]
SHIFTS = {
    "latent": None,
    "jacobian": Shift("jacobian"),
    "class": Shift("class", key="kind"),
    "prevalences": Shift({"easy": 0.2, "hard": 0.8}, key="kind"),
    "function": Shift(lambda ratio: ratio, key="ratio"),
}


def coverage(compass, model):
    area = predicted(compass, model, UNLABELLED, 100)["area"]
    return float(area.covers(areas(stacked(SHIFTED, "label"))).double().mean())


@pytest.mark.parametrize("kind", SHIFTS)
@allows_a_poor_fifth
@allows_odd_structures
def test_weights_restore_coverage_and_can_be_saved_and_undone(kind):
    model, arguments = Model(), {"layer": LAYER, "shift": SHIFTS[kind]}
    compass = calibrated(model, population(1600, 400, seed=40), batch_size=500, **arguments)
    with pytest.warns(CompassWarning, match="are unlike the calibration cases"):
        before, unweighted = coverage(compass, model), predicted(compass, model, UNLABELLED, 100)
    with tolerating("times as wide"):
        report = compass.adapt(model, loader(UNLABELLED, 100))
        after, weighted = coverage(compass, model), predicted(compass, model, UNLABELLED, 100)
        assert before < 0.75
        # This network's Jacobians show little of the texture. The exact weights are worth 615 cases, at an AUC of 0.8.
        assert before < after if kind == "jacobian" else 0.86 < after < 0.95
        assert kind == "jacobian" or (500 < report.effective_sample_size < 1000 and 0.75 < report.auc < 0.85)
        assert f"effective sample size {report.effective_sample_size:.0f}" in compass.summary()

        compass.save("state.json")
        (loaded := CompassCallback(**arguments)).load("state.json")
        assert_same(predicted(loaded, model, UNLABELLED, 7), weighted, rtol=1e-5)
    compass.undo_adapt()
    with pytest.warns(CompassWarning, match="are unlike the calibration cases"):
        assert_same(predicted(compass, model, UNLABELLED, 100), unweighted, rtol=0)


@pytest.mark.parametrize("alpha", [0.1, (0.05, 0.15)])
@pytest.mark.parametrize("response", RESPONSES)
def test_each_case_gets_the_beta_of_its_own_weight(response, alpha):
    model, new = Model(), [UNLABELLED[0], UNLABELLED[-1]]
    with tolerating():
        compass = calibrated(model, OLD[::2], layer=LAYER, response=response, alpha=alpha, shift=SHIFTS["function"])
        compass.adapt(model, loader(new))
        area = predicted(compass, model, new)["area"]
    scores, repeats = compass.scores["area"], torch.tensor([int(4 * case["ratio"]) for case in OLD[::2]])
    sides = zip((scores.lower, scores.upper), alpha, strict=True) if alpha != 0.1 else [(scores.symmetric, alpha)] * 2
    for bound, (values, rate) in zip(("lower", "upper"), sides, strict=True):
        repeated = values.repeat_interleave(repeats).sort().values
        betas = [float(repeated[math.ceil((1 - rate) * (len(repeated) + own)) - 1]) for own in (1, 16)]
        expected = getattr(compass.intervals_at(model, loader(new), betas)["area"], bound).diagonal()
        assert torch.equal(getattr(area, bound), expected)


@pytest.mark.parametrize("layer", [None, LAYER])
@allows_a_poor_fifth
def test_poor_overlap_warns_and_the_p_value_notices(layer):
    model, foreign = Model(), [{"image": 3 + case["image"]} for case in SHIFTED[:60]]
    compass = calibrated(model, OLD, batch_size=100, layer=layer)
    assert compass.shift_p_value(model, loader(UNLABELLED, 100)) <= 0.01
    assert compass.shift_p_value(model, loader(population(160, 40, seed=30), 100)) > 0.05
    with tolerating(), pytest.warns(CompassWarning, match="overlap too little"):
        compass.adapt(model, loader(foreign))


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"guarantee": Guarantee(confidence=0.9)}, None, "no guarantee behind it"),
        ({"layer": LAYER}, Shift("jacobian"), "did not keep the cases' Jacobians"),
        ({}, SHIFTS["class"], "did not keep the cases' 'kind'"),
        ({}, Shift(lambda features: -torch.ones(len(features))), "at least 0"),
        ({}, Shift(lambda features: torch.zeros(len(features))), "share nothing"),
    ],
)
def test_an_impossible_adaptation_is_refused_and_changes_nothing(before, after, message):
    model = Model()
    compass = calibrated(model, OLD[:60], **before)
    beta, compass.shift = compass.beta, after
    with pytest.raises(ValueError, match=message):
        compass.adapt(model, loader(UNLABELLED[:30]))
    assert compass.beta == beta


def test_a_saved_function_weighting_needs_its_function():
    model = Model()
    compass = calibrated(model, OLD[:60], shift=SHIFTS["function"])
    compass.adapt(model, loader(UNLABELLED[:5]))
    compass.save("state.json")
    (loaded := CompassCallback()).load("state.json")
    with pytest.raises(ValueError, match="weighted by a function"):
        predicted(loaded, model, UNLABELLED[:5])


@pytest.mark.parametrize("response", RESPONSES)
def test_each_group_equals_a_calibration_of_its_own(response):
    model, arguments = Model(), {"layer": LAYER, "response": response}
    with tolerating():
        compass = calibrated(model, OLD[::4], guarantee=Guarantee("kind"), **arguments)
        area, logged = predicted(compass, model, SHIFTED[::8])["area"], logged_in_test(compass, model, SHIFTED[::8])
        for kind, old, rows in (("easy", OLD[:320:4], slice(10)), ("hard", OLD[320::4], slice(10, None))):
            alone = calibrated(model, old, **arguments)
            assert torch.equal(area.upper[rows], predicted(alone, model, SHIFTED[::8][rows])["area"].upper)
            for key, value in logged_in_test(alone, model, SHIFTED[::8][rows]).items():
                assert logged[f"{key}/{kind}"] == pytest.approx(value)
