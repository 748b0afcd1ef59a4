"""Telling the errors that must reach the user from those that the package may work round.

Several places try the user's code, and do without it if it fails. An interrupt or a lack of memory says nothing about
that code, so each such place first calls `raise_if_fatal`.
"""

import bdb
import errno
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Only CUDA and XPU have an error class for it. Other allocators raise a RuntimeError, or one of their library's own.
_OUT_OF_MEMORY = re.compile(
    r"out[ _]of[ _](host[ _]|device[ _])?(memory|resources)|(not enough|insufficient) memory|bad[ _]alloc"
    r"|(can't|cannot|could not|failed to|unable to) allocate|alloc(ation)?[ _]failed|resource_exhausted"
    r"|invalid buffer size",
    re.IGNORECASE,
)


class ProfilerConflict(RuntimeError):
    """The write guard and a profiler both need Python's one profile function."""


def raise_if_fatal(error: BaseException) -> None:
    """Raise the interrupt, lack of memory or profiler conflict that is ``error`` or lies behind it, if there is one.

    Libraries wrap errors in their own, as MONAI's transforms do, so the whole chain is searched, from its root.
    """
    for cause in reversed(list(walk_causes(error))):
        if _is_fatal(cause):
            raise cause


def walk_causes(error: BaseException) -> Iterator[BaseException]:
    """Yield ``error``, the error that led to it, and so on.

    An error that one of our callers is still handling is no cause. A user may well calibrate again, with smaller
    batches, inside ``except OutOfMemoryError``. Such an error is known by its traceback, which starts in a frame that
    is still running.
    """
    running_frames = {frame for frame, _ in traceback.walk_stack(sys._getframe())}
    seen: set[int] = set()
    cause: BaseException | None = error
    while cause is not None and id(cause) not in seen:
        yield cause
        seen.add(id(cause))
        cause = cause.__cause__ or cause.__context__
        if cause is not None and cause.__traceback__ is not None and cause.__traceback__.tb_frame in running_frames:
            return


@contextmanager
def chaining_to(earlier_errors: list[Exception]) -> Iterator[None]:
    """Make the first of ``earlier_errors``, which were only warned of, the root cause of an error in the block.

    The list may be filled inside the block.
    """
    try:
        yield
    except Exception as error:
        chain = list(walk_causes(error))
        if earlier_errors and earlier_errors[0] not in chain:
            # A traceback shows nothing behind a link that was raised "from None".
            hiding_links = [link for link in chain if link.__suppress_context__ and link.__cause__ is None]
            last_shown = hiding_links[0] if hiding_links else chain[-1]
            last_shown.__cause__ = earlier_errors[0]
        raise


def _is_fatal(error: BaseException) -> bool:
    """Whether the error is an interrupt, a lack of memory or a profiler conflict, whatever code it came from."""
    if isinstance(error, KeyboardInterrupt | SystemExit | bdb.BdbQuit | ProfilerConflict):
        return True
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    is_about_a_value = isinstance(error, LookupError | TypeError | ValueError | AttributeError)
    return isinstance(error, Exception) and not is_about_a_value and bool(_OUT_OF_MEMORY.search(str(error)))


def add_note(error: BaseException, note: str) -> None:
    """Show advice under an error of the user's own, which keeps its type. It is ``error.add_note`` of Python 3.11."""
    vars(error).setdefault("__notes__", []).append(note)
