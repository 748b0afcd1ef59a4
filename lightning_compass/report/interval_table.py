"""Intervals as a CSV file that a spreadsheet opens safely."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_compass._replacing import replacing
from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.results import Interval

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")

Case = tuple[int, str, list[list[Any]]]
"""Its loader, its name and its rows."""


def write_intervals(path: Path, intervals: dict[str, Interval], names: Sequence[str]) -> None:
    write_cases(path, ((0, name, rows) for name, rows in zip(names, rows_by_case(intervals), strict=True)), False)


def write_cases(path: Path, cases: Iterable[Case], names_loaders: bool) -> None:
    header, earlier = [*_COLUMNS, *["loader"] * names_loaders, "typicality"], None
    with replacing(path, keeps_rejected=True) as file:
        file.write("\ufeff")  # without the mark, Excel garbles mm³
        table = csv.writer(file)
        table.writerow(header)
        for loader, name, own in cases:
            for cells in own:
                row: list[Any] = [_as_text(name), *cells[:-1], *[loader] * names_loaders, cells[-1]]
                if math.isnan(row[_COLUMNS.index("lower")]):  # a resumed job skips its finished cases
                    earlier = _earlier_rows(path, header) if earlier is None else earlier
                    row = earlier.get(_key(row), ["" if cell != cell else cell for cell in row])
                table.writerow(row)


def rows_by_case(intervals: dict[str, Interval]) -> Iterator[list[list[Any]]]:
    return map(list, zip(*(_rows(name, each) for name, each in intervals.items()), strict=True))


def _rows(name: str, interval: Interval) -> Iterator[list[Any]]:
    alpha = "" if interval.alpha is None else f"{sum(miss_rates(interval.alpha)):.12g}"
    name, unit = _as_text(name), _as_text(interval.unit)
    typicality = (
        [""] * len(interval.estimate) if interval.typicality is None else map(float, interval.typicality.numpy())
    )
    numbers = (map(float, each.detach().cpu().numpy()) for each in (interval.estimate, interval.lower, interval.upper))
    return ([name, *row[:3], unit, alpha, row[3]] for row in zip(*numbers, typicality, strict=True))


def _earlier_rows(path: Path, header: list[str]) -> dict[tuple[str, ...], list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            table = list(csv.reader(file))
    except (OSError, UnicodeError, csv.Error):
        return {}
    return {_key(row): row for row in table[1:] if len(row) == len(header)} if table[:1] == [header] else {}


def _key(row: Sequence[Any]) -> tuple[str, ...]:
    """The case, metric, unit, alpha and loader."""
    return tuple(map(str, (*row[:2], *row[5:-1])))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell
