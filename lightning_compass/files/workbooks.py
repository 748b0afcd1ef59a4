"""Reading the cells of an Excel workbook, through openpyxl.

Each cell becomes text, so that a sheet is from then on treated as a text table is. openpyxl gives either the formulas
or their saved results, so the workbook is opened twice: a formula that was never computed would otherwise look like an
empty cell, and so like a missing value.
"""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning_compass._optional import import_or_refuse
from lightning_compass.files.text_tables import Cells, Line, trim_cell

MAX_WORKBOOK_BYTES = 2**26
"""The largest size to which a workbook may unpack. That is about a million cells."""
MAX_CELLS = 2**23
"""The most cells that a sheet may span. Empty ones count, since a small file can fill the far corner of each row."""


class Number(str):
    """The text of a cell that a workbook holds as a number, so that its point is surely a decimal point."""


def is_workbook(path: Path) -> bool:
    """Return whether a file holds an ``.xlsx`` workbook, whatever its name ends in."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def split_off_sheet(path: Path) -> tuple[Path, str]:
    """Split a path such as ``study.xlsx#Volumes`` into the file and the sheet. Any other path has an empty sheet."""
    file_name, _, sheet = path.name.rpartition("#")
    if path.exists() or not file_name or not path.with_name(file_name).is_file():
        return path, ""
    return path.with_name(file_name), sheet


def read_workbook(path: Path, sheet_name: str = "") -> list[Cells]:
    """Read the cells of the named sheet, or else of each sheet that is not hidden."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_WORKBOOK_BYTES:
        raise _make_too_large_error(path, f"unpacks to {size:,} bytes, and the limit is {MAX_WORKBOOK_BYTES:,}")

    openpyxl = import_or_refuse("openpyxl", f"Reading {path.name}")
    with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            results = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            names = _choose_sheets(path, results, sheet_name)
            return [Cells(list(_read_lines(path, results[name], formulas[name])), sheet=name) for name in names]
        except _Refused:
            raise
        except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
            raise ValueError(f"{path} is damaged ({error}). Save it again, or as CSV.") from error


class _Refused(ValueError):
    """Raised for a workbook that is sound and yet cannot be read, so that it is not reported as damaged."""


def _make_too_large_error(path: Path, finding: str) -> _Refused:
    return _Refused(f"The workbook {path} {finding}. Save only the table that is needed, or save it as CSV.")


def _choose_sheets(path: Path, workbook: Any, sheet_name: str) -> list[str]:
    """Return the names of the visible sheets, or of the one that the user has named in any letter case."""
    if not sheet_name:
        return [sheet.title for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in workbook.worksheets]
    chosen = [name for name in names if name.casefold() == sheet_name.casefold()]
    if chosen:
        return chosen
    raise _Refused(f"{path} has no sheet named {sheet_name!r}. Choose from {', '.join(names)}.")


def _read_lines(path: Path, results: Any, formulas: Any) -> Iterator[Line]:
    """Yield a sheet's lines that are not empty. ``results`` and ``formulas`` are that sheet, opened in the two ways."""
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    cell_count = 0
    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, sources) in enumerate(rows, start=1):
        cell_count += len(cells) + 1
        if cell_count > MAX_CELLS:
            raise _make_too_large_error(path, f"spans more cells than the limit of {MAX_CELLS:,}")
        texts = [_to_text(cell, source) for cell, source in zip(cells, sources, strict=True)]
        if any(texts):
            yield Line(number, texts)


def _to_text(cell: Any, source: Any) -> str:
    """Return a cell's value as text. ``source`` is what was typed into it, which may be a formula.

    A formula that has never been computed stays as its text, so that it is not taken for an empty cell.
    """
    value = cell.value
    if value is None:
        is_uncomputed = source is not None and cell.data_type != "str"  # which a formula that gives "" has
        return str(source) if is_uncomputed else ""
    if isinstance(value, float):
        return Number(f"{value:.15g}")  # as many digits as Excel keeps
    if isinstance(value, int) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return trim_cell(str(value))
