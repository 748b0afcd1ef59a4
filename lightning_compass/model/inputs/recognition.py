"""Recognising a case under ``segment=``, where nobody says which part of the batch is the image.

The hashes reveal duplicates, several readings of one image, and calibration cases that the network or the choice of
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
from lightning_compass.model.inputs.trees import Path, get_at_path

_MAX_MASK_LEVELS = 8
"""A map with more values than this among a few hundred pixels is no mask."""


@dataclass
class _HashedArray:
    """One array of one case.

    Attributes:
        code: The hash of a sample of its values.
        is_input: It is large enough to be an image, and is not named as a mask.
        is_image: It is an input with more values than a mask has.
    """

    code: int
    is_input: bool
    is_image: bool


def hash_cases(batch: StatedBatch) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ``image``, ``content`` and ``mask`` hashes of `Identity`, each ``(cases,)``."""
    assert batch.cases is not None
    arrays_by_case: list[list[_HashedArray]] = [[] for _ in batch.cases]
    for path in batch.arrays:
        for row, array in _split_by_case(batch, path):
            arrays_by_case[row].append(array)

    images = []
    masks = []
    for case, arrays in zip(batch.cases, arrays_by_case, strict=True):
        images.append(_hash_image(case, arrays))
        has_only_a_mask = images[-1] == BLANK and case.logit_map is None
        masks.append(int(hash_images(case.mask.values)) if has_only_a_mask else BLANK)
    image = torch.tensor(images, dtype=torch.int64)

    descriptions = []
    for arrays in arrays_by_case:
        descriptions.append(repr([array.code for array in arrays]))
    content = (image ^ hash_texts(descriptions)).masked_fill(image == BLANK, BLANK)
    return image, content, torch.tensor(masks, dtype=torch.int64)


def hash_possible_images(batch: StatedBatch) -> set[int]:
    """Return every hash that an image of this training batch could have.

    ``segment`` does not run on it, so its cases are unknown: each array may be one case's, or have a row for each case.
    """
    codes: set[int] = set()
    joint_codes: dict[int, int] = defaultdict(int)
    for path, values in batch.arrays.items():
        tensor = as_tensor(values, "An array")
        codes.update(array.code for array in _hash_rows(tensor[None], batch.is_mask(path)) if array.is_image)
        if tensor.ndim <= 2:
            continue
        for row, array in enumerate(_hash_rows(tensor, batch.is_mask(path))):
            if array.is_image:
                joint_codes[row] ^= array.code
    return codes | set(joint_codes.values())


def _hash_image(case: StatedCase, arrays: list[_HashedArray]) -> int:
    """Hash the case's images in the batch, or else the nearest thing to them."""
    if images := {array.code for array in arrays if array.is_image}:
        return reduce(xor, images)
    if case.image is not None:
        return int(hash_images(case.image))
    if inputs := [array.code for array in arrays if array.is_input]:
        return inputs[0]
    if case.logit_map is None:
        return BLANK

    deviation, mean = torch.std_mean(case.logit_map.sample(VALUES_READ).cpu().double())
    if deviation == 0:
        return BLANK
    # Rounded, since the last digits of the logits depend on the size of their batch.
    return int(hash_texts([f"{mean:.4e} {deviation:.4e}"]))


def _split_by_case(batch: StatedBatch, path: Path) -> Iterator[tuple[int, _HashedArray]]:
    """Yield the parts of the array at ``path``, each with the index of its case.

    An array with neither a row for each case nor a position in a list of them, such as an atlas, is no case's.
    """
    values = as_tensor(batch.arrays[path], "An array")
    has_row_per_case = len(values) == len(batch)
    case = 0 if len(batch) == 1 else _find_case_index(batch, path)
    # A pair of collated images and masks is as long as a batch of two, and yet is no list of cases.
    is_collated = has_row_per_case and len(path) == 1 and not isinstance(batch.values, Mapping)
    if case is not None and not is_collated:
        yield case, _hash_rows(values[None], batch.is_mask(path))[0]
    elif has_row_per_case:
        yield from enumerate(_hash_rows(values, batch.is_mask(path)))


def _find_case_index(batch: StatedBatch, path: Path) -> int | None:
    """Return the array's index in the innermost list around it that has an item for each case."""
    for depth in reversed(range(len(path))):
        holder = get_at_path(batch.values, path[:depth])
        if isinstance(path[depth], int) and isinstance(holder, list | tuple) and len(holder) == len(batch):
            return path[depth]
    return None


def _hash_rows(values: Tensor, is_named_as_mask: bool) -> list[_HashedArray]:
    is_input = not is_named_as_mask and is_a_map(values[0])
    samples = sample_images(values)
    are_images = _have_many_values(samples).tolist() if is_input else [False] * len(samples)
    pairs = zip(hash_samples(samples), are_images, strict=True)
    return [_HashedArray(code, is_input, is_image) for code, is_image in pairs]


def _have_many_values(samples: np.ndarray) -> np.ndarray:
    """Say for each row whether it has more values than a mask, judged by about 256 of its pixels."""
    ordered = np.sort(samples[:, :: samples.shape[1] // 256 | 1])
    levels = 1 + np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1)
    return levels > _MAX_MASK_LEVELS
