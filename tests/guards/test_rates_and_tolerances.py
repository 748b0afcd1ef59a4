"""Each guard keeps its stated rate, and fires just beyond its stated tolerance."""

import random

import numpy as np
import pytest
import torch
from stepping import Stepping
from torch import nn
from toys import (
    CALIBRATION,
    NEW,
    Model,
    Scale,
    allows_a_poor_fifth,
    allows_odd_structures,
    calibrated,
    lesions,
    loader,
    predicted,
    reuses_calibration_cases,
    tolerating,
)

from lightning_compass import CompassCallback, CompassWarning, Guarantee
from lightning_compass.conformal.alarms import warn_of_undercoverage
from lightning_compass.conformal.novelty import Novelty, do_sets_differ


def with_rare_classes(count, classes=20):
    sizes = torch.rand(count, classes) * (torch.rand(count, classes) < 0.02)
    return {"latent": torch.cat([torch.randn(count, 2), 10 * sizes], 1)}


def skewed(count):
    return {"latent": torch.randn(count, 8).exp()}


@pytest.mark.parametrize("draw", [with_rare_classes, skewed])
@pytest.mark.parametrize(("cases", "level"), [(9, 0.1), (19, 0.05), (99, 0.01), (99, 0.1)])
def test_typicality_is_a_p_value(draw, cases, level):
    values = torch.cat([Novelty(draw(cases)).compute_typicality(draw(100)) for _ in range(300)])
    assert 0.6 * level < (values <= level + 1e-9).double().mean() < 1.2 * level


@pytest.mark.parametrize(("old", "new"), [(9, 200), (99, 200), (60, 3)])
def test_the_alarm_keeps_its_rate_with_rare_classes(old, new):
    assert (
        sum(bool(Novelty(with_rare_classes(old)).find_evidence_of_shift(with_rare_classes(new))) for _ in range(400))
        <= 4
    )


@pytest.mark.parametrize(("far_cases", "sounds"), [(8, True), (6, False)])
def test_the_tail_alarm_sounds_at_its_level_where_the_sets_are_alike_as_wholes(far_cases, sounds):
    # Of the 22 most novel among 220, this many new ones have a chance of 0.0002, and of 0.008.
    old = torch.randn(200, 30)
    new = old[old.norm(dim=1).argsort()[:20]] + 0.1 * torch.randn(20, 30)
    new[:far_cases] *= 2
    assert not do_sets_differ(old, new, 0.002)
    assert bool(Novelty({"latent": old}).find_evidence_of_shift({"latent": new})) is sounds


@pytest.mark.parametrize("groups", [[(500, 19)], [(30, 199)], [(300, 19), (20, 299)], [(40, 9)] * 5])
def test_the_coverage_alarm_keeps_its_rate_and_is_no_looser(groups):
    def covered(new, old):
        scores = torch.rand(4000, old + new)
        return (scores[:, old:] <= scores[:, :old].kthvalue(round(0.9 * (old + 1))).values[:, None]).sum(1)

    counts, times = sum(covered(*group) for group in groups).unique(return_counts=True)
    sounds = torch.tensor([any(warn_of_undercoverage("a", int(each), groups, 0.1, 0.005)) for each in counts])
    assert 4 <= times[sounds].sum() <= 32  # 0.5% is 20


@allows_odd_structures
@allows_a_poor_fifth
@reuses_calibration_cases
def test_a_test_of_one_small_group_allows_for_that_groups_luck():
    def site(name, count, seed):
        return [case | {"site": name} for case in lesions(count, seed)]

    compass, small = CompassCallback(guarantee=Guarantee("site")), site("small", 400, 3)
    compass.calibrate(Model(), loader(small, 400))
    order = compass.scores["area"].symmetric.argsort().tolist()
    unlucky = [small[each] for each in order[:320:17]]  # 19 cases whose threshold covers about 72%
    compass.calibrate(Model(), loader(site("large", 300, 4) + unlucky, 400))
    with tolerating("are unlike"):
        assert 0.7 < compass.test(Model(), loader(small, 400))["compass/area/coverage"] < 0.75
    compass.calibrate(Model(), loader([small[each] for each in order[:290]], 400))
    with pytest.warns(CompassWarning, match="significantly fewer"), tolerating("are unlike"):
        compass.test(Model(), loader(small, 400))


class Gain(Scale):
    gain = 1.0

    def forward(self, image):
        return super().forward(image) * self.gain


