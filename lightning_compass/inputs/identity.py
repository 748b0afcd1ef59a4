"""Who a row is: by its file, its id or its inputs, and never by its results. Codes are non-negative integers."""

import hashlib
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import plain, tensors

_VALUES_READ = 8192
BLANK = 0
"""The code of what says nothing about the case: a constant image, no file, no id."""


@dataclass
class Identity:
    """The codes of each row's image, of all its maps and prompts, of its file, and of its ``case=`` key."""

    image: Tensor
    content: Tensor
    file: Tensor
    case: Tensor

    @staticmethod
    def of(batch: Batch, case_ids: list[str] | None = None) -> "Identity":
        image = image_fingerprints(batch.main_tensor)
        return Identity(image, _content_codes(batch, image), *named_codes(batch, case_ids))

    def codes(self) -> Tensor:
        """Everything by which these cases can be recognised later."""
        codes = torch.cat([self.image, self.case, self.file]).unique()
        return codes[codes != BLANK]


def checked_case_ids(batch: Batch, key: str | int) -> list[str]:
    """Refuses ids that would join different patients."""
    ids, column = batch.labels(key, "the case"), batch.field(key, "the case")
    if blank := [each for each in ids if each.strip().lower() in ("", "none", "nan", "<na>", "n/a", "null")]:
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


def named_codes(batch: Batch, case_ids: list[str] | None) -> tuple[Tensor, Tensor]:
    """The codes of the rows' files, and of their ids."""
    names, blank = file_names(batch), torch.zeros(len(batch), dtype=torch.int64)
    files = blank if names is None else text_codes(f"file {os.path.abspath(name)}" for name in names)
    return files, blank if case_ids is None else case_codes(case_ids)


def case_codes(ids: Iterable[str]) -> Tensor:
    return text_codes(f"case {each}" for each in ids)


def file_names(batch: Batch) -> list[str] | None:
    """The names that MONAI's LoadImage or TorchIO noted."""
    holder = batch.holder_of(batch.main_tensor)
    names = holder.get("path") if isinstance(holder, Mapping) else getattr(holder, "meta", {}).get("filename_or_obj")
    if names is None and isinstance(batch.values, Mapping) and batch.main_path:
        names = batch.values.get(f"{batch.main_path[0]}_meta_dict", {}).get("filename_or_obj")
    names = [names] if isinstance(names, str) else names
    is_column = isinstance(names, list | tuple) and len(names) == len(batch) and all(names)
    return [str(name) for name in names] if names and is_column else None


def image_fingerprints(images: Tensor) -> Tensor:
    rows = plain(images).detach().reshape(len(images), -1)
    # An odd step does not fall on the same column of every row.
    values = rows[:, :: rows.shape[1] // _VALUES_READ | 1].cpu().float().contiguous().numpy()
    return torch.tensor([BLANK if row.min() == row.max() else _code(row) for row in values], dtype=torch.int64)


def text_codes(texts: Iterable[str]) -> Tensor:
    digests = (hashlib.sha256(text.encode("utf-8", "replace")).digest() for text in texts)
    return torch.tensor([int.from_bytes(each[:8], "big") >> 1 for each in digests], dtype=torch.int64)


def _content_codes(batch: Batch, image: Tensor) -> Tensor:
    """One image with two prompts or two masks is two cases. Sums reach the pixels that a fingerprint skips."""
    device, sums = batch.main_tensor.device, []
    for each in tensors(batch.values):
        if each.ndim > 1 and len(each) == len(batch) and each.numel() and each.dtype != torch.float64:
            rows = plain(each).detach().reshape(len(each), -1)
            rows = rows if rows.is_floating_point() else rows[:, :: rows.shape[1] // _VALUES_READ | 1]
            sums.append(rows.sum(1, dtype=torch.float32).to(device))
    if not sums:
        return image
    codes = torch.tensor([_code(row) for row in torch.stack(sums, dim=1).cpu().numpy()], dtype=torch.int64)
    return torch.where(image == BLANK, BLANK, image ^ codes)


def _code(values: np.ndarray) -> int:
    return zlib.adler32(values.data) >> 1 << 32 | zlib.crc32(values.data)
