"""Reading the cells of a text table as spreadsheets save it: in any usual encoding, and with any usual separator.

Neither is stated in the file. The encoding is told from the bytes. The text is then split under each possible
separator, and `tables.py` takes the one that gives a header.
"""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

MAX_TABLE_BYTES = 2**28
"""A text table is read into memory whole, so a larger one is refused."""
_SEPARATORS = ",;\t|"
_ARCHIVE_STARTS = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
"""The first bytes of a zip file, of an old or locked Excel workbook, and of a gzip file."""
_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")


class Line(NamedTuple):
    """One line of a table, with its number in the file, counted from 1."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Cells:
    """The cells of a text table or of one sheet, before its header is known.

    Attributes:
        lines: The lines that are not empty.
        separator: The character between the cells of a text table. It is empty for a workbook.
        sheet: The name of a workbook's sheet. It is empty for a text table.
    """

    lines: list[Line]
    separator: str = ""
    sheet: str = ""


def read_text_table(path: Path) -> list[Cells]:
    """Split a table under each separator that it may have, or under the one that a first line ``sep=;`` states."""
    text = _read_text(path)
    stated = re.match(r'"?sep=(.)', text)
    separators = stated[1] if stated else _SEPARATORS
    return [Cells(_split_lines(path, text, separator), separator) for separator in separators]


def trim_cell(cell: str) -> str:
    """Strip a cell of spaces, of invisible characters, and of a spreadsheet's marks of text, as in ``'007``.

    >>> trim_cell('="007"')
    '007'
    """
    cell = cell.strip().strip("\u200b\ufeff")
    marked = re.fullmatch(r"=\"(.*)\"|'([^']*)", cell)
    if marked is None:
        return cell
    return marked[1] or marked[2] or ""


def _read_text(path: Path) -> str:
    """Read a file as text, without a byte order mark at its start or padding at its end."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"{path} is too large for a table: the limit is {MAX_TABLE_BYTES:,} bytes.")
    data = path.read_bytes()
    if data.startswith(_ARCHIVE_STARTS):
        raise ValueError(
            f"{path} is an archive, a damaged or locked workbook, or one in another format than .xlsx. Save the table "
            "as CSV or as .xlsx, with no password."
        )
    for encoding in _guess_encodings(data):
        try:
            return data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is damaged, or not text. Save it again as CSV UTF-8.")


def _guess_encodings(data: bytes) -> list[str]:
    """List the encodings to try, in order. UTF-16 without a mark shows by the zero byte in its first character."""
    if data.startswith(_BYTE_ORDER_MARKS):
        return ["utf-32" if data[2:4] == b"\0\0" else "utf-16"]
    if b"\0" in data[:2]:
        return ["utf-16-le" if data[0] else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def _split_lines(path: Path, text: str, separator: str) -> list[Line]:
    """Split a text into lines of trimmed cells, and leave out the empty lines."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    lines = []
    try:
        for raw_cells in reader:
            cells = [trim_cell(cell) for cell in raw_cells]
            if any(cells):
                lines.append(Line(reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is damaged ({error}). Check its quotes.") from error
    return lines
