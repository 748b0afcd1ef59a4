import copy
import pickle

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    RESPONSES,
    TRAIN,
    Model,
    Net,
    areas,
    assert_same,
    calibrated,
    count_up_to,
    lesions,
    loader,
    logged_in_test,
    patches_left,
    predicted,
    reuses_calibration_cases,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning, join_intervals


class Monitored(Model):
    """Its first epoch is its best."""

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.training_step(batch, batch_idx) + self.current_epoch, batch_size=1)


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
def test_the_four_calls_log_what_predict_returns(layer):
    model, compass, loggers = Model(), CompassCallback(layer), [CSVLogger("one"), CSVLogger("two")]
    run = trainer(compass, logger=loggers)
    run.fit(model, loader(TRAIN))
    beta = run.validate(model, loader(CALIBRATION), verbose=False)[0]["compass/area/beta"]
    logged = run.test(model, loader(NEW), verbose=False)[0]
    area = join_intervals(run.predict(model, loader(NEW)))["area"]

    scores, truth = compass.scores["area"], areas(stacked(NEW, "label"))
    margin = (scores.truth - scores.estimate).abs().sort().values[35]
    assert beta == pytest.approx(float(scores.symmetric.sort().values[35]))
    expected = {"coverage": float(((area.lower <= truth) & (truth <= area.upper)).double().mean())}
    split_cp = (area.estimate - margin).clamp(min=0), (area.estimate + margin).clamp(max=256)
    for prefix, (lower, upper) in {"": (area.lower, area.upper), "split_cp_": split_cp}.items():
        missed = (truth - truth.clamp(lower, upper)).abs()
        expected[f"{prefix}width"] = float((upper - lower).mean())
        expected[f"{prefix}interval_score"] = float((upper - lower + 20 * missed).mean())
    fifths = area.covers(truth)[area.estimate.argsort(stable=True)].double().split([3, 3, 3, 2, 2])
    expected["worst_fifth_coverage"] = min(float(each.mean()) for each in fifths)
    assert logged == pytest.approx({f"compass/area/{key}": value for key, value in expected.items()})
    assert torch.equal(area.estimate, areas(model.eval()(stacked(NEW)) > 0))
    for logger in loggers:
        with open(logger.experiment.metrics_file_path) as file:
            assert {"compass/area/beta", *logged} <= set(file.readline().strip().split(","))


@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
def test_the_model_and_its_outputs_are_as_without_the_callback(layer):
    def run_with(*callbacks):
        lightning.seed_everything(0, verbose=False)
        model, run = Monitored(Net()), trainer(*callbacks, max_epochs=2)
        model.net.skip.requires_grad_(False).eval()
        run.fit(model, loader(TRAIN, shuffle=True), loader(NEW))
        after_fit = [(each.training, [p.requires_grad for p in each.parameters()]) for each in model.modules()]
        gradients = [each.grad for each in model.parameters()]
        with tolerating():
            loss = run.validate(model, loader(CALIBRATION), verbose=False)[0]["loss"]
        outputs = [each["prediction"] if callbacks else each for each in run.predict(model, loader(NEW))]
        assert not patches_left(model)
        assert not {"validation_step", "predict_step"} & (set(vars(run.strategy)) | set(vars(model)))
        modes = [each.training for each in model.modules()]
        return (model.state_dict(), gradients, outputs, loss, torch.rand(3)), (after_fit, modes)

    found, expected = run_with(CompassCallback(layer)), run_with()
    torch.testing.assert_close(found[0], expected[0], rtol=0, atol=0)
    assert found[1] == expected[1]


