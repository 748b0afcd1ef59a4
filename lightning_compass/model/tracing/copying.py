"""Making a copy of the user's module that can be thrown away.

``copy.deepcopy`` will not do. It fails on one odd attribute, such as an open file. It copies the Trainer and the data
sets with it. And it shares functions, so a hook or a closure in the copy would still change the original. The `Copier`
decides for each object whether to copy it, share it or put something in its place. Start at `Copier._make_copy`.
"""

import copy
import enum
import gc
import io
import logging
import math
import multiprocessing.pool
import queue
import sys
import threading
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Executor
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.model.host import is_datamodule
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import stop_for
from lightning_compass.model.tracing.shared_data import MAX_BYTES_OF_STATE, count_data_bytes, share_read_only
from lightning_compass.model.tracing.storages import get_storage

_IMMUTABLE_TYPES = frozenset((type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device))
"""A value of exactly one of these types is its own copy."""
_SHARED_TYPES = (type, ModuleType, enum.Enum, logging.Logger, logging.LoggerAdapter, Dataset, DataLoader, weakref.ref)
"""The copy uses the original's objects of these types."""
_CONNECTED_TYPES = (Executor, threading.Thread, threading.Event, queue.Queue, multiprocessing.pool.Pool, np.memmap)
"""These lead to other threads, processes or files, so they can be neither copied nor shared."""
_PLAIN_CONTAINER_TYPES = frozenset((dict, OrderedDict, list, tuple))
"""What a module holds in one of these counts as its own, just as an attribute does."""
_LOCK_FACTORIES = {type(make_lock()): make_lock for make_lock in (threading.Lock, threading.RLock)}
"""By a lock's type, how to make a new one."""
_MAX_CLOSURE_DEPTH = 4
"""Through how many nested closures a function is searched for a reference to the module."""


class Uncopied:
    """Stands in the copy for an open file, a pool or a connection. Using it counts as a write, and ends the run."""

    def __init__(self, kind: type) -> None:
        vars(self)["_kind"] = kind.__name__

    def _stop(self, *_: Any, **__: Any) -> Any:
        stop_for(f"use a {self._kind}, which cannot be copied")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as when it is copied or inspected
            raise AttributeError(name)
        return self._stop()

    # Python looks special methods up on the class, and not through __getattr__.
    __call__ = __enter__ = __exit__ = __iter__ = __next__ = __contains__ = __getitem__ = __setitem__ = _stop


