"""Calibrating and testing on many splits of responses that were computed once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from networks import Segmenter, quiet_trainer
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_compass import CompassCallback, conformal_quantile

SPLITS = 100
ALPHAS = (0.05, 0.1, 0.15)
Method = Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]
"""From the calibration rows, the test rows and alpha to the test rows' bounds."""


@dataclass
class Study:
    """The held-out truths, the largest possible value, and how many cases each split calibrates on."""

    truth: Tensor
    highest: float
    calibration_size: int

    def splits(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(0)
        for _ in range(SPLITS):
            order = torch.randperm(len(self.truth), generator=generator)
            yield order[: self.calibration_size], order[self.calibration_size :]

    def results(self, method: Method) -> dict[str, dict[str, list[float]]]:
        """Each split's mean width and coverage, by alpha, with the bounds cut to the possible range."""
        results = {str(alpha): {"width": [], "coverage": []} for alpha in ALPHAS}
        for calibration, test in self.splits():
            for alpha in ALPHAS:
                lower, upper = (bound.clamp(0, self.highest) for bound in method(calibration, test, alpha))
                is_covered = (lower <= self.truth[test]) & (self.truth[test] <= upper)
                results[str(alpha)]["width"].append(float((upper - lower).clamp(min=0).mean()))
                results[str(alpha)]["coverage"].append(float(is_covered.double().mean()))
        return results


def betas(lower: Tensor, upper: Tensor, alpha: float, is_symmetric: bool) -> tuple[float, float]:
    if is_symmetric:
        return (conformal_quantile(torch.maximum(lower, upper), alpha),) * 2
    return conformal_quantile(lower, alpha / 2), conformal_quantile(upper, alpha / 2)


def scaled(truth: Tensor, centre: Tensor, down: Tensor, up: Tensor, is_symmetric: bool = True) -> Method:
    """Bounds that move out from ``centre`` at each case's own rate."""
    below, above = ((centre - truth) / down).clamp(min=0), ((truth - centre) / up).clamp(min=0)

    def method(calibration: Tensor, test: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        low, high = betas(below[calibration], above[calibration], alpha, is_symmetric)
        return centre[test] - low * down[test], centre[test] + high * up[test]

    return method


def linear_spreads(compass: CompassCallback, module: Segmenter, loader: DataLoader) -> tuple[Tensor, Tensor, Tensor]:
    """The estimates and the two spreads. One small beta gives a linear family whole, before the range cuts it."""
    beta = 2.0**-20
    (interval,) = compass.intervals_at(module, loader, [beta]).values()
    distances = interval.estimate - interval.lower[:, 0], interval.upper[:, 0] - interval.estimate
    return interval.estimate, *((each / beta).clamp(min=1e-9) for each in distances)


def endpoint_methods(
    compass: CompassCallback, module: Segmenter, loader: DataLoader, study: Study, knots: int | None
) -> dict[bool, Method]:
    """The symmetric and the asymmetric method. Scores are exact. So are bounds, unless only ``knots`` of the splits'
    betas are evaluated and the rest interpolated."""
    quiet_trainer(compass).validate(module, loader, verbose=False)
    (scores,) = compass.scores.values()

    def thresholds(calibration: Tensor, alpha: float, is_symmetric: bool) -> tuple[float, float]:
        return betas(scores.lower[calibration], scores.upper[calibration], alpha, is_symmetric)

    needed = np.ravel(
        [thresholds(rows, alpha, kind) for rows, _ in study.splits() for alpha in ALPHAS for kind in (True, False)]
    )
    needed = np.append(needed[np.isfinite(needed)], 0 if np.isinf(needed).all() else [])
    grid = np.unique(needed if knots is None else np.quantile(needed, np.linspace(0, 1, knots), method="nearest"))
    (interval,) = compass.intervals_at(module, loader, grid.tolist()).values()

    def bound(table: Tensor, beta: float, whole_range: float) -> Tensor:
        if np.isinf(beta):
            return torch.full_like(table[:, 0], whole_range)
        position = float(np.interp(beta, grid, np.arange(len(grid))))
        return torch.lerp(table[:, int(position)], table[:, int(np.ceil(position))], position % 1)

    def method_for(is_symmetric: bool) -> Method:
        def method(calibration: Tensor, test: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
            low, high = thresholds(calibration, alpha, is_symmetric)
            return bound(interval.lower[test], low, 0), bound(interval.upper[test], high, study.highest)

        return method

    return {is_symmetric: method_for(is_symmetric) for is_symmetric in (True, False)}
