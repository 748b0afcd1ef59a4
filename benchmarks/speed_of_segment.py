"""The rows of `make bench` for ``segment=``: its loops over the plain ones, and serving."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from networks import LGG_INFERER, Segmenter, trained
from public_data import read_cases
from speed_at_scale import ReturningLogits, lgg, loop
from timing import time_ratios
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader

from lightning_compass import CompassCallback, Prediction

Segment = Callable[[Any, Any], list[Prediction]]


def whole_images(module: nn.Module, batch: dict[str, Any]) -> list[Prediction]:
    return Prediction.batch(logits=module(batch["image"]))


def in_windows(module: nn.Module, batch: dict[str, Any]) -> list[Prediction]:
    return Prediction.batch(logits=LGG_INFERER(batch["image"], module))


class WithNoStep(Segmenter):
    predict_step = lightning.LightningModule.predict_step


class ReturningPredictions(Segmenter):
    def __init__(self, net: nn.Module, segment: Segment) -> None:
        super().__init__(net)
        self.segment = segment

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Any:
        return self.segment(self, batch)


def predict_ratios(
    title: str, plain: Segmenter, segment: Segment, train: DataLoader, cases: DataLoader, repeats: int
) -> dict[str, str]:
    """``plain`` has a step that returns the logits and does nothing else."""
    at_logits = CompassCallback(alpha=0.5, segment=segment)
    at_layer = CompassCallback("net.model.1", alpha=0.5, segment=segment)
    at_layer.fit_directions(plain, train)
    for compass in (at_logits, at_layer):
        compass.calibrate(plain, cases)
    no_step = WithNoStep(plain.net)
    own_step = ReturningPredictions(plain.net, segment)
    # On the first batch both the step and segment run, which weighs less in a longer loop.
    tenfold = DataLoader(ConcatDataset([cases.dataset] * 10), cases.batch_size)
    few = min(repeats, 3)
    rows = {
        "no `predict_step`": (no_step, cases, at_logits, repeats),
        "a step that returns `Prediction`s": (own_step, cases, at_logits, repeats),
        "the same, on ten times as many": (own_step, tenfold, at_logits, few),
        "a step that returns logits": (plain, cases, at_logits, few),
        "no `predict_step`, at `model.1`": (no_step, cases, at_layer, few),
    }
    found = {}
    for name, (module, loader, compass, rounds) in rows.items():
        baseline = loop("predict", plain, loader)
        (found[f"{title}, {name}"],) = time_ratios(baseline, [loop("predict", module, loader, compass)], rounds)
    return found


def images(data: Path, repeats: int) -> dict[str, str]:
    folder = data / "kvasir"
    train, cases = read_cases(folder, "train", 128).loader(), read_cases(folder, "heldout", 208).loader()
    return predict_ratios("208 images", Segmenter(trained(folder, "unet")), whole_images, train, cases, repeats)


def windows(data: Path, repeats: int) -> dict[str, str]:
    net, patches, scans = lgg(data)
    return predict_ratios("4 scans in windows", ReturningLogits(net), in_windows, patches, scans, repeats)


def serving(data: Path, repeats: int) -> dict[str, str]:
    module = Segmenter(trained(data / "kvasir", "unet")).eval()
    batches = list(read_cases(data / "kvasir", "heldout", 48).loader(batch_size=1))
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"alpha": 0.5, "segment": whole_images, "calibration_file": Path(folder, "calibration.json")}
        CompassCallback(**arguments).calibrate(module, batches)
        compass = CompassCallback(**arguments)
        compass.predict(module, batches[:1])

    @torch.no_grad()
    def bare() -> None:
        for batch in batches:
            module.predict_step(batch, 0)

    def served() -> None:
        for batch in batches:
            compass.predict(module, [{"image": batch["image"]}])

    return {"serving one 2D image from a loaded calibration": time_ratios(bare, [served], repeats)[0]}


ROWS = {"segment-images": images, "segment-windows": windows, "segment-serving": serving}
