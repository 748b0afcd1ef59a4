"""A copy of the user's module that can be thrown away. Unlike ``deepcopy``, it does not fail on one odd attribute."""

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
from collections import OrderedDict
from collections.abc import Callable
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
from lightning_compass.model.tracing.shared_data import MOST_BYTES_OF_STATE, bytes_of_data, shared_to_read
from lightning_compass.model.tracing.tensor_copies import TensorCopier

_IMMUTABLE = frozenset((type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device))
_SHARED = (type, ModuleType, enum.Enum, logging.Logger, logging.LoggerAdapter, Dataset, DataLoader, weakref.ref)
_CONNECTED = (Executor, threading.Thread, threading.Event, queue.Queue, multiprocessing.pool.Pool)
_CONTAINERS = frozenset((dict, OrderedDict, list, tuple))
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}


class Uncopied:
    """Stands for an open file, a pool or a connection. Using it counts as a write."""

    def __init__(self, kind: type) -> None:
        vars(self)["_kind"] = kind.__name__

    def _stop(self, *_: Any, **__: Any) -> Any:
        stop_for(f"use a {self._kind}, which cannot be copied")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as when it is copied or inspected
            raise AttributeError(name)
        return self._stop()

    __call__ = __enter__ = __exit__ = __iter__ = __next__ = __contains__ = __getitem__ = __setitem__ = _stop


class Copier:
    """Copies a module, and later whatever else refers to it, with each object copied once.

    Data sets, loaders, Python's loggers and classes are shared. So is what a closure or a weak reference holds, unless
    the module holds it too, as an attribute or in a list or dict. A DataModule's data is shared to read.

    Args:
        substitute: Gives what is to stand for an object, such as the Trainer, or ``None`` to copy it.
    """

    def __init__(self, module: nn.Module, substitute: Callable[[Any, "Copier"], Any]) -> None:
        self._substitute = substitute
        self._copies: dict[int, Any] = {}
        self._originals: list[Any] = []  # so that their ids stay taken
        self._bytes_left = math.inf  # of the DataModule's attribute that is being copied
        self._copied_modules: list[weakref.ref[nn.Module]] = []
        parts = list(module.modules())
        held = [value for each in parts for value in vars(each).values()]
        held += [item for each in held if type(each) in _CONTAINERS for item in _items_in(each)]
        self._owned = {id(each) for each in (*parts, *held) if type(each) not in _IMMUTABLE}
        self._tensor = TensorCopier(value for value in held if isinstance(value, Tensor))

    def forget(self) -> list[weakref.ref[nn.Module]]:
        """Let go of the copies, whose stand-in for the Trainer refers back to this object.

        Returns the modules among them, for `collect_leftovers`.
        """
        self._copies = {}
        self._originals = []
        self._owned = set()
        self._tensor = TensorCopier(())
        return self._copied_modules

    def take_for(self, other: Any, new: Any) -> None:
        """From now on ``new`` is the copy of ``other`` too."""
        self._copies[id(other)] = new

    def __call__(self, value: Any) -> Any:
        if type(value) in _IMMUTABLE:
            return value
        key = id(value)
        if key not in self._copies:
            self._originals.append(value)
            try:
                self._copies[key] = self._new(value)
            except (Exception, WriteStopped) as error:
                raise_if_fatal(error)
                self._copies[key] = Uncopied(type(value))
        return self._copies[key]

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind in (dict, OrderedDict, list, set):
            return self._filled(kind(), value) if value else kind()
        if kind is tuple:
            return tuple(map(self, value))
        if self._is_data(value):
            return shared_to_read(value)
        if kind is nn.Parameter:
            return nn.Parameter(self._tensor(value), value.requires_grad)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return self._tensor(value)
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            module = self._by_attributes(value)
            self._copied_modules.append(weakref.ref(module))
            return module
        if isinstance(value, FunctionType | MethodType | BuiltinMethodType):
            return self._function(value)
        if kind in (weakref.ref, weakref.WeakMethod) and self._reaches_the_module(value()):
            return kind(self(value()))  # an average of the weights may know them only so
        if kind in _LOCKS:
            return _LOCKS[kind]()
        if _is_shared(value):
            return value
        if (substitute := self._substitute(value, self)) is not None:
            return substitute
        if is_datamodule(value):
            return self._by_attributes(value, MOST_BYTES_OF_STATE)
        if _is_connected(value):
            return self._by_attributes(value) if _holds_only_values(value) else Uncopied(kind)
        return copy.deepcopy(value, self._copies) if hasattr(kind, "__deepcopy__") else self._rebuilt(value)

    def _is_data(self, value: Any) -> bool:
        """Whether this is an array beyond what is copied of a DataModule's attribute."""
        if self._bytes_left == math.inf:
            return False
        size = bytes_of_data(value)
        if size > self._bytes_left:
            return True
        self._bytes_left -= size
        return False

    def _filled(self, new: Any, old: Any) -> Any:
        self._copies[id(old)] = new
        if isinstance(old, dict):
            new.update({self(key): self(item) for key, item in list(old.items())})
        else:
            (new.extend if isinstance(old, list) else new.update)([self(item) for item in list(old)])
        return new

    def _by_attributes(self, old: Any, most_bytes: float = math.inf) -> Any:
        """Of the arrays in each attribute, ``most_bytes`` are copied and the rest are shared."""
        kind: Any = type(old)
        if hasattr(kind, "__del__"):  # it would clean up what is the original's
            kind = type(kind.__name__, (kind,), {"__del__": lambda _: None})
        new = self._copies[id(old)] = object.__new__(kind)
        outer_bytes_left = self._bytes_left
        for name, value in list(vars(old).items()):
            self._bytes_left = most_bytes
            vars(new)[name] = self(value)
        self._bytes_left = outer_bytes_left
        return new

    def _function(self, function: Any) -> Any:
        """A method or a closure of the module becomes the copy's."""
        if isinstance(function, MethodType):
            return MethodType(self(function.__func__), self(function.__self__))
        if not self._reaches_the_module(function):
            return function
        if isinstance(function, BuiltinMethodType):
            return getattr(self(function.__self__), function.__name__)
        old_cells = function.__closure__ or ()
        defaults = tuple(self(each) if self._reaches_the_module(each) else each for each in function.__defaults__ or ())
        cells = tuple(CellType() if self._reaches_the_module(_content(each)) else each for each in old_cells)
        new = FunctionType(function.__code__, function.__globals__, function.__name__, defaults or None, cells)
        new.__kwdefaults__, new.__dict__, self._copies[id(function)] = function.__kwdefaults__, vars(function), new
        for cell, old in zip(cells, old_cells, strict=True):
            if cell is not old:
                cell.cell_contents = self(old.cell_contents)
        return new

    def _reaches_the_module(self, value: Any, depth: int = 4) -> bool:
        if isinstance(value, MethodType | BuiltinMethodType):
            return id(value.__self__) in self._owned
        if isinstance(value, FunctionType):
            held = [*map(_content, value.__closure__ or ()), *(value.__defaults__ or ())] if depth else []
            return any(self._reaches_the_module(each, depth - 1) for each in held)
        return id(value) in self._owned

    def _rebuilt(self, value: Any) -> Any:
        """By the protocol of ``pickle``."""
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return value
        make, args, *optional = recipe
        state, items, pairs = [*optional, None, None, None][:3]
        new = self._copies[id(value)] = make(*map(self, args))
        if state is not None and hasattr(new, "__setstate__"):
            new.__setstate__(self(state))
        elif state is not None:
            for attributes in state if isinstance(state, tuple) else (state,):
                for name, item in (attributes or {}).items():
                    object.__setattr__(new, name, self(item))
        for item in items or ():
            new.append(self(item))
        for key, item in pairs or ():
            new[self(key)] = self(item)
        if hasattr(type(value), "check_transforms_match"):
            _undoes_the_originals_work(new, value)
        return new


