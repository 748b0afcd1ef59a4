"""Each calibration case's conformal score: the smallest beta at which its interval would hold its truth.

A case has a score for each bound, so that the two sides can have miss rates of their own. By default they are::

    lower = max(estimate - truth, 0) / spread.down
    upper = max(truth - estimate, 0) / spread.up

That arithmetic is in `measure/responses/intervals.py`, beside the bounds that it inverts. This module applies it in
`score_linearly`, and settles the cases that have no estimate, no truth, or a truth that no interval can reach.
"""

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Preview
from lightning_compass.conformal.results import Scores
from lightning_compass.measure.responses.intervals import LINEAR, LinearInputs, choose_linear_response
from lightning_compass.measure.responses.sweep import GRID
from lightning_compass.measure.rows import Bounds, CurveScores, OutlineScores, find_rows


def score_linearly(inputs: LinearInputs, truth: Tensor, is_missing: Tensor, unit: str) -> tuple[Scores, Preview]:
    """Score one metric from its cases' estimates and spreads.

    Args:
        inputs: The cases' estimates, spreads and ranges.
        truth: Their true values, ``(cases,)``.
        is_missing: Which of those are not known.
        unit: The metric's unit.

    Returns:
        The scores, and a preview. The preview has every case, and so also records their spreads.

    Examples:
        Three cases have the estimate 10, with a spread of 2 downwards and 4 upwards. The last truth is out of range.

        >>> ones = torch.ones(3, dtype=torch.float64)
        >>> inputs = LinearInputs(10 * ones, lowest=0 * ones, highest=100 * ones, down=2 * ones, up=4 * ones)
        >>> scores, _ = score_linearly(inputs, torch.tensor([4.0, 18.0, 101.0]), torch.tensor([False] * 3), "px")
        >>> scores.symmetric
        tensor([3.0000, 2.0000,    inf], dtype=torch.float64)
    """
    raw_scores = Bounds(*choose_linear_response(inputs).scores(inputs, truth))
    betas, lower, upper, turns_at = LINEAR.preview(inputs)
    preview = Preview(
        rows=torch.arange(len(truth)),
        betas=betas,
        lower=lower,
        upper=upper,
        lowest=inputs.lowest,
        highest=inputs.highest,
        turns_at=turns_at,
        is_whole=inputs.is_whole,
        is_dice=inputs.is_dice,
    )
    return _settle_scores(raw_scores, inputs, truth, is_missing, unit), preview


def score_curve(
    curve: CurveScores, probe: float, inputs: LinearInputs, truth: Tensor, is_missing: Tensor, unit: str
) -> tuple[Scores, Preview]:
    """Do as `score_linearly` does, for the responses ``"endpoint"`` and ``"envelope"``.

    Those need the network, so their scores were found while each batch was at hand, and arrive in ``curve``. Only the
    first few cases were previewed, at the betas ``GRID * probe``.
    """
    scores = _settle_scores(curve.scores, inputs, truth, is_missing, unit)
    rows = find_rows(curve.is_previewed)
    preview = Preview(
        rows=rows,
        betas=GRID * probe,
        lower=curve.preview.lower[rows],
        upper=curve.preview.upper[rows],
        lowest=inputs.lowest[rows],
        highest=inputs.highest[rows],
        turns_at=curve.turns_at[rows],
        is_whole=inputs.is_whole,
    )
    return scores, preview


def score_outline(outline: OutlineScores) -> Scores:
    """Put an outline's scores into their stored form: the inner mask's as ``lower``, and the outer's as ``upper``."""
    if outline.is_physical.all():
        unit = "mm"
    elif outline.is_physical.any():
        unit = "mm or px"
    else:
        unit = "px"
    return Scores(outline.pixels, outline.truth.value, outline.scores.lower, outline.scores.upper, unit)


def find_unreachable_truths(inputs: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the truths that lie below the metric's range, and those above it. One that is not finite is in both."""
    is_undefined = ~truth.isfinite()
    is_below = (truth < inputs.lowest) | is_undefined
    is_above = (truth > inputs.highest) | is_undefined
    return is_below, is_above


def _settle_scores(raw_scores: Bounds, inputs: LinearInputs, truth: Tensor, is_missing: Tensor, unit: str) -> Scores:
    """Correct a response's scores for the special cases, so that a truth is covered exactly when ``score <= beta``."""

    def settle(scores: Tensor, is_unreachable: Tensor) -> Tensor:
        scores = scores.masked_fill(inputs.estimate.isnan(), 0)  # the interval is the whole range, whatever beta is
        scores = scores.masked_fill(is_unreachable, torch.inf)  # to drop such a case would void the guarantee
        return scores.masked_fill(is_missing, torch.nan)  # which keeps the case out of the quantile

    is_below, is_above = find_unreachable_truths(inputs, truth)
    lower = settle(raw_scores.lower, is_below)
    upper = settle(raw_scores.upper, is_above)
    return Scores(inputs.estimate, truth, lower, upper, unit, is_dice=inputs.is_dice)
