"""Running a user's step again leaves the module and its files as they should be."""

import copy

import numpy as np
import pytest
import torch
from monai.metrics import DiceMetric
from stepping import (
    Stepping,
    in_place,
    layers,
    returned_sizes,
)
from torchmetrics import MeanMetric
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    Model,
    calibrated,
    loader,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import CompassCallback


def test_calibration_leaves_attributes_metrics_and_logs_alone(notices):
    class Recording(Model):
        def __init__(self):
            super().__init__()
            self.outputs, self.calls, self.mean, self.dice = {"all": []}, 0, MeanMetric(), DiceMetric()
            self.register_buffer("seen", torch.zeros((), dtype=torch.long))

        def validation_step(self, batch, batch_idx):
            self.log("loss", self.training_step(batch, batch_idx), batch_size=1)

        test_step = validation_step

        def predict_step(self, batch, batch_idx):
            assert self.trainer.predicting
            mask = self(batch["image"]) > 0
            self.outputs["all"].append(mask)
            self.calls, self.last = self.calls + 1, mask
            self.seen += 1
            self.mean.update(mask.sum())
            self.dice(mask, mask)
            self.log("size", mask.sum().float())
            return mask

    model, compass = Recording(), CompassCallback()
    for stage in ("validate", "validate", "test"):
        logged = getattr(trainer(compass), stage)(model, loader(CALIBRATION), verbose=False)[0]
        assert [key for key in logged if not key.startswith("compass")] == ["loss"]
    assert (model.outputs, model.calls, int(model.seen), int(model.mean.weight), len(model.dice)) == (
        {"all": []},
        0,
        0,
        0,
        0,
    )
    assert not hasattr(model, "last")
    assert len({each.created for each in notices.records if "run your predict_step" in each.message}) == 1


def test_what_validation_keeps_is_not_written_to():
    class Keeping(Stepping):
        def validation_step(self, batch, batch_idx):
            kept.append(self(batch["image"]))

    model, kept = Keeping(in_place), []
    calibrated(model)
    torch.testing.assert_close(torch.cat(kept), model.eval()(stacked(CALIBRATION)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("how", ["copy", "data", "module", "attribute"])
@layers
def test_a_call_is_not_reused_if_the_step_changes_the_network(how, layer):
    def step(module, image, batch):
        last = module.net.last
        old, data = copy.deepcopy(last.state_dict()), last.bias.data
        if how == "copy":
            last.load_state_dict(module.other.last.state_dict())
        elif how == "data":
            last.bias.data = module.other.last.bias.data.clone()
        elif how == "module":
            module.net.last = module.other.last
        else:
            last.padding_mode = "reflect"
        mask = module(image) > 0
        module.net.last, last.bias.data, last.padding_mode = last, data, "zeros"
        last.load_state_dict(old)
        return mask

    model = Stepping(step)
    model.validation_step = lambda batch, batch_idx: model(batch["image"])
    before = copy.deepcopy(model.state_dict())
    compass = calibrated(model, layer=layer)
    assert torch.equal(
        compass.scores["area"].estimate, returned_sizes(trainer(compass).predict(model, loader(CALIBRATION)))
    )
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    if how != "attribute":
        swapped = calibrated(Stepping(lambda module, image, batch: module(image) > 0).with_other_last(), layer=layer)
        torch.testing.assert_close(compass.scores["area"].symmetric, swapped.scores["area"].symmetric)


@pytest.mark.parametrize("response", ["linear", "endpoint", "tta"])
def test_a_file_that_the_step_writes_holds_the_real_prediction(response):
    class Saving(Model):
        def predict_step(self, batch, batch_idx):
            logits = self(batch["image"])
            np.save(f"{batch_idx}.npy", logits.detach().numpy())
            return logits

    model = Saving()
    with tolerating():
        batches = trainer(calibrated(model, layer=LAYER, response=response)).predict(model, loader(NEW))
    assert all(np.array_equal(np.load(f"{index}.npy"), each["prediction"]) for index, each in enumerate(batches))