def collect_leftovers(copies: list[weakref.ref[nn.Module]]) -> None:
    """Free the copies that nothing uses, but that refer to themselves, as a module with a hook of its own does."""
    # A collection takes long in a process that has torch, so it is made only if it is needed.
    if any(module() is not None for module in copies):
        gc.collect()


def _items_in(container: Any) -> list[Any]:
    return list(container.values() if isinstance(container, dict) else container)


def _content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _is_shared(value: Any) -> bool:
    is_stream = value is sys.stdout or value is sys.stderr
    is_dynamos = type(value).__module__.startswith("torch._dynamo")
    return is_stream or is_dynamos or isinstance(value, _SHARED) or _is_a_store_to_read(value)


def _is_a_store_to_read(value: Any) -> bool:
    if type(value).__module__.startswith("h5py.") and hasattr(value, "file"):
        return bool(value) and value.file.mode == "r"
    return isinstance(value, np.lib.npyio.NpzFile) or (isinstance(value, np.memmap) and not value.flags.writeable)


def _holds_only_values(value: Any) -> bool:
    """Such an object has no connection to close, whatever its ``__del__`` does."""
    has_own_del = isinstance(getattr(type(value), "__del__", None), FunctionType) and hasattr(value, "__dict__")
    return has_own_del and all(
        type(each) in _IMMUTABLE or type(each) in (Tensor, np.ndarray) for each in vars(value).values()
    )


def _is_connected(value: Any) -> bool:
    """An object with a ``__del__`` owns something outside itself, which a copy would close."""
    owns_something = hasattr(type(value), "__del__") and not isinstance(value, io.StringIO | io.BytesIO)
    return owns_something or isinstance(value, (*_CONNECTED, np.memmap))


def _undoes_the_originals_work(transform: Any, original: Any) -> None:
    """MONAI inverts a transform only through the very object that applied it, which for a loader's is the original."""
    kind = type(transform)

    def matches(applied: Any) -> bool:
        return original._transforms_match(applied) or kind._transforms_match(transform, applied)

    def check(applied: Any) -> None:
        kind.check_transforms_match(original if applied.get("id") == id(original) else transform, applied)

    vars(transform).update(_transforms_match=matches, check_transforms_match=check)  # MONAI 1.4 has only the second
