"""The cohort's mean with 50 labelled cases. Each set's held-out cases are the population, and are drawn from anew."""

import argparse
from pathlib import Path

import numpy as np
import torch
from public_data import DATA_ROOT
from saved_logits import NETWORKS, held_out
from scipy import stats

from lightning_compass import Calibrator, Interval, Scores, Volume, cohort_mean, read_masks

LABELLED, NEW, ALPHA = 50, 300, 0.1


def study(truth: torch.Tensor, estimate: torch.Tensor, draws: int) -> np.ndarray:
    """Our coverage and width over the labels' own; then the coverage of the labels' t interval, and the estimates'."""
    generator, mean, found = torch.Generator().manual_seed(0), truth.mean(), []
    for _ in range(draws):
        old, new = (torch.randint(len(truth), (count,), generator=generator) for count in (LABELLED, NEW))
        ours = cohort_mean(Scores(estimate[old], *[truth[old]] * 3, ""), Interval(*[estimate[new]] * 3, ""), ALPHA)
        plain = [
            stats.t.interval(1 - ALPHA, len(each) - 1, each.mean(), stats.sem(each))
            for each in (truth[old].numpy(), estimate[new].numpy())
        ]
        found.append(
            [ours.covers(mean).item(), ours.width.item(), np.ptp(plain[0]), *(a <= mean <= b for a, b in plain)]
        )
    coverage, width, own_width, *others = np.mean(found, 0)
    return np.array([coverage, width / own_width, *others])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--draws", type=int, default=4000)
    arguments = parser.parse_args()
    data, sets, widths = arguments.data, {}, []
    for name in NETWORKS:
        cases = held_out(data, name)
        sets[name] = [torch.stack([(case[key] > 0).sum() for case in cases]).double() for key in ("label", "image")]
    predictions, truths = read_masks(data / "nnunet" / "hippocampus"), read_masks(data / "hippocampus" / "masks")
    scores = Calibrator(Volume(1, unit="mL")).calibrate(predictions, truths).scores["volume"]
    sets["Anterior hippocampus, nnU-Net"] = [scores.truth, scores.estimate]
    print("| | Skewness | Coverage | Width | The labels' coverage | The estimates' coverage |\n" + "| --- " * 6 + "|")
    for name, (truth, estimate) in sets.items():
        coverage, width, labels, estimates = study(truth, estimate, arguments.draws)
        widths.append(width)
        print(
            f"| {name} | {stats.skew(truth):.1f} | {coverage:.3f} | {width:.2f} | {labels:.3f} | {estimates:.3f} |",
            flush=True,
        )
    print(f"Mean width {np.mean(widths):.2f}")


if __name__ == "__main__":
    main()
