"""Checking, before any work, that the command can write its files and will harm no other."""

import re
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path

from lightning_compass._replacing import can_write, is_writable_folder
from lightning_compass.files.folders import images_in

CALIBRATION = "calibration", rb'\{\s*"format": "lightning_compass"'
TABLE = "table of intervals", rb"(\xef\xbb\xbf)?case,metric,estimate,lower,upper,unit,alpha,typicality\s"
PAGE = "report", rb"<!DOCTYPE html>.*<title>Measurements with intervals</title>"
"""What each kind of file is called, and how it starts."""


def check_output(path: Path, kind: tuple[str, bytes]) -> None:
    """Only a file of the same kind is replaced."""
    is_a_file = path.is_file() or not path.exists()
    if not is_a_file or not can_write(path):
        raise ValueError(
            f"{path} cannot be written. Give a file's name in a writable folder, and no link to a read-only file."
        )
    if path.suffix.lower() in (".xlsx", ".xls"):
        raise ValueError(f"{path} would not be a workbook. End its name in .csv, which spreadsheets open too.")
    if path.exists():
        with path.open("rb") as file:
            start = file.read(1024)
        if start and not re.match(kind[1], start, re.DOTALL):
            raise ValueError(
                f"Writing {path} would replace a file that is no {kind[0]}. Choose another name, or delete it."
            )


def check_distinct(outputs: Iterable[Path | None]) -> None:
    for path, other in combinations(filter(None, outputs), 2):
        if _are_one(path, other):
            raise ValueError(f"{other} is given for two outputs. Choose another name for one.")


def _are_one(path: Path, other: Path) -> bool:
    return path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve()


def check_outline_folder(path: Path, inputs: Iterable[Path | None]) -> None:
    if not is_writable_folder(path):
        raise ValueError(f"{path} cannot be written. Give --outlines a writable folder.")
    folders = [each for each in inputs if each is not None and each.is_dir()]
    by_case = [each for each in folders if not images_in(each)]  # each of their folders is a scan
    if any(_are_one(path, each) for each in folders) or any(_are_one(path.absolute().parent, each) for each in by_case):
        raise ValueError(f"The outlines would be taken for cases in {path}. Give them a folder of their own.")
