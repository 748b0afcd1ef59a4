"""Running a user's step once more without leaving a trace on the module."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import is_
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from lightning_compass.inputs.trees import plain
from lightning_compass.network.interception import Patch

_DEPTH, _MOST_SEARCHED, _MOST_COPIED = 4, 64, 2**16
_TORCH_OWN = frozenset(vars(nn.Module())) - {"_buffers", "_modules", "_parameters"}
_HOSTS = frozenset(("_trainer", "_fabric"))
_LEFT_ALONE = (type, nn.Module, Dataset, DataLoader, FunctionType, MethodType, ModuleType, Patch)


@contextmanager
def sandboxed(module: nn.Module) -> Iterator[None]:
    """Afterwards attributes, lists and metrics are as before, and nothing has been logged."""
    undo: list[Callable[[], Any]] = []
    for each in module.modules():
        # A layer's weights and statistics do not change in evaluation mode, and are most of the memory.
        is_layer = each is not module and type(each).__module__.startswith(("torch.", "monai.networks"))
        _note_attributes(each, undo, 0 if is_layer else _DEPTH)
    if hasattr(module, "log_dict"):
        vars(module).update(log=_ignore, log_dict=_ignore)
    try:
        yield
    finally:
        for restore in undo:
            restore()


def _note_attributes(owner: Any, undo: list[Callable[[], Any]], depth: int) -> None:
    attributes = vars(owner)
    undo.append(partial(_refill, attributes, dict(attributes)))
    for name, value in attributes.items() if depth else ():
        if name not in _TORCH_OWN and name not in _HOSTS:
            _note(value, undo, depth - 1)


def _note(value: Any, undo: list[Callable[[], Any]], depth: int) -> None:
    if isinstance(value, Tensor):
        if value.numel() <= _MOST_COPIED and not isinstance(value, nn.Parameter):
            undo.append(partial(_copy_back, value, plain(value).detach().clone()))
    elif isinstance(value, list | dict | set | deque | tuple):
        if not isinstance(value, tuple):
            undo.append(partial(_refill, value, dict(value) if isinstance(value, dict) else list(value)))
        for item in value.values() if isinstance(value, dict) else value:
            if not depth or len(value) > _MOST_SEARCHED:
                break
            _note(item, undo, depth - 1)
    elif depth and hasattr(value, "__dict__") and not isinstance(value, _LEFT_ALONE) and _is_users(value):
        _note_attributes(value, undo, depth)


def _is_users(value: Any) -> bool:
    """Loggers, files and locks hold state that must go on."""
    package = type(value).__module__.split(".")[0]
    is_shared = "lightning" in package or package in ("logging", "threading", "queue", "io", "_io", "tqdm", "enum")
    return not is_shared and isinstance(vars(value), dict)


def _refill(container: Any, content: Any) -> None:
    if isinstance(container, dict):
        if container.keys() == content.keys() and all(map(is_, container.values(), content.values())):
            return
        for key in [key for key in container if key not in content]:
            del container[key]
        for key, item in content.items():
            if key not in container or container[key] is not item:
                container[key] = item
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(content)


def _copy_back(tensor: Tensor, values: Tensor) -> None:
    with torch.inference_mode(), suppress(RuntimeError):  # an expanded tensor cannot have been written to
        plain(tensor).data.copy_(values)


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass
