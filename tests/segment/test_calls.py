"""When and how segment= is called, and what that leaves behind."""

import subprocess
import sys
import threading
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from monai.data import DataLoader, MetaTensor
from stating import Quiet, as_lists, logits, of_many_sizes, one_by_one, with_bias, with_image
from torch import nn
from torch.utils.checkpoint import checkpoint
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    areas,
    assert_same,
    calibrated,
    loader,
    patches_left,
    predicted,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, IntervalWriter, Prediction, is_measuring, join_intervals


class Counting:
    def __init__(self, segment=logits):
        self.segment, self.calls = segment, []

    def __call__(self, module, batch):
        self.calls.append(
            (module, module.training, is_measuring(), torch.is_autocast_enabled("cpu"), patches_left(module))
        )
        return self.segment(module, batch)


class Stating(Quiet):
    def predict_step(self, batch, batch_idx):
        assert not is_measuring()
        return logits(self, batch)


def test_at_the_logits_it_runs_once_a_batch_on_the_module_itself_with_nothing_patched():
    model, segment = Quiet(), Counting()
    compass = CompassCallback(segment=segment)
    run = trainer(compass, precision="bf16-mixed")
    run.fit(model, loader(TRAIN), loader(NEW))
    assert not segment.calls
    with tolerating():
        run.validate(model, loader(CALIBRATION), verbose=False)
        run.test(model, loader(NEW), verbose=False)
        run.predict(model, loader(NEW))
        compass.predict(model, loader(NEW))
    assert segment.calls == [(model, False, True, True, [])] * (5 + 2 + 2 + 2)


def test_a_layer_costs_two_more_passes_also_for_cases_of_several_sizes():
    segment = Counting(one_by_one)
    compass, model = CompassCallback(LAYER, alpha=0.3, segment=segment), Quiet()
    compass.fit_directions(model, loader(of_many_sizes(8, 1), 4, collate_fn=as_lists))
    segment.calls.clear()
    with tolerating():
        compass.calibrate(model, loader(of_many_sizes(12, 2), 4, collate_fn=as_lists))
    trials_of_the_order = 3  # on the first batch: all four cases shifted, and then two halves of them
    assert len(segment.calls) == 3 * 3 + trials_of_the_order
    assert not patches_left(model)


