"""Recognising the rows of a batch by their files, their ids or their inputs, and never by their results.

The hashes reveal a case that comes twice, or that the network was trained on. See ``measure/identity.py``.
"""

import os
from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.identity import (
    BLANK,
    VALUES_READ,
    Identity,
    hash_array,
    hash_case_ids,
    hash_images,
    hash_texts,
    is_blank_id,
)
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.recognition import hash_cases
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import Path, get_at_path, tensors


def identify_rows(batch: Batch, case_ids: list[str] | None = None) -> Identity:
    """Return the hashes of each row: of its image, of all its content, of its file and of its case's id."""
    if isinstance(batch, StatedBatch):
        image, content, mask = hash_cases(batch)
    else:
        image = hash_images(batch.main_tensor)
        content = _hash_content(batch, image)
        mask = torch.full_like(image, BLANK)
    blank = torch.full_like(image, BLANK)
    names = read_file_names(batch)
    files = blank if names is None else hash_file_names(names)
    cases = blank if case_ids is None else hash_case_ids(case_ids)
    return Identity(image, content, files, cases, fingerprint=image, mask=mask)


def read_case_ids(batch: Batch, key: str | int) -> list[str]:
    """Read each row's case id, and refuse blank or rounded ones, which would join different patients."""
    ids = batch.read_labels(key, "the case")
    for case_id in ids:
        if is_blank_id(case_id):
            raise ValueError(
                f"batch[{key!r}] holds a blank id, {case_id!r}, so different patients would be added up as one. Give "
                "every row its patient's id, or leave those rows out."
            )

    column = batch.field(key, "the case")
    if isinstance(column, Tensor) and column.is_floating_point():
        largest = max(abs(float(case_id)) for case_id in ids)
        first_inexact_integer = 2 / torch.finfo(column.dtype).eps
        if largest >= first_inexact_integer:
            raise ValueError(
                f"batch[{key!r}] holds ids such as {largest:.0f} as {column.dtype}, which has lost their last digits, "
                "so different patients would be added up as one. Keep ids as strings or integers."
            )
    return ids


def hash_file_names(names: list[str]) -> Tensor:
    return hash_texts(f"file {os.path.abspath(name)}" for name in names)


def read_file_names(batch: Batch) -> list[str] | None:
    """Return the name of each row's image file, if MONAI's ``LoadImage`` or TorchIO noted it."""
    if not isinstance(batch, StatedBatch):
        return _read_file_names_at(batch, batch.main_path)
    for path in batch.maps:
        if not batch.is_mask(path) and (names := _read_file_names_at(batch, path)):
            return names
    return None


def _read_file_names_at(batch: Batch, path: Path) -> list[str] | None:
    holder = batch.find_holder(get_at_path(batch.values, path))
    if isinstance(holder, Mapping):
        names = holder.get("path")
    else:
        names = getattr(holder, "meta", {}).get("filename_or_obj")
    if names is None and isinstance(batch.values, Mapping) and path:
        names = batch.values.get(f"{path[0]}_meta_dict", {}).get("filename_or_obj")

    if isinstance(names, str):
        names = [names]
    is_column = isinstance(names, list | tuple) and batch.may_hold(len(names))
    if not is_column or not names or not all(names):
        return None
    return [str(name) for name in names]


def _hash_content(batch: Batch, image_hashes: Tensor) -> Tensor:
    """Hash all of each row's tensors, since one image with two prompts or two masks is two cases.

    Their sums are hashed, which reach the pixels that the image's hash skips.
    """
    sums = []
    for tensor in tensors(batch.values):
        has_batch_axis = tensor.ndim > 1 and len(tensor) == len(batch)
        if not has_batch_axis or not tensor.numel() or tensor.dtype == torch.float64:
            continue
        rows = as_plain_tensor(tensor).detach().reshape(len(tensor), -1)
        if not rows.is_floating_point():
            odd_stride = rows.shape[1] // VALUES_READ | 1
            rows = rows[:, ::odd_stride]
        sums.append(rows.sum(1, dtype=torch.float32).to(batch.main_tensor.device))
    if not sums:
        return image_hashes

    sums_by_row = torch.stack(sums, dim=1).cpu().numpy()
    hashes = torch.tensor([hash_array(row) for row in sums_by_row], dtype=torch.int64)
    return torch.where(image_hashes == BLANK, BLANK, image_hashes ^ hashes)
