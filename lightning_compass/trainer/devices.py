"""Where a pass outside the Trainer's loops runs, and how it leaves a later fork possible."""

import ctypes
import itertools
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from lightning_compass.problems import warn


def find_home_device(module: nn.Module) -> torch.device:
    return next(itertools.chain(module.parameters(), module.buffers()), torch.empty(0)).device


@dataclass(frozen=True)
class TrainerDevice:
    """Where a Trainer runs, and whether it has yet to fork."""

    device: torch.device
    may_fork: bool

    @staticmethod
    def of(trainer: Any) -> "TrainerDevice":
        forks = (
            getattr(trainer.strategy.launcher, "_start_method", getattr(trainer.strategy, "_start_method", ""))
            == "fork"
        )
        return TrainerDevice(trainer.strategy.root_device, forks and not torch.distributed.is_initialized())

    @staticmethod
    def of_new_trainer() -> "TrainerDevice | None":
        """Of the Trainer being built further up the stack. Lightning tells a callback nothing until a loop runs."""
        frame = sys._getframe()
        for _ in range(8):
            if frame.f_code.co_name == "on_trainer_init" and hasattr(frame.f_locals.get("self"), "trainer"):
                with suppress(Exception):  # some strategies know their device only once they are launched
                    return TrainerDevice.of(frame.f_locals["self"].trainer)
            frame = frame.f_back or frame
        return None

    @staticmethod
    def by_default() -> "TrainerDevice":
        """Asked in ways that do not start the device."""
        if count := torch.cuda.device_count():
            return TrainerDevice(torch.device("cuda", 0), count > 1)
        return TrainerDevice(torch.device("mps" if torch.backends.mps.is_available() else "cpu"), False)


def choose_device(module: nn.Module, trainer: Any, expected: TrainerDevice | None) -> torch.device:
    """A module stays where the user put it. Lightning leaves its own on the CPU between loops, so those go where their
    Trainer runs; before they have one, where the callback's does, or a default one would."""
    home = find_home_device(module)
    if home.type != "cpu" or not hasattr(module, "_trainer"):
        return home
    placement = TrainerDevice.of(trainer) if trainer is not None else expected or TrainerDevice.by_default()
    device, may_fork = placement.device, placement.may_fork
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
