"""One structure's logit at each pixel of the predicted masks, for outlines and lesions.

That logit is the structure's *margin*, which is positive where the logits mark it. A step may have flipped or
transposed its mask after binarising, so the margins are laid the same way before their pixels are compared.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations, product

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.calculators import make_region_mask
from lightning_compass.metrics.region import Region

_PIXELS_COMPARED = 2048
"""About this many of a mask's pixels decide which way its logits lie."""


class RegionLogits:
    """The masks and the margins of one region, for the cases of one prediction, on the CPU."""

    def __init__(self, prediction: PredictedRows, region: Region) -> None:
        self._prediction = prediction
        self._region = region

    def make_masks(self) -> np.ndarray:
        """Return the predicted masks ``(cases, *spatial)``, after any post-processing."""
        mask = self._prediction.mask
        if mask is self._prediction.logit_map and self._margins is not None:
            return self._margins.numpy() > 0
        return make_region_mask(mask, self._region).cpu().numpy()

    def find_margin(self, row: int, get_mask: Callable[[], np.ndarray]) -> Tensor | None:
        """Return one case's margins, laid as its mask lies, or ``None`` if there are no logits on that grid.

        ``get_mask`` returns that mask. It is called only if the mask has been post-processed.
        """
        if self._margins is None:
            return None
        if self._prediction.mask is self._prediction.logit_map:
            return self._margins[row]
        return _align_with_mask(self._margins[row], get_mask())

    @cached_property
    def _margins(self) -> Tensor | None:
        """All cases' margins. Logits on another grid than the mask's say nothing of its pixels, and give ``None``."""
        logit_map = self._prediction.logit_map
        if logit_map is None or sorted(logit_map.shape) != sorted(self._prediction.mask.shape):
            return None
        region = logit_map.region(self._region)
        return torch.cat([region.margin(logits) for logits in logit_map.chunks()], dim=1).detach().cpu()


def _align_with_mask(margin: Tensor, mask: np.ndarray) -> Tensor:
    """Flip and transpose the margins into the way in which they mark the most of the mask.

    This serves a mask that the step has reoriented since binarising it, as inverting an orientation does. The two
    arrays have the same sides, in any order.
    """
    marked = np.flatnonzero(mask)
    stride = len(marked) // _PIXELS_COMPARED | 1
    sampled_pixels = np.unravel_index(marked[::stride], mask.shape)

    candidates = []  # views, of which the first is the way that the margins lie. It wins a tie.
    for order in permutations(range(mask.ndim)):
        transposed = margin.numpy().transpose(order)
        if transposed.shape == mask.shape:
            for flips in product((slice(None), slice(None, None, -1)), repeat=mask.ndim):
                candidates.append(transposed[flips])
    best = max(candidates, key=lambda candidate: np.count_nonzero(candidate[sampled_pixels] > 0))

    if min(best.strides) > 0:
        return torch.from_numpy(np.ascontiguousarray(best))
    return torch.from_numpy(best.copy())  # torch refuses a negative stride, even on an axis of one pixel
