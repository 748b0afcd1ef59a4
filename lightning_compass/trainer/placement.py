"""Where a pass outside the Trainer's loops runs, and how it leaves a later fork possible."""

import ctypes
import itertools
import sys
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from lightning_compass._warnings import warn


def home_of(module: nn.Module) -> torch.device:
    return next(itertools.chain(module.parameters(), module.buffers()), torch.empty(0)).device


def device_for(module: nn.Module, trainer: Any) -> torch.device:
    """A module stays where the user put it. Lightning leaves its own on the CPU between loops, so those go where their
    Trainer runs or, before they have one, where a default Trainer would."""
    home = home_of(module)
    if home.type != "cpu" or not hasattr(module, "_trainer"):
        return home
    if trainer is not None:
        start_method = getattr(trainer.strategy.launcher, "_start_method", None)
        is_parent = start_method == "fork" and not torch.distributed.is_initialized()
        device, may_fork = trainer.strategy.root_device, is_parent
    else:
        device, count = _accelerator()
        may_fork = count > 1
    if device.type == "cuda" and may_fork and not torch.cuda.is_initialized():
        warn(
            "This pass runs on the CPU, since starting CUDA here would stop ddp_fork and ddp_notebook from working. To "
            "use a GPU, move the module there first, as in module.cuda()."
        )
        return home
    return device


def release_threads() -> None:
    """GNU OpenMP hangs in a forked child if its parent holds a pool of threads. It makes a new one when needed."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(1)


def _accelerator() -> tuple[torch.device, int]:
    """Asked in ways that do not start it."""
    if count := torch.cuda.device_count():
        return torch.device("cuda", 0), count
    if torch.backends.mps.is_available():
        return torch.device("mps", 0), 1
    plugged_in = torch._C._get_privateuse1_backend_name()
    if getattr(getattr(torch, plugged_in, None), "is_available", bool)():
        return torch.device(plugged_in, 0), 1
    return torch.device("cpu"), 0
