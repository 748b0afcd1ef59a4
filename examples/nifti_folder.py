"""What the 3D examples share: a folder's case list, and coverage over resplits."""

from pathlib import Path

import torch

from lightning_compass import Scores, conformal_quantile
from lightning_compass.files.tables import read_table


def heldout_rows(folder: Path) -> list[dict]:
    return rows_of_split(folder, "heldout")


def rows_of_split(folder: Path, split: str) -> list[dict]:
    """One split's rows of cases.csv, with the paths of their image and mask."""
    path = folder / "cases.csv"
    table = read_table(path, ["id"])
    if "split" not in table.columns:
        raise ValueError(f"{path} must have the columns id and split.")
    rows = [{name: row.cells[name] for name in table.columns} for row in table.rows]
    if unknown := {row["split"].lower() for row in rows if row["id"]} - {"train", "heldout"}:
        raise ValueError(f"{path} has the splits {sorted(unknown)}. Write train or heldout in every row.")
    rows = [row for row in rows if row["split"].lower() == split]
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
