"""Tensors inside nested tuples, lists, mappings and dataclasses."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

Path = tuple[Any, ...]
"""The keys and indices that lead to a leaf."""


def with_paths(tree: Any, path: Path = ()) -> list[tuple[Path, Any]]:
    if isinstance(tree, Mapping):
        items = list(tree.items())
    elif _is_instance_of_dataclass(tree):
        items = [(each.name, getattr(tree, each.name)) for each in fields(tree)]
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
    key, item = path[0], replaced_at(at_path(tree, path[:1]), path[1:], leaf)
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
    elif _is_instance_of_dataclass(tree):
        tree = [getattr(tree, each.name) for each in fields(tree)]
    return [leaf for item in tree for leaf in leaves(item)] if isinstance(tree, list | tuple) else [tree]


def tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """A copy of the containers, with ``function`` applied to each tensor."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, list | tuple):
        items = [map_tensors(function, item, kind) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Mapping):
        mapping = copy.copy(tree) if isinstance(tree, MutableMapping) else {}
        for key, item in tree.items():
            mapping[key] = map_tensors(function, item, kind)
        return mapping
    if _is_instance_of_dataclass(tree):
        tree = copy.copy(tree)
        for each in fields(tree):
            object.__setattr__(tree, each.name, map_tensors(function, getattr(tree, each.name), kind))
    return tree


def cloned(tree: Any) -> Any:
    return map_tensors(lambda tensor: tensor.clone(), tree)


def replaced(tree: Any, old: Tensor, new: Tensor) -> Any:
    return map_tensors(lambda tensor: new if tensor is old else tensor, tree)


def plain(tensor: Tensor) -> Tensor:
    """Drop a subclass such as ``MetaTensor``, which copies its metadata in every operation."""
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)


def byte_count(tree: Any) -> int:
    return sum(plain(tensor).untyped_storage().nbytes() for tensor in tensors(tree))


def same_values(first: Any, second: Any, doubts: list[Tensor] | None = None) -> bool:
    """With ``doubts``, tensors on a device count as equal for now, and each adds a flag that is set if it is not."""
    ours, theirs = leaves(first), leaves(second)
    return len(ours) == len(theirs) and all(_same_leaf(a, b, doubts) for a, b in zip(ours, theirs, strict=True))


def nearly_equal(found: Any, expected: Any) -> bool:
    """Equal up to the rounding of float32."""
    ours, theirs = ([plain(tensor).float() for tensor in tensors(tree)] for tree in (found, expected))
    return [a.shape for a in ours] == [b.shape for b in theirs] and all(
        (a - b).abs().max() <= 1e-5 * b.abs().max() for a, b in zip(ours, theirs, strict=True) if b.numel()
    )


def _same_leaf(first: Any, second: Any, doubts: list[Tensor] | None) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return first is second or (isinstance(first, str | int | float | slice) and (first == second) is True)
    first, second = plain(first), plain(second)
    if len({(each.shape, each.device, each.dtype) for each in (first, second)}) > 1:
        return False
    if doubts is not None and not first.is_cpu:
        doubts.append((first != second).any())
        return True
    if first.is_cpu and first.dtype == torch.float32 and (first.detach().numpy() == second.detach().numpy()).all():
        return True  # several times quicker than torch.equal
    return torch.equal(first, second) or bool(first.isnan().any() and first.allclose(second, 0, 0, equal_nan=True))


def _is_instance_of_dataclass(tree: Any) -> bool:
    return is_dataclass(tree) and not isinstance(tree, type)
