"""Sharing Python's one profile function with the user's profiler.

The guard needs that function to see compiled writers. A profiler that is written in Python is told of every event all
the same. cProfile pauses while our run lasts. Any other compiled profiler cannot be put back from Python once it has
been displaced, so we refuse to run under it.
"""

import cProfile
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any, NoReturn

from lightning_compass._fatal import ProfilerConflict
from lightning_compass.model.isolation.binding import call_bound, current_binding
from lightning_compass.model.isolation.signals import raised_by_a_handler

ProfileFunction = Callable[[FrameType, str, Any], None]


class _Thread(threading.local):
    error_in_profile_function: BaseException | None = None


_thread = _Thread()


def check_profiler() -> None:
    """Raise if this thread has a profiler that the guard cannot work beside."""
    profiler = sys.getprofile()
    if not _can_be_put_back(profiler):
        raise _conflict_with(type(profiler).__name__)
    # It sets its function with no object, and so cannot be seen through Python.
    if (yappi := sys.modules.get("yappi")) is not None and yappi.is_running():
        raise _conflict_with("yappi")


def note_error_in_profile_function(error: BaseException) -> None:
    if current_binding() is not None:
        _thread.error_in_profile_function = error


def refuse_change_of_profile_function() -> NoReturn:
    """Raise an error, since bound code is about to replace the profile function.

    Python unsets a profile function that raises, but a step may still write while it unwinds. So that is refused too,
    with the very error that was on its way out.
    """
    error = _thread.error_in_profile_function or raised_by_a_handler()
    _thread.error_in_profile_function = None
    raise error or ProfilerConflict(
        "Your code starts or stops a profiler while the callback is measuring. CompassCallback needs Python's profile "
        "function to keep its own runs of your step from writing files. Profile only when not "
        "lightning_compass.is_measuring()."
    )


@contextmanager
def watching_calls(watch: ProfileFunction) -> Iterator[None]:
    """Tell ``watch`` of this thread's calls, unless `check_profiler` would object."""
    profiler: Any = sys.getprofile()
    if not _can_be_put_back(profiler) or _is_watching(profiler, watch):
        yield
        return
    with _profile_function(partial(_tell_both, watch, profiler) if callable(profiler) else watch):
        yield


@contextmanager
def among_libraries() -> Iterator[None]:
    """Run code that is known to call no compiled writer at full speed. Python's own writers are still seen."""
    profiler = sys.getprofile()
    if current_binding() is None or _is_shared(profiler) or not callable(profiler):
        yield
        return
    with _profile_function(None):
        yield


def _conflict_with(name: str) -> ProfilerConflict:
    return ProfilerConflict(
        f"A profiler ({name}) holds Python's profile function. CompassCallback needs that function to keep its own "
        "runs of your step from writing files, and could not give it back. Use torch's profiler without "
        "with_stack=True, or cProfile, or a sampler such as py-spy; or profile without the callback."
    )


def _can_be_put_back(profiler: Any) -> bool:
    # cProfile.Profile's base class is the compiled profiler itself.
    return profiler is None or callable(profiler) or isinstance(profiler, cProfile.Profile.__bases__)


def _is_shared(profiler: Any) -> bool:
    return isinstance(profiler, partial) and profiler.func is _tell_both


def _is_watching(profiler: Any, watch: ProfileFunction) -> bool:
    return profiler is watch or _is_shared(profiler)


def _tell_both(watch: ProfileFunction, profiler: ProfileFunction, frame: FrameType, event: str, argument: Any) -> None:
    watch(frame, event, argument)
    try:
        profiler(frame, event, argument)
    except BaseException as error:
        note_error_in_profile_function(error)
        raise


@contextmanager
def _profile_function(function: ProfileFunction | None) -> Iterator[None]:
    before = sys.getprofile()
    try:
        _install(function)
        yield
    finally:
        _install(before)


def _install(profiler: Any) -> None:
    # Bound code may not change the profile function, so the change is made unbound. Both ways take the same calls,
    # since cProfile pairs the returns that it sees on resuming with the calls that it saw before it paused.
    if profiler is None or callable(profiler):
        call_bound(None, partial(sys.setprofile, profiler))
    else:
        call_bound(None, partial(profiler.enable))
