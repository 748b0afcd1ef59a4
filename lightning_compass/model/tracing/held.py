"""Keeping a tensor's values without a copy, for as long as nothing writes to it."""

from weakref import ref

from torch import Tensor, UntypedStorage

from lightning_compass.model.tracing.storages import StorageMap, storage_of


class Held:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class Holdings:
    """Copies a held tensor just before something writes to its memory."""

    def __init__(self) -> None:
        self._by_storage: StorageMap[list[ref[Held]]] = StorageMap()

    def hold(self, tensor: Tensor) -> Held:
        held = Held(tensor)
        storage = storage_of(tensor)
        if storage not in self._by_storage:
            self._by_storage[storage] = []
        self._by_storage[storage].append(ref(held))
        return held

    def clear(self) -> None:
        self._by_storage.clear()

    def holds(self, storage: UntypedStorage) -> bool:
        return storage in self._by_storage

    def before_write(self, tensor: Tensor) -> None:
        for reference in self._by_storage.pop(storage_of(tensor)) or ():
            if (held := reference()) is not None:
                held.tensor = held.tensor.clone()
