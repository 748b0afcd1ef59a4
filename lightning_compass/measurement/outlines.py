"""One region's inner and outer masks, and their scores, for the cases of one prediction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.inputs.mask_encoding import Clue
from lightning_compass.inputs.truth import TruePixels, Truth
from lightning_compass.measurement.rows import Bounds, OutlineScores
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.metrics.region import Region
from lightning_compass.perturbation.aligning import aligned
from lightning_compass.perturbation.outlining import PixelRanks, pixel_ranks
from lightning_compass.prediction import Prediction


class Outliner:
    """``axes`` are as in `Grid`, in millimetres, or ``None`` for pixels."""

    def __init__(self, prediction: Prediction, region: Region, axes: Tensor | None) -> None:
        self._prediction, self._region, self._axes = prediction, region, axes
        self.is_physical = axes is not None

    def scores(
        self, truths: Sequence[TruePixels | None], tolerance: float, clues: list[tuple[Clue, ...]] | None = None
    ) -> OutlineScores:
        """``clues`` come from reading the true masks, which may yet turn out to be empty."""
        pairs = list(zip(self._ranks, truths, strict=True))
        true_pixels = _column([math.nan if truth is None else np.count_nonzero(truth.inside) for truth in truths])
        truth = replace(Truth.measured(true_pixels), if_empty=0 * true_pixels, clues=clues or [()] * len(pairs))

        def scored(is_emptied: bool) -> Bounds:
            found = [
                (math.nan, math.nan)
                if true is None
                else ranks.scores(true.inside & (not is_emptied), tolerance, true.ignored)
                for ranks, true in pairs
            ]
            return Bounds(*map(_column, zip(*found, strict=True)))

        scores, pixels = scored(False), _column([np.count_nonzero(ranks.own) for ranks in self._ranks])
        is_physical = torch.full((len(pairs),), self.is_physical)
        return OutlineScores(pixels, truth, scores, scored(True) if truth.may_be_empty else scores, is_physical)

    def masks(self, betas: Tensor) -> OutlineMasks:
        found = [(*ranks.masks(*own), ranks.own) for ranks, own in zip(self._ranks, betas.tolist(), strict=True)]
        inner, outer, own = (_stacked(each) for each in zip(*found, strict=True))
        return OutlineMasks(inner, outer, own, **vars(self._region))

    @cached_property
    def _ranks(self) -> list[PixelRanks]:
        mask, scores = self._prediction.mask, self._prediction.scores
        margins: Any = None
        # On another grid the scores say nothing of these pixels.
        if scores is not None and sorted(scores.shape) == sorted(mask.shape):
            region = scores.region(self._region)
            margins = torch.cat([region.margin(logits) for logits in scores.chunks()], dim=1).detach().cpu()
        own = (margins > 0 if mask is scores and margins is not None else self._mask_of(mask)).cpu().numpy()
        if margins is not None and mask is not scores:
            margins = [aligned(*case) for case in zip(margins, own, strict=True)]
        steps = np.ones((len(own), len(mask.shape)))
        if self._axes is not None:
            steps[:, : self._axes.shape[2]] = self._axes.norm(dim=1)[:, : len(mask.shape)].numpy()
        return [pixel_ranks(own[row], steps[row], None if margins is None else margins[row]) for row in range(len(own))]

    def _mask_of(self, mask: ScoreMap | LabelMap) -> Tensor:
        return mask.mask(mask.region(self._region) if isinstance(mask, ScoreMap) else self._region)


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
