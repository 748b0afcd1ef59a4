"""Who the rows of a batch are: by their files, their ids or their inputs, and never by their results."""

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
from lightning_compass.model.inputs.recognition import codes_of_cases
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import Path, at_path, tensors


def identity_of(batch: Batch, case_ids: list[str] | None = None) -> Identity:
    if isinstance(batch, StatedBatch):
        image, content, mask = codes_of_cases(batch)
    else:
        image = hash_images(batch.main_tensor)
        content = _content_codes(batch, image)
        mask = torch.full_like(image, BLANK)
    blank = torch.full_like(image, BLANK)
    names = file_names(batch)
    files = blank if names is None else file_codes(names)
    cases = blank if case_ids is None else hash_case_ids(case_ids)
    return Identity(image, content, files, cases, fingerprint=image, mask=mask)


def checked_case_ids(batch: Batch, key: str | int) -> list[str]:
    """Refuses ids that would join different patients."""
    ids, column = batch.labels(key, "the case"), batch.field(key, "the case")
    if blank := [each for each in ids if is_blank_id(each)]:
        raise ValueError(
            f"batch[{key!r}] holds a blank id, {blank[0]!r}, so different patients would be added up as one. Give "
            "every row its patient's id, or leave those rows out."
        )
    is_float = isinstance(column, Tensor) and column.is_floating_point()
    if is_float and (largest := max(abs(float(each)) for each in ids)) >= 2 / torch.finfo(column.dtype).eps:
        raise ValueError(
            f"batch[{key!r}] holds ids such as {largest:.0f} as {column.dtype}, which has lost their last digits, so "
            "different patients would be added up as one. Keep ids as strings or integers."
        )
    return ids


def file_codes(names: list[str]) -> Tensor:
    return hash_texts(f"file {os.path.abspath(name)}" for name in names)


def file_names(batch: Batch) -> list[str] | None:
    """The names that MONAI's LoadImage or TorchIO noted."""
    if not isinstance(batch, StatedBatch):
        return _file_names_at(batch, batch.main_path)
    found = (_file_names_at(batch, path) for path in batch.maps if not batch.is_mask(path))
    return next(filter(None, found), None)


def _file_names_at(batch: Batch, path: Path) -> list[str] | None:
    holder = batch.holder_of(at_path(batch.values, path))
    names = holder.get("path") if isinstance(holder, Mapping) else getattr(holder, "meta", {}).get("filename_or_obj")
    if names is None and isinstance(batch.values, Mapping) and path:
        names = batch.values.get(f"{path[0]}_meta_dict", {}).get("filename_or_obj")
    names = [names] if isinstance(names, str) else names
    is_column = isinstance(names, list | tuple) and batch.may_hold(len(names)) and all(names)
    return [str(name) for name in names] if names and is_column else None


def _content_codes(batch: Batch, image: Tensor) -> Tensor:
    """One image with two prompts or two masks is two cases. Sums reach the pixels that a fingerprint skips."""
    device, sums = batch.main_tensor.device, []
    for each in tensors(batch.values):
        if each.ndim > 1 and len(each) == len(batch) and each.numel() and each.dtype != torch.float64:
            rows = as_plain_tensor(each).detach().reshape(len(each), -1)
            rows = rows if rows.is_floating_point() else rows[:, :: rows.shape[1] // VALUES_READ | 1]
            sums.append(rows.sum(1, dtype=torch.float32).to(device))
    if not sums:
        return image
    codes = torch.tensor([hash_array(row) for row in torch.stack(sums, dim=1).cpu().numpy()], dtype=torch.int64)
    return torch.where(image == BLANK, BLANK, image ^ codes)
