"""Writing intervals as a table that a spreadsheet opens safely, with a row for each case and metric.

A job that is resumed skips the cases that it has finished, which then have no interval. Their rows are taken from the
table that is being replaced, so that nothing is lost.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.quantiles import list_miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.report.numbers import round_off_noise
from lightning_compass.report.table_files import ends_as_workbook, make_text_safe, read_written_table, write_table

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")
TRUTH_COLUMNS = ("truth", "covered")
VERDICT_COLUMNS = ("threshold", "verdict")

Case = tuple[int, str, list[list[Any]]]
"""One case of the table: the index of its loader, its name, and a row for each metric."""


def make_header(names_loaders: bool = False) -> list[str]:
    """Return the table's headings. It ``names_loaders`` if the cases come from several."""
    if names_loaders:
        return [*_COLUMNS, "loader", "typicality"]
    return [*_COLUMNS, "typicality"]


def write_intervals(path: Path, intervals: dict[str, Interval], names: Sequence[str]) -> None:
    """Write the table of some intervals, whose cases have these ``names``."""
    _write_with_further_columns(path, intervals, names, headings=[], columns={})


def write_results(path: Path, results: Results, thresholds: Mapping[str, float]) -> None:
    """Write the table of a prediction or a test. It has a test's truths, and verdicts if a metric has a threshold."""
    headings: list[str] = []
    columns: dict[str, list[list[Any]]] = {name: [] for name in results.intervals}
    if results.truths:
        headings += TRUTH_COLUMNS
        for name, interval in results.intervals.items():
            columns[name] += _list_truths(interval, results.truths[name], results.missing[name])
    if thresholds.keys() & results.intervals.keys():
        headings += VERDICT_COLUMNS
        for name, interval in results.intervals.items():
            columns[name] += list_verdicts(interval, thresholds.get(name))
    _write_with_further_columns(path, results.intervals, results.names, headings, columns)


def write_cases(path: Path, cases: Iterable[Case], names_loaders: bool) -> None:
    """Write the table of cases that were gathered one by one, as `IntervalWriter` does."""
    write_table(path, _build_table(path, make_header(names_loaders), cases))


def rows_by_case(
    intervals: dict[str, Interval], further_columns: Mapping[str, list[list[Any]]] | None = None
) -> Iterator[list[list[Any]]]:
    """Yield for each case its rows, one for each metric, without the case's name."""
    further_columns = further_columns or {}
    by_metric = [
        _build_metric_rows(name, interval, further_columns.get(name, [])) for name, interval in intervals.items()
    ]
    return map(list, zip(*by_metric, strict=True))


def list_verdicts(interval: Interval, threshold: float | None) -> list[list[Any]]:
    """Return the two `VERDICT_COLUMNS`, which are empty for a metric that has no threshold."""
    count = len(interval.estimate)
    if threshold is None:
        return [[""] * count, [""] * count]
    return [[threshold] * count, interval.verdict(threshold)]


def _list_truths(interval: Interval, truth: Tensor, is_missing: Tensor) -> list[list[Any]]:
    """Return the two `TRUTH_COLUMNS`, which are empty for a case that has no truth."""
    truths: list[Any] = list(map(round_off_noise, truth.tolist()))
    are_covered: list[Any] = interval.covers(truth).tolist()
    for row in is_missing.nonzero()[:, 0].tolist():
        truths[row] = are_covered[row] = ""
    return [truths, are_covered]


def _write_with_further_columns(
    path: Path,
    intervals: dict[str, Interval],
    names: Sequence[str],
    headings: list[str],
    columns: Mapping[str, list[list[Any]]],
) -> None:
    """Write the usual table, followed by the ``headings``. ``columns`` has for each metric a column under each."""
    cases = ((0, name, rows) for name, rows in zip(names, rows_by_case(intervals, columns), strict=True))
    write_table(path, _build_table(path, [*make_header(), *headings], cases))


def _build_table(path: Path, header: list[str], cases: Iterable[Case]) -> Iterator[list[Any]]:
    """Yield the header and then the rows, with users' text made safe for the file at ``path``."""
    yield header
    earlier_rows = None
    for loader, name, case_rows in cases:
        for metric, estimate, lower, upper, unit, alpha, *further_cells in case_rows:
            if alpha and ends_as_workbook(path):
                alpha = float(alpha)
            row = [
                make_text_safe(name, path),
                make_text_safe(metric, path),
                estimate,
                lower,
                upper,
                make_text_safe(unit, path),
                alpha,
            ]
            if "loader" in header:
                row.append(loader)
            row += further_cells

            was_skipped = math.isnan(lower)
            if was_skipped:
                if earlier_rows is None:
                    earlier_rows = _read_earlier_rows(path, header)
                row = earlier_rows.get(_identify_row(row, header)) or _blank_out_nans(row)
            yield row


def _blank_out_nans(row: list[Any]) -> list[Any]:
    return ["" if cell != cell else cell for cell in row]  # only NaN differs from itself


def _build_metric_rows(name: str, interval: Interval, further_columns: list[list[Any]]) -> Iterator[list[Any]]:
    """Yield one metric's row for each case."""
    alpha = "" if interval.alpha is None else f"{sum(list_miss_rates(interval.alpha)):.12g}"
    typicality: Iterable[Any] = [""] * len(interval.estimate)
    if interval.typicality is not None:
        typicality = map(round_off_noise, interval.typicality.tolist())
    numbers = [column.detach().cpu().tolist() for column in (interval.estimate, interval.lower, interval.upper)]
    for estimate, lower, upper, *rest in zip(*numbers, typicality, *further_columns, strict=True):
        values = [round_off_noise(float(value), scale=estimate) for value in (estimate, lower, upper)]
        yield [name, *values, interval.unit, alpha, *rest]


def _read_earlier_rows(path: Path, header: list[str]) -> dict[tuple[str, ...], list[Any]]:
    """Read the table that is about to be replaced, if it has the same columns."""
    table = read_written_table(path)
    if not table or table[0] != header:
        return {}
    return {_identify_row(row, header): row for row in table[1:] if len(row) == len(header)}


def _identify_row(row: Sequence[Any], header: list[str]) -> tuple[str, ...]:
    """Return a row's case, metric, unit, alpha and loader."""
    case_and_metric = row[:2]
    unit_to_loader = row[header.index("unit") : header.index("typicality")]
    return tuple(map(str, (*case_and_metric, *unit_to_loader)))
