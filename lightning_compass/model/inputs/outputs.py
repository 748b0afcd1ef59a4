"""The maps in what a step or a network returns, whatever their container and axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import Path, with_paths

Array = Tensor | np.ndarray
_TELLING_KEYS = (
    *("logits", "logit", "seg_logits", "out", "output", "seg", "segmentation", "pred", "preds", "prediction"),
    *("predictions", "pred_mask", "pred_masks", "y_pred", "y_hat", "mask", "masks", "probs", "probabilities"),
)
_MASK_WORDS = {"seg", "segmentation", "pred", "preds", "predicted", "prediction", "predictions", "hat", "mask", "masks"}
_MASK_WORDS |= {"label", "labels", "binary", "classes", "argmax"}
_OTHER_WORDS = r"feat|embed|latent|hidden|attention|std|^var|deviation|uncertain|unsure|entropy|error|edge|boundar"
_OTHER_WORDS += "|ambig|doubt|disagree"
_LOGIT_WORDS = r"prob|logit|score|confiden"


@dataclass
class Returned:
    """One map of the output: a single item for the batch, or an item a case if the step decollated it."""

    path: Path
    items: list[Array]
    is_by_case: bool

    @property
    def name(self) -> str:
        return "/".join("*" if key is ... else str(key) for key in self.path)

    def each_for_the_batch(self) -> list["Returned"]:
        """For a list that only happens to be as long as the batch."""
        return [
            Returned(tuple(index if key is ... else key for key in self.path), [item], False)
            for index, item in enumerate(self.items)
        ]

    @property
    def key_rank(self) -> int:
        """Lower for a key that says that this is the prediction, or its scores."""
        names = [key.lower() for key in self.path if isinstance(key, str)]
        return min((_TELLING_KEYS.index(name) for name in names if name in _TELLING_KEYS), default=len(_TELLING_KEYS))

    @property
    def has_telling_key(self) -> bool:
        return self.key_rank < len(_TELLING_KEYS)

    @property
    def is_named_as_mask(self) -> bool:
        return not _MASK_WORDS.isdisjoint(self._words) and not any(re.match(_LOGIT_WORDS, word) for word in self._words)

    @property
    def is_named_as_other(self) -> bool:
        """As features, a deviation or the like."""
        return any(re.match(_OTHER_WORDS, word) for word in self._words)

    @property
    def _words(self) -> list[str]:
        return re.findall("[a-z]+", " ".join(key for key in self.path if isinstance(key, str)).lower())


def returned_maps(output: Any, cases: int, image_ndim: int) -> list[Returned]:
    found = {path: leaf for path, leaf in with_paths(output) if _is_map(leaf)}
    by_case: dict[Path, list[Array]] = {}
    for path, leaf in found.items():
        by_case.setdefault(_without_case(output, path, leaf, cases, image_ndim), []).append(leaf)
    return [
        Returned(path, items, ... in path) for path, items in by_case.items() if ... not in path or len(items) == cases
    ]


def as_tensor(array: Array) -> Tensor:
    if isinstance(array, Tensor):
        tensor = as_plain_tensor(array)
        return tensor.long() if "uint" in str(tensor.dtype) and tensor.dtype != torch.uint8 else tensor
    is_unsupported = array.dtype.kind == "u" and array.itemsize > 1
    return torch.from_numpy(np.require(array, np.int64 if is_unsupported else None, ["C", "W"]))


def with_batch_and_channels(tensor: Tensor, cases: int, grids: Sequence[Sequence[int]]) -> Tensor | None:
    """``(cases, channels, *spatial)``, or ``None`` if it is no such map. ``grids`` are the likely spatial shapes."""
    shape = tuple(tensor.shape)
    for grid in map(tuple, grids):
        lead = shape[: len(shape) - len(grid)]
        if shape[len(lead) :] == grid and len(lead) <= 2:
            if lead[:1] == (cases,):
                return tensor if len(lead) == 2 else tensor[:, None]
            if cases == 1 and len(lead) < 2:
                return tensor[None] if lead else tensor[None, None]
    for grid in map(tuple, grids):
        if shape[:-1] == (cases, *grid):
            return tensor.movedim(-1, 1)
        if cases == 1 and shape[:-1] == grid and shape[-1] > 1:
            return tensor.movedim(-1, 0)[None]
        if shape[2:] != grid and shape[3:] == grid:  # a stack of heads
            return None
    if tensor.ndim == 2:
        return tensor[None, None] if cases == 1 else None
    dims = len(grids[0])
    if len(tensor) == cases and tensor.ndim <= 5:
        has_no_channels = tensor.ndim == 3 or (tensor.ndim == dims + 1 and not tensor.is_floating_point())
        return tensor[:, None] if has_no_channels or (tensor.ndim == dims + 1 and shape[1] > 4) else tensor
    if cases == 1 and tensor.ndim in (dims, dims + 1):
        return tensor[None] if tensor.ndim > dims else tensor[None, None]
    return None


def _is_map(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biuf":
        return False
    return isinstance(leaf, Tensor | np.ndarray) and sum(size > 1 for size in leaf.shape) > 1


def _without_case(output: Any, path: Path, leaf: Array, cases: int, image_ndim: int) -> Path:
    """The path with ``...`` for the index that runs over the cases, if one does."""
    is_batch = len(leaf) == cases and leaf.ndim >= image_ndim
    node = output
    for depth, key in enumerate(path):
        if isinstance(node, list) and len(node) == cases and not is_batch:
            return (*path[:depth], ..., *path[depth + 1 :])
        node = node[key] if hasattr(node, "keys") or isinstance(key, int) else getattr(node, key)
    return path
