"""The inner and outer masks of ``outline=``, and their conformal scores, for the cases of one prediction.

The outer mask holds if it misses at most ``tolerance`` of the true pixels, and the inner mask if its false pixels are
at most that share of the true size. Both are nested in beta, by the ranks of ``outline_ranks.py``. An `Outliner` gives
labelled cases the least betas at which their masks hold, and draws new cases' masks at the calibrated betas.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.outline_ranks import PixelRanks, rank_pixels
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.region_logits import RegionLogits
from lightning_compass.measure.rows import Bounds, OutlineScores
from lightning_compass.measure.spacing import compute_pixel_lengths
from lightning_compass.measure.truths.mask_encoding import ObservedEncoding
from lightning_compass.measure.truths.truth import TruePixels, Truth
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.metrics.maps import LabelMap
from lightning_compass.metrics.region import Region


class Outliner:
    """Scores and draws one region's outlines.

    Args:
        prediction: The masks and any logits.
        region: The outlined structure.
        axes: As in `Grid`, in millimetres, or ``None`` to measure distances in pixels.
    """

    def __init__(self, prediction: PredictedRows, region: Region, axes: Tensor | None) -> None:
        self._prediction = prediction
        self._region = region
        self._axes = axes
        self._logits = RegionLogits(prediction, region)
        self.is_physical = axes is not None

    def compute_scores(
        self,
        truths: Sequence[TruePixels | None],
        tolerance: float,
        observed_encodings: list[tuple[ObservedEncoding, ...]] | None = None,
    ) -> OutlineScores:
        """Find for each case the least betas at which its inner and its outer mask hold.

        Args:
            truths: Each case's true pixels. A case that has none scores NaN.
            tolerance: The share of the true size by which each mask may be wrong.
            observed_encodings: What reading each true mask showed. If one may yet turn out to be empty, the cases are
                scored against empty masks too.
        """
        true_sizes = _as_column([math.nan if true is None else true.inside.count() for true in truths])
        truth = replace(
            Truth.measured(true_sizes),
            if_empty=0 * true_sizes,  # which keeps NaN
            observed_encodings=observed_encodings or [()] * len(truths),
        )
        scores = self._score_cases(truths, tolerance, as_if_empty=False)
        scores_if_empty = scores
        if truth.may_be_empty:
            scores_if_empty = self._score_cases(truths, tolerance, as_if_empty=True)
        predicted_sizes = _as_column([predicted.count() for predicted in self._predicted])
        is_physical = torch.full((len(truths),), self.is_physical)
        return OutlineScores(predicted_sizes, truth, scores, scores_if_empty, is_physical)

    def draw_masks(self, betas: Tensor) -> OutlineMasks:
        """Draw each case's masks. ``betas`` is ``(cases, 2)``, for the inner mask and the outer."""
        inner_masks = []
        outer_masks = []
        for ranks, (inner_beta, outer_beta) in zip(self._ranks, betas.tolist(), strict=True):
            inner, outer = ranks.draw_masks(inner_beta, outer_beta)
            inner_masks.append(inner)
            outer_masks.append(outer)
        predicted_masks = [predicted.whole() for predicted in self._predicted]
        return OutlineMasks(_stack(inner_masks), _stack(outer_masks), _stack(predicted_masks), **vars(self._region))

    def _score_cases(self, truths: Sequence[TruePixels | None], tolerance: float, as_if_empty: bool) -> Bounds:
        """Score every case against its true mask, or against an empty one with the same ignored pixels."""
        inner_scores = []
        outer_scores = []
        for ranks, true in zip(self._ranks, truths, strict=True):
            inner = outer = math.nan
            if true is not None:
                inside = replace(true.inside, labels=(), box=None) if as_if_empty else true.inside
                inner, outer = ranks.compute_scores(inside, tolerance, true.ignored)
            inner_scores.append(inner)
            outer_scores.append(outer)
        return Bounds(_as_column(inner_scores), _as_column(outer_scores))

    @cached_property
    def _predicted(self) -> list[Cutout]:
        """Each case's predicted mask."""
        mask = self._prediction.mask
        if isinstance(mask, LabelMap) and len(mask.values) == 1:
            return [mask.cutout(self._region)]
        return [Cutout.of(case_mask) for case_mask in self._logits.make_masks()]

    @cached_property
    def _ranks(self) -> list[PixelRanks]:
        """The ranks of each case's pixels."""
        steps = compute_pixel_lengths(self._axes, len(self._predicted), len(self._prediction.mask.shape))
        ranks = []
        for row, predicted in enumerate(self._predicted):
            ranks.append(rank_pixels(predicted, steps[row], self._logits.find_margin(row, predicted.whole)))
        return ranks


def join_outline_masks(cases: Sequence[OutlineMasks | None]) -> OutlineMasks | None:
    """Join the outlines of single cases, where ``None`` stands for a skipped case.

    Returns:
        Stacked tensors if every case has masks of one shape, and else lists. ``None`` if no case has any.
    """
    drawn = [case for case in cases if case is not None]
    if not drawn:
        return None
    shapes = {case.mask[0].shape for case in drawn}
    can_stack = len(drawn) == len(cases) and len(shapes) == 1

    fields: dict[str, Any] = {}
    for name in ("inner", "outer", "mask"):
        masks: list[Any] = [None if case is None else getattr(case, name)[0] for case in cases]
        fields[name] = torch.stack(masks) if can_stack else masks
    return replace(drawn[0], **fields)


def _as_column(values: Sequence[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _stack(masks: Sequence[np.ndarray]) -> Tensor:
    if len(masks) == 1:  # a whole scan is not worth copying
        return torch.from_numpy(masks[0][None])
    return torch.from_numpy(np.stack(masks))
