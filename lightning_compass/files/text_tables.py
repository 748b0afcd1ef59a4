"""The cells of a text table as spreadsheets save it: in any usual encoding, and with any usual separator."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

LARGEST_TABLE = 2**28
"""In bytes."""
_SEPARATORS = ",;\t|"

Line = tuple[int, list[str]]
"""Its number, and its cells."""


@dataclass(frozen=True)
class Cells:
    """The lines that are not empty. ``separator`` is empty for a workbook's ``sheet``."""

    lines: list[Line]
    separator: str = ""
    sheet: str = ""


def read_text_table(path: Path) -> list[Cells]:
    """The cells under each separator that it may have. Its header will show which is meant."""
    text = _decoded(path)
    stated = re.match(r'"?sep=(.)', text)
    separators = stated[1] if stated else _SEPARATORS
    return [Cells(_lines(path, text, separator), separator) for separator in separators]


def trimmed(cell: str) -> str:
    """A spreadsheet marks text as ="007" or '007."""
    cell = cell.strip().strip("\u200b\ufeff")
    marked = re.fullmatch(r"=\"(.*)\"|'([^']*)", cell)
    return cell if marked is None else marked[1] or marked[2] or ""


def _decoded(path: Path) -> str:
    if path.stat().st_size > LARGEST_TABLE:
        raise ValueError(f"{path} is too large for a table: the limit is {LARGEST_TABLE:,} bytes.")
    data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            f"{path} is an archive, a damaged or locked workbook, or one in another format than .xlsx. Save the table "
            "as CSV or as .xlsx, with no password."
        )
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


def _lines(path: Path, text: str, separator: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [trimmed(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is damaged ({error}). Check its quotes.") from error
    return [(number, cells) for number, cells in lines if any(cells)]
