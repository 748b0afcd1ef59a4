"""Recognising a row again, by hashes of its image, its file or its id.

The guarantee needs cases that are distinct, and that neither trained the network nor calibrated it before being tested.
Only hashes are kept to check that. They are called *codes* here, and are non-negative 64-bit integers.
"""

import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor

VALUES_READ = 8192
"""An image is hashed from about this many evenly spread values, so that the cost does not grow with the scan."""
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
"""The headings by which a table's column of patients is known, as `normalise_name` gives them."""
_BLANK_IDS = ("", "none", "nan", "nat", "<na>", "n/a", "null")
"""What a missing value becomes when it is turned into text, in lower case."""


@dataclass
class Identity:
    """The codes of some rows. Each field has one for each row, which is `BLANK` where nothing is known.

    Attributes:
        image: The code of the image or, without one, of the prediction's file.
        content: The code of everything that the row holds, such as its prompts and its mask. Rows that share it are
            duplicates.
        file: The code of the file's name.
        case: The code of the ``case=`` id.
        fingerprint: The code by which a calibration knows the row again: that of its image, or else of its saved name
            or its mask.
        mask: The code of the predicted mask, where there is no image. Two patients may have the same, so it proves
            nothing.
    """

    image: Tensor
    content: Tensor
    file: Tensor
    case: Tensor
    fingerprint: Tensor
    mask: Tensor

    def codes(self) -> Tensor:
        """Return the distinct codes by which these cases can be recognised later."""
        codes = torch.cat([self.image, self.case, self.file]).unique()
        return codes[codes != BLANK]


def is_blank_id(text: str) -> bool:
    """Return whether a text stands for a missing value."""
    return text.strip().lower() in _BLANK_IDS


def hash_case_ids(ids: Iterable[str]) -> Tensor:
    """Hash some cases' ids. The prefix keeps them apart from a file's name with the same text."""
    return hash_texts(f"case {case_id}" for case_id in ids)


def hash_images(images: Tensor) -> Tensor:
    """Hash each image of a batch. A constant image gets `BLANK`."""
    return torch.tensor(hash_samples(sample_images(images)), dtype=torch.int64)


def sample_images(images: Tensor) -> np.ndarray:
    """Take about `VALUES_READ` evenly spread values of each image, as ``(images, values)``."""
    rows = as_plain_tensor(images).detach().reshape(len(images), -1)
    stride = rows.shape[1] // VALUES_READ | 1  # an odd stride does not fall on the same column of every row
    return rows[:, ::stride].cpu().float().contiguous().numpy()


def hash_samples(samples: np.ndarray) -> list[int]:
    """Hash each row of what `sample_images` returned. A constant row gets `BLANK`."""
    are_constant = samples.min(axis=1) == samples.max(axis=1)
    codes = []
    for sample, is_constant in zip(samples, are_constant, strict=True):
        codes.append(BLANK if is_constant else hash_array(sample))
    return codes


def hash_texts(texts: Iterable[str]) -> Tensor:
    """Hash each text to the first 63 bits of its SHA-256, which fit a signed integer."""
    codes = []
    for text in texts:
        digest = hashlib.sha256(text.encode("utf-8", "replace")).digest()
        codes.append(int.from_bytes(digest[:8], "big") >> 1)
    return torch.tensor(codes, dtype=torch.int64)


def hash_array(values: np.ndarray) -> int:
    """Hash a contiguous array to 63 bits, from two quick checksums of its bytes."""
    high_bits = zlib.adler32(values.data) >> 1
    low_bits = zlib.crc32(values.data)
    return (high_bits << 32) | low_bits


def find_repeats(codes: Tensor) -> Tensor:
    """Return whether each row of ``codes`` equals an earlier one."""
    seen: set[tuple[Any, ...]] = set()
    is_repeat = []
    for row in codes.reshape(len(codes), -1).tolist():
        key = tuple(row)
        is_repeat.append(key in seen)
        seen.add(key)
    return torch.tensor(is_repeat, dtype=torch.bool)


def number_cases(input_codes: Tensor, values: Tensor) -> Tensor:
    """Number each row by the first row that had the same input and gave the same ``values``.

    Rows with one number are readings of one case. A `BLANK` code matches no other row.

    >>> number_cases(torch.tensor([7, 7, 7, BLANK, BLANK]), torch.tensor([1.0, 1.0, 2.0, 1.0, 1.0])).tolist()
    [0, 0, 2, 3, 4]
    """
    first_rows: dict[tuple[float, ...], int] = {}
    numbers = []
    for row, code in enumerate(input_codes.tolist()):
        key = (code, *values[row].flatten().tolist())
        numbers.append(row if code == BLANK else first_rows.setdefault(key, row))
    return torch.tensor(numbers, dtype=torch.int64)
