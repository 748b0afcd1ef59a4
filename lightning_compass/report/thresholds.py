"""Setting intervals against a clinical threshold, and counting how the verdicts on labelled cases turned out.

A case's *verdict* is "above" or "below" if its whole interval lies on that side of the threshold, and else "unclear".
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.conformal.results import ABOVE, BELOW, UNCLEAR, Interval
from lightning_compass.measure.given.table import find_column
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.report.latest import Promise
from lightning_compass.report.numbers import exact_percent

Threshold = float | Mapping[str, float] | None
"""As users give it: one number, or one for each of some metrics."""


@dataclass(frozen=True)
class Decisions:
    """How a test's verdicts turned out for one metric.

    Attributes:
        threshold: The threshold, in the metric's unit.
        rows: How many cases or lesions were tested.
        above: How many intervals lay wholly above it.
        below: How many lay wholly below it.
        wrong: How many of those verdicts were wrong. A truth that equals the threshold makes either one wrong.
    """

    threshold: float
    rows: int
    above: int
    below: int
    wrong: int

    @property
    def decided(self) -> int:
        return self.above + self.below


def count_decisions(interval: Interval, truth: Tensor, threshold: float) -> Decisions:
    verdicts = interval.verdict(threshold)
    is_above = torch.tensor([verdict == ABOVE for verdict in verdicts], dtype=torch.bool)
    is_below = torch.tensor([verdict == BELOW for verdict in verdicts], dtype=torch.bool)
    is_right = (is_above & (truth > threshold)) | (is_below & (truth < threshold))
    above = int(is_above.sum())
    below = int(is_below.sum())
    return Decisions(threshold, len(verdicts), above, below, wrong=above + below - int(is_right.sum()))


def count_verdicts(results: Results, thresholds: Mapping[str, float]) -> dict[str, tuple[str, dict[str, int]]]:
    """Return for each metric that has a threshold that threshold as text, and how many rows get each verdict."""
    intervals = dict(results.intervals)
    if results.lesions is not None:
        intervals |= {f"{LESIONS}/{name}": interval for name, interval in results.lesions.intervals.items()}
    by_metric = {}
    for name, interval in intervals.items():
        if name not in thresholds:
            continue
        verdicts = interval.verdict(thresholds[name])
        counts = {verdict: verdicts.count(verdict) for verdict in (ABOVE, BELOW, UNCLEAR)}
        by_metric[name] = describe_threshold(thresholds[name], interval.unit), counts
    return by_metric


def describe_threshold(threshold: float, unit: str) -> str:
    return f"{threshold:.12g} {unit}".strip()


def describe_risk(promise: Promise, metrics: Collection[str]) -> str:
    """Say how often a verdict is wrong. This must stand wherever the verdicts of these metrics are shown."""
    start = "The chance" if len(metrics) == 1 or promise.joint else "For each measurement, the chance"
    limit = "about" if promise.is_approximate else "at most"
    rate = exact_percent(1 - promised_coverage(promise.alpha))
    sentences = (
        f"{start} that a case gets a wrong verdict is {limit} {rate}, over all cases. That is not the rate among the "
        "decided ones, which can be much higher."
    )
    if any(name.startswith(f"{LESIONS}/") for name in metrics):
        sentences += " For lesions, it is about one that is picked at random from a case, and not about their total."
    return sentences


def assign_thresholds(threshold: Threshold, calibration: Calibration) -> dict[str, float]:
    """Return the threshold of each metric that has one. A lesion's metric is named ``"lesions/<metric>"``.

    One number is for all metrics but the count of missed lesions, if they share a unit.
    """
    if threshold is None:
        return {}
    units = {name: scores.unit for name, scores in calibration.scores.items()}
    if calibration.lesions is not None:
        units |= {f"{LESIONS}/{name}": unit for name, unit in calibration.lesions.units.items()}

    if not isinstance(threshold, Mapping):
        names = [name for name in units if not calibration.counts_missed_lesions(name)]
        if len({units[name] for name in names}) > 1:
            raise _ask_for_a_name("The metrics have different units, so one threshold cannot serve them all.", names)
        return dict.fromkeys(names, _parse_threshold(threshold))

    thresholds = {}
    for asked, value in threshold.items():
        name = find_column(asked, {name: name for name in units})
        if name is None:
            raise _ask_for_a_name(f"There is a threshold for {asked!r}, which is not measured.", list(units))
        thresholds[name] = _parse_threshold(value)
    return thresholds


def _parse_threshold(value: object) -> float:
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"The threshold {value!r} is no finite number. Give one in the metric's unit.")
    return float(value)


def _ask_for_a_name(finding: str, names: list[str]) -> ProblemError:
    in_python = f"Name one, as in threshold={{{names[0]!r}: 30}}."
    finding = f"{finding} The metrics are {list_names(names, 200)}."
    return ProblemError(Problem(finding, in_python, in_python, f"Name one, as in --threshold {names[0]}=30."))
