"""Following the work that one of our runs hands to other threads.

The profile function sees a thread being started, or a job being made for a pool or an event loop. Only that one object
is changed, so no class is patched, and other code's threads and jobs are never touched.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures import thread as thread_pools
from contextlib import AbstractContextManager, suppress
from functools import partial
from types import FrameType
from typing import Any
from weakref import WeakSet

from lightning_compass.model.isolation.binding import Binding, GuardedRun, WriteStopped, call_bound
from lightning_compass.model.isolation.exemptions import is_in_a_debugger

Watching = Callable[[], AbstractContextManager[None]]
"""Puts the guard's hooks on the current thread for a while."""

FUNCTION_NAMES = frozenset(("start", "__init__", "submit"))


class Jobs:
    """The threads and the jobs that the runs of one guard have handed out."""

    def __init__(self, watching: Watching) -> None:
        self._watching = watching
        self._own_pools: WeakSet[ThreadPoolExecutor] = WeakSet()
        self._unfinished: WeakSet[Any] = WeakSet()

    def follow_call(self, frame: FrameType, run: GuardedRun) -> str | None:
        """At the start of a function whose name is among `FUNCTION_NAMES`, bind the thread or the job that it is for.

        Returns the action to stop, if that cannot be bound.
        """
        module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
        if module == "threading" and name == "start":
            self._bind_thread(frame.f_locals["self"], run)
        elif module == "concurrent.futures.thread":
            subject = frame.f_locals["self"]
            if isinstance(subject, thread_pools._WorkItem):
                self._bind(subject, Binding(run))  # its run includes the callbacks of its future
            elif name == "__init__":
                self._own_pools.add(subject)
            elif subject not in self._own_pools and _may_run_an_initializer(subject):
                return "start a pool's worker, which has an initializer"
        return None

    def follow_event_loop_job(self, frame: FrameType) -> None:
        """Give the guard's hooks to a job that ``asyncio.events`` has just made.

        Its context binds it, but not its thread.
        """
        if frame.f_code.co_name != "__init__":
            return
        handle = frame.f_locals["self"]
        callback = getattr(handle, "_callback", None)
        is_followed = isinstance(callback, partial) and callback.func is _run_callback
        if callback is not None and not is_followed:
            handle._callback = partial(_run_callback, callback, self._watching)

    def wait(self, seconds: float) -> bool:
        """Give the threads and the pools' jobs this long to end, and say whether they have."""
        deadline = time.monotonic() + seconds
        while self._unfinished and time.monotonic() < deadline:
            time.sleep(0.01)
        return not self._unfinished

    def _bind_thread(self, thread: threading.Thread, run: GuardedRun) -> None:
        target = getattr(thread, "_target", None)
        # Whoever starts a pool's worker, it serves everybody, and its jobs are bound one by one.
        if target is thread_pools._worker or thread.ident is not None or is_in_a_debugger():
            return
        thread.daemon = True  # the hook that would end it never runs on the copy
        if not _is_an_event_loop(target):
            self._bind(thread, Binding(run, is_whole_thread=True))

    def _bind(self, work: Any, binding: Binding) -> None:
        """Wrap the ``run`` method of one thread or one job of a pool, so that it runs bound and watched."""
        own_run = work.run

        def run_bound(*args: Any) -> None:
            del vars(work)["run"]  # it refers back to the work, whose arguments would then wait for the collector
            try:
                with suppress(WriteStopped), self._watching():
                    call_bound(binding, partial(own_run, *args))
            finally:
                self._unfinished.discard(work)

        vars(work)["run"] = run_bound
        self._unfinished.add(work)


def _may_run_an_initializer(pool: Any) -> bool:
    """Say whether a pool may start a worker with an initializer. That would run unbound, as it serves real jobs too."""
    return getattr(pool, "_initializer", None) is not None and len(pool._threads) < pool._max_workers


def _is_an_event_loop(target: Any) -> bool:
    return getattr(target, "__name__", "") == "run_forever" and str(target.__module__).startswith("asyncio.")


def _run_callback(callback: Callable[..., Any], watching: Watching, *args: Any) -> None:
    with suppress(WriteStopped), watching():
        callback(*args)
