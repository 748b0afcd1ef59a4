"""The order in which one case's pixels leave its inner mask and join its outer one.

A pixel's rank grows with its distance from the predicted boundary and with the network's confidence in it, and shrinks
with the case's doubt. At ``beta`` the pixels up to that rank are undecided.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass.conformal.quantiles import as_fraction
from lightning_compass.metrics.boxed import Box, box_of
from lightning_compass.perturbation.probing import PLAIN_PROBE, PLAIN_PROBE_SHARE

_OUTER_WEIGHT, _INNER_WEIGHT = 1 / 3, 0.6
"""In image sides: for a logit of the median size outside, and for a logit of 1 inside."""
_OUTER_FLOOR, _INNER_FLOOR = 0.015, 0.05
_COARSE_PIXELS, _VALUES_FOR_MEDIAN = 2**15, 2**12


class PixelRanks(ABC):
    """``own`` is the predicted mask, and ``steps`` the length of each of its axes."""

    def __init__(self, own: np.ndarray, steps: np.ndarray) -> None:
        self.own, self._steps = own, steps

    @abstractmethod
    def _ranks_in(self, box: Box) -> np.ndarray:
        """The box holds the whole of the own mask, and a pixel around it."""

    @abstractmethod
    def _reach(self, beta: float) -> float:
        """How far from the own mask the outer one can get."""

    def scores(self, truth: np.ndarray, tolerance: float, ignored: np.ndarray | None = None) -> tuple[float, float]:
        """The least beta at which the inner mask holds, and the outer. An ``ignored`` pixel is never false."""
        if (box := self._box_around(self.own | truth, 0)) is None:
            return 0.0, 0.0
        allowed = int(as_fraction(tolerance) * int(np.count_nonzero(truth)))
        ranks, own, truth = self._ranks_in(box), self.own[box], truth[box]
        is_false = own & ~truth if ignored is None else own & ~truth & ~ignored[box]
        return _after_the_largest(ranks[is_false], allowed), _after_the_largest(ranks[truth & ~own], allowed)

    def masks(self, inner_beta: float, outer_beta: float) -> tuple[np.ndarray, np.ndarray]:
        inner, outer = np.zeros_like(self.own), np.full_like(self.own, math.isinf(outer_beta))
        if (box := self._box_around(self.own, self._reach(outer_beta))) is not None:
            ranks, own = self._ranks_in(box), self.own[box]
            inner[box], outer[box] = own & (ranks > inner_beta), own | (ranks <= outer_beta)
        return inner, outer

    def _box_around(self, mask: np.ndarray, reach: float) -> Box | None:
        if math.isinf(reach):
            return tuple(slice(0, size) for size in mask.shape)
        box, margins = box_of(mask), (reach / self._steps).astype(int) + 1
        return box and tuple(slice(max(a.start - more, 0), a.stop + more) for a, more in zip(box, margins, strict=True))


class RanksByDistance(PixelRanks):
    """For a mask with no scores: it is eroded and dilated. Nothing grows from an empty one."""

    def _ranks_in(self, box: Box) -> np.ndarray:
        own = self.own[box]
        if not own.any():
            return np.full(own.shape, np.inf, dtype=np.float32)
        return np.abs(_signed_distances(own, self._steps))

    def _reach(self, beta: float) -> float:
        return beta


class RanksByScores(PixelRanks):
    """``margin`` is the region's logit at each pixel. It holds the detail, so the distances may be coarse."""

    def __init__(self, own: np.ndarray, steps: np.ndarray, margin: Tensor) -> None:
        super().__init__(own, steps)
        self._margin = margin.float().nan_to_num(0, 1e4, -1e4)

    def _ranks_in(self, box: Box) -> np.ndarray:
        return self._ranks[box]

    def _reach(self, beta: float) -> float:
        return math.inf

    @cached_property
    def _ranks(self) -> np.ndarray:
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


def pixel_ranks(own: np.ndarray, steps: np.ndarray, margin: Tensor | None) -> PixelRanks:
    return RanksByDistance(own, steps) if margin is None else RanksByScores(own, steps, margin)


def _after_the_largest(ranks: np.ndarray, allowed: int) -> float:
    return float(np.partition(ranks, -allowed - 1)[-allowed - 1]) if len(ranks) > allowed else 0.0


def _signed_distances(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """To the nearest pixel on the other side, and negative inside."""
    if mask.all() or not mask.any():
        return np.full(mask.shape, -max(mask.shape * steps) if mask.all() else 0, dtype=np.float32)
    outside, inside = (ndimage.distance_transform_edt(each, steps) for each in (~mask, mask))
    return (outside - inside).astype(np.float32)


def _coarse_distances(mask: np.ndarray, steps: np.ndarray) -> Tensor:
    coarse, factors = mask, np.ones(mask.ndim, dtype=int)
    while np.prod(sizes := -(-np.array(mask.shape) // factors)) > _COARSE_PIXELS:
        factors[np.where(sizes > 1, factors * steps, np.inf).argmin()] += 1
    if (factors > 1).any():
        coarse = np.zeros(sizes, dtype=bool)
        places = np.unravel_index(np.flatnonzero(mask), mask.shape)
        coarse[tuple(at * few // many for at, few, many in zip(places, sizes, mask.shape, strict=True))] = True
    distances = torch.from_numpy(_signed_distances(coarse, steps * mask.shape / sizes))[None, None]
    mode = "bilinear" if mask.ndim == 2 else "trilinear"
    return (distances if coarse is mask else interpolate(distances, mask.shape, mode=mode))[0, 0]
