"""Making one case of all the rows that share a value of ``case=``, such as the slices or the visits of a patient.

Such rows are not independent, so the guarantee can only be about the whole case. `merge_rows_by_case` adds up their
measurements and truths, and refuses rows that disagree on what a case has only one of, such as its group.

A case of which only some rows were read has no right sum. The last functions here take such cases out.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._wording import natural_sort_key
from lightning_compass.conformal.lesion_cases import merge_lesions_by_case
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.probing import compute_plain_floor_side, is_plain
from lightning_compass.measure.rows import MetricRows, Rows, find_rows, merge_cells, take_rows
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.size import Volume
from lightning_compass.problems import Problem, notice
from lightning_compass.settings import Settings

_ADDED_FIELDS = (
    "lowest",
    "highest",
    "down",
    "up",
    "floor",
    "disagreement",
    "boundary",
    "shape_floor",
    "pixels",
    "extent",
    "traits",
)
"""The fields of a `MetricRows` that are plain sums over a case's rows."""


@dataclass(frozen=True)
class _CaseIndex:
    """Which case each row belongs to, with the reductions from ``(rows, ...)`` to ``(cases, ...)``.

    Attributes:
        ids: The cases' ids, in natural order.
        case_of: For each row, the index of its case in ``ids``.
    """

    ids: list[str]
    case_of: Tensor

    @staticmethod
    def from_ids(id_by_row: Sequence[str]) -> "_CaseIndex":
        ids = sorted(set(id_by_row), key=natural_sort_key)
        index_by_id = {case_id: index for index, case_id in enumerate(ids)}
        return _CaseIndex(ids, torch.tensor([index_by_id[case_id] for case_id in id_by_row]))

    def select(self, rows: Tensor) -> "_CaseIndex":
        """Return the index of only these rows. It still has all the cases."""
        return _CaseIndex(self.ids, self.case_of[rows])

    def find_first_rows(self) -> Tensor:
        zeros = torch.zeros(len(self.ids), dtype=torch.int64)
        return zeros.scatter_reduce(0, self.case_of, torch.arange(len(self.case_of)), "amin", include_self=False)

    def add_up(self, values: Tensor, is_selected: Tensor | slice = slice(None)) -> Tensor:
        """Sum the selected rows of each case, in float64. Booleans give counts."""
        sums = torch.zeros(len(self.ids), *values.shape[1:], dtype=torch.float64)
        return sums.index_add_(0, self.case_of[is_selected], values[is_selected].double())

    def find_extremes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each case's least and greatest known value, or NaN if it has none."""
        is_known = ~values.isnan()
        blank = torch.full((len(self.ids),), torch.nan, dtype=torch.float64)
        least = blank.scatter_reduce(0, self.case_of[is_known], values[is_known], "amin", include_self=False)
        greatest = blank.scatter_reduce(0, self.case_of[is_known], values[is_known], "amax", include_self=False)
        return least, greatest

    def take_single_number(self, name: str, values: Tensor) -> Tensor:
        """Return the one number that each case's rows state for the metric ``name``. Refuse rows that differ."""
        least, greatest = self.find_extremes(values)
        differing_cases = find_rows(least < greatest).tolist()
        if differing_cases:
            case = differing_cases[0]
            raise ValueError(
                f"The truth of {name!r} is one measured number for a whole case, but the rows of the case "
                f"{self.ids[case]!r} differ ({least[case]:g} and {greatest[case]:g}). Repeat a case's number on all "
                "its rows."
            )
        return greatest

    def check_constant(self, texts: Sequence[str] | None, what: str) -> None:
        """Refuse a case whose rows have different ``texts``, if there are any. ``what`` names them in the message."""
        first_texts: dict[int, str] = {}
        for case, text in zip(self.case_of.tolist(), texts or (), strict=False):
            first_text = first_texts.setdefault(case, text)
            if first_text != text:
                raise ValueError(
                    f"The rows of the case {self.ids[case]!r} differ in {what} ({first_text!r} and {text!r}). With "
                    "case= it must be the same for all rows of a case."
                )


