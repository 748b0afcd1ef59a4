"""Helpers that know the module in roundabout ways reach its copy, and steps may take their batch apart."""

import weakref

import h5py
import pytest
import torch
from stepping import Stepping
from toys import CALIBRATION, NEW, Model, areas, assert_same, calibrated, loader, predicted, stacked, trainer


class Average:
    """Knows the weights by weak references, as torch_ema does."""

    def __init__(self, weight):
        self.weight, self.value = weakref.ref(weight), weight.detach() + 1

    def swap(self):
        kept = self.weight().detach().clone()
        self.weight().data.copy_(self.value)
        self.value = kept


def test_a_weak_reference_to_a_weight_is_to_the_copys():
    class Averaged(Model):
        def __init__(self):
            super().__init__()
            self.average = Average(self.net.last.bias)

        def on_predict_start(self):
            self.average.swap()

        on_predict_end = on_predict_start

    model = Averaged()
    compass = calibrated(model)
    assert torch.equal(model.net.last.bias, Model().net.last.bias)
    assert torch.equal(compass.scores["area"].estimate, areas(Model().eval()(stacked(CALIBRATION)) + 1 > 0))
    assert torch.equal(predicted(compass, model)["area"].estimate, areas(Model().eval()(stacked(NEW)) + 1 > 0))


def test_a_hook_of_a_helper_in_a_list_fills_the_copys_helper():
    class Keeper:
        def __init__(self, layer):
            self.rows = 0
            layer.register_forward_hook(lambda layer, inputs, output: setattr(self, "rows", self.rows + len(output)))

    model = Model()
    model.keepers = [Keeper(model.net.last)]
    calibrated(model)
    assert model.keepers[0].rows == len(CALIBRATION)  # from validation_step alone


def test_the_copys_trainer_is_predicting_by_every_account():
    model = Stepping(lambda module, image, batch: module(image) > (module.trainer.state.fn == "predict"))
    assert torch.equal(calibrated(model).scores["area"].estimate, areas(model.eval()(stacked(CALIBRATION)) > 1))


@pytest.mark.parametrize("layer", [None, "net.middle"])
def test_a_step_may_take_the_image_out_of_its_batch(layer):
    class Popping(Model):
        def predict_step(self, batch, batch_idx):
            return self(batch.pop("image"))

    compass, expected = calibrated(Popping(), layer=layer), predicted(calibrated(Model(), layer=layer), Model())
    assert_same(predicted(compass, Popping()), expected)
    assert_same(compass.predict(Popping(), loader(NEW)), expected)


def test_a_closed_store_on_the_module_is_not_read():
    compass = calibrated(model := Model())
    with h5py.File("masks.h5", "w") as model.store:
        model.store["a"] = 1
    assert trainer(compass).test(model, loader(NEW), verbose=False)[0]["compass/area/coverage"] > 0.6
