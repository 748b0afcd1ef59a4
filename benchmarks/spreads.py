"""The default spread and the bound on Dice on every data set, by what the prediction brings.

Each set's held-out cases are measured once, and then split 100 times: 100 calibrate, or two thirds of a small set.
Results are cached in --cache; delete it after changing the package.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from compare_tables import markdown
from public_data import DATA_ROOT
from saved_logits import FURTHER_STRUCTURES, NETWORKS, held_out

from lightning_compass import (
    Area,
    Calibrator,
    CompassWarning,
    Count,
    Diameter,
    Dice,
    Measurements,
    Perimeter,
    Prediction,
    Surface,
    Volume,
    conformal_quantile,
    read_masks,
)
from lightning_compass.files.tables import read_table

ALPHA, SPLITS, CALIBRATION_CASES = 0.1, 100, 100
MASK, IMAGE, LOGITS, BOTH, SECOND = BRINGS = (
    "The mask alone",
    "The mask and the image",
    "Logits",
    "Logits and the image",
    "The mask and a second network's",
)
WITH_LOGITS = [name for name in NETWORKS | FURTHER_STRUCTURES if "hippocampus" not in name]
"""The rows of the mean. The hippocampus and PI-CAI count in the worst row only."""


@dataclass
class DataSet:
    """``predictions`` has the cases by what they bring. Without true masks there is only the size."""

    predictions: dict[str, Any]
    truths: Any
    metrics: dict[str, Any]


def metrics_for(dims: int, label: int | None = None) -> dict[str, Any]:
    size, boundary = (Area, Perimeter) if dims == 2 else (Volume, Surface)
    shapes = {"boundary": boundary(label), "diameter": Diameter(label), "count": Count(label)}
    return {"size": size(label), "dice": Dice(label), **shapes}


def from_logits(data: Path, name: str) -> DataSet:
    cases = held_out(data, name)
    logits, images = ([case[key][0] for case in cases] for key in ("image", "scan"))
    masks = [own[0] > 0 for own in logits]
    predictions = {
        MASK: masks,
        IMAGE: [Prediction(mask, image=image) for mask, image in zip(masks, images, strict=True)],
        LOGITS: [Prediction(logits=own) for own in logits],
        BOTH: [Prediction(logits=own, image=image) for own, image in zip(logits, images, strict=True)],
    }
    if name.startswith(("Kvasir", "EBHI")):
        data_set, network = name.split()
        seconds = held_out(data, f"{data_set} {'SegResNet' if network == 'U-Net' else 'U-Net'}")
        pairs = zip(masks, seconds, strict=True)
        predictions[SECOND] = [Prediction(mask, members=[second["image"][0, 0] > 0]) for mask, second in pairs]
    return DataSet(predictions, [case["label"][0, 0] for case in cases], metrics_for(masks[0].ndim))


def from_nnunet(data: Path, label: int) -> DataSet:
    folder, scans = data / "nnunet" / "hippocampus", data / "hippocampus"
    predictions = {MASK: read_masks(folder), IMAGE: read_masks(folder, images=scans / "images")}
    return DataSet(predictions, read_masks(scans / "masks"), metrics_for(3, label))


def prostate_glands(data: Path) -> DataSet:
    """The truths are the volumes that the radiologists reported."""
    folder = data / "picai"
    rows = [row.cells for row in read_table(folder / "marksheet.csv", ["patient_id"]).rows]
    rows = [row for row in rows if row["prostate_volume"]]
    reported = {f"{row['patient_id']}_{row['study_id']}": float(row["prostate_volume"]) for row in rows}
    predictions = {
        MASK: read_masks(folder / "gland"),
        SECOND: read_masks(folder / "gland", members=[folder / "gland_second"]),
    }
    return DataSet(predictions, reported, {"size": Volume(unit="mL")})


def prostate_lesions(data: Path) -> DataSet:
    folder = data / "picai"
    metrics = {"size": Volume(unit="mL"), "dice": Dice()}
    return DataSet({MASK: read_masks(folder / "lesions")}, read_masks(folder / "lesion_labels"), metrics)


def data_sets(data: Path) -> dict[str, Callable[[], DataSet]]:
    names = [*sorted(WITH_LOGITS), "Anterior hippocampus", "Posterior hippocampus"]
    return {name: lambda name=name: from_logits(data, name) for name in names} | {
        "Anterior hippocampus, nnU-Net": lambda: from_nnunet(data, 1),
        "Posterior hippocampus, nnU-Net": lambda: from_nnunet(data, 2),
        "PI-CAI glands": lambda: prostate_glands(data),
        "PI-CAI lesions": lambda: prostate_lesions(data),
    }


def splits(measurements: Measurements) -> Iterator[tuple[Measurements, Measurements]]:
    labelled = measurements.rows.has_truth.numpy()[: len(measurements)].nonzero()[0]
    size = min(CALIBRATION_CASES, 2 * len(labelled) // 3)
    for seed in range(SPLITS):
        order = np.random.default_rng(seed).permutation(labelled)
        yield measurements[order[:size]], measurements[order[size:]]


def pinball_loss(bound: torch.Tensor | float, truth: torch.Tensor) -> float:
    return float(torch.maximum(ALPHA * (truth - bound), (1 - ALPHA) * (bound - truth)).mean())


def study(data_set: DataSet, brings: str) -> dict[str, dict[str, float]]:
    """Each metric's figures, as means over the splits."""
    metrics = data_set.metrics
    if brings in (LOGITS, BOTH):  # benchmarks/measurements.py has the other measures with logits
        metrics = {name: metric for name, metric in metrics.items() if name in ("size", "dice")}
    calibrator = Calibrator(metrics, ALPHA)
    figures: dict[str, list[float]] = {}
    for old, new in splits(calibrator.measure(data_set.predictions[brings], data_set.truths)):
        logged = calibrator.calibrate(old).test(new)
        if "dice" in metrics:
            tested = calibrator.evaluation["dice"]
            single_bound = max(0.0, 1 - conformal_quantile(1 - calibrator.scores["dice"].truth, ALPHA))
            logged["compass/dice/loss"] = pinball_loss(tested.interval.lower, tested.truth)
            logged["compass/dice/single_loss"] = pinball_loss(single_bound, tested.truth)
            logged["compass/dice/bound"] = float(tested.interval.lower.mean())
            logged["compass/dice/single_bound"] = single_bound
        for key, value in logged.items():
            figures.setdefault(key, []).append(value)
    by_metric: dict[str, dict[str, float]] = {}
    for key, values in figures.items():
        _, metric, figure = key.split("/")
        by_metric.setdefault(metric, {})[figure] = float(np.mean(values))
    return by_metric


