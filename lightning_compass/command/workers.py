"""Measuring cases in several processes, for ``--workers``. Threads would mostly wait for each other."""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
_work: Callable[[Any], Any]
"""In a worker, the function to apply. It is handed over once, and not with every item."""


def map_in_processes(work: Callable[[T], R], items: Iterable[T], workers: int) -> Generator[R, None, None]:
    """Yield the function's result for each item, in order. Close the generator to stop the workers early."""
    if workers == 1:
        yield from map(work, items)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    try:
        with (
            ProcessPoolExecutor(workers, context, _start, (work,)) as pool,
            closing(pool.map(_packed_result, items)) as results,  # type: ignore[type-var]
        ):
            yield from map(pickle.loads, results)
    except BrokenProcessPool as error:
        raise OSError("A worker was ended, perhaps for want of memory. Use fewer --workers.") from error


def _start(work: Callable[[Any], Any]) -> None:
    """Set a worker up. Ctrl-C is left to the command, which then stops its workers."""
    global _work
    _work = work
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_command, daemon=True).start()


def _end_with_the_command() -> None:
    """End this worker when the command ends. One that is killed cannot stop its workers, which would wait for ever."""
    command = multiprocessing.parent_process()
    assert command is not None
    command.join()
    os._exit(1)


def _packed_result(item: Any) -> bytes:
    """Do one item's work, and pickle its tensors as arrays. torch would give each a file of shared memory."""
    packed = io.BytesIO()
    pickler = pickle.Pickler(packed)
    pickler.dispatch_table = {torch.Tensor: lambda tensor: (torch.from_numpy, (tensor.numpy(),))}
    pickler.dump(_work(item))
    return packed.getvalue()
