"""Knowing a tensor by its memory, and keeping its values safe from later writes.

A Python object is a poor name for a tensor. Slicing, reshaping, ``detach`` and MONAI's ``MetaTensor`` all make new
objects for the same values, and a write through any of them changes them all. What they have in common is their
*storage*, the block of memory behind them. So whatever this package knows about a tensor, it keeps in a `StorageMap`.

Here and in the modules that use this one, ``torch._C.DisableTorchFunction`` surrounds our own look at a tensor. Without
it even ``tensor.shape`` would go through the tracer and through the tensor's subclass. It is a private part of torch.
"""

from typing import Any, Generic, TypeVar
from weakref import ref

import torch
from torch import Tensor, UntypedStorage
from torch.multiprocessing.reductions import StorageWeakRef

V = TypeVar("V")
_IN_PLACE_OPERATORS = frozenset(
    ("__setitem__", "__set__", "__iand__", "__ior__", "__ixor__", "__iadd__", "__isub__", "__imul__", "__idiv__")
)
"""The special methods that write to their tensor. ``__set__`` assigns an attribute, as in ``tensor.data = ...``."""
_MIN_SIZE_TO_SWEEP = 64
"""A `StorageMap` with fewer entries is not searched for freed storages."""


def get_storage(tensor: Tensor) -> UntypedStorage:
    """Return the tensor's storage, unseen by the tracer."""
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def find_written_tensor(name: str, args: Any, kwargs: Any) -> Tensor | None:
    """Return the tensor that torch's function of this name writes to, if it writes to one.

    That is the first argument of an in-place operation, or else ``out=``. Of several tensors, the first is returned.
    """
    is_in_place = name in _IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
    if args and (is_in_place or kwargs.get("inplace")):
        target = args[0]
    else:
        target = kwargs.get("out")
    if isinstance(target, list | tuple) and target:
        target = target[0]
    if isinstance(target, Tensor) and name != "requires_grad_":
        return target
    return None


class StorageMap(Generic[V]):
    """A dict from storages to values, which does not keep the storages alive.

    A ``WeakKeyDictionary`` will not do: before torch 2.10, the garbage collector clears Python's weak references to a
    storage that is still in use. Torch's own weak reference does not suffer from that. It also keeps the storage's
    address taken, so that address, the private ``_cdata``, is a safe key.
    """

    def __init__(self) -> None:
        self._values: dict[int, V] = {}
        self._references: dict[int, StorageWeakRef] = {}
        self._size_to_sweep_at = _MIN_SIZE_TO_SWEEP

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
        self._size_to_sweep_at = max(2 * len(self._references), _MIN_SIZE_TO_SWEEP)


class HeldTensor:
    """A tensor's values as they were when `CopyOnWrite.hold` was called.

    Attributes:
        tensor: The tensor itself, or a copy if something has written to its memory since.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class CopyOnWrite:
    """Keeps tensors' values without copying them, until something is about to write to their memory.

    Logits are read after the step has ended, by when it may have overwritten them. But they are large, and most steps
    leave them alone, so copying them all in advance would be a waste.
    """

    def __init__(self) -> None:
        self._by_storage: StorageMap[list[ref[HeldTensor]]] = StorageMap()

    def hold(self, tensor: Tensor) -> HeldTensor:
        """Keep the tensor's present values, for as long as the caller keeps the result."""
        held = HeldTensor(tensor)
        storage = get_storage(tensor)
        if storage not in self._by_storage:
            self._by_storage[storage] = []
        self._by_storage[storage].append(ref(held))
        return held

    def clear(self) -> None:
        self._by_storage.clear()

    def holds(self, storage: UntypedStorage) -> bool:
        """Whether a write to this storage must be announced to `copy_before_write`."""
        return storage in self._by_storage

    def copy_before_write(self, tensor: Tensor) -> None:
        """Copy every held tensor that shares memory with this one, which is about to be written to."""
        for reference in self._by_storage.pop(get_storage(tensor)) or ():
            held = reference()
            if held is not None:
                held.tensor = held.tensor.clone()
