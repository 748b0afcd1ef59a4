"""The plain results that users get back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._optional import import_or_refuse
from lightning_compass._wording import as_label, listed
from lightning_compass.conformal.quantiles import Alpha, miss_rates

ABOVE, BELOW, UNCLEAR = "above", "below", "unclear"
_TIE = 1e-11
"""A bound is a sum of floats, so one that lies this close to a threshold, relative to its size, may equal it."""

CoverageCurve = list[tuple[float, float]]
"""Pairs of a promised and an observed coverage, by rising promise."""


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

    def verdict(self, threshold: Any) -> list[str]:
        """Say for each case whether its whole interval lies ``"above"`` or ``"below"`` a threshold.

        Otherwise the case is ``"unclear"``. So is one whose bound equals the threshold, and one with a NaN.

        A verdict can be wrong only if the interval misses the truth. So the chance that a case gets a wrong one is at
        most ``alpha``, or a pair's sum, over all cases. That is not the rate among the decided cases, which can be
        much higher.

        Args:
            threshold: A number in the metric's unit, or one for each case in their order.

        >>> bounds = torch.tensor([[31.0, 40.0], [12.0, 25.0], [25.0, 35.0], [30.0, 41.0]])
        >>> Interval(bounds.mean(1), bounds[:, 0], bounds[:, 1], "mL").verdict(30)
        ['above', 'below', 'unclear', 'unclear']
        """
        check_series_order(threshold, self.row_names or self.case_ids or (), "the thresholds")
        thresholds = _as_thresholds(threshold, self.lower.shape)
        tie = _TIE * thresholds.abs().nan_to_num(posinf=0)
        is_known = ~(self.estimate.isnan() | self.lower.isnan() | self.upper.isnan())
        verdicts = np.full(self.lower.shape, UNCLEAR, dtype=object)
        verdicts[(is_known & (self.lower > thresholds + tie)).numpy()] = ABOVE
        verdicts[(is_known & (self.upper < thresholds - tie)).numpy()] = BELOW
        return verdicts.tolist()


def check_series_order(values: Any, names: Sequence[str], what: str) -> None:
    """Refuse a pandas Series that would be read by position, though its index puts these cases in another order."""
    if not hasattr(values, "iloc"):
        return
    labels = [as_label(label) for label in values.index]
    # Filtering a DataFrame leaves row numbers, of which some equal the numbers of unnamed cases by chance.
    is_unnamed = list(names) == [str(number) for number in range(len(names))]
    is_about_these = set(labels) == set(names) if is_unnamed else not set(labels).isdisjoint(names)
    if is_about_these and labels != list(names):
        raise ValueError(
            f"The index of {what} has some of the cases' names, but not in the cases' order, which begins "
            f"{listed(names, 3)}. Put them into that order. If the index means nothing, pass their to_list()."
        )


def _as_thresholds(threshold: Any, shape: torch.Size) -> Tensor:
    if isinstance(threshold, Tensor):
        threshold = threshold.detach().cpu().tolist()
    if threshold is None or isinstance(threshold, str | Mapping):
        raise TypeError(f"The threshold must be a number, or one for each case, not {threshold!r}.")
    if len(shape) != 1:
        raise ValueError("These bounds are at several betas and are not calibrated, so they give no verdict.")
    thresholds = torch.from_numpy(np.array(threshold, dtype=np.float64))
    if thresholds.shape not in ((), shape):
        raise ValueError(
            f"The thresholds have the shape {tuple(thresholds.shape)}, and there are {shape[0]} cases. Give one "
            "number, or one for each case in their order."
        )
    return thresholds


class Intervals(dict[str, Any]):
    """What ``predict`` returns: a dict with an `Interval` for each metric, and any ``"outline"`` or ``"lesions"``."""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each case and metric, and the columns of the CSV file. It needs pandas."""
        pandas = import_or_refuse("pandas", "to_pandas")
        intervals = {name: each for name, each in self.items() if isinstance(each, Interval)}
        tables = [pandas.DataFrame(_columns_of(name, interval)) for name, interval in intervals.items()]
        # Each table is indexed by its cases, so a stable sort brings a case's metrics together.
        return pandas.concat(tables).sort_index(kind="stable").reset_index(drop=True)


class Evaluations(dict[str, Any]):
    """What ``evaluation`` holds: a dict with an `Evaluation` for each metric, and any ``"lesions"``."""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each metric and each case that has its truth. It needs pandas.

        It has the columns of `Intervals.to_pandas`, and then ``truth`` and ``covered``.
        """
        pandas = import_or_refuse("pandas", "to_pandas")
        tables = []
        for name, evaluation in self.items():
            if isinstance(evaluation, Evaluation):
                truths = {"truth": evaluation.truth.numpy()}
                truths["covered"] = evaluation.interval.covers(evaluation.truth).numpy()
                tables.append(pandas.DataFrame(_columns_of(name, evaluation.interval) | truths))
        return pandas.concat(tables, ignore_index=True)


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
    """One metric's test cases, in data set order.

    Attributes:
        interval: Their intervals.
        truth: Their true values.
        groups: Their groups, if the guarantee has any.
        coverage_curve: Pairs of a promised coverage and the one observed on these cases, over a range of ``alpha``.
            It is empty for the responses ``"endpoint"`` and ``"envelope"``, which need the network for each ``alpha``.
    """

    interval: Interval
    truth: Tensor
    groups: list[str] | None = None
    coverage_curve: CoverageCurve = field(default_factory=list, repr=False)
