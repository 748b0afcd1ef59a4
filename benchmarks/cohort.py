"""The cohort's mean with 50 labelled cases. Each set's held-out cases are the population, and are drawn from anew."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from public_data import DATA_ROOT
from saved_logits import NETWORKS, held_out
from scipy import stats

from lightning_compass import Calibrator, Interval, Scores, Volume, cohort_mean, read_masks

LABELLED, NEW, ALPHA = 50, 300, 0.1
GROSS_ERRORS = {
    "An empty estimate": (1, 0),
    "An estimate four times too large": (1, 4),
    "A truth twice as large": (2, 1),
}


def study(truth: torch.Tensor, estimate: torch.Tensor, draws: int) -> np.ndarray:
    """Our coverage and width over the labels' own; the coverage of the labels' t interval, and the estimates'; and
    how often ours is warned of, and how often it misses with no warning.
    """
    generator, mean, found = torch.Generator().manual_seed(0), truth.mean(), []
    for _ in range(draws):
        old, new = (torch.randint(len(truth), (count,), generator=generator) for count in (LABELLED, NEW))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = cohort_mean(Scores(estimate[old], *[truth[old]] * 3, ""), Interval(*[estimate[new]] * 3, ""), ALPHA)
        plain = [
            stats.t.interval(1 - ALPHA, len(each) - 1, each.mean(), stats.sem(each))
            for each in (truth[old].numpy(), estimate[new].numpy())
        ]
        covers, others_cover = ours.covers(mean).item(), [lower <= mean <= upper for lower, upper in plain]
        found.append([covers, ours.width.item(), np.ptp(plain[0]), *others_cover, bool(caught), not (covers or caught)])
    coverage, width, own_width, *others = np.mean(found, 0)
    return np.array([coverage, width / own_width, *others])


def with_gross_errors(factors: tuple[float, float], share: float) -> list[torch.Tensor]:
    """Generated truths and close estimates. In a share of the cases, the two are multiplied by the factors."""
    random = np.random.default_rng(0)
    truth = 100 * random.lognormal(0, 0.3, 100_000)
    estimate = truth + random.normal(0, 3, len(truth))
    is_gross = random.random(len(truth)) < share
    truth[is_gross] *= factors[0]
    estimate[is_gross] *= factors[1]
    return [torch.from_numpy(truth), torch.from_numpy(estimate)]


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
    print("| | Skewness | Coverage | Width | The labels' coverage | The estimates' coverage | Warned |")
    print("| --- " * 7 + "|")
    for name, (truth, estimate) in sets.items():
        coverage, width, labels, estimates, warned, _ = study(truth, estimate, arguments.draws)
        widths.append(width)
        cells = f"{coverage:.3f} | {width:.2f} | {labels:.3f} | {estimates:.3f} | {warned:.3f}"
        print(f"| {name} | {stats.skew(truth):.1f} | {cells} |", flush=True)
    print(f"Mean width {np.mean(widths):.2f}")
    print("| Gross errors | Coverage | Warned | Missed with no warning |\n" + "| --- " * 4 + "|")
    for kind, factors in GROSS_ERRORS.items():
        for share in (0.01, 0.02):
            coverage, *_, warned, unwarned = study(*with_gross_errors(factors, share), arguments.draws)
            print(f"| {kind}, {share:.0%} | {coverage:.3f} | {warned:.3f} | {unwarned:.3f} |", flush=True)


if __name__ == "__main__":
    main()
