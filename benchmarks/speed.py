"""What the callback costs: medians of a loop with it over the same loop without it, alternated in one process."""

import argparse
import copy
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import paper_reference
import torch
from compare_tables import markdown
from lightning import Callback
from monai.inferers import sliding_window_inference
from networks import Segmenter, build, quiet_trainer, trained
from public_data import DATA_ROOT, VOLUME_SHAPE, Cases, read_cases
from torch.profiler import ProfilerActivity, profile
from train import Learner

from lightning_compass import CompassCallback, CompassWarning, Volume

Run = Callable[[], Any]
_TOLERANCE = 2**-8  # the widest gap between the package's search steps


def windowed(module: Segmenter, batch: dict[str, Any]) -> torch.Tensor:
    return sliding_window_inference(batch["image"], VOLUME_SHAPE, 4, module)


class WindowedSegmenter(Segmenter):
    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> torch.Tensor:
        return windowed(self, batch)


def seconds(run: Run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def time_ratios(baseline: Run, runs: list[Run], repeats: int) -> list[str]:
    """Each run is set against the baselines just before and after it, since a shared machine's speed drifts."""
    ratios: list[list[float]] = [[] for _ in runs]
    before = seconds(baseline)
    for _ in range(repeats):
        for run, found in zip(runs, ratios, strict=True):
            own, after = seconds(run), seconds(baseline)
            found.append(2 * own / (before + after))
            before = after
    return [median_and_quartiles(each) for each in ratios]


def median_and_quartiles(ratios: Iterable[float]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(list(ratios), [0.5, 0.25, 0.75]))


def peak_bytes(run: Run) -> int:
    """The most tensor memory held at once, which is what fills a GPU. It leaves out the weights and the data set."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        run()
    events = (each for each in profiler.profiler.kineto_results.events() if each.name() == "[memory]")
    changes = [each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


def loop(stage: str, module: Segmenter, cases: Cases, *callbacks: Callback) -> Run:
    options = {"verbose": False} if stage == "validate" else {"return_predictions": False}
    loader = cases.loader(1 if isinstance(module, WindowedSegmenter) else None)
    return lambda: getattr(quiet_trainer(*callbacks), stage)(module, loader, **options)


def loop_rows(
    label: str, module: Segmenter, train: Cases, cases: Cases, variants: list, repeats: int, **options: Any
) -> list:
    callbacks = [
        CompassCallback(layer and f"net.{layer}", response=response, **options) for layer, response in variants
    ]
    for compass in callbacks:
        if compass.layer:
            compass.fit_directions(module, train.loader())
    few = _first(cases, 2 if isinstance(module, WindowedSegmenter) else 32)
    times, peaks = [], []
    for stage in ("validate", "predict"):
        # Validate is timed last, so that predict has the calibration of all the cases.
        plain_peak = peak_bytes(loop(stage, module, few))
        peaks.append([f"{peak_bytes(loop(stage, module, few, compass)) / plain_peak:.2f}" for compass in callbacks])
        times.append(
            time_ratios(loop(stage, module, cases), [loop(stage, module, cases, each) for each in callbacks], repeats)
        )
    return [
        [label, f"`{layer}`" if layer else "logits", response, *(column[index] for column in times + peaks)]
        for index, (layer, response) in enumerate(variants)
    ]


def against_the_paper(module: Segmenter, train: Cases, cases: Cases, repeats: int) -> str:
    compass = CompassCallback("net.model.1", response="endpoint")
    compass.fit_directions(module, train.loader())
    directions, cases = compass.directions["area"], _first(cases, 32)

    def one_at_a_time() -> None:
        for image, mask in zip(cases.images, cases.masks, strict=True):
            case = paper_reference.Case(module.net.eval(), module.net.model[1], directions.components, image)
            case.score(int(mask.sum()), 16 * directions.probe, _TOLERANCE)

    return time_ratios(loop("validate", module, cases, compass), [one_at_a_time], min(repeats, 3))[0]


class Stopwatch(Callback):
    """Placed after the callback under test, it splits a fit into its steps and its end."""

    def on_train_start(self, *_: Any) -> None:
        self.start = time.perf_counter()
        self.marks = [self.start]

    def on_train_batch_end(self, *_: Any) -> None:
        self.marks.append(time.perf_counter())

    def on_train_end(self, *_: Any) -> None:
        self.epoch = time.perf_counter() - self.start
        self.step = statistics.median(after - before for before, after in pairwise(self.marks))

    def on_fit_end(self, *_: Any) -> None:
        self.end = time.perf_counter() - self.start - self.epoch


def fit_ratios(module: Segmenter, train: Cases, repeats: int) -> dict[str, str]:
    def fit(*callbacks: Callback) -> Stopwatch:
        watch = Stopwatch()
        learner = Learner(copy.deepcopy(module.net).train(), "unet")
        quiet_trainer(*callbacks, watch, max_epochs=1).fit(learner, train.loader(shuffle=True))
        return watch

    rounds = [(fit(), fit(CompassCallback("net.model.1")), fit(CompassCallback("auto"))) for _ in range(repeats)]
    return {
        "training steps": median_and_quartiles(
            (named.step + auto.step) / 2 / plain.step for plain, named, auto in rounds
        ),
        "`on_fit_end` at `model.1`, over one epoch": median_and_quartiles(
            named.end / plain.epoch for plain, named, _ in rounds
        ),
        "`on_fit_end` with `auto`, over one epoch": median_and_quartiles(
            auto.end / plain.epoch for plain, _, auto in rounds
        ),
    }


def growth(module: Segmenter, train: Cases, cases: Cases, repeats: int) -> dict[str, str]:
    compass = CompassCallback("net.model.1")
    compass.fit_directions(module, train.loader())
    few = _first(cases, 64)
    many = Cases(few.images.repeat(10, 1, 1, 1), few.masks.repeat(10, 1, 1, 1), few.groups * 10)
    runs = [loop("validate", module, each, compass) for each in (few, many)]
    return {
        "ten times the calibration cases: time": time_ratios(runs[0], runs[1:], repeats)[0],
        "ten times the calibration cases: peak memory": f"{peak_bytes(runs[1]) / peak_bytes(runs[0]):.2f}",
    }


def setting(folder: Path, architecture: str, cases: int, dims: int = 2) -> tuple[torch.nn.Module, Cases, Cases]:
    """The trained network with real cases, or without the data an untrained one with noise."""
    if (folder / f"{architecture}.pt").exists():
        return (
            trained(folder, architecture),
            read_cases(folder, "train", 128 if dims == 2 else 8),
            read_cases(folder, "heldout", cases),
        )
    print(f"No {architecture}.pt in {folder}: using random weights and images, on which searches are not typical.")
    shape = (3, 128, 128) if dims == 2 else (1, *VOLUME_SHAPE)
    train, heldout = (
        Cases(torch.rand(n, *shape), torch.rand(n, 1, *shape[1:]) < 0.3, [""] * n)
        for n in (128 if dims == 2 else 8, cases)
    )
    return build(architecture, dims).eval(), train, heldout


def _first(cases: Cases, count: int) -> Cases:
    return Cases(cases.images[:count], cases.masks[:count], cases.groups[:count])


def main() -> None:
    parts = ["unet", "deep", "segresnet", "window", "paper", "fit", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cases", type=int, default=208)
    parser.add_argument("--repeats", type=int, default=15)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    torch.manual_seed(0)
    repeats, few_repeats = arguments.repeats, min(arguments.repeats, 5)
    net, train, cases = setting(arguments.data / "kvasir", "unet", arguments.cases)
    unet, rows, others = Segmenter(net), [], {}
    if "unet" in arguments.only:
        variants = [(layer, response) for layer in (None, "model.1") for response in ("linear", "endpoint")]
        rows += loop_rows("U-Net", unet, train, cases, variants, repeats)
    if "deep" in arguments.only:
        deep = "model.1.submodule.1"
        variants = [("model.1", "envelope"), ("model.1", "tta"), (deep, "linear"), (deep, "endpoint")]
        rows += loop_rows("U-Net", unet, train, cases, variants, few_repeats)
    if "segresnet" in arguments.only:
        net = setting(arguments.data / "kvasir", "segresnet", 1)[0]
        variants = [(None, "linear"), ("up_layers.2", "linear"), ("up_layers.0", "linear")]
        rows += loop_rows("SegResNet", Segmenter(net), train, cases, variants, few_repeats)
    if "window" in arguments.only:
        net, patches, volumes = setting(arguments.data / "hippocampus", "unet", 2, dims=3)
        tiled = Cases(*(each.repeat(1, 1, 2, 2, 2) for each in (volumes.images, volumes.masks)), volumes.groups)
        variants, options = (
            [(None, "linear"), ("model.1", "linear")],
            {"metric": Volume(), "forward": windowed, "alpha": 0.5},
        )
        rows += loop_rows("3D sliding window", WindowedSegmenter(net), patches, tiled, variants, few_repeats, **options)
    measures = {
        "paper": lambda: {
            "the paper's bisection, over our calibration": against_the_paper(unet, train, cases, repeats)
        },
        "fit": partial(fit_ratios, unet, train, repeats),
        "growth": partial(growth, unet, train, cases, few_repeats),
    }
    for part in (each for each in measures if each in arguments.only):
        others |= measures[part]()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {len(cases)} cases\n")
    print(
        markdown(["Network", "Layer", "Response", "validate", "predict", "validate memory", "predict memory"], rows),
        "\n",
    )
    print(markdown(["Measure", "Ratio"], [list(each) for each in others.items()]))


if __name__ == "__main__":
    main()
