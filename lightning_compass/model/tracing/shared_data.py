"""Sharing a DataModule's data with its copy, which may read it but not change it.

A DataModule's small attributes are state, such as a counter, and are copied. Its large ones are data, which may fill
most of the memory. The copy gets a read-only view of those, and a run that tries to write to one is stopped, just as if
it were about to write a file.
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
from lightning_compass.model.tracing.storages import find_written_tensor, get_storage

MAX_BYTES_OF_STATE = 2**20
"""How much of the arrays in one attribute is copied."""
_RESHAPES_IN_PLACE = frozenset(("squeeze_", "unsqueeze_", "transpose_", "t_", "detach_"))
"""These in-place operations change the tensor object, and not its memory."""
_shared_arrays: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()
"""The read-only views of NumPy arrays that copies still hold, by their ``id``."""


def count_data_bytes(value: Any) -> int:
    """Return the size of a tensor, an array, a table or a picture, and 0 for anything else."""
    kind = type(value)
    if isinstance(value, Tensor):
        if value.layout != torch.strided or isinstance(value, nn.Parameter):
            return 0
        return as_plain_tensor(value).nbytes
    if isinstance(value, np.ndarray):
        return value.nbytes
    if hasattr(kind, "getbands"):  # an image of Pillow's
        return int(value.width * value.height * len(value.getbands()))
    if hasattr(kind, "GetNumberOfPixels"):  # an image of SimpleITK's
        return int(value.GetNumberOfPixels() * value.GetNumberOfComponentsPerPixel() * value.GetSizeOfPixelComponent())
    if hasattr(kind, "__array__") or kind is bytearray:
        return sys.getsizeof(value)
    return 0


def share_read_only(data: Any) -> Any:
    """Return the data without copying it. A plain tensor or an array will refuse writes; other kinds have no way to."""
    if type(data) is Tensor:
        return data.detach().as_subclass(ReadOnlyTensor)
    if isinstance(data, np.ndarray):
        view = data.view()
        view.flags.writeable = False
        _shared_arrays[id(view)] = view
        return view
    return data


def is_refused_write(error: BaseException) -> bool:
    """Whether this is NumPy's error for a write to an array that is shared read-only."""
    return bool(_shared_arrays) and isinstance(error, ValueError) and "is read-only" in str(error)


def stop_write_to_shared_array(name: str, args: Any, kwargs: Any) -> None:
    """Stop one of our runs if torch's function of this name is about to write to a shared NumPy array.

    NumPy's flag is not enough, since ``torch.from_numpy`` makes a writable tensor even of a read-only array. The tracer
    calls this before each operation.
    """
    if not _shared_arrays or name in _RESHAPES_IN_PLACE or current_binding() is None:
        return
    with torch._C.DisableTorchFunction():
        target = find_written_tensor(name, args, kwargs)
        if target is None or not target.is_cpu or target.layout != torch.strided:
            return
        storage = get_storage(target)
        if storage.resizable():  # memory that torch has borrowed from NumPy never is
            return
        memory = torch.empty(0, dtype=torch.uint8).set_(storage).numpy()
    if any(np.may_share_memory(memory, array) for array in _shared_arrays.values()):
        stop_for("change the DataModule's data")


class ReadOnlyTensor(Tensor):
    """A tensor that stops the run if it, or a view of it, is written to. What is computed from it is a plain tensor.

    Torch has no flag for that, so this subclass looks at each operation on it.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if name in _RESHAPES_IN_PLACE:  # they must act on this very object, and not on a plain view of it
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if isinstance(find_written_tensor(name, args, kwargs), cls):
            stop_for("change the DataModule's data")
        shared_storages = []

        def unwrap(tensor: Tensor) -> Tensor:
            shared_storages.append(get_storage(tensor))
            return as_plain_tensor(tensor)

        def protect_if_view(result: Tensor | np.ndarray) -> Any:
            tensor = result.base if isinstance(result, np.ndarray) else result
            if type(tensor) is Tensor and get_storage(tensor) in shared_storages:
                return share_read_only(result)
            return result

        plain_args, plain_kwargs = map_tensors(unwrap, (args, kwargs), cls)
        return map_tensors(protect_if_view, func(*plain_args, **plain_kwargs), Tensor | np.ndarray)
