"""The rows of `make bench` for clinical sizes: sliding windows, many classes and large calibrations."""

import copy
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from monai.inferers import SlidingWindowInferer
from networks import LGG_INFERER, Segmenter, WindowedSegmenter, build, quiet_trainer, trained
from public_data import VOLUME_SHAPE, Cases, read_cases, read_scans
from timing import Run, Stopwatch, median_and_quartiles, peak_bytes, seconds, time_ratios
from torch import Tensor, nn
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader
from train import Learner

from lightning_compass import CompassCallback, Guarantee, Volume

ENLARGED, SCANS = (192, 192, 96), 4


class ValidatingWindows(Segmenter):
    predict_step = lightning.LightningModule.predict_step

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> None:
        LGG_INFERER(batch["image"], self.net).argmax(1)


class PredictingWindows(WindowedSegmenter):
    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> None:
        pass


def loop(stage: str, module: nn.Module, loader: DataLoader, *callbacks: lightning.Callback) -> Run:
    options = {"verbose": False} if stage == "validate" else {"return_predictions": False}
    return lambda: getattr(quiet_trainer(*callbacks), stage)(module, loader, **options)


def lgg(data: Path) -> tuple[nn.Module, DataLoader, DataLoader]:
    """The network, training patches, and enlarged scans. Without the data, random ones."""
    if (data / "lgg").is_dir():
        net, scans = trained(data / "lgg", "unet"), read_scans(data / "lgg", "heldout")[: SCANS + 4]
    else:
        net = build("lgg").eval()
        scans = [
            {"image": torch.randn(1, 96, 96, 24), "label": torch.rand(1, 96, 96, 24) < 0.1} for _ in range(SCANS + 4)
        ]
    patches = [{"image": each["image"][:, 24:72, 24:72, 2:18]} for each in scans[SCANS:]]
    enlarged = [
        {
            "image": interpolate(each["image"][None], ENLARGED, mode="trilinear")[0],
            "label": interpolate(each["label"][None].byte(), ENLARGED)[0],
        }
        for each in scans[:SCANS]
    ]
    return net, DataLoader(patches, 4), DataLoader(enlarged)


class ReturningLogits(Segmenter):
    """With no ``argmax`` of its own, which is a quarter of the other steps' time on a CPU."""

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return LGG_INFERER(batch["image"], self.net)


def window_predict(layer: str | None, data: Path, repeats: int) -> dict[str, str]:
    (net, patches, scans), found = lgg(data), {}
    for returns, module in {"labels": WindowedSegmenter(net), "logits": ReturningLogits(net)}.items():
        compass = CompassCallback(layer, alpha=0.5)
        if layer:
            compass.fit_directions(module, patches)
        compass.calibrate(module, scans)
        title = f"predict, windows in a step that returns {returns}, at {f'`{layer[4:]}`' if layer else 'the logits'}"
        (found[title],) = time_ratios(
            loop("predict", module, scans), [loop("predict", module, scans, compass)], repeats
        )
    return found


def window_validate(steps: int, data: Path, repeats: int) -> dict[str, str]:
    net, _, scans = lgg(data)
    runs = {"both steps run the windows": (WindowedSegmenter(net), CompassCallback(alpha=0.5))}
    if steps == 1:
        runs = {
            "only `validation_step` runs them": (ValidatingWindows(net), CompassCallback(alpha=0.5)),
            "only `validation_step` runs them, with `inferer=`": (
                ValidatingWindows(net),
                CompassCallback(alpha=0.5, inferer=LGG_INFERER),
            ),
            "only `predict_step` runs them": (PredictingWindows(net), CompassCallback(alpha=0.5)),
        }
    loops = [loop("validate", module, scans, compass) for module, compass in runs.values()]
    ratios = time_ratios(loop("validate", ValidatingWindows(net), scans), loops, min(repeats, 3))
    return {f"validate, {title}": ratio for title, ratio in zip(runs, ratios, strict=True)}


def serving(data: Path, repeats: int) -> dict[str, str]:
    """One call of ``compass.predict`` a scan, from a loaded calibration, over the step's own work."""
    net, _, enlarged = lgg(data)
    jobs = {"an enlarged scan in windows": (ReturningLogits(net), list(enlarged))}
    if (data / "lgg").is_dir():
        scans = read_scans(data / "lgg", "heldout")[:12]
        jobs["a scan as stored, in windows"] = ReturningLogits(net), list(DataLoader(scans))
        images = list(read_cases(data / "kvasir", "heldout", 48).loader(batch_size=1))
        jobs["a 2D image"] = Segmenter(trained(data / "kvasir", "unet")), images
    found = {}
    for title, (module, batches) in jobs.items():
        (first := CompassCallback(alpha=0.5)).calibrate(module.eval(), batches)
        with tempfile.TemporaryDirectory() as folder:
            first.save(path := Path(folder, "calibration.json"))
            (compass := CompassCallback(alpha=0.5)).load(path)
        compass.predict(module, batches[:1])

        @torch.no_grad()
        def bare(module: Any = module, batches: list = batches) -> None:
            for batch in batches:
                module.predict_step(batch, 0)

        def served(module: Any = module, batches: list = batches, compass: Any = compass) -> None:
            for batch in batches:
                compass.predict(module, [{"image": batch["image"]}])

        (found[f"serving one after another, after the first: {title}"],) = time_ratios(bare, [served], repeats)
    return found


