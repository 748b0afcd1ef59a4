"""The intervals of single lesions, as users get them under ``"lesions"``.

`lesion_bounds.py` computes them. Only what the docstring of `LesionIntervals` lists is public. Its other fields and
methods serve the tables, the logged values and the warnings.
"""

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
    """An interval for each predicted lesion of some cases: case by case, and within a scan by falling size.

    With ``lesions=``, the results of a prediction or a test have one under ``"lesions"``. `to_pandas` gives it as a
    table, with each lesion's case and centre, and ``len`` counts the lesions. Its other members are internal.

    The promise is this: take a new scan that has a predicted lesion, and pick one of its lesions at random. That
    lesion's interval holds its truth with probability ``1 - alpha``. With ``case=``, read "patient" for "scan". A lower
    bound of 0 means that the lesion may not be there.

    Attributes:
        intervals: For each of the lesions' metrics, an `Interval` with one row for each lesion.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Lesions
        >>> def two_lesions(side):
        ...     mask = np.zeros((32, 32), dtype=bool)
        ...     mask[1 : 1 + side, 1 : 1 + side] = mask[26:29, 26:29] = True
        ...     return mask
        >>> sides = range(5, 20)
        >>> calibrator = Calibrator(lesions=Lesions())
        >>> _ = calibrator.calibrate([two_lesions(side) for side in sides], [two_lesions(side + 1) for side in sides])
        >>> lesions = calibrator.predict([two_lesions(10)])["lesions"]
        >>> len(lesions), lesions.intervals["area"].estimate.tolist()
        (2, [100.0, 9.0])
        >>> list(lesions.to_pandas().columns)
        ['case', 'lesion', 'metric', 'estimate', 'lower', 'upper', 'unit', 'i', 'j']
    """

    intervals: dict[str, Interval]

    # For each case, whether or not it has a lesion.
    case_names: list[str]
    case_loaders: Tensor

    # For each lesion: the index of its case among those, and then as in `FoundLesions`.
    case_rows: Tensor
    scans: list[str] | None
    number: Tensor
    centre: Tensor
    centre_mm: Tensor

    dims: int  # 2 for pictures, and 3 for volumes
    has_affine: bool  # some scan had one

    # Only after a test.
    truths: dict[str, Tensor] = field(default_factory=dict)  # each metric's, with NaN as in `LesionValues`
    missed_shares: Tensor | None = None  # the share of each case's true lesions that were missed; NaN if it has none
    split_cp: dict[str, Interval] = field(default_factory=dict)  # with one margin for all lesions, hierarchical too

    def __len__(self) -> int:
        return len(self.number)

    def __repr__(self) -> str:
        return f"LesionIntervals({len(self)} lesions in {len(self.case_names)} cases, of {list(self.intervals)})"

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each lesion and metric. It needs the extra ``pandas``.

        Its columns are:

        - ``case``, and ``lesion``: the lesion's number in its scan, from 1 by falling size.
        - ``metric``, ``estimate``, ``lower``, ``upper`` and ``unit``.
        - ``i``, ``j`` and, in 3D, ``k``: the mean of the lesion's array indices, so not whole numbers.
        - ``x_mm``, ``y_mm`` and ``z_mm``: the same point through the affine, if some scan has one.
        - ``scan``: with ``case=``, the scan of the patient that the lesion lies in.
        - ``loader``: with several loaders, the one that its case came from.
        - ``truth``: after a test, the true value. It is NaN for a lesion that has none.
        """
        return import_or_refuse("pandas", "to_pandas").DataFrame(self.build_columns())

    def build_columns(self) -> dict[str, np.ndarray]:
        """Build the columns of `to_pandas`, in which a lesion's metrics stand together."""
        intervals = self.intervals.values()

        def repeat_for_metrics(values: Any) -> np.ndarray:
            return np.repeat(np.asarray(values), len(intervals))

        def repeat_for_lesions(texts: list[str]) -> np.ndarray:
            return np.tile(np.array(texts, dtype=object), len(self))

        def interleave(values: list[Tensor]) -> np.ndarray:
            return torch.stack(values, dim=1).flatten().numpy()

        columns = {
            "case": repeat_for_metrics(np.array(self.case_names, dtype=object)[self.case_rows.numpy()]),
            "lesion": repeat_for_metrics(self.number.numpy()),
            "metric": repeat_for_lesions(list(self.intervals)),
            "estimate": interleave([interval.estimate for interval in intervals]),
            "lower": interleave([interval.lower for interval in intervals]),
            "upper": interleave([interval.upper for interval in intervals]),
            "unit": repeat_for_lesions([interval.unit for interval in intervals]),
        }
        for axis, name in enumerate("ijk"[: self.dims]):
            columns[name] = repeat_for_metrics(self.centre[:, axis].numpy())
        if self.has_affine:
            for axis, name in enumerate(("x_mm", "y_mm", "z_mm")):
                columns[name] = repeat_for_metrics(self.centre_mm[:, axis].numpy())
        if self.scans is not None:
            columns["scan"] = repeat_for_metrics(np.array(self.scans, dtype=object))
        if self.case_loaders.any():
            columns["loader"] = repeat_for_metrics(self.case_loaders[self.case_rows].numpy())
        if self.truths:
            columns["truth"] = interleave(list(self.truths.values()))
        return columns

    @property
    def has_truth(self) -> Tensor:
        """After a test, whether each lesion has a truth."""
        return ~self._first_truths.isnan()

    @property
    def _first_truths(self) -> Tensor:
        """The first metric's truths. A lesion that has no truth, or is false, is so for every metric."""
        return next(iter(self.truths.values()))

    def average_by_case(self, values: Tensor) -> Tensor:
        """After a test, average one value of each lesion within each case, over the lesions that have a truth.

        A case with no such lesion gets NaN.
        """
        is_known = self.has_truth
        rows = self.case_rows[is_known]
        sums = torch.zeros(len(self.case_names), dtype=torch.float64).index_add_(0, rows, values[is_known].double())
        return sums / rows.bincount(minlength=len(self.case_names))

    def compute_false_shares(self) -> Tensor:
        """After a test, compute the share of each case's lesions that lie on no true one."""
        return self.average_by_case(self._first_truths == 0)

    def compute_coverage_by_case(self, name: str) -> Tensor:
        """After a test, compute the share of each case's lesions whose interval holds their truth of this metric."""
        return self.average_by_case(self.intervals[name].covers(self.truths[name]))


def with_lesions(by_metric: Mapping[str, Any], lesions: LesionIntervals | None) -> dict[str, Any]:
    """Return the results of whole cases, and under their own key the lesions if there are any."""
    results = dict(by_metric)
    if lesions is not None:
        results[LESIONS] = lesions
    return results
