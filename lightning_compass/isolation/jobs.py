"""Following the work that one of our runs hands to other threads.

The profile function sees a thread being started, or a job being made for a pool or an event loop. Only that one object
is changed, so no class is patched, and other code's threads and jobs are never touched.
"""

import threading
from collections.abc import Callable
from concurrent.futures import thread as thread_pools
from contextlib import AbstractContextManager, suppress
from functools import partial
from types import FrameType
from typing import Any

from lightning_compass.isolation.binding import Binding, GuardedRun, WriteStopped, call_bound
from lightning_compass.isolation.exemptions import is_in_a_debugger

Watching = Callable[[], AbstractContextManager[None]]
"""Puts the guard's hooks on the current thread for a while."""

FUNCTION_NAMES = frozenset(("start", "__init__"))


def follow_call(frame: FrameType, run: GuardedRun, watching: Watching) -> None:
    """At the start of a function whose name is among `FUNCTION_NAMES`: bind the thread or the job that it is for."""
    module = frame.f_globals.get("__name__")
    if module == "threading" and frame.f_code.co_name == "start":
        _bind_thread(frame.f_locals["self"], run, watching)
    elif module == "concurrent.futures.thread":
        job = frame.f_locals["self"]
        if isinstance(job, thread_pools._WorkItem):
            # Its run includes the callbacks of its future.
            vars(job)["run"] = partial(_run_job, job, run, watching)


def follow_event_loop_job(frame: FrameType, watching: Watching) -> None:
    """At the end of a function in ``asyncio.events``. A job's context binds it, but its thread may lack our hooks."""
    if frame.f_code.co_name != "__init__":
        return
    handle = frame.f_locals["self"]
    callback = getattr(handle, "_callback", None)
    is_followed = isinstance(callback, partial) and callback.func is _run_callback
    if callback is not None and not is_followed:
        handle._callback = partial(_run_callback, callback, watching)


def _bind_thread(thread: threading.Thread, run: GuardedRun, watching: Watching) -> None:
    target = getattr(thread, "_target", None)
    # Whoever starts a pool's worker, it serves everybody, and its jobs are bound one by one.
    if target is thread_pools._worker or thread.ident is not None or is_in_a_debugger():
        return
    thread.daemon = True  # the hook that would end it never runs on the copy
    if not _is_an_event_loop(target):
        vars(thread)["run"] = partial(_run_thread, thread, thread.run, run, watching)


def _is_an_event_loop(target: Any) -> bool:
    return getattr(target, "__name__", "") == "run_forever" and str(target.__module__).startswith("asyncio.")


def _run_thread(thread: threading.Thread, own_run: Callable[[], None], run: GuardedRun, watching: Watching) -> None:
    del vars(thread)["run"]  # it refers back to the thread, whose arguments would then wait for the collector
    with suppress(WriteStopped), watching():
        call_bound(Binding(run, is_whole_thread=True), own_run)


def _run_job(job: Any, run: GuardedRun, watching: Watching, *args: Any) -> None:
    del vars(job)["run"]
    # The job's own stop goes to its future. That of a future's callback would end the pool's worker.
    with suppress(WriteStopped), watching():
        call_bound(Binding(run), partial(job.run, *args))


def _run_callback(callback: Callable[..., Any], watching: Watching, *args: Any) -> None:
    with suppress(WriteStopped), watching():
        callback(*args)
