"""What the latest test and the latest prediction gave."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.quantiles import Alpha, lower_side_of
from lightning_compass.conformal.results import Evaluation, Interval
from lightning_compass.measure.rows import selected


@dataclass(frozen=True)
class Latest:
    """``outline_coverage`` is the inner mask's and the outer's.

    The last four fields belong to the ``intervals``, of which ``new_rows`` are the cases that did not calibrate.
    """

    evaluations: dict[str, Evaluation] = field(default_factory=dict)
    outline_coverage: list[float] = field(default_factory=list)
    tested_lesions: LesionIntervals | None = None
    test_warnings: list[str] = field(default_factory=list)
    intervals: dict[str, Interval] = field(default_factory=dict)
    lesions: LesionIntervals | None = None
    names: list[str] = field(default_factory=list)
    new_rows: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def after_test(self, results: Results | None, warnings: list[str], is_grouped: bool) -> "Latest":
        outlines = [] if results is None else results.outlines.values()
        is_covered = [each.is_covered[~each.is_missing] for each in outlines]
        return replace(
            self,
            evaluations={} if results is None else results.evaluations(is_grouped),
            outline_coverage=torch.cat(is_covered).double().mean(0).tolist() if is_covered else [],
            tested_lesions=None if results is None else results.lesions,
            test_warnings=warnings,
        )

    def after_prediction(self, results: Results | None, warnings: list[str]) -> "Latest":
        if results is None:
            return replace(self, intervals={}, lesions=None, names=[], new_rows=[], warnings=warnings)
        new_rows = (~results.has_calibrated).nonzero()[:, 0].tolist()
        return replace(
            self,
            intervals=results.intervals,
            lesions=results.lesions,
            names=results.names,
            new_rows=new_rows,
            warnings=warnings,
        )

    def new_intervals(self) -> dict[str, Interval]:
        return selected(self.intervals, torch.tensor(self.new_rows, dtype=torch.int64))

    def named(self, ids: Sequence[Any] | None) -> "Latest":
        if ids is not None and len(ids) != len(self.names):
            raise ValueError(f"There are {len(ids)} ids for {len(self.names)} predicted cases. Give one for each.")
        return (
            self
            if ids is None
            else replace(self, names=list(map(str, ids.tolist() if isinstance(ids, Tensor) else ids)))
        )

    def check_alpha(self, alpha: Alpha) -> None:
        intervals = [*self.intervals.values(), *(each.interval for each in self.evaluations.values())]
        others = [each.alpha for each in intervals if each.alpha != alpha]
        if any(each.is_dice for each in intervals):  # which has only the first rate of a pair
            others = [other for other in others if other != lower_side_of(alpha)]
        if others:
            raise ValueError(
                f"The latest test or prediction had alpha={others[0]}, and it is now {alpha}, so one page would make "
                "two promises. Run it again, or set alpha back."
            )
