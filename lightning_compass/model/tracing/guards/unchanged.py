"""What can be seen of a module without running it. While that stays the same, its checks need not be repeated."""

from collections.abc import Iterable, Mapping
from itertools import islice
from types import MethodType
from typing import Any

from torch import nn

from lightning_compass.model.guards.weights import checksum_module
from lightning_compass.model.tracing.stand_in import structure

_MOST_ITEMS = 64


def appearance_of(module: nn.Module, precision: str) -> list[Any]:
    """Its weights, buffers, parts and plain attributes, and those of the settings objects that it holds."""
    own = [value for name, value in vars(module).items() if not name.startswith("_") or name == "_hparams"]
    sums = checksum_module(module)
    return [precision, *sums, *structure(module, with_own_attributes=True), *_plain_values(own, depth=3)]


def _plain_values(value: Any, depth: int) -> list[Any]:
    if isinstance(value, int | float | str | None):
        return [value]
    items = list(islice(_items_in(value), _MOST_ITEMS)) if depth else []
    return [
        type(value),
        id(value) if callable(value) and not isinstance(value, MethodType) else 0,
        *(each for item in items for each in _plain_values(item, depth - 1)),
    ]


def _items_in(value: Any) -> Iterable[Any]:
    if isinstance(value, Mapping):
        is_on_disk = any(hasattr(type(value), name) for name in ("close", "file"))  # and perhaps closed
        return () if is_on_disk else value.values()
    return value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
