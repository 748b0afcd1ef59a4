"""Finding the image, the mask and other fields in a user's batch."""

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
    at_path,
    attribute_names,
    cloned,
    map_children,
    map_tensors,
    replaced_at,
    tensors,
    with_paths,
)

IMAGE_KEYS = ("image", "images", "img", "imgs", "input", "inputs", "x", "pixel_values")
MASK_KEYS = ("label", "labels", "mask", "masks", "seg", "segmentation", "target", "targets", "y", "gt")


class Batch:
    """A batch as the step gets it.

    Args:
        values: The batch, on the model's device.
        unrounded: The same before a half-precision Trainer rounded it, from which numbers and masks are read.
        seen_image: Where the network was seen to take its input from, for a batch whose keys do not say.
    """

    def __init__(self, values: Any, unrounded: Any = None, seen_image: Path | None = None) -> None:
        self.values = values
        self._unrounded, self._seen_image = unrounded, seen_image

    def snapshot(self) -> "Batch":
        """A copy that the step's in-place changes do not reach."""
        return type(self)(cloned(self.values), self._unrounded, self._seen_image)

    def in_new_containers(self) -> "Batch":
        """The same tensors, so that a step may take them out of one batch and leave them in the other."""
        return Batch(map_tensors(lambda each: each, self.values), self._unrounded, self._seen_image)

    def knowing_image(self, path: Sequence[Any] | None) -> "Batch":
        is_there = path is not None and tuple(path) in self.maps
        return Batch(self.values, self._unrounded, tuple(path or ())) if is_there else self

    @cached_property
    def maps(self) -> dict[Path, Tensor]:
        """The tensors that could be images or masks."""
        found = {path: leaf for path, leaf in with_paths(self.values) if isinstance(leaf, Tensor) and leaf.ndim > 2}
        return {path: leaf for path, leaf in found.items() if not _is_affine(path, leaf)}

    @cached_property
    def image_path(self) -> Path | None:
        if self._seen_image is not None:
            return self._seen_image
        if isinstance(self.values, Tensor):
            return ()
        if isinstance(self.values, list | tuple):
            first = [path for path, leaf in with_paths(self.values)[:1] if len(path) == 1 and isinstance(leaf, Tensor)]
            if first:
                return first[0]
        named = [path for path in self.maps if _is_named(path, IMAGE_KEYS)]
        others = [path for path in self.maps if not self.is_mask(path)]
        # Alone, a map under another key may be the image. Beside a named image it is a prompt or a weight.
        found = [path for path in named if path in others] or others
        return found[0] if len(found) == 1 else None

    @property
    def image(self) -> Tensor | None:
        return None if self.image_path is None else at_path(self.values, self.image_path)

    @cached_property
    def main_path(self) -> Path:
        """The image, or failing that the tensor most like one."""
        if self.image_path is not None:
            return self.image_path
        if not (found := {path: leaf for path, leaf in with_paths(self.values) if isinstance(leaf, Tensor)}):
            raise ValueError(f"The batch ({self.describe()}) holds no tensor. Yield tensors, tuples or dicts of them.")
        return max(found, key=lambda path: (not self.is_mask(path), found[path].ndim, found[path].is_floating_point()))

    @property
    def main_tensor(self) -> Tensor:
        return at_path(self.values, self.main_path)

    @property
    def grid(self) -> tuple[int, ...]:
        """The image's spatial shape."""
        shape = self.main_tensor.shape
        return tuple(shape[2:] if len(shape) > 3 else shape[1:])

    def holder_of(self, tensor: Any) -> Any:
        """What carries a tensor's affine and file name: TorchIO's dict around it, or the tensor itself."""
        for values in (self.values, self._unrounded):
            for path, leaf in with_paths(values):
                if leaf is tensor and path[-1:] == ("data",) and "affine" in at_path(values, path[:-1]):
                    return at_path(values, path[:-1])
        return tensor

    def __len__(self) -> int:
        return len(self.main_tensor)

    def describe(self) -> str:
        if isinstance(self.values, Mapping):
            return f"keys {list(self.values)}"
        if names := attribute_names(self.values):
            return f"fields {names}"
        return f"{len(self.values)} items" if isinstance(self.values, list | tuple) else type(self.values).__name__

    def with_image(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(replaced_at(self.values, self.main_path, change(self.main_tensor)), None, self._seen_image)

    def rows(self, rows: slice) -> "Batch":
        values, unrounded = (_rows(each, rows, len(self), is_top=True) for each in (self.values, self._unrounded))
        return Batch(values, unrounded, self._seen_image)

    def at_most(self, cases: int) -> "Batch":
        return self if len(self) <= cases else self.rows(slice(cases))

    def row(self, index: int) -> "Batch":
        return self.rows(slice(index, index + 1))

    def has(self, key: str | int) -> bool:
        if isinstance(self.values, Mapping):
            return key in self.values
        if isinstance(key, str):
            return key in (*attribute_names(self.values), *getattr(self.values, "_fields", ()))
        is_index = isinstance(self.values, list | tuple) and isinstance(key, int)
        return is_index and -len(self.values) <= int(key) < len(self.values)

    def field(self, key: str | int, purpose: str) -> Any:
        if not self.has(key):
            raise ValueError(
                f"The batch ({self.describe()}) has no {key!r}, which is to give {purpose}. Add it to the data set, "
                "or name a key that is there (an index, for tuple batches)."
            )
        return self.read(lambda values: at_path(values, (key,)))

    def labels(self, key: str | int, purpose: str) -> list[str]:
        """One text a row. The tensor 1, the float 1.0 and the string "1" are one label."""
        column = self.field(key, purpose)
        items = column.tolist() if hasattr(column, "tolist") else column
        is_column = isinstance(items, Sequence) and not isinstance(items, str) and self.may_hold(len(items))
        items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in items] if is_column else []
        if not is_column or any(isinstance(item, list | tuple | Tensor) or item != item for item in items):
            raise ValueError(
                f"batch[{key!r}] is to give {purpose}, so it must hold one string or number for each case."
            )
        return [as_label(item) for item in items]

    def read(self, reader: Callable[[Any], Any]) -> Any:
        """Apply ``reader``. In bfloat16 12,345 is 12,352, so numbers are read again from before the rounding."""
        found = reader(self.values)
        is_rounded = any(each.dtype in (torch.bfloat16, torch.float16) for each in tensors(found))
        if not is_rounded or self._unrounded is None:
            return found
        exact = reader(self._unrounded)
        # A transfer hook may have changed a mask since, so the earlier one must round to it.
        is_same = all(
            old.ndim < 3
            or (
                old.shape == new.shape
                and torch.equal(as_plain_tensor(old).to(new.dtype).cpu(), as_plain_tensor(new).cpu())
            )
            for old, new in zip(tensors(exact), tensors(found), strict=False)
        )
        return exact if is_same else found

    @cached_property
    def target_path(self) -> Path:
        """The one mask in the batch or, if there is none, the one measured number."""
        found = {path: leaf for path, leaf in with_paths(self.values) if isinstance(leaf, Tensor)}
        if isinstance(self.values, list | tuple) and not any(self.is_mask(path) for path in found):
            named = [path for path in found if len(path) == 1 and path != self.image_path]
        else:
            named = [path for path in found if self.is_mask(path)]
        masks = [path for path in named if path in self.maps] or [path for path in named if len(path) == 1]
        if len(masks) > 1 and (image := self.image) is not None:  # a box or a coarser copy is not the mask
            masks = [path for path in masks if found[path].shape[-2:] == image.shape[-2:]] or masks
        if len(masks) != 1:
            places = [path[0] if len(path) == 1 else path for path in masks]
            problem = f"several tensors that could be the mask, at {places}" if masks else "no mask"
            raise ValueError(
                f"The batch ({self.describe()}) has {problem}. Use (image, mask) or the keys 'image' and "
                "'label', or pass target=lambda batch: batch[...] to CompassCallback."
            )
        return masks[0]

    def target(self, reader: Callable[[Any], Any] | None) -> Any:
        return self.read(reader or (lambda values: at_path(values, self.target_path)))

    def may_hold(self, cases: int) -> bool:
        """Whether a column of this length has an item for each case."""
        return cases == len(self)

    def is_mask(self, path: Path) -> bool:
        holder = at_path(self.values, path[:-1])
        if path[-1:] == ("data",) and isinstance(holder, Mapping) and isinstance(holder.get("type"), list):
            return holder["type"][0] == "label"  # TorchIO says which of a subject's images are masks
        return _is_named(path, MASK_KEYS)


