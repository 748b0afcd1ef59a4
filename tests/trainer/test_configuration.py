"""The callback in a configuration file, and calibration_file=, which carries its state from one program to the next."""

import sys
from pathlib import Path

import lightning
import pytest
import torch
from hydra.utils import instantiate
from lightning.pytorch.cli import LightningCLI
from omegaconf import OmegaConf
from stating import Quiet, logits, masks_of, with_bias
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    QUIET,
    TRAIN,
    Model,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, join_intervals


class Data(lightning.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(CALIBRATION)

    def predict_dataloader(self):
        return loader(NEW)

    test_dataloader = predict_dataloader


class Frozen(Quiet):
    def __init__(self):
        super().__init__()
        self.net.first[1].momentum = 0

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


@pytest.mark.parametrize("layer", [None, LAYER])
def test_the_programs_of_a_cli_hand_the_calibration_on(layer, monkeypatch):
    Path("config.yaml").write_text(f"""
trainer:
  max_epochs: 1
  callbacks:
    - class_path: lightning_compass.CompassCallback
      init_args:
        layer: {layer or "null"}
        segment: stating.with_image
        target: stating.masks_of
        alpha: [0.1, null]
        calibration_file: results/calibration.json
""")
    for program in ("fit", "validate", "test", "predict"):
        monkeypatch.setattr(sys, "argv", ["cli", program, "--config", "config.yaml"])
        cli = LightningCLI(Frozen, Data, save_config_callback=None, trainer_defaults=QUIET | {"accelerator": "cpu"})
        assert Path("results/calibration.json").exists() == (program != "fit" or layer is not None)
    expected = predicted(calibrated(Model(), layer=layer, alpha=(0.1, None)), Model())
    assert_same(cli.trainer.callbacks[0].predicted, expected, rtol=1e-4)


@pytest.mark.parametrize("segment", ["stating.logits", {"_target_": "stating.logits", "_partial_": True}])
def test_hydra_builds_the_callback(segment):
    config = {
        "_target_": "lightning_compass.CompassCallback",
        "segment": segment,
        "target": "stating.masks_of",
        "alpha": [0.05, 0.1],
        "metric": {"lesion": {"_target_": "lightning_compass.Area", "unit": "mm2", "spacing": [0.5, 2.0]}},
        "calibration_file": "calibration.json",
    }
    trainer(instantiate(OmegaConf.create(config))).validate(Quiet(), loader(CALIBRATION), verbose=False)
    metric = {"lesion": Area(unit="mm2", spacing=(0.5, 2.0))}
    expected = calibrated(Quiet(), metric=metric, alpha=(0.05, 0.1), segment=logits, target=masks_of)
    assert_same(predicted(instantiate(OmegaConf.create(config)), Quiet()), predicted(expected, Quiet()))


def from_file(**arguments):
    return CompassCallback(calibration_file="calibration.json", **arguments)


def test_the_callbacks_own_methods_write_and_read_the_file():
    (first := from_file()).calibrate(Model(), loader(CALIBRATION))
    assert_same(from_file().predict(Model(), loader(NEW)), first.predict(Model(), loader(NEW)))
    assert from_file().test(Model(), loader(NEW)) == first.test(Model(), loader(NEW))
    with pytest.raises(RuntimeError, match="other weights"):
        predicted(from_file(), Model(with_bias(1).net))


def test_a_calibration_in_memory_or_in_a_checkpoint_goes_before_the_files():
    def from_checkpoint():
        return join_intervals(trainer(from_file()).predict(Model(), loader(NEW), ckpt_path="model.ckpt"))

    own = from_file()
    run = trainer(own)
    run.validate(Model(), loader(CALIBRATION), verbose=False)
    run.save_checkpoint("model.ckpt")
    expected = predicted(own, Model())
    assert_same(from_checkpoint(), expected)
    from_file().calibrate(Model(), loader(CALIBRATION[:20]))
    assert not torch.equal(predicted(from_file(), Model())["area"].upper, expected["area"].upper)
    assert_same(predicted(own, Model()), expected)
    with pytest.warns(CompassWarning, match="checkpoint holds another calibration than calibration.json"):
        assert_same(from_checkpoint(), expected)


def test_only_a_real_calibration_replaces_the_one_in_the_file():
    calibrated(Model(), layer=LAYER, calibration_file="calibration.json")
    before = Path("calibration.json").read_bytes()
    predicted(from_file(layer=LAYER), Model())
    trainer(from_file(layer=LAYER)).fit(Model(), loader(TRAIN), loader(NEW))
    with tolerating("."):
        trainer(from_file(layer=LAYER), fast_dev_run=True).validate(Model(), loader(CALIBRATION), verbose=False)
    with pytest.raises(KeyError):
        trainer(from_file(layer=LAYER, target=lambda batch: batch["absent"])).validate(Model(), loader(NEW))
    assert Path("calibration.json").read_bytes() == before


def test_a_stale_file_does_not_cost_new_directions():
    calibrated(Model(), layer=LAYER, calibration_file="calibration.json")
    model, compass = Model(), from_file(layer=LAYER)
    trainer(compass).fit(model, loader(TRAIN))
    fresh = compass.directions["area"].components
    with pytest.raises(RuntimeError, match="other weights"):
        predicted(compass, model)
    trainer(compass).validate(model, loader(CALIBRATION), verbose=False)
    assert torch.equal(compass.directions["area"].components, fresh)


def test_a_missing_file_is_named():
    with pytest.raises(RuntimeError, match=r"calibration\.json does not exist.*run validate"):
        predicted(from_file(), Model())
    with pytest.warns(CompassWarning, match=r"calibration\.json does not exist"):
        trainer(from_file()).test(Model(), loader(NEW), verbose=False)


def test_a_file_that_cannot_be_written_or_is_shared_is_refused_before_any_batch():
    with pytest.raises(ValueError, match="Give each its own"):
        trainer(from_file(), from_file(metric={"other": Area()})).validate(Model(), [None])
    Path("calibration.json").mkdir()
    with pytest.raises(ValueError, match="cannot be written"):
        trainer(from_file()).validate(Model(), [None])


@pytest.mark.parametrize("content", ['{"my": "results"}', "case,area"])
def test_a_file_that_is_no_calibration_is_never_replaced(content):
    Path("calibration.json").write_text(content)
    for run in (trainer(from_file()).fit, trainer(from_file()).validate, from_file().calibrate):
        with pytest.raises(ValueError, match="is not replaced"):
            run(Model(), [None])
    assert Path("calibration.json").read_text() == content


def test_an_empty_file_is_filled():
    Path("calibration.json").touch()
    first = calibrated(Model(), calibration_file="calibration.json")
    assert_same(predicted(from_file(), Model()), predicted(first, Model()))


def test_weights_for_a_new_site_outlast_a_checkpoint():
    run = trainer(from_file())
    run.validate(Model(), loader(CALIBRATION), verbose=False)
    run.save_checkpoint("model.ckpt")
    compass = from_file()
    with tolerating("."):
        compass.adapt(Model(), loader(lesions(40, 5)))
        adapted = predicted(compass, Model())
        after = join_intervals(trainer(compass).predict(Model(), loader(NEW), ckpt_path="model.ckpt"))
    assert not torch.equal(adapted["area"].upper, predicted(from_file(), Model())["area"].upper)
    assert_same(after, adapted)


def test_directions_in_memory_or_in_a_checkpoint_go_before_the_files():
    calibrated(Model(), layer=LAYER, calibration_file="calibration.json")
    run = trainer(fitted := CompassCallback(LAYER))
    run.fit(Frozen(), loader(lesions(40, 77)))
    run.save_checkpoint("model.ckpt")

    in_memory = from_file(layer=LAYER)
    in_memory.predict(Model(), loader(NEW))
    of_the_file = in_memory.directions["area"].components
    in_memory.fit_directions(Model(), loader(lesions(40, 78)))
    fresh = in_memory.directions["area"].components
    assert not torch.equal(fresh, of_the_file)
    in_memory.calibrate(Model(), loader(CALIBRATION))
    assert torch.equal(in_memory.directions["area"].components, fresh)

    trainer(later := from_file(layer=LAYER)).validate(Frozen(), loader(CALIBRATION), "model.ckpt", verbose=False)
    assert torch.equal(later.directions["area"].components, fitted.directions["area"].components)


def test_directions_from_the_calibration_of_other_weights_are_named():
    calibrated(Model(), layer=LAYER, calibration_file="calibration.json")
    from_file(layer=LAYER).calibrate(Model(), loader(CALIBRATION))
    with pytest.warns(CompassWarning, match="calibration of other weights in calibration.json"):
        from_file(layer=LAYER).calibrate(Model(with_bias(0.1).net), loader(CALIBRATION))
