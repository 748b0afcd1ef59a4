"""Reading a user's table, as text or in a workbook, and finding its header.

A table comes as a spreadsheet or a hospital's system left it. It may have a title, empty rows, and headings in any
letter case. So `read_table` takes for the header the first line with a heading that it expects, such as ``case``.

A *heading* is what the user wrote. A *column* is its `to_column_name`, by which the code knows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lightning_compass._wording import normalise_name
from lightning_compass.files.formats.dicom_seg import is_dicom
from lightning_compass.files.formats.endings import get_ending
from lightning_compass.files.text_tables import Cells, read_text_table
from lightning_compass.files.workbooks import is_workbook, read_workbook, split_off_sheet

_ID_COLUMNS = ("case", "case_id", "caseid", "case_name", "id", "scan", "scan_id")
CASE_COLUMNS = (*_ID_COLUMNS, "file", "filename", "file_name", "image", "image_id", "name")
"""The columns that may hold the cases' names."""
INDEX_COLUMN = "index"
"""What the first column is called if it has no heading, as when pandas or Fiji has written it."""
_OVERFLOW = ""
"""The key, among a row's cells, of whatever lies beyond the header's last column."""
_MAX_HEADER_LINES = 20
"""Where no header is recognised, the likeliest one is looked for among so many lines, for the error's sake."""


@dataclass(frozen=True)
class Row:
    """One row under the header.

    Attributes:
        line: Its number in the file, counted from 1.
        cells: Its text in each column. Whatever lies beyond the header's last column is under the empty key.
    """

    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """A table whose header has been found.

    Attributes:
        name: What a message calls it: its file, and in a workbook its sheet.
        header_line: The header's number in the file, counted from 1.
        headings: Each column's own heading by its `to_column_name`, which is also the key of its cells.
        repeated: The columns whose heading occurs several times. That matters only if one of them is used.
        rows: The rows under the header.
        separator: The character between the cells of a text table. It is empty for a workbook.
    """

    name: str
    header_line: int
    headings: dict[str, str]
    repeated: set[str]
    rows: list[Row]
    separator: str

    @property
    def columns(self) -> list[str]:
        return list(self.headings)

    def find_first_column(self, columns: Sequence[str]) -> str | None:
        """Return the first of these columns that the table has, if any."""
        for column in columns:
            if column in self.headings:
                return column
        return None

    def require(self, heading: str) -> str:
        """Return the column that the user means by a heading, and raise unless there is exactly one."""
        column = to_column_name(heading)
        if column not in self.headings:
            raise ValueError(f"{self.name} has no column named {heading!r}. {self.list_columns()}")
        self.check_single(column)
        return column

    def check_single(self, column: str) -> None:
        """Refuse to use a column whose heading occurs several times."""
        if column in self.repeated:
            raise ValueError(
                f"{self.name}, line {self.header_line}: there are several columns named {column!r}. Rename or drop one."
            )

    def list_columns(self) -> str:
        """Return a sentence for an error that lists the headings."""
        return f"Its columns are {', '.join(self.headings.values())}."

    def describe_row(self, row: Row) -> str:
        """Say where a row is, for a message."""
        return f"{self.name}, line {row.line}"


def to_column_name(heading: str) -> str:
    """Return the name by which the code knows a heading's column.

    >>> to_column_name("Liver volume (mm^3)")
    'liver_volume_mm3'
    """
    return normalise_name(heading.replace("^", ""))


def is_table(path: Path) -> bool:
    """Return whether a path names a table, as opposed to masks, which are a folder, a path pattern or one image."""
    file, _ = split_off_sheet(path)
    return file.is_file() and not get_ending(file) and not is_dicom(file)


class NoHeader(ValueError):
    """Raised if no row has a column that the table must have.

    Attributes:
        table: The table with the likeliest row as its header, from which to give advice. ``None`` if it is empty.
    """

    def __init__(self, message: str, table: Table | None) -> None:
        super().__init__(message)
        self.table = table


