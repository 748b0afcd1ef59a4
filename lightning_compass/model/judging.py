"""Judging candidate spreads on cases with known errors, and taking one over the plain logits only for a clear gain."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.conformal.cases import model_features
from lightning_compass.measure.responses.spread_model import SpreadModel, scaled
from lightning_compass.measure.rows import Measurement, selected

MIN_JUDGED_CASES = 20
"""With fewer, no gain can be told from chance."""
_COST_PENALTY = 0.6
"""The gain asked for each share of the network that a layer runs again. It runs twice a metric."""
# One quantile of a hundred cases is too noisy to judge by, and the choice should not depend on alpha.
_ALPHAS = torch.tensor([0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25], dtype=torch.float64)
_CHANCE = 0.3
_TRAINING_PENALTY = 0.03


@dataclass
class Judgement:
    """``width`` and ``interval_score`` are shares of split conformal prediction's. ``loss`` is their mean over the
    plain logits', plus what the candidate must gain to be worth taking."""

    width: float
    interval_score: float
    loss: float
    model: SpreadModel | None = None


def compute_required_gain(cases: float, replay_cost: float, is_training: bool) -> float:
    """Over the plain logits: more than chance gives, and more for a layer that costs more."""
    return _CHANCE / math.sqrt(cases) + _COST_PENALTY * replay_cost + _TRAINING_PENALTY * is_training


def judge(candidate: Measurement, plain: Measurement, replay_cost: float, is_training: bool) -> Judgement:
    """The candidate at its best strength of spread model. The model is judged with each case left out."""
    assert candidate.truth is not None
    is_plain, known = candidate is plain, (~(candidate.truth.value - candidate.estimate).isnan()).nonzero()[:, 0]
    if len(known) < len(candidate.estimate) and len(known) < MIN_JUDGED_CASES:  # no layer can be shown to gain
        return Judgement(math.nan, math.nan, 1 + replay_cost + (not is_plain))
    error = (candidate.truth.value - candidate.estimate)[known]
    candidate, plain = selected(candidate, known), selected(plain, known)
    n = len(known)
    down, up = candidate.down + candidate.floor, candidate.up + candidate.floor
    baseline = _quality(plain, error, plain.down + plain.floor, plain.up + plain.floor)
    split_cp = _quality(plain, error, torch.ones_like(error), torch.ones_like(error))
    caution = _TRAINING_PENALTY * is_training
    penalty = 0.0 if is_plain else compute_required_gain(n, replay_cost, is_training)

    def verdict(spreads: tuple[Tensor, Tensor], extra: float = 0, model: SpreadModel | None = None) -> Judgement:
        quality = _quality(plain, error, *spreads)
        width, score = (quality / split_cp).nanmean(1).tolist()
        return Judgement(width, score, float((quality / baseline).nanmean().nan_to_num(1)) + penalty + extra, model)

    verdicts = [verdict((down, up))]
    if strengths := _strengths(n, is_training):
        model, left_out = SpreadModel.fit(model_features(candidate), error, down, up, candidate.pixels)
        extra = caution + 0.02 * max(0, 100 / n - 1)
        verdicts += [
            verdict(scaled(down, up, left_out, each), extra, replace(model, strength=each)) for each in strengths
        ]
    # Rounding keeps the choice the same on any number of devices.
    return min(verdicts, key=lambda each: round(each.loss, 5))


def _strengths(cases: int, is_training: bool) -> tuple[float, ...]:
    """Errors on training cases are too small, and may lie elsewhere, so a model of them gets half its say at most."""
    if is_training:
        return (0.5,) if cases >= 100 else ()
    return (0.5, 1.0) if cases >= 50 else (0.5,) if cases >= 30 else ()


def _quality(measurement: Measurement, error: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """Mean width and interval score, ``(2, alphas)``, with the cases calibrating themselves."""
    betas = torch.maximum(-error / down, error / up).quantile(1 - _ALPHAS)[:, None]
    below = (betas * down).minimum(measurement.estimate - measurement.lowest)
    above = (betas * up).minimum(measurement.highest - measurement.estimate)
    width, missed = (below + above).mean(1), ((-error - below).clamp(min=0) + (error - above).clamp(min=0)).mean(1)
    return torch.stack([width, width + 2 / _ALPHAS * missed])
