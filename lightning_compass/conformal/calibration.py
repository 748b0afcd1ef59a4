"""A stored calibration, and the thresholds that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_compass.conformal.guarantee import Guarantee, thresholds
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.weights import ShiftReport, Weighting


@dataclass
class Preview:
    """The bounds of some calibration cases at a few betas, from which width is estimated at any alpha with no pass.

    ``lower`` and ``upper`` are ``(cases, betas)``, and start at the estimate. ``turns_at`` is the beta from which a
    case's response is not monotone, where that matters.
    """

    rows: Tensor
    betas: Tensor
    lower: Tensor
    upper: Tensor
    lowest: Tensor
    highest: Tensor
    turns_at: Tensor

    def widths(self, betas: Tensor) -> Tensor:
        lower, upper = (
            interpolate(self.betas, self.lower, betas[:, 0]),
            interpolate(self.betas, self.upper, betas[:, 1]),
        )
        lower, upper = within_range(lower, upper, betas, self.lowest, self.highest)
        return upper - lower

    def split_cp_widths(self, margins: Tensor) -> Tensor:
        return split_cp_widths(self.lower[:, 0], margins, self.lowest, self.highest)


@dataclass
class Calibration:
    """What `trainer.validate` leaves. Tensors and lists have one row a case.

    ``features`` holds what weights are computed from: ``"latent"``, and on request ``"jacobian"`` and ``"key"``.
    """

    made_with: dict[str, str]
    conditions: dict[str, str]
    weights_fingerprint: str
    output_kind: str
    scores: dict[str, Scores]
    previews: dict[str, Preview]
    groups: list[str]
    fingerprints: Tensor
    features: dict[str, Tensor]
    shift_key: str | int | None = None
    classes: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    weighting: Weighting | None = None
    shift_report: ShiftReport | None = None

    def betas(
        self, alpha: Alpha, guarantee: Guarantee, groups: Sequence[str], weights: Tensor | None, split_cp: bool = False
    ) -> dict[str, Tensor]:
        """Each new case's lower and upper beta, or with ``split_cp`` its margins under split conformal prediction."""
        scores = {name: each.as_residuals() if split_cp else each for name, each in self.scores.items()}
        both = None if self.weighting is None or weights is None else (self.weighting.weights, weights)
        return thresholds(scores, alpha, guarantee, self.groups, groups, both)

    def own_betas(self, alpha: Alpha, guarantee: Guarantee, split_cp: bool = False) -> dict[str, Tensor]:
        """The betas that cases like the calibration's own would get."""
        weights = None if self.weighting is None else self.weighting.weights
        return self.betas(alpha, guarantee, self.groups, weights, split_cp)


def within_range(lower: Tensor, upper: Tensor, betas: Tensor, lowest: Tensor, highest: Tensor) -> tuple[Tensor, Tensor]:
    """Cut bounds to the metric's range. An infinite beta gives the end of the range."""
    return (
        torch.where(betas[:, 0].isinf(), lowest, lower.maximum(lowest)),
        torch.where(betas[:, 1].isinf(), highest, upper.minimum(highest)),
    )


def split_cp_widths(estimate: Tensor, margins: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    return (estimate + margins[:, 1]).minimum(highest) - (estimate - margins[:, 0]).maximum(lowest)


def interpolate(knots: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Each row of ``values`` at its own point: linear between the knots, and constant after the last."""
    right = torch.searchsorted(knots, points.contiguous()).clamp(1, len(knots) - 1)
    share = ((points - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(max=1)
    rows = torch.arange(len(values))
    return torch.lerp(values[rows, right - 1], values[rows, right], share)
