"""Keeping a tensor's values without a copy, for as long as nothing writes to it."""

from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor


class Held:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class Holdings:
    """Copies a held tensor just before something writes to its memory."""

    def __init__(self) -> None:
        self._by_storage: WeakKeyDictionary[Any, WeakSet[Held]] = WeakKeyDictionary()

    def hold(self, tensor: Tensor) -> Held:
        held = Held(tensor)
        self._by_storage.setdefault(storage_of(tensor), WeakSet()).add(held)
        return held

    def holds(self, storage: Any) -> bool:
        return storage in self._by_storage

    def before_write(self, tensor: Tensor) -> None:
        for held in self._by_storage.pop(storage_of(tensor), ()):
            held.tensor = held.tensor.clone()


def storage_of(tensor: Tensor) -> Any:
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()
