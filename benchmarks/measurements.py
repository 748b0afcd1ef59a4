"""Diameters, boundaries, counts and intensities: their width and a diameter's time, each as a ratio."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import SimpleITK
import torch
from public_data import DATA_ROOT
from saved_logits import Case, held_out
from timing import time_ratios
from torch import Tensor, nn

from lightning_compass import (
    CompassCallback,
    CompassWarning,
    Count,
    CustomMetric,
    Diameter,
    Intensity,
    Perimeter,
    Surface,
    conformal_quantile,
)
from lightning_compass.conformal.quality import compute_interval_scores
from lightning_compass.measure.responses import discontinuous, probing
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LogitMap

ALPHA, SPLITS, SAME = 0.1, 200, nn.Identity()


def extent(mask: Tensor) -> float:
    """Along the first axis."""
    return float(mask.flatten(1).any(1).sum())


def compared(cases: list[Case], in_plane: bool) -> dict[str, np.ndarray]:
    """Each metric's width and interval score over split conformal prediction's, and its coverage."""
    metrics = {
        "Diameter": Diameter(in_plane=in_plane),
        "Boundary": Perimeter() if cases[0]["image"].ndim == 4 else Surface(),
        "Count": Count(),
        "Mean intensity": Intensity(image="raw"),
        "Extent, custom": CustomMetric(extent, unit="px"),
    }
    found = {}
    for name, metric in metrics.items():
        compass = CompassCallback(metric={name: metric})
        compass.calibrate(SAME, cases)
        scores = compass.scores[name]
        betas = torch.cat([scores.symmetric.unique(), torch.tensor([torch.inf])])
        table = compass.intervals_at(SAME, cases, betas.tolist())[name]
        assert len(table.estimate) == len(scores.truth), "every held-out case has the structure"
        lowest, highest, totals = table.lower[:, -1], table.upper[:, -1], []
        for seed in range(SPLITS):
            order = torch.randperm(len(cases), generator=torch.Generator().manual_seed(seed))
            old, new = order.tensor_split([2 * len(cases) // 3])
            column = int(torch.searchsorted(betas, conformal_quantile(scores.symmetric[old], ALPHA)))
            margin = conformal_quantile(scores.as_residuals().symmetric[old], ALPHA)
            ours = table.lower[:, column], table.upper[:, column]
            plain = (scores.estimate - margin).fmax(lowest), (scores.estimate + margin).fmin(highest)
            widths = [upper - lower for lower, upper in (ours, plain)]
            penalised = [compute_interval_scores(*each, scores.truth, ALPHA) for each in (ours, plain)]
            covered = (ours[0] <= scores.truth) & (scores.truth <= ours[1])
            totals.append([float(each[new].double().mean()) for each in (*widths, *penalised, covered)])
        width, plain_width, score, plain_score, coverage = np.mean(totals, 0)
        found[name] = np.array([width / plain_width, score / plain_score, coverage])
    return found


def print_widths(data: Path) -> None:
    names = "Kvasir U-Net", "Kvasir SegResNet", "LIDC", "LGG"
    found = {name: compared(held_out(data, name), in_plane=name == "LIDC") for name in names}
    print("| | " + " | ".join(names) + " |\n" + "| --- " * (len(names) + 1) + "|")
    for metric in found[names[0]]:
        print(f"| {metric} | " + " | ".join("{:.2f} / {:.2f}".format(*found[name][metric]) for name in names) + " |")
    rows = np.array([each for by_metric in found.values() for each in by_metric.values()])
    print("Mean {:.3f} / {:.3f}, worst {:.3f} / {:.3f}".format(*rows.mean(0)[:2], *rows.max(0)[:2]))
    print(f"Coverage {rows[:, 2].min():.3f} to {rows[:, 2].max():.3f}")


def print_speed() -> None:
    """From logits to the estimate and its spread, against SimpleITK from the finished mask."""
    axes = [
        (torch.arange(size) - size / 3).square() * step**2
        for size, step in zip((512, 512, 200), (0.7, 0.7, 1.5), strict=True)
    ]
    logits = (15 - (axes[0][:, None, None] + axes[1][:, None] + axes[2]).sqrt_()).clamp_(min=-12)[None, None]
    image = SimpleITK.GetImageFromArray((logits[0, 0] > 0).byte().numpy().T)
    image.SetSpacing((0.7, 0.7, 1.5))
    grid, shape_filter = (
        Grid(torch.tensor([[0.7, 0.7, 1.5]]).double().diag_embed()),
        SimpleITK.LabelShapeStatisticsImageFilter(),
    )
    shape_filter.SetComputeFeretDiameter(True)
    shape_filter.SetComputePerimeter(False)

    def ours() -> None:
        calculator = LogitCalculator(Diameter(unit="mm"), grid, tuple(logits.shape[2:]), LogitMap(logits))
        discontinuous.probe_discontinuous(
            calculator, probing.choose_logit_probes(calculator.logit_map, {"": calculator}, {}, False)[""]
        )

    print("A diameter with its spread over SimpleITK's:", *time_ratios(lambda: shape_filter.Execute(image), [ours], 15))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--speed", action="store_true", help="time a diameter instead")
    arguments = parser.parse_args()
    warnings.simplefilter("default", CompassWarning)
    print_speed() if arguments.speed else print_widths(arguments.data)


if __name__ == "__main__":
    main()
