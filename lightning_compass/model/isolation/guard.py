"""Ending one of our runs just before it writes, starts a process or waits for other ranks. No file is ever touched.

Two hooks see what bound code does. An audit hook (``sys.addaudithook``) sees Python's own writers. A profile function
(``sys.setprofile``), which is set only while bound code runs, sees compiled writers and the jobs that are handed out.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType
from typing import Any, NoReturn, TypeVar

from lightning_compass.model.isolation import jobs, writers
from lightning_compass.model.isolation.binding import Binding, GuardedRun, WriteStopped, call_bound, current_binding
from lightning_compass.model.isolation.exemptions import is_exempt, noting_collections
from lightning_compass.model.isolation.profiling import (
    check_profiler,
    note_error_in_profile_function,
    refuse_change_of_profile_function,
    watching_calls,
)
from lightning_compass.model.isolation.signals import keeping_interrupts
from lightning_compass.problems import warn

T = TypeVar("T")
START_THREADS_EARLY = (
    "The callback cannot tell whose work a lasting worker does, so one that its own run has started can never write. "
    "Start such a worker before calibrating, as in __init__."
)
_AUDIT_EVENTS = writers.AUDIT_EVENTS | {"sys.setprofile"}
_FUNCTION_NAMES = writers.FUNCTION_NAMES | jobs.FUNCTION_NAMES
_BUILTIN_PREFIXES = (*writers.BUILTIN_PREFIXES, "acquire")
_SECONDS_FOR_JOBS_TO_END = 1.0
_SECONDS_BETWEEN_LOOKS = 0.05


class WriteGuard:
    """Guards the runs of one loop.

    Args:
        is_predicting: The loop makes real predictions too.

    Attributes:
        stopped: What each run, job or thread was about to do when it was stopped.
        stopped_threads: The same, for whole threads only. One of them may have been meant to last.
        awaits_first_prediction: The loop has yet to make its first real prediction. Its caller keeps this up to date.
        was_asked_late: A thread or a job was told that we are measuring when its run was over.
    """

    def __init__(self, is_predicting: bool = False) -> None:
        self._is_predicting = is_predicting
        self.awaits_first_prediction = is_predicting
        self.was_asked_late = False
        self.is_closed = False
        self.stopped: list[str] = []
        self.stopped_threads: list[str] = []
        self.writers = writers.WriteDetector()
        self.jobs = jobs.Jobs(_watching)

    def run(self, function: Callable[[], T]) -> T:
        """Call ``function``, which ends in `WriteStopped` if it comes to a write."""
        check_profiler()
        _install_audit_hook()
        run = GuardedRun(self, len(self.stopped), self.awaits_first_prediction)
        try:
            with keeping_interrupts(), writers.calling_opencv_from_python(), _watching():
                return call_bound(Binding(run), function)
        finally:
            run.is_over = True

    def close(self) -> None:
        """Note that the loop has ended, and warn of a job or a thread that outlives it and may be a lasting worker."""
        have_ended = self.jobs.wait(_SECONDS_FOR_JOBS_TO_END)
        self.is_closed = True
        if self._is_predicting and self.was_asked_late and not have_ended:
            warn(
                "A thread or job that began while the callback was measuring is still running. If real predictions "
                f"have used it, their files are missing. {START_THREADS_EARLY}"
            )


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
    """Stop a write that may be a real prediction's, with an ordinary error that a worker can report and survive."""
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
    """Look at one call or return. This is the profile function, so the usual case is kept short."""
    try:
        if event == "call":
            if frame.f_code.co_name in _FUNCTION_NAMES and (binding := current_binding()) is not None:
                _before_call(binding.run, frame)
        elif event == "c_call":
            if function.__name__.startswith(_BUILTIN_PREFIXES) and (binding := current_binding()) is not None:
                _before_builtin(binding.run, frame, function)
        elif event == "return" and frame.f_globals.get("__name__") == "asyncio.events":
            binding = current_binding()
            if binding is not None:
                binding.run.guard.jobs.follow_event_loop_job(frame)
    except BaseException as error:
        note_error_in_profile_function(error)
        raise


def _before_call(run: GuardedRun, frame: FrameType) -> None:
    _stop_unless_exempt(run.guard.writers.judge_call(frame))
    _stop_unless_exempt(run.guard.jobs.follow_call(frame, run))


def _before_builtin(run: GuardedRun, frame: FrameType, function: Any) -> None:
    if function.__name__ != "acquire":
        _stop_unless_exempt(run.guard.writers.judge_builtin(function))
        return
    is_the_run_itself = run.thread_id == threading.get_ident() and not run.is_over
    if is_the_run_itself and _is_an_endless_wait(frame):
        _wait_unless_stopped(run, lock=function.__self__)


def _is_an_endless_wait(frame: FrameType) -> bool:
    """Say whether a frame is about to wait with no timeout.

    A queue, an event, a future and a semaphore all wait here.
    """
    return frame.f_code is threading.Condition.wait.__code__ and frame.f_locals["timeout"] is None


def _wait_unless_stopped(run: GuardedRun, lock: Any) -> None:
    """Wait until ``lock`` is free. End the run if one of its jobs is stopped, since that will never report back.

    The lock is left free, so the ``acquire`` that the run is about to call returns at once.
    """
    while not lock.acquire(timeout=_SECONDS_BETWEEN_LOOKS):
        if run.has_a_stop():
            raise WriteStopped(run.guard.stopped[run.stops_before])
    lock.release()


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _AUDIT_EVENTS or (binding := current_binding()) is None:
        return
    if event == "sys.setprofile":
        refuse_change_of_profile_function()
    _stop_unless_exempt(binding.run.guard.writers.judge_event(event, arguments))
    if log := writers.find_emptied_log(event, arguments):
        stop_for(f"empty the log {log}")


@cache
def _install_audit_hook() -> None:
    """Add the audit hook, once. Python cannot remove one, so it stays, and is idle outside our runs."""
    sys.addaudithook(_audit)
