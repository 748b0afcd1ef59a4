"""A user's table, as text or in a workbook. It may have a title, empty rows, and headings in any letter case."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lightning_compass._wording import normalise_name
from lightning_compass.files.formats.dicom_seg import is_dicom
from lightning_compass.files.formats.endings import ending_of
from lightning_compass.files.text_tables import Cells, read_text_table
from lightning_compass.files.workbooks import is_workbook, read_workbook, split_off_sheet

_ID_COLUMNS = ("case", "case_id", "caseid", "case_name", "id", "scan", "scan_id")
CASE_COLUMNS = (*_ID_COLUMNS, "file", "filename", "file_name", "image", "image_id", "name")
INDEX_COLUMN = "index"
"""What the first column is called if it has no heading, as when pandas or Fiji has written it."""


@dataclass(frozen=True)
class Row:
    """Whatever lies beyond the header's last column is in the cell named ""."""

    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """
    Attributes:
        name: What a message calls it: its file, and in a workbook its sheet.
        headings: Each column's own heading by its `column_name`, which is also the key of its cells.
        repeated: The columns whose heading occurs several times. That matters only if one of them is used.
        separator: Empty for a workbook.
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

    def first_of(self, columns: Sequence[str]) -> str | None:
        """The first of these that it has."""
        return next((column for column in columns if column in self.headings), None)

    def require(self, heading: str) -> str:
        """The one column that the user means."""
        column = column_name(heading)
        if column not in self.headings:
            raise ValueError(f"{self.name} has no column named {heading!r}. {self.list_columns()}")
        self.check_single(column)
        return column

    def check_single(self, column: str) -> None:
        if column in self.repeated:
            raise ValueError(
                f"{self.name}, line {self.header_line}: there are several columns named {column!r}. Rename or drop one."
            )

    def list_columns(self) -> str:
        return f"Its columns are {', '.join(self.headings.values())}."

    def place(self, row: Row) -> str:
        return f"{self.name}, line {row.line}"


def column_name(heading: str) -> str:
    """
    >>> column_name("Liver volume (mm^3)")
    'liver_volume_mm3'
    """
    return normalise_name(heading.replace("^", ""))


def is_table(path: Path) -> bool:
    """As opposed to masks, which are a folder, a path pattern or one image file."""
    file, _ = split_off_sheet(path)
    return file.is_file() and not ending_of(file) and not is_dicom(file)


class NoHeader(ValueError):
    """No row has a column that the table must have. ``table`` has the likeliest row as its header, if any."""

    def __init__(self, message: str, table: Table | None) -> None:
        super().__init__(message)
        self.table = table


def read_table(path: Path, keys: Sequence[str] = CASE_COLUMNS) -> Table:
    """Its header is the first row with a column of one of these names, and another column."""
    file, sheet = split_off_sheet(path)
    options = read_workbook(file, sheet) if is_workbook(file) else read_text_table(file)
    tables = [table for cells in options if (table := _under_header_with(keys, file, cells)) is not None]
    if not tables:
        raise _no_header(file, options, keys[0])
    if len(tables) > 1 and not tables[0].separator:
        raise ValueError(
            f"Several sheets of {file} have a column that names cases. Name the one that is meant, as "
            f"{' or '.join(table.name for table in tables)}."
        )

    table = min(tables, key=lambda table: (table.header_line, -len(table.columns)))
    if table.separator and (row := next((row for row in table.rows if row.cells[""]), None)):
        raise ValueError(
            f"{table.place(row)} has more cells than the header. If {table.separator!r} is also part of a value, "
            "as a decimal comma is, put that value in quotes or save the table with semicolons."
        )
    return table


def _under_header_with(keys: Sequence[str], file: Path, cells: Cells) -> Table | None:
    for position, (_, headings) in enumerate(cells.lines):
        if headings[0].endswith(":"):  # a title, such as "Name:;Liver study"
            continue
        columns = [column_name(heading) for heading in headings if heading]
        if not headings[0] and INDEX_COLUMN in keys and columns:
            return _under_line(position, file, cells)
        if sum(map(bool, columns)) > 1 and any(key in columns for key in keys):
            return _under_line(position, file, cells)
    return None


def _under_line(position: int, file: Path, cells: Cells) -> Table:
    header_line, headings = cells.lines[position]
    columns = [column_name(heading) for heading in headings]
    if not headings[0] and INDEX_COLUMN not in columns and any(values[0] for _, values in cells.lines[position + 1 :]):
        columns[0] = INDEX_COLUMN
    rows = []
    for number, values in cells.lines[position + 1 :]:
        if values == headings:  # tables that were joined repeat their header
            continue
        by_column = dict.fromkeys(columns, "") | dict(zip(columns, values, strict=False))
        rows.append(Row(number, by_column | {"": "".join(values[len(columns) :])}))
    return Table(
        name=f"{file}#{cells.sheet}" if cells.sheet else str(file),
        header_line=header_line,
        headings={
            column: " ".join(text.split()) or column for column, text in zip(columns, headings, strict=True) if column
        },
        repeated={column for column in columns if columns.count(column) > 1},
        rows=rows,
        separator=cells.separator,
    )


def _no_header(file: Path, options: list[Cells], key: str) -> NoHeader:
    """The first of the widest rows is probably the header."""
    finding = f"{file} has no header with a column named {key!r} beside the others."
    widths = {
        (option, position): max(column for column, value in enumerate(values) if value)
        for option, cells in enumerate(options)
        for position, (_, values) in enumerate(cells.lines[:20])
    }
    if not widths:
        return NoHeader(f"{finding} It is empty.", None)
    option, position = max(widths, key=lambda place: widths[place])
    table = _under_line(position, file, options[option])
    return NoHeader(f"{finding} {table.list_columns()}", table)
