"""Counting the labels of a large map on the CPU, quickly.

A label map is mostly long runs of one value. So these functions find where the runs end, and count each run at once.
"""

from collections import Counter
from typing import Any

import numpy as np

_CHUNK = 2**20
"""It stays in the cache, and ``bincount`` widens its input to 64 bits."""


def count_bytes(pixels: np.ndarray) -> np.ndarray:
    """Count how often each of the 256 values of a byte occurs.

    >>> count_bytes(np.repeat(np.uint8([0, 2, 0]), [50, 7, 3]))[:3].tolist()
    [53, 0, 7]
    """
    flat = pixels.ravel("K")
    counts = np.zeros(256)
    for start in range(0, flat.size, _CHUNK):
        part = flat[start : start + _CHUNK]
        changes = np.flatnonzero(part[1:] != part[:-1])
        if len(changes) > len(part) // 8:  # the runs are too short to pay
            counts += np.bincount(part, minlength=256)
        else:
            ends = np.concatenate([[-1], changes, [len(part) - 1]])
            counts += np.bincount(part[ends[1:]], np.diff(ends), 256)
    return counts.astype(np.int64)


def count_pairs(first: np.ndarray, second: np.ndarray, second_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count how often each value of one map meets each of another: their confusion matrix.

    Args:
        first: A map of whole numbers from 0.
        second: A map of the same shape.
        second_values: All of its values, in rising order.

    Returns:
        The values of ``first``, and the counts, with a row for each of those and a column for each of the second's.

    >>> count_pairs(np.uint8([0, 0, 4, 4]), np.uint8([0, 1, 1, 1]), np.array([0, 1]))[1].tolist()
    [[1, 1], [0, 2]]
    """
    order: Any = "F" if first.flags.f_contiguous else "C"
    first = first.ravel(order)
    second = second.ravel(order)
    columns = len(second_values)
    totals: Counter[int] = Counter()
    for start in range(0, first.size, _CHUNK):
        one = first[start : start + _CHUNK]
        other = second[start : start + _CHUNK]
        is_change = (one[1:] != one[:-1]) | (other[1:] != other[:-1])
        run_ends = np.append(np.flatnonzero(is_change), len(one) - 1)
        # A pair of values is coded as its position in the flattened matrix.
        pairs = one[run_ends].astype(np.int64) * columns + np.searchsorted(second_values, other[run_ends])
        counts = np.bincount(pairs, np.diff(run_ends, prepend=-1))
        met = np.flatnonzero(counts)
        totals.update(dict(zip(met.tolist(), counts[met].tolist(), strict=True)))
    pairs = np.array(list(totals))
    first_values, rows = np.unique(pairs // columns, return_inverse=True)
    matrix = np.zeros((len(first_values), columns), dtype=np.int64)
    matrix[rows, pairs % columns] = list(totals.values())
    return first_values, matrix
