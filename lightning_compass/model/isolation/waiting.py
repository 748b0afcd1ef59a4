"""Waking a run that waits for a job which has been stopped, and will therefore never report back."""

import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_SECONDS_BETWEEN_LOOKS = 0.05


def is_an_endless_wait(frame: FrameType) -> bool:
    """For a frame that is about to acquire a lock. A queue, an event, a future and a semaphore all wait here."""
    return frame.f_code is threading.Condition.wait.__code__ and frame.f_locals["timeout"] is None


def wait_unless(has_stopped: Callable[[], bool], lock: Any) -> bool:
    """Wait until ``lock`` is free, and return ``True``. Give up and return ``False`` once a job has been stopped.

    The lock is left free, so the ``acquire`` that the run is about to call returns at once.
    """
    while not lock.acquire(timeout=_SECONDS_BETWEEN_LOOKS):
        if has_stopped():
            return False
    lock.release()
    return True
