"""The true value of a metric, from true masks that have been read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.mask_encoding import (
    Form,
    ObservedEncoding,
    check_structure_survives,
    encodings_of_empty_masks,
)
from lightning_compass.measure.truths.masks import TrueMask
from lightning_compass.measure.truths.overlap import SHARED, TRUE, OverlapCounter, unknown_overlap
from lightning_compass.measure.truths.unlabelled import unlabelled_share
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.metrics.count import ObjectCount
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size

_DOUBTFUL = (Form.SPECK, Form.FULL_OR_ALPHA)


@dataclass
class Truth:
    """One metric's true values, a row each, and NaN where there is none.

    A mask may turn out to be empty once the whole data set has been seen. ``if_empty`` is the value then.
    ``unlabelled`` is the share of the predicted structure that the mask says nothing about. ``overlap`` counts
    the pixels of the true mask beside the predicted one's, as in `dice_scores`.
    """

    value: Tensor
    if_empty: Tensor
    observed_encodings: list[tuple[ObservedEncoding, ...]]
    is_measured: Tensor
    unlabelled: Tensor
    overlap: Tensor

    @staticmethod
    def measured(numbers: Tensor) -> "Truth":
        count = len(numbers)
        is_measured = torch.ones(count, dtype=torch.bool)
        return Truth(numbers, numbers, [()] * count, is_measured, torch.zeros_like(numbers), unknown_overlap(count))

    @staticmethod
    def unknown(count: int) -> "Truth":
        return Truth.measured(torch.full((count,), torch.nan, dtype=torch.float64))

    def emptied(self, is_empty: Tensor) -> "Truth":
        """With these rows' masks taken for empty."""
        overlap = self.overlap.clone()
        overlap[is_empty, SHARED] *= 0
        overlap[is_empty, TRUE] *= 0
        return replace(self, value=torch.where(is_empty, self.if_empty, self.value), overlap=overlap)

    @property
    def may_be_empty(self) -> bool:
        return any(
            observed_encoding.form in _DOUBTFUL
            for observed_encodings in self.observed_encodings
            for observed_encoding in observed_encodings
        )

    def turns_out_empty(self, is_whole_set: bool = False) -> Tensor:
        """Raises if the masks contradict each other."""
        seen = {
            observed_encoding
            for observed_encodings in set(self.observed_encodings)
            for observed_encoding in observed_encodings
        }
        if is_whole_set:
            check_structure_survives(seen)
        empty = encodings_of_empty_masks(seen)
        verdicts = {
            observed_encodings: _is_emptied(observed_encodings, empty)
            for observed_encodings in set(self.observed_encodings)
        }
        return torch.tensor(
            [verdicts[observed_encodings] for observed_encodings in self.observed_encodings], dtype=torch.bool
        )


@dataclass
class OwnGrid:
    """The grid of a true mask, where that is not its prediction's.

    Attributes:
        axes: As in `Grid`, in millimetres.
        voxel_ratio: The volume of the prediction's voxel, divided by that of this grid's.
        from_prediction: Brings a label map from the prediction's grid to this one.
    """

    axes: np.ndarray
    voxel_ratio: float
    from_prediction: Callable[[np.ndarray], np.ndarray]


@dataclass
class TruePixels:
    """One case's structure, and the pixels that its mask says nothing about.

    They lie on the prediction's grid, unless they have their ``own_grid``.
    """

    inside: Cutout
    ignored: np.ndarray | None
    own_grid: OwnGrid | None = None


TrueMasks = tuple[list[TruePixels | None], list[tuple[ObservedEncoding, ...]]]
"""Each case's pixels, or ``None`` if it has no mask, and the clues as in `Truth`."""


@dataclass
class Beside:
    """What true masks are compared with.

    Attributes:
        mask_of: Gives the predicted masks of a metric's n-th region. It is asked only where pixels are ignored.
        overlaps: ``None`` if they are not wanted.
    """

    mask_of: Callable[[str, int], Tensor]
    overlaps: OverlapCounter | None


