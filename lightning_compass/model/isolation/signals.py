"""Letting Ctrl-C and other signals work as they would without us.

Python runs a signal's handler in the middle of whatever code is running. Inside one of our runs that has two bad
effects. The handler would be guarded, though it may be saving a checkpoint before the job is killed. And its
``KeyboardInterrupt`` may land in a hook of the guard, a finaliser or a bare ``except``, which lose it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

from lightning_compass.model.isolation.binding import call_bound

_SIGNALS = sorted(signal.valid_signals())


class _Thread(threading.local):
    is_keeping = False
    raised: BaseException | None = None


_thread = _Thread()


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Run signal handlers unbound, and end the block with their interrupt even if something has swallowed it."""
    if _thread.is_keeping or threading.current_thread() is not threading.main_thread():
        try:
            yield
        finally:
            _raise_interrupt()
        return
    handlers = _python_handlers()
    wrappers = {number: partial(_handle, handler) for number, handler in handlers.items()}
    try:
        _thread.is_keeping = True
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        yield
    finally:
        _thread.is_keeping = False
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # a debugger may have set its own
                signal.signal(number, handlers[number])
        try:
            _raise_interrupt()
        finally:
            _thread.raised = None


def raised_by_a_handler() -> BaseException | None:
    """What a signal's handler has raised in this thread, within `keeping_interrupts`."""
    return _thread.raised


def _raise_interrupt() -> None:
    """An ordinary exception, such as a timeout, is left out: the user's code may have meant to catch it."""
    if _thread.raised is not None and not isinstance(_thread.raised, Exception):
        raise _thread.raised


def _python_handlers() -> dict[int, Callable[..., Any]]:
    handlers: dict[int, Callable[..., Any]] = {}
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        if callable(handler):
            handlers[number] = handler
    return handlers


def _handle(handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
    try:
        call_bound(None, partial(handler, number, frame))
    except BaseException as error:
        if _thread.is_keeping:
            _thread.raised = error
        raise
