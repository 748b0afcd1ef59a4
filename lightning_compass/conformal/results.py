"""The plain results that users get back: intervals, scores, evaluations and outlines.

They hold tensors and no reference to the calibration that made them. The docstrings of the public classes are part of
the manual. `Scores` is also part of the stored format.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._optional import import_or_refuse
from lightning_compass._wording import as_label, list_names
from lightning_compass.conformal.quantiles import Alpha, list_miss_rates

# What `Interval.verdict` says of a case.
ABOVE = "above"
BELOW = "below"
UNCLEAR = "unclear"

_TIE_TOLERANCE = 1e-11
"""A bound is a sum of floats, so one that lies this close to a threshold, relative to its size, may equal it."""

CoverageCurve = list[tuple[float, float]]
"""Pairs of a promised and an observed coverage, by rising promise."""


@dataclass
class Interval:
    """One metric's estimates and bounds, with one row for each case.

    The tensors are float64, on the CPU, and of shape ``(cases,)``. The exception is ``intervals_at``, whose
    uncalibrated bounds are ``(cases, betas)``. Attributes that are not listed here are internal.

    Attributes:
        estimate: The metric of each predicted mask. For a `Dice` score, it is the lower bound that holds for half of
            the cases. It is NaN for a case that has none.
        lower: The lower bounds. Where no bound can be given, or none was asked for, it is the bottom of the metric's
            range.
        upper: The upper bounds, or likewise the top of the range.
        unit: The unit of the estimates and the bounds, such as ``"mL"``.
        alpha: The miss rate that the bounds were made for, or the pair of them.
        typicality: Each case's conformal p-value of being like the calibration cases: small means unusual. About 1% of
            ordinary cases fall at or under 0.01. With ``n`` calibration cases, the least value is ``1 / (n + 1)``.
        case_ids: The values of the ``case=`` key if there is one, or the names that a `Calibrator` was given. Otherwise
            it is ``None``.

    Examples:
        >>> import torch
        >>> from lightning_compass import Interval
        >>> volume = Interval(torch.tensor([35.0, 20.0]), torch.tensor([31.0, 12.0]), torch.tensor([40.0, 25.0]), "mL")
        >>> volume.width.tolist()
        [9.0, 13.0]
        >>> volume.covers([33, 26]).tolist()
        [True, False]
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    unit: str
    alpha: Alpha | None = None
    typicality: Tensor | None = None
    case_ids: list[str] | None = None
    # Internal: what a table calls each row, `Cases.input_codes`, and whether the metric is a Dice score.
    row_names: list[str] | None = field(default=None, repr=False)
    input_codes: Tensor | None = field(default=None, repr=False)
    is_dice: bool = field(default=False, repr=False)

    @property
    def width(self) -> Tensor:
        """Each case's upper bound less its lower bound."""
        return self.upper - self.lower

    def covers(self, truth: Any) -> Tensor:
        """Say for each case whether its truth lies within its bounds, ends included.

        Args:
            truth: The true values in the cases' order, as a tensor or any other array of numbers.

        Returns:
            A boolean tensor of shape ``(cases,)``. A truth of NaN is not covered.

        Examples:
            >>> import torch
            >>> from lightning_compass import Interval
            >>> area = Interval(torch.tensor([5.0, 5.0]), torch.tensor([4.0, 4.0]), torch.tensor([6.0, 6.0]), "px")
            >>> area.covers([6, 7]).tolist()
            [True, False]
        """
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

        Returns:
            ``"above"``, ``"below"`` or ``"unclear"`` for each case.

        Raises:
            TypeError: The threshold is ``None``, a string or a mapping.
            ValueError: There is not one threshold for each case, they are a pandas Series whose index has the cases in
                another order, or the bounds are the uncalibrated ones of ``intervals_at``.

        Examples:
            >>> import torch
            >>> from lightning_compass import Interval
            >>> bounds = torch.tensor([[31.0, 40.0], [12.0, 25.0], [25.0, 35.0], [30.0, 41.0]])
            >>> Interval(bounds.mean(1), bounds[:, 0], bounds[:, 1], "mL").verdict(30)
            ['above', 'below', 'unclear', 'unclear']
        """
        check_series_order(threshold, self.row_names or self.case_ids or (), "the thresholds")
        thresholds = _as_thresholds(threshold, self.lower.shape)
        tie = _TIE_TOLERANCE * thresholds.abs().nan_to_num(posinf=0)
        is_known = ~(self.estimate.isnan() | self.lower.isnan() | self.upper.isnan())
        verdicts = np.full(self.lower.shape, UNCLEAR, dtype=object)
        verdicts[(is_known & (self.lower > thresholds + tie)).numpy()] = ABOVE
        verdicts[(is_known & (self.upper < thresholds - tie)).numpy()] = BELOW
        return verdicts.tolist()


def check_series_order(values: Any, names: Sequence[str], what: str) -> None:
    """Refuse a pandas Series that would be read by position, though its index puts these cases in another order.

    Args:
        values: What the user gave for the cases. Anything that is not from pandas passes.
        names: The cases' names, in their order.
        what: What the message calls the values.
    """
    if not hasattr(values, "iloc"):
        return
    labels = [as_label(label) for label in values.index]
    # Filtering a DataFrame leaves row numbers, of which some equal the numbers of unnamed cases by chance.
    is_unnamed = list(names) == [str(number) for number in range(len(names))]
    is_about_these = set(labels) == set(names) if is_unnamed else not set(labels).isdisjoint(names)
    if is_about_these and labels != list(names):
        raise ValueError(
            f"The index of {what} has some of the cases' names, but not in the cases' order, which begins "
            f"{list_names(names, 3)}. Put them into that order. If the index means nothing, pass their to_list()."
        )


def _as_thresholds(threshold: Any, shape: torch.Size) -> Tensor:
    """Convert the user's threshold to a tensor that is a single number or has the bounds' ``shape``."""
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
    """The intervals of some cases: a dict from each metric's name to its `Interval`.

    The ``predict`` methods and `join_intervals` return one, and ``predicted`` holds the latest. With ``lesions=`` it
    also has a `LesionIntervals` under ``"lesions"``, and the metric ``"missed_lesions"``. With ``outline=``, what a
    ``predict`` method returns also has `OutlineMasks` under ``"outline"``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> sides = range(10, 29)
        >>> calibrator = Calibrator().calibrate([square(side) for side in sides], [side**2 + 7 for side in sides])
        >>> intervals = calibrator.predict({"new": square(20)})
        >>> list(intervals), intervals["area"].estimate.tolist()
        (['area'], [400.0])
    """

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each case and metric. It needs the extra ``pandas``.

        Its columns are those of the CSV file: ``case``, ``metric``, ``estimate``, ``lower``, ``upper``, ``unit``,
        ``alpha`` (for a pair, the sum) and ``typicality``. A case's metrics stand together. Outlines and lesions are
        left out, and the lesions have a ``to_pandas`` of their own.

        Examples:
            >>> import torch
            >>> from lightning_compass import Interval, join_intervals
            >>> area = Interval(torch.tensor([5.0]), torch.tensor([4.0]), torch.tensor([6.0]), "px", alpha=0.1)
            >>> list(join_intervals([{"intervals": {"area": area}}]).to_pandas().columns)
            ['case', 'metric', 'estimate', 'lower', 'upper', 'unit', 'alpha', 'typicality']
        """
        pandas = import_or_refuse("pandas", "to_pandas")
        tables = []
        for name, interval in self.items():
            if isinstance(interval, Interval):
                tables.append(pandas.DataFrame(_build_columns(name, interval)))
        # Each table is indexed by its cases, so a stable sort brings a case's metrics together.
        return pandas.concat(tables).sort_index(kind="stable").reset_index(drop=True)


