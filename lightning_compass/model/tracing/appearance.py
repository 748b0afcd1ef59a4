"""Seeing whether a module has changed, without running it.

Both functions return a list that means nothing but can be compared with an earlier one. `read_composition` is cheap,
and is taken round each of our runs. `read_appearance` also covers the weights' values and the module's settings. While
that stays the same from loop to loop, the guards need not be repeated.
"""

from collections.abc import Iterable, Mapping
from itertools import islice
from types import MethodType
from typing import Any

from torch import nn

from lightning_compass.model.guards.weights import checksum_module

_PLAIN_TYPES = frozenset((bool, int, float, str))
"""Attributes of these types are compared by value."""
_MAX_ITEMS = 64
"""Only so many items of a container are looked at, since it may hold a whole data set."""
_MAX_DEPTH = 3
"""How many levels are looked into: the module's attributes, a settings object among them, and a container in that."""


def read_composition(module: nn.Module, with_own_attributes: bool = False) -> list[Any]:
    """List what a step could change in its networks, besides writing to their weights.

    That is which objects the submodules, parameters and buffers are, and the submodules' plain attributes.

    Args:
        module: The user's module, or a copy.
        with_own_attributes: Include the plain attributes of the module itself, in which a step may count its batches.
    """
    composition: list[Any] = []
    for part in module.modules():
        composition.append(id(part))
        composition += map(id, part._parameters.values())
        composition += map(id, part._buffers.values())
        if with_own_attributes or part is not module:
            composition += [value for value in vars(part).values() if type(value) in _PLAIN_TYPES]
    return composition


def read_appearance(module: nn.Module, precision: str) -> list[Any]:
    """List the module's weights, buffers, parts and plain attributes, and those of the settings objects it holds."""
    attributes = []
    for name, value in vars(module).items():
        if not name.startswith("_") or name == "_hparams":
            attributes.append(value)
    return [
        precision,
        *checksum_module(module),
        *read_composition(module, with_own_attributes=True),
        *_flatten_to_plain_values(attributes, _MAX_DEPTH),
    ]


def _flatten_to_plain_values(value: Any, depth: int) -> list[Any]:
    """List the numbers and strings in a value. Any other object gives its type, and a function its identity too."""
    if isinstance(value, int | float | str | None):
        return [value]
    identity = 0
    if callable(value) and not isinstance(value, MethodType):  # a bound method is a new object each time
        identity = id(value)
    plain_values: list[Any] = [type(value), identity]
    if depth:
        for item in list(islice(_get_items(value), _MAX_ITEMS)):
            plain_values += _flatten_to_plain_values(item, depth - 1)
    return plain_values


def _get_items(value: Any) -> Iterable[Any]:
    """Return what a container or an object holds. A mapping on disk is not read, and may be closed."""
    if isinstance(value, Mapping):
        is_on_disk = hasattr(type(value), "close") or hasattr(type(value), "file")
        if is_on_disk:
            return ()
        return value.values()
    if isinstance(value, list | tuple):
        return value
    return getattr(value, "__dict__", {}).values()