class Copier:
    """Copies a module, and later whatever else refers to it, with each object copied once. Call it on what to copy.

    Data sets, loaders, Python's loggers and classes are shared. So is what a closure or a weak reference holds, unless
    the module holds it too, as an attribute or in a list or dict. A DataModule's data is shared read-only. Whatever
    fails to be copied becomes `Uncopied`.

    Args:
        module: The module, which tells what belongs to it. It is not copied until the copier is called on it.
        substitute: Gives what is to stand for an object, such as the Trainer, or ``None`` to copy it.
    """

    def __init__(self, module: nn.Module, substitute: Callable[[Any, "Copier"], Any]) -> None:
        self._substitute = substitute
        self._copies: dict[int, Any] = {}  # by the id of the original
        self._originals: list[Any] = []  # so that their ids stay taken
        self._bytes_left = math.inf  # of the DataModule's attribute that is being copied
        self._copied_modules: list[weakref.ref[nn.Module]] = []

        submodules = list(module.modules())
        held = _list_held_values(submodules)
        self._owned_ids = {id(value) for value in (*submodules, *held) if type(value) not in _IMMUTABLE_TYPES}
        self._tensor_copier = _TensorCopier(value for value in held if isinstance(value, Tensor))

    def __call__(self, value: Any) -> Any:
        """Return the copy of a value, which is the same object each time."""
        if type(value) in _IMMUTABLE_TYPES:
            return value
        key = id(value)
        if key not in self._copies:
            self._originals.append(value)
            try:
                self._copies[key] = self._make_copy(value)
            except (Exception, WriteStopped) as error:
                raise_if_fatal(error)
                self._copies[key] = Uncopied(type(value))
        return self._copies[key]

    def register_copy(self, original: Any, its_copy: Any) -> None:
        """Use this copy for ``original`` from here on.

        An object is registered before its contents are copied, since they may refer back to it.
        """
        self._copies[id(original)] = its_copy

    def forget(self) -> list[weakref.ref[nn.Module]]:
        """Let go of the copies, whose substitute for the Trainer refers back to this object.

        Returns:
            The modules among them, for `collect_leftovers`.
        """
        self._copies = {}
        self._originals = []
        self._owned_ids = set()
        self._tensor_copier = _TensorCopier(())
        return self._copied_modules

    def _make_copy(self, value: Any) -> Any:
        """Copy, share or replace one value, by the first rule that applies."""
        kind = type(value)
        if kind in (dict, OrderedDict, list, set):
            return self._copy_container(value)
        if kind is tuple:
            return tuple(map(self, value))
        if not self._take_from_budget(value):
            return share_read_only(value)

        if kind is nn.Parameter:
            return nn.Parameter(self._tensor_copier.copy(value), value.requires_grad)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return self._tensor_copier.copy(value)
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            module = self._copy_by_attributes(value)
            self._copied_modules.append(weakref.ref(module))
            return module

        if isinstance(value, FunctionType | MethodType | BuiltinMethodType):
            return self._copy_function(value)
        if kind in (weakref.ref, weakref.WeakMethod) and self._reaches_the_module(value()):
            return kind(self(value()))  # an average of the weights may know them only so
        if kind in _LOCK_FACTORIES:
            return _LOCK_FACTORIES[kind]()
        if _is_shared(value):
            return value

        substitute = self._substitute(value, self)
        if substitute is not None:
            return substitute
        if is_datamodule(value):
            return self._copy_by_attributes(value, MAX_BYTES_OF_STATE)
        if _is_connected(value):
            if _holds_only_values(value):
                return self._copy_by_attributes(value)
            return Uncopied(kind)
        if hasattr(kind, "__deepcopy__"):
            return copy.deepcopy(value, self._copies)
        return self._copy_by_pickle_protocol(value)

    def _take_from_budget(self, value: Any) -> bool:
        """Count an array against what is copied of a DataModule's attribute, and return whether it fits."""
        if self._bytes_left == math.inf:
            return True
        size = count_data_bytes(value)
        if size > self._bytes_left:
            return False
        self._bytes_left -= size
        return True

    def _copy_container(self, original: Any) -> Any:
        """Copy a dict, a list or a set."""
        new = type(original)()
        if not original:
            return new
        self.register_copy(original, new)
        if isinstance(original, dict):
            new.update({self(key): self(item) for key, item in list(original.items())})
            return new
        items = [self(item) for item in list(original)]
        if isinstance(original, list):
            new.extend(items)
        else:
            new.update(items)
        return new

    def _copy_by_attributes(self, original: Any, max_bytes: float = math.inf) -> Any:
        """Copy an object without calling its code. Of each attribute's arrays, those past ``max_bytes`` are shared."""
        kind: Any = type(original)
        if hasattr(kind, "__del__"):  # it would clean up what is the original's
            kind = type(kind.__name__, (kind,), {"__del__": lambda _: None})
        new = object.__new__(kind)
        self.register_copy(original, new)
        outer_bytes_left = self._bytes_left
        for name, value in list(vars(original).items()):
            self._bytes_left = max_bytes
            vars(new)[name] = self(value)
        self._bytes_left = outer_bytes_left
        return new

    def _copy_function(self, function: Any) -> Any:
        """Make a method or a closure of the module the copy's. Any other function is shared."""
        if isinstance(function, MethodType):
            return MethodType(self(function.__func__), self(function.__self__))
        if not self._reaches_the_module(function):
            return function
        if isinstance(function, BuiltinMethodType):
            return getattr(self(function.__self__), function.__name__)
        return self._copy_closure(function)

    def _copy_closure(self, function: FunctionType) -> FunctionType:
        """Rebuild a function with copies of those defaults and closed-over variables that belong to the module."""
        defaults = []
        for default in function.__defaults__ or ():
            if self._reaches_the_module(default):
                default = self(default)
            defaults.append(default)

        # A new cell is filled only once the function is registered, since its content may refer to the function.
        old_cells = function.__closure__ or ()
        cells = []
        for cell in old_cells:
            if self._reaches_the_module(_read_cell(cell)):
                cell = CellType()
            cells.append(cell)

        new = FunctionType(
            function.__code__, function.__globals__, function.__name__, tuple(defaults) or None, tuple(cells)
        )
        new.__kwdefaults__ = function.__kwdefaults__
        new.__dict__ = vars(function)
        self.register_copy(function, new)
        for cell, old_cell in zip(cells, old_cells, strict=True):
            if cell is not old_cell:
                cell.cell_contents = self(old_cell.cell_contents)
        return new

    def _reaches_the_module(self, value: Any, depth: int = _MAX_CLOSURE_DEPTH) -> bool:
        """Whether the value belongs to the module, or is a method or a closure of something that does."""
        if isinstance(value, MethodType | BuiltinMethodType):
            return id(value.__self__) in self._owned_ids
        if not isinstance(value, FunctionType):
            return id(value) in self._owned_ids
        if not depth:
            return False
        held = [*map(_read_cell, value.__closure__ or ()), *(value.__defaults__ or ())]
        return any(self._reaches_the_module(item, depth - 1) for item in held)

    def _copy_by_pickle_protocol(self, value: Any) -> Any:
        """Take an object apart as ``pickle`` would, and build a new one from copies of the parts."""
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):  # it is a global, which pickle stores by name
            return value
        construct, args, *optional = reduced
        state, list_items, dict_items = [*optional, None, None, None][:3]  # the last three may be left out
        new = construct(*map(self, args))
        self.register_copy(value, new)
        if state is not None:
            self._copy_state(state, new)
        for item in list_items or ():
            new.append(self(item))
        for key, item in dict_items or ():
            new[self(key)] = self(item)
        if hasattr(type(value), "check_transforms_match"):
            _let_invert_originals_work(new, value)
        return new

    def _copy_state(self, state: Any, new: Any) -> None:
        """Give an object a copy of a pickled state. The default one is a dict, or a pair of dicts if it has slots."""
        if hasattr(new, "__setstate__"):
            new.__setstate__(self(state))
            return
        if not isinstance(state, tuple):
            state = (state,)
        for attributes in state:
            for name, item in (attributes or {}).items():
                object.__setattr__(new, name, self(item))


