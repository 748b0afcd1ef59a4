"""Knowing tensors by their memory, so that views and subclasses of one tensor count as that tensor."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, UntypedStorage
from torch.multiprocessing.reductions import StorageWeakRef

V = TypeVar("V")
_IN_PLACE_OPERATORS = frozenset(
    ("__setitem__", "__set__", "__iand__", "__ior__", "__ixor__", "__iadd__", "__isub__", "__imul__", "__idiv__")
)
_FEWEST_TO_SWEEP = 64


def storage_of(tensor: Tensor) -> UntypedStorage:
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def written_tensor(name: str, args: Any, kwargs: Any) -> Tensor | None:
    """The tensor that torch's function of this name writes to, if it writes to one."""
    is_in_place = name in _IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
    target = args[0] if args and (is_in_place or kwargs.get("inplace")) else kwargs.get("out")
    if isinstance(target, list | tuple) and target:
        target = target[0]
    return target if isinstance(target, Tensor) and name != "requires_grad_" else None


class StorageMap(Generic[V]):
    """A value for each of some storages, which it does not keep alive.

    A ``WeakKeyDictionary`` will not do: before torch 2.10, the garbage collector clears Python's weak references to a
    storage that is still in use. Torch's own weak reference does not suffer from that. It also keeps the storage's
    address taken, so the address is a safe key.
    """

    def __init__(self) -> None:
        self._values: dict[int, V] = {}
        self._references: dict[int, StorageWeakRef] = {}
        self._size_to_sweep_at = _FEWEST_TO_SWEEP

    def __contains__(self, storage: UntypedStorage) -> bool:
        return storage._cdata in self._values

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, storage: UntypedStorage) -> V:
        return self._values[storage._cdata]

    def __setitem__(self, storage: UntypedStorage, value: V) -> None:
        address = storage._cdata
        if address not in self._references:
            self._sweep_if_due()
            self._references[address] = StorageWeakRef(storage)
        self._values[address] = value

    def get(self, storage: UntypedStorage) -> V | None:
        return self._values.get(storage._cdata)

    def pop(self, storage: UntypedStorage) -> V | None:
        return self._values.pop(storage._cdata, None)

    def clear(self) -> None:
        self._values.clear()
        self._references.clear()

    def _sweep_if_due(self) -> None:
        """Drop the entries of freed storages whenever the map has doubled."""
        if len(self._references) < self._size_to_sweep_at:
            return
        for address, reference in list(self._references.items()):
            if reference.expired():
                self._values.pop(address, None)
                self._references.pop(address, None)
        self._size_to_sweep_at = max(2 * len(self._references), _FEWEST_TO_SWEEP)