@pytest.mark.parametrize("fails_at", [1, 2, 4, 6, 9])
@pytest.mark.parametrize("stage", ["fit", "validate", "predict"])
def test_an_exception_leaves_no_hook_and_loses_no_calibration(stage, fails_at):
    model, calls = Model(), []
    compass = calibrated(model, layer=LAYER)
    before = predicted(compass, model)

    def fail(*_):
        calls.append(1)
        if len(calls) >= fails_at:
            raise MemoryError

    run = trainer(compass)
    last, skip = model.net.last, model.net.skip
    with last.register_forward_hook(fail), skip.register_forward_hook(fail), pytest.raises(MemoryError):
        getattr(run, stage)(model, loader(TRAIN if stage == "fit" else CALIBRATION))
    assert not patches_left(model)
    assert not {"validation_step", "predict_step"} & set(vars(run.strategy))
    assert all(each.requires_grad for each in model.parameters())
    if stage != "fit":
        assert_same(predicted(compass, model), before)


def test_validation_inside_fit_neither_calibrates_nor_runs_the_network():
    def passes_before_the_end(*callbacks):
        model, calls = Model(), []
        model.net.last.register_forward_hook(lambda *_: calls.append(1))
        model.on_train_end = lambda: calls.append("end")
        trainer(*callbacks).fit(model, loader(TRAIN), loader(NEW))
        return calls.index("end")

    compass = CompassCallback(LAYER)
    assert passes_before_the_end(compass) == passes_before_the_end()
    with pytest.raises(RuntimeError, match="Validation inside fit does not calibrate"):
        predicted(compass, Model())


def test_the_end_of_fit_equals_fit_directions():
    model, fitted, later = Model(), CompassCallback(LAYER, n_components=2), CompassCallback(LAYER, n_components=2)
    trainer(fitted).fit(model, loader(TRAIN, shuffle=True))
    later.fit_directions(model, loader(TRAIN, 5))
    torch.testing.assert_close(fitted.directions["area"].components, later.directions["area"].components)
    assert fitted.directions["area"].probe == pytest.approx(later.directions["area"].probe)
    later.fit_directions(model, loader(TRAIN), max_samples=11)
    assert (fitted.directions["area"].cases, later.directions["area"].cases) == (32, 11)


@pytest.mark.parametrize("is_shown", [True, False])
def test_the_progress_bar_follows_the_trainer(is_shown, terminal):
    trainer(CompassCallback(LAYER), enable_progress_bar=is_shown).fit(Model(), loader(TRAIN))
    assert ("COMPASS directions" in terminal.readouterr().err) == is_shown


def test_a_log_file_gets_no_progress_bar(capsys):
    compass = CompassCallback(LAYER)
    compass.fit_directions(Model(), loader(TRAIN))
    compass.calibrate(Model(), loader(CALIBRATION))
    assert "\r" not in capsys.readouterr().err


@pytest.mark.parametrize("predicts_from", [None, "best"])
@pytest.mark.parametrize("layer", [None, LAYER, "auto"])
def test_fit_then_validate_the_best_checkpoint_then_predict(layer, predicts_from):
    model, compass = Monitored(), CompassCallback(layer)
    run = trainer(compass, ModelCheckpoint(monitor="loss"), enable_checkpointing=True, max_epochs=3)
    run.fit(model, loader(TRAIN), loader(lesions(8, seed=9)))
    last = copy.deepcopy(model.state_dict())
    run.validate(model, loader(CALIBRATION), ckpt_path="best", verbose=False)
    area = join_intervals(run.predict(model, loader(CALIBRATION), ckpt_path=predicts_from))["area"]
    assert area.covers(areas(stacked(CALIBRATION, "label"))).sum() == count_up_to(36, compass.scores["area"].symmetric)
    model.load_state_dict(last)
    with pytest.raises(RuntimeError, match="belongs to other weights"):
        run.predict(model, loader(NEW))


