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
from lightning_compass.measure.outline_ranks import PixelRanks, pixel_ranks
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.region_logits import RegionLogits
from lightning_compass.measure.rows import Bounds, OutlineScores
from lightning_compass.measure.spacing import pixel_lengths
from lightning_compass.measure.truths.mask_encoding import ObservedEncoding
from lightning_compass.measure.truths.truth import TruePixels, Truth
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.metrics.region import Region


class Outliner:
    """``axes`` are as in `Grid`, in millimetres, or ``None`` for pixels."""

    def __init__(self, prediction: PredictedRows, region: Region, axes: Tensor | None) -> None:
        self._prediction, self._region, self._axes = prediction, region, axes
        self._logits = RegionLogits(prediction, region)
        self.is_physical = axes is not None

    def scores(
        self,
        truths: Sequence[TruePixels | None],
        tolerance: float,
        observed_encodings: list[tuple[ObservedEncoding, ...]] | None = None,
    ) -> OutlineScores:
        """``observed_encodings`` come from reading the true masks, which may yet turn out to be empty."""
        pairs = list(zip(self._ranks, truths, strict=True))
        true_pixels = _column([math.nan if truth is None else truth.inside.count() for truth in truths])
        truth = replace(
            Truth.measured(true_pixels),
            if_empty=0 * true_pixels,
            observed_encodings=observed_encodings or [()] * len(pairs),
        )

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
    def _own(self) -> list[Cutout]:
        """Each case's predicted mask."""
        mask = self._prediction.mask
        if isinstance(mask, LabelMap) and len(mask.values) == 1:
            return [mask.cutout(self._region)]
        return [Cutout.of(each) for each in self._logits.masks()]

    @cached_property
    def _ranks(self) -> list[PixelRanks]:
        steps = pixel_lengths(self._axes, len(self._own), len(self._prediction.mask.shape))
        return [
            pixel_ranks(own, steps[row], self._logits.margin_under(row, own.whole)) for row, own in enumerate(self._own)
        ]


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
