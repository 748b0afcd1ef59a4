"""Showing progress on a terminal, without filling a log file with bars."""

import sys
from collections.abc import Iterable
from typing import TextIO, TypeVar

from tqdm import tqdm

T = TypeVar("T")


class _Bar(tqdm):
    monitor_interval = 0  # a thread that outlives the pass would make a later fork unsafe


def with_progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Return the items behind a progress bar, or as they are if there is no terminal."""
    terminal = _find_terminal()
    if terminal is None:
        return items
    return _Bar(items, f"COMPASS {description}", total, leave=False, file=terminal)


def note_start(description: str) -> None:
    """Announce a job of minutes in a log file, which gets this one line in place of the bars."""
    if _find_terminal() is None:
        print(f"COMPASS: {description}.", file=sys.stderr)


def _find_terminal() -> TextIO | None:
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # Lightning's own bar may have taken it over
    if hasattr(stream, "isatty") and stream.isatty():
        return stream
    return None
