"""Whatever the user's predict_step does, the estimate is the size of the mask that it returns."""

import numpy as np
import pytest
import torch
from by_hand import divisor_of
from stepping import STEPS, Stepping, layers, returned_sizes
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    Model,
    areas,
    assert_same,
    calibrated,
    count_up_to,
    loader,
    patches_left,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import CompassCallback, Prediction, join_intervals


@pytest.mark.parametrize("layer", [None, LAYER, pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", STEPS)
def test_the_estimate_is_the_returned_masks(name, layer):
    step, read = STEPS[name]
    model = Stepping(step)
    with tolerating("times as wide"):
        compass = calibrated(model, layer=layer)
        batches = trainer(compass).predict(model, loader(CALIBRATION))
        alone = predicted(compass, model, [{"image": case["image"]} for case in CALIBRATION[:3]], batch_size=1)["area"]
    area, scores = join_intervals(batches)["area"], compass.scores["area"]
    assert "what predict_step returns" in compass.summary()
    assert torch.equal(area.estimate, returned_sizes(batches, read))
    assert torch.equal(area.estimate, scores.estimate)
    assert area.covers(scores.truth).sum() == count_up_to(36, scores.symmetric)
    assert len(area.width.unique()) > 10
    torch.testing.assert_close(alone.upper, area.upper[:3], rtol=0.02, atol=0)
    assert not patches_left(model)


@layers
@pytest.mark.parametrize(
    "name", ["labels", "max", "one-hot", "channel against channel", "rounded", "decollated one-hot"]
)
def test_a_cut_of_the_logits_has_the_intervals_of_the_logits(name, layer):
    found, expected = (predicted(calibrated(each, layer=layer), each) for each in (Stepping(STEPS[name][0]), Model()))
    assert_same(found, expected, rtol=0.02)


@layers
def test_a_threshold_has_the_intervals_of_logits_moved_by_it(layer):
    cut, moved = Stepping(lambda m, x, b: m(x).sigmoid() > 0.25), Stepping(lambda m, x, b: m(x) + np.log(3))
    assert_same(*(predicted(calibrated(each, layer=layer), each) for each in (cut, moved)), rtol=0.02)


@pytest.mark.parametrize("response", ["endpoint", "envelope"])
@layers
def test_curves_run_the_post_processing(layer, response):
    model = Stepping(STEPS["largest in scipy"][0]).eval()
    with tolerating():
        compass = calibrated(model, layer=layer, response=response)
    curves, directions = compass.sweep(model, loader(NEW))["area"], compass.directions.get("area")
    step, where = float(curves.steps[15]), model.net.middle if layer else model.net
    shift = step * directions.components[0].view(1, -1, 1, 1) if layer else step
    with torch.no_grad(), where.register_forward_hook(lambda *call: call[2] + shift):
        expected = areas(torch.from_numpy(model.predict_step({"image": stacked(NEW)}, 0)))
    assert torch.equal(curves.values[:, 15], expected)
    with tolerating():
        assert predicted(compass, model, CALIBRATION)["area"].covers(compass.scores["area"].truth).sum() >= 33


@layers
def test_linear_does_not_repeat_the_post_processing_or_the_network(layer):
    counts = {"post": 0, "first": 0}

    def step(module, image, batch):
        mask = module(image) > 0
        counts["post"] += len(mask) > 1
        return mask

    model = Stepping(step)
    compass = calibrated(model, layer=layer)
    model.net.first[0].register_forward_hook(lambda *call: counts.update(first=counts["first"] + (len(call[2]) > 1)))
    counts["post"] = 0
    predicted(compass, model, CALIBRATION)
    assert counts == {"post": 5, "first": 5}
    trainer(compass).validate(model, loader(CALIBRATION), verbose=False)
    assert counts == {"post": 15, "first": 15}  # its validation_step runs it too


@pytest.mark.parametrize("name", ["flips", "ensemble", "majority"])
def test_members_that_disagree_widen_the_spread(name):
    model, images, beta = Stepping(STEPS[name][0]).eval(), stacked(NEW), 2.0**-10
    masks = {
        "flips": [model(images.flip(axes)).flip(axes) for axes in ((), (2,), (3,))],
        "ensemble": [model(images), model.other(images)],
        "majority": [model(images), model.other(images), model(images.flip(2)).flip(2)],
    }[name]
    merged = {"flips": torch.stack(masks).sigmoid().mean(0).logit(), "ensemble": sum(masks) / 2, "majority": masks[0]}[
        name
    ]
    own = (merged if name != "majority" else sum(each.sign() for each in masks))[:, 0] > 0
    found, plain = (
        CompassCallback(segment=segment).intervals_at(model, loader([{"image": each} for each in images], 13), [beta])[
            "area"
        ]
        for segment in (None, lambda module, batch: Prediction.batch(own, logits=merged.detach(), image=images))
    )
    gained = sum(areas((each > 0) & (merged <= 0)) for each in masks) / len(masks)
    lost = sum(areas((each <= 0) & (merged > 0)) for each in masks) / len(masks)
    divisors = torch.tensor([divisor_of(mask, image) for mask, image in zip(own, images, strict=True)])
    expected = 2 * (0.75 * gained + 0.25 * lost) / divisors
    extra = (found.upper[:, 0] - found.estimate - plain.upper[:, 0] + plain.estimate) / beta
    assert gained.any()
    torch.testing.assert_close(extra[found.upper[:, 0] < 256], expected[found.upper[:, 0] < 256], atol=1e-3, rtol=0)
