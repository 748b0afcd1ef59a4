"""Ending a run of ours just before it writes, starts a process or waits for other ranks. It never touches a file.

An audit hook sees what goes through Python's own ``open`` and ``os``. Compiled writers are known by name, to a profile
function that is set for the length of the run.
"""

import gc
import io
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from lightning_compass.network.process_wide import replaced_method

_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_TRUNC
_CHANGED_PATHS = {  # each audit event's arguments that name what it changes
    **dict.fromkeys(("os.mkdir", "os.remove", "os.rmdir", "os.truncate", "os.chmod", "os.utime"), slice(1)),
    **dict.fromkeys(("shutil.rmtree", "sqlite3.connect"), slice(1)),
    **dict.fromkeys(("os.link", "os.symlink", "shutil.copyfile"), slice(1, 2)),
    "os.rename": slice(2),
}
_DATABASE_TO_READ = re.compile(r"file:[^?]*\?(.*&)?mode=(ro|memory)(&.*)?")
_STARTS = ("subprocess.Popen", "os.system", "os.exec", "os.fork", "os.forkpty", "os.posix_spawn", "os.spawn")
_COLLECTIVES = (
    *("all_gather", "all_gather_into_tensor", "all_gather_single", "all_gather_object", "gather", "gather_object"),
    *("all_reduce", "reduce", "reduce_scatter", "reduce_scatter_tensor", "scatter", "all_to_all", "all_to_all_single"),
    *("barrier", "monitored_barrier", "broadcast", "broadcast_object_list", "send", "recv", "isend", "irecv"),
)
_WRITERS: dict[tuple[str, str], Callable[[dict[str, Any]], Any]] = {  # a package's function, and what it will write
    ("torch", "save"): lambda given: given.get("f"),
    ("SimpleITK", "Execute"): lambda given: _file_of_writer(given["self"]),
    ("SimpleITK", "WriteTransform"): lambda given: "a transform",
    ("itk", "Update"): lambda given: _file_of_writer(given["self"]),
    ("itk", "Write"): lambda given: _file_of_writer(given["self"]),
    ("h5py", "make_fid"): lambda given: None if given["mode"] == "r" else given["name"],
    **{("h5py", name): lambda given: _file_of_h5(given["self"]) for name in ("__setitem__", "create_dataset")},
}
_WATCHED_NAMES = {name for _, name in _WRITERS} | {*_COLLECTIVES, "start", "_setup_queues"}
_OPENCV_WRITERS = ("imwrite", "imwritemulti", "imwriteWithMetadata", "imwriteanimation")
_HARMLESS_CALLERS = (
    *("logging", "loguru", "warnings", "importlib", "_frozen_importlib", "_frozen_importlib_external"),
    *("torch._inductor", "torch._dynamo.convert_frame", "torch.utils.cpp_extension", "triton", "numba.core.caching"),
    "ctypes.util",
)


class WriteStopped(BaseException):
    """Ends a run, past any ``except Exception`` in it."""


class _Thread(threading.local):
    guard: "WriteGuard | None" = None
    outermost_frame: FrameType | None = None
    is_measuring = is_collecting = False


_thread = _Thread()


def is_measuring() -> bool:
    """Whether the callback, and not a real prediction, is running your code. Skip saving while it is.

    >>> is_measuring()
    False
    """
    return _thread.is_measuring


@contextmanager
def measuring() -> Iterator[None]:
    before, _thread.is_measuring = _thread.is_measuring, True
    try:
        yield
    finally:
        _thread.is_measuring = before


