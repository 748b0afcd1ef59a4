"""Coverage on EBHI when the share of adenocarcinoma changes, with and without weights, and by diagnosis.

The network runs once. Each split then goes through the functions that `adapt` and `predict` use.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from compare_tables import markdown
from networks import Segmenter, quiet_trainer, trained
from public_data import DATA_ROOT, read_cases
from resplit import SPLITS
from torch import Tensor

from lightning_compass import CompassCallback, CompassWarning, Guarantee, Scores, Shift, cases_needed
from lightning_compass.conformal.calibration import Calibration, Preview
from lightning_compass.conformal.shift import NewCases, adapt_calibration, weigh_new_cases

ALPHA = 0.1
HARD = "adenocarcinoma"
WEIGHTS = {"none": None, "class": Shift("class", key="group"), "latent": Shift("latent"), "Jacobian": Shift("jacobian")}


def calibrated_on_everything(folder: Path, layer: str) -> Calibration:
    module = Segmenter(trained(folder, "unet"))
    compass = CompassCallback(layer, shift=Shift("jacobian", key="group"))
    compass.fit_directions(module, read_cases(folder, "train").loader())
    quiet_trainer(compass).validate(module, read_cases(folder, "heldout").loader(), verbose=False)
    return compass._state.calibration


def cases_of(whole: Calibration, rows: Tensor, by_group: bool = False) -> NewCases:
    classes = [whole.classes[row] for row in rows]
    features = {kind: each[rows] for kind, each in whole.features.items()}
    return NewCases(classes if by_group else [""] * len(rows), whole.fingerprints[rows], features, classes)


def outcome(
    whole: Calibration, old: Tensor, new: Tensor, shift: Shift | None, by_group: bool = False
) -> dict[str, Tensor]:
    scores, preview = whole.scores["area"], whole.previews["area"]
    kept = Scores(*(getattr(scores, part)[old] for part in ("estimate", "truth", "lower", "upper")), scores.unit)
    calibration = replace(whole, repeats=[], scores={"area": kept}, **vars(cases_of(whole, old, by_group)))
    cases, weights = cases_of(whole, new, by_group), None
    if shift is not None:
        calibration = adapt_calibration(calibration, shift, cases, ALPHA, Guarantee())
        weights = weigh_new_cases(calibration.weighting, shift, cases)
    betas = calibration.compute_betas(ALPHA, Guarantee(), cases.groups, weights)["area"]
    # The linear response's preview holds every case's bounds exactly.
    own = Preview(
        **{
            name: each if name in ("betas", "is_whole", "is_dice") else each[new]
            for name, each in vars(preview).items()
        }
    )
    lower, upper = own.compute_bounds(betas)
    widths = upper - lower
    size = len(old) if shift is None else calibration.shift_report.effective_sample_size
    return {
        "coverage": (scores.symmetric[new] <= betas[:, 0]).double(),
        "width": widths,
        "whole": (widths == preview.highest[new]).double(),
        "size": torch.tensor(float(size)),
    }


def shifted_splits(is_hard: Tensor, hard: tuple[int, int], others: tuple[int, int]) -> Iterator[tuple[Tensor, Tensor]]:
    """Splits with these numbers of adenocarcinoma and of other cases, in calibration and in test."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(SPLITS):
        pools = (
            rows[torch.randperm(len(rows), generator=generator)]
            for rows in (is_hard.nonzero()[:, 0], (~is_hard).nonzero()[:, 0])
        )
        parts = [pool[: sum(counts)].split(list(counts)) for pool, counts in zip(pools, (hard, others), strict=True)]
        yield torch.cat([parts[0][0], parts[1][0]]), torch.cat([parts[0][1], parts[1][1]])


def shift_rows(whole: Calibration) -> Iterator[list[str]]:
    is_hard = torch.tensor([each == HARD for each in whole.classes])
    hard, half = int(is_hard.sum()), int((~is_hard).sum()) // 2
    fewer = round(0.4 * hard)
    shifts = {
        "split 40/60": ((fewer, hard - fewer), (half, half)),
        "split 60/40": ((hard - fewer, fewer), (half, half)),
        "20% to 80%": ((80, 280), (320, 70)),
        "80% to 20%": ((320, 70), (80, 280)),
    }
    for title, counts in shifts.items():
        for name, shift in WEIGHTS.items():
            found = [outcome(whole, old, new, shift) for old, new in shifted_splits(is_hard, *counts)]
            mean = {key: np.mean([float(each[key].mean()) for each in found]) for key in found[0]}
            yield [
                title,
                name,
                f"{mean['coverage']:.3f}",
                f"{mean['width']:.0f}",
                f"{mean['whole']:.2%}",
                f"{mean['size']:.0f}",
            ]


def group_rows(whole: Calibration) -> Iterator[list[str]]:
    generator, groups = torch.Generator().manual_seed(0), np.array(whole.classes)
    splits = [torch.randperm(len(groups), generator=generator).chunk(2) for _ in range(SPLITS)]
    pooled, grouped = ([outcome(whole, old, new, None, by_group) for old, new in splits] for by_group in (False, True))
    for group in sorted(set(whole.classes)):
        rows = [torch.from_numpy(groups[new] == group) for _, new in splits]
        means = [
            np.mean([float(each[key][own].mean()) for each, own in zip(found, rows, strict=True)])
            for found, key in ((pooled, "coverage"), (grouped, "coverage"), (grouped, "width"), (grouped, "whole"))
        ]
        yield [
            group,
            f"{(groups == group).sum() / 2:.0f}",
            f"{means[0]:.3f}",
            f"{means[1]:.3f}",
            f"{means[2]:.0f}",
            f"{means[3]:.1%}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--layer", default="net.model.1.submodule.1")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    whole = calibrated_on_everything(arguments.data / "ebhi", arguments.layer)
    print(markdown(["Adenocarcinoma", "Weights", "Coverage", "Width", "Whole range", "Effective n"], shift_rows(whole)))
    print(f"\nA group needs {cases_needed(ALPHA)} calibration cases.\n")
    print(markdown(["Diagnosis", "Mean n", "Coverage, pooled", "By group", "Width", "Whole range"], group_rows(whole)))


if __name__ == "__main__":
    main()
