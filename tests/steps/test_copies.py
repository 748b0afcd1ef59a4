"""Our runs happen on a copy: the module, its DataModule and its loggers stay as they would be without us."""

import copy
import functools
import pickle
import sqlite3
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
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
    TRAIN,
    Model,
    areas,
    assert_same,
    calibrated,
    loader,
    patches_left,
    predicted,
    reuses_calibration_cases,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning


@reuses_calibration_cases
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
def test_a_step_that_changes_the_network_for_its_duration_is_followed(how, layer):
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


@layers
def test_folds_loaded_in_turn_leave_the_weights_alone_and_can_predict_twice(layer):
    folds = [trained_net().state_dict() for _ in range(2)]
    for fold, bias in zip(folds, (-0.5, 0.5), strict=True):
        fold["last.bias"] += bias

    def step(module, image, batch):
        total = 0
        for fold in folds:
            module.net.load_state_dict(fold)
            total = total + module(image)
        return total > 0

    model = Stepping(step)
    model.validation_step = lambda batch, batch_idx: None
    compass = calibrated(model, layer=layer)
    torch.testing.assert_close(model.net.state_dict(), trained_net().state_dict(), rtol=0, atol=0)
    first = predicted(compass, model)
    assert torch.equal(first["area"].estimate, areas(trained_net().eval()(stacked(NEW)) > 0))
    assert_same(predicted(compass, model), first)
    assert "not checked: the synthetic case, since the step loads other weights" in compass.summary()


def test_a_tally_in_a_buffer_is_not_taken_for_other_weights():
    model = Stepping(lambda m, x, b: (m.total.add_(len(x)), m(x))[1])
    model.register_buffer("total", torch.zeros(()))
    compass = calibrated(model)
    assert_same(predicted(compass, model), predicted(compass, model))
    assert model.total == len(CALIBRATION) + 2 * len(NEW)  # its validation_step calls it too
    model.net.last.bias.data += 1e-3
    with pytest.raises(RuntimeError, match="other weights"):
        predicted(compass, model)


def test_closures_and_hooks_that_hold_the_module_follow_its_copy():
    class Hooked(Model):
        def __init__(self):
            super().__init__()
            self.features = features = []
            self.net.first.register_forward_hook(lambda *call: features.append(call[2]))
            self.logits = lambda image: self.net(image) + 0 * self.features.pop().mean()

        def validation_step(self, batch, batch_idx):
            pass

        def predict_step(self, batch, batch_idx):
            self.features.append(None)
            return self.logits(batch["image"])

    model = Hooked()
    assert_same(calibrated(model).scores, calibrated(Model()).scores)
    assert model.features == []


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (lambda: open("log.txt", "a"), lambda file: print("x", file=file, flush=True)),  # noqa: SIM115
        (lambda: ThreadPoolExecutor(1), lambda pool: pool.submit(Path("log.txt").write_text, "x").result()),
        (lambda: sqlite3.connect("log.txt"), lambda base: base.execute("create table if not exists masks (size)")),
        (lambda: np.memmap("log.txt", np.uint8, "w+", shape=1), lambda array: array.__setitem__(0, 7)),
    ],
    ids=["file", "pool", "connection", "memory map"],
)
def test_using_what_cannot_be_copied_counts_as_a_write(make, use):
    model = Stepping(lambda m, x, b: (m(x) > 0, use(m.resource))[0])
    model.resource, model.validation_step = make(), lambda batch, batch_idx: None
    Path("log.txt").touch()
    before = Path("log.txt").read_bytes()
    with pytest.warns(CompassWarning, match="cannot be copied.*is_measuring"):
        compass = calibrated(model)
    assert Path("log.txt").read_bytes() == before
    predicted(compass, model)
    assert Path("log.txt").read_bytes() != before


