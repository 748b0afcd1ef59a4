"""One structure's logits, pixel by pixel, on the grid of the predicted masks."""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations, product

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region

_PIXELS_COMPARED = 2048


class RegionLogits:
    """For the cases of one prediction. A margin is positive where the scores mark the region."""

    def __init__(self, prediction: PredictedRows, region: Region) -> None:
        self._prediction = prediction
        self._region = region

    def masks(self) -> np.ndarray:
        """The predicted masks ``(cases, *spatial)``, after any post-processing."""
        mask = self._prediction.mask
        if mask is self._prediction.logit_map and self._margins is not None:
            return self._margins.numpy() > 0
        region = mask.region(self._region) if isinstance(mask, LogitMap) else self._region
        return mask.mask(region).cpu().numpy()

    def margin_under(self, row: int, mask_of: Callable[[], np.ndarray]) -> Tensor | None:
        """One case's, laid as its mask lies; ``None`` if there are no scores on that grid."""
        if self._margins is None:
            return None
        if self._prediction.mask is self._prediction.logit_map:
            return self._margins[row]
        return _aligned(self._margins[row], mask_of())

    @cached_property
    def _margins(self) -> Tensor | None:
        """On another grid than the mask's, they would say nothing of its pixels."""
        mask, logit_map = self._prediction.mask, self._prediction.logit_map
        if logit_map is None or sorted(logit_map.shape) != sorted(mask.shape):
            return None
        region = logit_map.region(self._region)
        return torch.cat([region.margin(logits) for logits in logit_map.chunks()], dim=1).detach().cpu()


def _aligned(margin: Tensor, mask: np.ndarray) -> Tensor:
    """Logits for a mask that a step has flipped or transposed since its cut, as inverting an orientation does.

    They are turned the way in which they mark the most of the mask. The two have the same sides, in any order.
    """
    marked = np.flatnonzero(mask)
    places = np.unravel_index(marked[:: len(marked) // _PIXELS_COMPARED | 1], mask.shape)
    turned = [margin.numpy().transpose(order) for order in permutations(range(mask.ndim))]
    flips = list(product((slice(None), slice(None, None, -1)), repeat=mask.ndim))
    ways = [each[flip] for each in turned if each.shape == mask.shape for flip in flips]
    best = max(ways, key=lambda each: np.count_nonzero(each[places] > 0))  # on a tie, the way that it lies
    return torch.from_numpy(np.ascontiguousarray(best) if min(best.strides) > 0 else best.copy())
