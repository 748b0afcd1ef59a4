"""Gathering the lesions of rows into those of cases, which with ``case=`` are patients with several scans.

Measuring leaves a list of lesions for each row. `merge_lesions_by_case` joins the lists of a patient's scans, and
`gather_lesions` then joins those of all cases, for `lesion_bounds.py`. The lesions that were missed have no estimate
to bound, so their count becomes a metric of the whole case.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.measure.lesions.records import FoundLesions, LesionRows, TrueLesions
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import Rows, find_rows, join_rows, take_rows
from lightning_compass.measure.truths.truth import Truth


def merge_lesions_by_case(rows: Rows, case_of: Tensor, case_count: int) -> LesionRows:
    """Join the lesions of each case's scans. A scan with no true mask leaves its whole case without one.

    Args:
        rows: One for each scan.
        case_of: The index of each row's case.
        case_count: The number of cases.
    """
    assert rows.lesions is not None
    lesions = rows.lesions
    scan_names = rows.names or [str(item) for item in rows.position.item.tolist()]
    scans_by_case: list[list[FoundLesions]] = [[] for _ in range(case_count)]
    for case, scan_name, of_scan in zip(case_of.tolist(), scan_names, lesions.found, strict=True):
        scans_by_case[case].append(replace(of_scan, scans=[scan_name] * len(of_scan.number)))

    def add_up(values: Tensor) -> Tensor:
        return torch.zeros(case_count, dtype=torch.float64).index_add_(0, case_of, values.double())

    true = lesions.true
    if true is not None:
        true = TrueLesions(Truth.measured(add_up(true.missed.value)), add_up(true.count), add_up(true.code))
    return LesionRows(
        found=[join_rows(scans) for scans in scans_by_case],
        dims=lesions.dims.max().expand(case_count),
        has_affine=add_up(lesions.has_affine) > 0,
        true=true,
    )


def build_missed_lesions_inputs(rows: Rows) -> LinearInputs:
    """Give the count of missed lesions its estimates and spreads.

    The mask says nothing of what it misses, so every case has the estimate 0 and the spread 1, and thus the same bound.
    """
    zeros = torch.zeros(len(rows), dtype=torch.float64).masked_fill(rows.is_skipped, torch.nan)
    ones = torch.ones_like(zeros)
    return LinearInputs(estimate=zeros, lowest=zeros, highest=zeros + torch.inf, down=ones, up=ones, is_whole=True)


def gather_lesions(cases: Rows) -> tuple[FoundLesions, Tensor]:
    """Join the predicted lesions of all whole cases. Return them, and for each one the row of its case."""
    assert cases.lesions is not None
    by_case = list(cases.lesions.found)
    if cases.lesions.true is not None:
        # A patient with one unlabelled scan has no truth, though the lesions of the other scans have theirs.
        for row in find_rows(cases.lesions.true.missed.value.isnan()).tolist():
            by_case[row] = by_case[row].with_truths(torch.nan)
    lesions = join_rows(by_case)
    if any(of_case.values.keys() != lesions.values.keys() for of_case in by_case):
        raise ValueError("Some masks are 2D and others 3D, so their lesions have no common size. Give one kind.")

    lesion_counts = torch.tensor([len(of_case.number) for of_case in by_case])
    case_rows = torch.repeat_interleave(lesion_counts)
    kept = find_rows(~cases.is_skipped[case_rows])  # a part of a case has no guarantee
    return take_rows(lesions, kept), case_rows[kept]
