"""Counting the labels of a large map on the CPU."""

import numpy as np

_CHUNK = 2**20
"""It stays in the cache, and ``bincount`` widens its input to 64 bits."""


def byte_counts(pixels: np.ndarray) -> np.ndarray:
    """How often each of the 256 values occurs. A label map is mostly long runs, and counting those is quicker.

    >>> byte_counts(np.repeat(np.uint8([0, 2, 0]), [50, 7, 3]))[:3].tolist()
    [53, 0, 7]
    """
    flat, counts = pixels.ravel("K"), np.zeros(256)
    for start in range(0, flat.size, _CHUNK):
        part = flat[start : start + _CHUNK]
        changes = np.flatnonzero(part[1:] != part[:-1])
        if len(changes) > len(part) // 8:
            counts += np.bincount(part, minlength=256)
        else:
            ends = np.concatenate([[-1], changes, [len(part) - 1]])
            counts += np.bincount(part[ends[1:]], np.diff(ends), 256)
    return counts.astype(np.int64)
