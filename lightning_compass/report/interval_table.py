"""Intervals as a table that a spreadsheet opens safely."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.quantiles import list_miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.report.numbers import without_noise
from lightning_compass.report.table_files import ends_as_workbook, read_written_table, safe_text, write_table

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")
TRUTH_COLUMNS = ("truth", "covered")
VERDICT_COLUMNS = ("threshold", "verdict")

Case = tuple[int, str, list[list[Any]]]
"""Its loader, its name and its rows."""


def header_of(names_loaders: bool = False) -> list[str]:
    return [*_COLUMNS, *["loader"] * names_loaders, "typicality"]


def write_intervals(path: Path, intervals: dict[str, Interval], names: Sequence[str]) -> None:
    _write_with_further_columns(path, intervals, names, headings=[], columns={})


def write_results(path: Path, results: Results, thresholds: Mapping[str, float]) -> None:
    """A test's table also has the truths. There are verdicts only if one of its metrics has a threshold."""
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
    write_table(path, _table_rows(path, header_of(names_loaders), cases))


def rows_by_case(
    intervals: dict[str, Interval], further_columns: Mapping[str, list[list[Any]]] | None = None
) -> Iterator[list[list[Any]]]:
    further_columns = further_columns or {}
    by_metric = [_rows(name, interval, further_columns.get(name, [])) for name, interval in intervals.items()]
    return map(list, zip(*by_metric, strict=True))


def list_verdicts(interval: Interval, threshold: float | None) -> list[list[Any]]:
    """The two `VERDICT_COLUMNS`, which are empty for a metric that has no threshold."""
    count = len(interval.estimate)
    if threshold is None:
        return [[""] * count, [""] * count]
    return [[threshold] * count, interval.verdict(threshold)]


def _list_truths(interval: Interval, truth: Tensor, is_missing: Tensor) -> list[list[Any]]:
    """The two `TRUTH_COLUMNS`, which are empty for a case that has no truth."""
    truths: list[Any] = list(map(without_noise, truth.tolist()))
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
    """``columns`` has for each metric a column under each of the ``headings``."""
    cases = ((0, name, rows) for name, rows in zip(names, rows_by_case(intervals, columns), strict=True))
    write_table(path, _table_rows(path, [*header_of(), *headings], cases))


def _table_rows(path: Path, header: list[str], cases: Iterable[Case]) -> Iterator[list[Any]]:
    yield header
    earlier = None
    for loader, name, own_rows in cases:
        for metric, estimate, lower, upper, unit, alpha, *rest in own_rows:
            if alpha and ends_as_workbook(path):
                alpha = float(alpha)
            row = [safe_text(name, path), safe_text(metric, path), estimate, lower, upper, safe_text(unit, path), alpha]
            row += [*[loader] * ("loader" in header), *rest]
            if math.isnan(lower):  # a resumed job skips its finished cases
                earlier = _earlier_rows(path, header) if earlier is None else earlier
                row = earlier.get(_key(row, header), ["" if cell != cell else cell for cell in row])
            yield row


def _rows(name: str, interval: Interval, further_columns: list[list[Any]]) -> Iterator[list[Any]]:
    alpha = "" if interval.alpha is None else f"{sum(list_miss_rates(interval.alpha)):.12g}"
    typicality: Iterable[Any] = [""] * len(interval.estimate)
    if interval.typicality is not None:
        typicality = map(without_noise, interval.typicality.tolist())
    numbers = [column.detach().cpu().tolist() for column in (interval.estimate, interval.lower, interval.upper)]
    for estimate, lower, upper, *rest in zip(*numbers, typicality, *further_columns, strict=True):
        values = [without_noise(float(value), scale=estimate) for value in (estimate, lower, upper)]
        yield [name, *values, interval.unit, alpha, *rest]


def _earlier_rows(path: Path, header: list[str]) -> dict[tuple[str, ...], list[Any]]:
    table = read_written_table(path)
    return {_key(row, header): row for row in table[1:] if len(row) == len(header)} if table[:1] == [header] else {}


def _key(row: Sequence[Any], header: list[str]) -> tuple[str, ...]:
    """The case, metric, unit, alpha and loader."""
    return tuple(map(str, (*row[:2], *row[header.index("unit") : header.index("typicality")])))
