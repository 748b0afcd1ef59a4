"""Laying logits over a mask that a step has flipped or transposed since its cut, as inverting an orientation does."""

from itertools import permutations, product

import numpy as np
import torch
from torch import Tensor

_PIXELS_COMPARED = 2048


def aligned(margin: Tensor, mask: np.ndarray) -> Tensor:
    """Turned the way in which it marks the most of the mask. The two have the same sides, in any order."""
    marked = np.flatnonzero(mask)
    places = np.unravel_index(marked[:: len(marked) // _PIXELS_COMPARED | 1], mask.shape)
    turned = [margin.numpy().transpose(order) for order in permutations(range(mask.ndim))]
    flips = list(product((slice(None), slice(None, None, -1)), repeat=mask.ndim))
    ways = [each[flip] for each in turned if each.shape == mask.shape for flip in flips]
    best = max(ways, key=lambda each: np.count_nonzero(each[places] > 0))  # on a tie, the way that it lies
    return torch.from_numpy(np.ascontiguousarray(best) if min(best.strides) > 0 else best.copy())
