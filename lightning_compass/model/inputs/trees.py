"""Reaching the tensors inside a batch or an output, however they are nested.

A *tree* is any nesting of tuples, lists, mappings, dataclasses, and objects that Lightning moves by their ``to``. What
is none of these is a *leaf*. No function here changes the tree that it is given.
"""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor

Path = tuple[Any, ...]
"""The keys and indices that lead to a leaf."""


def list_leaves_with_paths(tree: Any, path: Path = ()) -> list[tuple[Path, Any]]:
    """List the leaves, each with its path."""
    if isinstance(tree, Mapping):
        items = list(tree.items())
    elif names := list_attribute_names(tree):
        items = [(name, getattr(tree, name)) for name in names]
    elif isinstance(tree, list | tuple):
        keys = getattr(tree, "_fields", range(len(tree)))
        items = list(zip(keys, tree, strict=True))
    else:
        return [(path, tree)]

    found_leaves = []
    for key, item in items:
        found_leaves += list_leaves_with_paths(item, (*path, key))
    return found_leaves


def get_at_path(tree: Any, path: Path) -> Any:
    """Return what lies at ``path``."""
    for key in path:
        if isinstance(tree, Mapping) or isinstance(key, int):
            tree = tree[key]
        else:
            tree = getattr(tree, key)
    return tree


def replace_at_path(tree: Any, path: Path, leaf: Any) -> Any:
    """Copy the containers on the way to ``path``, and put ``leaf`` there."""
    if not path:
        return leaf
    key = path[0]
    item = leaf
    if len(path) > 1:
        item = replace_at_path(get_at_path(tree, (key,)), path[1:], leaf)

    if isinstance(tree, tuple):
        if hasattr(tree, "_replace"):
            return tree._replace(**{key: item})
        return (*tree[:key], item, *tree[key + 1 :])
    if isinstance(tree, Mapping | list):
        changed: Any = copy.copy(tree) if isinstance(tree, MutableMapping | list) else dict(tree)
        changed[key] = item
        return changed
    tree = copy.copy(tree)
    object.__setattr__(tree, key, item)  # a dataclass may be frozen
    return tree


def leaves(tree: Any) -> list[Any]:
    """List the leaves. The tracer calls this for each of torch's operations, so it builds no paths."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, Mapping):
        tree = list(tree.values())
    elif names := list_attribute_names(tree):
        tree = [getattr(tree, name) for name in names]
    if not isinstance(tree, list | tuple):
        return [tree]
    return [leaf for item in tree for leaf in leaves(item)]


def tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def map_children(function: Callable[[Any], Any], tree: Any) -> Any:
    """Copy a container with ``function`` applied to each of its items. A leaf is returned as it is."""
    if isinstance(tree, list | tuple):
        items = [function(item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Mapping):
        mapping = copy.copy(tree) if isinstance(tree, MutableMapping) else {}
        for key, item in tree.items():
            mapping[key] = function(item)
        return mapping
    if names := list_attribute_names(tree):
        tree = copy.copy(tree)
        for name in names:
            object.__setattr__(tree, name, function(getattr(tree, name)))
    return tree


def map_tensors(function: Callable[[Any], Any], tree: Any, kind: Any = Tensor) -> Any:
    """Copy the containers, with ``function`` applied to each leaf of the type ``kind``."""
    if isinstance(tree, kind):
        return function(tree)
    return map_children(lambda item: map_tensors(function, item, kind), tree)


def clone_tree(tree: Any) -> Any:
    """Copy the containers, and the tensors and NumPy arrays in them."""
    return map_tensors(_copy_array, tree, Tensor | np.ndarray)


def _copy_array(array: Tensor | np.ndarray) -> Tensor | np.ndarray:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def replace_tensor(tree: Any, old: Tensor, new: Tensor) -> Any:
    """Copy the containers, with ``new`` wherever the very tensor ``old`` was."""
    return map_tensors(lambda tensor: new if tensor is old else tensor, tree)


def count_storage_bytes(tree: Any) -> int:
    """Count the memory that the tensors keep alive, which for a view is all of its storage."""
    return sum(as_plain_tensor(tensor).untyped_storage().nbytes() for tensor in tensors(tree))


def are_nearly_equal(found: Any, expected: Any) -> bool:
    """Say whether two trees hold the same tensors, up to the rounding of float32."""
    found_tensors = tensors(found)
    expected_tensors = tensors(expected)
    if len(found_tensors) != len(expected_tensors):
        return False
    for found_tensor, expected_tensor in zip(found_tensors, expected_tensors, strict=True):
        values = as_plain_tensor(found_tensor).float()
        reference = as_plain_tensor(expected_tensor).float()
        if values.shape != reference.shape:
            return False
        is_close = not reference.numel() or (values - reference).abs().max() <= 1e-5 * reference.abs().max()
        if not is_close:
            return False
    return True


def list_attribute_names(tree: Any) -> list[str]:
    """List the fields of a dataclass, or of an object with a ``to`` method. Anything else has none."""
    kind = type(tree)
    if is_dataclass(kind):
        return [field.name for field in fields(tree)]
    if not hasattr(kind, "to") or isinstance(tree, Tensor | nn.Module | Mapping | list | tuple):
        return []

    names = list(getattr(tree, "__dict__", ()))
    for base in kind.__mro__:
        for slot in vars(base).get("__slots__", ()):
            if not slot.startswith("__") and hasattr(tree, slot):
                names.append(slot)
    return names
