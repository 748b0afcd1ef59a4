"""Counting the pixels that a predicted structure shares with the true one, from which their Dice score follows.

An *overlap* is a tensor ``(rows, 3)`` of pixel counts, which add up over the slices of a case. Pixels that the true
mask ignores are in none of its columns.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import labels_to_numpy, make_region_mask
from lightning_compass.measure.truths.mask_values import IGNORED
from lightning_compass.measure.truths.masks import TrueMask
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.tally import count_pairs

SHARED = 0
"""The column of an overlap that counts the pixels in both masks."""
PREDICTED = 1
"""The column that counts the predicted pixels."""
TRUE = 2
"""The column that counts the true pixels."""


def make_unknown_overlap(rows: int) -> Tensor:
    return torch.full((rows, 3), torch.nan, dtype=torch.float64)


def compute_dice_from_overlap(overlap: Tensor) -> Tensor:
    """Compute each row's Dice score. It is NaN where both masks are empty, or the true one is not known.

    >>> compute_dice_from_overlap(torch.tensor([[2.0, 2.0, 6.0], [0.0, 0.0, 0.0]]))
    tensor([0.5000,    nan])
    """
    return 2 * overlap[:, SHARED] / (overlap[:, PREDICTED] + overlap[:, TRUE])


class _Confusion(NamedTuple):
    """How one case's predicted labels meet the values of its true mask.

    Attributes:
        truth: The true mask. It is kept so that no other object gets its ``id``, under which this is cached.
        predicted_labels: The predicted labels that occur, as a tiny label map from which a region can be taken.
        counts: The pixels of each pair, as ``(predicted labels, true values)``.
    """

    truth: TrueMask
    predicted_labels: LabelMap
    counts: np.ndarray


class OverlapCounter:
    """Counts the overlaps of some cases' predicted masks with their true masks.

    Two label maps are compared once, in a confusion matrix, however many regions there are. Any other pair of masks is
    compared region by region.

    Args:
        predicted: The predicted masks.
        regions: All regions that will be asked for.
    """

    def __init__(self, predicted: LogitMap | LabelMap, regions: Sequence[Region]) -> None:
        self._predicted = predicted
        self._regions = list(dict.fromkeys(regions))
        self._host_labels: np.ndarray | None = None
        self._host_masks: Tensor | None = None
        self._confusions: dict[int, _Confusion] = {}

    def count(self, region: Region, truths: Sequence[TrueMask], true_region: Region) -> Tensor:
        """Count the overlap ``(cases, 3)`` of a predicted region with the ``true_region`` of each case's true mask."""
        holds_labels = isinstance(self._predicted, LabelMap) and self._predicted.holds_labels
        counts = []
        if holds_labels and all(truth.mask_values is not None for truth in truths):
            for row, truth in enumerate(truths):
                counts.append(_count_by_labels(self._compute_confusion(row, truth), region, true_region))
        else:
            for mask, truth in zip(self._make_host_masks(region), truths, strict=True):
                counts.append(_count_by_masks(mask, truth, true_region))
        return torch.tensor(counts, dtype=torch.float64)

    def _compute_confusion(self, row: int, truth: TrueMask) -> _Confusion:
        """Compute one case's confusion matrix, or return the cached one."""
        assert isinstance(self._predicted, LabelMap)
        assert truth.mask_values is not None
        if self._host_labels is None:
            self._host_labels = labels_to_numpy(self._predicted)
        if id(truth) not in self._confusions:
            labels, counts = count_pairs(self._host_labels[row], truth.mask_values.pixels, truth.mask_values.values)
            label_map = replace(self._predicted, values=torch.from_numpy(labels)[None, None], known_counts=None)
            self._confusions[id(truth)] = _Confusion(truth, label_map, counts)
        return self._confusions[id(truth)]

    def _make_host_masks(self, region: Region) -> np.ndarray:
        """Return a region's predicted masks ``(cases, *spatial)`` on the CPU."""
        if self._predicted.values.is_cpu:
            return make_region_mask(self._predicted, region).numpy()
        if self._host_masks is None:  # one transfer for all regions
            self._host_masks = torch.stack([make_region_mask(self._predicted, known) for known in self._regions]).cpu()
        return self._host_masks[self._regions.index(region)].numpy()


def _count_by_labels(confusion: _Confusion, region: Region, true_region: Region) -> list[int]:
    """Count one case's overlap from its confusion matrix."""
    truth = confusion.truth
    is_in_region = confusion.predicted_labels.mask(region)[0].numpy()
    predicted_by_true_value = confusion.counts[is_in_region].sum(0)
    shared = predicted_by_true_value[truth.select_values(true_region)].sum()
    is_ignored = (truth.labels == IGNORED) & bool(true_region.ignore_index)
    return [int(shared), int(predicted_by_true_value[~is_ignored].sum()), truth.count(true_region)]


def _count_by_masks(predicted: np.ndarray, truth: TrueMask, true_region: Region) -> list[int]:
    """Count one case's overlap from its two boolean masks."""
    true = truth.mask(true_region)
    ignored = truth.find_ignored(true_region)
    if ignored is not None:
        predicted = predicted & ~ignored
    return [int(np.count_nonzero(predicted & true)), int(np.count_nonzero(predicted)), int(np.count_nonzero(true))]
