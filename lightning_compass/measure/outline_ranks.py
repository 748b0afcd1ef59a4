"""The order in which one case's pixels leave its inner mask and join its outer mask.

Every pixel gets a rank, and at ``beta`` those whose rank is at most ``beta`` are undecided. The inner mask is the
prediction without them, and the outer mask the prediction with them.

With logits (`RanksByLogits`), a pixel's rank grows with its distance from the predicted boundary and with the network's
confidence in it, and shrinks with the case's doubt. Without logits (`RanksByDistance`) it is just that distance.

The constants were chosen on the benchmarks' networks, and are part of the stored format.
"""

import math
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass.conformal.quantiles import as_fraction
from lightning_compass.measure.responses.probing import PLAIN_PROBE, PLAIN_PROBE_SHARE
from lightning_compass.metrics.boxes import GAP, Box, Cutout, separate_boxes, widen_box

_OUTER_WEIGHT = 1 / 3
"""Outside the mask, a margin of the median size counts as a distance of this many image sides."""
_INNER_WEIGHT = 0.6
"""Inside the mask, a margin of 1 counts as a distance of this many image sides."""
_OUTER_DOUBT_OFFSET = 0.015
"""Added to the doubt for the outer mask, so that the ranks of a case with no doubt stay finite."""
_INNER_DOUBT_OFFSET = 0.05
"""The same for the inner mask."""
_MAX_COARSE_PIXELS = 2**15
"""Beside logits, distances are taken on a grid of at most this many pixels, for speed."""
_VALUES_FOR_MEDIAN = 2**12
"""About this many evenly spread pixels give the median margin."""
_MAX_MARGIN = 1e4
"""What an infinite margin counts as."""


class PixelRanks(Protocol):
    """The ranks of one case's pixels."""

    def compute_scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        """Find the least beta at which the inner mask holds, and that for the outer mask.

        Args:
            truth: The true structure.
            tolerance: The share of the true size that the inner mask may hold falsely, and the outer mask may miss.
            ignored: The pixels that nobody labelled. They are never false.
        """

    def draw_masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the inner and the outer mask at these betas."""


class RanksByDistance:
    """The ranks for a mask with no logits, which is eroded and dilated. Nothing grows from an empty one.

    Exact distances take about 50 bytes a pixel, so they are taken only in a box around each group of nearby parts.

    Args:
        predicted: The predicted mask.
        steps: The length of a pixel along each axis.
    """

    def __init__(self, predicted: Cutout, steps: np.ndarray) -> None:
        self._predicted = predicted
        self._steps = steps

    def compute_scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        """Score both masks, as in `PixelRanks`. Only the false and the missed pixels need ranks."""
        boxes = [self._widen(box, 0) for box in separate_boxes([self._predicted, truth])]
        false_ranks = [np.empty(0, np.float32)]
        missed_ranks = [np.empty(0, np.float32)]
        true_size = 0
        for box in boxes:
            predicted = self._predicted.within(box)
            true = truth.within(box)
            true_size += int(np.count_nonzero(true))
            is_false = predicted & ~true
            if ignored is not None:
                is_false &= ~ignored[box]
            if is_false.any():
                false_ranks.append(_compute_depths(predicted, self._steps)[is_false])
            is_missed = true & ~predicted
            if is_missed.any():
                missed_ranks.append(self._measure_distances(is_missed, predicted, box, boxes))

        allowed = int(as_fraction(tolerance) * true_size)
        inner_score = _find_least_beta(np.concatenate(false_ranks), allowed)
        outer_score = _find_least_beta(np.concatenate(missed_ranks), allowed)
        return inner_score, outer_score

    def draw_masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        """Erode the mask by ``inner_beta``, and dilate it by ``outer_beta``."""
        inner = np.zeros_like(self._predicted.pixels, dtype=bool)
        outer = np.full_like(inner, math.isinf(outer_beta))
        for tight_box in separate_boxes([self._predicted]):
            box = self._widen(tight_box, 0)
            predicted = self._predicted.within(box)
            inner[box] = predicted & (_compute_depths(predicted, self._steps) > inner_beta)
            if not math.isinf(outer_beta):
                box = self._widen(tight_box, outer_beta)
                outer[box] |= _compute_distances(self._predicted.within(box), self._steps) <= outer_beta
        return inner, outer

    def _widen(self, box: Box, distance: float) -> Box:
        """Widen a box by a distance and one more pixel, so that there is background around its content."""
        margins = (distance / self._steps).astype(int) + 1
        return widen_box(box, margins.tolist(), self._predicted.shape)

    def _measure_distances(
        self, is_missed: np.ndarray, predicted: np.ndarray, box: Box, boxes: list[Box]
    ) -> np.ndarray:
        """Measure from the missed pixels of one box to the nearest predicted pixel, which may lie in another box."""
        distances = _compute_distances(predicted, self._steps)[is_missed]
        is_far = distances > GAP * self._steps.min()  # the other boxes are at least this far away
        if len(boxes) == 1 or not is_far.any():
            return distances
        from scipy.spatial import KDTree

        edge_pixels = self._find_edge_pixels([other_box for other_box in boxes if other_box != box])
        if len(edge_pixels) == 0:
            return distances
        far_pixels = _find_pixels(is_missed, box)[is_far]
        _, nearest = KDTree(edge_pixels * self._steps).query(far_pixels * self._steps)
        # From whole offsets, as within a box, so that equal distances tie exactly.
        across_boxes = np.sqrt(np.square((far_pixels - edge_pixels[nearest]) * self._steps).sum(1))
        distances[is_far] = np.minimum(distances[is_far], across_boxes)
        return distances

    def _find_edge_pixels(self, boxes: list[Box]) -> np.ndarray:
        """Find the predicted mask's outermost pixels in these boxes, as indices ``(pixels, axes)`` in the scan."""
        from scipy import ndimage

        edge_pixels = []
        for box in boxes:
            predicted = self._predicted.within(box)
            edge_pixels.append(_find_pixels(predicted & ~ndimage.binary_erosion(predicted), box))
        return np.concatenate(edge_pixels)


