"""From the lesions of rows to those of cases, which with ``case=`` are patients with several scans."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.measure.lesions.records import FoundLesions, LesionRows, TrueLesions
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import Rows, joined, selected, where
from lightning_compass.measure.truths.truth import Truth


def lesions_by_case(rows: Rows, case_of: Tensor, cases: int) -> LesionRows:
    """``case_of`` has the number of each row's case. A scan with no true mask leaves its whole case without one."""
    assert rows.lesions is not None
    lesions = rows.lesions
    names = rows.names or [str(item) for item in rows.position.item.tolist()]
    by_case: list[list[FoundLesions]] = [[] for _ in range(cases)]
    for case, name, found in zip(case_of.tolist(), names, lesions.found, strict=True):
        by_case[case].append(replace(found, scans=[name] * len(found.number)))

    def total(values: Tensor) -> Tensor:
        return torch.zeros(cases, dtype=torch.float64).index_add_(0, case_of, values.double())

    true = lesions.true
    if true is not None:
        true = TrueLesions(Truth.measured(total(true.missed.value)), total(true.count), total(true.code))
    dims = lesions.dims.max().expand(cases)
    return LesionRows([joined(scans) for scans in by_case], dims, total(lesions.has_affine) > 0, true)


def missed_lesions_spread(rows: Rows) -> LinearInputs:
    """The mask says nothing of what it misses, so every case has the estimate 0 and one bound."""
    zeros = torch.zeros(len(rows), dtype=torch.float64).masked_fill(rows.is_skipped, torch.nan)
    ones = torch.ones_like(zeros)
    return LinearInputs(estimate=zeros, lowest=zeros, highest=zeros + torch.inf, down=ones, up=ones, is_whole=True)


def every_lesion(cases: Rows) -> tuple[FoundLesions, Tensor]:
    """Those of all whole cases together, and the row of each one's case."""
    assert cases.lesions is not None
    by_case = list(cases.lesions.found)
    if cases.lesions.true is not None:
        # A patient with one unlabelled scan has no truth, though the lesions of the other scans have theirs.
        for row in where(cases.lesions.true.missed.value.isnan()).tolist():
            by_case[row] = by_case[row].with_truths(torch.nan)
    found = joined(by_case)
    if any(own.values.keys() != found.values.keys() for own in by_case):
        raise ValueError("Some masks are 2D and others 3D, so their lesions have no common size. Give one kind.")

    case_rows = torch.repeat_interleave(torch.tensor([len(own.number) for own in by_case]))
    kept = where(~cases.is_skipped[case_rows])  # a part of a case has no guarantee
    return selected(found, kept), case_rows[kept]
