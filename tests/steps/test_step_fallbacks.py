"""What is measured when predict_step is missing, or gives no clear prediction."""

import lightning
import pytest
import torch
from monai.inferers import SlidingWindowInferer, sliding_window_inference
from stepping import Stepping, layers, windows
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
    trained_net,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning, join_intervals


class TakesImages(Model):
    cut = 0

    def validation_step(self, batch, batch_idx):
        self(batch["image"])

    def predict_step(self, image, batch_idx):
        return self(image) > self.cut


@layers
def test_a_step_that_cannot_take_a_calibration_batch_is_checked_in_predict(layer, notices):
    model = TakesImages()
    compass = calibrated(model, layer=layer)
    assert "cannot take a calibration batch" in notices.text
    assert_same(predicted(compass, model, list(stacked(NEW))), predicted(calibrated(Model(), layer=layer), Model()))
    model.cut = 1
    with pytest.raises(RuntimeError, match=r"returns another mask.*Make predict_step take"):
        predicted(compass, model, list(stacked(NEW)))


@pytest.mark.parametrize("step", [lambda m, x, b: None, lambda m, x, b: (m(x).sum(), x > 0, x.numpy() * 2)])
def test_a_step_that_returns_no_prediction_gets_the_networks(step):
    assert_same(predicted(calibrated(Stepping(step)), Stepping(step)), predicted(calibrated(Model()), Model()))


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


@layers
def test_a_sliding_window_in_validation_step_needs_the_line_in_the_error(layer):
    model = Validating(lambda m, x, b: sliding_window_inference(x, (12, 12), 3, m.net))
    with pytest.raises(ValueError, match="sliding window") as caught:
        calibrated(model, layer=layer)
    inferer = eval(str(caught.value).split("inferer=")[1], {"monai": __import__("monai")})
    assert isinstance(inferer, SlidingWindowInferer)
    compass = calibrated(model, layer=layer, inferer=inferer)
    assert torch.equal(predicted(compass, model)["area"].estimate, areas(inferer(stacked(NEW), model.net.eval()) > 0))


def test_that_error_comes_before_training():
    model = Validating(lambda m, x, b: sliding_window_inference(x, (12, 12), 3, m.net))
    model.training_step, model.configure_optimizers = lambda batch, index: None, lambda: None
    run = trainer(CompassCallback())
    with pytest.raises(ValueError, match="inferer="):
        run.fit(model, loader(TRAIN), loader(NEW))
    assert run.global_step == 0


def test_a_sliding_window_inside_forward_needs_nothing():
    class Inferring(Validating):
        def forward(self, image):
            return windows(self.net, image)

    model = Inferring(lambda m, x, b: m(x))
    assert torch.equal(predicted(calibrated(model), model)["area"].estimate, areas(model.eval()(stacked(NEW)) > 0))
