"""Who a row is: by its file, its id or its inputs. Codes are non-negative integers."""

import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import plain

VALUES_READ = 8192
BLANK = 0
"""The code of what says nothing about the case: a constant image, an empty mask, no file, no id."""
PATIENT_COLUMNS = (
    "patient",
    "patient_id",
    "patientid",
    "subject",
    "subject_id",
    "participant_id",
    "mrn",
    "pid",
    "patient_no",
    "patient_number",
    "patient_name",
    "patientname",
)
"""The headings by which a table's column of patients is known, as `plain_name` gives them."""
_BLANK_IDS = ("", "none", "nan", "nat", "<na>", "n/a", "null")


@dataclass
class Identity:
    """The codes of some rows.

    Attributes:
        image: Of the image. Without one, of the prediction's file.
        content: Of everything that the row holds, such as its prompts and its mask. Rows that share it are duplicates.
        file: Of the file's name.
        case: Of the ``case=`` id.
        fingerprint: By which a calibration knows the row again: its image, or else its saved name or its mask.
        mask: Of the predicted mask, where there is no image. Two patients may have the same, so it proves nothing.
    """

    image: Tensor
    content: Tensor
    file: Tensor
    case: Tensor
    fingerprint: Tensor
    mask: Tensor

    def codes(self) -> Tensor:
        """Everything by which these cases can be recognised later."""
        codes = torch.cat([self.image, self.case, self.file]).unique()
        return codes[codes != BLANK]


def is_blank_id(text: str) -> bool:
    return text.strip().lower() in _BLANK_IDS


def case_codes(ids: Iterable[str]) -> Tensor:
    return text_codes(f"case {each}" for each in ids)


def image_fingerprints(images: Tensor) -> Tensor:
    return torch.tensor(sample_codes(sampled(images)), dtype=torch.int64)


def sampled(images: Tensor) -> np.ndarray:
    """A few thousand evenly spread values of each image, as ``(images, values)``."""
    rows = plain(images).detach().reshape(len(images), -1)
    # An odd step does not fall on the same column of every row.
    return rows[:, :: rows.shape[1] // VALUES_READ | 1].cpu().float().contiguous().numpy()


def sample_codes(samples: np.ndarray) -> list[int]:
    """For each row of what `sampled` gave."""
    are_constant = samples.min(axis=1) == samples.max(axis=1)
    return [BLANK if is_constant else array_code(row) for row, is_constant in zip(samples, are_constant, strict=True)]


def text_codes(texts: Iterable[str]) -> Tensor:
    digests = (hashlib.sha256(text.encode("utf-8", "replace")).digest() for text in texts)
    return torch.tensor([int.from_bytes(each[:8], "big") >> 1 for each in digests], dtype=torch.int64)


def array_code(values: np.ndarray) -> int:
    return zlib.adler32(values.data) >> 1 << 32 | zlib.crc32(values.data)


def repeats(codes: Tensor) -> Tensor:
    """Whether each row of ``codes`` equals an earlier one."""
    seen: dict[Any, int] = {}
    keys = map(tuple, codes.reshape(len(codes), -1).tolist())
    return torch.tensor([seen.setdefault(key, row) != row for row, key in enumerate(keys)], dtype=torch.bool)


def case_numbers(input_codes: Tensor, values: Tensor) -> Tensor:
    """For each row, the first row that had the same input and gave the same ``values``. A blank code matches none.

    >>> case_numbers(torch.tensor([7, 7, 7, BLANK, BLANK]), torch.tensor([1.0, 1.0, 2.0, 1.0, 1.0])).tolist()
    [0, 0, 2, 3, 4]
    """
    first_rows: dict[tuple[float, ...], int] = {}
    numbers = []
    for row, code in enumerate(input_codes.tolist()):
        key = (code, *values[row].flatten().tolist())
        numbers.append(row if code == BLANK else first_rows.setdefault(key, row))
    return torch.tensor(numbers, dtype=torch.int64)
