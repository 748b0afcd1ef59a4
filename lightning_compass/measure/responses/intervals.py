"""Nested families of intervals in beta. For each, the truth is covered exactly when its score is at most beta."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.conformal.calibration import dice_from_odds, interpolate, rounded_inwards, within_range
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.search import on_lattice, smallest_step
from lightning_compass.measure.responses.sweep import GRID, sweep, turning_points

# A score found by division is raised by a few roundings, so that the bound computed from it does reach the truth.
_ROUND_UP = 1 + 2.0**-48
PREVIEWED_CASES = 32
"""How many calibration cases a curve is previewed for, since that costs passes."""


@dataclass
class LinearInputs:
    """What the linear response needs of each case. An estimate of NaN gets the whole range.

    A Dice score has the estimate 1 here, from which its lower bound falls.
    """

    estimate: Tensor
    lowest: Tensor
    highest: Tensor
    down: Tensor
    up: Tensor
    is_whole: bool = False
    is_dice: bool = False


Subject = TypeVar("Subject", LinearInputs, Curve)


class Response(ABC, Generic[Subject]):
    @abstractmethod
    def scores(self, curve: Subject, truth: Tensor) -> tuple[Tensor, Tensor]:
        """The smallest beta at which the lower bound, and the upper, reaches each truth."""

    @abstractmethod
    def preview(self, curve: Subject) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Some betas, each case's bounds there, and the beta beyond which its scores cannot be trusted."""

    @abstractmethod
    def _bounds(self, curve: Subject, betas: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds at finite ``betas`` of shape ``(cases, 2)``."""

    def interval(self, curve: Subject, betas: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._bounds(curve, betas.masked_fill(betas.isinf(), 0))
        bounds = within_range(lower, upper, betas, curve.lowest, curve.highest)
        return rounded_inwards(*bounds) if curve.is_whole else bounds


class Linear(Response[LinearInputs]):
    """The endpoint interval at one small probe, widened by a floor and stretched by beta."""

    @override
    def scores(self, curve: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
        error = (truth - curve.estimate).masked_fill(curve.estimate.isnan(), 0)
        return (-error).clamp(min=0) / curve.down * _ROUND_UP, error.clamp(min=0) / curve.up * _ROUND_UP

    @override
    def preview(self, curve: LinearInputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        betas, estimate = curve.estimate.new_tensor([0, 2.0**20]), curve.estimate[:, None]
        lower, upper = estimate - curve.down[:, None] * betas, estimate + curve.up[:, None] * betas
        return betas, lower, upper, torch.full_like(curve.down, torch.inf)

    @override
    def _bounds(self, curve: LinearInputs, betas: Tensor) -> tuple[Tensor, Tensor]:
        return curve.estimate - betas[:, 0] * curve.down, curve.estimate + betas[:, 1] * curve.up


class DiceBound(Linear):
    """The odds against a Dice score, ``(1 - Dice) / Dice``, are at most beta times the spread. No beta reaches 0."""

    @override
    def scores(self, curve: LinearInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
        lowered = torch.where(truth < 1, truth / _ROUND_UP, truth)
        odds = (1 - lowered).clamp(min=0) / lowered.clamp(min=0)
        return odds / curve.down * _ROUND_UP, torch.zeros_like(truth)

    @override
    def _bounds(self, curve: LinearInputs, betas: Tensor) -> tuple[Tensor, Tensor]:
        return dice_from_odds(betas[:, 0] * curve.down), curve.highest


class Endpoint(Response[Curve]):
    """The paper's hull of ``m(-beta)``, ``m(0)`` and ``m(beta)``. It is nested only where ``m`` is monotone."""

    @override
    def scores(self, curve: Curve, truth: Tensor) -> tuple[Tensor, Tensor]:
        side = (truth - curve.estimate).sign()
        if (steps := curve.exact_scores(truth)) is None:
            shortfall = partial(curve.shortfall, truth)
            steps = smallest_step(shortfall, shortfall(torch.zeros_like(truth))[0], side, curve.scale)
        return steps.masked_fill(side >= 0, 0), steps.masked_fill(side <= 0, 0)

    @override
    def preview(self, curve: Curve) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return curve.scale * GRID, *_envelope(curve, len(GRID)), turning_points(*sweep(curve))

    @override
    def _bounds(self, curve: Curve, betas: Tensor) -> tuple[Tensor, Tensor]:
        down, up = (betas if curve.is_exact else on_lattice(betas, curve.scale)).T
        below, above = curve.at(-down), curve.at(up)
        is_rising = (below <= curve.estimate) & (curve.estimate <= above) & (below < above)
        lower, upper = above, below
        # A case that does not rise needs its other two ends, which are new only if the betas differ.
        if not curve.is_exact and (is_open := ~is_rising & (down != up)).any():
            lower, upper = torch.where(is_open, curve.at(down), lower), torch.where(is_open, curve.at(-up), upper)
        return below.minimum(lower).minimum(curve.estimate), above.maximum(upper).maximum(curve.estimate)


class Envelope(Endpoint):
    """The paper's range of ``m`` over ``[-beta, beta]``: taken on a fixed grid, and linear between its points.

    A curve with a closed form is monotone, so its envelope is its endpoint interval.
    """

    @override
    def scores(self, curve: Curve, truth: Tensor) -> tuple[Tensor, Tensor]:
        if curve.is_exact:
            return super().scores(curve, truth)
        for points in range(2, len(GRID) + 1):
            lower, upper = _envelope(curve, points)
            if ((lower[:, -1] <= truth) & (truth <= upper[:, -1])).all():
                break
        knots = curve.scale * GRID[:points]
        return _first_reaching(knots, -lower, -truth), _first_reaching(knots, upper, truth)

    @override
    def preview(self, curve: Curve) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return curve.scale * GRID, *_envelope(curve, len(GRID)), torch.full_like(curve.estimate, torch.inf)

    @override
    def _bounds(self, curve: Curve, betas: Tensor) -> tuple[Tensor, Tensor]:
        if curve.is_exact:
            return super()._bounds(curve, betas)
        knots = curve.scale * GRID
        knots = knots[: max(2, int(torch.searchsorted(knots, betas.max())) + 1)]
        lower, upper = _envelope(curve, len(knots))
        return interpolate(knots, lower, betas[:, 0]), interpolate(knots, upper, betas[:, 1])


LINEAR = Linear()
_DICE_BOUND = DiceBound()
CURVE_RESPONSES: dict[str, Response[Curve]] = {"endpoint": Endpoint(), "envelope": Envelope()}
"""These need ``m(b)`` at any step. ``"tta"`` is `Linear` on spreads that three copies of the image widen."""
RESPONSES = ("linear", *CURVE_RESPONSES, "tta")


def response_for(spread: LinearInputs) -> Linear:
    return _DICE_BOUND if spread.is_dice else LINEAR


def _envelope(curve: Curve, points: int) -> tuple[Tensor, Tensor]:
    """The least and greatest value within each of the grid's first ``points`` step sizes."""
    values = sweep(curve, GRID[:points])[1]
    lower, upper = torch.stack([values[:, :points].flip(1), values[:, points - 1 :]]).aminmax(dim=0)
    return lower.cummin(1).values, upper.cummax(1).values


def _first_reaching(knots: Tensor, rising: Tensor, truth: Tensor) -> Tensor:
    """The inverse of `interpolate`."""
    right = (rising < truth[:, None]).sum(1)
    rows, inner = torch.arange(len(truth)), right.clamp(1, len(knots) - 1)
    before, after = rising[rows, inner - 1], rising[rows, inner]
    betas = torch.lerp(knots[inner - 1], knots[inner], (truth - before) / (after - before)) * _ROUND_UP
    return betas.minimum(knots[inner]).masked_fill(right == 0, 0).masked_fill(right == len(knots), torch.inf)
