"""A permutation test of whether two sets of features come from one distribution."""

import torch
from torch import Tensor

_PERMUTATIONS = 999
_MOST_CASES = 1000


def two_sample_p_value(features: Tensor, new_features: Tensor) -> float:
    """The p-value of the energy distance between two sets of rows. It is exact if the rows are exchangeable."""
    generator = torch.Generator().manual_seed(0)
    # Sorting first makes the seeded draws, and so the result, independent of the order of the rows.
    ordered = (rows[rows.sum(1).argsort()] for rows in (features, new_features))
    old, new = (rows[torch.randperm(len(rows), generator=generator)[:_MOST_CASES]] for rows in ordered)
    pooled = torch.cat([old, new]).double()
    pooled = (pooled - pooled.mean(0)) / pooled.std(0).clamp(min=1e-12)
    contrast = torch.cat([pooled.new_full((len(old),), 1 / len(old)), pooled.new_full((len(new),), -1 / len(new))])
    shuffles = [contrast[torch.randperm(len(pooled), generator=generator)] for _ in range(_PERMUTATIONS)]
    contrasts = torch.stack([contrast, *shuffles])
    energy = -((contrasts @ torch.cdist(pooled, pooled)) * contrasts).sum(1)
    return float((energy >= energy[0] - 1e-12).double().mean())
