"""Copying a module's tensors so that those which share memory still do, but without memory that none of them uses."""

from collections import Counter
from collections.abc import Hashable, Iterable

import torch
from torch import Tensor

from lightning_compass.model.tracing.storages import storage_of


class TensorCopier:
    """A storage is copied whole if the module uses at least half of it, as with a ``state_dict`` beside the weights.

    Otherwise each view is copied alone. It may be a few rows of a large data set.

    Args:
        held: The tensors that the module is known to hold.
    """

    def __init__(self, held: Iterable[Tensor]) -> None:
        views = {_view_key(tensor): tensor for tensor in held if _is_dense(tensor)}
        self._bytes_used: Counter[torch.UntypedStorage] = Counter()
        for tensor in views.values():
            self._bytes_used[storage_of(tensor)] += tensor.nbytes
        self._storages: dict[tuple[torch.UntypedStorage, torch.dtype], Tensor] = {}
        self._lone_views: dict[Hashable, Tensor] = {}

    def __call__(self, tensor: Tensor) -> Tensor:
        tensor = tensor.detach()
        if not _is_dense(tensor):
            return tensor.clone()
        storage = tensor.untyped_storage()
        key = storage, tensor.dtype
        if key not in self._storages:
            if 2 * max(self._bytes_used[storage], tensor.nbytes) < storage.nbytes():
                return self._lone_view(tensor)
            length = storage.nbytes() // tensor.element_size()
            self._storages[key] = tensor.as_strided((length,), (1,), 0).clone()
        return self._storages[key].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).detach()

    def _lone_view(self, tensor: Tensor) -> Tensor:
        key = _view_key(tensor)
        if key not in self._lone_views:
            self._lone_views[key] = tensor.clone()
        return self._lone_views[key].detach()


def _is_dense(tensor: Tensor) -> bool:
    is_plain = type(tensor) in (Tensor, torch.nn.Parameter)
    return is_plain and tensor.layout == torch.strided and not tensor.is_quantized and not tensor.is_nested


def _view_key(tensor: Tensor) -> Hashable:
    return storage_of(tensor), tensor.dtype, tensor.storage_offset(), tensor.shape, tensor.stride()
