"""The order in which one case's pixels leave its inner mask and join its outer one.

A pixel's rank grows with its distance from the predicted boundary and with the network's confidence in it, and shrinks
with the case's doubt. At ``beta`` the pixels up to that rank are undecided.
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
from lightning_compass.metrics.boxes import GAP, Box, Cutout, separate_boxes, widened

_OUTER_WEIGHT, _INNER_WEIGHT = 1 / 3, 0.6
"""In image sides: for a logit of the median size outside, and for a logit of 1 inside."""
_OUTER_FLOOR, _INNER_FLOOR = 0.015, 0.05
_COARSE_PIXELS, _VALUES_FOR_MEDIAN = 2**15, 2**12


class PixelRanks(Protocol):
    def scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        """The least beta at which the inner mask holds, and the outer. An ``ignored`` pixel is never false."""

    def masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]: ...


class RanksByDistance:
    """For a mask with no scores: it is eroded and dilated. Nothing grows from an empty one.

    Exact distances take about 50 bytes a pixel, so they are taken in a box around each group of parts.
    ``own`` is the predicted mask, and ``steps`` the length of each of its axes.
    """

    def __init__(self, own: Cutout, steps: np.ndarray) -> None:
        self._own, self._steps = own, steps

    def scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        boxes = [self._with_margin(box, 0) for box in separate_boxes([self._own, truth])]
        false_ranks, missed_ranks = [np.empty(0, np.float32)], [np.empty(0, np.float32)]
        true_pixels = 0
        for box in boxes:
            own, true = self._own.within(box), truth.within(box)
            true_pixels += int(np.count_nonzero(true))
            is_false = own & ~true
            if ignored is not None:
                is_false &= ~ignored[box]
            if is_false.any():
                false_ranks.append(_depths(own, self._steps)[is_false])
            if (is_missed := true & ~own).any():
                missed_ranks.append(self._distances_of(is_missed, own, box, boxes))
        allowed = int(as_fraction(tolerance) * true_pixels)
        inner = _after_the_largest(np.concatenate(false_ranks), allowed)
        return inner, _after_the_largest(np.concatenate(missed_ranks), allowed)

    def masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        inner = np.zeros_like(self._own.pixels, dtype=bool)
        outer = np.full_like(inner, math.isinf(outer_beta))
        for part in separate_boxes([self._own]):
            box = self._with_margin(part, 0)
            own = self._own.within(box)
            inner[box] = own & (_depths(own, self._steps) > inner_beta)
            if not math.isinf(outer_beta):
                box = self._with_margin(part, outer_beta)
                outer[box] |= _distances_to(self._own.within(box), self._steps) <= outer_beta
        return inner, outer

    def _with_margin(self, box: Box, reach: float) -> Box:
        margins = (reach / self._steps).astype(int) + 1
        return widened(box, margins.tolist(), self._own.shape)

    def _distances_of(self, is_asked: np.ndarray, own: np.ndarray, box: Box, boxes: list[Box]) -> np.ndarray:
        """From some pixels of a box to the nearest predicted pixel, which may lie in another of the ``boxes``."""
        distances = _distances_to(own, self._steps)[is_asked]
        is_far = distances > GAP * self._steps.min()
        if len(boxes) == 1 or not is_far.any():
            return distances
        from scipy.spatial import KDTree

        if len(others := self._edge_pixels([other for other in boxes if other != box])):
            asked = np.argwhere(is_asked)[is_far] + [side.start for side in box]
            nearest = others[KDTree(others * self._steps).query(asked * self._steps)[1]]
            # From whole offsets, as within a box, so that equal distances tie exactly.
            across_boxes = np.sqrt(np.square((asked - nearest) * self._steps).sum(1))
            distances[is_far] = np.minimum(distances[is_far], across_boxes)
        return distances

    def _edge_pixels(self, boxes: list[Box]) -> np.ndarray:
        from scipy import ndimage

        found = []
        for box in boxes:
            own = self._own.within(box)
            found.append(np.argwhere(own & ~ndimage.binary_erosion(own)) + [side.start for side in box])
        return np.concatenate(found)


class RanksByLogits:
    """``margin`` is the region's logit at each pixel. It holds the detail, so the distances may be coarse."""

    def __init__(self, own: np.ndarray, steps: np.ndarray, margin: Tensor) -> None:
        self.own, self._steps = own, steps
        self._margin = margin.float().nan_to_num(0, 1e4, -1e4)

    def scores(self, truth: Cutout, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        true = truth.whole()
        allowed = int(as_fraction(tolerance) * int(np.count_nonzero(true)))
        is_false = self.own & ~true
        if ignored is not None:
            is_false &= ~ignored
        inner = _after_the_largest(self.ranks[is_false], allowed)
        return inner, _after_the_largest(self.ranks[true & ~self.own], allowed)

    def masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        return self.own & (self.ranks > inner_beta), self.own | (self.ranks <= outer_beta)

    @cached_property
    def ranks(self) -> np.ndarray:
        margin, side = self._margin, float(max(self.own.shape * self._steps))
        median = max(float(margin.flatten()[:: margin.numel() // _VALUES_FOR_MEDIAN | 1].abs().median()), 1e-6)
        probe = min(PLAIN_PROBE, PLAIN_PROBE_SHARE * median)
        most, fewest = (np.count_nonzero(margin.numpy() > cut) for cut in (-probe, probe))
        doubt = (most - fewest) / (most + 1)
        distances = _coarse_distances(self.own, self._steps)
        outside = distances.clamp(min=0).sub_(margin.clamp(max=0), alpha=_OUTER_WEIGHT * side / median)
        ranks = outside.div_(math.sqrt(doubt + _OUTER_FLOOR)).numpy()
        inside = np.maximum(-distances.numpy()[self.own], 0) + _INNER_WEIGHT * side * np.maximum(
            margin.numpy()[self.own], 0
        )
        ranks[self.own] = inside / (doubt + _INNER_FLOOR)
        return ranks


def pixel_ranks(own: Cutout, steps: np.ndarray, margin: Tensor | None) -> PixelRanks:
    return RanksByDistance(own, steps) if margin is None else RanksByLogits(own.whole(), steps, margin)


def _after_the_largest(ranks: np.ndarray, allowed: int) -> float:
    return float(np.partition(ranks, -allowed - 1)[-allowed - 1]) if len(ranks) > allowed else 0.0


def _distances_to(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """From each pixel to the nearest one of the mask; infinite if that is empty."""
    from scipy import ndimage

    if not mask.any():
        return np.full(mask.shape, np.inf, dtype=np.float32)
    return ndimage.distance_transform_edt(~mask, steps).astype(np.float32)


def _depths(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """From each pixel to the nearest one outside the mask; the longest side if there is none."""
    if mask.all():
        return np.full(mask.shape, max(mask.shape * steps), dtype=np.float32)
    return _distances_to(~mask, steps)


def signed_distances(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """To the nearest pixel on the other side, and negative inside. Zero for an empty mask."""
    if not mask.any():
        return np.zeros(mask.shape, dtype=np.float32)
    return _distances_to(mask, steps) - _depths(mask, steps)


def _coarse_distances(mask: np.ndarray, steps: np.ndarray) -> Tensor:
    coarse, factors = mask, np.ones(mask.ndim, dtype=int)
    while np.prod(sizes := -(-np.array(mask.shape) // factors)) > _COARSE_PIXELS:
        factors[np.where(sizes > 1, factors * steps, np.inf).argmin()] += 1
    if (factors > 1).any():
        coarse = np.zeros(sizes, dtype=bool)
        places = np.unravel_index(np.flatnonzero(mask), mask.shape)
        coarse[tuple(at * few // many for at, few, many in zip(places, sizes, mask.shape, strict=True))] = True
    distances = torch.from_numpy(signed_distances(coarse, steps * mask.shape / sizes))[None, None]
    mode = "bilinear" if mask.ndim == 2 else "trilinear"
    return (distances if coarse is mask else interpolate(distances, mask.shape, mode=mode))[0, 0]
