"""Several readers: coverage over LIDC's four radiologists, and the width beside that for their consensus."""

import argparse
import warnings
from pathlib import Path

import nibabel
import numpy as np
import torch
from networks import trained
from public_data import DATA_ROOT, read_case_list
from torch import Tensor, nn

from lightning_compass import CompassCallback, CompassWarning, conformal_quantile

ALPHA, SMALL_BETA = 0.1, 1e-6


def read(folder: Path, part: str, name: str) -> Tensor:
    return torch.from_numpy(nibabel.load(folder / part / f"{name}.nii.gz").get_fdata(dtype=np.float32))


def scans(folder: Path) -> list[dict[str, Tensor]]:
    """Each held-out nodule's logits, which stand for its image, and its masks."""
    net = trained(folder, "unet")
    found = []
    for name in (row["id"] for row in read_case_list(folder / "cases.csv") if row["split"] == "heldout"):
        with torch.no_grad():
            logits = net(read(folder, "images", name).movedim(-1, 0)[:, None] / 255).movedim(0, -1)
        found.append(
            {"logits": logits, "readers": read(folder, "raters", name), "consensus": read(folder, "masks", name)}
        )
    return found


def calibrated(rows: list[tuple[Tensor, Tensor]]) -> CompassCallback:
    compass = CompassCallback(alpha=ALPHA)
    compass.calibrate(nn.Identity(), [{"image": logits[None], "label": mask[None] > 0} for logits, mask in rows])
    return compass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--splits", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    cases = scans(arguments.data / "lidc")
    compasses = {
        "a row for each reader": calibrated([(c["logits"], mask) for c in cases for mask in c["readers"].unbind(-1)]),
        "the consensus": calibrated([(case["logits"], case["consensus"]) for case in cases]),
    }
    readers = torch.stack([case["readers"].flatten(0, 2).count_nonzero(0) for case in cases])
    consensus = torch.stack([case["consensus"].count_nonzero() for case in cases])
    unit = compasses["the consensus"].intervals_at(
        nn.Identity(), [{"image": case["logits"][None]} for case in cases], [SMALL_BETA]
    )["volume"]
    estimate, low, high = (each.flatten() for each in (unit.estimate, unit.lower, unit.upper))
    down, up = (estimate - low) / SMALL_BETA, (high - estimate) / SMALL_BETA
    print("| Calibrated on | n | Covers a reader | Covers the consensus | Width, voxels |\n" + "| --- " * 5 + "|")
    for title, compass in compasses.items():
        scores, found = compass.scores["volume"], []
        assert torch.equal(scores.estimate, estimate), "one score a nodule, in the nodules' order"
        for seed in range(arguments.splits):
            old, new = torch.randperm(len(cases), generator=torch.Generator().manual_seed(seed)).chunk(2)
            beta = conformal_quantile(scores.symmetric[old], ALPHA)
            lower, upper = (estimate - beta * down).clamp(min=0)[new, None], (estimate + beta * up)[new, None]
            covered = [(lower <= each[new]) & (each[new] <= upper) for each in (readers, consensus[:, None])]
            found.append([*(float(each.double().mean()) for each in covered), float((upper - lower).mean())])
        reader, agreed, width = np.mean(found, 0)
        print(f"| {title} | {len(old)} | {reader:.3f} | {agreed:.3f} | {width:.0f} |")


if __name__ == "__main__":
    main()