class Evaluations(dict[str, Any]):
    """The cases of the latest test: a dict from each metric's name to its `Evaluation`.

    The attribute ``evaluation`` of the callback or the `Calibrator` holds it. With ``lesions=`` it also has a
    `LesionIntervals` under ``"lesions"``, with the lesions' truths.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> sides = range(10, 29)
        >>> calibrator = Calibrator().calibrate([square(side) for side in sides], [side**2 + 7 for side in sides])
        >>> _ = calibrator.test([square(15), square(20)], [227, 420])
        >>> calibrator.evaluation.to_pandas()["covered"].tolist()
        [True, False]
    """

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each metric and each case that has its truth.

        It has the columns of `Intervals.to_pandas`, and then ``truth`` and ``covered``. It needs the extra ``pandas``.
        """
        pandas = import_or_refuse("pandas", "to_pandas")
        tables = []
        for name, evaluation in self.items():
            if isinstance(evaluation, Evaluation):
                columns = _build_columns(name, evaluation.interval)
                columns["truth"] = evaluation.truth.numpy()
                columns["covered"] = evaluation.interval.covers(evaluation.truth).numpy()
                tables.append(pandas.DataFrame(columns))
        return pandas.concat(tables, ignore_index=True)


def _build_columns(metric: str, interval: Interval) -> dict[str, Any]:
    """Build the columns of one metric's table. A single value stands for all rows."""
    numbers = [str(row) for row in range(len(interval.estimate))]
    return {
        "case": interval.row_names or interval.case_ids or numbers,
        "metric": metric,
        "estimate": interval.estimate.numpy(),
        "lower": interval.lower.numpy(),
        "upper": interval.upper.numpy(),
        "unit": interval.unit,
        "alpha": math.nan if interval.alpha is None else round(sum(list_miss_rates(interval.alpha)), 12),
        "typicality": math.nan if interval.typicality is None else interval.typicality.numpy(),
    }


