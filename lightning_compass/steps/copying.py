"""A copy of the user's module that can be thrown away. Unlike ``deepcopy``, it does not fail on one odd attribute."""

import copy
import enum
import io
import logging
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

from lightning_compass.steps.writes import WriteStopped, stop_for

_IMMUTABLE = frozenset((type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device))
_SHARED = (type, ModuleType, enum.Enum, logging.Logger, logging.LoggerAdapter, Dataset, DataLoader, weakref.ref)
_CONNECTED = (Executor, threading.Thread, threading.Event, queue.Queue, multiprocessing.pool.Pool)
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

    Data sets, loaders, Python's loggers and classes are shared. So is what a closure holds, unless the module holds
    it too.

    Args:
        substitute: Gives what is to stand for an object, such as the Trainer, or ``None`` to copy it.
    """

    def __init__(self, module: nn.Module, substitute: Callable[[Any, "Copier"], Any]) -> None:
        self._substitute = substitute
        self._copies: dict[int, Any] = {}
        self._originals: list[Any] = []  # so that their ids stay taken
        parts = list(module.modules())
        held = [value for each in parts for table in (vars(each), each._parameters) for value in table.values()]
        self._owned = {id(each) for each in (*parts, *held) if type(each) not in _IMMUTABLE}

    def __call__(self, value: Any) -> Any:
        if type(value) in _IMMUTABLE:
            return value
        if id(value) not in self._copies:
            self._originals.append(value)
            try:
                self._copies[id(value)] = self._new(value)
            except (MemoryError, torch.cuda.OutOfMemoryError):
                raise
            except (Exception, WriteStopped):
                self._copies[id(value)] = Uncopied(type(value))
        return self._copies[id(value)]

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind in (dict, OrderedDict, list, set):
            return self._filled(kind(), value) if value else kind()
        if kind is tuple:
            return tuple(map(self, value))
        if kind is nn.Parameter:
            return nn.Parameter(value.detach().clone(), value.requires_grad)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            return value.detach().clone()
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            return self._module(value)
        if isinstance(value, FunctionType | MethodType | BuiltinMethodType):
            return self._function(value)
        if kind in _LOCKS:
            return _LOCKS[kind]()
        if _is_shared(value):
            return value
        if (substitute := self._substitute(value, self)) is not None:
            return substitute
        if _is_connected(value):
            return Uncopied(kind)
        return copy.deepcopy(value, self._copies) if hasattr(kind, "__deepcopy__") else self._rebuilt(value)

    def _filled(self, new: Any, old: Any) -> Any:
        self._copies[id(old)] = new
        if isinstance(old, dict):
            new.update({self(key): self(item) for key, item in list(old.items())})
        else:
            (new.extend if isinstance(old, list) else new.update)([self(item) for item in list(old)])
        return new

    def _module(self, module: nn.Module) -> nn.Module:
        kind: Any = type(module)
        if hasattr(kind, "__del__"):  # it would clean up what is the original's
            kind = type(kind.__name__, (kind,), {"__del__": lambda _: None})
        new = self._copies[id(module)] = object.__new__(kind)
        vars(new).update({name: self(value) for name, value in list(vars(module).items())})
        return new

    def _function(self, function: Any) -> Any:
        """A method or a closure of the module becomes the copy's."""
        if isinstance(function, MethodType):
            return MethodType(self(function.__func__), self(function.__self__))
        if not self._reaches_the_module(function):
            return function
        if isinstance(function, BuiltinMethodType):
            return getattr(self(function.__self__), function.__name__)
        old_cells = function.__closure__
        cells = tuple(CellType() if self._reaches_the_module(_content(each)) else each for each in old_cells)
        new = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
        new.__kwdefaults__, new.__dict__, self._copies[id(function)] = function.__kwdefaults__, vars(function), new
        for cell, old in zip(cells, old_cells, strict=True):
            if cell is not old:
                cell.cell_contents = self(old.cell_contents)
        return new

    def _reaches_the_module(self, value: Any, depth: int = 4) -> bool:
        if isinstance(value, MethodType | BuiltinMethodType):
            return id(value.__self__) in self._owned
        if isinstance(value, FunctionType):
            cells = value.__closure__ or () if depth else ()
            return any(self._reaches_the_module(_content(each), depth - 1) for each in cells)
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


def _content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _is_shared(value: Any) -> bool:
    is_stream = value is sys.stdout or value is sys.stderr
    is_read_only = isinstance(value, np.memmap) and not value.flags.writeable
    return is_stream or is_read_only or isinstance(value, _SHARED) or type(value).__module__.startswith("torch._dynamo")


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
