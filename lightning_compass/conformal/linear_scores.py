"""One metric's calibration scores, from its cases' spreads and truths."""

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Preview
from lightning_compass.conformal.results import Scores
from lightning_compass.measure.responses.intervals import LINEAR, LinearInputs, response_for
from lightning_compass.measure.rows import Bounds


def score_linearly(spread: LinearInputs, truth: Tensor, is_missing: Tensor, unit: str) -> tuple[Scores, Preview]:
    """The preview has every case, and so holds their spreads."""
    sides = Bounds(*response_for(spread).scores(spread, truth))
    betas, lower, upper, turns_at = LINEAR.preview(spread)
    rows = torch.arange(len(truth))
    preview = Preview(
        rows, betas, lower, upper, spread.lowest, spread.highest, turns_at, spread.is_whole, spread.is_dice
    )
    return settle_scores(sides, spread, truth, is_missing, unit), preview


def settle_scores(sides: Bounds, spread: LinearInputs, truth: Tensor, is_missing: Tensor, unit: str) -> Scores:
    """What a response found, corrected for the cases that have no estimate, no truth, or an impossible one."""
    settled = []
    for side, is_beyond in zip((sides.lower, sides.upper), beyond_range(spread, truth), strict=True):
        side = side.masked_fill(spread.estimate.isnan(), 0)  # the interval is the whole range
        side = side.masked_fill(is_beyond, torch.inf)
        settled.append(side.masked_fill(is_missing, torch.nan))
    return Scores(spread.estimate, truth, settled[0], settled[1], unit, is_dice=spread.is_dice)


def beyond_range(spread: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each truth lies below, and above, all that its interval can reach."""
    is_undefined = ~truth.isfinite()
    return (truth < spread.lowest) | is_undefined, (truth > spread.highest) | is_undefined
