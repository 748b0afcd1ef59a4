"""What the 3D examples share: a folder's case list, and coverage over resplits."""

import csv
from pathlib import Path

import torch

from lightning_compass import Scores, conformal_quantile


def heldout_rows(folder: Path) -> list[dict]:
    """The held-out rows of cases.csv, with the paths of their image and mask."""
    path = folder / "cases.csv"
    try:
        table = csv.DictReader(path.read_text("utf-8-sig").splitlines(keepends=True), restval="")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8. Save it again as CSV UTF-8.") from error
    table.fieldnames = [name.strip().lower() for name in table.fieldnames or ()]
    if not {"id", "split"} <= set(table.fieldnames):
        raise ValueError(f"{path} must have commas, and start with the header id,split.")
    rows = [{name: row[name].strip() for name in table.fieldnames} for row in table]
    if unknown := {row["split"].lower() for row in rows if row["id"]} - {"train", "heldout"}:
        raise ValueError(f"{path} has the splits {sorted(unknown)}. Write train or heldout in every row.")
    rows = [row for row in rows if row["split"].lower() == "heldout"]
    paths = {"image": "images", "label": "masks"}
    return [row | {key: folder / part / f"{row['id']}.nii.gz" for key, part in paths.items()} for row in rows]


def splits(cases: int, calibration_cases: int, count: int = 100) -> list[tuple[torch.Tensor, torch.Tensor]]:
    if cases <= calibration_cases:
        raise ValueError(f"cases.csv lists {cases} heldout cases, and the example needs more than {calibration_cases}.")
    generator = torch.Generator().manual_seed(0)
    orders = [torch.randperm(cases, generator=generator) for _ in range(count)]
    return [(order[:calibration_cases], order[calibration_cases:]) for order in orders]


def mean_coverage(scores: Scores, calibration_cases: int, alpha: float = 0.1) -> float:
    """A case is covered exactly when its score is at most beta, so resplitting needs no more passes."""
    values = scores.symmetric
    shares = [
        (values[new] <= conformal_quantile(values[old], alpha)).double().mean()
        for old, new in splits(len(values), calibration_cases)
    ]
    return float(torch.stack(shares).mean())
