"""Working in several processes: which strategies allow it, and how the ranks exchange their results.

Ranks may have different numbers of batches, so an exchange on every batch would hang. They exchange once, at the end
of a loop.
"""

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
    """Refuse a strategy under which a process does not hold the whole network, or cannot run it eagerly."""
    class_names = {kind.__name__ for kind in type(strategy).__mro__}
    is_supported = bool(class_names & {"SingleDeviceStrategy", "DDPStrategy"})
    is_excluded = any("DeepSpeed" in name or "XLA" in name for name in class_names)  # which subclass those two
    if not is_supported or is_excluded:
        raise ValueError(
            f"CompassCallback cannot work under {type(strategy).__name__}: it runs the network by itself, so each "
            "process needs all the weights, in eager mode. Use one device or a 'ddp' strategy. If you must train this "
            "way, do so without the callback, then call compass.fit_directions(module, train_loader)."
        )


def gather(value: T, is_shared: bool) -> list[T]:
    """Return every rank's value, whatever their sizes. Unless the work ``is_shared``, that is this rank's alone."""
    if not is_shared:
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    with torch.inference_mode(False):  # what is received may be changed later
        dist.all_gather_object(values, value)
    return values


def broadcast_from_first_rank(value: T) -> T:
    """Return rank 0's value on every rank."""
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
    """Lend every rank the BatchNorm statistics of rank 0.

    At the end of fit they differ between ranks, and rank 0 has the ones that will be saved and calibrated.
    """
    buffers: list[torch.Tensor] = []
    if is_shared:
        for layer in module.modules():
            if getattr(layer, "running_mean", None) is not None:
                buffers += layer.buffers(recurse=False)
    own_values = [buffer.clone() for buffer in buffers]
    try:
        if buffers:
            first_ranks_values = broadcast_from_first_rank([buffer.cpu().clone() for buffer in buffers])
            for buffer, value in zip(buffers, first_ranks_values, strict=True):
                buffer.copy_(value)
        yield
    finally:
        for buffer, value in zip(buffers, own_values, strict=True):
            buffer.copy_(value)
