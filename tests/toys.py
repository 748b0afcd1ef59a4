"""Small data, networks and Trainers for the tests."""

import copy
import functools
import signal
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate
from torch.utils.data import DataLoader

import lightning_compass
from lightning_compass import CompassCallback, CompassWarning, join_intervals

LAYER = "net.middle"
RESPONSES = ("linear", "endpoint", "envelope", "tta")
ODD_STRUCTURES = "The predicted structure (is empty|touches)"
POOR_FIFTH = "fifth by size"
allows_odd_structures = pytest.mark.filterwarnings("ignore:The predicted structure")
allows_a_poor_fifth = pytest.mark.filterwarnings(f"ignore:.*{POOR_FIFTH}")
reuses_calibration_cases = pytest.mark.filterwarnings("ignore:.* of cases that calibrated")
BESIDE_THE_POINT = (
    "times as wide",
    "not monotone",
    "no perturbation reaches",
    "The truths (and|of)",
    "are unlike",
    ODD_STRUCTURES,
    POOR_FIFTH,
)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def lesions(count, seed=0, size=16, dims=2, noise=0.6):
    """Cases whose image shows a smooth field with errors, and whose mask is where the field is high."""
    generator = torch.Generator().manual_seed(seed)

    def smooth():
        cells = torch.randn(count, 1, *[3] * dims, generator=generator)
        return interpolate(cells, size=size, mode="bicubic" if dims == 2 else "trilinear")

    field = smooth()
    images = field + noise * smooth() / 2 + 0.2 * torch.randn(field.shape, generator=generator)
    return [{"image": image, "label": (each > 0.3).float()} for image, each in zip(images, field, strict=True)]


def loader(cases, batch_size=8, **options):
    return DataLoader(cases, batch_size=batch_size, **options)


TRAIN, CALIBRATION, NEW = lesions(32, seed=1), lesions(39, seed=2), lesions(13, seed=3)


class Net(nn.Module):
    """Has a skip connection around ``middle``, and a head that is not on the way to the logits."""

    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU())
        self.middle = nn.Sequential(nn.Conv2d(4, 6, 3, padding=1), nn.Dropout(0.1), nn.Tanh())
        self.last = nn.Conv2d(6, 1, 3, padding=1)
        self.skip = nn.Conv2d(4, 1, 1)
        self.side = nn.Conv2d(4, 2, 1)
        self.unused = nn.Conv2d(4, 2, 1)

    def forward(self, image):
        first = self.first(image)
        self.side(first)
        return self.last(self.middle(first)) + self.skip(first)


class Steps:
    def __init__(self, net=None):
        super().__init__()
        self.net = trained_net() if net is None else net

    def forward(self, image):
        return self.net(image)

    def training_step(self, batch, batch_idx):
        return binary_cross_entropy_with_logits(self(batch["image"]), batch["label"])

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return self(batch["image"] if isinstance(batch, dict) else batch[0])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.predict_step(batch, batch_idx)

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Model(Steps, lightning.LightningModule):
    pass


class Scale(nn.Module):
    """A network whose logits are its input times a constant, so that the tests can write the logits down."""

    def __init__(self, factor=4.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, image):
        return image * self.factor


def trained_net():
    return copy.deepcopy(_trained_once())


@functools.cache
def _trained_once():
    with torch.random.fork_rng([], device_type="cuda"), torch.inference_mode(False), torch.enable_grad():
        torch.manual_seed(0)
        net, batch = Net(), next(iter(loader(TRAIN, 32)))
        optimizer = torch.optim.Adam(net.parameters(), 0.03)
        for _ in range(40):
            binary_cross_entropy_with_logits(net(batch["image"]), batch["label"]).backward()
            optimizer.step()
            optimizer.zero_grad()
    return net


def trainer(*callbacks, kind=lightning.Trainer, **options):
    return kind(callbacks=list(callbacks), **({"accelerator": "cpu", "devices": 1, "max_epochs": 1} | QUIET | options))


def calibrated(model, cases=CALIBRATION, train=TRAIN, batch_size=8, **arguments):
    compass = CompassCallback(**arguments)
    if compass.layer is not None:
        compass.fit_directions(model, loader(train))
    trainer(compass).validate(model, loader(cases, batch_size), verbose=False)
    return compass


def predicted(compass, model, cases=NEW, batch_size=8, **options):
    return join_intervals(trainer(compass, **options).predict(model, loader(cases, batch_size)))


def logged_in_test(compass, model, cases=NEW):
    return trainer(compass).test(model, loader(cases), verbose=False)[0]


def count_up_to(rank, scores):
    """How many cases the score of this rank covers. Ratios of pixel counts can tie."""
    count = int((scores <= scores.kthvalue(rank).values).sum())
    assert count <= rank + 2, "too many ties for chance"
    return count


def stacked(cases, key="image"):
    return torch.stack([case[key] for case in cases])


def areas(masks):
    return masks.flatten(1).sum(1).double()


def assert_same(found, expected, rtol=1e-6):
    """For mappings of metric names to intervals or scores."""
    assert found.keys() == expected.keys()
    for name in expected:
        assert found[name].unit == expected[name].unit
        for part in ("estimate", "lower", "upper"):
            torch.testing.assert_close(getattr(found[name], part), getattr(expected[name], part), rtol=rtol, atol=0)


@contextmanager
def tolerating(*messages):
    """For warnings about width, or about toy networks and data, that are beside a test's point."""
    with warnings.catch_warnings():
        for message in messages or BESIDE_THE_POINT:
            warnings.filterwarnings("ignore", f".*{message}", CompassWarning)
        yield


def patches_left(model):
    """The names of our patches that are in place: on the model's modules, on their classes, and in the process."""
    found = [
        name or "the model"
        for name, module in model.named_modules()
        if module._forward_hooks or module._forward_pre_hooks or {"forward", "_call_impl"} & set(vars(module))
    ]
    functions = {
        "Module._call_impl": nn.Module._call_impl,
        "the profile function": sys.getprofile(),
        "Ctrl-C's handler": signal.getsignal(signal.SIGINT),
        "cv2.imwrite": getattr(sys.modules.get("cv2"), "imwrite", None),
    }
    for module in model.modules():
        functions |= {f"{kind.__name__}.forward": vars(kind).get("forward") for kind in type(module).__mro__}
    found += [name for name, function in functions.items() if is_ours(function)]
    if torch._C._len_torch_function_stack():
        found.append("the tracer")
    return found


def is_ours(function):
    """Told by its code, since a wrapper takes the name and the module of what it wraps."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return code is not None and Path(code.co_filename).is_relative_to(Path(lightning_compass.__file__).parent)
