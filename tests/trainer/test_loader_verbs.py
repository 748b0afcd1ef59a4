"""Passes with no Trainer, and living beside other callbacks and loggers."""

from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.loggers import MLFlowLogger
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    assert_same,
    calibrated,
    lesions,
    loader,
    logged_in_test,
    predicted,
    reuses_calibration_cases,
    trained_net,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning, Guarantee, IntervalWriter, Volume


@pytest.mark.parametrize(("layer", "response"), [(None, "linear"), ("middle", "endpoint"), ("auto", "tta")])
def test_a_plain_module_gives_what_the_trainers_loops_give(layer, response):
    expected = calibrated(Model(), layer=LAYER if layer == "middle" else layer, response=response)
    net, compass = trained_net().train(), CompassCallback(layer, response=response)
    if layer:
        compass.fit_directions(net, loader(TRAIN))
    compass.calibrate(net, loader(CALIBRATION))
    assert_same(compass.scores, expected.scores, rtol=0)
    assert_same(compass.predict(net, loader(NEW)), predicted(expected, Model()), rtol=0)
    assert compass.test(net, loader(NEW)) == pytest.approx(logged_in_test(expected, Model()))
    assert len(compass.evaluation["area"].truth) == 13
    assert net.training


@pytest.mark.parametrize("method", ["calibrate", "test", "predict", "sweep", "adapt"])
def test_an_error_closes_the_loader_though_its_traceback_is_kept(method):
    class Stream:
        """Stands for a loader whose workers live as long as its iterator does."""

        is_open = False

        def __iter__(self):
            self.is_open = True
            try:
                yield from loader(NEW)
            finally:
                self.is_open = False

    def fail(*_):
        assert stream.is_open
        raise MemoryError

    net, compass, stream = trained_net(), CompassCallback(), Stream()
    compass.calibrate(net, loader(CALIBRATION))
    net.register_forward_hook(fail)
    with pytest.raises(MemoryError) as kept:
        getattr(compass, method)(net, stream)
    assert kept.tb is not None
    assert not stream.is_open


def test_one_scan_is_served_from_a_saved_calibration_and_written():
    (first := calibrated(Model())).save("state.json")
    (compass := CompassCallback()).load("state.json")
    found = compass.predict(Model(), [{"image": NEW[0]["image"][None]}])
    assert found["area"].upper[0] == pytest.approx(float(predicted(first, Model())["area"].upper[0]))
    IntervalWriter("out.csv").write(found, ids=["scan"])
    assert Path("out.csv").read_text("utf-8-sig").splitlines()[1].startswith(f"scan,area,{found['area'].estimate[0]}")


class Bytes(lightning.LightningDataModule):
    """Stores other intensities than the network takes, and asks its Trainer for the stage."""

    def setup(self, stage):
        self.splits = [
            [case | {"image": 128 + 32 * case["image"]} for case in cases] for cases in (TRAIN, CALIBRATION, NEW)
        ]

    def train_dataloader(self):
        return loader(self.splits[0])

    def val_dataloader(self):
        return loader(self.splits[1])

    def predict_dataloader(self):
        return loader(self.splits[2])

    def on_after_batch_transfer(self, batch, dataloader_idx):
        assert self.trainer.validating or self.trainer.predicting
        return batch | {"image": (batch["image"] - 128) / 32}


def test_a_data_module_has_its_hooks_run(terminal):
    compass, data, clean = CompassCallback(LAYER), Bytes(), calibrated(Model(), layer=LAYER)
    compass.fit_directions(Model(), data)
    assert "COMPASS directions" in terminal.readouterr().err
    compass.calibrate(Model(), data)
    assert_same(compass.predict(Model(), data), predicted(clean, Model()), rtol=1e-3)
    assert compass.shift_p_value(Model(), data) == pytest.approx(clean.shift_p_value(Model(), loader(NEW)), abs=0.01)
    assert data.trainer is None


def test_a_pass_that_skips_those_hooks_is_told():
    compass, data = CompassCallback(LAYER), Bytes()
    data.setup("fit")
    compass.fit_directions(Model(), data.train_dataloader())
    with pytest.warns(CompassWarning, match="prepared differently.*Pass the DataModule"):
        trainer(compass).validate(Model(), datamodule=data, verbose=False)
    with pytest.warns(CompassWarning, match="transfer hooks of Bytes"):
        compass.shift_p_value(Model(), data.predict_dataloader())


def test_half_precision_jacobians_do_not_overflow_on_a_patch():
    def directions(**options):
        net = nn.Sequential(nn.Conv3d(1, 2, 1, bias=False), nn.Conv3d(2, 1, 1, bias=False))
        for each in net.parameters():
            each.data.fill_(1)
        model, compass, cases = Model(net), CompassCallback("net.0", Volume()), loader(lesions(1, size=96, dims=3))
        trainer(**options).predict(model, cases)
        compass.fit_directions(model, cases)
        return compass.directions["volume"]

    half = directions(plugins=[MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", enabled=False))])
    assert half.probe == pytest.approx(directions().probe, rel=0.01)


def test_attach_false_leaves_outputs_for_a_writer_that_expects_tensors():
    class Writer(BasePredictionWriter):
        def write_on_batch_end(self, trainer, module, prediction, *_):
            shapes.append(prediction.shape)

    shapes, compass = [], calibrated(Model(), attach=False)
    trainer(compass, Writer(), IntervalWriter("out.csv")).predict(Model(), loader(NEW))
    assert shapes == [(8, 1, 16, 16), (5, 1, 16, 16)]
    assert_same(compass.predicted, predicted(calibrated(Model()), Model()))
    assert len(Path("out.csv").read_text().splitlines()) == 14


@reuses_calibration_cases
def test_keys_by_group_reach_mlflows_file_store(monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    cases = [case | {"site": ("north", "south")[index % 2]} for index, case in enumerate(CALIBRATION)]
    logger = MLFlowLogger(save_dir=str(Path("mlruns").absolute()))
    run = trainer(CompassCallback(guarantee=Guarantee("site")), logger=logger)
    logged = run.validate(Model(), loader(cases), verbose=False)[0] | run.test(Model(), loader(cases), verbose=False)[0]
    stored = logger.experiment.get_run(logger.run_id).data.metrics
    for key in ("compass/area/beta", "compass/area/coverage"):
        assert (stored[key], stored[f"{key}.north"]) == (logged[key], logged[f"{key}/north"])
    assert "log_metrics" not in vars(logger)
