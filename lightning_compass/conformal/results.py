"""The plain results that users get back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import Alpha, miss_rates


@dataclass
class Interval:
    """One metric's estimates and bounds, as float64 tensors on the CPU with one row a case.

    ``typicality`` is each case's conformal p-value of being like the calibration cases: small means unusual.
    ``case_ids`` holds the values of the ``case=`` key, if there is one, or the names that a `Calibrator` was given.
    The last three fields are internal: what a table calls each row, `Scores.input_codes`, and whether it is a `Dice`.
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    unit: str
    alpha: Alpha | None = None
    typicality: Tensor | None = None
    case_ids: list[str] | None = None
    row_names: list[str] | None = field(default=None, repr=False)
    input_codes: Tensor | None = field(default=None, repr=False)
    is_dice: bool = field(default=False, repr=False)

    @property
    def width(self) -> Tensor:
        return self.upper - self.lower

    def covers(self, truth: Any) -> Tensor:
        """Whether each truth lies within its bounds, ends included. The truths may be any array of numbers."""
        if not isinstance(truth, Tensor):
            truth = torch.from_numpy(np.array(truth, dtype=np.float64))
        return (self.lower <= truth) & (truth <= self.upper)


class Intervals(dict[str, Any]):
    """What ``predict`` returns: a dict with an `Interval` for each metric, and the ``"outline"`` if there is one."""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each case and metric, and the columns of the CSV file. It needs pandas."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas. Run: pip install pandas") from error
        intervals = {name: each for name, each in self.items() if isinstance(each, Interval)}
        tables = [pandas.DataFrame(_columns_of(name, interval)) for name, interval in intervals.items()]
        # Each table is indexed by its cases, so a stable sort brings a case's metrics together.
        return pandas.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _columns_of(metric: str, interval: Interval) -> dict[str, Any]:
    numbers = [str(row) for row in range(len(interval.estimate))]
    return {
        "case": interval.row_names or interval.case_ids or numbers,
        "metric": metric,
        "estimate": interval.estimate.numpy(),
        "lower": interval.lower.numpy(),
        "upper": interval.upper.numpy(),
        "unit": interval.unit,
        "alpha": math.nan if interval.alpha is None else round(sum(miss_rates(interval.alpha)), 12),
        "typicality": math.nan if interval.typicality is None else interval.typicality.numpy(),
    }


@dataclass
class OutlineMasks:
    """Boolean masks ``(cases, *spatial)`` on the CPU, or lists of them for cases of several shapes.

    ``inner`` lies within the step's own ``mask``, and that within ``outer``. The other fields say which structure.
    """

    inner: Any
    outer: Any
    mask: Any
    classes: tuple[int, ...] | None = None
    activation: Any = "softmax"
    ignore_index: int | None = None

    def by_case(self) -> list["OutlineMasks"]:
        parts = zip(self.inner, self.outer, self.mask, strict=True)
        return [replace(self, inner=inner[None], outer=outer[None], mask=mask[None]) for inner, outer, mask in parts]


@dataclass
class Scores:
    """One metric's calibration cases, in data set order.

    ``lower`` and ``upper`` are the smallest beta at which that bound reaches the truth: zero on the side where the
    estimate already does, and infinite where nothing does.

    The last two fields are internal. Rows with one estimate that share an input code other than 0 are readings of one
    case.
    """

    estimate: Tensor
    truth: Tensor
    lower: Tensor
    upper: Tensor
    unit: str
    input_codes: Tensor | None = field(default=None, repr=False)
    is_dice: bool = field(default=False, repr=False)

    @property
    def symmetric(self) -> Tensor:
        """The smallest beta at which the interval holds the truth."""
        return torch.maximum(self.lower, self.upper)

    @property
    def is_missing(self) -> Tensor:
        """The stored scores have a row for every case, with NaN where this metric has no truth."""
        return self.lower.isnan()

    def labelled(self) -> "Scores":
        known = ~self.is_missing
        codes = None if self.input_codes is None else self.input_codes[known]
        columns = self.estimate[known], self.truth[known], self.lower[known], self.upper[known]
        return Scores(*columns, self.unit, codes, self.is_dice)

    def as_residuals(self) -> "Scores":
        """The scores that split conformal prediction gives the same cases."""
        centre = 1 if self.is_dice else self.estimate  # which gives a Dice score one bound for all cases
        error = (self.truth - centre).masked_fill(self.estimate.isnan(), 0)
        error = error.nan_to_num(torch.inf, torch.inf, -torch.inf).masked_fill(self.is_missing, torch.nan)
        return replace(self, lower=(-error).clamp(min=0), upper=error.clamp(min=0))