@dataclass
class OutlineMasks:
    """An inner and an outer mask for each case, between which the true boundary may lie.

    With ``outline=``, predictions have them under ``"outline"``. ``inner`` lies within the predicted ``mask``, and that
    within ``outer``. Each of the two keeps its promise with probability ``1 - alpha``, so both together with at least
    ``1 - 2 alpha``. The tolerance is that of the `Outline`.

    The masks are boolean tensors of shape ``(cases, *spatial)`` on the CPU, or lists of masks if the cases have several
    shapes.

    Attributes:
        inner: The masks whose false pixels are at most the tolerance times the true size.
        outer: The masks that miss at most the tolerance's share of the true pixels.
        mask: The predicted masks of the structure.
        classes: The labels that make up the structure, or ``None`` for all but the background.
        activation: How the network's channels are read: ``"softmax"``, or ``"sigmoid"`` for multi-label.
        ignore_index: The label of the pixels that are neither true nor false, if there is one.

    Examples:
        Every true square is a pixel larger than the predicted one on two sides, so the outer mask grows.

        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Outline
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (4, 28 - side))
        >>> sides = range(10, 20)
        >>> calibrator = Calibrator(outline=Outline())
        >>> _ = calibrator.calibrate([square(side) for side in sides], [square(side + 1) for side in sides])
        >>> outline = calibrator.predict([square(20)])["outline"]
        >>> outline.outer.shape
        torch.Size([1, 32, 32])
        >>> int(outline.inner.sum()), int(outline.mask.sum()), int(outline.outer.sum())
        (400, 400, 480)
    """

    inner: Any
    outer: Any
    mask: Any
    classes: tuple[int, ...] | None = None
    activation: Any = "softmax"
    ignore_index: int | None = None

    def by_case(self) -> list["OutlineMasks"]:
        """Split the masks into one ``OutlineMasks`` for each case, whose masks have the shape ``(1, *spatial)``."""
        cases = []
        for inner, outer, mask in zip(self.inner, self.outer, self.mask, strict=True):
            cases.append(replace(self, inner=inner[None], outer=outer[None], mask=mask[None]))
        return cases