@pytest.mark.parametrize(
    "wrap", [lambda logits: logits, lambda logits: (logits, 3), lambda logits: None, lambda logits: {"mask": logits}]
)
def test_any_output_of_predict_step_gains_intervals(wrap):
    class Wrapping(Model):
        def predict_step(self, batch, batch_idx, dataloader_idx=0):
            return wrap(self(batch["image"]))

    model = Wrapping().eval()
    with tolerating("predict_step returns None"):
        compass = calibrated(model)
    first, second = trainer(compass).predict(model, [loader(NEW[:5]), loader(NEW[5:], 4)])
    own = wrap(model(stacked(NEW[:5])))
    rest = {key: value for key, value in first[0].items() if key != "intervals"}
    torch.testing.assert_close(rest, own if isinstance(own, dict) else {"prediction": own})
    assert second[0]["intervals"]["area"].lower.shape == (4,)
    assert_same(join_intervals([first, second]), predicted(compass, Model()))


def test_a_prediction_writer_sees_the_intervals():
    class Writer(BasePredictionWriter):
        def write_on_batch_end(self, trainer, module, prediction, *_):
            seen.append(prediction)

    model, seen = Model(), []
    compass = calibrated(model)
    trainer(Writer(), compass).predict(model, loader(NEW), return_predictions=False)
    assert_same(join_intervals(seen), predicted(compass, model))


@pytest.mark.parametrize("alpha", [0.2, (0.05, 0.2), (None, 0.1), (0.1, None)])
@pytest.mark.parametrize("response", RESPONSES)
def test_alpha_can_change_after_calibration(response, alpha):
    model = Model()
    with tolerating():
        compass = calibrated(model, layer=LAYER, response=response)
        compass.alpha = alpha
        found = predicted(compass, model, CALIBRATION)
        assert_same(
            found, predicted(calibrated(model, layer=LAYER, response=response, alpha=alpha), model, CALIBRATION)
        )
    area, truth = found["area"], compass.scores["area"].truth
    scores = compass.scores["area"]
    sides = (scores.lower, scores.upper) if isinstance(alpha, tuple) else (scores.symmetric,) * 2
    spared = {0.2: (7, 7), (0.05, 0.2): (1, 7), (None, 0.1): (0, 3), (0.1, None): (3, 0)}[alpha]
    low, high = (side.sort().values[-1 - count] for side, count in zip(sides, spared, strict=True))
    assert torch.equal(truth < area.lower, scores.lower > low)
    assert torch.equal(truth > area.upper, scores.upper > high)
    assert (area.lower == 0).all() == (alpha == (None, 0.1))
    assert (area.upper == 256).all() == (alpha == (0.1, None))


def test_a_copy_of_the_callback_gives_the_same_intervals():
    model = Model()
    compass = calibrated(model, layer=LAYER)
    for other in (pickle.loads(pickle.dumps(compass)), copy.deepcopy(compass)):
        assert_same(predicted(other, model), predicted(compass, model))


def test_too_few_cases_give_the_whole_range():
    model = Model()
    with pytest.warns(CompassWarning, match="8 calibration cases.*at least 9"):
        compass = calibrated(model, CALIBRATION[:8])
    area = predicted(compass, model)["area"]
    assert (area.lower.unique().tolist(), area.upper.unique().tolist()) == ([0], [256])


def test_a_test_before_calibration_warns_and_goes_on():
    model, steps = Model(), []
    model.test_step = lambda batch, batch_idx: steps.append(batch_idx)
    with pytest.warns(CompassWarning, match="not calibrated"):
        assert not any(trainer(CompassCallback(LAYER)).test(model, loader(NEW), verbose=False))
    assert steps == [0, 1]


@reuses_calibration_cases
def test_the_summary_tells_what_to_expect():
    model = Model()
    compass = calibrated(model, layer=LAYER)
    logged = logged_in_test(compass, model, CALIBRATION)
    ratio = logged["compass/area/width"] / logged["compass/area/split_cp_width"]
    for part in ("n = 39", LAYER, f"beta = {compass.beta['area']:.4g}", f"about {ratio:.2f} of split", "expect: 90.0%"):
        assert part in compass.summary()
    compass.alpha = 0.01
    assert "warning: There are 39 calibration cases" in compass.summary()


def test_nothing_is_written_to_disk(tmp_path, monkeypatch):
    model = Model()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # it is the working folder too
    predicted(calibrated(model, layer=LAYER), model)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