def test_locks_and_owners_of_files_do_no_harm_in_a_copy():
    def step(module, image, batch):
        with module.lock:
            return module(image)

    model = Stepping(step)
    with tempfile.NamedTemporaryFile() as model.scratch:
        model.lock = threading.Lock()
        assert_same(calibrated(model).scores, calibrated(Model()).scores)
        assert Path(model.scratch.name).exists()


@pytest.mark.parametrize("has_trainer", [True, False])
def test_hooks_for_the_start_run_on_the_copy_and_those_for_the_end_do_not(has_trainer):
    class Prepared(Model):
        def on_predict_start(self):
            self.cut = 1

        def on_predict_batch_start(self, batch, batch_idx):
            self.size = len(batch["image"])

        def predict_step(self, batch, batch_idx, margin=0.25):
            return self(batch["image"][: self.size]) > self.cut + margin

        def validation_step(self, batch, batch_idx):
            pass

        def on_predict_end(self):
            ends.append(self.cut)

    model, compass, ends = Prepared(), CompassCallback(), []
    if has_trainer:
        trainer(compass).validate(model, loader(CALIBRATION[:20]), verbose=False)
    else:
        compass.calibrate(model, loader(CALIBRATION[:20]))
    assert (hasattr(model, "cut"), ends) == (False, [])
    found = (
        predicted(compass, model, CALIBRATION[:20]) if has_trainer else compass.predict(model, loader(CALIBRATION[:20]))
    )
    assert torch.equal(found["area"].estimate, areas(model.eval()(stacked(CALIBRATION[:20])) > 1.25))
    assert torch.equal(found["area"].estimate, compass.scores["area"].estimate)
    assert ends == [1]


def test_weights_that_every_loop_swaps_in_are_swapped_in_once():
    class Averaged(Stepping):
        def swap(self):
            self.net.last, self.other.last = self.other.last, self.net.last

        on_validation_start = on_validation_end = on_test_start = on_test_end = swap
        on_predict_start = on_predict_end = swap

    model, same = Averaged(lambda m, x, b: m(x) > 0), Stepping(lambda m, x, b: m(x) > 0).with_other_last()
    compass, expected = calibrated(model), calibrated(same)
    assert_same(compass.scores, expected.scores)
    assert_same(predicted(compass, model), predicted(expected, same))
    with tolerating("significantly fewer"):  # these thirteen are unlucky
        trainer(compass).test(model, loader(NEW), verbose=False)
    assert_same({"area": compass.evaluation["area"].interval}, predicted(expected, same))


def test_shared_memory_and_default_arguments_follow_the_copy():
    def step(module, image, batch):
        module.live["last.bias"].add_(2)
        mask = module(image) > 0
        module.live["last.bias"].sub_(2)
        module.note()
        return mask

    model = Stepping(step)
    model.live, model.notes, model.validation_step = model.net.state_dict(), [], lambda batch, batch_idx: None
    model.note = lambda notes=model.notes: notes.append(1)
    expected = areas(trained_net().eval()(stacked(CALIBRATION)) > -2)
    with tolerating():
        assert torch.equal(calibrated(model).scores["area"].estimate, expected)
    assert model.notes == []


class Closing:
    def __init__(self):
        self.value = np.ones(1)

    def __getitem__(self, key):
        return self.value

    def __del__(self):
        self.value[:] = np.nan


@pytest.mark.parametrize("make", [lambda: np.load("a.npz"), lambda: h5py.File("a.h5"), Closing])
def test_what_is_only_read_stays_usable(make):
    np.savez("a.npz", gain=np.ones(1))
    with h5py.File("a.h5", "w") as file:
        file["gain"] = np.ones(1)
    model = Stepping(lambda m, x, b: m(x * float(m.store["gain"][0])))
    model.store = make()
    assert_same(predicted(calibrated(model), model), predicted(calibrated(Model()), Model()))
    getattr(model.store, "close", int)()


