"""A permutation test of whether two sets of features come from one distribution."""

import math
from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor

_PERMUTATIONS, _BLOCK = 999, 37
_MOST_CASES = 1000


def two_sample_p_value(features: Tensor, new_features: Tensor) -> float:
    """The p-value of the energy distance between two sets of rows. It is exact if the rows are exchangeable."""
    return (1 + sum(_as_far_apart(features, new_features, _MOST_CASES))) / (_PERMUTATIONS + 1)


def differ_at(features: Tensor, new_features: Tensor, level: float) -> bool:
    """Whether that p-value is at most ``level``. It looks at fewer cases, and stops once the answer is no."""
    if math.comb(len(features) + len(new_features), len(new_features)) < 1 / level:  # too few orders to get there
        return False
    counts = accumulate(_as_far_apart(features, new_features, _MOST_CASES // 4))
    return all(1 + count <= level * (_PERMUTATIONS + 1) for count in counts)


def _as_far_apart(features: Tensor, new_features: Tensor, most: int) -> Iterator[int]:
    """For each block of permutations, how many put the two sets at least as far apart as they are."""
    generator = torch.Generator().manual_seed(0)
    # Sorting first makes the seeded draws, and so the result, independent of the order of the rows.
    ordered = (rows[rows.sum(1).argsort()] for rows in (features, new_features))
    old, new = (rows[torch.randperm(len(rows), generator=generator)[:most]] for rows in ordered)
    pooled = torch.cat([old, new]).double()
    pooled = (pooled - pooled.mean(0)) / pooled.std(0).clamp(min=1e-12)
    distances = torch.cdist(pooled, pooled)
    contrast = torch.cat([pooled.new_full((len(old),), 1 / len(old)), pooled.new_full((len(new),), -1 / len(new))])
    energy = -contrast @ distances @ contrast
    for _ in range(_PERMUTATIONS // _BLOCK):
        contrasts = torch.stack([contrast[torch.randperm(len(pooled), generator=generator)] for _ in range(_BLOCK)])
        yield int((-((contrasts @ distances) * contrasts).sum(1) >= energy - 1e-12).sum())
