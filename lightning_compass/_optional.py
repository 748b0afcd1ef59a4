"""Importing the packages that only some formats and tables need."""

import importlib
from types import ModuleType

from lightning_compass.problems import MissingReader


def import_if_installed(module: str) -> ModuleType | None:
    """Import a module, or return ``None`` if it is not installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def import_or_refuse(module: str, purpose: str, package: str = "") -> ModuleType:
    """Import a module, or raise an error that says how to install it.

    Args:
        module: Its name.
        purpose: What needs it. This begins the error, as in "Reading a.dcm".
        package: What installs it, if that has another name.
    """
    imported = import_if_installed(module)
    if imported is None:
        package = package or module
        raise MissingReader(f"{purpose} needs the package {package}. Run: pip install {package}")
    return imported