@pytest.mark.parametrize(
    ("made_on", "tolerance"), [({}, 0.002), ({"device": "cuda"}, 0.02), ({"device": "cuda", "is_half": True}, 0.2)]
)
def test_the_synthetic_cases_tolerance_on_each_device(made_on, tolerance):
    compass = calibrated(model := Model(Gain()))
    vars(compass._state.behaviour).update(made_on)
    model.net.gain = 1 + tolerance / 2
    assert predicted(compass, model)
    model.net.gain = 1 + 2 * tolerance
    with pytest.raises(RuntimeError, match="a network gives another output"):
        predicted(compass, model)


def test_a_module_that_has_passed_is_checked_again_once_it_changes():
    model = Stepping(lambda m, x, b: m(x))
    model.settings = {"add": 0.0}
    model.forward = lambda image: model.net(image) + model.settings["add"]
    compass = calibrated(model)
    compass.predict(model, loader(NEW))
    model.settings["add"] = 1.0
    with pytest.raises(RuntimeError, match="not the one that was calibrated"):
        compass.predict(model, loader(NEW))
    model.settings["add"] = 0.0
    compass.predict(model, loader(NEW))
    model.net.last.bias.data += 1e-6
    with pytest.raises(RuntimeError, match="other weights"):
        compass.predict(model, loader(NEW))


def specks(count=8):
    """Lesions of about 30 pixels, on a plateau of 256 x 256."""
    distance = (torch.stack(torch.meshgrid([torch.arange(256.0)] * 2, indexing="ij")) - 128).norm(dim=0)
    depth = (3 + torch.rand(count, 1, 1) - distance).clamp(min=-5)
    return [{"image": each[None] / 4, "label": each[None] > 0} for each in depth]


@pytest.mark.parametrize(
    ("cases", "change", "is_refused"),
    [
        (specks, 0.3, True),
        (specks, 0.015, False),
        (lambda: CALIBRATION[:8], 0.015, True),  # no region changes much, but all probabilities do
        (lambda: CALIBRATION[:8], 0.001, False),
    ],
)
def test_dependence_on_the_batch_counts_beyond_rounding_however_small_the_lesion(cases, change, is_refused):
    model = Stepping(lambda m, x, b: m(x) + change * (len(x) > 1))
    model.net = Scale()
    with tolerating():
        if is_refused:
            with pytest.raises(ValueError, match="depends on the other cases"):
                calibrated(model, cases(), alpha=0.5)
        else:
            assert calibrated(model, cases(), alpha=0.5)


def test_a_pixel_that_flips_in_a_batch_is_no_dependence():
    def step(module, image, batch):
        return module(image).index_put(
            (torch.arange(len(image)), *[torch.tensor(0)] * 3), torch.tensor(len(image) - 1.5)
        )

    model = Stepping(step)
    model.net = Scale()
    with tolerating():
        assert calibrated(model, specks(), alpha=0.5)


@pytest.mark.parametrize(
    "draw",
    [lambda: float(torch.rand(())), np.random.rand, random.random, np.random.default_rng(0).random],
    ids=["torch", "NumPy", "Python", "its own"],
)
@pytest.mark.parametrize("place", ["step", "network", "forward="])
def test_a_random_flip_is_never_taken_for_a_change(draw, place):
    def flipping(network, image):
        axes = [3] if draw() < 0.5 else []
        return network(image.flip(axes)).flip(axes)

    class Flipping(nn.Sequential):
        def forward(self, image):
            return flipping(self[0], image)

    model = Stepping(lambda m, x, b: flipping(m, x) if place == "step" else m(x))
    model.net = Flipping(model.net) if place == "network" else model.net
    forward = (lambda module, batch: flipping(module, batch["image"])) if place == "forward=" else None
    for _ in range(6):
        with tolerating(), tolerating("another mask"):
            assert predicted(calibrated(model, CALIBRATION[:10], forward=forward), model, NEW[:4])


def test_a_check_that_cannot_run_is_in_the_summary():
    def forward(module, batch):
        return module(batch["image"] * {"CT": 1}[batch["kind"][0]]).squeeze()[:, None] + batch["image"][1] * 0

    cases = [case | {"kind": "CT"} for case in CALIBRATION[:16]]
    summary = calibrated(Model(), cases, forward=forward).summary()
    assert "not checked: the synthetic case, since it gave KeyError" in summary
    assert "not checked: dependence on the batch, since one case by itself gave IndexError" in summary
