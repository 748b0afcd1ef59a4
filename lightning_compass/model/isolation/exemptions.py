"""Letting through the writes that happen during one of our runs, but are not the step's doing.

Logs, the caches of Python and of compilers, a debugger's prompt and the garbage collector's cleaning up would all end a
run for no gain. They are recognised by who is on the stack.
"""

import gc
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from types import FrameType

from lightning_compass.model.isolation.binding import call_bound
from lightning_compass.model.isolation.signals import raised_by_a_handler
from lightning_compass.model.network.process_wide import shared

_HOUSEKEEPERS = (
    *("logging", "loguru", "warnings", "importlib", "_frozen_importlib", "_frozen_importlib_external"),
    *("torch._inductor", "torch._dynamo.convert_frame", "torch.utils.cpp_extension", "triton", "numba.core.caching"),
    "ctypes.util",
)
"""Packages and modules that write only their own logs and caches."""

_DEBUGGERS = ("bdb", "pydevd")
_COMPILER_MODULE = re.compile(r"\._?(compiler|compilation_cache)")


class _Thread(threading.local):
    is_collecting = False


_thread = _Thread()


def is_exempt() -> bool:
    """Whether the code that is about to act may do so, whatever the action."""
    # An interrupt may have hit the collector's callback, and left its note stale.
    if _thread.is_collecting and raised_by_a_handler() is None:
        return True
    return is_called_by(*_HOUSEKEEPERS) or is_in_a_debugger()


def is_called_by(*packages: str) -> bool:
    """Whether one of these packages or modules is on the stack, within the run."""
    prefixes = tuple(f"{package}." for package in packages)
    return any(f"{_module_of(frame)}.".startswith(prefixes) for frame in _frames_in_the_run())


def is_in_a_debugger() -> bool:
    """Whether a debugger is starting, or has the step paused. What the user types at its prompt is their own wish."""
    for frame in _frames_in_the_run():
        if frame.f_code.co_name == "set_trace" or _is_a_trace_function(frame):
            return True
    return is_called_by(*_DEBUGGERS)


def is_called_by_a_compiler() -> bool:
    """Whether the nearest caller outside Python's own library is a package's compiler, as ``cupy.cuda.compiler`` is."""
    for frame in _frames_in_the_run():
        module = _module_of(frame)
        package = module.partition(".")[0]
        if package not in sys.stdlib_module_names and package != "lightning_compass":
            return _COMPILER_MODULE.search(module) is not None
    return False


def is_in_a_cache(path: Path) -> bool:
    """Whether a folder above ``path`` is named as a cache, or is set as one in the environment."""
    if any("cache" in part.lower() for part in path.parent.parts):
        return True
    folders = [value for name, value in os.environ.items() if "CACHE" in name and value]
    return any(path.is_relative_to(Path(folder).resolve()) for folder in folders)


def noting_collections() -> AbstractContextManager[object]:
    """Know when the garbage collector runs. It cleans up after other code, whenever it likes."""
    _thread.is_collecting = False  # another thread may have removed the callback in the middle of a collection
    return shared("collections", _collector_callback)


@contextmanager
def _collector_callback() -> Iterator[None]:
    # It does not stay for good, since Python drops an interrupt that lands in such a callback.
    gc.callbacks.append(_note_collection)
    try:
        yield
    finally:
        gc.callbacks.remove(_note_collection)


def _note_collection(phase: str, _: object) -> None:
    _thread.is_collecting = phase == "start"


def _frames_in_the_run() -> Iterator[FrameType]:
    """Walk up the stack, as far as the call that began the run."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not call_bound.__code__:
        yield frame
        frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_a_trace_function(frame: FrameType) -> bool:
    traced = frame.f_back
    functions = (sys.gettrace(), traced.f_trace if traced is not None else None)
    return any(getattr(function, "__code__", None) is frame.f_code for function in functions)