class WriteGuard:
    """Lives as long as one copy of the module. ``stopped`` has what each run was about to do, in words."""

    def __init__(self) -> None:
        self.stopped: list[str] = []
        self._temporary_folder = Path(tempfile.gettempdir()).resolve()
        self._own_paths: set[Path] = set()
        self._own_pools: list[ThreadPoolExecutor] = []

    def run(self, function: Callable[[], Any]) -> Any:
        """Call ``function``, which ends in `WriteStopped` if it comes to a write."""
        _install_audit_hook()
        before = _thread.guard, _thread.outermost_frame
        with (
            measuring(),
            replaced_method(threading.Thread, "start", _binding_the_thread),
            replaced_method(ThreadPoolExecutor, "__init__", _noting_the_pool),
            replaced_method(ThreadPoolExecutor, "submit", _refusing_older_pools),
            _calling_opencv_from_python(),
        ):
            profiler = _set_profile(_profile)
            try:
                _thread.guard, _thread.outermost_frame = self, sys._getframe()
                return function()
            finally:
                _thread.guard, _thread.outermost_frame = before
                _set_profile(profiler)

    def stop(self, action: str) -> None:
        if not _thread.is_collecting and not any(map(_is_harmless, _callers())):
            self.stopped.append(action)
            raise WriteStopped(action)

    def before_write(self, target: Any) -> None:
        """``target`` is a path or an open file. What has no name on a disk passes."""
        target = target if isinstance(target, str | bytes | os.PathLike) else getattr(target, "name", None)
        if not isinstance(target, str | bytes | os.PathLike):
            return
        name = os.fsdecode(target)
        if name in (os.devnull, ":memory:", "<stdout>", "<stderr>", ""):
            return
        path = Path(name).resolve()
        if self._own_paths.isdisjoint((path, *path.parents)):
            self.stop(f"write {name}")

    def audit(self, event: str, args: tuple[Any, ...]) -> None:
        if event == "open":
            if args[2] & _WRITE_FLAGS and not isinstance(args[0], int) and not os.path.isdir(args[0]):
                self.before_write(args[0])
                self._before_logging_opens(args[0], args[2])
        elif event == "sqlite3.connect" and _DATABASE_TO_READ.fullmatch(str(args[0])):
            return
        elif event in ("tempfile.mkstemp", "tempfile.mkdtemp"):
            if (path := Path(os.fsdecode(args[0])).resolve()).parent == self._temporary_folder:
                self._own_paths.add(path)
        elif event in _CHANGED_PATHS:
            is_in_checked_tree = event in ("os.remove", "os.rmdir") and args[1] != -1 and "shutil" in _callers()
            if not is_in_checked_tree and not (event == "os.mkdir" and os.path.isdir(args[0])):
                for path in args[_CHANGED_PATHS[event]]:
                    self.before_write(path)
        elif event in _STARTS:
            self.stop("start a process")
        elif event == "sys.setprofile":
            # Python unsets a profile function that raises. Refusing that keeps it set while the step unwinds.
            raise WriteStopped(self.stopped[-1] if self.stopped else "set a profiler")

    def _before_logging_opens(self, path: Any, flags: int) -> None:
        """It may add to a log, but not empty one."""
        if flags & os.O_TRUNC and "logging" in _callers() and os.path.isfile(path) and os.path.getsize(path):
            stop_for(f"empty the log {os.fsdecode(path)}")


@contextmanager
def among_libraries() -> Iterator[None]:
    """For code that is known to call no compiled writer. Python's own writers are still seen."""
    if _thread.guard is None:
        yield
        return
    before = _set_profile(None)
    try:
        yield
    finally:
        _set_profile(before)


def _set_profile(profiler: Any) -> Any:
    """Returns the one that was set."""
    before, guard, _thread.guard = sys.getprofile(), _thread.guard, None
    if hasattr(profiler, "enable"):  # cProfile's
        profiler.enable()
    else:
        sys.setprofile(profiler)
    _thread.guard = guard
    return before


def stop_for(action: str) -> NoReturn:
    """For what is not safe in a run of ours, though it may not be a file."""
    if _thread.guard is not None:
        _thread.guard.stopped.append(action)
        raise WriteStopped(action)
    raise RuntimeError(f"The callback's copy of the module cannot {action}. Skip that when is_measuring().")