@dataclass
class Evaluation:
    """One metric's test cases, in data set order."""

    interval: Interval
    truth: Tensor
    groups: list[str] | None = None


class PendingIntervals:
    """Stands under ``"intervals"`` in each batch's output where a case spans batches, and is filled when the loop ends.

    Until then, and by itself, it gives no number: a slice's would not have the guarantee.
    """

    def __init__(self, earlier: "Mapping[str, Interval] | PendingIntervals", whole: list[dict[str, Interval]]) -> None:
        """``earlier`` is another callback's. A loop's batches share ``whole``, which gets its one item at the end."""
        self.earlier, self.whole = earlier, whole

    def __getitem__(self, name: str) -> Interval:
        raise KeyError(
            "With case=, a batch holds only parts of cases, so it has no interval of its own. Pass all that "
            "trainer.predict returns to join_intervals, or use IntervalWriter or compass.predicted."
        )

    def __repr__(self) -> str:
        return "PendingIntervals(use join_intervals)"


def join_intervals(predictions: Sequence[Any] | None) -> Intervals:
    """Join the batches that ``trainer.predict`` returns into one `Interval` a metric.

    Several loaders are joined one after the other. With ``case=`` the rows are whole cases, in the order of their ids.

    >>> batch = {"intervals": {"area": Interval(torch.ones(2), torch.zeros(2), torch.ones(2), "px", 0.1)}}
    >>> join_intervals([batch, batch])["area"].width
    tensor([1., 1., 1., 1.])
    """
    parts: dict[str, list[Interval]] = {}
    seen = set()
    for found in _intervals_of(predictions or []):
        while isinstance(found, PendingIntervals):
            if not found.whole:
                raise ValueError("The cases are not whole until the loop has ended. Join what trainer.predict returns.")
            for name, interval in found.whole[0].items() if id(found.whole) not in seen else ():
                parts.setdefault(name, []).append(interval)
            seen.add(id(found.whole))
            found = found.earlier
        for name, interval in found.items():
            parts.setdefault(name, []).append(interval)
    if not parts:
        raise ValueError("There are no predictions to join. With return_predictions=False, use IntervalWriter.")
    return Intervals({name: concatenate(each) for name, each in parts.items()})


def concatenate(parts: Sequence[Interval]) -> Interval:
    if any((part.unit, part.alpha) != (parts[0].unit, parts[0].alpha) for part in parts):
        raise ValueError("These intervals differ in unit or alpha. Join the batches of one predict call at a time.")
    typicality = [part.typicality for part in parts if part.typicality is not None]
    codes = [part.input_codes for part in parts if part.input_codes is not None]
    return replace(
        parts[0],
        row_names=[name for part in parts for name in part.row_names or ()] or None,
        input_codes=torch.cat(codes) if len(codes) == len(parts) else None,
        typicality=torch.cat(typicality) if len(typicality) == len(parts) else None,
        case_ids=[each for part in parts for each in part.case_ids or ()] or None,
        estimate=torch.cat([part.estimate for part in parts]),
        lower=torch.cat([part.lower for part in parts]),
        upper=torch.cat([part.upper for part in parts]),
    )


def _intervals_of(predictions: Sequence[Any]) -> Iterator[Mapping[str, Interval] | PendingIntervals]:
    for item in predictions:
        if isinstance(item, list):
            yield from _intervals_of(item)
        elif isinstance(item, Mapping) and "intervals" in item:
            yield item["intervals"]
        else:
            raise ValueError("These predictions hold no intervals. Add a CompassCallback to the Trainer's callbacks.")
