import sys
from pathlib import Path

import lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch import callbacks, strategies
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import IterableDataset
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    QUIET,
    TRAIN,
    Model,
    Steps,
    areas,
    assert_same,
    calibrated,
    count_up_to,
    loader,
    predicted,
    stacked,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, Guarantee, IntervalWriter, Shift, join_intervals


class Data(lightning.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(CALIBRATION)

    def predict_dataloader(self):
        return loader(NEW)


class Stream(IterableDataset):
    def __init__(self, cases):
        self.cases = cases

    def __iter__(self):
        return iter(self.cases)


def whole_job(model, run, wrap=list):
    torch.manual_seed(0)
    run.fit(model, loader(wrap(TRAIN)))
    run.validate(model, loader(wrap(CALIBRATION)), verbose=False)
    return join_intervals(run.predict(model, loader(wrap(NEW))))


@pytest.fixture
def clean():
    return whole_job(Model(), trainer(CompassCallback(LAYER)))


def test_the_other_lightning_package(clean):
    class OtherModel(Steps, pytorch_lightning.LightningModule):
        pass

    run = trainer(CompassCallback(LAYER), IntervalWriter("out.csv"), kind=pytorch_lightning.Trainer)
    assert_same(whole_job(OtherModel(), run), clean)
    assert len(Path("out.csv").read_text().splitlines()) == 14


@pytest.mark.parametrize("layer", [LAYER, "auto"])
def test_iterable_data_sets(layer):
    found, expected = (whole_job(Model(), trainer(CompassCallback(layer)), wrap) for wrap in (Stream, list))
    assert_same(found, expected, rtol=1e-5)


def test_a_data_module_with_transfer_hooks(clean):
    class Scaled(Data):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch | {"image": 4 * batch["image"]}

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch | {"image": batch["image"] / 4}

    model, run = Model(), trainer(CompassCallback(LAYER), limit_val_batches=0)
    torch.manual_seed(0)
    run.fit(model, datamodule=Scaled())
    run.limit_val_batches = 1.0
    run.validate(model, datamodule=Scaled(), verbose=False)
    assert_same(join_intervals(run.predict(model, datamodule=Scaled())), clean)


@pytest.mark.parametrize("inference_mode", [True, False])
def test_gradients_work_in_either_mode(inference_mode):
    arguments = {"layer": LAYER, "n_components": 2, "shift": Shift("jacobian")}
    model = Model()
    compass = calibrated(model, **arguments)
    expected = predicted(compass, model)
    trainer(compass, inference_mode=inference_mode).validate(model, loader(CALIBRATION), verbose=False)
    assert_same(predicted(compass, model, inference_mode=inference_mode), expected)


@pytest.mark.parametrize(
    "arguments", [{}, {"layer": LAYER, "response": "endpoint"}, {"layer": "auto", "n_components": 2}]
)
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precisions(precision, arguments):
    model, compass = Model(), CompassCallback(**arguments)
    run = trainer(compass, precision=precision)
    with tolerating():
        found = whole_job(model, run)["area"]
        expected = whole_job(Model(), trainer(CompassCallback(**arguments)))["area"]
        batches = run.predict(model, loader(CALIBRATION))
    own = join_intervals(batches)["area"]
    assert torch.equal(own.estimate, areas(torch.cat([each["prediction"] for each in batches]) > 0))
    assert own.covers(areas(stacked(CALIBRATION, "label"))).sum() in (36, 37)
    assert found.width.mean() == pytest.approx(float(expected.width.mean()), rel=0.2)


def test_another_precision_at_predict_warns():
    model = Model()
    with pytest.warns(CompassWarning, match="other conditions.*precision"):
        predicted(calibrated(model), model, precision="bf16-mixed")


@pytest.mark.parametrize("part", ["module", "network", "in place"])
def test_compiled_models(part, clean):
    torch.compiler.reset()
    model = Model()
    if part == "module":
        model = torch.compile(model, backend="eager")
    elif part == "network":
        model.net = torch.compile(model.net, backend="eager")
    else:
        model.net.compile(backend="eager")
    compass = CompassCallback(LAYER)
    assert_same(whole_job(model, trainer(compass)), clean)
    compass.fit_directions(model, loader(TRAIN))
    trainer(compass).validate(model, loader(CALIBRATION), verbose=False)
    uncompiled = Model()
    uncompiled.load_state_dict({key.replace("_orig_mod.", ""): value for key, value in model.state_dict().items()})
    assert_same(predicted(compass, uncompiled), clean)


def test_lightning_cli_builds_it_from_yaml(monkeypatch):
    class FromYaml(Model):
        def __init__(self):
            super().__init__()

    Path("own.yaml").write_text(
        """
trainer:
  callbacks:
    - class_path: lightning_compass.CompassCallback
      init_args:
        layer: net.middle
        alpha: [0.1, null]
        metric:
          lesion:
            class_path: lightning_compass.Area
            init_args: {classes: [1], unit: mm2, spacing: [0.5, 0.5]}
        guarantee: {size_bins: [20], confidence: 0.5}
        shift: {weights: jacobian}
    - class_path: lightning_compass.IntervalWriter
      init_args: {path: out.csv}
"""
    )
    monkeypatch.setattr(sys, "argv", ["cli"])
    defaults = QUIET | {"max_epochs": 1, "accelerator": "cpu"}
    cli = LightningCLI(FromYaml, Data, run=False, args=["--config", "own.yaml"], trainer_defaults=defaults)
    written = CompassCallback(
        LAYER,
        {"lesion": Area(1, unit="mm2", spacing=(0.5, 0.5))},
        (0.1, None),
        guarantee=Guarantee(size_bins=[20], confidence=0.5),
    )
    assert_same(whole_job(cli.model, cli.trainer), whole_job(Model(), trainer(written)))


def test_several_loaders_are_pooled_and_also_logged_apart():
    model, compass = Model(), CompassCallback()
    run = trainer(compass)
    run.validate(model, [loader(CALIBRATION[:9]), loader(CALIBRATION[9:])], verbose=False)
    assert_same(compass.scores, calibrated(model).scores)
    run.test(model, {"a": loader(NEW[:4]), "b": loader(NEW[4:])}, verbose=False)
    widths = predicted(compass, model)["area"].width
    for suffix, rows in {"": widths, "/dataloader_idx_0": widths[:4], "/dataloader_idx_1": widths[4:]}.items():
        assert run.callback_metrics[f"compass/area/width{suffix}"] == pytest.approx(float(rows.mean()))


@pytest.mark.parametrize("limits", [{"fast_dev_run": 2}, {"limit_train_batches": 2, "limit_val_batches": 2}])
def test_limits_bound_the_training_pass_and_warn_in_validate(limits):
    model, compass = Model(), CompassCallback(LAYER)
    run = trainer(compass, **limits)
    run.fit(model, loader(TRAIN))
    assert compass.directions["area"].cases == 16
    with pytest.warns(CompassWarning, match="cut the calibration short, at 16 cases"):
        run.validate(model, loader(CALIBRATION), verbose=False)


def test_a_validate_with_no_batches_warns():
    with pytest.warns(CompassWarning, match="met no cases"):
        trainer(CompassCallback(), limit_val_batches=0).validate(Model(), loader(CALIBRATION), verbose=False)


def test_a_resumed_fit_drops_the_old_calibration_and_learns_new_directions():
    model, first = Model(), CompassCallback(LAYER)
    whole_job(model, run := trainer(first))
    run.save_checkpoint("first.ckpt")
    resumed, expected = CompassCallback(LAYER), CompassCallback(LAYER)
    trainer(resumed, max_epochs=3).fit(model, loader(TRAIN), ckpt_path="first.ckpt")
    expected.fit_directions(model, loader(TRAIN))
    assert resumed.directions["area"].probe == expected.directions["area"].probe != first.directions["area"].probe
    with pytest.raises(RuntimeError, match="not calibrated"):
        predicted(resumed, model)


def test_two_callbacks_each_give_their_own_result():
    def both():
        return CompassCallback(LAYER, {"deep": Area()}), CompassCallback("net.first", {"early": Area()}, 0.2, "tta")

    model, run = Model(), trainer(*both(), CompassCallback())
    found = whole_job(model, run)
    alone = [whole_job(Model(), trainer(each)) for each in (*both(), CompassCallback())]
    assert_same(found, alone[0] | alone[1] | alone[2])
    run.save_checkpoint("three.ckpt")
    batches = trainer(CompassCallback(), *both()).predict(Model(), loader(NEW), ckpt_path="three.ckpt")
    assert_same(join_intervals(batches), found)


def test_two_callbacks_need_different_metric_names():
    with pytest.raises(ValueError, match="Give one another name"):
        trainer(CompassCallback(LAYER), CompassCallback()).fit(Model(), loader(TRAIN))


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("kind", ["StochasticWeightAveraging", "WeightAveraging"])
def test_weight_averaging(kind, is_first):
    averaging = getattr(callbacks, kind)(*([0.05, 1] if kind.startswith("Stochastic") else []))
    model, compass = Model(trained_net()), CompassCallback(LAYER)
    run = trainer(*((averaging, compass) if is_first else (compass, averaging)), max_epochs=3)
    whole_job(model, run)
    area = join_intervals(run.predict(model, loader(CALIBRATION)))["area"]
    assert torch.equal(area.estimate, compass.scores["area"].estimate)
    assert area.covers(compass.scores["area"].truth).sum() == count_up_to(36, compass.scores["area"].symmetric)


def test_a_sharding_strategy_is_refused_at_setup():
    class ShardingStrategy(strategies.ParallelStrategy):
        root_device = torch.device("cpu")
        barrier = model_to_device = lambda *_, **__: None
        broadcast = reduce = lambda self, value, *_, **__: value

    with pytest.raises(ValueError, match="cannot work under ShardingStrategy"):
        trainer(CompassCallback(), strategy=ShardingStrategy()).fit(Model(), loader(TRAIN))
