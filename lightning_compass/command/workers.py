"""One function over many items, in several processes. Threads would mostly wait for each other."""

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


def mapped(work: Callable[[T], R], items: Iterable[T], workers: int) -> Generator[R, None, None]:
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
    global _work
    _work = work
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_command, daemon=True).start()


def _end_with_the_command() -> None:
    """A command that is killed cannot stop its workers, which would wait for more work for ever."""
    command = multiprocessing.parent_process()
    assert command is not None
    command.join()
    os._exit(1)


def _packed_result(item: Any) -> bytes:
    """As arrays, since torch would give each small tensor a file of shared memory."""
    pickler = pickle.Pickler(packed := io.BytesIO())
    pickler.dispatch_table = {torch.Tensor: lambda tensor: (torch.from_numpy, (tensor.numpy(),))}
    pickler.dump(_work(item))
    return packed.getvalue()
