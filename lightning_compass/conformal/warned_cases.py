"""Which cases a warning is about, so that the report can send its reader to them.

A warning is a sentence, which names its cases in words if at all. This module finds the same cases as row numbers, each
with a few words that the report prints beside it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.odd_structures import find_odd_structures
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.rows import Rows, find_rows
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings


@dataclass(frozen=True)
class WarnedCases:
    """The cases that share one finding.

    Attributes:
        finding: A few words to print beside each case.
        metric: The metric that the finding is about, if it is about one.
        rows: The indices of the cases.
    """

    finding: str
    metric: str | None
    rows: list[int]


def find_warned_cases(calibration: Calibration, settings: Settings, cases: Cases) -> list[WarnedCases]:
    """Find the cases of the warnings that each case earns by itself, whatever the other cases are."""
    warned = find_odd_cases(calibration, settings, cases.rows)
    is_undefined = {
        name: cases.linear_inputs[name].estimate.isnan() & ~cases.rows.is_skipped for name in settings.derived
    }
    warned += _list_marked("undefined", is_undefined)
    in_unknown_group = [row for row, group in enumerate(cases.groups) if group not in calibration.group_sizes]
    if in_unknown_group:
        warned.append(WarnedCases("no case of its group calibrated", None, in_unknown_group))
    return warned


def find_odd_cases(calibration: Calibration, settings: Settings, rows: Rows) -> list[WarnedCases]:
    """Find the cases of the warnings about what a mask looks like: empty, or at the scan's edge."""
    empty, at_edge = find_odd_structures(calibration, settings, rows)
    return _list_marked("empty prediction", empty) + _list_marked("touches the scan's edge", at_edge)


def find_doubted_cases(evidence: Evidence, names: list[str], known: Collection[Problem]) -> list[WarnedCases]:
    """Find the cases in which measuring met a problem, such as a file's lost spacing.

    Args:
        evidence: What measuring showed.
        names: The names of all the cases.
        known: The problems that the calibration had too, which get no second warning.
    """
    doubted: set[str] = set()
    for problem, affected_names in evidence.cases_by_problem.items():
        is_about_all = affected_names.issuperset(names)  # which points to none of them
        if problem not in known and not is_about_all:
            doubted |= affected_names
    rows = [row for row, name in enumerate(names) if name in doubted]
    if not rows:
        return []
    return [WarnedCases("a warning about its mask or its file", None, rows)]


def _list_marked(finding: str, marks_by_metric: Mapping[str, Tensor]) -> list[WarnedCases]:
    warned = []
    for name, is_marked in marks_by_metric.items():
        if is_marked.any():
            warned.append(WarnedCases(finding, name, find_rows(is_marked).tolist()))
    return warned
