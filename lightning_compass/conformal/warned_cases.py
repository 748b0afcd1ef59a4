"""Which cases a warning is about, so that the report can send its reader to them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases
from lightning_compass.conformal.odd_structures import find_odd_structures
from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.rows import Rows, where
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings


@dataclass(frozen=True)
class WarnedCases:
    """
    Attributes:
        finding: A few words to print beside each case.
        metric: The metric that they are about, if they are about one.
        rows: The cases.
    """

    finding: str
    metric: str | None
    rows: list[int]


def find_warned_cases(calibration: Calibration, settings: Settings, cases: Cases) -> list[WarnedCases]:
    """For the warnings that each case earns by itself, whatever the other cases are."""
    undefined = {name: cases.spreads[name].estimate.isnan() & ~cases.rows.is_skipped for name in settings.derived}
    found = find_odd_cases(calibration, settings, cases.rows) + _list_marked("undefined", undefined)
    if strangers := [row for row, group in enumerate(cases.groups) if group not in calibration.group_sizes]:
        found.append(WarnedCases("no case of its group calibrated", None, strangers))
    return found


def find_odd_cases(calibration: Calibration, settings: Settings, rows: Rows) -> list[WarnedCases]:
    """For those of the warnings that are about what a mask looks like."""
    empty, at_edge = find_odd_structures(calibration, settings, rows)
    return _list_marked("empty prediction", empty) + _list_marked("touches the scan's edge", at_edge)


def find_doubted_cases(evidence: Evidence, names: list[str], known: Collection[Problem]) -> list[WarnedCases]:
    """For what measuring found in single cases, such as a file's lost spacing.

    Args:
        evidence: That of the cases.
        names: Theirs.
        known: The problems that the calibration had too, which get no second warning.
    """
    doubted: set[str] = set()
    for problem, own_names in evidence.cases_by_problem.items():
        is_about_all = own_names.issuperset(names)  # which points to none of them
        if problem not in known and not is_about_all:
            doubted |= own_names
    rows = [row for row, name in enumerate(names) if name in doubted]
    return [WarnedCases("a warning about its mask or its file", None, rows)] if rows else []


def _list_marked(finding: str, marks_by_metric: Mapping[str, Tensor]) -> list[WarnedCases]:
    return [WarnedCases(finding, name, where(marks).tolist()) for name, marks in marks_by_metric.items() if marks.any()]