class RanksByLogits:
    """The ranks for a mask that has logits on its grid.

    With ``side`` the image's longest side and ``median`` the median absolute margin::

        outside the mask:  rank = (distance + side / 3 * |margin| / median) / sqrt(doubt + 0.015)
        inside the mask:   rank = (distance + 0.6 * side * margin) / (doubt + 0.05)

    The doubt is the share of the mask that comes and goes at the plain probe. A margin whose sign contradicts the mask,
    as it may after post-processing, counts as 0. The margins hold the detail, so the distances may be coarse.

    Args:
        predicted: The predicted mask.
        steps: The length of a pixel along each axis.
        margin: The region's logit at each pixel.
    """

    def __init__(self, predicted: np.ndarray, steps: np.ndarray, margin: Tensor) -> None:
        self.predicted = predicted
        self._steps = steps
        self._margin = margin.float().nan_to_num(0, _MAX_MARGIN, -_MAX_MARGIN)

    def compute_scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        """Score both masks, as in `PixelRanks`."""
        true = truth.whole()
        allowed = int(as_fraction(tolerance) * int(np.count_nonzero(true)))
        is_false = self.predicted & ~true
        if ignored is not None:
            is_false &= ~ignored
        inner_score = _find_least_beta(self.ranks[is_false], allowed)
        outer_score = _find_least_beta(self.ranks[true & ~self.predicted], allowed)
        return inner_score, outer_score

    def draw_masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        return self.predicted & (self.ranks > inner_beta), self.predicted | (self.ranks <= outer_beta)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Every pixel's rank."""
        margin = self._margin
        side = float(max(self.predicted.shape * self._steps))
        stride = margin.numel() // _VALUES_FOR_MEDIAN | 1
        median = max(float(margin.flatten()[::stride].abs().median()), 1e-6)

        probe = min(PLAIN_PROBE, PLAIN_PROBE_SHARE * median)
        most = np.count_nonzero(margin.numpy() > -probe)
        fewest = np.count_nonzero(margin.numpy() > probe)
        doubt = (most - fewest) / (most + 1)

        # Most pixels lie outside, so that formula is applied to all, in place, and the inside is then overwritten.
        distances = _compute_coarse_distances(self.predicted, self._steps)
        outside = distances.clamp(min=0).sub_(margin.clamp(max=0), alpha=_OUTER_WEIGHT * side / median)
        ranks = outside.div_(math.sqrt(doubt + _OUTER_DOUBT_OFFSET)).numpy()
        depths = np.maximum(-distances.numpy()[self.predicted], 0)
        confidence = np.maximum(margin.numpy()[self.predicted], 0)
        ranks[self.predicted] = (depths + _INNER_WEIGHT * side * confidence) / (doubt + _INNER_DOUBT_OFFSET)
        return ranks


