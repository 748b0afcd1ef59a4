"""The band between the inner and the outer mask, over that of a moved threshold and of a dilation."""

import argparse
from pathlib import Path

import numpy as np
import torch
from networks import WindowedSegmenter, quiet_trainer, trained
from public_data import DATA_ROOT, read_scans
from saved_logits import NETWORKS, held_out
from timing import time_ratios
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader

from lightning_compass import CompassCallback, Outline, conformal_quantile
from lightning_compass.measure.outline_ranks import RanksByLogits, compute_signed_distances

ALPHA, TOLERANCE, SPLITS = 0.1, 0.05, 100


def ranks_of(margin: torch.Tensor) -> dict[str, np.ndarray]:
    """Under each way, the beta at which each pixel is undecided."""
    own, steps = margin.numpy() > 0, np.ones(margin.ndim)
    return {
        "ours": RanksByLogits(own, steps, margin).ranks,
        "threshold": margin.abs().numpy(),
        "dilation": np.abs(compute_signed_distances(own, steps))
        if own.any()
        else np.full(own.shape, np.inf, np.float32),
    }


def study(cases: list[dict[str, torch.Tensor]]) -> dict[str, np.ndarray]:
    """For each way, the inner and the outer mask's coverage, and then their sizes over the truth's."""
    scores: dict[str, list] = {}
    ordered: dict[str, list] = {}
    for case in cases:
        own, truth = case["image"][0, 0].numpy() > 0, case["label"][0, 0].numpy() > 0
        allowed = int(TOLERANCE * truth.sum())
        for way, ranks in ranks_of(case["image"][0, 0]).items():
            wrong = [np.sort(ranks[each])[::-1] for each in (own & ~truth, truth & ~own)]
            scores.setdefault(way, []).append([each[allowed] if len(each) > allowed else 0 for each in wrong])
            ordered.setdefault(way, []).append([np.sort(ranks[each]) for each in (own, ~own)])
    own_sizes, true_sizes = (np.array([int((case[key] > 0).sum()) for case in cases]) for key in ("image", "label"))
    orders = [np.random.default_rng(seed).permutation(len(cases)) for seed in range(SPLITS)]
    is_new, found = np.stack(orders) >= 2 * len(cases) // 3, {}
    for way, own in scores.items():
        own, coverage, sizes = np.array(own, dtype=np.float32), [], []
        for side, sign in enumerate((-1, 1)):
            betas = np.float32([conformal_quantile(own[~new, side], ALPHA) for new in is_new])
            undecided = np.stack([each[side].searchsorted(betas, "right") for each in ordered[way]], axis=1)
            coverage.append((own[:, side] <= betas[:, None])[is_new].mean())
            sizes.append(((own_sizes + sign * undecided) * is_new).sum() / (true_sizes * is_new).sum())
        found[way] = np.array(coverage + sizes)
    return found


def sharpness(data: Path) -> None:
    print("| | Coverage | Sizes | A moved threshold's | A dilation's | Band, over the better |\n" + "| --- " * 6 + "|")
    ratios = []
    for name in NETWORKS:
        found = study(held_out(data, name))
        ours, *others = (each[3] - each[2] for each in found.values())
        ratios.append(ours / min(others))
        sizes = " | ".join(f"{each[2]:.2f}, {each[3]:.2f}" for each in found.values())
        print(f"| {name} | {found['ours'][0]:.3f}, {found['ours'][1]:.3f} | {sizes} | {ratios[-1]:.2f} |")
    print(f"Mean {np.mean(ratios):.2f}, worst {max(ratios):.2f}")


def speed(data: Path) -> None:
    module = WindowedSegmenter(trained(data / "lgg", "unet"))
    stored = [{key: scan[key] for key in ("image", "label")} for scan in read_scans(data / "lgg", "heldout")[:16]]
    enlarged = [{"image": interpolate(scan["image"][None], (192, 192, 96))[0]} for scan in stored[:4]]
    compass = CompassCallback(outline=Outline())
    compass.calibrate(module, DataLoader(stored))
    for title, scans in (("as stored", stored), ("enlarged", enlarged)):

        def loop(*callbacks: CompassCallback, scans: list = scans) -> None:
            quiet_trainer(*callbacks).predict(module, DataLoader(scans), return_predictions=False)

        print(f"| predict with `outline=`, LGG {title} | {time_ratios(loop, [lambda: loop(compass)], 5)[0]} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--speed", action="store_true", help="time predict with LGG's windows instead")
    arguments = parser.parse_args()
    (speed if arguments.speed else sharpness)(arguments.data)
