"""Tensors inside nested tuples, lists, mappings, dataclasses, and other objects that Lightning moves by ``to``."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor

Path = tuple[Any, ...]
"""The keys and indices that lead to a leaf."""


def with_paths(tree: Any, path: Path = ()) -> list[tuple[Path, Any]]:
    if isinstance(tree, Mapping):
        items = list(tree.items())
    elif names := attribute_names(tree):
        items = [(name, getattr(tree, name)) for name in names]
    elif isinstance(tree, list | tuple):
        items = list(zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True))
    else:
        return [(path, tree)]
    return [found for key, item in items for found in with_paths(item, (*path, key))]


def at_path(tree: Any, path: Path) -> Any:
    for key in path:
        tree = tree[key] if isinstance(tree, Mapping) or isinstance(key, int) else getattr(tree, key)
    return tree


def replaced_at(tree: Any, path: Path, leaf: Any) -> Any:
    """A copy of the containers on the way to ``path``, with ``leaf`` there."""
    if not path:
        return leaf
    key, item = path[0], replaced_at(at_path(tree, path[:1]), path[1:], leaf) if path[1:] else leaf
    if isinstance(tree, tuple):
        return tree._replace(**{key: item}) if hasattr(tree, "_replace") else (*tree[:key], item, *tree[key + 1 :])
    if isinstance(tree, Mapping | list):
        changed: Any = copy.copy(tree) if isinstance(tree, MutableMapping | list) else dict(tree)
        changed[key] = item
        return changed
    tree = copy.copy(tree)
    object.__setattr__(tree, key, item)
    return tree


def leaves(tree: Any) -> list[Any]:
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, Mapping):
        tree = list(tree.values())
    elif names := attribute_names(tree):
        tree = [getattr(tree, name) for name in names]
    return [leaf for item in tree for leaf in leaves(item)] if isinstance(tree, list | tuple) else [tree]


def tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def map_children(function: Callable[[Any], Any], tree: Any) -> Any:
    """A copy of a container with ``function`` applied to each item. Anything else stays as it is."""
    if isinstance(tree, list | tuple):
        items = [function(item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Mapping):
        mapping = copy.copy(tree) if isinstance(tree, MutableMapping) else {}
        for key, item in tree.items():
            mapping[key] = function(item)
        return mapping
    if names := attribute_names(tree):
        tree = copy.copy(tree)
        for name in names:
            object.__setattr__(tree, name, function(getattr(tree, name)))
    return tree


def map_tensors(function: Callable[[Any], Any], tree: Any, kind: Any = Tensor) -> Any:
    """A copy of the containers, with ``function`` applied to each tensor."""
    if isinstance(tree, kind):
        return function(tree)
    return map_children(lambda item: map_tensors(function, item, kind), tree)


def cloned(tree: Any) -> Any:
    return map_tensors(
        lambda each: each.clone() if isinstance(each, Tensor) else each.copy(), tree, Tensor | np.ndarray
    )


def replaced(tree: Any, old: Tensor, new: Tensor) -> Any:
    return map_tensors(lambda tensor: new if tensor is old else tensor, tree)


def byte_count(tree: Any) -> int:
    return sum(as_plain_tensor(tensor).untyped_storage().nbytes() for tensor in tensors(tree))


def nearly_equal(found: Any, expected: Any) -> bool:
    """Equal up to the rounding of float32."""
    ours, theirs = ([as_plain_tensor(tensor).float() for tensor in tensors(tree)] for tree in (found, expected))
    return [a.shape for a in ours] == [b.shape for b in theirs] and all(
        (a - b).abs().max() <= 1e-5 * b.abs().max() for a, b in zip(ours, theirs, strict=True) if b.numel()
    )


def attribute_names(tree: Any) -> list[str]:
    """The fields of a dataclass, or of an object with a ``to`` method. Empty for anything else."""
    kind = type(tree)
    if is_dataclass(kind):
        return [each.name for each in fields(tree)]
    if not hasattr(kind, "to") or isinstance(tree, Tensor | nn.Module | Mapping | list | tuple):
        return []
    slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ()) if not name.startswith("__")]
    return [*getattr(tree, "__dict__", ()), *(name for name in slots if hasattr(tree, name))]