def _is_named(path: Path, keys: Sequence[str]) -> bool:
    names = [str(key).lower() for key in path if isinstance(key, str)]
    names = names[:-1] if len(names) > 1 and names[-1] == "data" else names
    return bool(names) and names[-1] in keys


def _is_affine(path: Path, tensor: Tensor) -> bool:
    if tensor.shape[1:] not in ((4, 4), (3, 3)) or not tensor.is_floating_point():
        return False
    if path and isinstance(path[-1], str):
        return "affine" in path[-1] or "xyz" in path[-1]
    return tensor.shape[1] == 4 and as_plain_tensor(tensor)[:, 3].tolist() == [[0, 0, 0, 1]] * len(tensor)


def _rows(tree: Any, rows: slice, size: int, is_top: bool = False) -> Any:
    if isinstance(tree, Tensor | np.ndarray):
        return tree[rows] if tree.ndim and len(tree) == size else tree
    if isinstance(tree, list | tuple) and not is_top and _has_an_item_a_case(tree, size):
        return tree[rows]
    return map_children(lambda item: _rows(item, rows, size), tree)


def _has_an_item_a_case(items: Sequence[Any], size: int) -> bool:
    """Not so for collated fields, each of which has a row a case. A table in a list is one case's points or boxes."""
    is_collated = [each.ndim not in (0, 2) and len(each) == size for each in tensors(items)]
    return len(items) == size and not hasattr(items, "_fields") and not (is_collated and all(is_collated))
