"""Writing a table in the format that its file's ending says: separated by commas or by tabs, or a workbook."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from lightning_compass._optional import import_or_refuse
from lightning_compass._replacing import replacing, replacing_path

MAX_WORKBOOK_ROWS = 2**20
"""The most rows that Excel opens."""

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
"""The beginnings of a cell that a spreadsheet may run as a formula, with the full-width forms of the signs."""
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def ends_as_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def check_has_writer(path: Path) -> None:
    """Name a package that writing this file would need and that is missing, before any work is done."""
    if ends_as_workbook(path):
        import_or_refuse("openpyxl", f"Writing {path.name}")


def make_text_safe(cell: str, path: Path) -> str:
    """Return a user's text as it must stand in that file, so that no spreadsheet runs it.

    A workbook marks its cells as text, and needs only its control characters spelled out.
    """
    if ends_as_workbook(path):
        return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], cell)
    return f"'{cell}" if _FORMULA.match(cell) else cell


def write_table(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write the rows. If the file cannot be replaced, the table is put beside it, with a warning."""
    if ends_as_workbook(path):
        with replacing_path(path, keeps_rejected=True) as draft:
            _write_workbook(draft, rows)
        return
    with replacing(path, keeps_rejected=True) as file:
        file.write("\ufeff")  # without the mark, Excel garbles mm³
        csv.writer(file, delimiter=_separator_of(path)).writerows(rows)


def read_written_table(path: Path, most_rows: int | None = None) -> list[list[Any]]:
    """Read the rows that `write_table` wrote. There are none if the file is absent or holds anything else."""
    try:
        if ends_as_workbook(path):
            return _read_workbook(path, most_rows)
        with path.open(encoding="utf-8-sig", newline="") as file:
            return list(islice(csv.reader(file, delimiter=_separator_of(path)), most_rows))
    except Exception:  # csv, zipfile and openpyxl each have their own
        return []


def _separator_of(path: Path) -> str:
    return "\t" if path.suffix.lower() == ".tsv" else ","


def _write_workbook(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    openpyxl = import_or_refuse("openpyxl", f"Writing {path.name}")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("intervals")

    def as_cell(value: Any) -> Any:
        if value == "":
            return None
        if not isinstance(value, str) and math.isfinite(value):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))  # a workbook has no infinite number
        cell.data_type = "s"  # or text that starts with = would be a formula
        return cell

    for row in rows:
        sheet.append([as_cell(value) for value in row])
    workbook.save(path)


def _read_workbook(path: Path, most_rows: int | None) -> list[list[Any]]:
    with path.open("rb") as file:
        workbook = import_or_refuse("openpyxl", f"Reading {path.name}").load_workbook(file, read_only=True)
        if len(workbook.sheetnames) > 1:  # somebody has worked on it
            return []
        rows = islice(workbook.worksheets[0].iter_rows(values_only=True), most_rows)
        return [["" if cell is None else cell for cell in row] for row in rows]
