"""Knowing a case again under ``segment=``, where nobody says which part of the batch is the image.

The codes reveal duplicates, several readings of one image, and calibration cases that the network or the choice of
layer has met. They are made of all of a case's arrays, and no estimate is taken from what is found here.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.given.arrays import as_tensor
from lightning_compass.measure.identity import BLANK, VALUES_READ, hash_images, hash_samples, hash_texts, sample_images
from lightning_compass.model.inputs.stated import StatedBatch, StatedCase, is_a_map
from lightning_compass.model.inputs.trees import Path, at_path

_MOST_MASK_LEVELS = 8
"""A map with more values than this among a few hundred pixels is no mask."""


@dataclass
class _Array:
    """One array of one case. An input is a map that is not named as a mask, and an image is one with many values."""

    code: int
    is_input: bool
    is_image: bool


def codes_of_cases(batch: StatedBatch) -> tuple[Tensor, Tensor, Tensor]:
    """The ``image``, ``content`` and ``mask`` codes of `Identity`."""
    assert batch.cases is not None
    arrays_by_case: list[list[_Array]] = [[] for _ in batch.cases]
    for path in batch.arrays:
        for row, array in _split_by_case(batch, path):
            arrays_by_case[row].append(array)

    images, masks = [], []
    for case, arrays in zip(batch.cases, arrays_by_case, strict=True):
        images.append(_image_code(case, arrays))
        has_only_a_mask = images[-1] == BLANK and case.logit_map is None
        masks.append(int(hash_images(case.mask.values)) if has_only_a_mask else BLANK)
    image = torch.tensor(images, dtype=torch.int64)
    content = image ^ hash_texts(repr([array.code for array in arrays]) for arrays in arrays_by_case)
    return image, content.masked_fill(image == BLANK, BLANK), torch.tensor(masks, dtype=torch.int64)


def possible_image_codes(batch: StatedBatch) -> set[int]:
    """For a training batch, on which ``segment`` does not run: each array may be one case's, or have a row a case."""
    codes: set[int] = set()
    joint_codes: dict[int, int] = defaultdict(int)
    for path, values in batch.arrays.items():
        tensor = as_tensor(values, "An array")
        codes.update(array.code for array in _rows_of(tensor[None], batch.is_mask(path)) if array.is_image)
        for row, array in enumerate(_rows_of(tensor, batch.is_mask(path)) if tensor.ndim > 2 else []):
            if array.is_image:
                joint_codes[row] ^= array.code
    return codes | set(joint_codes.values())


def _image_code(case: StatedCase, arrays: list[_Array]) -> int:
    """From the case's images in the batch, or else from the nearest thing to them."""
    if images := {array.code for array in arrays if array.is_image}:
        return reduce(xor, images)
    if case.image is not None:
        return int(hash_images(case.image))
    if inputs := [array.code for array in arrays if array.is_input]:
        return inputs[0]
    if case.logit_map is None:
        return BLANK
    # Rounded, since the last digits of the scores depend on the size of their batch.
    spread, mean = torch.std_mean(case.logit_map.sample(VALUES_READ).cpu().double())
    return BLANK if spread == 0 else int(hash_texts([f"{mean:.4e} {spread:.4e}"]))


def _split_by_case(batch: StatedBatch, path: Path) -> Iterator[tuple[int, _Array]]:
    """An array with neither a row for each case nor a place in a list of them, such as an atlas, is no case's."""
    values = as_tensor(batch.arrays[path], "An array")
    has_a_row_a_case = len(values) == len(batch)
    case = 0 if len(batch) == 1 else _place_among_cases(batch, path)
    # A pair of collated images and masks is as long as a batch of two, and yet is no list of cases.
    is_collated = has_a_row_a_case and len(path) == 1 and not isinstance(batch.values, Mapping)
    if case is not None and not is_collated:
        yield case, _rows_of(values[None], batch.is_mask(path))[0]
    elif has_a_row_a_case:
        yield from enumerate(_rows_of(values, batch.is_mask(path)))


def _place_among_cases(batch: StatedBatch, path: Path) -> int | None:
    """The index in the innermost list on the way to an array that has an item for each case."""
    for depth in reversed(range(len(path))):
        holder = at_path(batch.values, path[:depth])
        if isinstance(path[depth], int) and isinstance(holder, list | tuple) and len(holder) == len(batch):
            return path[depth]
    return None


def _rows_of(values: Tensor, is_named_as_mask: bool) -> list[_Array]:
    is_input = not is_named_as_mask and is_a_map(values[0])
    samples = sample_images(values)
    are_images = _have_many_values(samples).tolist() if is_input else [False] * len(samples)
    pairs = zip(hash_samples(samples), are_images, strict=True)
    return [_Array(code, is_input, is_image) for code, is_image in pairs]


def _have_many_values(samples: np.ndarray) -> np.ndarray:
    """For each row."""
    ordered = np.sort(samples[:, :: samples.shape[1] // 256 | 1])
    levels = 1 + np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1)
    return levels > _MOST_MASK_LEVELS
