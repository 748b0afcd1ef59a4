"""The responses: ways to turn a case into intervals that grow with ``beta``, and its truth into a score.

With ``m`` the response curve, and ``down`` and ``up`` the case's spreads, the interval at ``beta`` is::

    Linear      [m(0) - beta * down, m(0) + beta * up]
    DiceBound   [1 / (1 + beta * down), 1]
    Endpoint    the hull of m(-beta), m(0) and m(beta)
    Envelope    the range of m over [-beta, beta]

The last two are the paper's. Every response must keep the rule on which the guarantee rests: the truth lies in the
interval at ``beta`` exactly when its score is at most ``beta``. That must hold in floating point too, which is the
reason for the rounding here and for the lattice in ``search.py``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.conformal.calibration import clip_to_range, convert_odds_to_dice, interpolate, round_inwards
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.search import find_smallest_step, round_down_to_lattice
from lightning_compass.measure.responses.sweep import GRID, find_turning_points, sweep

_ROUND_UP = 1 + 2.0**-48
"""Raises a score that was found by division by a few roundings, so that the bound at it does reach the truth."""
_LARGEST_PREVIEWED_BETA = 2.0**20
"""Linear bounds are straight lines, so their preview needs only beta = 0 and one beta beyond any that is useful."""
PREVIEWED_CASES = 32
"""How many calibration cases a curve is previewed for, since that costs passes."""


@dataclass
class LinearInputs:
    """What the linear response needs of each case. Every tensor is ``(cases,)``.

    Attributes:
        estimate: Where the interval starts. A case whose estimate is NaN gets the whole range. A Dice score has the
            estimate 1 here, from which its lower bound falls.
        lowest: The least value that the truth can have.
        highest: The greatest such value.
        down: The spread downwards, with its floor.
        up: The spread upwards, with its floor.
        is_whole: Whether the metric takes only whole numbers, to which the bounds are then rounded.
        is_dice: Whether the metric is a Dice score.
    """

    estimate: Tensor
    lowest: Tensor
    highest: Tensor
    down: Tensor
    up: Tensor
    is_whole: bool = False
    is_dice: bool = False


class BoundsAtBetas(NamedTuple):
    """Some cases' bounds at a grid of betas, from which a calibration can tell its widths without the network.

    Attributes:
        betas: The grid, as ``(betas,)``.
        lower: The lower bounds, as ``(cases, betas)``.
        upper: The upper bounds, likewise.
        turns_at: For each case, the beta beyond which its scores cannot be trusted. It is infinite if there is none.
    """

    betas: Tensor
    lower: Tensor
    upper: Tensor
    turns_at: Tensor


Subject = TypeVar("Subject", LinearInputs, Curve)
"""What a response reads of the cases: their spreads, or their whole curve."""


class Response(ABC, Generic[Subject]):
    """A family of intervals that grow with beta, together with the scores that belong to it."""

    @abstractmethod
    def scores(self, subject: Subject, truth: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the least beta at which the lower bound reaches each truth, and the same for the upper bound.

        A side that holds at beta = 0 scores 0, and one that no beta satisfies scores infinity.
        """

    @abstractmethod
    def preview(self, subject: Subject) -> BoundsAtBetas:
        """Compute each case's bounds at a grid of betas."""

    @abstractmethod
    def _compute_bounds(self, subject: Subject, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the lower and the upper bounds at finite ``betas``, without regard to the metric's range."""

    def interval(self, subject: Subject, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the lower and the upper bounds, clipped to the metric's range.

        Args:
            subject: The cases.
            betas: ``(cases, 2)``, for the lower and the upper side. An infinite one gives that end of the range.
        """
        lower, upper = self._compute_bounds(subject, betas.masked_fill(betas.isinf(), 0))
        lower, upper = clip_to_range(lower, upper, betas, subject.lowest, subject.highest)
        if subject.is_whole:
            return round_inwards(lower, upper)
        return lower, upper


class Linear(Response[LinearInputs]):
    """The default response: ``[estimate - beta * down, estimate + beta * up]``.

    This is the endpoint interval at one small probe, widened by a floor and stretched by beta. It cannot flood the
    image as a large perturbation can, and it needs no monotone curve.
    """

    @override
    def scores(self, subject: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
        error = (truth - subject.estimate).masked_fill(subject.estimate.isnan(), 0)
        lower_scores = (-error).clamp(min=0) / subject.down * _ROUND_UP
        upper_scores = error.clamp(min=0) / subject.up * _ROUND_UP
        return lower_scores, upper_scores

    @override
    def preview(self, subject: LinearInputs) -> BoundsAtBetas:
        betas = subject.estimate.new_tensor([0, _LARGEST_PREVIEWED_BETA])
        estimate = subject.estimate[:, None]
        lower = estimate - subject.down[:, None] * betas
        upper = estimate + subject.up[:, None] * betas
        return BoundsAtBetas(betas, lower, upper, turns_at=torch.full_like(subject.down, torch.inf))

    @override
    def _compute_bounds(self, subject: LinearInputs, betas: Tensor) -> tuple[Tensor, Tensor]:
        return subject.estimate - betas[:, 0] * subject.down, subject.estimate + betas[:, 1] * subject.up


class DiceBound(Linear):
    """A lower bound on a Dice score: the odds against it, ``(1 - Dice) / Dice``, are at most ``beta * down``.

    No finite beta brings the bound to 0, so a Dice score of 0 has an infinite score.
    """

    @override
    def scores(self, subject: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
        rounded_truth = torch.where(truth < 1, truth / _ROUND_UP, truth)  # downwards, so that the bound reaches it
        odds = (1 - rounded_truth).clamp(min=0) / rounded_truth.clamp(min=0)
        return odds / subject.down * _ROUND_UP, torch.zeros_like(truth)

    @override
    def _compute_bounds(self, subject: LinearInputs, betas: Tensor) -> tuple[Tensor, Tensor]:
        return convert_odds_to_dice(betas[:, 0] * subject.down), subject.highest


class Endpoint(Response[Curve]):
    """The paper's endpoint interval: the hull of ``m(-beta)``, ``m(0)`` and ``m(beta)``.

    The intervals are nested, and so the guarantee holds, only where ``m`` is monotone. It may rise or fall.
    """

    @override
    def scores(self, curve: Curve, truth: Tensor) -> tuple[Tensor, Tensor]:
        """Find the smallest step that reaches each truth. It is the score of the side on which the truth lies."""
        side = (truth - curve.estimate).sign()
        steps = curve.compute_exact_scores(truth)
        if steps is None:
            shortfall = partial(curve.shortfall, truth)
            initial_shortfall, _ = shortfall(torch.zeros_like(truth))
            steps = find_smallest_step(shortfall, initial_shortfall, side, curve.scale)
        return steps.masked_fill(side >= 0, 0), steps.masked_fill(side <= 0, 0)

    @override
    def preview(self, curve: Curve) -> BoundsAtBetas:
        lower, upper = _compute_envelope(curve, len(GRID))
        steps, values = sweep(curve)
        return BoundsAtBetas(curve.scale * GRID, lower, upper, find_turning_points(steps, values))

    @override
    def _compute_bounds(self, curve: Curve, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the curve at the ends of each case's interval of steps, with as few passes as possible."""
        if not curve.is_exact:  # a searched score lies on the lattice, so the bounds must keep to it too
            betas = round_down_to_lattice(betas, curve.scale)
        lower_beta, upper_beta = betas.T

        # The lower bound needs m(-lower_beta) and m(lower_beta), and the upper m(upper_beta) and m(-upper_beta). Two
        # evaluations give all four if the betas are equal, and for a rising curve the other two do not matter.
        below = curve.at(-lower_beta)
        above = curve.at(upper_beta)
        lower_if_falling = above
        upper_if_falling = below
        is_rising = (below <= curve.estimate) & (curve.estimate <= above) & (below < above)
        needs_other_ends = ~is_rising & (lower_beta != upper_beta)
        if not curve.is_exact and needs_other_ends.any():
            lower_if_falling = torch.where(needs_other_ends, curve.at(lower_beta), above)
            upper_if_falling = torch.where(needs_other_ends, curve.at(-upper_beta), below)

        lower = below.minimum(lower_if_falling).minimum(curve.estimate)
        upper = above.maximum(upper_if_falling).maximum(curve.estimate)
        return lower, upper


class Envelope(Endpoint):
    """The paper's envelope: the range of ``m`` over ``[-beta, beta]``, which is nested whatever ``m`` does.

    It is taken on the fixed `GRID`, and is linear between the grid's points. A curve that `Curve.is_exact` is monotone,
    so its envelope is its endpoint interval.
    """

    @override
    def scores(self, curve: Curve, truth: Tensor) -> tuple[Tensor, Tensor]:
        """Find where each side of the envelope reaches the truth, evaluating only as much of the grid as is needed."""
        if curve.is_exact:
            return super().scores(curve, truth)
        # Each further point of the grid costs two passes, so stop as soon as every truth is inside.
        for point_count in range(2, len(GRID) + 1):
            lower, upper = _compute_envelope(curve, point_count)
            if ((lower[:, -1] <= truth) & (truth <= upper[:, -1])).all():
                break
        knots = curve.scale * GRID[:point_count]
        return _find_first_beta(knots, -lower, -truth), _find_first_beta(knots, upper, truth)

    @override
    def preview(self, curve: Curve) -> BoundsAtBetas:
        lower, upper = _compute_envelope(curve, len(GRID))
        return BoundsAtBetas(curve.scale * GRID, lower, upper, turns_at=torch.full_like(curve.estimate, torch.inf))

    @override
    def _compute_bounds(self, curve: Curve, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate the envelope, which is evaluated only up to the largest beta."""
        if curve.is_exact:
            return super()._compute_bounds(curve, betas)
        knots = curve.scale * GRID
        needed_count = int(torch.searchsorted(knots, betas.max())) + 1
        knots = knots[: max(2, needed_count)]
        lower, upper = _compute_envelope(curve, len(knots))
        return interpolate(knots, lower, betas[:, 0]), interpolate(knots, upper, betas[:, 1])


LINEAR = Linear()
_DICE_BOUND = DiceBound()
CURVE_RESPONSES: dict[str, Response[Curve]] = {"endpoint": Endpoint(), "envelope": Envelope()}
"""The responses that need ``m(b)`` at any step, by their names."""
RESPONSES = ("linear", *CURVE_RESPONSES, "tta")
"""The values of ``response=``. ``"tta"`` is `Linear`, on spreads that three copies of the image widen."""


def choose_linear_response(inputs: LinearInputs) -> Linear:
    """Return the linear response that suits these spreads: that of a Dice score, or the usual one."""
    return _DICE_BOUND if inputs.is_dice else LINEAR


def _compute_envelope(curve: Curve, point_count: int) -> tuple[Tensor, Tensor]:
    """Compute the least and the greatest value of ``m`` within each of the grid's first step sizes.

    Both results are ``(cases, point_count)``.
    """
    _, values = sweep(curve, GRID[:point_count])
    downwards = values[:, :point_count].flip(1)  # both start at the step 0, which is the middle column
    upwards = values[:, point_count - 1 :]
    lower, upper = torch.stack([downwards, upwards]).aminmax(dim=0)
    return lower.cummin(1).values, upper.cummax(1).values


def _find_first_beta(knots: Tensor, bounds: Tensor, truth: Tensor) -> Tensor:
    """Find the least beta at which each case's bound reaches its truth. This is the inverse of `interpolate`.

    Args:
        knots: The betas at which the bounds are known.
        bounds: ``(cases, knots)``, which never fall along a row.
        truth: ``(cases,)``.

    Returns:
        The betas, with infinity where even the last bound falls short.
    """
    knots_short = (bounds < truth[:, None]).sum(1)
    right = knots_short.clamp(1, len(knots) - 1)
    left = right - 1
    rows = torch.arange(len(truth))
    share = (truth - bounds[rows, left]) / (bounds[rows, right] - bounds[rows, left])
    betas = (torch.lerp(knots[left], knots[right], share) * _ROUND_UP).minimum(knots[right])
    return betas.masked_fill(knots_short == 0, 0).masked_fill(knots_short == len(knots), torch.inf)