class TruthSource(Protocol):
    """The truths of some rows that share a grid."""

    @property
    def names(self) -> list[Any]:
        """The keys, if the truths were given as a mapping by metric."""

    def truths(
        self, metrics: Mapping[str, MaskMetric], spacings: Mapping[str, PixelSpacing], beside: Beside
    ) -> dict[str, Truth]: ...

    def measured(self, name: str) -> Tensor:
        """The numbers that were given under a `Derived` metric's name."""

    def outline_masks(self, name: str, region: Region) -> TrueMasks:
        """Always on the prediction's grid."""

    def lesion_masks(self, region: Region) -> TrueMasks:
        """Never resampled, since a thin lesion could vanish."""


def truth_from_masks(
    metric: MaskMetric,
    masks: list[list[TrueMask]],
    grid: Grid,
    is_missing: Tensor,
    predicted: Callable[[int], Tensor] | None,
) -> Truth:
    """Measure true masks. The ``overlap`` is left unknown.

    Args:
        metric: What to measure.
        masks: For each of the metric's regions, each row's mask.
        grid: The true masks' own.
        is_missing: The rows whose masks only stand in for a missing one.
        predicted: Gives the predicted masks of the n-th region, if they lie on that grid.
    """
    observed_encodings = [tuple(mask.observed_encodings) for mask in masks[0]]
    is_void, unlabelled = unlabelled_rows(masks, metric.regions, predicted)
    is_unknown = is_void | is_missing
    value = if_empty = _measure_masks(metric.failing_only_on(~is_unknown), masks, grid)
    shape = (len(grid), *masks[0][0].shape)
    if metric.regions[0].classes == (0,) and metric.regions[0].is_softmax(masks[0][0].channels):
        if_empty = metric.probe([torch.ones(shape, dtype=torch.bool)] * len(masks), grid)
    elif isinstance(metric, Size):
        if_empty = torch.zeros_like(value)
    elif any(observed_encoding.form in _DOUBTFUL for row in observed_encodings for observed_encoding in row):
        if_empty = metric.probe([torch.zeros(shape, dtype=torch.bool)] * len(masks), grid)
    value = value.masked_fill(is_unknown, torch.nan)
    if_empty = if_empty.masked_fill(is_unknown, torch.nan)
    return Truth(value, if_empty, observed_encodings, is_missing, unlabelled, unknown_overlap(len(value)))


def _measure_masks(metric: MaskMetric, masks: list[list[TrueMask]], grid: Grid) -> Tensor:
    region = metric.regions[0]
    if isinstance(metric, Size):
        counts = torch.tensor([mask.count(region) for mask in masks[0]], dtype=torch.float64)
        return counts * metric.pixel_size(grid)
    if isinstance(metric, ObjectCount):
        return torch.tensor([mask.chosen_levels(region).sum() for mask in masks[0]], dtype=torch.float64)
    if isinstance(metric, BoxedMetric) and len(masks[0]) == 1:
        return metric.measure_cutout(masks[0][0].cutout(region), grid)
    stacks = [
        torch.from_numpy(np.stack([mask.mask(region) for mask in of_region]))
        for region, of_region in zip(metric.regions, masks, strict=True)
    ]
    return metric.measure(stacks, grid)


def unlabelled_rows(
    masks: list[list[TrueMask]], regions: Sequence[Region], predicted: Callable[[int], Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Which rows are wholly ignored for some region, and the most of any region's prediction that is."""
    is_void, shares = torch.zeros(len(masks[0]), dtype=torch.bool), torch.zeros(len(masks[0]), dtype=torch.float64)
    for index, (region, of_region) in enumerate(zip(regions, masks, strict=True)):
        structures = None
        for row, mask in enumerate(of_region):
            if (ignored := mask.ignored(region)) is None or not ignored.any():
                continue
            is_void[row] |= bool(ignored.all())
            if predicted is not None:
                structures = predicted(index).cpu().numpy() if structures is None else structures
                shares[row] = max(float(shares[row]), unlabelled_share(structures[row], ignored, mask.mask(region)))
    return is_void, shares


def _is_emptied(observed_encodings: tuple[ObservedEncoding, ...], empty: set[ObservedEncoding]) -> bool:
    """One faint channel among several does not empty the others."""
    found = [observed_encoding for observed_encoding in observed_encodings if observed_encoding in empty]
    others = [
        observed_encoding
        for observed_encoding in observed_encodings
        if observed_encoding not in empty and observed_encoding.form is not Form.ALPHA
    ]
    return any(observed_encoding.form is Form.FULL_OR_ALPHA for observed_encoding in found) or (
        bool(found) and not others
    )
