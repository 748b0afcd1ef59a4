"""Knowing whether the code that is running is part of one of our runs.

A run binds its own thread, and each job and thread that it hands out. The binding is kept in a context variable,
because asyncio runs each job in the context of the code that submitted it. So a library's one event loop can serve our
jobs and the real prediction's in turn, and only ours are bound.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from lightning_compass.model.isolation.guard import WriteGuard

T = TypeVar("T")


class WriteStopped(BaseException):
    """Ends a run, past any ``except Exception`` in it. Its text says what the run was about to do."""


@dataclass
class GuardedRun:
    """One call of `WriteGuard.run`. Its jobs and threads may go on after it is over.

    Attributes:
        stops_before: How many stops the guard had made when the run began.
        is_ahead: The run comes before its loop's first real prediction, which may use a worker that the run starts.
    """

    guard: "WriteGuard"
    stops_before: int
    is_ahead: bool
    thread_id: int = field(default_factory=threading.get_ident)
    is_over: bool = False

    @property
    def may_serve_real_predictions(self) -> bool:
        """Whether a thread or a job that this run left behind may by now be working for the user."""
        return self.is_over and (self.is_ahead or self.guard.is_closed)

    def has_a_stop(self) -> bool:
        """Say whether the guard has stopped anything since this run began."""
        return len(self.guard.stopped) > self.stops_before


@dataclass(frozen=True)
class Binding:
    """Ties code to a run.

    Attributes:
        is_whole_thread: The code is a thread that the run started, and not a single job. Such a thread is bound only
            through its context. If it goes on to run an event loop, each job then keeps the binding of its submitter.
    """

    run: GuardedRun
    is_whole_thread: bool = False


class _Thread(threading.local):
    binding: Binding | None = None


_thread = _Thread()
_context_binding: ContextVar[Binding | None] = ContextVar("lightning_compass_binding", default=None)
_is_measuring: ContextVar[bool] = ContextVar("lightning_compass_is_measuring", default=False)


def current_binding() -> Binding | None:
    """Return what ties the running code to one of our runs, or ``None`` if it is the user's own."""
    return _thread.binding or _context_binding.get()


def call_bound(binding: Binding | None, function: Callable[[], T]) -> T:
    """Call ``function`` as a part of a run, or with ``None`` as a part of none."""
    outer_binding = _thread.binding
    token = _context_binding.set(binding)
    try:
        # A run or a job has its thread to itself, even if it switches to a context of its own.
        if binding is None or not binding.is_whole_thread:
            _thread.binding = binding
        return function()
    finally:
        _thread.binding = outer_binding
        _context_binding.reset(token)


def is_measuring() -> bool:
    """Say whether the callback, and not a real prediction, is running your code.

    The callback calls your ``predict_step`` or ``segment`` itself, as on the calibration cases. Ask this before
    anything that must happen only for real predictions, such as saving a mask. It also holds in the jobs and threads
    that your code hands out.

    Returns:
        ``True`` in one of the callback's own runs, and ``False`` everywhere else.

    Examples:
        >>> from lightning_compass import is_measuring
        >>> if not is_measuring():
        ...     print("Saving the mask.")
        Saving the mask.
    """
    binding = current_binding()
    if binding is None:
        return _is_measuring.get()
    run = binding.run
    if run.may_serve_real_predictions:
        return False  # told that we are measuring, a lasting worker would skip the real prediction's files in silence
    if run.is_over:
        run.guard.was_asked_late = True
    return True


@contextmanager
def measuring() -> Iterator[None]:
    """Make `is_measuring` true for code that runs on our behalf without the guard."""
    token = _is_measuring.set(True)
    try:
        yield
    finally:
        _is_measuring.reset(token)
