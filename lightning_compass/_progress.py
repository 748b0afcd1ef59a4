"""A progress bar that stays out of log files."""

import sys
from collections.abc import Iterable
from typing import TextIO, TypeVar

from tqdm import tqdm

T = TypeVar("T")


class _Bar(tqdm):
    monitor_interval = 0  # a thread that outlives the pass would make a later fork unsafe


def with_progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    terminal = _terminal()
    return items if terminal is None else _Bar(items, f"COMPASS {description}", total, leave=False, file=terminal)


def note_start(description: str) -> None:
    """For a job of minutes, a log file gets one line in place of the bars."""
    if _terminal() is None:
        print(f"COMPASS: {description}.", file=sys.stderr)


def _terminal() -> TextIO | None:
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # Lightning's own bar may have taken it over
    return stream if getattr(stream, "isatty", bool)() else None