def rank_pixels(predicted: Cutout, steps: np.ndarray, margin: Tensor | None) -> PixelRanks:
    """Rank a case's pixels by its logits if it has any on the mask's grid, and else by distance alone."""
    if margin is None:
        return RanksByDistance(predicted, steps)
    return RanksByLogits(predicted.whole(), steps, margin)


def _find_least_beta(wrong_ranks: np.ndarray, allowed: int) -> float:
    """Find the least beta that leaves at most ``allowed`` of the wrong pixels decided.

    Those are the pixels with the largest ranks, so it is the next rank below theirs.
    """
    if len(wrong_ranks) <= allowed:
        return 0.0
    index = -allowed - 1
    return float(np.partition(wrong_ranks, index)[index])


def _find_pixels(mask: np.ndarray, box: Box) -> np.ndarray:
    """Return the scan's indices ``(pixels, axes)`` of the pixels that are set in the mask of a box."""
    return np.argwhere(mask) + [side.start for side in box]


def _compute_distances(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Compute the distance from each pixel to the nearest one of the mask, or infinity if the mask is empty."""
    from scipy import ndimage

    if not mask.any():
        return np.full(mask.shape, np.inf, dtype=np.float32)
    return ndimage.distance_transform_edt(~mask, steps).astype(np.float32)


def _compute_depths(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Compute the distance from each pixel to the nearest one outside the mask, or else the longest side."""
    if mask.all():
        return np.full(mask.shape, max(mask.shape * steps), dtype=np.float32)
    return _compute_distances(~mask, steps)


def compute_signed_distances(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Compute the distance to the nearest pixel across the boundary, negative inside. An empty mask gives 0."""
    if not mask.any():
        return np.zeros(mask.shape, dtype=np.float32)
    return _compute_distances(mask, steps) - _compute_depths(mask, steps)


def _compute_coarse_distances(mask: np.ndarray, steps: np.ndarray) -> Tensor:
    """Approximate the signed distances, by taking them on a coarser grid and interpolating back."""
    coarse_shape = _choose_coarse_shape(mask.shape, steps)
    is_coarsened = tuple(coarse_shape) != mask.shape
    coarse_mask = mask
    if is_coarsened:  # a coarse pixel is set if any pixel in it is, so that no speck is lost
        indices = np.unravel_index(np.flatnonzero(mask), mask.shape)
        coarse_indices = tuple(indices[axis] * coarse_shape[axis] // mask.shape[axis] for axis in range(mask.ndim))
        coarse_mask = np.zeros(coarse_shape, dtype=bool)
        coarse_mask[coarse_indices] = True

    distances = torch.from_numpy(compute_signed_distances(coarse_mask, steps * mask.shape / coarse_shape))
    if not is_coarsened:
        return distances
    mode = "bilinear" if mask.ndim == 2 else "trilinear"
    return interpolate(distances[None, None], mask.shape, mode=mode)[0, 0]


def _choose_coarse_shape(shape: tuple[int, ...], steps: np.ndarray) -> np.ndarray:
    """Coarsen the axis with the shortest pixels, again and again, until the grid is small enough."""
    factors = np.ones(len(shape), dtype=int)
    coarse_shape = np.array(shape)
    while np.prod(coarse_shape) > _MAX_COARSE_PIXELS:
        pixel_lengths = np.where(coarse_shape > 1, factors * steps, np.inf)
        factors[pixel_lengths.argmin()] += 1
        coarse_shape = (np.array(shape) + factors - 1) // factors  # rounded up
    return coarse_shape
