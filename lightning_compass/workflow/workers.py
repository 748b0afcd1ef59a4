"""One function over many items, in several processes. Threads would mostly wait for each other."""

import io
import multiprocessing
import pickle
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
_work: Callable[[Any], Any]


def mapped(work: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    if workers == 1:
        yield from map(work, items)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    try:
        with ProcessPoolExecutor(workers, context, _start, (work,)) as pool:
            yield from map(pickle.loads, pool.map(_packed_result, items))
    except BrokenProcessPool as error:
        raise OSError("A worker was ended, perhaps for want of memory. Use fewer --workers.") from error


def _start(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _packed_result(item: Any) -> bytes:
    """As arrays, since torch would give each small tensor a file of shared memory."""
    pickler = pickle.Pickler(packed := io.BytesIO())
    pickler.dispatch_table = {torch.Tensor: lambda tensor: (torch.from_numpy, (tensor.numpy(),))}
    pickler.dump(_work(item))
    return packed.getvalue()
