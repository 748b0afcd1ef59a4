"""Importing the packages that only some formats and tables need."""

import importlib
from types import ModuleType

from lightning_compass.problems import MissingReader


def import_if_installed(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def import_or_refuse(module: str, purpose: str, package: str = "") -> ModuleType:
    """``purpose`` begins the error, as in "Reading a.dcm". ``package`` installs the module, if it has another name."""
    if (found := import_if_installed(module)) is None:
        package = package or module
        raise MissingReader(f"{purpose} needs the package {package}. Run: pip install {package}")
    return found
