"""Text tables as spreadsheets save them: any usual encoding and separator, a title, empty rows, other letter case."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_compass._wording import plain_name
from lightning_compass.files.scans import stem_of

_ID_COLUMNS = ("case", "case_id", "caseid", "case_name", "id", "scan", "scan_id")
CASE_COLUMNS = (*_ID_COLUMNS, "file", "filename", "file_name", "image", "image_id", "name")
PATIENT_COLUMNS = ("patient", "patient_id", "patientid", "subject", "subject_id", "participant_id")
_NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "<na>")
_SEPARATORS, _LARGEST = ",;\t|", 2**28


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """Cells are keyed by their column's `plain_name`. ``key`` is the column that names the cases."""

    path: Path
    key: str
    columns: list[str]
    rows: list[Row]
    separator: str

    def column(self, names: Sequence[str]) -> str | None:
        return next((name for name in names if name in self.columns and name != self.key), None)

    def rows_by_case(self, cases: Iterable[str]) -> tuple[dict[str, list[Row]], list[str]]:
        """And the ids that name none of these cases. A spreadsheet drops leading zeros, and people type endings."""
        keys, cases = [self.key, *(each for each in CASE_COLUMNS if each in self.columns)], set(cases)
        named = {key: self._cases_named(key, cases) for key in keys}
        best = max(named, key=lambda key: sum(map(bool, named[key])))
        found: dict[str, list[Row]] = {}
        for at, row in enumerate(self.rows):
            if (case := named[best][at]) is None:
                continue
            if other := next((key for key in named if named[key][at] not in (None, case)), None):
                raise ValueError(
                    f"{self.place(row)}: the columns {best!r} and {other!r} name different cases. Drop one."
                )
            found.setdefault(case, []).append(row)
        others = (row.cells[best] for row, case in zip(self.rows, named[best], strict=True) if case is None)
        return found, [each for each in dict.fromkeys(others) if each]

    def _cases_named(self, key: str, cases: set[str]) -> list[str | None]:
        loose, named = dict[str, list[str]](), []
        for case in cases:
            loose.setdefault(_loosely(case), []).append(case)
        for row in self.rows:
            cell = row.cells[key]
            matches = [cell] if cell in cases else loose.get(_loosely(cell), [])
            if len(matches) > 1:
                raise ValueError(f"{self.place(row)}: {cell!r} could be any of {sorted(matches)}. Write it in full.")
            named.append(matches[0] if matches else None)
        return named

    def place(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"


def read_table(path: Path, keys: Sequence[str] = CASE_COLUMNS) -> Table:
    """Its header is the first row with a column of one of these names, and another column."""
    text = _decoded(path)
    stated = re.match(r'"?sep=(.)', text)
    tables = [found for each in (stated[1] if stated else _SEPARATORS) if (found := _parsed(path, text, each, keys))]
    if not tables:
        raise ValueError(f"{path} has no header with a column named {keys[0]!r} beside the others. Add one.")
    header, table = min(tables, key=lambda each: (each[0].line, -len(each[1].columns)))
    if twice := {name for name in table.columns if table.columns.count(name) > 1}:
        raise ValueError(f"{table.place(header)}: there are several columns named {min(twice)!r}. Rename or drop one.")
    if row := next((row for row in table.rows if row.cells.get("")), None):
        raise ValueError(
            f"{table.place(row)} has more cells than the header. If {table.separator!r} is also part of a value, "
            "as a decimal comma is, put that value in quotes or save the table with semicolons."
        )
    return table


def patients_of(path: Path, cases: Iterable[str], needed: Collection[str]) -> dict[str, str]:
    """The patient of each of the ``needed`` cases, which are among all ``cases`` that the table may name."""
    table = read_table(path)
    if (column := table.column(PATIENT_COLUMNS)) is None:
        raise ValueError(f"{path} has no column named 'patient'. Its columns are {table.columns}.")
    rows = table.rows_by_case(cases)[0]
    return {case: _one_value(table, rows, case, column, str.casefold) for case in needed}


def columns_of(path: Path, cases: Iterable[str], needed: Sequence[str], columns: Iterable[Any]) -> dict[Any, list[str]]:
    """These columns for the ``needed`` cases, as a table for a `Calibrator`, with the cases' names under ``"case"``."""
    table = read_table(path, (*CASE_COLUMNS, *PATIENT_COLUMNS))
    rows = table.rows_by_case(cases)[0]
    found: dict[Any, list[str]] = {}
    for name in columns:
        if (column := plain_name(str(name))) not in table.columns:
            raise ValueError(f"{path} has no column named {name!r}. Its columns are {', '.join(table.columns)}.")
        found[name] = [_one_value(table, rows, case, column, _as_category) for case in needed]
    return {"case": list(needed)} | found


def _one_value(
    table: Table, rows: Mapping[str, list[Row]], case: str, column: str, spelling: Callable[[str], str]
) -> str:
    cells = [row.cells[column] for row in rows.get(case, ())]
    values = {spelling(cell) for cell in cells if cell.casefold() not in _NO_VALUE}
    if len(values) != 1:
        what = "patients" if column in PATIENT_COLUMNS else "values"
        raise ValueError(
            f"{table.path} gives the case {case!r} {len(values) or 'no'} {what} in its "
            f"column {column!r}. Give every case one, or take that case out of the folder."
        )
    return values.pop()


def _as_category(cell: str) -> str:
    """A spreadsheet may write the site 1 as 1.0 or 1,00."""
    whole = re.fullmatch(r"(-?[0-9]+)[.,]0{1,2}", cell)
    return cell if whole is None else whole[1]


def _decoded(path: Path) -> str:
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is too large for a table: the limit is {_LARGEST:,} bytes.")
    data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, and not text. Save the table as CSV.")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        encodings = ["utf-32" if data[2:4] == b"\0\0" else "utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            return data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is damaged, or not text. Save it again as CSV UTF-8.")


def _parsed(path: Path, text: str, separator: str, keys: Sequence[str]) -> tuple[Row, Table] | None:
    """With its header. Whatever lies beyond the header's last column is under the name ""."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, cells) for line in reader if any(cells := [_trimmed(each) for each in line])]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is damaged ({error}). Check its quotes.") from error
    for index, (number, cells) in enumerate(lines):
        names = [plain_name(each.replace("^", "")) for each in cells]
        if cells[0].endswith(":"):  # a title, such as "Name:;Liver study"
            continue
        if (key := next((each for each in keys if each in names), None)) is None or sum(map(bool, names)) < 2:
            continue
        width = max(at for at, name in enumerate(names) if name) + 1
        rows = [
            Row(line, dict(zip(names[:width], own + [""] * width, strict=False)) | {"": "".join(own[len(names) :])})
            for line, own in lines[index + 1 :]
            if own != cells  # tables that were joined repeat their header
        ]
        return Row(number, {}), Table(path, key, [name for name in names if name], rows, separator)
    return None


def _trimmed(cell: str) -> str:
    """A spreadsheet marks text as ="007" or '007."""
    cell = cell.strip().strip("\u200b\ufeff")
    return found[1] or found[2] or "" if (found := re.fullmatch(r"=\"(.*)\"|'([^']*)", cell)) else cell


def _loosely(name: str) -> str:
    name = stem_of(Path(name.replace("\\", "/"))).casefold()
    return str(int(found[1])) if (found := re.fullmatch(r"([0-9]{1,30})(?:[.,]0+)?", name)) else name
