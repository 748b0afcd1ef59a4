"""Sharing a DataModule's data with its copy, which may read it but not change it.

A DataModule's small attributes are state, such as a counter, and are copied. Its large ones are data, which may fill
most of the memory.
"""

import sys
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import map_tensors
from lightning_compass.model.isolation.binding import current_binding
from lightning_compass.model.isolation.guard import stop_for
from lightning_compass.model.tracing.storages import storage_of, written_tensor

MOST_BYTES_OF_STATE = 2**20
"""How much of the arrays in one attribute is copied."""
_RESHAPES_IN_PLACE = frozenset(("squeeze_", "unsqueeze_", "transpose_", "t_", "detach_"))
_shared_arrays: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def bytes_of_data(value: Any) -> int:
    """The size of a tensor, an array, a table or a picture, and 0 for anything else."""
    kind = type(value)
    if isinstance(value, Tensor):
        is_data = value.layout == torch.strided and not isinstance(value, nn.Parameter)
        return as_plain_tensor(value).nbytes if is_data else 0
    if isinstance(value, np.ndarray):
        return value.nbytes
    if hasattr(kind, "getbands"):  # Pillow's
        return int(value.width * value.height * len(value.getbands()))
    if hasattr(kind, "GetNumberOfPixels"):  # SimpleITK's
        return int(value.GetNumberOfPixels() * value.GetNumberOfComponentsPerPixel() * value.GetSizeOfPixelComponent())
    return sys.getsizeof(value) if hasattr(kind, "__array__") or kind is bytearray else 0


def shared_to_read(data: Any) -> Any:
    """``data`` without a copy. A plain tensor or an array refuses writes; other kinds have no way to."""
    if type(data) is Tensor:
        return data.detach().as_subclass(ReadOnlyTensor)
    if isinstance(data, np.ndarray):
        view = data.view()
        view.flags.writeable = False
        _shared_arrays[id(view)] = view
        return view
    return data


def is_refused_write(error: BaseException) -> bool:
    """Whether this is NumPy's error for a write to an array that is shared to read."""
    return bool(_shared_arrays) and isinstance(error, ValueError) and "is read-only" in str(error)


def stop_write_to_shared_array(name: str, args: Any, kwargs: Any) -> None:
    """Before torch's function of this name. ``torch.from_numpy`` makes a writable tensor even of a read-only array."""
    if not _shared_arrays or name in _RESHAPES_IN_PLACE or current_binding() is None:
        return
    with torch._C.DisableTorchFunction():
        target = written_tensor(name, args, kwargs)
        if target is None or not target.is_cpu or target.layout != torch.strided or storage_of(target).resizable():
            return
        memory = torch.empty(0, dtype=torch.uint8).set_(storage_of(target)).numpy()
    if any(np.may_share_memory(memory, array) for array in _shared_arrays.values()):
        stop_for("change the DataModule's data")


class ReadOnlyTensor(Tensor):
    """Writing to it, or to a view of it, stops the run. What is computed from it is a plain tensor."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _RESHAPES_IN_PLACE:  # they change this tensor, and not its memory
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if isinstance(written_tensor(name, args, kwargs), cls):
            stop_for("change the DataModule's data")
        shared_storages = []

        def unwrap(tensor: Tensor) -> Tensor:
            shared_storages.append(storage_of(tensor))
            return as_plain_tensor(tensor)

        def protect(result: Tensor | np.ndarray) -> Any:
            tensor = result.base if isinstance(result, np.ndarray) else result
            is_view = type(tensor) is Tensor and storage_of(tensor) in shared_storages
            return shared_to_read(result) if is_view else result

        plain_args, plain_kwargs = map_tensors(unwrap, (args, kwargs), cls)
        return map_tensors(protect, func(*plain_args, **plain_kwargs), Tensor | np.ndarray)
