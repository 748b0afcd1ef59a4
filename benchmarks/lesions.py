"""Each lesion's intervals on real data, beside one margin for all lesions and beside pooling them as if independent.

Each set's held-out scans are measured once, and then split 100 times: 100 calibrate, or two thirds of a small set.
Parts under 4 pixels are dropped. Results are cached in --cache; delete it after changing the package.
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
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
AS_GIVEN = (*NETWORKS, PROSTATE + ALONE)
"""With logits wherever there are any."""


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


def print_intervals(results: dict[str, dict[str, float]]) -> None:
    def figures_of(name: str, metric: str) -> list[float]:
        own = {key.removeprefix(f"lesions/{metric}/"): value for key, value in results[name].items()}
        ratios = [own[key] / own[f"split_cp_{key}"] for key in ("width", "interval_score")]
        return [own["coverage"], *ratios, own["largest"]]

    def mean_row(title: str, names: Sequence[str]) -> list[str]:
        cells = [title]
        for metric in ("size", "diameter"):
            coverage, width, score, largest = np.mean([figures_of(name, metric) for name in names], 0)
            cells += [f"{coverage:.3f}", f"{width:.2f} / {score:.2f}", f"{largest:.2f}"]
        return cells

    rows = [mean_row(name.removesuffix(ALONE), [name]) for name in AS_GIVEN]
    rows.append(mean_row("**Mean**", AS_GIVEN))
    rows.append(mean_row("Mean of all six from masks alone", [name for name in results if name.endswith(ALONE)]))
    others = ["Width / interval score", "Largest fifth covered"]
    print(markdown(["Data", "Size: coverage", *others, "Diameter: coverage", *others], rows), "\n")


def print_errors(results: dict[str, dict[str, float]]) -> None:
    keys = "pooled", "lesions/false_share", "lesions/missed_share", "missed_lesions/width", "missed_lesions/coverage"
    rows = [[name.removesuffix(ALONE), *(f"{results[name][key]:.2f}" for key in keys)] for name in AS_GIVEN]
    headings = ["Data", "Coverage if pooled", "False", "Missed", "Mean bound on the missed", "Its coverage"]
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
    print_intervals(results)
    print_errors(results)


if __name__ == "__main__":
    main()
