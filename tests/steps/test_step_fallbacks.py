"""What is measured when predict_step is missing, or gives no clear prediction."""

import lightning
import pytest
import torch
from monai.inferers import SlidingWindowInferer, sliding_window_inference
from stepping import STEPS, Stepping, layers, windows
from stored_formats import cases as formula_cases
from stored_formats import model as three_classes
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate
from toys import (
    CALIBRATION,
    NEW,
    TRAIN,
    Model,
    areas,
    assert_same,
    calibrated,
    loader,
    predicted,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import Area, CompassWarning, join_intervals


class TakesImages(Model):
    cut = 0

    def validation_step(self, batch, batch_idx):
        self(batch["image"])

    def predict_step(self, image, batch_idx):
        return self(image) > self.cut


@layers
def test_a_step_that_cannot_take_a_calibration_batch_is_checked_in_predict(layer):
    model = TakesImages()
    with pytest.warns(CompassWarning, match="(?s)cannot take a calibration batch.*may not be the step's own mask"):
        compass = calibrated(model, layer=layer)
    assert_same(predicted(compass, model, list(stacked(NEW))), predicted(calibrated(Model(), layer=layer), Model()))
    model.cut = 1
    with pytest.warns(CompassWarning, match=r"returns another mask.*segment="):
        found = predicted(compass, model, list(stacked(NEW)))
    assert_same(found, predicted(calibrated(Model(), layer=layer), Model()))
    assert "because predict_step cannot take a calibration batch" in compass.summary()


@pytest.mark.parametrize("step", [lambda m, x, b: None, lambda m, x, b: (m(x).sum(), x > 0, x.numpy() * 2)])
def test_a_step_that_returns_no_prediction_gets_the_networks(step):
    with pytest.warns(CompassWarning, match="may not be the step's own mask.*segment="):
        compass = calibrated(Stepping(step))
    assert_same(predicted(compass, Stepping(step)), predicted(calibrated(Model()), Model()))


UNREADABLE = {
    "labels as grey levels": (lambda z: (z.argmax(1) * 127).byte(), Area()),
    "one class's probability": (lambda z: z.softmax(1)[:, 2], Area(2)),
    "the foreground, for two metrics": (lambda z: z.argmax(1) > 0, {"a": Area(1), "b": Area(2)}),
    "resized before the cut": (lambda z: interpolate(z, (18, 15)).argmax(1), Area()),
    "resized after it": (lambda z: interpolate(z.argmax(1, keepdim=True).float(), (18, 15)), Area()),
    "two maps with no telling key": (lambda z: {"a": z, "b": -z}, Area()),
    "a file's name": (lambda z: str(z.argmax(1).sum()), Area()),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_an_output_that_cannot_be_read_falls_back_and_says_so(name):
    class Returning(Model):
        def validation_step(self, batch, batch_idx):
            self(batch["image"])

        def predict_step(self, batch, batch_idx):
            return change(self(batch["image"]))

    (change, metric), cases = UNREADABLE[name], formula_cases(20, 30)
    with pytest.warns(CompassWarning, match="may not be the step's own mask"):
        compass = calibrated(model := Returning(three_classes().net), cases, metric=metric)
    with tolerating("another mask"):
        found = predicted(compass, model, cases)
    assert_same(found, predicted(calibrated(three_classes(), cases, metric=metric), three_classes(), cases), rtol=1e-4)
    assert "because" in compass.summary()


@pytest.mark.parametrize("response", ["linear", "endpoint", "tta"])
@layers
def test_forward_may_return_a_finished_mask_and_then_no_step_is_run(layer, response):
    step, calls = STEPS["largest in scipy"][0], []
    model = Stepping(lambda m, x, b: (calls.append(len(x)), step(m, x, b))[1])
    model.validation_step = lambda batch, batch_idx: None
    with tolerating():
        compass = calibrated(model, layer=layer, response=response, forward=lambda m, b: step(m, b["image"], b))
        assert calls == []
        expected = predicted(calibrated(Stepping(step), layer=layer, response=response), Stepping(step))
        assert_same(predicted(compass, model), expected)
    assert calls == [8, 5]


def test_of_two_masks_the_named_one_is_taken_or_the_choice_is_told():
    def step(names):
        return lambda m, x, b: dict(zip(names, ((z := m(x)) > 0, z > 1), strict=True))

    assert_same(calibrated(Stepping(step(["pred", "sure"]))).scores, calibrated(Model()).scores)
    with pytest.warns(CompassWarning, match=r"several masks.*'b'.*key 'prediction'"):
        calibrated(Stepping(step("ab")))


class Validating(lightning.LightningModule):
    """It has no predict_step and no forward."""

    def __init__(self, step, net=None):
        super().__init__()
        self.net, self.step = net or trained_net(), step

    def validation_step(self, batch, batch_idx):
        image, label = batch["image"], batch["label"]
        self.log("error", (self.step(self, image, batch).mean() - label.mean()).abs(), batch_size=1)


class Prompted(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = trained_net()

    def forward(self, image, prompt, scale=1):
        return self.inner(scale * image) + prompt.view(-1, 1, 1, 1)


@pytest.mark.parametrize("layer", [None, "net.inner.middle", "auto"])
def test_the_call_of_validation_step_keeps_its_arguments(layer):
    def prompted(cases):
        return [case | {"prompt": torch.tensor([index % 3 / 2])} for index, case in enumerate(cases)]

    model = Validating(lambda m, x, b: m.net(x - 0.1, prompt=b["prompt"], scale=2), Prompted())
    compass = calibrated(model, prompted(CALIBRATION), prompted(TRAIN), layer=layer)
    new = [{key: value for key, value in case.items() if key != "label"} for case in prompted(NEW)]
    batches = trainer(compass).predict(model, loader(new))
    expected = model.net.eval()(stacked(new) - 0.1, stacked(new, "prompt"), 2)
    torch.testing.assert_close(torch.cat([each["prediction"] for each in batches]), expected)
    assert torch.equal(join_intervals(batches)["area"].estimate, areas(expected > 0))


@layers
def test_small_logits_are_scaled_up(layer):
    class Small(Model):
        predict_step = lightning.LightningModule.predict_step

        def forward(self, image):
            return {"logits": avg_pool2d(self.net(image), 4)}

        def validation_step(self, batch, batch_idx):
            self(batch["image"])

    def scaled_up(module, image, batch):
        return interpolate(avg_pool2d(module(image), 4), size=16, mode="bilinear")

    found, expected = (predicted(calibrated(each, layer=layer), each) for each in (Small(), Stepping(scaled_up)))
    assert_same(found, expected)


@pytest.mark.parametrize("inferer", [None, SlidingWindowInferer((12, 12), 3)])
@layers
def test_a_sliding_window_in_validation_step_is_followed(layer, inferer):
    def step(module, image, batch):
        return sliding_window_inference(image, (12, 12), 3, module.net)

    model = Validating(step)
    found = predicted(
        calibrated(model, layer=layer, inferer=inferer), model, [{"image": each["image"]} for each in NEW]
    )
    assert_same(found, predicted(calibrated(Stepping(step), layer=layer), Stepping(step)))


def test_a_sliding_window_inside_forward_needs_nothing():
    class Inferring(Validating):
        def forward(self, image):
            return windows(self.net, image)

    model = Inferring(lambda m, x, b: m(x))
    assert torch.equal(predicted(calibrated(model), model)["area"].estimate, areas(model.eval()(stacked(NEW)) > 0))
