"""The cells of an Excel workbook, through openpyxl."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning_compass._optional import import_or_refuse
from lightning_compass.files.text_tables import Cells, Line, trimmed

LARGEST_WORKBOOK = 2**26
"""In bytes, once it is unpacked. That is about a million cells."""
MOST_CELLS = 2**23
"""With the empty ones between them, since a small file can put a cell into the far corner of each row."""


class Number(str):
    """The text of a cell that a workbook holds as a number, so that its point is surely a decimal point."""


def is_workbook(path: Path) -> bool:
    """Whatever its name ends in."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def split_off_sheet(path: Path) -> tuple[Path, str]:
    """The file, and the sheet if the user has named one as in ``study.xlsx#Volumes``."""
    file_name, _, sheet = path.name.rpartition("#")
    if path.exists() or not file_name or not path.with_name(file_name).is_file():
        return path, ""
    return path.with_name(file_name), sheet


def read_workbook(path: Path, sheet_name: str = "") -> list[Cells]:
    """That sheet's cells, or else those of each sheet that is not hidden."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > LARGEST_WORKBOOK:
        raise _too_large(path, f"unpacks to {size:,} bytes, and the limit is {LARGEST_WORKBOOK:,}")

    openpyxl = import_or_refuse("openpyxl", f"Reading {path.name}")
    with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            results = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            names = _sheets_to_read(path, results, sheet_name)
            return [Cells(list(_lines(path, results[name], formulas[name])), sheet=name) for name in names]
        except _Refused:
            raise
        except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
            raise ValueError(f"{path} is damaged ({error}). Save it again, or as CSV.") from error


class _Refused(ValueError):
    """The workbook is sound, and yet cannot be read."""


def _too_large(path: Path, finding: str) -> _Refused:
    return _Refused(f"The workbook {path} {finding}. Save only the table that is needed, or save it as CSV.")


def _sheets_to_read(path: Path, workbook: Any, sheet_name: str) -> list[str]:
    if not sheet_name:
        return [sheet.title for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in workbook.worksheets]
    if chosen := [name for name in names if name.casefold() == sheet_name.casefold()]:
        return chosen
    raise _Refused(f"{path} has no sheet named {sheet_name!r}. Choose from {', '.join(names)}.")


def _lines(path: Path, results: Any, formulas: Any) -> Iterator[Line]:
    """A formula that has never been computed stays as its text, so that it is not taken for an empty cell."""
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    cell_count = 0
    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, sources) in enumerate(rows, start=1):
        cell_count += len(cells) + 1
        if cell_count > MOST_CELLS:
            raise _too_large(path, f"spans more cells than the limit of {MOST_CELLS:,}")
        texts = [_text_of(cell, source) for cell, source in zip(cells, sources, strict=True)]
        if any(texts):
            yield number, texts


def _text_of(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        is_uncomputed = source is not None and cell.data_type != "str"  # which a formula that gives "" has
        return str(source) if is_uncomputed else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(f"{value:.15g}" if isinstance(value, float) else value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return trimmed(str(value))
