"""Checking, before any work, that the command can write its files as their names promise, and will harm no other."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from lightning_compass._replacing import can_write, is_writable_folder
from lightning_compass.conformal.lesion_results import LESION_COLUMNS
from lightning_compass.files.entries import find_image_files
from lightning_compass.files.formats.endings import TABLE_ENDINGS, check_ending
from lightning_compass.files.patterns import PathPattern
from lightning_compass.report.interval_table import TRUTH_COLUMNS, VERDICT_COLUMNS, make_header
from lightning_compass.report.table_files import (
    MAX_WORKBOOK_ROWS,
    check_has_writer,
    ends_as_workbook,
    read_written_table,
)


@dataclass(frozen=True)
class Output:
    """A kind of file that the command writes, and how one is known again, since only such a file may be replaced.

    Attributes:
        name: What a message calls this kind of file.
        endings: Those of the formats in which it is written.
        start: A regular expression for the first bytes of such a file.
        header: For a table, a regular expression for its headings, joined by commas.
    """

    name: str
    endings: tuple[str, ...]
    start: bytes
    header: str | None = None


def _describe_table(name: str, header: str) -> Output:
    # As text, it starts with any byte-order mark and then its headings, between commas or tabs.
    start = b"(\xef\xbb\xbf)?%b[\r\n]" % header.replace(",", "[,\t]").encode()
    return Output(name, TABLE_ENDINGS, start, header)


CALIBRATION = Output("calibration", (".json",), rb'\{\s*"format": "lightning_compass"')
_VERDICTS = f"(,{','.join(VERDICT_COLUMNS)})?"
TABLE = _describe_table("table of intervals", ",".join(make_header()) + _VERDICTS)
TEST_TABLE = _describe_table("table of a test", ",".join([*make_header(), *TRUTH_COLUMNS]) + _VERDICTS)
LESION_TABLE = _describe_table(
    "table of lesions", ",".join(LESION_COLUMNS) + ",i,j(,k)?(,x_mm,y_mm,z_mm)?(,scan)?" + _VERDICTS
)
PAGE = Output("report", (".html", ".htm"), rb"<!DOCTYPE html>.*<title>Measurements with intervals</title>")


def check_output(path: Path, kind: Output) -> None:
    """Refuse a path that cannot be written, holds a file of another kind, or ends as another format does."""
    is_a_file = path.is_file() or not path.exists()
    if not is_a_file or not can_write(path):
        raise ValueError(
            f"{path} cannot be written. Give a file's name in a writable folder, and no link to a read-only file."
        )
    if kind.header is not None:
        check_has_writer(path)
    if path.exists() and path.stat().st_size and not _is_of_kind(path, kind):
        raise ValueError(
            f"Writing {path} would replace a file that is no {kind.name}. Choose another name, or delete it."
        )
    check_ending(path, kind.name, kind.endings)


def check_fits_a_sheet(path: Path, rows: int) -> None:
    if ends_as_workbook(path) and rows >= MAX_WORKBOOK_ROWS:
        raise ValueError(f"{path} would have {rows:,} rows, which is more than a sheet holds. End its name in .csv.")


def check_distinct(outputs: Iterable[Path | None]) -> None:
    for path, other in combinations(filter(None, outputs), 2):
        if _are_same_file(path, other):
            raise ValueError(f"{other} is given for two outputs. Choose another name for one.")


def check_is_no_input(output: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse to replace an input.

    An earlier result may serve as a table of the cases, and is of the kind that is replaced.
    """
    for path in filter(None, inputs):
        if _are_same_file(output, path):
            raise ValueError(f"Writing {output} would replace a table that this run reads. Choose another name.")


def check_mask_folder(path: Path, flag: str, inputs: Iterable[Path | None]) -> None:
    """Refuse a folder for the masks of ``flag`` in which they would later be taken for cases.

    ``inputs`` are the predictions and the scans, as folders, patterns or files.
    """
    if not is_writable_folder(path):
        raise ValueError(f"{path} cannot be written. Give {flag} a writable folder.")
    for given in filter(None, inputs):
        pattern = PathPattern.from_path(given)
        folder = given if pattern is None else pattern.root
        if folder.is_file() and len(find_image_files(folder.parent)) > 1:
            folder = folder.parent  # it is one of several cases
        if not folder.is_dir():
            continue
        has_folder_for_each_case = pattern is None and not find_image_files(folder)
        if _are_same_file(path, folder) or (
            has_folder_for_each_case and _are_same_file(path.absolute().parent, folder)
        ):
            raise ValueError(
                f"The masks of {flag} would be taken for cases in {path}. Give them a folder of their own."
            )


def _is_of_kind(path: Path, kind: Output) -> bool:
    if kind.header is not None and ends_as_workbook(path):
        first_rows = read_written_table(path, most_rows=1)
        return any(re.fullmatch(kind.header, ",".join(map(str, row))) for row in first_rows)
    with path.open("rb") as file:
        return re.match(kind.start, file.read(1024), re.DOTALL) is not None


def _are_same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()
