"""A table of measured values: a column for each metric, or a row for each case and metric."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from lightning_compass._wording import plain_name
from lightning_compass.files.tables import CASE_COLUMNS, PATIENT_COLUMNS, Row, Table, read_table
from lightning_compass.metrics.structure import AREAS, LENGTHS, VOLUMES, spelled

_NAME_COLUMNS = ("metric", "structure", "organ", "label")
_PLAIN_WORDS = ("value", "truth", "true", "ground", "gt", "measured", "measurement", "manual", "reference", "ref")
_SPELLINGS = {"pixel": "px", "voxel": "voxels", "litre": "L", "liter": "L", "millilitre": "mL", "milliliter": "mL"}
_MISSING = ("", "-", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "missing")
_NUMBER = re.compile(r"([+-]?[0-9.,]*[0-9][.,]?)(e[+-]?[0-9]+)?([^\W\d]\S*)?", re.IGNORECASE)
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(\{0}[0-9]{{3}})+"
_KINDS = (LENGTHS, AREAS, VOLUMES | {"cc": 1000.0, "L": 1e6, "uL": 1.0})


@dataclass(frozen=True)
class Quantity:
    """What a metric may be called, as `plain_name` gives it. If its structure has no name, any will do."""

    names: tuple[str, ...]
    measure: str
    unit: str
    is_whole: bool = False
    has_name: bool = True


@dataclass(frozen=True)
class _Cell:
    row: Row
    case: str
    metric: str
    text: str
    unit: str


class MeasuredValues:
    def __init__(self, path: Path, cases: Iterable[str]) -> None:
        self._table = read_table(path, (*CASE_COLUMNS, *PATIENT_COLUMNS))
        self._rows, self.unmatched = self._table.rows_by_case(cases)
        self.cases = set(self._rows)

    def values(self, quantities: Mapping[str, Quantity]) -> dict[str, dict[str, float]]:
        """By case and metric, in the metrics' units. What was not measured is left out."""
        table, found = self._table, dict[str, dict[str, float]]()
        cells = [cell for cell in self._cells(quantities) if cell.text.casefold() not in _MISSING]
        if not cells:
            raise ValueError(
                f"{table.path} has no values for {', '.join(list(quantities)[:5])}. Name its columns so; they are "
                f"{', '.join(table.columns[:10])}."
            )
        marks = {mark for cell in cells if (mark := _decimal_mark(_split(table, cell)[0]))}
        for cell in cells:
            value = _value(table, cell, marks, quantities[cell.metric])
            if found.setdefault(cell.case, {}).setdefault(cell.metric, value) != value:
                raise ValueError(f"{table.place(cell.row)} gives {cell.case!r} a second {cell.metric!r}. Keep one.")
        return found

    def _cells(self, quantities: Mapping[str, Quantity]) -> Iterator[_Cell]:
        table = self._table
        metric_of = {name: metric for metric, each in quantities.items() for name in each.names}
        names, units = table.column(_NAME_COLUMNS), table.column(("unit", "units"))
        columns = [each for each in table.columns if each not in (names, units, *CASE_COLUMNS, *PATIENT_COLUMNS)]
        split = {each: _name_and_unit(each, metric_of) for each in columns}
        only = next(iter(quantities)) if len(quantities) == 1 else None
        measures = {each.measure for each in quantities.values()}
        if names and only and not quantities[only].has_name:  # such a column may hold a diagnosis
            names = names if any(plain_name(row.cells[names]) in metric_of for row in table.rows) else None
        for case, row in ((case, row) for case, rows in self._rows.items() for row in rows):
            for column, (name, unit) in split.items():
                if names is not None and (not name or name in measures):
                    metric = metric_of.get(plain_name(f"{row.cells[names]} {name}"))
                elif only and (not name or (len(columns) == 1 and not quantities[only].has_name)):
                    metric = only
                else:
                    metric = metric_of.get(name)
                if metric is not None:
                    yield _Cell(row, case, metric, row.cells[column], unit or (row.cells[units] if units else ""))


