"""The whole workflow on a device, against the CPU. Run it to use the emulated device, in a process of its own."""

import json
import re
import sys
import warnings
from pathlib import Path

import lightning
import pytest
import torch
from monai.inferers import sliding_window_inference
from torch import nn
from toys import CALIBRATION, LAYER, NEW, TRAIN, Model, Scale, assert_same, lesions, loader, trainer

from lightning_compass import (
    Area,
    CompassCallback,
    Count,
    Coverage,
    CustomMetric,
    Derived,
    Diameter,
    Intensity,
    IntervalScore,
    IntervalWriter,
    Outline,
    Perimeter,
    Prediction,
    Ratio,
    Shift,
    Volume,
    Width,
    join_intervals,
)


class Still(Model):
    """Its weights stay, so that two devices can be compared."""

    def __init__(self, step=None, classes=1):
        super().__init__()
        self.step, self.classes = step, classes
        self.net.first[1].momentum = 0

    def forward(self, image):
        logits = self.net(image)
        return logits if self.classes == 1 else torch.cat([0 * logits, logits, 2 * logits - 3], 1)

    def training_step(self, batch, batch_idx):
        return self(batch["image"]).mean()

    def predict_step(self, batch, batch_idx):
        return self.step(self, batch["image"]) if self.step else self(batch["image"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def height(mask):
    return mask.any(1).sum()


def windows(module, image):
    return sliding_window_inference(image, (8, 8), 4, module, overlap=0).sigmoid() > 0.4


def halved(module, image):
    return module(image)[..., ::2, ::2]


def flips(module, image):
    return (module(image) + module(image.flip(-1)).flip(-1)).argmax(1)


def stated(module, batch):
    logits = module(batch["image"])
    labels = logits.argmax(1)
    spacing = batch.get("spacing")
    return Prediction.batch(labels, logits=logits, members=[labels.flip(1)], image=batch["image"], spacing=spacing)


SEVERAL = {"area": Area(1), "ratio": Ratio(2, (1, 2)), "height": CustomMetric(height, unit="px")}
SHAPES = {"across": Diameter(), "around": Perimeter(), "parts": Count(), "mean": Intensity()}
PATIENTS = {"volume": Volume(unit="mL", spacing=(1, 1, 2)), "twice": Derived(lambda volume: 2 * volume)}
JOBS = {
    "auto": ((), {"layer": "auto", "metric": Area(unit="mm2")}),
    "endpoint": ((None, 3), {"metric": SEVERAL, "response": "endpoint"}),
    "jacobians": ((None, 3), {"layer": LAYER, "n_components": 2, "shift": Shift("jacobian"), "response": "envelope"}),
    "tta": ((), {"layer": LAYER, "response": "tta", "shift": Shift("class", key="site")}),
    "windows": ((windows,), {"layer": LAYER, "outline": Outline()}),
    "flips": ((flips, 3), {"metric": {name: Area(index) for index, name in enumerate("abc")}}),
    "shapes": ((), {"layer": LAYER, "metric": SHAPES}),
    "segment": ((None, 3), {"layer": LAYER, "n_components": 2, "response": "endpoint", "segment": stated}),
    "segment with auto": ((None, 3), {"layer": "auto", "metric": Area(unit="mm2"), "segment": stated}),
    "small logits": ((halved,), {"layer": LAYER}),
    "patients": ((), {"metric": PATIENTS, "case": "patient", "shift": Shift("class", key="site")}),
}


def labelled(cases, classes=1):
    return loader(
        [
            case
            | {"label": case["label"] * (1 + (classes > 1) * (case["image"] > 1)), "spacing": torch.tensor([0.5, 0.75])}
            | {"patient": index // 2, "site": index // 2 % 2}
            for index, case in enumerate(cases)
        ],
        16,
    )


def workflow(job, options):
    model, compass = Still(*JOBS[job][0]), CompassCallback(alpha=0.3, **JOBS[job][1])
    run, classes = trainer(compass, IntervalWriter("out.csv"), **options()), model.classes
    run.fit(model, labelled(TRAIN, classes), labelled(lesions(32, 7), classes))
    run.validate(model, labelled(CALIBRATION, classes), verbose=False)
    run.test(model, labelled(NEW, classes), verbose=False)
    found = join_intervals(run.predict(model, labelled(NEW)))
    compass.adapt(model, labelled(lesions(24, 8)))
    compass.shift_p_value(model, labelled(NEW))
    compass.undo_adapt()
    compass.predict(model, labelled(NEW))
    assert_same(compass.predicted, found)
    return found


def check_workflow(job, options):
    assert_same(workflow(job, options), workflow(job, dict), rtol=0.02)


def check_pictures(options):
    """They are cut on the device, and must be those of the CPU."""
    for dims in (2, 3):
        cases, pages = lesions(24, 5, size=8, dims=dims), []
        for own_options in (options, dict):
            model, compass = Model(Scale()), CompassCallback(alpha=0.3)
            run = trainer(compass, **own_options())
            run.validate(model, loader(cases[:12]), verbose=False)
            run.predict(model, loader(cases[12:], 5))
            compass.report("page.html")
            pages.append(re.findall("<svg.*?</figure>", Path("page.html").read_text("utf-8")))
        assert len(pages[0]) >= 6
        assert pages[0] == pages[1]


def check_refusals(device, options):
    """Otherwise the workflow would pass on the emulated device whatever it used."""
    trainer(**options())
    values = torch.ones(2, 3, device=device)
    for refused in (lambda: values.median(1), lambda: values.cumsum(1), lambda: values.kthvalue(1), values.histc):
        with pytest.raises(RuntimeError, match="deterministic"):
            refused()
    assert float(values.median()) == 1


def check_metrics(device):
    lower, upper, truth = (torch.tensor(each, device=device) for each in ([0.0, 0], [2.0, 4], [1.0, 5]))
    holder = nn.ModuleList([Coverage(), Width(), IntervalScore(0.5)]).to(device)
    found = [holder[0](lower, upper, truth), holder[1](lower, upper), holder[2](lower, upper, truth)]
    assert [(each.device.type, float(each)) for each in found] == [(device.type, value) for value in (0.5, 3, 5)]


def check_passes_use_the_device(device, options):
    model, compass, seen = Still(), CompassCallback(LAYER), set()
    trainer(compass, **options())
    model.net.last.register_forward_hook(lambda *call: seen.add(call[2].device.type))
    compass.fit_directions(model, loader(TRAIN))
    assert seen == {device.type}
    assert model.device.type == "cpu"


class Classes(lightning.LightningModule):
    def __init__(self, classes, window):
        super().__init__()
        self.net, self.window = nn.Sequential(nn.Conv2d(1, 4, 1), Scale(), nn.Conv2d(4, classes, 1)), window

    def predict_step(self, batch, batch_idx):
        return self.stitched(batch["image"]).argmax(1)

    validation_step = predict_step

    def stitched(self, image):
        """MONAI's inferer makes transfers of its own, which a replay at a layer would repeat."""
        logits = image.new_zeros(len(image), self.net[-1].out_channels, *image.shape[2:])
        for start in range(0, image.shape[-1], self.window):
            logits[..., start : start + self.window] += self.net(image[..., start : start + self.window])
        return logits


def transfers_a_batch(options, transfers, layer, batch_size=1, classes=4, window=8):
    """In validate and predict: what a further batch adds to a loop, less the step's own."""
    model, metrics, found = Classes(classes, window), Area.per_class(classes), []
    compass = CompassCallback(layer, metrics, alpha=0.5)
    compass.fit_directions(model, loader(TRAIN[:4]))
    for stage in ("validate", "predict"):
        counts = []
        for callbacks in ([compass], []):
            for batches in (1, 2):
                transfers.clear()
                getattr(trainer(*callbacks, **options()), stage)(
                    model, loader(CALIBRATION[: batches * batch_size], batch_size)
                )
                counts.append(len(transfers))
        found.append(counts[1] - counts[0] - counts[3] + counts[2])
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import second_device

    options, sizes = second_device.trainer_options, [{}, {"classes": 12}, {"window": 4}, {"batch_size": 8}]
    if sys.argv[1:] != ["transfers"]:
        check_refusals(second_device.DEVICE, options)
        check_metrics(second_device.DEVICE)
        check_pictures(options)
        check_passes_use_the_device(second_device.DEVICE, options)
        for name in JOBS:
            check_workflow(name, options)
    counts = {
        str(layer): [transfers_a_batch(options, second_device.transfers, layer, **size) for size in sizes]
        for layer in (None, "net.1")
    }
    print(json.dumps(counts))
