"""Reading a batch under ``segment=``, where it may be anything: a list of dicts, images of several sizes, file names.

Nothing is guessed about the image. The user's predictions say how many cases the batch holds.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate
from typing_extensions import override

from lightning_compass.measure.given.arrays import read_image_array, read_mask_and_logits, read_member_arrays
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.inputs.batches import MASK_KEYS, Batch
from lightning_compass.model.inputs.trees import Path, list_leaves_with_paths
from lightning_compass.prediction import Prediction, may_be_by_axis
from lightning_compass.settings import Settings
from lightning_compass.store.recipe import StatedParts

_MIN_PIXELS_OF_MAP = 128
"""A smaller array is a box, an affine or a few points."""


@dataclass
class StatedCase:
    """One `Prediction` that has been checked, with its arrays as maps of a single row.

    Attributes:
        prediction: What the user returned.
        mask: What the estimate is measured on. It is ``logit_map`` itself if the user gave no mask of their own.
        logit_map: Its logits or probabilities, if it has any.
        image: Its image, as ``(1, channels, *spatial)``.
        members: The masks of an ensemble's members.
    """

    prediction: Prediction
    mask: LogitMap | LabelMap
    logit_map: LogitMap | None
    image: Tensor | None
    members: tuple[Tensor, ...]

    @staticmethod
    def of(prediction: Prediction, settings: Settings) -> "StatedCase":
        mask, logit_map = read_mask_and_logits(prediction, settings)
        image = None if prediction.image is None else read_image_array(prediction.image, mask.shape)
        return StatedCase(prediction, mask, logit_map, image, read_member_arrays(prediction, mask))

    @property
    def parts(self) -> StatedParts:
        """What this case brings, which all cases of a calibration must share."""
        return StatedParts(
            logit_channels=0 if self.logit_map is None else self.logit_map.channels,
            image_channels=0 if self.image is None else self.image.shape[1],
            members=len(self.members),
        )


class StatedBatch(Batch):
    """A batch under ``segment=``. It has no length until ``segment`` has run on it, and no image is looked for in it.

    A field that holds a list with an item for each case is read as if it had been collated. So is a list of dicts.

    Attributes:
        cases: Its predictions, while it is being measured.
    """

    _size: int | None = None
    cases: list[StatedCase] | None = None

    def set_cases(self, cases: list[StatedCase]) -> None:
        self.cases = cases
        self._size = len(cases)

    @override
    def __len__(self) -> int:
        assert self._size is not None
        return self._size

    @override
    def at_most(self, cases: int) -> Batch:
        """Return the whole batch, since only the user knows how to divide it."""
        return self

    @override
    def has(self, key: str | int) -> bool:
        if self._is_list_of_dicts and isinstance(key, str):
            return key in self.values[0]
        return super().has(key)

    @override
    def field(self, key: str | int, purpose: str) -> Any:
        if self._is_list_of_dicts and self.has(key) and isinstance(key, str):
            return _collate(self.read(lambda cases: [case[key] for case in cases]))
        column = super().field(key, purpose)
        if may_be_by_axis(column) and any(self._maps_are_in_lists):
            raise ValueError(
                f"batch[{key!r}] is a list of tensors that may run over the cases or, as a DataLoader collates a "
                "tuple, over the axes. Let the batch hold it as one tensor, (cases, axes)."
            )
        is_by_case = self._has_lists_of_cases and isinstance(column, list | tuple) and self.may_hold(len(column))
        return _collate(column) if is_by_case else column

    @override
    def target(self, reader: Callable[[Any], Any] | None) -> Any:
        if reader is not None or not (self._is_list_of_dicts or self._has_lists_of_cases):
            return super().target(reader)
        keys: list[str | int] = [key for key in MASK_KEYS if self.has(key)]
        if not self._is_list_of_dicts and isinstance(self.values, list | tuple) and len(self.values) == 2:
            keys = [1] if isinstance(self.values[1], list | tuple | Tensor) else []
        if len(keys) == 1:
            masks = self.field(keys[0], "the truth")
            if not isinstance(masks, Mapping) and not any(isinstance(mask, Mapping) for mask in masks):
                return masks
        raise ValueError(
            f"Cannot tell where the batch ({self.describe()}) holds the true masks. Pass target=lambda batch: [...] to "
            "CompassCallback, returning a mask or a measured number for each case."
        )

    @cached_property
    def arrays(self) -> dict[Path, Tensor | np.ndarray]:
        """The arrays with two axes or more, whether of one case or of all."""
        return {path: leaf for path, leaf in list_leaves_with_paths(self.values) if _is_an_array(leaf)}

    @override
    def may_hold(self, cases: int) -> bool:
        return self._size in (None, cases)

    @cached_property
    def _is_list_of_dicts(self) -> bool:
        if not isinstance(self.values, list | tuple) or not self.values:
            return False
        first = self.values[0]
        return all(isinstance(case, Mapping) and case.keys() == first.keys() for case in self.values)

    @cached_property
    def _maps_are_in_lists(self) -> list[bool]:
        """For each image or mask, whether it is an item of a list inside the batch."""
        are_in_lists = []
        for path, array in self.arrays.items():
            if is_a_map(array):
                are_in_lists.append(any(isinstance(key, int) for key in path[1:]))
        return are_in_lists

    @property
    def _has_lists_of_cases(self) -> bool:
        """Whether its maps all lie in lists. In a collated batch, a list runs over the axes of a spacing instead."""
        return bool(self._maps_are_in_lists) and all(self._maps_are_in_lists)


def _collate(column: Any) -> Any:
    """Collate a list as a DataLoader would. Masks that differ in size, or a column with gaps, stay a list."""
    if not isinstance(column, list | tuple) or not column:
        return column
    try:
        return default_collate(list(column))
    except (RuntimeError, TypeError, KeyError):
        return column


def is_a_map(array: Tensor | np.ndarray) -> bool:
    """Say whether an array is large enough to be an image or a mask."""
    return array.ndim >= 2 and math.prod(array.shape[-3:]) >= _MIN_PIXELS_OF_MAP


def _is_an_array(leaf: Any) -> bool:
    is_dense = isinstance(leaf, Tensor) and leaf.layout == torch.strided and not (leaf.is_complex() or leaf.is_nested)
    is_numeric = is_dense or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf")
    return is_numeric and leaf.ndim >= 2 and 0 not in leaf.shape