def width_and_score(figures: dict[str, float]) -> list[float]:
    """Where split conformal prediction's intervals have no width, nor have ours, which counts as a tie."""
    pairs = [(figures[key], figures[f"split_cp_{key}"]) for key in ("width", "interval_score")]
    return [ours / theirs if ours != theirs else 1.0 for ours, theirs in pairs]


def relative_loss(figures: dict[str, float]) -> list[float]:
    return [figures["loss"] / figures["single_loss"]]


def print_table(results: dict, metric: str, ratios: Callable[[dict], list[float]], has_rows: bool = True) -> None:
    def column(brings: str) -> dict[str, dict[str, float]]:
        return {name: own[brings][metric] for name, own in results.items() if metric in own.get(brings, {})}

    def cell(values: Any, digits: int = 2) -> str:
        return " / ".join(f"{value:.{digits}f}" for value in values)

    columns = {brings: column(brings) for brings in BRINGS if column(brings)}
    rows = {name: [] for name in results} if has_rows else {}
    means, worsts, coverages = [], [], []
    for by_name in columns.values():
        for name, row in rows.items():
            row.append(cell(ratios(by_name[name])) if name in by_name else "")
        means.append(cell(np.mean([ratios(own) for name, own in by_name.items() if name in WITH_LOGITS], 0), 3))
        worsts.append(cell(np.max([ratios(own) for own in by_name.values()], 0), 3))
        coverage = [own["coverage"] for own in by_name.values()]
        coverages.append(f"{min(coverage):.3f} to {max(coverage):.3f}")
    rows |= {"**Mean**": means, "**Worst**": worsts, "Coverage": coverages}
    print(markdown([metric, *columns], [[name, *row] for name, row in rows.items()]), "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cache", type=Path, default=Path("outputs/spreads"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    results = {}
    for name, load in data_sets(arguments.data).items():
        if not (path := arguments.cache / f"{name}.json").exists():
            data_set = load()
            path.write_text(json.dumps({brings: study(data_set, brings) for brings in data_set.predictions}))
        results[name] = json.loads(path.read_text())

    print_table(results, "size", width_and_score)
    print_table(results, "dice", relative_loss)
    print_table(results, "dice", lambda figures: [figures["bound"], figures["single_bound"]])
    for metric in ("boundary", "diameter", "count"):
        print_table(results, metric, width_and_score, has_rows=False)


if __name__ == "__main__":
    main()