def test_a_pool_that_starts_in_our_run_saves_the_real_predictions():
    pool = functools.cache(lambda: ThreadPoolExecutor(1))
    model = Stepping(lambda m, x, b: pool().submit(torch.save, m(x) > 0, "mask.pt").result())
    model.validation_step = lambda batch, batch_idx: None
    with pytest.warns(CompassWarning, match="about to write"):
        compass = calibrated(model)
    assert not Path("mask.pt").exists()
    predicted(compass, model)
    pool().shutdown()
    assert Path("mask.pt").exists()


def test_a_mask_that_threads_clean_up_is_the_prediction():
    def grown(mask):
        return torch.max_pool2d(mask.float(), 3, 1, 1)

    def step(module, image, batch):
        with ThreadPoolExecutor(2) as pool:
            return torch.stack(list(pool.map(grown, module(image) > 0)))

    with tolerating():
        assert_same(calibrated(Stepping(step)).scores, calibrated(Stepping(lambda m, x, b: grown(m(x) > 0))).scores)


@pytest.mark.parametrize("returned", ["done.pt", {"skipped": True}, torch.ones(8, 1, 16, 16, dtype=torch.bool)])
def test_a_step_that_runs_no_network_has_skipped_whatever_it_returns(returned):
    model = Stepping(lambda m, x, b: returned if b.get("is_done", [False])[0] else m(x) > 0)
    compass = calibrated(model)
    found = predicted(compass, model, [case | {"is_done": index < 8} for index, case in enumerate(NEW)])["area"]
    assert found.estimate[:8].isnan().all()
    assert torch.equal(found.upper[8:], predicted(compass, model)["area"].upper[8:])


def test_the_data_module_and_the_logger_see_nothing_of_our_runs():
    class Data(lightning.LightningDataModule):
        def __init__(self):
            super().__init__()
            self.done, self.transfers = [], 0

        def train_dataloader(self):
            return loader(TRAIN)

        def val_dataloader(self):
            return loader(CALIBRATION)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            self.transfers += 1
            return batch

    class Telling(Model):
        def validation_step(self, batch, batch_idx):
            pass

        def predict_step(self, batch, batch_idx):
            self.trainer.datamodule.done.append(self.trainer.log_dir + self.logger.name)
            self.logger.log_metrics({"size": 1.0}, batch_idx)
            self.logger.experiment.log_metrics({"size": 1.0})
            return self(batch["image"])

    def job(*callbacks):
        data, logger = Data(), CSVLogger("logs")
        run = trainer(*callbacks, logger=logger, limit_val_batches=0, log_every_n_steps=1)
        run.fit(model := Telling(), data)
        trainer(*callbacks, logger=logger).validate(model, data, verbose=False)
        return data.done, data.transfers, "size" in logger.experiment.metrics_keys

    assert job(compass := CompassCallback(LAYER)) == job()
    assert "what predict_step returns" in compass.summary()


@layers
def test_a_step_may_copy_or_pickle_the_network(layer):
    def step(module, image, batch):
        module.kept = [pickle.loads(pickle.dumps(module.net))]
        return copy.deepcopy(module.net)(image)

    model = Stepping(step)
    assert_same(predicted(calibrated(model, layer=layer), model), predicted(calibrated(Model(), layer=layer), Model()))
    assert not patches_left(model.kept[0])


@layers
def test_two_threads_serve_from_one_module(layer):
    both_inside, call = threading.Barrier(2, timeout=20), torch.nn.Module._call_impl

    def step(module, image, batch):
        logits = module(image)
        if "meets" in batch:
            both_inside.wait()
        return logits > 0

    def serve(case):
        return compass.predict(model, [{"image": case["image"][None], "meets": True}])

    compass = calibrated(model := Stepping(step), layer=layer)
    expected, before = predicted(compass, model, NEW[:2], batch_size=1)["area"], set(vars(model.train()))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(serve, NEW[:2]))
    assert torch.equal(torch.cat([each["area"].upper for each in found]), expected.upper)
    assert (set(vars(model)), model.net.training, torch.nn.Module._call_impl) == (before, True, call)