@dataclass
class Scores:
    """One metric's calibration cases with their conformal scores, in data set order.

    A score is the smallest beta at which a bound reaches the case's truth. With the default response it is the error
    divided by the case's spread. It is zero on the side where the estimate already reaches the truth, and infinite
    where nothing does. The cases with the highest scores are those that set the intervals' width.

    The attribute ``scores`` of the callback or the `Calibrator` has one for each metric, with the cases that have its
    truth. The tensors are float64, on the CPU, and of shape ``(cases,)``. Attributes that are not listed here are
    internal.

    Attributes:
        estimate: The metric of each predicted mask.
        truth: Its true value.
        lower: The score of the lower bound, which is positive where the truth lies under the estimate.
        upper: The score of the upper bound, which is positive where the truth lies over the estimate.
        unit: The unit of the estimates and the truths.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, conformal_quantile
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> sides = range(10, 29)
        >>> calibrator = Calibrator().calibrate([square(side) for side in sides], [side**2 + 7 for side in sides])
        >>> scores = calibrator.scores["area"]
        >>> scores.estimate[:2].tolist(), scores.truth[:2].tolist()
        ([100.0, 121.0], [107.0, 128.0])
        >>> conformal_quantile(scores.symmetric, alpha=0.1) == calibrator.beta["area"]
        True
    """

    estimate: Tensor
    truth: Tensor
    lower: Tensor
    upper: Tensor
    unit: str
    # Internal. Rows with one estimate that share an input code other than 0 are readings of one case.
    input_codes: Tensor | None = field(default=None, repr=False)
    is_dice: bool = field(default=False, repr=False)

    @property
    def symmetric(self) -> Tensor:
        """The larger of each case's two scores, which is the smallest beta at which its interval holds its truth."""
        return torch.maximum(self.lower, self.upper)

    @property
    def is_missing(self) -> Tensor:
        """Whether each case lacks this metric's truth, and so has scores of NaN. ``scores`` leaves such cases out."""
        return self.lower.isnan()

    def labelled(self) -> "Scores":
        """Return the scores of the cases that have a truth."""
        has_truth = ~self.is_missing
        return Scores(
            estimate=self.estimate[has_truth],
            truth=self.truth[has_truth],
            lower=self.lower[has_truth],
            upper=self.upper[has_truth],
            unit=self.unit,
            input_codes=None if self.input_codes is None else self.input_codes[has_truth],
            is_dice=self.is_dice,
        )

    def as_residuals(self) -> "Scores":
        """Return the scores that split conformal prediction gives these cases: their errors, in the metric's unit."""
        centre = 1 if self.is_dice else self.estimate  # which gives a Dice score one bound for all cases
        error = (self.truth - centre).masked_fill(self.estimate.isnan(), 0)
        error = error.nan_to_num(torch.inf, torch.inf, -torch.inf).masked_fill(self.is_missing, torch.nan)
        return replace(self, lower=(-error).clamp(min=0), upper=error.clamp(min=0))


@dataclass
class Evaluation:
    """One metric's test cases with their intervals and truths, in data set order.

    After a test, the attribute ``evaluation`` of the callback or the `Calibrator` has one for each metric, with the
    cases that have its truth. Most figures in ``lightning_compass.plots`` are drawn from one.

    Attributes:
        interval: The cases' intervals.
        truth: Their true values, as a float64 tensor of shape ``(cases,)`` on the CPU.
        groups: Their groups if the `Guarantee` has any, and otherwise ``None``.
        coverage_curve: Pairs of a promised coverage and the one observed on these cases, by rising promise, over a
            range of ``alpha``. It is empty for the responses ``"endpoint"`` and ``"envelope"``, which need the network
            for each ``alpha``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> sides = range(10, 29)
        >>> calibrator = Calibrator().calibrate([square(side) for side in sides], [side**2 + 7 for side in sides])
        >>> _ = calibrator.test([square(15), square(20)], [227, 420])
        >>> area = calibrator.evaluation["area"]
        >>> area.interval.covers(area.truth).tolist()
        [True, False]
        >>> area.coverage_curve[0]
        (0.5, 0.5)
    """

    interval: Interval
    truth: Tensor
    groups: list[str] | None = None
    coverage_curve: CoverageCurve = field(default_factory=list, repr=False)
