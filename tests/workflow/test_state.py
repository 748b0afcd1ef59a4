import json
import os
from pathlib import Path

import pytest
import torch
from toys import CALIBRATION, LAYER, NEW, TRAIN, Model, assert_same, calibrated, loader, predicted, tolerating, trainer

from lightning_compass import Area, CompassCallback, CompassWarning, CustomMetric, Guarantee, join_intervals

STATE = Path("state.json")


@pytest.mark.parametrize("arguments", [{}, {"layer": "auto"}, {"layer": LAYER, "n_components": 2, "alpha": (0.1, 0.2)}])
def test_a_file_and_a_checkpoint_each_restore_the_intervals(arguments):
    model, compass = Model(), CompassCallback(**arguments)
    run = trainer(compass)
    run.fit(model, loader(TRAIN))
    run.validate(model, loader(CALIBRATION), verbose=False)
    run.save_checkpoint("calibrated.ckpt")
    compass.save(STATE)
    expected = predicted(compass, model)

    loaded = CompassCallback(**arguments)
    loaded.load(str(STATE))
    assert_same(predicted(loaded, model), expected, rtol=0)
    assert (loaded.summary(), loaded.ranking) == (compass.summary(), compass.ranking)

    assert torch.load("calibrated.ckpt", weights_only=True)["callbacks"][compass.state_key]["format_version"] == 4
    batches = trainer(CompassCallback(**arguments)).predict(Model(), loader(NEW), ckpt_path="calibrated.ckpt")
    assert_same(join_intervals(batches), expected, rtol=0)


@pytest.mark.parametrize(
    "other",
    [
        {"layer": None},
        {"layer": "net.first"},
        {"metric": Area(unit="mm2", spacing=(1, 1))},
        {"metric": {"lesion": Area()}},
        {"response": "endpoint"},
        {"n_components": 2},
        {"forward": lambda module, batch: module(batch["image"])},
        {"guarantee": Guarantee(size_bins=[50])},
    ],
)
def test_other_settings_are_refused(other):
    model = Model()
    compass = calibrated(model, layer=LAYER)
    compass.save(STATE)
    with pytest.raises(RuntimeError, match="made with other settings"):
        CompassCallback(**({"layer": LAYER} | other)).load(STATE)

    (run := trainer(compass)).predict(model, loader(NEW))
    run.save_checkpoint("calibrated.ckpt")
    with pytest.raises(RuntimeError, match="made with other settings"):
        trainer(CompassCallback(**({"layer": LAYER} | other))).predict(model, loader(NEW), ckpt_path="calibrated.ckpt")

    vars(compass).update(other)
    with pytest.raises(RuntimeError, match="made with other settings"):
        predicted(compass, model)


def test_another_function_of_the_same_name_is_another_metric():
    calibrated(Model(), metric=CustomMetric(lambda mask: mask.sum(), unit="px")).save(STATE)
    CompassCallback(metric=CustomMetric(lambda mask: mask.count_nonzero(), unit="px")).load(STATE)
    with pytest.raises(RuntimeError, match="made with other settings"):
        CompassCallback(metric=CustomMetric(lambda mask: mask.sum() / 2, unit="px")).load(STATE)


def test_another_fixed_spacing_is_refused_or_changes_nothing_but_the_scale():
    model = Model()
    compass = calibrated(model, metric=Area(unit="mm2", spacing=(1, 1)))
    compass.save(STATE)
    other = CompassCallback(metric=Area(unit="mm2", spacing=(2, 2)))
    other.load(STATE)
    with tolerating("are unlike"):
        torch.testing.assert_close(predicted(other, model)["area"].upper, 4 * predicted(compass, model)["area"].upper)


@pytest.mark.parametrize("name", ["net.last.bias", "net.first.1.running_mean"])
def test_other_weights_are_refused_but_keep_the_directions(name):
    model = Model()
    compass = calibrated(model, layer=LAYER)
    model.state_dict()[name][0] += 1e-4
    for use in (trainer(compass).predict, trainer(compass).test, compass.adapt, compass.shift_p_value):
        with pytest.raises(RuntimeError, match="belongs to other weights"):
            use(model, loader(CALIBRATION))
    trainer(compass).validate(model, loader(CALIBRATION), verbose=False)
    assert len(predicted(compass, model)["area"].lower) == len(NEW)


def test_a_loaded_calibration_keeps_the_callbacks_own_alpha():
    model, other = Model(), CompassCallback(alpha=0.2)
    calibrated(model).save(STATE)
    with pytest.warns(CompassWarning, match="saved with alpha=0.1"):
        other.load(STATE)
    assert_same(predicted(other, model), predicted(calibrated(model, alpha=0.2), model))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[]", "not a saved calibration"),
        (lambda text: text.replace('"px"', '"mm"'), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "newer lightning_compass.*Upgrade"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_is_lost(damage, message):
    compass = calibrated(Model())
    compass.save(STATE)
    beta = compass.beta
    STATE.write_text(damage(STATE.read_text()))
    with pytest.raises(ValueError, match=message):
        compass.load(STATE)
    assert compass.beta == beta


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_survives_an_editor(encoding):
    compass, loaded = calibrated(Model()), CompassCallback()
    compass.save(STATE)
    STATE.write_text(STATE.read_text(), encoding, newline="\r\n")
    loaded.load(STATE)
    assert loaded.beta == compass.beta


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    def fail(_):
        raise OSError("disk full")

    STATE.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        calibrated(Model()).save(STATE)
    assert [(each.name, each.read_text()) for each in Path().iterdir()] == [("state.json", "old")]
