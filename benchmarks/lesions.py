"""Each lesion's intervals on real data, beside one margin for all lesions and beside pooling them as if independent.

Each set's held-out scans are measured once, and then split 100 times: 100 calibrate, or two thirds of a small set.
Parts under 4 pixels are dropped. Results are cached in --cache; delete it after changing the package.
"""

import argparse
import json
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from compare_tables import markdown
from public_data import DATA_ROOT
from saved_logits import held_out
from spreads import ALPHA, splits

from lightning_compass import (
    Area,
    Calibrator,
    CompassWarning,
    Diameter,
    Lesions,
    Prediction,
    Volume,
    conformal_quantile,
    read_masks,
)

MIN_SIZE = 4
NETWORKS = ("EBHI U-Net", "EBHI SegResNet", "Kvasir U-Net", "Kvasir SegResNet", "LGG")
PROSTATE = "PI-CAI"
ALONE = ", masks alone"


def load(data: Path, name: str) -> tuple[Any, Any, dict[str, Any]]:
    """The predictions, the true masks, and the lesions' metrics."""
    if name.startswith(PROSTATE):
        metrics = {"size": Volume(unit="mL"), "diameter": Diameter(unit="mm")}
        return read_masks(data / "picai" / "lesions"), read_masks(data / "picai" / "lesion_labels"), metrics
    cases = held_out(data, name.removesuffix(ALONE))
    logits, truths = [case["image"][0] for case in cases], [case["label"][0, 0] for case in cases]
    predictions = [own[0] > 0 if name.endswith(ALONE) else Prediction(logits=own) for own in logits]
    return predictions, truths, {"size": Area() if truths[0].ndim == 2 else Volume(), "diameter": Diameter()}


def study(data: Path, name: str) -> dict[str, float]:
    """The logged values and a few more, as means over the splits."""
    predictions, truths, metrics = load(data, name)
    calibrator = Calibrator({"size": metrics["size"]}, ALPHA, lesions=Lesions(metrics, min_size=MIN_SIZE))
    figures = defaultdict(list)
    for old, new in splits(calibrator.measure(predictions, truths)):
        calibrator.calibrate(old).test(old)
        calibrated = calibrator.evaluation["lesions"].to_pandas().query("metric == 'size'")
        for key, value in calibrator.test(new).items():
            figures[key.removeprefix("compass/")].append(value)

        tested = calibrator.evaluation["lesions"].to_pandas()
        for metric, rows in tested.groupby("metric"):
            largest = rows[rows.estimate >= rows.estimate.quantile(0.8)]
            figures[f"lesions/{metric}/largest"].append(largest.truth.between(largest.lower, largest.upper).mean())
        margin = conformal_quantile((calibrated.truth - calibrated.estimate).abs().to_numpy(copy=True), ALPHA)
        sizes = tested.query("metric == 'size'")
        is_covered = (sizes.truth - sizes.estimate).abs() <= margin
        figures["pooled"].append(is_covered.groupby(sizes.case).mean().mean())
    return {key: float(np.nanmean(values)) for key, values in figures.items()}


def print_metric(results: dict[str, dict[str, float]], metric: str) -> None:
    def figures_of(name: str) -> list[float]:
        own = {key.removeprefix(f"lesions/{metric}/"): value for key, value in results[name].items()}
        ratios = [own[key] / own[f"split_cp_{key}"] for key in ("width", "interval_score")]
        return [own["coverage"], *ratios, own["largest"]]

    def row(title: str, figures: Any) -> list[str]:
        coverage, width, score, largest = figures
        return [title, f"{coverage:.3f}", f"{width:.2f} / {score:.2f}", f"{largest:.2f}"]

    main_names = [*NETWORKS, PROSTATE + ALONE]
    rows = [row(name, figures_of(name)) for name in main_names]
    rows.append(row("**Mean**", np.mean([figures_of(name) for name in main_names], 0)))
    alone = [figures_of(name) for name in results if name.endswith(ALONE)]
    rows.append(row("Mean of all six from masks alone", np.mean(alone, 0)))
    print(markdown([metric.capitalize(), "Coverage", "Width / interval score", "Largest fifth covered"], rows), "\n")


def print_errors(results: dict[str, dict[str, float]]) -> None:
    keys = "pooled", "lesions/false_share", "lesions/missed_share", "missed_lesions/width", "missed_lesions/coverage"
    rows = [[name, *(f"{results[name][key]:.2f}" for key in keys)] for name in (*NETWORKS, PROSTATE + ALONE)]
    headings = ["", "Coverage if pooled", "False", "Missed", "Bound on the missed", "Its coverage"]
    print(markdown(headings, rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cache", type=Path, default=Path("outputs/lesions"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in (*NETWORKS, *(name + ALONE for name in (*NETWORKS, PROSTATE))):
        if not (path := arguments.cache / f"{name}.json").exists():
            path.write_text(json.dumps(study(arguments.data, name)))
        results[name] = json.loads(path.read_text())
    print_metric(results, "size")
    print_metric(results, "diameter")
    print_errors(results)


if __name__ == "__main__":
    main()
