"""The user's profiler and debugger keep working, or the loop stops and says why."""

import bdb
import cProfile
import io
import pdb
import sys
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.profilers import PyTorchProfiler
from stepping import STEPS, Stepping
from torch.profiler import profile
from toys import CALIBRATION, LAYER, TRAIN, Model, assert_same, calibrated, loader, tolerating, trainer

from lightning_compass import CompassCallback, CompassWarning, is_measuring

CLEANING = STEPS["largest in scipy"][0]


def scores_under(model, **options):
    compass = CompassCallback()
    with tolerating():
        trainer(compass, **options).validate(model, loader(CALIBRATION), verbose=False)
    return compass.scores


@pytest.mark.parametrize("profiler", ["simple", "advanced", "pytorch"])
def test_lightnings_profilers_leave_the_calibration_as_it_is(profiler):
    assert_same(scores_under(Stepping(CLEANING), profiler=profiler), scores_under(Stepping(CLEANING)))


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="cProfile no longer uses the profile function")
def test_cprofile_keeps_its_count_of_the_calls_around_our_runs():
    def later():
        pass

    def whole_job():
        calibrated(Model())
        later()

    with cProfile.Profile() as profiler:
        whole_job()
    counts = {entry.code: entry.callcount for entry in profiler.getstats()}
    functions = whole_job, later, calibrated, Model.validation_step
    assert [counts.get(function.__code__) for function in functions] == [1, 1, 1, 5]
    times = {entry.code: entry.totaltime for entry in profiler.getstats()}
    assert times[whole_job.__code__] >= times[calibrated.__code__] >= times[Model.validation_step.__code__]


def test_a_profiler_written_in_python_sees_our_runs_which_stay_guarded():
    def saving(module, image, batch):
        mask = module(image) > 0
        torch.save(mask, "mask.pt")

    def profiler(frame, event, argument):
        if event == "call" and frame.f_code is saving.__code__:
            calls.append(is_measuring())

    calls = []
    sys.setprofile(profiler)
    try:
        with pytest.warns(CompassWarning, match="about to write"):
            CompassCallback().calibrate(Stepping(saving), loader(CALIBRATION))
        assert sys.getprofile() is profiler
    finally:
        sys.setprofile(None)
    assert (calls[:5], Path("mask.pt").exists()) == ([True] * 5, False)


def test_a_profiler_that_cannot_be_put_back_is_refused_and_left_running():
    def later():
        torch.ones(1)

    with profile(with_stack=True) as profiler:
        with pytest.raises(RuntimeError, match=r"A profiler.*with_stack=True"):
            CompassCallback().calibrate(Stepping(CLEANING), loader(CALIBRATION))
        later()
    profiler.export_chrome_trace("trace.json")
    assert ": later" in Path("trace.json").read_text()
    lightnings = PyTorchProfiler(with_stack=True)
    with pytest.raises(RuntimeError, match="A profiler"):
        scores_under(Stepping(CLEANING), profiler=lightnings)
    lightnings.teardown("validate")  # Lightning leaves it running after an error


def test_such_a_profiler_is_refused_before_training_and_not_after():
    model, run = Model(), trainer(CompassCallback(LAYER))
    with profile(with_stack=True), pytest.raises(RuntimeError, match="A profiler"):
        run.fit(model, loader(TRAIN))
    assert run.global_step == 0


def test_a_step_that_starts_a_profiler_is_told_to_ask():
    def step(module, image, batch):
        mask = module(image) > 0
        sys.setprofile(None)
        return mask

    with pytest.raises(RuntimeError, match=r"profiler.*is_measuring"):
        CompassCallback().calibrate(Stepping(step), loader(CALIBRATION))


class Debugged(lightning.LightningModule):
    def __init__(self, commands):
        super().__init__()
        self.net, self.commands = Model().net, commands

    def predict_step(self, batch, batch_idx):
        mask = self.net(batch["image"]) > 0
        if batch_idx == 1 and is_measuring():
            pdb.Pdb(stdin=io.StringIO(self.commands), stdout=io.StringIO(), nosigint=True, readrc=False).set_trace()
        return mask


@pytest.fixture
def _trace_function_restored():
    before = sys.gettrace()
    yield
    sys.settrace(before)


@pytest.mark.usefixtures("_trace_function_restored")
def test_a_debugger_may_write_at_its_prompt_and_may_quit():
    compass = CompassCallback()
    compass.calibrate(Debugged("torch.save(mask, 'seen.pt')\ncontinue\n"), loader(CALIBRATION))
    assert torch.load("seen.pt").shape == (8, 1, 16, 16)
    assert "what predict_step returns" in compass.summary()
    with pytest.raises(bdb.BdbQuit):
        compass.calibrate(Debugged("quit\n"), loader(CALIBRATION))