def collect_leftovers(copies: list[weakref.ref[nn.Module]]) -> None:
    """Free the copies that nothing uses, but that refer to themselves, as a module with a hook of its own does."""
    # A collection takes long in a process that has torch, so it is made only if it is needed.
    if any(module() is not None for module in copies):
        gc.collect()


def _list_held_values(submodules: list[nn.Module]) -> list[Any]:
    """List the modules' attributes, and the items of those that are plain containers, which include the weights."""
    attributes: list[Any] = []
    for submodule in submodules:
        attributes += vars(submodule).values()
    items: list[Any] = []
    for attribute in attributes:
        if type(attribute) not in _PLAIN_CONTAINER_TYPES:
            continue
        if isinstance(attribute, dict):
            items += attribute.values()
        else:
            items += attribute
    return attributes + items


def _read_cell(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None


def _is_shared(value: Any) -> bool:
    """Whether the copy is to use the original's object."""
    is_stream = value is sys.stdout or value is sys.stderr
    is_of_torch_compile = type(value).__module__.startswith("torch._dynamo")
    return is_stream or is_of_torch_compile or isinstance(value, _SHARED_TYPES) or _is_a_read_only_store(value)


def _is_a_read_only_store(value: Any) -> bool:
    """Whether this is an HDF5 file or a part of one, an ``.npz`` file or a memory map, that is open only to read."""
    if type(value).__module__.startswith("h5py.") and hasattr(value, "file"):
        return bool(value) and value.file.mode == "r"
    return isinstance(value, np.lib.npyio.NpzFile) or (isinstance(value, np.memmap) and not value.flags.writeable)


def _is_connected(value: Any) -> bool:
    """Whether the object leads outside itself.

    One with a ``__del__`` owns something there, which a copy would close.
    """
    owns_something = hasattr(type(value), "__del__") and not isinstance(value, io.StringIO | io.BytesIO)
    return owns_something or isinstance(value, _CONNECTED_TYPES)


def _holds_only_values(value: Any) -> bool:
    """Whether an object with a ``__del__`` in Python holds only plain values, and so has no connection to close."""
    has_python_del = isinstance(getattr(type(value), "__del__", None), FunctionType)
    if not has_python_del or not hasattr(value, "__dict__"):
        return False
    kinds = map(type, vars(value).values())
    return all(kind in _IMMUTABLE_TYPES or kind in (Tensor, np.ndarray) for kind in kinds)


def _let_invert_originals_work(transform: Any, original: Any) -> None:
    """Let the copy of a MONAI transform invert what the original has applied.

    MONAI inverts a transform only through the very object that applied it, which for a loader's is the original. So
    the copy's two checks of that, one of them private, are replaced by ones that accept either object.
    """
    kind = type(transform)

    def matches(applied: Any) -> bool:
        return original._transforms_match(applied) or kind._transforms_match(transform, applied)

    def check(applied: Any) -> None:
        applier = original if applied.get("id") == id(original) else transform
        kind.check_transforms_match(applier, applied)

    vars(transform).update(_transforms_match=matches, check_transforms_match=check)  # MONAI 1.4 has only the second


class _TensorCopier:
    """Copies a module's tensors so that those which share memory still do, but without memory that none of them uses.

    A storage is copied whole if the module uses at least half of it, as with a ``state_dict`` beside the weights.
    Otherwise each view is copied alone, since it may be a few rows of a large data set.

    Args:
        held: The tensors that the module is known to hold.
    """

    def __init__(self, held: Iterable[Tensor]) -> None:
        distinct_views = {_identify_view(tensor): tensor for tensor in held if _is_dense(tensor)}
        self._bytes_used: Counter[torch.UntypedStorage] = Counter()
        for tensor in distinct_views.values():
            self._bytes_used[get_storage(tensor)] += tensor.nbytes
        self._copied_storages: dict[tuple[torch.UntypedStorage, torch.dtype], Tensor] = {}
        self._copied_views: dict[Hashable, Tensor] = {}

    def copy(self, tensor: Tensor) -> Tensor:
        """Return a new tensor with these values, and no gradient."""
        tensor = tensor.detach()
        if not _is_dense(tensor):
            return tensor.clone()
        storage = tensor.untyped_storage()
        key = (storage, tensor.dtype)
        if key not in self._copied_storages:
            bytes_used = max(self._bytes_used[storage], tensor.nbytes)
            if 2 * bytes_used < storage.nbytes():
                return self._copy_view_alone(tensor)
            length = storage.nbytes() // tensor.element_size()
            self._copied_storages[key] = tensor.as_strided((length,), (1,), 0).clone()
        return self._copied_storages[key].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).detach()

    def _copy_view_alone(self, tensor: Tensor) -> Tensor:
        key = _identify_view(tensor)
        if key not in self._copied_views:
            self._copied_views[key] = tensor.clone()
        return self._copied_views[key].detach()


def _is_dense(tensor: Tensor) -> bool:
    """Whether the tensor is an ordinary one, which its storage, shape and strides describe in full."""
    is_plain = type(tensor) in (Tensor, nn.Parameter)
    return is_plain and tensor.layout == torch.strided and not tensor.is_quantized and not tensor.is_nested


def _identify_view(tensor: Tensor) -> Hashable:
    """Return a key that is equal for tensors that show the same elements in the same way."""
    return get_storage(tensor), tensor.dtype, tensor.storage_offset(), tensor.shape, tensor.stride()
