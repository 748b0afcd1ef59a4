"""The process's random streams, which our runs borrow and give back."""

import pickle
import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.network.process_wide import shared


@dataclass
class RandomState:
    python: Any
    numpy: Any
    cpu: Tensor
    devices: list[tuple[Any, Tensor]]

    @staticmethod
    def now() -> "RandomState":
        devices = [(each, each.get_rng_state()) for each in _started_devices()]
        return RandomState(random.getstate(), np.random.get_state(legacy=False), torch.get_rng_state(), devices)

    def restore(self) -> None:
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        torch.set_rng_state(self.cpu)
        for device, state in self.devices:
            device.set_rng_state(state)

    def equals(self, other: "RandomState") -> bool:
        ours, theirs = (pickle.dumps(each.numpy) for each in (self, other))
        tensors = zip(*([each.cpu, *(state for _, state in each.devices)] for each in (self, other)), strict=False)
        return self.python == other.python and ours == theirs and all(torch.equal(*pair) for pair in tensors)

    def as_seed(self, salt: str) -> int:
        """A number that follows from the user's seed, and costs their streams no draw."""
        return zlib.crc32(self.cpu.numpy().tobytes() + salt.encode())


@contextmanager
def drawing_from(start: int | RandomState) -> Iterator[None]:
    """Draw from a seed, or again from an earlier state."""
    with streams_given_back():
        if isinstance(start, RandomState):
            start.restore()
        else:
            random.seed(start)
            np.random.seed(start % 2**32)
            for generator in (torch.default_generator, *_started_devices()):
                generator.manual_seed(start)
        yield


@contextmanager
def streams_given_back() -> Iterator[None]:
    with shared("random streams", _given_back), _given_back():  # the first is for threads that overlap
        yield


@contextmanager
def _given_back() -> Iterator[None]:
    before = RandomState.now()
    try:
        yield
    finally:
        before.restore()


def _started_devices() -> list[Any]:
    """Seeding CUDA before it has started would reach the user's later draws."""
    return [torch.cuda] if torch.cuda.is_initialized() else [torch.mps] if torch.backends.mps.is_available() else []
