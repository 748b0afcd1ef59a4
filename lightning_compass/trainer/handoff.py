"""Returning state from a spawned or forked worker to the process that launched it.

Lightning runs no callback hook in the parent. So the worker leaves a file, and the parent collects it when its state
is next read.
"""

import json
import os
import tempfile
import uuid
import weakref
from multiprocessing import parent_process
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

from lightning_compass._replacing import replacing


class Handoff:
    """The address at which a callback's workers leave its state: a private file in the temporary folder."""

    def __init__(self) -> None:
        self._name = f"lightning_compass-{uuid.uuid4().hex}"
        self._folder = tempfile.gettempdir()
        self._owner = os.getpid()
        self._has_inherited = False
        weakref.finalize(self, _discard, self._path(self._owner), self._owner)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A worker's copy keeps the address. Any other copy is a callback of its own.
        is_for_a_worker = get_spawning_popen() is not None
        if is_for_a_worker:
            return Handoff, (), vars(self)
        return Handoff, ()

    def send(self, payload: Any) -> None:
        """In a worker, leave plain values for the process that launched it."""
        with replacing(self._path(_find_launcher_pid()), mode=0o600) as file:
            json.dump(payload, file)

    def receive(self) -> Any:
        """Return what a worker has left since the last call, or ``None``."""
        path = self._path(os.getpid())
        if path.exists():
            payload = json.loads(path.read_bytes())
            path.unlink()
            return payload
        if os.getpid() != self._owner and not self._has_inherited:
            # A fork copies the parent before it has collected, and the file stays for the parent.
            self._has_inherited = True
            path = self._path(_find_launcher_pid())
            if path.exists():
                return json.loads(path.read_bytes())
        return None

    def _path(self, process: int) -> Path:
        return Path(self._folder, f"{self._name}-{process}.json")


def is_launched_worker(trainer: Any) -> bool:
    """Whether this process is the one to report to a parent, which is so once on each machine."""
    launchers = [kind.__name__ for kind in type(trainer.strategy.launcher).__mro__]
    return "_MultiProcessingLauncher" in launchers and trainer.local_rank == 0


def _find_launcher_pid() -> int:
    """Return the id of the process that asked for this one. Under ``forkserver`` that is not the system's parent."""
    parent = parent_process()
    if parent is None or parent.pid is None:
        return os.getppid()
    return parent.pid


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