def merge_rows_by_case(
    rows: Rows, settings: Settings, directions_by_metric: DirectionsByMetric, is_lenient: bool
) -> Rows:
    """Return one row for each case, in the natural order of the ids. The arguments are those of `assemble_cases`."""
    assert rows.case_ids is not None
    index = _CaseIndex.from_ids(rows.case_ids)
    merged = take_rows(rows, index.find_first_rows())  # a copy, whose fields are overwritten below

    is_complete = torch.ones(len(index.ids), dtype=torch.bool)
    for name, measurement in rows.measurements.items():
        metric = settings.metrics[name]
        row_counts = index.add_up(measurement.is_selected)
        has_right_rows = row_counts >= 1 if metric.adds_up else row_counts == 1
        is_complete &= has_right_rows
        if not is_lenient and not has_right_rows.all():
            wrong_ids = [index.ids[case] for case in find_rows(~has_right_rows)]
            raise ValueError(_describe_wrong_rows(name, metric, wrong_ids, row_counts[~has_right_rows]))

        total = _add_up_measurement(measurement, merged.measurements[name], index)
        if measurement.truth is not None:
            total.truth = _merge_truth(name, measurement, total.estimate, index)
        if isinstance(metric, Volume) and is_plain(directions_by_metric.get(name)):
            # The floor is that of the whole volume, and not the sum of its slices'.
            sides = torch.tensor([compute_plain_floor_side(pixels, 3) for pixels in total.pixels.tolist()])
            total.floor = sides**3 * (total.highest / total.pixels)
        merged.measurements[name] = total

    _merge_table(merged, rows, index)
    _merge_inputs(merged, rows, index)
    index.check_constant(rows.group_values, f"the group, {settings.guarantee.group!r}")
    index.check_constant(_list_shift_keys(rows), "the Shift's key")
    if is_complete.all():
        return merged
    return take_rows(merged, find_rows(is_complete))


def _add_up_measurement(measurement: MetricRows, first_rows: MetricRows, index: _CaseIndex) -> MetricRows:
    """Sum the rows that the metric's ``where=`` selects. Fields that do not add up are those of the ``first_rows``."""
    is_selected = measurement.is_selected
    sums: dict[str, Any] = {field: index.add_up(getattr(measurement, field), is_selected) for field in _ADDED_FIELDS}
    # A row with no value, such as an empty slice's intensity, adds nothing. A skipped one leaves no sum.
    has_no_value = index.add_up(~measurement.estimate.isnan(), is_selected) == 0
    has_skipped_row = sums["lowest"].isnan()
    estimate = index.add_up(measurement.estimate.nan_to_num(0), is_selected)
    return replace(first_rows, estimate=estimate.masked_fill(has_no_value | has_skipped_row, torch.nan), **sums)


def _merge_truth(name: str, measurement: MetricRows, case_estimate: Tensor, index: _CaseIndex) -> Truth:
    """Build each case's `Truth` from those of the rows that the metric selects."""
    truth = measurement.truth
    assert truth is not None
    is_selected = measurement.is_selected
    selected_rows = find_rows(is_selected)
    value = _merge_true_values(name, take_rows(truth, selected_rows), index.select(selected_rows))

    # Each row's unlabelled share is weighted by its part of the case's estimate.
    unlabelled_amount = index.add_up(truth.unlabelled * measurement.estimate.nan_to_num(0), is_selected)
    unlabelled_share = (unlabelled_amount / case_estimate).nan_to_num(0, 0, 0)
    is_measured = index.add_up(truth.is_measured, is_selected) == index.add_up(is_selected)

    has_overlap = is_selected & ~truth.overlap[:, 0].isnan()
    overlap = index.add_up(truth.overlap, has_overlap)
    overlap[index.add_up(has_overlap) == 0] = torch.nan
    return replace(Truth.measured(value), is_measured=is_measured, unlabelled=unlabelled_share, overlap=overlap)


def _merge_true_values(name: str, truth: Truth, index: _CaseIndex) -> Tensor:
    """Compute each case's true value from those of its rows.

    Values from masks are added up. A measured number may be the row's share, which is added up too, or the whole
    case's. The numbers are taken for whole cases' if most cases repeat theirs, or if no case has more than one.
    """
    is_known = ~truth.value.isnan()
    # A slice that is wholly ignored is like ignored pixels in a volume, but a missing number leaves no sum.
    has_no_value = index.add_up(is_known) == 0
    lacks_a_number = index.add_up(~is_known & truth.is_measured) > 0
    sums = index.add_up(truth.value.nan_to_num(0)).masked_fill(has_no_value | lacks_a_number, torch.nan)

    numbers = truth.value.masked_fill(~truth.is_measured, torch.nan)
    number_counts = index.add_up(is_known & truth.is_measured)
    least, greatest = index.find_extremes(numbers)
    can_tell = (number_counts > 1) & (greatest != 0)  # a case of zeros fits both readings
    do_most_repeat = 2 * (least == greatest)[can_tell].sum() > can_tell.sum()
    if do_most_repeat or number_counts.max() == 1:
        return torch.where(number_counts > 0, index.take_single_number(name, numbers), sums)
    return sums


def _merge_table(merged: Rows, rows: Rows, index: _CaseIndex) -> None:
    """Give the ``merged`` rows their measured derived truths, their numeric columns and their cells, in place."""
    for name, values in rows.derived_truths.items():
        merged.derived_truths[name] = index.take_single_number(name, values)

    for column, values in rows.columns.items():
        is_known = ~values.isnan()
        texts = [repr(value) for value in values[is_known].tolist()]
        index.select(is_known).check_constant(texts, f"the column {column!r}")
        merged.columns[column] = index.take_single_number(column, values)

    if rows.cells is not None:
        cells_by_case: dict[int, list[dict[str, str]]] = {}
        for case, cells in zip(index.case_of.tolist(), rows.cells, strict=True):
            cells_by_case.setdefault(case, []).append(cells)
        merged.cells = [merge_cells(cells_by_case[case]) for case in sorted(cells_by_case)]


