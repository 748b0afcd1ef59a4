"""Several processes: which strategies work, and the one exchange a loop."""

import atexit
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from lightning_compass.model.positions import find_distributed_sampler

T = TypeVar("T")


def check_strategy(strategy: Any) -> None:
    kinds = {kind.__name__ for kind in type(strategy).__mro__}
    if not kinds & {"SingleDeviceStrategy", "DDPStrategy"} or any("DeepSpeed" in k or "XLA" in k for k in kinds):
        raise ValueError(
            f"CompassCallback cannot work under {type(strategy).__name__}: it runs the network by itself, so each "
            "process needs all the weights, in eager mode. Use one device or a 'ddp' strategy. If you must train this "
            "way, do so without the callback, then call compass.fit_directions(module, train_loader)."
        )


def gather(value: T, is_shared: bool) -> list[T]:
    """Every rank's value, whatever their sizes."""
    if not is_shared:
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    with torch.inference_mode(False):  # what is received may be changed later
        dist.all_gather_object(values, value)
    return values


def broadcast_from_first_rank(value: T) -> T:
    box = [value]
    dist.broadcast_object_list(box, src=0)
    return box[0]


# This module is loaded with `CompassCallback`. Exit hooks run in reverse order, so those that a program adds after that
# import can still use the group.
@atexit.register
def _close_gloo_group() -> None:
    """Wait for Gloo's threads before Python shuts down.

    Such a thread frees the tensors of an exchange just after the exchange has returned, and needs the interpreter
    for that. If Python is shutting down by then, the process aborts, and the launcher stops the other ranks, perhaps
    before rank 0 has written its file. Our exchange at ``teardown`` is often the last thing that a process does.
    Lightning closes the group at exit too, but only for NCCL.
    """
    if dist.is_available() and dist.is_initialized() and dist.get_backend() == "gloo":
        dist.destroy_process_group()


def is_sharded(loader: Any) -> bool:
    """Whether every process is reading its own part of the loader's data."""
    return dist.is_available() and dist.is_initialized() and find_distributed_sampler(loader) is not None


@contextmanager
def first_ranks_buffers(module: nn.Module, is_shared: bool) -> Iterator[None]:
    """At the end of fit, BatchNorm statistics differ between ranks. Rank 0 has the ones that will be calibrated."""
    norms = [each for each in module.modules() if is_shared and getattr(each, "running_mean", None) is not None]
    buffers = [buffer for each in norms for buffer in each.buffers(recurse=False)]
    own = [buffer.clone() for buffer in buffers]
    try:
        if buffers:
            shared = broadcast_from_first_rank([buffer.cpu().clone() for buffer in buffers])
            for buffer, value in zip(buffers, shared, strict=True):
                buffer.copy_(value)
        yield
    finally:
        for buffer, value in zip(buffers, own, strict=True):
            buffer.copy_(value)
