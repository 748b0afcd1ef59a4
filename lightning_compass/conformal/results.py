"""The plain results that users get back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import Alpha


@dataclass
class Interval:
    """One metric's estimates and bounds, as float64 tensors on the CPU with one row a case."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    unit: str
    alpha: Alpha | None = None

    @property
    def width(self) -> Tensor:
        return self.upper - self.lower

    def covers(self, truth: Tensor) -> Tensor:
        """Whether each truth lies within its bounds, ends included."""
        return (self.lower <= truth) & (truth <= self.upper)


@dataclass
class Scores:
    """One metric's calibration cases, in data set order.

    ``lower`` and ``upper`` are the smallest beta at which that bound reaches the truth: zero on the side where the
    estimate already does, and infinite where nothing does.
    """

    estimate: Tensor
    truth: Tensor
    lower: Tensor
    upper: Tensor
    unit: str

    @property
    def symmetric(self) -> Tensor:
        """The smallest beta at which the interval holds the truth."""
        return torch.maximum(self.lower, self.upper)

    def as_residuals(self) -> "Scores":
        """The scores that split conformal prediction gives the same cases."""
        error = self.truth - self.estimate
        return replace(self, lower=(-error).clamp(min=0), upper=error.clamp(min=0))


@dataclass
class Evaluation:
    """One metric's test cases, in data set order."""

    interval: Interval
    truth: Tensor
    groups: list[str] | None = None


def join_intervals(predictions: Sequence[Any] | None) -> dict[str, Interval]:
    """Join the batches that ``trainer.predict`` returns into one `Interval` a metric.

    Several loaders are joined one after the other.

    >>> batch = {"intervals": {"area": Interval(torch.ones(2), torch.zeros(2), torch.ones(2), "px", 0.1)}}
    >>> join_intervals([batch, batch])["area"].width
    tensor([1., 1., 1., 1.])
    """
    batches = list(_intervals_of(predictions or []))
    if not batches:
        raise ValueError("There are no predictions to join. With return_predictions=False, use IntervalWriter.")
    return {name: concatenate([batch[name] for batch in batches]) for name in batches[0]}


def concatenate(parts: Sequence[Interval]) -> Interval:
    if any((part.unit, part.alpha) != (parts[0].unit, parts[0].alpha) for part in parts):
        raise ValueError("These intervals differ in unit or alpha. Join the batches of one predict call at a time.")
    return replace(
        parts[0],
        estimate=torch.cat([part.estimate for part in parts]),
        lower=torch.cat([part.lower for part in parts]),
        upper=torch.cat([part.upper for part in parts]),
    )


def _intervals_of(predictions: Sequence[Any]) -> Iterator[Mapping[str, Interval]]:
    for item in predictions:
        if isinstance(item, list):
            yield from _intervals_of(item)
        elif isinstance(item, Mapping) and "intervals" in item:
            yield item["intervals"]
        else:
            raise ValueError("These predictions hold no intervals. Add a CompassCallback to the Trainer's callbacks.")