def _merge_inputs(merged: Rows, rows: Rows, index: _CaseIndex) -> None:
    """Give the ``merged`` rows their lesions, their masks' code, what they lack and their mean features, in place."""
    if rows.lesions is not None:
        merged.lesions = merge_lesions_by_case(rows, index.case_of, len(index.ids))
    no_codes = torch.zeros(len(index.ids), dtype=torch.int64)
    merged.identity.mask = no_codes.index_add_(0, index.case_of, rows.identity.mask)
    merged.lacks_logits = index.add_up(rows.lacks_logits) > 0
    merged.lacks_contrast = index.add_up(rows.lacks_contrast) > 0
    row_counts = torch.bincount(index.case_of)[:, None]
    for kind, features in rows.features.items():
        if kind != "key":  # which is the same for all rows of a case
            merged.features[kind] = (index.add_up(features) / row_counts).float()


def _list_shift_keys(rows: Rows) -> list[str] | None:
    """Return each row's value of the `Shift`'s key as text, or ``None`` if there is no key."""
    if rows.classes:
        return rows.classes
    if "key" in rows.features:
        return [repr(value) for value in rows.features["key"].tolist()]
    return None


def _describe_wrong_rows(name: str, metric: MaskMetric, ids: Sequence[str], row_counts: Tensor) -> str:
    """Word the error for cases that have no row for a metric, or several for one that does not add up."""
    rows_found = "no row" if row_counts[0] == 0 else f"{int(row_counts[0])} rows, where it takes one,"
    other_cases = ""
    if len(ids) > 1:
        other_cases = f" (and {len(ids) - 1} more: {', '.join(ids[1:6])})"
    return (
        f"The case {ids[0]!r}{other_cases} has {rows_found} with {dict(metric.where)} for the metric {name!r}. "
        "Complete its data or leave it out; check where= for a typing error; and do not cut the loop short."
    )


def remark_on_added_scans(rows: Rows) -> list[str]:
    """For rows that are 3D scans, log a notice if some metric adds up several of one case. Return it, or nothing."""
    if rows.case_ids is None:
        return []
    for measurement in rows.measurements.values():
        case_codes = rows.identity.case[measurement.is_selected]
        if len(case_codes.unique()) < len(case_codes):
            remark = (
                "some cases have several different 3D scans, which are added up as parts of one. If they are visits or "
                "phases, give each metric a where=."
            )
            notice(remark)
            return [remark]
    return []


def exclude_partial_cases(rows: Rows, ids: Collection[str], keeps_positions: bool) -> Rows:
    """Keep the cases of which only some rows were measured from getting a score or an interval.

    Args:
        rows: The rows, not yet merged.
        ids: The ids of the partial cases.
        keeps_positions: Leave their rows in, as a prediction needs, and make their estimates NaN. They also stay if no
            case is whole; if they have truths, it is then the truths that become NaN.
    """
    is_partial = torch.tensor([case_id in ids for case_id in rows.case_ids or ()], dtype=torch.bool)
    if not is_partial.any():
        return rows
    if not keeps_positions and not is_partial.all():
        return take_rows(rows, find_rows(~is_partial))

    measurements = {}
    for name, measurement in rows.measurements.items():
        truth = measurement.truth
        if truth is None:
            measurements[name] = replace(
                measurement,
                estimate=measurement.estimate.masked_fill(is_partial, torch.nan),
                lowest=measurement.lowest.masked_fill(is_partial, torch.nan),
                highest=measurement.highest.masked_fill(is_partial, torch.nan),
            )
        else:
            measurements[name] = replace(measurement, truth=replace(truth, value=truth.value * torch.nan))
    derived_truths = {name: values * torch.nan for name, values in rows.derived_truths.items()}
    lesions = rows.lesions
    if lesions is not None and lesions.true is not None:
        lesions = lesions.unlabelled(is_partial)
    return replace(rows, measurements=measurements, derived_truths=derived_truths, lesions=lesions)


def warn_of_partial_cases(rows: Rows, ids: Collection[str]) -> Iterator[Problem]:
    """Yield a warning if some of the rows belong to the partial cases with these ``ids``."""
    count = len(set(rows.case_ids or ()) & set(ids))
    if count:
        yield Problem(
            f"drop_last or a limit on the batches left {count} case(s) without some of their rows. A part is no case, "
            "so they get no interval and do not count. Read the whole data set, with drop_last=False."
        )
