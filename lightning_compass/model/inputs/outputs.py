"""Finding the maps in what a step or a network returns, whatever their container and the order of their axes.

A *map* is an array that could be a mask or logits. This module lists them and says what their keys suggest.
``model/tracing/`` decides which one is the prediction.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import Path, list_leaves_with_paths

Array = Tensor | np.ndarray

_TELLING_KEYS = (
    *("logits", "logit", "seg_logits", "out", "output", "seg", "segmentation", "pred", "preds", "prediction"),
    *("predictions", "pred_mask", "pred_masks", "y_pred", "y_hat", "mask", "masks", "probs", "probabilities"),
)
"""Keys which say that a map is the prediction or its logits, in order of preference."""

_MASK_WORDS = {
    *("seg", "segmentation", "pred", "preds", "predicted", "prediction", "predictions", "hat", "mask", "masks"),
    *("label", "labels", "binary", "classes", "argmax"),
}
"""Words in a key that suggest a mask."""

_LOGIT_WORDS = re.compile(r"prob|logit|score|confiden")
"""The beginnings of words that suggest logits or probabilities, as in ``mask_probs``."""

_OTHER_WORDS = re.compile(
    r"feat|embed|latent|hidden|attention|std|var|deviation|uncertain|unsure|entropy|error|edge|boundar"
    r"|ambig|doubt|disagree"
)
"""The beginnings of words that suggest a map which is no prediction."""

_MAX_UNANNOUNCED_CHANNELS = 4
"""In a tensor that could lack its channel axis, a longer second axis is taken for a spatial one."""


@dataclass
class ReturnedMap:
    """One map of the output.

    Attributes:
        path: Where it is. An index that runs over the cases is ``...``.
        items: A single array for the batch, or one for each case if the step decollated it.
        is_by_case: Whether there is one for each case.
    """

    path: Path
    items: list[Array]
    is_by_case: bool

    @property
    def name(self) -> str:
        return "/".join("*" if key is ... else str(key) for key in self.path)

    def split_into_batch_maps(self) -> list["ReturnedMap"]:
        """Take each item for a map of the whole batch, in a list that only happens to be as long as the batch."""
        maps = []
        for index, item in enumerate(self.items):
            path = tuple(index if key is ... else key for key in self.path)
            maps.append(ReturnedMap(path, [item], is_by_case=False))
        return maps

    @property
    def key_rank(self) -> int:
        """The position of its best key among `_TELLING_KEYS`, or their number if it has none of them."""
        names = {key.lower() for key in self.path if isinstance(key, str)}
        for rank, telling_key in enumerate(_TELLING_KEYS):
            if telling_key in names:
                return rank
        return len(_TELLING_KEYS)

    @property
    def has_telling_key(self) -> bool:
        return self.key_rank < len(_TELLING_KEYS)

    @property
    def is_named_as_mask(self) -> bool:
        is_named_as_logits = any(_LOGIT_WORDS.match(word) for word in self._words)
        return not _MASK_WORDS.isdisjoint(self._words) and not is_named_as_logits

    @property
    def is_named_as_other(self) -> bool:
        """Whether it is named as features, a deviation or the like."""
        return any(_OTHER_WORDS.match(word) for word in self._words)

    @property
    def _words(self) -> list[str]:
        return re.findall("[a-z]+", " ".join(key for key in self.path if isinstance(key, str)).lower())


def find_returned_maps(output: Any, cases: int, image_ndim: int) -> list[ReturnedMap]:
    """List the maps in an output for a batch of this many ``cases``, whose image has ``image_ndim`` axes."""
    items_by_path: dict[Path, list[Array]] = {}
    for path, leaf in list_leaves_with_paths(output):
        if _is_map(leaf):
            shared_path = _mark_case_index(output, path, leaf, cases, image_ndim)
            items_by_path.setdefault(shared_path, []).append(leaf)

    maps = []
    for path, items in items_by_path.items():
        is_by_case = ... in path
        if not is_by_case or len(items) == cases:
            maps.append(ReturnedMap(path, items, is_by_case))
    return maps


def as_tensor(array: Array) -> Tensor:
    """Return a plain tensor. Wide unsigned integers, on which torch has few operations, become ``int64``."""
    if isinstance(array, Tensor):
        tensor = as_plain_tensor(array)
        if "uint" in str(tensor.dtype) and tensor.dtype != torch.uint8:
            return tensor.long()
        return tensor
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.int64 if is_wide_unsigned else None
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def arrange_axes(tensor: Tensor, cases: int, grids: Sequence[Sequence[int]]) -> Tensor | None:
    """Return a map as ``(cases, channels, *spatial)``, or ``None`` if it cannot be one.

    Steps drop the batch axis or the channel axis, or put the channels last. ``grids`` are the likely spatial shapes, by
    which the axes are recognised.
    """
    shape = tuple(tensor.shape)
    for grid in map(tuple, grids):
        leading = shape[: len(shape) - len(grid)]
        if shape[len(leading) :] != grid or len(leading) > 2:
            continue
        if leading[:1] == (cases,):
            return tensor if len(leading) == 2 else tensor[:, None]
        if cases == 1 and len(leading) == 1:
            return tensor[None]
        if cases == 1 and not leading:
            return tensor[None, None]

    for grid in map(tuple, grids):
        if shape[:-1] == (cases, *grid):
            return tensor.movedim(-1, 1)
        if cases == 1 and shape[:-1] == grid and shape[-1] > 1:
            return tensor.movedim(-1, 0)[None]
        if shape[2:] != grid and shape[3:] == grid:  # a stack of heads
            return None
    return _arrange_axes_by_count(tensor, cases, dims=len(grids[0]))


def _arrange_axes_by_count(tensor: Tensor, cases: int, dims: int) -> Tensor | None:
    """Do the same for a map on an unknown grid, of which only the number of spatial axes is known."""
    if tensor.ndim == 2:
        return tensor[None, None] if cases == 1 else None

    if len(tensor) == cases and tensor.ndim <= 5:
        if tensor.ndim == 3:
            return tensor[:, None]
        if tensor.ndim == dims + 1 and (not tensor.is_floating_point() or tensor.shape[1] > _MAX_UNANNOUNCED_CHANNELS):
            return tensor[:, None]
        return tensor

    if cases == 1 and tensor.ndim == dims + 1:
        return tensor[None]
    if cases == 1 and tensor.ndim == dims:
        return tensor[None, None]
    return None


def _is_map(leaf: Any) -> bool:
    """Say whether this is a numeric array that extends along at least two axes."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biuf":
        return False
    return isinstance(leaf, Tensor | np.ndarray) and sum(size > 1 for size in leaf.shape) > 1


def _mark_case_index(output: Any, path: Path, leaf: Array, cases: int, image_ndim: int) -> Path:
    """Return the path with ``...`` for the index that runs over the cases, if one does."""
    is_whole_batch = len(leaf) == cases and leaf.ndim >= image_ndim
    node = output
    for depth, key in enumerate(path):
        if isinstance(node, list) and len(node) == cases and not is_whole_batch:
            return (*path[:depth], ..., *path[depth + 1 :])
        node = node[key] if hasattr(node, "keys") or isinstance(key, int) else getattr(node, key)
    return path
