"""The process's random streams, which our runs borrow and give back.

Each accelerator has a stream of its own, and a module need not be on the current one. So callers name the ``devices``
that their module is on.
"""

import pickle
import random
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_compass.model.network.layers import all_tensors
from lightning_compass.model.network.process_wide import shared

Devices = Collection[torch.device]


@dataclass
class RandomState:
    python: Any
    numpy: Any
    cpu: Tensor
    accelerators: dict[torch.device, Tensor]

    @staticmethod
    def now(devices: Devices = ()) -> "RandomState":
        accelerators = {device: _backend(device).get_rng_state(device) for device in _accelerators_in_use(devices)}
        return RandomState(random.getstate(), np.random.get_state(legacy=False), torch.get_rng_state(), accelerators)

    def restore(self) -> None:
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        torch.set_rng_state(self.cpu)
        for device, state in self.accelerators.items():
            _backend(device).set_rng_state(state, device)

    def equals(self, other: "RandomState") -> bool:
        if self.python != other.python or pickle.dumps(self.numpy) != pickle.dumps(other.numpy):
            return False
        common = self.accelerators.keys() & other.accelerators.keys()
        return torch.equal(self.cpu, other.cpu) and all(
            torch.equal(self.accelerators[device], other.accelerators[device]) for device in common
        )

    def as_seed(self, salt: str) -> int:
        """A number that follows from the user's seed, and costs their streams no draw."""
        return zlib.crc32(self.cpu.numpy().tobytes() + salt.encode())


def find_devices(module: nn.Module) -> set[torch.device]:
    """Where its weights are and, since it may have none, where Lightning has put it."""
    devices = {tensor.device for tensor in all_tensors(module)}
    if isinstance(own_device := getattr(module, "device", None), torch.device):
        devices.add(own_device)
    return devices


@contextmanager
def drawing_from(start: int | RandomState, devices: Devices = ()) -> Iterator[None]:
    """Draw from a seed, or again from an earlier state."""
    with restoring_random_streams(devices):
        if isinstance(start, RandomState):
            start.restore()
        else:
            _seed(start, devices)
        yield


@contextmanager
def restoring_random_streams(devices: Devices = ()) -> Iterator[None]:
    # Of threads that overlap, the last to finish restores what the first found.
    with (
        shared("random streams", partial(_given_back, devices)) as is_first,
        nullcontext() if is_first else _given_back(devices),
    ):
        yield


@contextmanager
def _given_back(devices: Devices) -> Iterator[None]:
    before = RandomState.now(devices)
    try:
        yield
    finally:
        before.restore()


def _seed(seed: int, devices: Devices) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    for device in _accelerators_in_use(devices):
        backend = _backend(device)
        # A backend seeds its current device only. MPS has just one, and no way to select it.
        with backend.device(device) if hasattr(backend, "device") else nullcontext():
            backend.manual_seed(seed)


def _accelerators_in_use(devices: Devices) -> set[torch.device]:
    """The given ones and the current one. Seeding CUDA before it has started would reach the user's later draws."""
    found = {device for device in devices if hasattr(_backend(device), "get_rng_state")}
    if torch.cuda.is_initialized():
        found.add(torch.device("cuda", torch.cuda.current_device()))
    elif torch.backends.mps.is_available():
        found.add(torch.device("mps", 0))
    return found


def _backend(device: torch.device) -> Any:
    """Such as ``torch.cuda``."""
    return getattr(torch, device.type, None)
