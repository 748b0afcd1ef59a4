"""Recognising a write, the start of a process or an exchange between ranks just before it happens.

What goes through Python's own ``open`` and ``os`` raises an audit event. Compiled writers raise none, so they are known
by the name of the function that is called. Each finding is an *action*: words that complete "it was about to".
"""

import io
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from types import FrameType
from typing import Any

from lightning_compass.model.isolation.exemptions import is_called_by, is_called_by_a_compiler, is_in_a_cache
from lightning_compass.model.network.process_wide import replaced_method

_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_TRUNC
_NOT_ON_A_DISK = (os.devnull, ":memory:", "<stdout>", "<stderr>", "")
_DATABASE_TO_READ = re.compile(r"file:[^?]*\?(.*&)?mode=(ro|memory)(&.*)?")

# For each audit event, the arguments that name what it changes.
_CHANGED_PATHS = {
    **dict.fromkeys(("os.mkdir", "os.remove", "os.rmdir", "os.truncate", "os.chmod", "os.utime"), slice(1)),
    **dict.fromkeys(("shutil.rmtree", "sqlite3.connect"), slice(1)),
    **dict.fromkeys(("os.link", "os.symlink", "shutil.copyfile"), slice(1, 2)),
    **dict.fromkeys(("_winapi.CopyFile2", "_winapi.CreateJunction"), slice(1, 2)),
    "os.rename": slice(2),
}
_TEMPORARY_FILES = ("tempfile.mkstemp", "tempfile.mkdtemp")
_PROCESS_STARTS = (
    *("subprocess.Popen", "os.system", "os.exec", "os.fork", "os.forkpty", "os.posix_spawn", "os.spawn"),
    *("os.startfile", "_winapi.CreateProcess"),
)
AUDIT_EVENTS = frozenset(("open", *_CHANGED_PATHS, *_TEMPORARY_FILES, *_PROCESS_STARTS))

# For a package's function that leads into a compiled writer, what it will write, given its arguments.
_COMPILED_WRITERS: dict[tuple[str, str], Callable[[dict[str, Any]], Any]] = {
    ("torch", "save"): lambda given: given.get("f"),
    ("SimpleITK", "Execute"): lambda given: _file_of_itk_writer(given["self"]),
    ("SimpleITK", "WriteTransform"): lambda given: "a transform",
    ("itk", "Update"): lambda given: _file_of_itk_writer(given["self"]),
    ("itk", "Write"): lambda given: _file_of_itk_writer(given["self"]),
    ("h5py", "make_fid"): lambda given: None if given["mode"] == "r" else given["name"],
    ("h5py", "__setitem__"): lambda given: _file_of_h5_item(given["self"]),
    ("h5py", "create_dataset"): lambda given: _file_of_h5_item(given["self"]),
}
_OPENCV_WRITERS = ("imwrite", "imwritemulti", "imwriteWithMetadata", "imwriteanimation")
_COLLECTIVES = (
    *("all_gather", "all_gather_into_tensor", "all_gather_single", "all_gather_object", "gather", "gather_object"),
    *("all_reduce", "reduce", "reduce_scatter", "reduce_scatter_tensor", "scatter", "all_to_all", "all_to_all_single"),
    *("barrier", "monitored_barrier", "broadcast", "broadcast_object_list", "send", "recv", "isend", "irecv"),
)
# Calls that are stopped whatever their arguments. The guard cannot follow a job into another process, and
# multiprocessing's ThreadPool would wait for ever for a job that was stopped.
_STOPPED_CALLS = {
    ("multiprocessing.process", "start"): "start a process",
    ("multiprocessing.pool", "_setup_queues"): "start a pool of multiprocessing's",
    ("multiprocessing.pool", "_check_running"): "hand a job to a pool of multiprocessing's",
    ("concurrent.futures.process", "submit"): "hand a job to a pool of processes",
    **{("torch.distributed.distributed_c10d", name): f"wait for the other ranks in {name}" for name in _COLLECTIVES},
}
FUNCTION_NAMES = frozenset(name for _, name in (*_COMPILED_WRITERS, *_STOPPED_CALLS))
BUILTIN_PREFIXES = ("write", "imwrite")


