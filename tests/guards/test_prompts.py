"""The synthetic case has the prompt that it had in calibration, whatever the size of this batch's."""

import lightning
import pytest
import torch
from torch import nn
from toys import CALIBRATION, NEW, Model, Scale, loader, tolerating

from lightning_compass import CompassCallback, CompassWarning


class Prompted(nn.Module):
    """Each click, box or scribble adds to the logits, so their number shows in the output."""

    def __init__(self):
        super().__init__()
        self.scale, self.gain = Scale(), 0.5

    def forward(self, image, prompt):
        return self.scale(image) + self.gain * sum(part.sum().cos() for part in (() if prompt is None else prompt))


class Clicking(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Prompted()

    def predict_step(self, batch, batch_idx):
        return self.net(batch["image"], batch["prompt"])


PROMPTS = {
    "clicks": lambda count: torch.rand(1, count, 2),
    "boxes with no axis for the batch": lambda count: torch.rand(count, 4),
    "a list of clicks": lambda count: [torch.rand(1, 2) for _ in range(count)],
    "a table in a list": lambda count: [torch.rand(count, 2)],
    "scribbles": lambda count: torch.rand(1, count, 16, 16).round(),
}
ROUTES = {"network": None, "forward": lambda module, batch: module.predict_step(batch, 0)}
routes = pytest.mark.parametrize("forward", ROUTES.values(), ids=ROUTES)


def batches(cases, prompt):
    return [{"image": case["image"][None], "label": case["label"][None], "prompt": prompt} for case in cases]


def calibrated_with(prompt, forward):
    compass = CompassCallback(forward=forward)
    with tolerating():
        compass.calibrate(Clicking(), batches(CALIBRATION[:12], prompt))
    return compass


def predict(compass, prompt, gain=0.5):
    model = Clicking()
    model.net.gain = gain
    with tolerating():
        return compass.predict(model, batches(NEW[:2], prompt))["area"]


@pytest.mark.parametrize(("before", "now"), [(1, 3), (3, 1), (2, 4)])
@pytest.mark.parametrize("kind", PROMPTS)
@routes
def test_another_size_passes_and_another_function_does_not(forward, kind, before, now):
    compass = calibrated_with(PROMPTS[kind](before), forward)
    assert len(predict(compass, PROMPTS[kind](now)).estimate) == 2
    with pytest.raises(RuntimeError, match="on a synthetic case"):
        predict(compass, PROMPTS[kind](now), gain=2)


@routes
def test_a_prompt_that_calibration_began_without_is_left_out(forward):
    assert len(predict(calibrated_with(None, forward), PROMPTS["clicks"](2)).estimate) == 2


def test_parts_that_come_and_go_are_never_taken_for_another_pipeline():
    def forward(module, batch):
        return module.net(batch["image"], [part for part in batch["prompt"].values() if part is not None])

    points, both = {"points": torch.rand(1, 2, 2)}, {"points": torch.rand(1, 1, 2), "box": torch.rand(1, 4)}
    assert len(predict(calibrated_with(points, forward), both).estimate) == 2
    with pytest.warns(CompassWarning, match="cannot be given the size that it had"):
        predict(calibrated_with(both, forward), points)


@pytest.mark.parametrize(("before", "now"), [(16, 8), (8, 16)])
@routes
def test_a_mask_prompt_may_have_another_resolution(forward, before, now):
    compass = calibrated_with(torch.ones(1, 1, before, before), forward)
    assert len(predict(compass, torch.ones(1, 1, now, now)).estimate) == 2


@pytest.mark.parametrize("prompt", [None, []])
@routes
def test_with_no_prompt_to_go_by_the_check_says_that_it_is_unsure(forward, prompt):
    compass = calibrated_with(PROMPTS["a list of clicks"](2), forward)
    with pytest.warns(CompassWarning, match="prompt.* cannot be given the size that it had"):
        predict(compass, prompt)


def forget_sizes(compass):
    """As the migration from format 3 leaves it."""
    compass._state.behaviour.input_sizes = None
    return compass


@routes
def test_a_calibration_with_no_recorded_sizes_is_unsure_of_a_prompt(forward):
    compass = forget_sizes(calibrated_with(PROMPTS["clicks"](1), forward))
    assert len(predict(compass, PROMPTS["clicks"](1)).estimate) == 2
    with pytest.warns(CompassWarning, match="did not record the size of its prompt.*validate again"):
        predict(compass, PROMPTS["clicks"](3))


def test_a_calibration_with_no_recorded_sizes_still_refuses_a_change_where_there_is_no_prompt():
    compass = CompassCallback(forward=lambda module, batch: module(batch["image"]))
    compass.calibrate(Model(), loader(CALIBRATION))
    forget_sizes(compass).forward = lambda module, batch: module(batch["image"] / 2)
    with pytest.raises(RuntimeError, match="on a synthetic case"):
        compass.predict(Model(), loader(NEW))


def test_another_kind_of_field_that_is_not_read_does_not_hide_a_change():
    compass = CompassCallback(forward=lambda module, batch: module(batch[0]))
    cases = [(case["image"], case["label"], "a site") for case in CALIBRATION]
    compass.calibrate(Model(), loader(cases))
    compass.forward = lambda module, batch: module(batch[0] / 2)
    with pytest.raises(RuntimeError, match="on a synthetic case"):
        compass.predict(Model(), loader([(case["image"], "a name") for case in NEW]))
