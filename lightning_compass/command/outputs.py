"""Checking, before any work, that the command can write its files and will harm no other."""

import os
from collections.abc import Iterable
from pathlib import Path

from lightning_compass.files.scans import ending_of

_OTHERS_FILES = ("dataset.json", "plans.json", "summary.json", "statistics.json", ".npz", ".pkl", ".pth")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    taken = [each for each in inputs if each is not None]
    for path in (each for each in outputs if each is not None):
        folder = next(each for each in path.absolute().parents if each.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{path} cannot be written. Give a file's name in a writable folder.")
        is_data = bool(ending_of(path)) or path.name.endswith(_OTHERS_FILES)
        if any(_are_one(path, each) for each in taken) or (is_data and path.exists()):
            raise ValueError(f"Writing {path} would replace a file that is needed. Choose another name.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not a plain file, and would be replaced by one. Choose another name.")
        if path.suffix.lower() in (".xlsx", ".xls"):
            raise ValueError(f"{path} would not be a workbook. End its name in .csv, which spreadsheets open too.")
        taken.append(path)


def _are_one(path: Path, other: Path) -> bool:
    return path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve()