def _name_and_unit(column: str, known: Mapping[str, str]) -> tuple[str, str]:
    """The name is empty for a column that only says that it holds the values.

    >>> _name_and_unit("true_liver_volume_in_ml", {}), _name_and_unit("value", {})
    (('liver_volume', 'ml'), ('', ''))
    """
    if column in known:
        return column, ""
    *words, last = column.split("_")
    is_unit = any(_worth(last, kind) != 0 for kind in _KINDS) or last in ("hu", "suv")
    name = "_".join(words if is_unit else [*words, last]).removesuffix("_in")
    name = name if name in known else "_".join(each for each in name.split("_") if each not in _PLAIN_WORDS)
    return name, last if is_unit else ""


def _worth(unit: str, kind: Mapping[str, float | None]) -> float | None:
    """0 if it is not of this kind."""
    unit = _SPELLINGS.get(unit.casefold().removesuffix("s"), unit)
    try:
        return kind[spelled(unit, dict(kind), "")]
    except ValueError:
        return 0


def _split(table: Table, cell: _Cell) -> tuple[str, str, str]:
    """The digits, the exponent and the unit."""
    if not (found := _NUMBER.fullmatch(re.sub(r"[\s'\u2019]", "", cell.text).replace("\u2212", "-"))):
        raise ValueError(f"{table.place(cell.row)}: {cell.text!r} is not a number. Correct it, or leave it empty.")
    return found[1], found[2] or "", found[3] or cell.unit


def _decimal_mark(digits: str) -> str:
    """Empty if these digits do not show it.

    >>> [_decimal_mark(each) for each in ("1,5", "0,125", "1.234,5", "1,234,567", "1,234", "7")]
    [',', ',', ',', '.', '', '']
    """
    marks = re.findall("[.,]", digits)
    if marks and re.fullmatch(_GROUPED.format(marks[0]), digits):
        return "" if len(marks) == 1 else ".,".replace(marks[0], "")
    return marks[-1] if marks else ""


def _value(table: Table, cell: _Cell, marks: set[str], quantity: Quantity) -> float:
    (digits, exponent, unit), place = _split(table, cell), f"{table.place(cell.row)}: {cell.text!r}"
    usual = "," if table.separator == ";" else "."
    mark = _decimal_mark(digits) or (min(marks) if len(marks) == 1 else "")
    if not mark and (len(marks) > 1 or usual not in digits) and re.search("[.,]", digits):
        raise ValueError(
            f"{place} could have three decimals or a mark for thousands. Write a fourth decimal, or no mark."
        )
    whole, _, decimals = digits.partition(mark := mark or usual)
    if not re.fullmatch(rf"[+-]?[0-9]*|{_GROUPED.format('.,'.replace(mark, ''))}", whole) or re.search(r"\D", decimals):
        raise ValueError(f"{place} is not a number. Correct it, or leave it empty.")
    value = float(f"{re.sub('[.,]', '', whole)}.{decimals}0{exponent}")
    kind = next((kind for kind in _KINDS if unit and _worth(unit, kind) != 0 != _worth(quantity.unit, kind)), None)
    if kind is not None and (_worth(unit, kind) is None) == (_worth(quantity.unit, kind) is None):
        value *= (_worth(unit, kind) or 1) / (_worth(quantity.unit, kind) or 1)
    elif unit and any(_worth(each, kind) != 0 for kind in _KINDS for each in (unit, quantity.unit)):
        raise ValueError(f"{place} is in {unit}, and the masks give {cell.metric!r} in {quantity.unit}. Convert it.")
    if not math.isfinite(value) or (quantity.is_whole and value % 1):
        raise ValueError(f"{place} is not a {'whole ' * quantity.is_whole}number. Correct it, or leave it empty.")
    return value
