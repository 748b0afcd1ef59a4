"""Only a few named reasons lead to a lesser pipeline. Any other failure reaches the user as itself."""

import errno
import signal
import traceback
from contextlib import suppress
from pathlib import Path

import lightning
import pytest
import torch
from monai.transforms import Compose, Lambda
from stepping import Stepping, layers
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    TRAIN,
    Model,
    assert_same,
    calibrated,
    loader,
    patches_left,
    predicted,
    reuses_calibration_cases,
    trained_net,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning, CustomMetric, is_measuring
from lightning_compass.model.isolation import guard


def raise_(error):
    raise error


def failing(fail, at_call=1):
    """A module whose step calls ``fail`` after its cut, in our run of that number."""
    calls = []

    def step(module, image, batch):
        mask = module(image) > 0
        calls.append(is_measuring())
        if is_measuring() and sum(calls) == at_call:
            fail()
        return mask

    return Stepping(step)


def exhaust_the_cpu():
    torch.empty(2**60, dtype=torch.uint8)


NO_MEMORY = {
    "Python": (lambda: bytearray(2**60), MemoryError),
    "the CPU": (exhaust_the_cpu, RuntimeError),
    "CUDA": (lambda: raise_(torch.OutOfMemoryError("CUDA out of memory")), torch.OutOfMemoryError),
    "cuBLAS": (lambda: raise_(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")), RuntimeError),
    "MPS": (lambda: raise_(RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)")), RuntimeError),
    "the system": (lambda: raise_(OSError(errno.ENOMEM, "Cannot allocate memory")), OSError),
    "in MONAI's wrapping": (lambda: Compose([Lambda(lambda _: bytearray(2**60))])(torch.ones(1)), MemoryError),
}


@pytest.mark.parametrize("at_call", [1, 3])
@pytest.mark.parametrize("name", NO_MEMORY)
def test_a_lack_of_memory_in_the_step_reaches_the_user(name, at_call):
    fail, kind = NO_MEMORY[name]
    with pytest.raises(kind) as raised:
        calibrated(failing(fail, at_call))
    assert type(raised.value) is kind


def failing_network(at_call):
    """Every call of the network is counted: the user's, a replay's and a check's."""
    model, calls = Model(), []

    def count(*_):
        calls.append(1)
        if len(calls) == at_call:
            exhaust_the_cpu()

    model.net.skip.register_forward_hook(count)
    return model, calls


@layers
def test_a_lack_of_memory_in_any_call_of_the_network_reaches_the_user(layer):
    def job(model):
        compass = calibrated(model, CALIBRATION[:9], TRAIN[:4], 9, layer=layer)
        compass.predict(model, loader(NEW[:2]))

    model, calls = failing_network(at_call=0)
    job(model)
    assert len(calls) > 5
    for at_call in range(1, len(calls) + 1):
        with pytest.raises(RuntimeError, match=r"^[^()]*DefaultCPUAllocator"):
            job(failing_network(at_call)[0])


class Starting(Model):
    def __init__(self, start):
        super().__init__()
        self.start = start

    def on_predict_start(self):
        self.start()
        self.cut = 1


class Uncopyable:
    def __deepcopy__(self, memo):
        exhaust_the_cpu()


def test_a_lack_of_memory_in_a_hook_a_copy_or_a_metric_reaches_the_user():
    holding = Model()
    holding.extra = Uncopyable()
    for job in (
        lambda: calibrated(Starting(exhaust_the_cpu)),
        lambda: calibrated(holding),
        lambda: calibrated(Model(), metric=CustomMetric(lambda mask: exhaust_the_cpu(), unit="px")),
        lambda: calibrated(Model()).predict(Starting(exhaust_the_cpu), loader(NEW)),
    ):
        with pytest.raises(RuntimeError, match=r"^[^()]*DefaultCPUAllocator"):
            job()


def test_a_lack_of_memory_that_the_user_is_handling_is_not_raised_again():
    model = failing(lambda: {}["name"])
    try:
        raise MemoryError
    except MemoryError:
        with pytest.warns(CompassWarning, match="cannot take a calibration batch"):
            calibrated(model)


@pytest.mark.parametrize(
    ("error", "at_call"), [(RuntimeError("a fault"), 1), (ZeroDivisionError(), 1), (KeyError("name"), 3)]
)
def test_an_error_that_is_no_named_reason_reaches_the_user(error, at_call):
    with pytest.raises(type(error)) as raised:
        calibrated(failing(lambda: raise_(error), at_call))
    assert raised.value is error
    assert "is_measuring()" in error.__notes__[0]


class Validating(lightning.LightningModule):
    def __init__(self, before=int, after=int):
        super().__init__()
        self.net, self.before, self.after = trained_net(), before, after

    def validation_step(self, batch, batch_idx):
        self.before()
        logits = self.net(batch["image"])
        self.after()
        return logits > 1


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_validation_step_that_cannot_be_followed_gives_a_warning_or_its_error(place):
    for reason, fail in (("cannot take a", lambda: {}["name"]), ("was about to write", Path("a.txt").touch)):
        with pytest.warns(CompassWarning, match=f"validation_step {reason}.*may not be the step's own mask"):
            CompassCallback().calibrate(Validating(**{place: fail}), loader(CALIBRATION))
    with pytest.raises(ZeroDivisionError):
        CompassCallback().calibrate(Validating(**{place: lambda: 1 / 0}), loader(CALIBRATION))


def no_settings():
    raise OSError("no settings file")


@reuses_calibration_cases
def test_an_error_in_the_start_hook_is_a_warning_in_each_loop_that_has_not_said_it():
    with pytest.warns(CompassWarning, match="on_predict_start raised OSError: no settings file"):
        compass = calibrated(Starting(no_settings))
    assert_same(compass.scores, calibrated(Model()).scores)
    compass.test(Starting(no_settings), loader(CALIBRATION))
    with pytest.warns(CompassWarning, match="on_predict_start raised OSError"):
        calibrated(Starting(int)).test(Starting(no_settings), loader(CALIBRATION))


@pytest.mark.filterwarnings("ignore::lightning_compass.CompassWarning")
@pytest.mark.parametrize("verb", ["validate", "fit_directions", "predict"])
def test_an_error_in_the_start_hook_is_the_cause_of_a_failure_that_follows(verb):
    def forward(module, batch):
        return module(batch["image"]) > module.cut

    model = Starting(no_settings)
    jobs = {
        "validate": lambda: trainer(CompassCallback(forward=forward)).validate(model, loader(CALIBRATION)),
        "fit_directions": lambda: CompassCallback(LAYER, forward=forward).fit_directions(model, loader(TRAIN)),
        "predict": lambda: calibrated(Starting(int), forward=forward).predict(model, loader(NEW)),
    }
    with pytest.raises(AttributeError, match="cut") as raised:
        jobs[verb]()
    assert str(raised.value.__cause__) == "no settings file"
    assert "no settings file" in "".join(traceback.format_exception(raised.value))


def test_a_start_hook_that_was_stopped_is_the_cause_too():
    compass = CompassCallback(forward=lambda module, batch: module(batch["image"]) > module.cut)
    with pytest.raises(AttributeError, match="cut") as raised:
        compass.calibrate(Starting(Path("out").mkdir), loader(CALIBRATION))
    assert "on_predict_start was about to write out" in str(raised.value.__cause__)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def swallowed():
    with suppress(BaseException):
        press_ctrl_c()


class Finalised:
    def __del__(self):
        press_ctrl_c()


def replaced_by_a_stop():
    try:
        press_ctrl_c()
    finally:
        torch.save(1, "partial.pt")


def in_the_profile_function():
    """That is where an interrupt lands after a long call of NumPy's."""
    original = guard._before_call
    guard._before_call = lambda *_: (setattr(guard, "_before_call", original), press_ctrl_c())
    try:
        torch.nn.Identity()  # the guard looks at each call of an __init__
    finally:
        guard._before_call = original
        torch.save(1, "partial.pt")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.usefixtures("_default_ctrl_c")
@pytest.mark.parametrize("press", [press_ctrl_c, swallowed, Finalised, replaced_by_a_stop, in_the_profile_function])
def test_ctrl_c_ends_the_calibration_wherever_it_lands(press):
    model, compass = failing(press, at_call=3), CompassCallback()
    with pytest.raises(KeyboardInterrupt):
        compass.calibrate(model, loader(CALIBRATION))
    assert (patches_left(model), is_measuring(), list(Path().iterdir())) == ([], False, [])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    compass.calibrate(model, loader(CALIBRATION))
    assert_same(predicted(compass, model), predicted(calibrated(Model()), Model()))
