"""What users get back under ``"lesions"``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._optional import import_or_refuse
from lightning_compass.conformal.results import Interval
from lightning_compass.metrics.lesions import LESIONS

LESION_COLUMNS = ("case", "lesion", "metric", "estimate", "lower", "upper", "unit")
"""The first columns of every table of lesions."""


@dataclass(repr=False)
class LesionIntervals:
    """The predicted lesions of some cases: case by case, and within a scan by falling size.

    `to_pandas` gives them as a table, and ``len`` counts them. Of the attributes, only the first is public.

    Attributes:
        intervals: For each metric, an `Interval` with a row for each lesion.
        case_names, case_loaders: Those of all cases, whether or not they have a lesion.
        case_rows: Each lesion's place among those.
        scans, number, centre, centre_mm: As in `FoundLesions`.
        dims: 2 for pictures, and 3 for volumes.
        has_affine: Some scan had one.
        truths: After a test, each metric's. They are NaN as in `LesionValues`.
        missed_shares: After a test, each case's share of its true lesions that were missed; NaN if it has none.
        split_cp: After a test, the intervals with one margin for all lesions, which is hierarchical too.
    """

    intervals: dict[str, Interval]
    case_names: list[str]
    case_loaders: Tensor
    case_rows: Tensor
    scans: list[str] | None
    number: Tensor
    centre: Tensor
    centre_mm: Tensor
    dims: int
    has_affine: bool
    truths: dict[str, Tensor] = field(default_factory=dict)
    missed_shares: Tensor | None = None
    split_cp: dict[str, Interval] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.number)

    def __repr__(self) -> str:
        return f"LesionIntervals({len(self)} lesions in {len(self.case_names)} cases, of {list(self.intervals)})"

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each lesion and metric. It needs pandas.

        Its columns are ``case``, ``lesion``, ``metric``, ``estimate``, ``lower``, ``upper`` and ``unit``, and the
        centre's array indices ``i``, ``j`` and, in 3D, ``k``. With an affine, ``x_mm``, ``y_mm`` and ``z_mm`` follow.
        With ``case=`` there is the ``scan``, with several loaders the ``loader``, and after a test the ``truth``.
        """
        return import_or_refuse("pandas", "to_pandas").DataFrame(self.columns())

    def columns(self) -> dict[str, np.ndarray]:
        """Those of `to_pandas`, in which a lesion's metrics stand together."""
        intervals = self.intervals.values()

        def by_lesion(values: Any) -> np.ndarray:
            return np.repeat(np.asarray(values), len(intervals))

        def by_metric(texts: list[str]) -> np.ndarray:
            return np.tile(np.array(texts, dtype=object), len(self))

        def by_both(values: list[Tensor]) -> np.ndarray:
            return torch.stack(values, dim=1).flatten().numpy()

        columns = {
            "case": by_lesion(np.array(self.case_names, dtype=object)[self.case_rows.numpy()]),
            "lesion": by_lesion(self.number.numpy()),
            "metric": by_metric(list(self.intervals)),
            "estimate": by_both([interval.estimate for interval in intervals]),
            "lower": by_both([interval.lower for interval in intervals]),
            "upper": by_both([interval.upper for interval in intervals]),
            "unit": by_metric([interval.unit for interval in intervals]),
        }
        for axis, name in enumerate("ijk"[: self.dims]):
            columns[name] = by_lesion(self.centre[:, axis].numpy())
        for axis, name in enumerate(("x_mm", "y_mm", "z_mm") if self.has_affine else ()):
            columns[name] = by_lesion(self.centre_mm[:, axis].numpy())
        if self.scans is not None:
            columns["scan"] = by_lesion(np.array(self.scans, dtype=object))
        if self.case_loaders.any():
            columns["loader"] = by_lesion(self.case_loaders[self.case_rows].numpy())
        if self.truths:
            columns["truth"] = by_both(list(self.truths.values()))
        return columns

    @property
    def has_truth(self) -> Tensor:
        """After a test, whether each lesion has one. It then has one for every metric."""
        return ~next(iter(self.truths.values())).isnan()

    def mean_by_case(self, values: Tensor) -> Tensor:
        """After a test, each case's mean of a value that each lesion has. NaN if none of them has a truth."""
        is_known = self.has_truth
        rows = self.case_rows[is_known]
        sums = torch.zeros(len(self.case_names), dtype=torch.float64).index_add_(0, rows, values[is_known].double())
        return sums / rows.bincount(minlength=len(self.case_names))

    def false_shares(self) -> Tensor:
        """After a test, the share of each case's lesions that lie on no true one."""
        return self.mean_by_case(next(iter(self.truths.values())) == 0)

    def coverage_by_case(self, name: str) -> Tensor:
        """After a test, the share of each case's lesions whose interval holds their truth of this metric."""
        return self.mean_by_case(self.intervals[name].covers(self.truths[name]))


def with_lesions(by_metric: Mapping[str, Any], lesions: LesionIntervals | None) -> dict[str, Any]:
    """The results of whole cases, and under their own key the lesions if there are any."""
    return dict(by_metric) if lesions is None else {**by_metric, LESIONS: lesions}
