"""Judging one candidate spread for ``layer="auto"``, on cases whose errors are known.

The cases calibrate themselves, and the candidate's width and interval score are compared with those of the plain probe
at the logits. A few hundred cases judge noisily and a layer costs time, so a candidate's loss includes the gain that it
must show to be worth taking. The lowest loss wins, and the plain probe's is 1.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.conformal.case_spreads import compute_model_features
from lightning_compass.measure.responses.spread_model import SpreadModel, scale_spreads
from lightning_compass.measure.rows import MetricRows, take_rows

MIN_JUDGED_CASES = 20
"""With fewer, no gain can be told from chance."""
_ALPHAS = torch.tensor([0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25], dtype=torch.float64)
"""One quantile of a hundred cases is too noisy to judge by, and the choice should not depend on alpha."""
_CHANCE_PENALTY = 0.3
"""The gain asked against chance, divided by the root of the number of cases."""
_COST_PENALTY = 0.6
"""The gain asked for each share of the network that a layer runs again. It runs twice a metric."""
_TRAINING_PENALTY = 0.03
"""The further gain asked on training cases, whose errors are too small."""
_SMALL_SAMPLE_PENALTY = 0.02
"""The further gain asked of a spread model that has half of `_AMPLE_CASES`. With a third it is twice this."""
_AMPLE_CASES = 100
_MIN_CASES_FOR_FULL_STRENGTH = 50
_MIN_CASES_FOR_HALF_STRENGTH = 30


@dataclass
class Judgement:
    """How good one candidate is for one metric.

    Attributes:
        width: Its mean width, as a share of split conformal prediction's.
        interval_score: Its interval score, likewise.
        loss: The mean of those two over the plain probe's, plus the gain that the candidate must show.
        model: The spread model with which it got these figures, if any.
    """

    width: float
    interval_score: float
    loss: float
    model: SpreadModel | None = None

    @property
    def rounded_loss(self) -> float:
        """The loss by which candidates are compared. Rounding keeps the choice the same on any number of devices."""
        return round(self.loss, 5)


def compute_required_gain(cases: float, replay_cost: float, is_training: bool) -> float:
    """Say by what share a candidate must beat the plain probe: more than chance gives, and more if it costs more."""
    gain = _CHANCE_PENALTY / math.sqrt(cases) + _COST_PENALTY * replay_cost
    if is_training:
        gain += _TRAINING_PENALTY
    return gain


def judge(candidate: MetricRows, plain: MetricRows, replay_cost: float, is_training: bool) -> Judgement:
    """Judge a candidate at its best strength of spread model, which may be none.

    Args:
        candidate: The cases, with their truths, under the candidate's directions.
        plain: The same cases under the plain probe. It may be the candidate itself.
        replay_cost: The share of the network that follows the candidate's layer.
        is_training: The cases are training cases.
    """
    assert candidate.truth is not None
    is_plain = candidate is plain
    errors = candidate.truth.value - candidate.estimate
    known = (~errors.isnan()).nonzero()[:, 0]
    case_count = len(known)
    if case_count < len(errors) and case_count < MIN_JUDGED_CASES:
        # Too few have a truth to show any gain, so the plain probe wins, and after it the cheapest layer.
        return Judgement(math.nan, math.nan, 1 + replay_cost + (0 if is_plain else 1))

    errors = errors[known]
    candidate = take_rows(candidate, known)
    plain = take_rows(plain, known)
    plain_quality = _compute_quality(plain, errors, plain.down + plain.floor, plain.up + plain.floor)
    split_cp_quality = _compute_quality(plain, errors, torch.ones_like(errors), torch.ones_like(errors))
    required_gain = 0.0 if is_plain else compute_required_gain(case_count, replay_cost, is_training)

    def judge_spreads(down: Tensor, up: Tensor) -> Judgement:
        quality = _compute_quality(plain, errors, down, up)
        width, interval_score = (quality / split_cp_quality).nanmean(1).tolist()
        loss = float((quality / plain_quality).nanmean().nan_to_num(1)) + required_gain
        return Judgement(width, interval_score, loss)

    down = candidate.down + candidate.floor
    up = candidate.up + candidate.floor
    judgements = [judge_spreads(down, up)]
    strengths = _list_strengths(case_count, is_training)
    if strengths:
        # Each case is judged by a model that was fitted without it.
        model, left_out = SpreadModel.fit(compute_model_features(candidate), errors, down, up, candidate.pixels)
        for strength in strengths:
            judgement = judge_spreads(*scale_spreads(down, up, left_out, strength))
            judgement.loss += _compute_model_penalty(case_count, is_training)
            judgement.model = replace(model, strength=strength)
            judgements.append(judgement)
    return min(judgements, key=lambda judgement: judgement.rounded_loss)


def _compute_model_penalty(cases: int, is_training: bool) -> float:
    """Return the further gain that a spread model must show."""
    penalty = _SMALL_SAMPLE_PENALTY * max(0, _AMPLE_CASES / cases - 1)
    if is_training:
        penalty += _TRAINING_PENALTY
    return penalty


def _list_strengths(cases: int, is_training: bool) -> tuple[float, ...]:
    """List the strengths at which a spread model is tried.

    Errors on training cases are too small, and may lie elsewhere, so a model of them gets half strength at most.
    """
    if is_training:
        return (0.5,) if cases >= _AMPLE_CASES else ()
    if cases >= _MIN_CASES_FOR_FULL_STRENGTH:
        return (0.5, 1.0)
    if cases >= _MIN_CASES_FOR_HALF_STRENGTH:
        return (0.5,)
    return ()


def _compute_quality(measurement: MetricRows, errors: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """Return the mean width and the interval score, ``(2, alphas)``, with the cases calibrating themselves."""
    scores = torch.maximum(-errors / down, errors / up)
    betas = scores.quantile(1 - _ALPHAS)[:, None]
    below = (betas * down).minimum(measurement.estimate - measurement.lowest)
    above = (betas * up).minimum(measurement.highest - measurement.estimate)
    width = (below + above).mean(1)
    missed_by = ((-errors - below).clamp(min=0) + (errors - above).clamp(min=0)).mean(1)
    return torch.stack([width, width + 2 / _ALPHAS * missed_by])
