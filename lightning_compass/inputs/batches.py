"""Finding the image, the mask and other fields in a user's batch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.shift import as_label
from lightning_compass.inputs.trees import cloned, map_tensors, plain, tensors

IMAGE_KEYS = ("image", "images", "img", "imgs", "input", "inputs", "x", "pixel_values")
MASK_KEYS = ("label", "labels", "mask", "masks", "seg", "segmentation", "target", "targets", "y", "gt")


class Batch:
    """A batch as the step gets it.

    Args:
        values: The batch, on the model's device.
        unrounded: The same before a half-precision Trainer rounded it, from which numbers are read.
    """

    def __init__(self, values: Any, unrounded: Any = None) -> None:
        self.values = values
        self._unrounded = unrounded

    def snapshot(self) -> "Batch":
        """A copy that the step's in-place changes do not reach."""
        return Batch(cloned(self.values), self._unrounded)

    @property
    def image(self) -> Tensor | None:
        if isinstance(self.values, Mapping):
            found = [item for key, item in self.values.items() if str(key).lower() in IMAGE_KEYS]
        else:
            found = list(self.values[:1]) if isinstance(self.values, list | tuple) else [self.values]
        found = [item for item in found if isinstance(item, Tensor)]
        return found[0] if len(found) == 1 else None

    @property
    def main_tensor(self) -> Tensor:
        """The image, or failing that the tensor most like one."""
        if (image := self.image) is not None:
            return image
        if not (found := tensors(self.values)):
            raise ValueError(f"The batch ({self.describe()}) holds no tensor. Yield tensors, tuples or dicts of them.")
        return max(found, key=lambda each: each.ndim)

    def __len__(self) -> int:
        return len(self.main_tensor)

    def describe(self) -> str:
        if isinstance(self.values, Mapping):
            return f"keys {list(self.values)}"
        return f"{len(self.values)} items" if isinstance(self.values, list | tuple) else type(self.values).__name__

    def with_image(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        main = self.main_tensor
        return Batch(map_tensors(lambda each: change(each) if each is main else each, self.values))

    def rows(self, rows: slice) -> "Batch":
        return Batch(*(_rows(each, rows, len(self), is_top=True) for each in (self.values, self._unrounded)))

    def has(self, key: str | int) -> bool:
        if isinstance(self.values, Mapping):
            return key in self.values
        return (
            isinstance(self.values, list | tuple)
            and isinstance(key, int)
            and -len(self.values) <= key < len(self.values)
        )

    def field(self, key: str | int, purpose: str) -> Any:
        if not self.has(key):
            raise ValueError(
                f"The batch ({self.describe()}) has no {key!r}, which is to give {purpose}. Add it to the data set, "
                "or name a key that is there (an index, for tuple batches)."
            )
        return self.read(lambda values: values[key])

    def labels(self, key: str | int, purpose: str) -> list[str]:
        """One text a case. The tensor 1, the float 1.0 and the string "1" are one label."""
        column = self.field(key, purpose)
        items = column.tolist() if hasattr(column, "tolist") else column
        is_column = isinstance(items, Sequence) and not isinstance(items, str) and len(items) == len(self)
        items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in items] if is_column else []
        if not is_column or any(isinstance(item, list | tuple | Tensor) or item != item for item in items):
            raise ValueError(
                f"batch[{key!r}] is to give {purpose}, so it must hold one string or number for each case."
            )
        return [as_label(item) for item in items]

    def read(self, reader: Callable[[Any], Any]) -> Any:
        """Apply ``reader``. In bfloat16 12,345 is 12,352, so numbers are read again from before the rounding."""
        found = reader(self.values)
        is_rounded = any(each.dtype in (torch.bfloat16, torch.float16) and each.ndim < 3 for each in tensors(found))
        return reader(self._unrounded) if is_rounded and self._unrounded is not None else found


def default_target(values: Any) -> Any:
    """The one mask in the batch or, if there is none, the one measured number."""
    if isinstance(values, Mapping):
        named = {key: item for key, item in values.items() if str(key).lower() in MASK_KEYS}
    else:
        named = dict(list(enumerate(values))[1:]) if isinstance(values, list | tuple) else {}
    named = {key: item for key, item in named.items() if isinstance(item, Tensor)}
    masks = {key: item for key, item in named.items() if item.ndim > 2 and not _is_affine(item)} or named
    if len(masks) != 1:
        problem = f"several tensors that could be the mask, at {list(masks)}" if masks else "no mask"
        raise ValueError(
            f"The batch ({Batch(values).describe()}) has {problem}. Use (image, mask) or the keys 'image' and "
            "'label', or pass target=lambda batch: batch[...] to CompassCallback."
        )
    return next(iter(masks.values()))


def file_names(image: Any) -> list[str] | None:
    """The names that MONAI's LoadImage noted."""
    names = getattr(image, "meta", {}).get("filename_or_obj")
    return [str(name) for name in names] if isinstance(names, list | tuple) and len(names) == len(image) else None


def _is_affine(tensor: Tensor) -> bool:
    return tensor.shape[1:] == (4, 4) and bool((plain(tensor)[:, 3].cpu() == torch.tensor([0, 0, 0, 1])).all())


def _rows(tree: Any, rows: slice, size: int, is_top: bool = False) -> Any:
    if isinstance(tree, Tensor):
        return tree[rows] if tree.ndim and len(tree) == size else tree
    if isinstance(tree, Mapping):
        return {key: _rows(item, rows, size) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        if not is_top and len(tree) == size and not tensors(tree):
            return tree[rows]
        items = [_rows(item, rows, size) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return map_tensors(lambda each: _rows(each, rows, size), tree)
