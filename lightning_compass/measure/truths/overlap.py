"""How many pixels a predicted structure shares with the true one, from which their Dice score follows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.truths.mask_values import IGNORED
from lightning_compass.measure.truths.masks import TrueMask
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.tally import pair_counts

SHARED, PREDICTED, TRUE = range(3)
"""The columns of an overlap, which count pixels. Those that the true mask ignores are in none."""


def unknown_overlap(rows: int) -> Tensor:
    return torch.full((rows, 3), torch.nan, dtype=torch.float64)


def dice_scores(overlap: Tensor) -> Tensor:
    """NaN where both masks are empty, or the true one is not known.

    >>> dice_scores(torch.tensor([[2.0, 2.0, 6.0], [0.0, 0.0, 0.0]]))
    tensor([0.5000,    nan])
    """
    return 2 * overlap[:, SHARED] / (overlap[:, PREDICTED] + overlap[:, TRUE])


class OverlapCounter:
    """Counts for some cases' predicted masks. Label maps are compared once, however many ``regions`` there are."""

    def __init__(self, predicted: LogitMap | LabelMap, regions: Sequence[Region]) -> None:
        self._predicted = predicted
        self._regions = list(dict.fromkeys(regions))
        self._host_labels: np.ndarray | None = None
        self._host_masks: Tensor | None = None
        self._matrices: dict[int, tuple[TrueMask, LabelMap, np.ndarray]] = {}

    def count(self, region: Region, truths: Sequence[TrueMask], true_region: Region) -> Tensor:
        """The overlap ``(cases, 3)`` of a predicted ``region`` with the ``true_region`` of each case's true mask."""
        holds_labels = isinstance(self._predicted, LabelMap) and self._predicted.holds_labels
        if holds_labels and all(truth.levels is not None for truth in truths):
            counts = [self._by_labels(row, region, truth, true_region) for row, truth in enumerate(truths)]
        else:
            pairs = zip(self._masks(region), truths, strict=True)
            counts = [_by_masks(mask, truth, true_region) for mask, truth in pairs]
        return torch.tensor(counts, dtype=torch.float64)

    def _by_labels(self, row: int, region: Region, truth: TrueMask, true_region: Region) -> tuple[int, int, int]:
        predicted_values, matrix = self._confusion(row, truth)
        by_true_value = matrix[predicted_values.mask(region)[0].numpy()].sum(0)
        shared = by_true_value[truth.chosen_levels(true_region)].sum()
        is_ignored = (truth.labels == IGNORED) & bool(true_region.ignore_index)
        return int(shared), int(by_true_value[~is_ignored].sum()), truth.count(true_region)

    def _confusion(self, row: int, truth: TrueMask) -> tuple[LabelMap, np.ndarray]:
        """The predicted labels that occur, as a map of their own, and how often each meets each true value."""
        assert isinstance(self._predicted, LabelMap)
        assert truth.levels is not None
        if self._host_labels is None:
            labels = self._predicted.values[:, 0].detach()
            self._host_labels = (labels.int() if labels.is_floating_point() else labels).cpu().numpy()
        if id(truth) not in self._matrices:
            values, matrix = pair_counts(self._host_labels[row], truth.levels.pixels, truth.levels.values)
            occurring = replace(self._predicted, values=torch.from_numpy(values)[None, None], known_counts=None)
            self._matrices[id(truth)] = truth, occurring, matrix  # the mask is kept so that no other gets its id
        return self._matrices[id(truth)][1:]

    def _masks(self, region: Region) -> np.ndarray:
        if self._predicted.values.is_cpu:
            return self._mask_of(region).numpy()
        if self._host_masks is None:  # one transfer for all regions
            self._host_masks = torch.stack([self._mask_of(each) for each in self._regions]).cpu()
        return self._host_masks[self._regions.index(region)].numpy()

    def _mask_of(self, region: Region) -> Tensor:
        if isinstance(self._predicted, LogitMap):
            region = self._predicted.region(region)
        return self._predicted.mask(region)


def _by_masks(predicted: np.ndarray, truth: TrueMask, region: Region) -> tuple[int, int, int]:
    true = truth.mask(region)
    if (ignored := truth.ignored(region)) is not None:
        predicted = predicted & ~ignored
    return int(np.count_nonzero(predicted & true)), int(np.count_nonzero(predicted)), int(np.count_nonzero(true))
