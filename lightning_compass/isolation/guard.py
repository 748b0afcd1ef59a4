"""Ending one of our runs just before it writes, starts a process or waits for other ranks. It never touches a file.

Two hooks see what bound code does. An audit hook sees Python's own writers. A profile function, which is set only while
bound code runs, sees compiled writers and the jobs that are handed out.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType
from typing import Any, NoReturn, TypeVar

from lightning_compass._warnings import warn
from lightning_compass.isolation import jobs, writers
from lightning_compass.isolation.binding import Binding, GuardedRun, WriteStopped, call_bound, current_binding
from lightning_compass.isolation.exemptions import is_exempt, noting_collections
from lightning_compass.isolation.profiling import check_profiler, profiler_started_in_a_run, watching_calls
from lightning_compass.isolation.signals import keeping_interrupts, raised_by_a_handler

T = TypeVar("T")
START_THREADS_EARLY = (
    "The callback cannot tell whose jobs a lasting thread does, so one that its own run has started can never write. "
    "Start such a thread before calibrating, as in __init__, or use a ThreadPoolExecutor."
)
_AUDIT_EVENTS = writers.AUDIT_EVENTS | {"sys.setprofile"}
_FUNCTION_NAMES = writers.FUNCTION_NAMES | jobs.FUNCTION_NAMES


class _Thread(threading.local):
    leaving_profile_function: BaseException | None = None


_thread = _Thread()


class WriteGuard:
    """Guards the runs of one loop.

    Args:
        is_alone: No real prediction runs before `close`, so all that a thread of our runs does until then is ours.

    Attributes:
        stopped: What each run, job or thread was about to do when it was stopped.
        stopped_threads: The same, for whole threads only. One of them may have been meant to last.
    """

    def __init__(self, is_alone: bool = False) -> None:
        self.is_alone = is_alone
        self.stopped: list[str] = []
        self.stopped_threads: list[str] = []
        self.writers = writers.Writers()

    def run(self, function: Callable[[], T]) -> T:
        """Call ``function``, which ends in `WriteStopped` if it comes to a write."""
        check_profiler()
        _install_audit_hook()
        run = GuardedRun(self)
        try:
            with keeping_interrupts(), writers.calling_opencv_from_python(), _watching():
                return call_bound(Binding(run), function)
        finally:
            run.is_over = True

    def close(self) -> None:
        """The loop has ended, and real predictions may follow."""
        self.is_alone = False


def stop_for(action: str) -> NoReturn:
    """Stop the current run for something that is not safe in it, though it may not be a file."""
    binding = current_binding()
    if binding is None:
        raise RuntimeError(f"The callback's copy of the module cannot {action}. Skip that when is_measuring().")
    if binding.run.may_serve_real_predictions:
        _stop_aloud(action)
    binding.run.guard.stopped.append(action)
    if binding.is_whole_thread:
        binding.run.guard.stopped_threads.append(action)
    raise WriteStopped(action)


def _stop_aloud(action: str) -> NoReturn:
    """The write may be a real prediction's. The error is an ordinary one, which a worker can report and survive."""
    message = (
        f"A thread or job that began while the callback was measuring was about to {action} later on, and was "
        f"stopped. If that was for a real prediction, its file is missing. {START_THREADS_EARLY}"
    )
    warn(message)
    raise PermissionError(message)


def _stop_unless_exempt(action: str | None) -> None:
    if action is not None and not is_exempt():
        stop_for(action)


@contextmanager
def _watching() -> Iterator[None]:
    with noting_collections(), watching_calls(_watch):
        yield


def _watch(frame: FrameType, event: str, function: Any) -> None:
    """The profile function. It runs at each call and return, so the usual case is kept short."""
    try:
        if event == "call":
            if frame.f_code.co_name in _FUNCTION_NAMES and (binding := current_binding()) is not None:
                jobs.follow_call(frame, binding.run, _watching)
                _stop_unless_exempt(binding.run.guard.writers.action_of_call(frame))
        elif event == "c_call":
            if function.__name__.startswith(writers.BUILTIN_PREFIXES) and (binding := current_binding()) is not None:
                _stop_unless_exempt(binding.run.guard.writers.action_of_builtin(function))
        elif event == "return" and frame.f_globals.get("__name__") == "asyncio.events" and current_binding():
            jobs.follow_event_loop_job(frame, _watching)
    except BaseException as error:
        if current_binding() is not None:
            _thread.leaving_profile_function = error
        raise


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _AUDIT_EVENTS or (binding := current_binding()) is None:
        return
    if event == "sys.setprofile":
        _keep_profile_function()
        return
    _stop_unless_exempt(binding.run.guard.writers.action_of_event(event, arguments))
    if log := writers.emptied_log(event, arguments):
        stop_for(f"empty the log {log}")


def _keep_profile_function() -> None:
    """Refuse a change of the profile function, by raising in its audit event.

    Python unsets a profile function that raises, but a step may still write while it unwinds. So that is refused too,
    with the very error that was on its way out.
    """
    error = _thread.leaving_profile_function or raised_by_a_handler()
    _thread.leaving_profile_function = None
    if error is not None:
        raise error
    raise profiler_started_in_a_run()


@cache
def _install_audit_hook() -> None:
    """A hook cannot be removed, so it is added once, and is idle outside our runs."""
    sys.addaudithook(_audit)