def _profile(frame: FrameType, event: str, function: Any) -> None:
    if event == "call":
        if frame.f_code.co_name in _WATCHED_NAMES and _thread.guard is not None:
            _before_python_call(_thread.guard, frame)
    elif event == "c_call" and (name := function.__name__).startswith(("write", "imwrite")) and _thread.guard:
        if name in _OPENCV_WRITERS:
            _thread.guard.stop(f"write with OpenCV's {name}")
        elif isinstance(function.__self__, io.IOBase) and function.__self__ not in (sys.stdout, sys.stderr):
            _thread.guard.before_write(function.__self__)


def _before_python_call(guard: WriteGuard, frame: FrameType) -> None:
    module, name = str(frame.f_globals.get("__name__")), frame.f_code.co_name
    if target_of := _WRITERS.get((module.split(".")[0], name)):
        guard.before_write(target_of(frame.f_locals))
    elif module == "torch.distributed.distributed_c10d":
        guard.stop(f"wait for the other ranks in {name}")
    elif module == "multiprocessing.process":
        guard.stop("start a process")
    elif module == "multiprocessing.pool":  # also its ThreadPool, which would wait for ever for a stopped job
        guard.stop("start a pool of multiprocessing's")


@contextmanager
def _calling_opencv_from_python() -> Iterator[None]:
    """A profile function is not told of the calls that compiled code makes, as ``map`` and ``partial`` do."""
    with ExitStack() as stack:
        opencv: Any = sys.modules.get("cv2")
        for name in _OPENCV_WRITERS:
            if hasattr(opencv, name):
                stack.enter_context(replaced_method(opencv, name, _called_from_python))
        yield


def _called_from_python(function: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def _file_of_writer(writer: Any) -> str | None:
    if "Writer" not in type(writer).__name__:
        return None
    return writer.GetFileName() if hasattr(writer, "GetFileName") else "a series of files"


def _file_of_h5(item: Any) -> str | None:
    file = getattr(item, "file", None)
    return None if file is None or file.driver == "fileobj" else file.filename


def _callers() -> Iterator[str]:
    """The modules on the stack, within the run."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame is not _thread.outermost_frame:
        yield str(frame.f_globals.get("__name__"))
        frame = frame.f_back


def _is_harmless(module: str) -> bool:
    return any(module == each or module.startswith(f"{each}.") for each in _HARMLESS_CALLERS)


def _binding_the_thread(start: Callable[..., None]) -> Callable[..., None]:
    def bound_start(thread: threading.Thread) -> None:
        if (guard := _thread.guard) is not None:
            own_run = thread.run

            def run() -> None:
                with suppress(WriteStopped):
                    guard.run(own_run)

            thread.run = run  # type: ignore[method-assign]
            thread.daemon = True  # the hook that would end it never runs on the copy
        start(thread)

    return bound_start


def _noting_the_pool(initialise: Callable[..., None]) -> Callable[..., None]:
    def noting(pool: ThreadPoolExecutor, *args: Any, **kwargs: Any) -> None:
        if _thread.guard is not None:
            _thread.guard._own_pools.append(pool)
        initialise(pool, *args, **kwargs)

    return noting


def _refusing_older_pools(submit: Callable[..., Any]) -> Callable[..., Any]:
    def refusing(pool: ThreadPoolExecutor, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if (guard := _thread.guard) is None:
            return submit(pool, job, *args, **kwargs)
        if pool not in guard._own_pools:
            guard.stop("hand a job to a pool of threads")
        _thread.guard = None  # the job is bound, and not its thread, which may live on to serve real predictions
        try:
            return submit(pool, guard.run, lambda: job(*args, **kwargs))
        finally:
            _thread.guard = guard

    return refusing


def _audit(event: str, args: tuple[Any, ...]) -> None:
    if _thread.guard is not None:
        _thread.guard.audit(event, args)


def _note_collection(phase: str, _: object) -> None:
    """The garbage collector cleans up after other code, whenever it likes."""
    _thread.is_collecting = phase == "start"


@cache
def _install_audit_hook() -> None:
    """A hook cannot be removed, so it is added once, and is idle outside our runs."""
    sys.addaudithook(_audit)
    gc.callbacks.append(_note_collection)
