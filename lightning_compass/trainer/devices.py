"""Choosing the device for a pass outside the Trainer's loops, without spoiling a later fork.

Lightning moves a module to its device for a loop, and back to the CPU afterwards. So where a LightningModule is says
nothing of where it should run, and a pass of ours has to find out what the Trainer would have done.
"""

import ctypes
import itertools
import sys
from contextlib import suppress
from dataclasses import dataclass
from types import FrameType
from typing import Any

import torch
from torch import nn

from lightning_compass.problems import warn

_MAX_FRAMES = 8
"""How far up the stack a Trainer's constructor may be. It is about four frames away."""


@dataclass(frozen=True)
class TrainerDevice:
    """Where a Trainer runs, and whether it has yet to fork its workers, which it cannot do once CUDA has started."""

    device: torch.device
    may_fork: bool

    @staticmethod
    def of(trainer: Any) -> "TrainerDevice":
        """Read them from a Trainer."""
        strategy = trainer.strategy
        start_method = getattr(strategy.launcher, "_start_method", getattr(strategy, "_start_method", ""))
        may_fork = start_method == "fork" and not torch.distributed.is_initialized()
        return TrainerDevice(strategy.root_device, may_fork)

    @staticmethod
    def of_new_trainer() -> "TrainerDevice | None":
        """Read them from the Trainer that is being built further up the stack, if one is.

        This walk up the stack is a trick, and here is why it stays. Users write
        ``Trainer(callbacks=[compass], accelerator="gpu")`` and then ``compass.fit_directions(module, loader)``, and
        expect that to run on the GPU. But Lightning calls no hook until a loop runs, and the module has no Trainer yet.
        The one thing that the constructor asks of a callback is its ``state_key``, from ``on_trainer_init``. So that
        property calls this, which looks for that frame. If Lightning changes, nothing is found, and the pass runs
        where `by_default` says.
        """
        frame: FrameType | None = sys._getframe()
        for _ in range(_MAX_FRAMES):
            if frame is None:
                break
            if frame.f_code.co_name == "on_trainer_init" and hasattr(frame.f_locals.get("self"), "trainer"):
                with suppress(Exception):  # some strategies know their device only once they are launched
                    return TrainerDevice.of(frame.f_locals["self"].trainer)
            frame = frame.f_back
        return None

    @staticmethod
    def by_default() -> "TrainerDevice":
        """Say where a Trainer with no arguments would run, asking in ways that do not start the device."""
        gpu_count = torch.cuda.device_count()
        if gpu_count:
            return TrainerDevice(torch.device("cuda", 0), may_fork=gpu_count > 1)
        if torch.backends.mps.is_available():
            return TrainerDevice(torch.device("mps"), may_fork=False)
        return TrainerDevice(torch.device("cpu"), may_fork=False)


def find_home_device(module: nn.Module) -> torch.device:
    """Return the device of the module's first tensor, or the default one if it has none."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        return tensor.device
    return torch.empty(0).device


def choose_device(module: nn.Module, trainer: Any, expected: TrainerDevice | None) -> torch.device:
    """Choose where a pass runs.

    A plain module, or one that is off the CPU, stays where the user put it. A LightningModule on the CPU goes where its
    ``trainer`` runs. If it has had none, it goes where the callback's is ``expected`` to, or where a default one would.
    """
    home = find_home_device(module)
    if home.type != "cpu" or not hasattr(module, "_trainer"):
        return home
    if trainer is not None:
        expected = TrainerDevice.of(trainer)
    elif expected is None:
        expected = TrainerDevice.by_default()

    if expected.device.type == "cuda" and expected.may_fork and not torch.cuda.is_initialized():
        warn(
            "This pass runs on the CPU, since starting CUDA here would stop ddp_fork and ddp_notebook from working. To "
            "use a GPU, move the module there first, as in module.cuda()."
        )
        return home
    return expected.device


def release_threads() -> None:
    """Let GNU OpenMP's pool of threads go, since a forked child hangs if its parent holds one.

    OpenMP makes a new pool when it next needs one. Its function is reached through torch's library, which links it.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(1)