class WriteDetector:
    """Judges what a run is about to do. Each method returns the action to stop, or ``None`` for a harmless one.

    What the runs themselves have made in the system's temporary folder is theirs to change.
    """

    def __init__(self) -> None:
        self._temporary_folder = Path(tempfile.gettempdir()).resolve()
        self._own_paths: set[Path] = set()

    def judge_event(self, event: str, arguments: tuple[Any, ...]) -> str | None:
        """Judge one of `AUDIT_EVENTS`."""
        if event in _PROCESS_STARTS:
            return "start a process"
        if event in _TEMPORARY_FILES:
            self._note_temporary_path(arguments[0])
            return None
        for target in _changed_paths(event, arguments):
            if action := self._action_on(target):
                return action
        return None

    def judge_call(self, frame: FrameType) -> str | None:
        """Judge the start of a Python function whose name is among `FUNCTION_NAMES`."""
        module = str(frame.f_globals.get("__name__"))
        name = frame.f_code.co_name
        find_target = _COMPILED_WRITERS.get((module.partition(".")[0], name))
        if find_target is not None:
            return self._action_on(find_target(frame.f_locals))
        return _STOPPED_CALLS.get((module, name))

    def judge_builtin(self, function: Any) -> str | None:
        """Judge a call of a compiled function whose name has one of `BUILTIN_PREFIXES`."""
        if function.__name__ in _OPENCV_WRITERS:
            return f"write with OpenCV's {function.__name__}"
        file = function.__self__
        if isinstance(file, io.IOBase) and file not in (sys.stdout, sys.stderr):
            return self._action_on(file)
        return None

    def _note_temporary_path(self, name: Any) -> None:
        path = Path(os.fsdecode(name)).resolve()
        if path.parent == self._temporary_folder:
            self._own_paths.add(path)

    def _action_on(self, target: Any) -> str | None:
        """Judge a write to ``target``, which is a path or an open file. What has no name on a disk passes."""
        if not isinstance(target, str | bytes | os.PathLike):
            target = getattr(target, "name", None)
        if not isinstance(target, str | bytes | os.PathLike):
            return None
        name = os.fsdecode(target)
        if name in _NOT_ON_A_DISK:
            return None
        path = Path(name).resolve()
        if not self._own_paths.isdisjoint((path, *path.parents)):
            return None
        if is_called_by_a_compiler() and is_in_a_cache(path):
            return None
        return f"write {name}"


def find_emptied_log(event: str, arguments: tuple[Any, ...]) -> str | None:
    """Return the log file that an audit event is about to empty. Logging may add to a file, but not take from one."""
    if event != "open" or isinstance(arguments[0], int) or not arguments[2] & os.O_TRUNC:
        return None
    path = os.fsdecode(arguments[0])
    if is_called_by("logging") and os.path.isfile(path) and os.path.getsize(path):
        return path
    return None


@contextmanager
def calling_opencv_from_python() -> Iterator[None]:
    """Wrap OpenCV's writers in Python functions.

    A profile function is not told of the calls that compiled code makes, so ``map(cv2.imwrite, ...)`` would go unseen.
    """
    with ExitStack() as stack:
        opencv: Any = sys.modules.get("cv2")
        for name in _OPENCV_WRITERS:
            if hasattr(opencv, name):
                stack.enter_context(replaced_method(opencv, name, _called_from_python))
        yield


def _called_from_python(function: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def _changed_paths(event: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the paths that an audit event is about to change."""
    if event == "open":
        path, _, flags = arguments
        # Opening a folder to write makes a file with no name in it.
        is_written = flags & _WRITE_FLAGS and not isinstance(path, int) and not os.path.isdir(path)
        return (path,) if is_written else ()
    if event == "sqlite3.connect" and _DATABASE_TO_READ.fullmatch(os.fsdecode(arguments[0])):
        return ()
    if event == "os.mkdir" and (os.path.isdir(arguments[0]) or is_called_by_a_compiler()):
        return ()
    if event in ("os.remove", "os.rmdir") and arguments[1] != -1 and is_called_by("shutil"):
        return ()  # a name within a tree that was checked as a whole
    return arguments[_CHANGED_PATHS[event]]


def _file_of_itk_writer(writer: Any) -> str | None:
    if "Writer" not in type(writer).__name__:
        return None
    return writer.GetFileName() if hasattr(writer, "GetFileName") else "a series of files"


def _file_of_h5_item(item: Any) -> str | None:
    file = getattr(item, "file", None)
    return None if file is None or file.driver == "fileobj" else file.filename
