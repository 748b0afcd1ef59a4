"""Intervals as a table that a spreadsheet opens safely."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.report.table_files import ends_as_workbook, read_written_table, safe_text, write_table

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")

Case = tuple[int, str, list[list[Any]]]
"""Its loader, its name and its rows."""


def header_of(names_loaders: bool = False) -> list[str]:
    return [*_COLUMNS, *["loader"] * names_loaders, "typicality"]


def write_intervals(path: Path, intervals: dict[str, Interval], names: Sequence[str]) -> None:
    write_cases(path, ((0, name, rows) for name, rows in zip(names, rows_by_case(intervals), strict=True)), False)


def write_cases(path: Path, cases: Iterable[Case], names_loaders: bool) -> None:
    write_table(path, _table_rows(path, cases, names_loaders))


def rows_by_case(intervals: dict[str, Interval]) -> Iterator[list[list[Any]]]:
    return map(list, zip(*(_rows(name, each) for name, each in intervals.items()), strict=True))


def _table_rows(path: Path, cases: Iterable[Case], names_loaders: bool) -> Iterator[list[Any]]:
    header = header_of(names_loaders)
    yield header
    earlier = None
    for loader, name, own_rows in cases:
        for metric, estimate, lower, upper, unit, alpha, typicality in own_rows:
            if alpha and ends_as_workbook(path):
                alpha = float(alpha)
            row = [safe_text(name, path), safe_text(metric, path), estimate, lower, upper, safe_text(unit, path), alpha]
            row += [*[loader] * names_loaders, typicality]
            if math.isnan(lower):  # a resumed job skips its finished cases
                earlier = _earlier_rows(path, header) if earlier is None else earlier
                row = earlier.get(_key(row), ["" if cell != cell else cell for cell in row])
            yield row


def _rows(name: str, interval: Interval) -> Iterator[list[Any]]:
    alpha = "" if interval.alpha is None else f"{sum(miss_rates(interval.alpha)):.12g}"
    typicality = (
        [""] * len(interval.estimate) if interval.typicality is None else map(float, interval.typicality.numpy())
    )
    numbers = (map(float, each.detach().cpu().numpy()) for each in (interval.estimate, interval.lower, interval.upper))
    return ([name, *row[:3], interval.unit, alpha, row[3]] for row in zip(*numbers, typicality, strict=True))


def _earlier_rows(path: Path, header: list[str]) -> dict[tuple[str, ...], list[Any]]:
    table = read_written_table(path)
    return {_key(row): row for row in table[1:] if len(row) == len(header)} if table[:1] == [header] else {}


def _key(row: Sequence[Any]) -> tuple[str, ...]:
    """The case, metric, unit, alpha and loader."""
    return tuple(map(str, (*row[:2], *row[5:-1])))
