"""Pooled folds on ACDC, against split conformal prediction and against one fold's own calibration."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from networks import build
from public_data import DATA_ROOT, read_scans
from torch import Tensor, nn

from lightning_compass import CompassCallback, CompassWarning, Volume
from lightning_compass.files.tables import read_table

STRUCTURES = ["background", "right ventricle", "myocardium", "left ventricle"]


class BySlice(nn.Module):
    """The mean logits of one or more 2D networks, on a batch of one volume."""

    def __init__(self, *nets: nn.Module) -> None:
        super().__init__()
        self.nets = nn.ModuleList(nets)

    def forward(self, image: Tensor) -> Tensor:
        slices = image[0].movedim(-1, 0)
        return torch.stack([net(slices) for net in self.nets]).mean(0).movedim(0, -1)[None]


def study(folder: Path) -> dict[str, np.ndarray]:
    """For each way, the coverage and then the width of each structure."""
    table = read_table(folder / "folds" / "folds.csv", ["patient"])
    fold_of = {row.cells["patient"]: row.cells["fold"] for row in table.rows}
    volumes: dict[str, list[dict[str, Tensor]]] = {}
    for scan in read_scans(folder, "train") + read_scans(folder, "heldout"):
        volumes.setdefault(fold_of[scan["patient"]], []).append({key: scan[key][None] for key in ("image", "label")})
    test, nets = volumes.pop("test"), {fold: build("acdc_fold").eval() for fold in sorted(set(volumes))}
    for fold, net in nets.items():
        net.load_state_dict(torch.load(folder / "folds" / f"{fold}.pt", weights_only=True))

    def tested(compass: CompassCallback, module: nn.Module) -> np.ndarray:
        logged = compass.test(module, test)
        keys = "coverage", "width", "split_cp_width"
        return np.array([[logged[f"compass/{name}/{key}"] for name in STRUCTURES[1:]] for key in keys])

    pooled, alone = CompassCallback(metric=Volume.per_class(STRUCTURES)), []
    pooled.calibrate_folds((BySlice(net), volumes[fold]) for fold, net in nets.items())
    for fold, net in nets.items():
        (own := CompassCallback(metric=Volume.per_class(STRUCTURES))).calibrate(BySlice(net), volumes[fold])
        alone.append([tested(each, BySlice(net)) for each in (own, pooled)])
    own, one, mean = *np.mean(alone, 0), tested(pooled, BySlice(*nets.values()))
    return {"own": own, "one": one, "mean": mean}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    warnings.simplefilter("ignore", CompassWarning)
    found = study(parser.parse_args().data / "acdc")
    titles = {
        "own": "One fold's 20 volumes | That fold's network",
        "one": "All folds, pooled | One fold's network",
        "mean": "All folds, pooled | The mean of the five",
    }
    print("| Calibrated on | Predicts | Coverage | Width, voxels | Split conformal's width |\n" + "| --- " * 5 + "|")
    for key, (coverage, *widths) in found.items():
        cells = [
            ", ".join(f"{each:.2f}" for each in coverage),
            *(", ".join(f"{each:.0f}" for each in own) for own in widths),
        ]
        print(f"| {titles[key]} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