class Organs(Segmenter):
    """Its network costs next to nothing, which leaves our own time and memory to be seen."""

    def __init__(self, classes: int, window: tuple[int, ...] | None = None) -> None:
        super().__init__(nn.Conv3d(1, classes, 1))
        # Each class wins on a band of intensities.
        centres = torch.linspace(-2, 2, classes)
        self.net.weight.data, self.net.bias.data = (2 * classes * centres).view(-1, 1, 1, 1, 1), -classes * centres**2
        self.inferer = window and SlidingWindowInferer(window, 1, overlap=0.25)

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return self.inferer(batch["image"], self.net) if self.inferer else self.net(batch["image"])


def organs(classes: int, shape: tuple[int, ...], count: int) -> DataLoader:
    images = interpolate(torch.randn(count, 1, 6, 6, 6), shape, mode="trilinear")
    labels = ((images + 0.02 + 2) / 4 * (classes - 1)).round().clamp(0, classes - 1).byte()
    return DataLoader([{"image": image, "label": label} for image, label in zip(images, labels, strict=True)])


def many_classes(data: Path, repeats: int) -> dict[str, str]:
    module, scans, found = Organs(100), organs(100, (96, 96, 96), 6), {}
    compass = CompassCallback(metric=Volume.per_class(100), alpha=0.5)
    with torch.no_grad():
        argmax = partial(module.net(next(iter(scans))["image"]).argmax, 1)
    for stage in ("validate", "predict"):
        plain, ours = loop(stage, module, scans), loop(stage, module, scans, compass)
        ratios = [(seconds(ours) - seconds(plain)) / len(scans) / seconds(argmax) for _ in range(repeats)]
        found[f"100 classes at 96³, {stage}: our time over one `argmax`"] = median_and_quartiles(ratios)
    return found


def memory(data: Path, repeats: int) -> dict[str, str]:
    found = {}
    for classes, shape, window in (
        (100, (96,) * 3, None),
        (14, (256, 256, 160), None),
        (14, (256, 256, 160), (96,) * 3),
    ):
        module, scans = Organs(classes, window), organs(classes, shape, 1)
        compass, size = (
            CompassCallback(metric=Volume.per_class(classes), alpha=0.5),
            4 * classes * torch.Size(shape).numel(),
        )
        extra = [
            (peak_bytes(loop(stage, module, scans, compass)) - peak_bytes(loop(stage, module, scans))) / size
            for stage in ("validate", "predict")
        ]
        title = f"{classes} classes at {' x '.join(map(str, shape))}{', in windows' if window else ''}"
        found[f"{title}: extra peak memory over the logits', validate / predict"] = "{:.2f} / {:.2f}".format(*extra)
    return found


def auto_in_3d(data: Path, repeats: int) -> dict[str, str]:
    """With under 20 cases no layer is tried, so 24 is the harder test."""
    has_data, found = (data / "hippocampus").is_dir(), {}
    net = trained(data / "hippocampus", "unet") if has_data else build("unet", 3)
    for count in (16, 24):
        noise = Cases(torch.randn(count, 1, *VOLUME_SHAPE), torch.randint(3, (count, 1, *VOLUME_SHAPE)), [""] * count)
        cases, ratios = read_cases(data / "hippocampus", "train", count) if has_data else noise, []
        for _ in range(min(repeats, 3)):
            watch, compass = Stopwatch(), CompassCallback("auto", {"a": Volume(1), "b": Volume(2), "both": Volume()})
            quiet_trainer(compass, watch, max_epochs=1).fit(
                Learner(copy.deepcopy(net).train(), "unet", dims=3), cases.loader()
            )
            ratios.append(watch.end / watch.epoch)
        found[f"`auto` in 3D, three metrics, {count} volumes, over one epoch"] = median_and_quartiles(ratios)
    return found


def calibration_size(data: Path, repeats: int) -> dict[str, str]:
    module, loops = Segmenter(nn.Conv2d(1, 1, 1)), []

    def cases(count: int, batch_size: int) -> DataLoader:
        images = torch.randn(count, 1, 8, 8)
        return DataLoader(
            [{"image": x, "label": x > 0, "site": index % 20} for index, x in enumerate(images)], batch_size
        )

    for count in (2000, 20_000):
        compass = CompassCallback(guarantee=Guarantee("site"))
        compass.calibrate(module, cases(count, 500))
        loops.append(loop("predict", module, cases(3200, 32), compass))
    return {"a batch with 20,000 calibration cases, over 2,000": time_ratios(loops[0], loops[1:], repeats)[0]}


def transfers(data: Path, repeats: int) -> dict[str, str]:
    """In a process of its own, since the emulated device cannot be taken out again."""
    tests = Path(__file__).resolve().parents[1] / "tests"
    with tempfile.TemporaryDirectory() as folder:
        command, variables = (
            [sys.executable, tests / "trainer" / "device_jobs.py", "transfers"],
            {"PYTHONPATH": str(tests)},
        )
        done = subprocess.run(
            command, cwd=folder, env=os.environ | variables, capture_output=True, text=True, check=True
        )
    return {
        f"transfers a batch at {'the logits' if layer == 'None' else 'a layer'}, validate / predict; then with more "
        "classes, windows and cases": "; ".join("{} / {}".format(*each) for each in counts)
        for layer, counts in json.loads(done.stdout.splitlines()[-1]).items()
    }


ROWS = {
    "window-predict": partial(window_predict, None),
    "window-layer": partial(window_predict, "net.model.1"),
    "window-one-step": partial(window_validate, 1),
    "window-both-steps": partial(window_validate, 2),
    "serving": serving,
    "classes": many_classes,
    "memory": memory,
    "auto-3d": auto_in_3d,
    "calibration-size": calibration_size,
    "transfers": transfers,
}
