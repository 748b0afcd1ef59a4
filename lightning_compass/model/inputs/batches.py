"""Finding the image, the true mask and other fields in a user's batch.

A batch may be a tensor, a tuple, a dict or a dataclass, nested in any way. `Batch` finds its parts by the usual names
and positions, and raises an error that names ``target=`` where it cannot tell.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass._wording import as_label
from lightning_compass.model.inputs.trees import (
    Path,
    clone_tree,
    get_at_path,
    list_attribute_names,
    list_leaves_with_paths,
    map_children,
    map_tensors,
    replace_at_path,
    tensors,
)

IMAGE_KEYS = ("image", "images", "img", "imgs", "input", "inputs", "x", "pixel_values")
"""The usual names of the image in a batch."""

MASK_KEYS = ("label", "labels", "mask", "masks", "seg", "segmentation", "target", "targets", "y", "gt")
"""The usual names of the true mask."""


class Batch:
    """A batch as the step gets it. Its length is its number of rows.

    Args:
        values: The batch, on the model's device.
        unrounded: The same before a half-precision Trainer rounded it, from which numbers and masks are read.
        seen_image: Where the network was seen to take its input from, for a batch whose keys do not say.
    """

    def __init__(self, values: Any, unrounded: Any = None, seen_image: Path | None = None) -> None:
        self.values = values
        self._unrounded = unrounded
        self._seen_image = seen_image

    def snapshot(self) -> "Batch":
        """Return a copy that the step's in-place changes do not reach."""
        return type(self)(clone_tree(self.values), self._unrounded, self._seen_image)

    def in_new_containers(self) -> "Batch":
        """Return the same tensors in new containers, so that a step may pop them from one batch and not the other."""
        return Batch(map_tensors(lambda tensor: tensor, self.values), self._unrounded, self._seen_image)

    def with_image_at(self, path: Sequence[Any] | None) -> "Batch":
        """Return this batch with its image at ``path``, if it has a tensor there that could be one."""
        if path is None or tuple(path) not in self.maps:
            return self
        return Batch(self.values, self._unrounded, tuple(path))

    @cached_property
    def maps(self) -> dict[Path, Tensor]:
        """The tensors that could be images or masks."""
        maps = {}
        for path, tensor in self._find_tensors().items():
            if tensor.ndim > 2 and not _is_affine(path, tensor):
                maps[path] = tensor
        return maps

    @cached_property
    def image_path(self) -> Path | None:
        """Where the image is, or ``None`` if several tensors could be it."""
        if self._seen_image is not None:
            return self._seen_image
        if isinstance(self.values, Tensor):
            return ()
        if isinstance(self.values, list | tuple) and (leaves := list_leaves_with_paths(self.values)):
            path, first_leaf = leaves[0]
            if len(path) == 1 and isinstance(first_leaf, Tensor):
                return path

        # Alone, a map under another key may be the image. Beside a named image it is a prompt or a weight.
        not_masks = [path for path in self.maps if not self.is_mask(path)]
        named_as_image = [path for path in not_masks if _is_named(path, IMAGE_KEYS)]
        candidates = named_as_image or not_masks
        return candidates[0] if len(candidates) == 1 else None

    @property
    def image(self) -> Tensor | None:
        if self.image_path is None:
            return None
        return get_at_path(self.values, self.image_path)

    @cached_property
    def main_path(self) -> Path:
        """Where the image is or, failing that, the tensor that is most like one."""
        if self.image_path is not None:
            return self.image_path
        by_path = self._find_tensors()
        if not by_path:
            raise ValueError(f"The batch ({self.describe()}) holds no tensor. Yield tensors, tuples or dicts of them.")

        def rate_likeness(path: Path) -> tuple[bool, int, bool]:
            return not self.is_mask(path), by_path[path].ndim, by_path[path].is_floating_point()

        return max(by_path, key=rate_likeness)

    @property
    def main_tensor(self) -> Tensor:
        return get_at_path(self.values, self.main_path)

    @property
    def grid(self) -> tuple[int, ...]:
        """The image's spatial shape."""
        shape = self.main_tensor.shape
        has_channels = len(shape) > 3
        return tuple(shape[2:] if has_channels else shape[1:])

    def find_holder(self, tensor: Any) -> Any:
        """Return what carries a tensor's affine and file name: TorchIO's dict around it, or the tensor itself."""
        for values in (self.values, self._unrounded):
            for path, leaf in list_leaves_with_paths(values):
                if leaf is tensor and path[-1:] == ("data",) and "affine" in get_at_path(values, path[:-1]):
                    return get_at_path(values, path[:-1])
        return tensor

    def __len__(self) -> int:
        return len(self.main_tensor)

    def describe(self) -> str:
        """Say what the batch holds, for an error."""
        if isinstance(self.values, Mapping):
            return f"keys {list(self.values)}"
        if names := list_attribute_names(self.values):
            return f"fields {names}"
        if isinstance(self.values, list | tuple):
            return f"{len(self.values)} items"
        return type(self.values).__name__

    def with_image(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        """Return a batch whose image has been through ``change``, such as a flip."""
        values = replace_at_path(self.values, self.main_path, change(self.main_tensor))
        return Batch(values, None, self._seen_image)

    def rows(self, rows: slice) -> "Batch":
        """Return a batch of some rows."""
        values = _take_rows(self.values, rows, len(self), is_top=True)
        unrounded = _take_rows(self._unrounded, rows, len(self), is_top=True)
        return Batch(values, unrounded, self._seen_image)

    def at_most(self, cases: int) -> "Batch":
        """Return a batch of the first rows, up to this many."""
        if len(self) <= cases:
            return self
        return self.rows(slice(cases))

    def row(self, index: int) -> "Batch":
        return self.rows(slice(index, index + 1))

    def has(self, key: str | int) -> bool:
        """Say whether the batch has this key, attribute or index."""
        if isinstance(self.values, Mapping):
            return key in self.values
        if isinstance(key, str):
            return key in (*list_attribute_names(self.values), *getattr(self.values, "_fields", ()))
        is_index = isinstance(self.values, list | tuple) and isinstance(key, int)
        return is_index and -len(self.values) <= int(key) < len(self.values)

    def field(self, key: str | int, purpose: str) -> Any:
        """Return the field that the user named. If it is missing, the error says what ``purpose`` it was to serve."""
        if not self.has(key):
            raise ValueError(
                f"The batch ({self.describe()}) has no {key!r}, which is to give {purpose}. Add it to the data set, "
                "or name a key that is there (an index, for tuple batches)."
            )
        return self.read(lambda values: get_at_path(values, (key,)))

    def read_labels(self, key: str | int, purpose: str) -> list[str]:
        """Return a field as one text for each row. The tensor 1, the float 1.0 and the string "1" are one label."""
        column = self.field(key, purpose)
        items = column.tolist() if hasattr(column, "tolist") else column
        message = f"batch[{key!r}] is to give {purpose}, so it must hold one string or number for each case."
        if not isinstance(items, Sequence) or isinstance(items, str) or not self.may_hold(len(items)):
            raise ValueError(message)

        labels = []
        for item in items:
            if isinstance(item, list) and len(item) == 1:
                item = item[0]
            if isinstance(item, list | tuple | Tensor) or item != item:  # only NaN differs from itself
                raise ValueError(message)
            labels.append(as_label(item))
        return labels

    def read(self, reader: Callable[[Any], Any]) -> Any:
        """Apply ``reader`` to the batch. What comes out in half precision is read again from before the rounding.

        In bfloat16 the patient 12,345 is 12,352, and a measured volume loses its third digit.
        """
        result = reader(self.values)
        is_rounded = any(tensor.dtype in (torch.bfloat16, torch.float16) for tensor in tensors(result))
        if not is_rounded or self._unrounded is None:
            return result

        # A transfer hook may have changed a mask since, so the earlier one must round to it.
        exact_result = reader(self._unrounded)
        for exact, rounded in zip(tensors(exact_result), tensors(result), strict=False):
            if exact.ndim >= 3 and not _rounds_to(exact, rounded):
                return result
        return exact_result

    @cached_property
    def target_path(self) -> Path:
        """Where the batch's one mask is or, if there is none, its one measured number."""
        by_path = self._find_tensors()
        candidates = [path for path in by_path if self.is_mask(path)]
        if not candidates and isinstance(self.values, list | tuple):
            candidates = [path for path in by_path if len(path) == 1 and path != self.image_path]

        targets = [path for path in candidates if path in self.maps]
        if not targets:
            targets = [path for path in candidates if len(path) == 1]
        if len(targets) > 1 and self.image is not None:  # a box or a coarser copy is not the mask
            of_image_size = [path for path in targets if by_path[path].shape[-2:] == self.image.shape[-2:]]
            targets = of_image_size or targets
        if len(targets) == 1:
            return targets[0]

        problem = "no mask"
        if targets:
            keys = [path[0] if len(path) == 1 else path for path in targets]
            problem = f"several tensors that could be the mask, at {keys}"
        raise ValueError(
            f"The batch ({self.describe()}) has {problem}. Use (image, mask) or the keys 'image' and "
            "'label', or pass target=lambda batch: batch[...] to CompassCallback."
        )

    def target(self, reader: Callable[[Any], Any] | None) -> Any:
        """Return the rows' truths, through the user's ``target=`` if there is one."""
        return self.read(reader or (lambda values: get_at_path(values, self.target_path)))

    def may_hold(self, cases: int) -> bool:
        """Say whether a column of this length has an item for each case."""
        return cases == len(self)

    def is_mask(self, path: Path) -> bool:
        """Say whether the tensor at ``path`` is declared or named as a mask."""
        holder = get_at_path(self.values, path[:-1])
        if path[-1:] == ("data",) and isinstance(holder, Mapping) and isinstance(holder.get("type"), list):
            return holder["type"][0] == "label"  # TorchIO says which of a subject's images are masks
        return _is_named(path, MASK_KEYS)

    def _find_tensors(self) -> dict[Path, Tensor]:
        return {path: leaf for path, leaf in list_leaves_with_paths(self.values) if isinstance(leaf, Tensor)}


def _is_named(path: Path, keys: Sequence[str]) -> bool:
    """Say whether the last name in ``path``, leaving out TorchIO's ``"data"``, is one of ``keys``."""
    names = [key.lower() for key in path if isinstance(key, str)]
    if len(names) > 1 and names[-1] == "data":
        names.pop()
    return bool(names) and names[-1] in keys


def _rounds_to(exact: Tensor, rounded: Tensor) -> bool:
    if exact.shape != rounded.shape:
        return False
    return torch.equal(as_plain_tensor(exact).to(rounded.dtype).cpu(), as_plain_tensor(rounded).cpu())


def _is_affine(path: Path, tensor: Tensor) -> bool:
    """Tell a stack of affines from a batch of tiny images: by its name, or without one by its last row."""
    if tensor.shape[1:] not in ((4, 4), (3, 3)) or not tensor.is_floating_point():
        return False
    if path and isinstance(path[-1], str):
        return "affine" in path[-1] or "xyz" in path[-1]
    return tensor.shape[1] == 4 and as_plain_tensor(tensor)[:, 3].tolist() == [[0, 0, 0, 1]] * len(tensor)


def _take_rows(tree: Any, rows: slice, size: int, is_top: bool = False) -> Any:
    """Select ``rows`` from everything in ``tree`` that has an item for each of the batch's ``size`` rows."""
    if isinstance(tree, Tensor | np.ndarray):
        has_batch_axis = tree.ndim and len(tree) == size
        return tree[rows] if has_batch_axis else tree
    if isinstance(tree, list | tuple) and not is_top and _is_list_of_cases(tree, size):
        return tree[rows]
    return map_children(lambda item: _take_rows(item, rows, size), tree)


def _is_list_of_cases(items: Sequence[Any], size: int) -> bool:
    """Tell a list with an item for each case from a list of collated fields, each of which has a row for each case.

    A tensor with two axes in a list is taken for one case's points or boxes.
    """
    if len(items) != size or hasattr(items, "_fields"):
        return False
    are_collated = [tensor.ndim not in (0, 2) and len(tensor) == size for tensor in tensors(items)]
    return not (are_collated and all(are_collated))
