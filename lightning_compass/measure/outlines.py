"""One region's inner and outer masks, and their scores, for the cases of one prediction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.outline_ranks import PixelRanks, pixel_ranks
from lightning_compass.measure.predicted import Predicted
from lightning_compass.measure.rows import Bounds, OutlineScores
from lightning_compass.measure.truths.mask_encoding import Clue
from lightning_compass.measure.truths.truth import TruePixels, Truth
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.metrics.region import Region

_PIXELS_COMPARED = 2048


class Outliner:
    """``axes`` are as in `Grid`, in millimetres, or ``None`` for pixels."""

    def __init__(self, prediction: Predicted, region: Region, axes: Tensor | None) -> None:
        self._prediction, self._region, self._axes = prediction, region, axes
        self.is_physical = axes is not None

    def scores(
        self, truths: Sequence[TruePixels | None], tolerance: float, clues: list[tuple[Clue, ...]] | None = None
    ) -> OutlineScores:
        """``clues`` come from reading the true masks, which may yet turn out to be empty."""
        pairs = list(zip(self._ranks, truths, strict=True))
        true_pixels = _column([math.nan if truth is None else truth.inside.count() for truth in truths])
        truth = replace(Truth.measured(true_pixels), if_empty=0 * true_pixels, clues=clues or [()] * len(pairs))

        def scored(is_emptied: bool) -> Bounds:
            found = [
                (math.nan, math.nan)
                if true is None
                else ranks.scores(
                    replace(true.inside, labels=(), box=None) if is_emptied else true.inside, tolerance, true.ignored
                )
                for ranks, true in pairs
            ]
            return Bounds(*map(_column, zip(*found, strict=True)))

        scores, pixels = scored(False), _column([own.count() for own in self._own])
        is_physical = torch.full((len(pairs),), self.is_physical)
        return OutlineScores(pixels, truth, scores, scored(True) if truth.may_be_empty else scores, is_physical)

    def masks(self, betas: Tensor) -> OutlineMasks:
        found = [ranks.masks(*own) for ranks, own in zip(self._ranks, betas.tolist(), strict=True)]
        inner, outer = (_stacked(each) for each in zip(*found, strict=True))
        return OutlineMasks(inner, outer, _stacked([own.whole() for own in self._own]), **vars(self._region))

    @cached_property
    def _margins(self) -> Tensor | None:
        """The region's logits. On another grid than the mask's, they say nothing of its pixels."""
        mask, scores = self._prediction.mask, self._prediction.scores
        if scores is None or sorted(scores.shape) != sorted(mask.shape):
            return None
        region = scores.region(self._region)
        return torch.cat([region.margin(logits) for logits in scores.chunks()], dim=1).detach().cpu()

    @cached_property
    def _own(self) -> list[Cutout]:
        """Each case's predicted mask."""
        mask = self._prediction.mask
        if isinstance(mask, LabelMap) and len(mask.values) == 1:
            return [mask.cutout(self._region)]
        if mask is self._prediction.scores and self._margins is not None:
            masks = self._margins > 0
        else:
            masks = mask.mask(mask.region(self._region) if isinstance(mask, ScoreMap) else self._region)
        return [Cutout.of(each) for each in masks.cpu().numpy()]

    @cached_property
    def _ranks(self) -> list[PixelRanks]:
        mask = self._prediction.mask
        steps = np.ones((len(self._own), len(mask.shape)))
        if self._axes is not None:
            steps[:, : self._axes.shape[2]] = self._axes.norm(dim=1)[:, : len(mask.shape)].numpy()
        ranks = []
        for row, own in enumerate(self._own):
            margin = None if self._margins is None else self._margins[row]
            if margin is not None and mask is not self._prediction.scores:
                margin = _aligned(margin, own.whole())
            ranks.append(pixel_ranks(own, steps[row], margin))
        return ranks


def joined_masks(cases: Sequence[OutlineMasks | None]) -> OutlineMasks | None:
    """From one for each case. Tensors if all have one shape, and else lists, with ``None`` for a skipped case."""
    if not (known := [each for each in cases if each is not None]):
        return None
    is_even = len(known) == len(cases) and len({each.mask[0].shape for each in known}) == 1
    parts: list[list[Any]] = [
        [each and getattr(each, part)[0] for each in cases] for part in ("inner", "outer", "mask")
    ]
    inner, outer, own = (torch.stack(each) if is_even else each for each in parts)
    return replace(known[0], inner=inner, outer=outer, mask=own)


def _column(values: Sequence[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _stacked(masks: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(masks[0][None] if len(masks) == 1 else np.stack(masks))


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
