"""Borrowing the process's random streams and giving them back, so that our runs do not change the user's later draws.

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
    """The state of Python's, NumPy's and torch's global random streams at one moment."""

    python: Any
    numpy: Any
    cpu: Tensor
    accelerators: dict[torch.device, Tensor]

    @staticmethod
    def now(devices: Devices = ()) -> "RandomState":
        """Read the streams, among them those of these ``devices`` and of the current accelerator."""
        accelerators = {device: _backend(device).get_rng_state(device) for device in _accelerators_in_use(devices)}
        return RandomState(random.getstate(), np.random.get_state(legacy=False), torch.get_rng_state(), accelerators)

    def restore(self) -> None:
        """Put the streams back to this state."""
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        torch.set_rng_state(self.cpu)
        for device, state in self.accelerators.items():
            _backend(device).set_rng_state(state, device)

    def equals(self, other: "RandomState") -> bool:
        """Whether nothing was drawn between the two states."""
        if self.python != other.python or pickle.dumps(self.numpy) != pickle.dumps(other.numpy):
            return False
        if not torch.equal(self.cpu, other.cpu):
            return False
        common = self.accelerators.keys() & other.accelerators.keys()
        return all(torch.equal(self.accelerators[device], other.accelerators[device]) for device in common)

    def as_seed(self, salt: str) -> int:
        """Return a number that follows from the user's seed and the ``salt``, and costs their streams no draw."""
        return zlib.crc32(self.cpu.numpy().tobytes() + salt.encode())


def find_devices(module: nn.Module) -> set[torch.device]:
    """Return the devices of the module's weights and, since it may have none, the one that Lightning has put it on."""
    devices = {tensor.device for tensor in all_tensors(module)}
    lightning_device = getattr(module, "device", None)
    if isinstance(lightning_device, torch.device):
        devices.add(lightning_device)
    return devices


@contextmanager
def drawing_from(start: int | RandomState, devices: Devices = ()) -> Iterator[None]:
    """Within the block, draw from a seed or again from an earlier state. The streams are restored afterwards."""
    with restoring_random_streams(devices):
        if isinstance(start, RandomState):
            start.restore()
        else:
            _seed(start, devices)
        yield


@contextmanager
def restoring_random_streams(devices: Devices = ()) -> Iterator[None]:
    """Undo the block's draws. Of threads that overlap, the last to finish restores what the first found."""
    with shared("random_streams", partial(_restoring, devices)) as is_first:
        if is_first:
            yield
        else:
            with _restoring(devices):
                yield


@contextmanager
def _restoring(devices: Devices) -> Iterator[None]:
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
    """Return the accelerators among these devices, and the current one.

    CUDA counts only once it has started, since a seed given before that would reach the user's later draws.
    """
    accelerators = {device for device in devices if hasattr(_backend(device), "get_rng_state")}
    if torch.cuda.is_initialized():
        accelerators.add(torch.device("cuda", torch.cuda.current_device()))
    elif torch.backends.mps.is_available():
        accelerators.add(torch.device("mps", 0))
    return accelerators


def _backend(device: torch.device) -> Any:
    """Return torch's module for the device, such as ``torch.cuda``."""
    return getattr(torch, device.type, None)
