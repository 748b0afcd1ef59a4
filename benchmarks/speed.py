"""What the callback costs: medians of a loop with it over the same loop without it, alternated in one process."""

import argparse
import copy
import warnings
from itertools import product
from pathlib import Path

import paper_reference
import speed_at_scale
import speed_of_segment
import torch
from compare_tables import markdown
from lightning import Callback
from networks import Segmenter, build, quiet_trainer, trained
from public_data import DATA_ROOT, Cases, read_cases
from timing import Run, Stopwatch, median_and_quartiles, peak_bytes, time_ratios
from train import Learner

from lightning_compass import CompassCallback, CompassWarning

_TOLERANCE = 2**-8  # the widest gap between the package's search steps


def loop(stage: str, module: Segmenter, cases: Cases, *callbacks: Callback) -> Run:
    options = {"verbose": False} if stage == "validate" else {"return_predictions": False}
    loader = cases.loader()
    return lambda: getattr(quiet_trainer(*callbacks), stage)(module, loader, **options)


def loop_rows(
    label: str,
    module: Segmenter,
    train: Cases,
    cases: Cases,
    variants: list,
    repeats: int,
    validation: Cases | None = None,
) -> list:
    callbacks = [
        CompassCallback(layer if layer in (None, "auto") else f"net.{layer}", response=response)
        for layer, response in variants
    ]
    for compass in callbacks:
        if compass.layer:
            compass.fit_directions(module, train.loader(), val_loader=validation and validation.loader())
    few = _first(cases, 32)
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


def against_the_paper(module: Segmenter, train: Cases, cases: Cases, repeats: int) -> dict[str, str]:
    compass = CompassCallback("net.model.1", response="endpoint")
    compass.fit_directions(module, train.loader())
    directions, cases = compass.directions["area"], _first(cases, 32)

    def one_at_a_time() -> None:
        for image, mask in zip(cases.images, cases.masks, strict=True):
            case = paper_reference.Case(module.net.eval(), module.net.model[1], directions.components, image)
            case.score(int(mask.sum()), 16 * directions.probe, _TOLERANCE)

    (ratio,) = time_ratios(loop("validate", module, cases, compass), [one_at_a_time], repeats)
    return {"the paper's bisection, over our calibration": ratio}


def fit_ratios(module: Segmenter, train: Cases, cases: Cases, repeats: int) -> dict[str, str]:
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


def setting(folder: Path, architecture: str, cases: int) -> tuple[torch.nn.Module, Cases, Cases]:
    """The trained network with real cases, or without the data an untrained one with noise."""
    if (folder / f"{architecture}.pt").exists():
        return (
            trained(folder, architecture),
            read_cases(folder, "train", 128),
            read_cases(folder, "heldout", cases),
        )
    print(f"No {architecture}.pt in {folder}: using random weights and images, on which searches are not typical.")
    shape = (3, 128, 128)
    train, heldout = (Cases(torch.rand(n, *shape), torch.rand(n, 1, *shape[1:]) < 0.3, [""] * n) for n in (128, cases))
    return build(architecture).eval(), train, heldout


def _first(cases: Cases, count: int) -> Cases:
    return Cases(cases.images[:count], cases.masks[:count], cases.groups[:count])


def loop_table(data: Path, only: list[str], count: int, repeats: int) -> list:
    rows, few_repeats = [], min(repeats, 3)
    net, train, cases = setting(data / "kvasir", "unet", count)
    if "unet" in only:
        variants = [(layer, response) for layer in (None, "model.1") for response in ("linear", "endpoint")]
        rows += loop_rows("U-Net", Segmenter(net), train, cases, variants, repeats)
    if "deep" in only:
        deep = "model.1.submodule.1"
        variants = [("model.1", "envelope"), ("model.1", "tta"), (deep, "linear"), (deep, "endpoint")]
        rows += loop_rows("U-Net", Segmenter(net), train, cases, variants, few_repeats)
    if "segresnet" in only:
        variants = [(None, "linear"), ("up_layers.2", "linear"), ("up_layers.0", "linear")]
        net = setting(data / "kvasir", "segresnet", 1)[0]
        rows += loop_rows("SegResNet", Segmenter(net), train, cases, variants, few_repeats)
    for name, architecture in product(("kvasir", "ebhi"), ("unet", "segresnet")) if "auto" in only else ():
        net, train, cases = setting(data / name, architecture, count + 100)
        validation = Cases(cases.images[count:], cases.masks[count:], cases.groups[count:])
        module, variants = Segmenter(net), [("auto", "linear")]
        rows += loop_rows(
            f"{name} {architecture}", module, train, _first(cases, count), variants, few_repeats, validation
        )
    return rows


def main() -> None:
    loops = ["unet", "deep", "segresnet", "auto"]
    measures = {"paper": against_the_paper, "fit": fit_ratios, "growth": growth}
    parts = [*loops, *measures, *speed_at_scale.ROWS, *speed_of_segment.ROWS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cases", type=int, default=208)
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    if set(loops) & set(arguments.only):
        header = ["Network", "Layer", "Response", "validate", "predict", "validate memory", "predict memory"]
        print(markdown(header, loop_table(arguments.data, arguments.only, arguments.cases, arguments.repeats)), "\n")
    print(markdown(["Measure", "Ratio"], []))
    for part in (each for each in arguments.only if each not in loops):
        if part in measures:
            net, train, cases = setting(arguments.data / "kvasir", "unet", 64)
            found = measures[part](Segmenter(net), train, cases, min(arguments.repeats, 3))
        elif part not in speed_of_segment.ROWS:
            found = speed_at_scale.ROWS[part](arguments.data, min(arguments.repeats, 5))
        elif (arguments.data / "kvasir").is_dir():
            found = speed_of_segment.ROWS[part](arguments.data, arguments.repeats)
        else:
            found = {part: "needs the public data"}
        for title, ratio in found.items():
            print(f"| {title} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