def read_table(path: Path, keys: Sequence[str] = CASE_COLUMNS) -> Table:
    """Read a table, whose header is the first row with one of the expected columns and at least one other.

    Args:
        path: A text table or a workbook, whose sheet may be named as in ``study.xlsx#Volumes``.
        keys: The expected columns. An error names the first.

    Raises:
        NoHeader: If there is no such row.
        ValueError: If several sheets have one, or a row of a text table is longer than the header.
    """
    file, sheet = split_off_sheet(path)
    # There is one candidate for each sheet, or for each possible separator.
    candidates = read_workbook(file, sheet) if is_workbook(file) else read_text_table(file)
    tables = []
    for cells in candidates:
        table = _find_table(keys, file, cells)
        if table is not None:
            tables.append(table)
    if not tables:
        raise _make_no_header_error(file, candidates, keys[0])
    if len(tables) > 1 and not tables[0].separator:
        raise ValueError(
            f"Several sheets of {file} have a column that names cases. Name the one that is meant, as "
            f"{' or '.join(table.name for table in tables)}."
        )

    # The right separator gives the earliest header, and then the one with the most columns.
    best = min(tables, key=lambda table: (table.header_line, -len(table.columns)))
    if best.separator:
        _check_row_lengths(best)
    return best


def _check_row_lengths(table: Table) -> None:
    """Refuse a row that is longer than the header, since a stray separator has put its values in the wrong columns."""
    for row in table.rows:
        if row.cells[_OVERFLOW]:
            raise ValueError(
                f"{table.describe_row(row)} has more cells than the header. If {table.separator!r} is also part of a "
                "value, as a decimal comma is, put that value in quotes or save the table with semicolons."
            )


def _find_table(keys: Sequence[str], file: Path, cells: Cells) -> Table | None:
    """Return the table under the first line that is a header with one of the ``keys``, if there is one."""
    for position, line in enumerate(cells.lines):
        if _is_header(line.cells, keys):
            return _build_table(position, file, cells)
    return None


def _is_header(headings: list[str], keys: Sequence[str]) -> bool:
    """Return whether a line has one of the ``keys``, which may be the unheaded index, and another column."""
    if headings[0].endswith(":"):  # a title, such as "Name:;Liver study"
        return False
    columns = [to_column_name(heading) for heading in headings if heading]
    if not headings[0] and INDEX_COLUMN in keys and columns:
        return True
    named_columns = [column for column in columns if column]  # a heading of mere punctuation has no name
    return len(named_columns) > 1 and any(key in columns for key in keys)


def _build_table(position: int, file: Path, cells: Cells) -> Table:
    """Build the table whose header is at this position among the lines."""
    header_line, headings = cells.lines[position]
    body = cells.lines[position + 1 :]
    columns = [to_column_name(heading) for heading in headings]
    if not headings[0] and INDEX_COLUMN not in columns and any(line.cells[0] for line in body):
        columns[0] = INDEX_COLUMN

    rows = []
    for number, values in body:
        if values == headings:  # tables that were joined repeat their header
            continue
        by_column = dict.fromkeys(columns, "")
        by_column.update(zip(columns, values, strict=False))
        by_column[_OVERFLOW] = "".join(values[len(columns) :])
        rows.append(Row(number, by_column))

    heading_by_column = {}
    for column, heading in zip(columns, headings, strict=True):
        if column:
            heading_by_column[column] = " ".join(heading.split()) or column
    return Table(
        name=f"{file}#{cells.sheet}" if cells.sheet else str(file),
        header_line=header_line,
        headings=heading_by_column,
        repeated={column for column in columns if columns.count(column) > 1},
        rows=rows,
        separator=cells.separator,
    )


def _make_no_header_error(file: Path, candidates: list[Cells], key: str) -> NoHeader:
    """Make the error for a table without an expected column. The first of the widest rows is probably its header."""
    finding = f"{file} has no header with a column named {key!r} beside the others."
    widths = {}
    for candidate, cells in enumerate(candidates):
        for position, line in enumerate(cells.lines[:_MAX_HEADER_LINES]):
            widths[candidate, position] = max(index for index, text in enumerate(line.cells) if text)
    if not widths:
        return NoHeader(f"{finding} It is empty.", None)
    candidate, position = max(widths, key=lambda pair: widths[pair])
    table = _build_table(position, file, candidates[candidate])
    return NoHeader(f"{finding} {table.list_columns()}", table)