def test_nothing_of_the_tracer_is_imported():
    code = """
import sys, lightning, stating, toys
from lightning_compass import CompassCallback, IntervalWriter

class Data(lightning.LightningDataModule):
    def train_dataloader(self): return toys.loader(toys.TRAIN)
    def val_dataloader(self): return toys.loader(toys.CALIBRATION)
    test_dataloader = predict_dataloader = val_dataloader
    def on_after_batch_transfer(self, batch, index): return batch

class Hooked(stating.Quiet):
    def on_validation_start(self): pass
    def on_predict_start(self): pass

for layer in (None, toys.LAYER, "auto"):
    model, compass = Hooked(), CompassCallback(layer, segment=stating.logits)
    run = toys.trainer(compass, IntervalWriter("table.csv"))
    for verb in (run.fit, run.validate, run.test, run.predict):
        verb(model, datamodule=Data())
    compass.adapt(model, Data())
    compass.sweep(model, Data())
automatic = ("lightning_compass.model.tracing", "lightning_compass.model.automatic")
print([name for name in sys.modules if name.startswith(automatic)])
"""
    tests = str(Path(__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path.insert(0, {tests!r}){code}"], capture_output=True, text=True
    )
    assert done.stdout.splitlines()[-1:] == ["[]"], done.stderr


def test_a_module_with_no_predict_step_and_no_forward_returns_the_predictions():
    class Bare(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.lock = Model().net, threading.Lock()

    model, compass = Bare(), CompassCallback(segment=lambda module, batch: with_image(module.net, batch))
    compass.calibrate(model, loader(CALIBRATION))
    batches = trainer(compass).predict(model, loader(NEW))
    returned = torch.stack([prediction.logits for batch in batches for prediction in batch["prediction"]])
    assert torch.equal(areas(returned > 0), join_intervals(batches)["area"].estimate)
    assert_same(join_intervals(batches), predicted(calibrated(Model()), Model()))


@pytest.mark.parametrize(("layer", "calls"), [(None, 1), (LAYER, 1 + 2 * 4)])
def test_a_step_that_returns_predictions_spares_the_second_pass(layer, calls):
    segment = Counting()
    compass = calibrated(Stating(), layer=layer, segment=segment)
    expected = compass.predict(Stating(), loader(NEW, 4))
    segment.calls.clear()
    found = predicted(compass, Stating(), batch_size=4)
    assert len(segment.calls) == calls
    assert_same(found, expected)
    assert torch.equal(found["area"].typicality, expected["area"].typicality)


@pytest.mark.parametrize(
    ("step", "difference"),
    [
        (lambda z: Prediction.batch(logits=z + 1), "masks"),
        (lambda z: Prediction.batch(logits=2 * z), "logits"),
        (lambda z: Prediction.batch(z[:, 0] > 1, logits=z), "masks"),
        (lambda z: Prediction.batch(z[:, 0] > 0), "parts"),
        (lambda z: Prediction.batch(logits=z[:2]), "number"),
        (lambda z: Prediction.batch(logits=z[..., :8]), "shapes"),
        (lambda z: Prediction.batch(logits=z, spacing=2.0), "spacing"),
    ],
)
def test_a_step_whose_predictions_differ_is_refused(step, difference):
    class Other(Quiet):
        def predict_step(self, batch, batch_idx):
            return step(self(batch["image"]))

    with pytest.raises(RuntimeError, match=f"predict_step and segment= .* differ in their {difference}"):
        predicted(calibrated(Other(), segment=logits), Other())


def test_any_other_output_is_wrapped_and_not_compared():
    class Naming(Quiet):
        def predict_step(self, batch, batch_idx):
            batch["image"].zero_()
            return f"saved {batch_idx}"

    batches = trainer(calibrated(Naming(), segment=with_image)).predict(Naming(), loader(NEW))
    assert [batch["prediction"] for batch in batches] == ["saved 0", "saved 1"]
    assert_same(join_intervals(batches), predicted(calibrated(Model()), Model()))


@pytest.mark.parametrize("layer", [None, LAYER])
def test_a_function_may_change_its_batch(layer):
    def segment(module, batch):
        batch.pop("label", None)
        return Prediction.batch(logits=module(batch.pop("image").add_(0.1)))

    def tidy(module, batch):
        return Prediction.batch(logits=module(batch["image"] + 0.1))

    assert_same(*(predicted(calibrated(Quiet(), layer=layer, segment=each), Quiet()) for each in (segment, tidy)))


def noisy(module, batch):
    return Prediction.batch(logits=module(batch["image"] + 0.3 * torch.randn_like(batch["image"])))


def test_our_runs_draw_anew_for_each_batch_and_leave_the_users_streams_alone():
    batches, draws = list(loader(CALIBRATION)), []

    def segment(module, batch):
        draws.append(float(torch.rand(())))
        return logits(module, batch)

    model, compass = Quiet(), CompassCallback(segment=segment)
    before = torch.get_rng_state()
    trainer(compass).validate(model, iter(batches), verbose=False)
    assert torch.equal(torch.get_rng_state(), before)
    assert len(set(draws)) == len(batches)


def test_a_random_prediction_repeats_its_draws_for_each_shift_and_beside_its_step():
    draws = []

    def segment(module, batch):
        draws.append(float(torch.rand(())))
        return noisy(module, batch)

    class Random(Quiet):
        def predict_step(self, batch, batch_idx):
            return segment(self, batch)

    with tolerating():
        compass = calibrated(Random(), layer=LAYER, segment=segment)
    for model, calls in ((Random(), 4), (Quiet(), 3)):
        draws.clear()
        predicted(compass, model, batch_size=13)
        assert draws == draws[:1] * calls


@pytest.mark.parametrize("layer", [LAYER, "auto"])
def test_fit_trains_as_it_would_without_the_callback(layer):
    models = []
    for callbacks in ([], [CompassCallback(layer, segment=noisy)]):
        models.append(Quiet())
        torch.manual_seed(0)
        trainer(*callbacks).fit(models[-1], loader(TRAIN, shuffle=True))
    torch.testing.assert_close(models[1].state_dict(), models[0].state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(*([weight.grad for weight in model.parameters()] for model in models), rtol=0, atol=0)
    assert [part.training for part in models[1].modules()] == [part.training for part in models[0].modules()]
    assert callbacks[0].directions


WAYS = {
    "no_grad": torch.no_grad()(logits),
    "probabilities": lambda m, b: Prediction.batch(probabilities=m(b["image"]).sigmoid()),
    "a generator": lambda m, b: (Prediction(logits=m(image[None])[0]) for image in b["image"]),
    "a checkpoint": lambda m, b: Prediction.batch(logits=checkpoint(m, b["image"], use_reentrant=False)),
    "a mask in NumPy": lambda m, b: Prediction.batch((z := m(b["image"])).detach().numpy()[:, 0] > 0, logits=z),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_gradient_is_found(way):
    found, expected = (calibrated(Quiet(), layer=LAYER, segment=each) for each in (WAYS[way], logits))
    assert_same(found.scores, expected.scores, rtol=1e-3)


def test_a_compiled_network_is_shifted_too():
    model = Quiet()
    model.net = torch.compile(model.net.eval(), backend="eager")
    with torch.no_grad():
        model(stacked(CALIBRATION[:8]))
    assert_same(
        calibrated(model, layer=LAYER, segment=logits).scores, calibrated(Model(), layer=LAYER).scores, rtol=1e-4
    )


def test_another_thread_is_not_shifted():
    image, seen = stacked(NEW), []

    def segment(module, batch):
        other = threading.Thread(target=lambda: seen.append(module(image).detach()))
        other.start()
        other.join()
        return logits(module, batch)

    calibrated(Quiet(), layer=LAYER, segment=segment)
    assert all(torch.equal(each, seen[0]) for each in seen)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", [Model, Quiet])
def test_it_works_beside_a_callback_on_the_automatic_route(kind, order):
    def doubled(module, batch):
        return Prediction.batch(logits=module(2 * batch["image"]))

    callbacks = [CompassCallback(), CompassCallback(metric={"other": Area()}, segment=doubled)][::order]
    run = trainer(*callbacks)
    with tolerating("cannot be compared", "times as wide"):
        run.validate(kind(), loader(CALIBRATION), verbose=False)
        found = join_intervals(run.predict(kind(), loader(NEW)))
    assert torch.equal(found["area"].estimate, areas(Model().eval()(stacked(NEW)) > 0))
    assert torch.equal(found["other"].estimate, areas(Model().eval()(2 * stacked(NEW)) > 0))


def test_a_batch_may_hold_no_array():
    for index, case in enumerate(CALIBRATION):
        np.save(f"{index}.npy", case["image"][0].numpy())
    paths = [f"{index}.npy" for index in range(len(CALIBRATION))]
    truths = dict(zip(paths, areas(stacked(CALIBRATION, "label")).tolist(), strict=True))
    compass = CompassCallback(
        segment=lambda module, batch: [Prediction(np.load(path) > 0.3) for path in batch],
        target=lambda batch: [truths[path] for path in batch],
    )
    with tolerating():
        compass.calibrate(nn.Module(), loader(paths))
    assert torch.equal(compass.scores["area"].estimate, areas(stacked(CALIBRATION) > 0.3))
    assert compass.scores["area"].truth.tolist() == list(truths.values())


def written_ids(cases, id_key=None):
    compass = calibrated(Quiet(), segment=one_by_one)
    trainer(IntervalWriter("table.csv", id_key), compass).predict(Quiet(), cases)
    return [line.split(",")[0] for line in Path("table.csv").read_text("utf-8-sig").splitlines()[1:]]


def test_the_writer_names_the_cases_of_a_list_and_those_of_files():
    cases = [case | {"name": f"case{index}"} for index, case in enumerate(NEW[:5])]
    assert written_ids(loader(cases, 3, collate_fn=as_lists), "name") == [case["name"] for case in cases]
    assert written_ids(loader(cases, 3, collate_fn=as_lists)) == list("01234")
    files = [{"image": MetaTensor(case["image"], meta={"filename_or_obj": case["name"]})} for case in cases]
    assert written_ids(DataLoader(files, batch_size=3)) == [case["name"] for case in cases]


def test_a_checkpoint_carries_the_calibration():
    model, compass = Quiet(), CompassCallback(LAYER, segment=logits)
    run = trainer(compass)
    run.fit(model, loader(TRAIN))
    run.validate(model, loader(CALIBRATION), verbose=False)
    run.save_checkpoint("model.ckpt")
    later = CompassCallback(LAYER, segment=logits)
    batches = trainer(later).predict(with_bias(1), loader(NEW), ckpt_path="model.ckpt")
    assert_same(join_intervals(batches), predicted(compass, model))


def test_a_prediction_moves_to_another_device_as_a_new_one():
    mask = np.zeros((4, 4), dtype=bool)
    prediction = Prediction(mask, logits=torch.zeros(1, 4, 4), members=[torch.zeros(4, 4)], spacing=0.5)
    moved = prediction.to("meta")
    assert (moved.logits.is_meta, moved.members[0].is_meta, prediction.logits.is_meta) == (True, True, False)
    assert moved.mask is mask
    assert moved.spacing == 0.5
