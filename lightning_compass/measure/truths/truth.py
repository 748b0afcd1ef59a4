"""A metric's true values, and measuring them from true masks that have been read.

A `TruthSource` gives a `Truth` for each metric. There are two sources, `TruthReader` for arrays and `ScanTruths` for
masks that have a geometry of their own, and both end in `measure_true_masks`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.mask_encoding import (
    EncodingKind,
    ObservedEncoding,
    check_structure_survives,
    find_empty_encodings,
)
from lightning_compass.measure.truths.masks import TrueMask
from lightning_compass.measure.truths.overlap import SHARED, TRUE, OverlapCounter, make_unknown_overlap
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.boxes import Box, Cutout
from lightning_compass.metrics.count import ObjectCount
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size

_KINDS_THAT_MAY_BE_EMPTY = (EncodingKind.SPECK, EncodingKind.FULL_OR_ALPHA)
"""A mask that looked like this is measured as it stands, but the other masks may show that it is empty."""

_MAX_IGNORED_CORE_SHARE = 0.1
"""Ignored pixels can be a mere border if they cover at most this share of the predicted structure's core."""
_MIN_BORDER_WIDTH = 3
"""Such a border may reach this many pixels from the labelled structure, in an image of any size."""
_BORDERS_IN_A_SIDE = 50
"""In a larger image it may reach the longest side over this, which is 2% of it."""


@dataclass
class Truth:
    """One metric's true values. Every field has an entry for each row.

    A mask may turn out to be empty once the whole data set has been seen, as ``mask_encoding.py`` explains. By then the
    mask is gone, so the value that it would have is kept too.

    Attributes:
        value: The true value, or NaN where there is none.
        if_empty: The value if the mask turns out to be empty.
        observed_encodings: What the row's mask showed of the data set's encoding.
        is_measured: Whether the row has no mask, so that its value is a number that the user gave, or is missing.
        unlabelled: The share of the predicted structure that the true mask says nothing about.
        overlap: The pixel counts from which `compute_dice_from_overlap` follow, as ``(rows, 3)``. NaN where they are
            not known.
    """

    value: Tensor
    if_empty: Tensor
    observed_encodings: list[tuple[ObservedEncoding, ...]]
    is_measured: Tensor
    unlabelled: Tensor
    overlap: Tensor

    @staticmethod
    def measured(numbers: Tensor) -> "Truth":
        """Wrap true values that came as numbers, with no masks behind them."""
        count = len(numbers)
        return Truth(
            value=numbers,
            if_empty=numbers,
            observed_encodings=[()] * count,
            is_measured=torch.ones(count, dtype=torch.bool),
            unlabelled=torch.zeros_like(numbers),
            overlap=make_unknown_overlap(count),
        )

    @staticmethod
    def unknown(count: int) -> "Truth":
        return Truth.measured(torch.full((count,), torch.nan, dtype=torch.float64))

    def emptied(self, is_empty: Tensor) -> "Truth":
        """Return the truths with these rows' masks taken for empty."""
        overlap = self.overlap.clone()
        overlap[is_empty, SHARED] *= 0  # which keeps NaN
        overlap[is_empty, TRUE] *= 0
        return replace(self, value=torch.where(is_empty, self.if_empty, self.value), overlap=overlap)

    @property
    def may_be_empty(self) -> bool:
        """Whether some row's mask may yet turn out to be empty."""
        return _may_be_empty(self.observed_encodings)

    def turns_out_empty(self, is_whole_set: bool = False) -> Tensor:
        """Compare the rows' encodings, and return whether each row's mask is empty after all.

        Args:
            is_whole_set: Whether these are all rows of the data set, so that some mask must show the structure.

        Raises:
            ValueError: If the masks contradict each other, or ``ignore_index`` has erased the structure.
        """
        distinct_rows = set(self.observed_encodings)
        seen = set(chain.from_iterable(distinct_rows))
        if is_whole_set:
            check_structure_survives(seen)
        empty = find_empty_encodings(seen)
        verdicts = {encodings: _is_emptied(encodings, empty) for encodings in distinct_rows}
        return torch.tensor([verdicts[encodings] for encodings in self.observed_encodings], dtype=torch.bool)


@dataclass
class TrueGrid:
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
    """The pixels of one case's true structure, for outlines and lesions.

    Attributes:
        inside: The structure.
        ignored: The pixels that the true mask says nothing about, if there are any.
        own_grid: The grid that both lie on, unless that is the prediction's.
    """

    inside: Cutout
    ignored: np.ndarray | None
    own_grid: TrueGrid | None = None


class TrueMasks(NamedTuple):
    """The true pixels of some rows.

    Attributes:
        pixels: Each row's, or ``None`` if it has no true mask.
        observed_encodings: As in `Truth`. The list is empty if no mask was read.
    """

    pixels: list[TruePixels | None]
    observed_encodings: list[tuple[ObservedEncoding, ...]]

    @staticmethod
    def unknown(count: int) -> "TrueMasks":
        return TrueMasks([None] * count, [])


@dataclass
class PredictedMasks:
    """The predicted masks, as far as true masks are compared with them.

    Attributes:
        make_mask: Takes a metric's name and the index of one of its regions, and returns that region's predicted masks.
            It is called only where a true mask ignores pixels.
        overlaps: Counts the overlaps. ``None`` if they are not wanted.
    """

    make_mask: Callable[[str, int], Tensor]
    overlaps: OverlapCounter | None


class TruthSource(Protocol):
    """The truths of some rows that share a grid."""

    @property
    def names(self) -> list[Any]:
        """The keys, if the truths were given as a mapping by metric."""

    def measure_truths(
        self, metrics: Mapping[str, MaskMetric], spacings: Mapping[str, PixelSpacing], predicted: PredictedMasks
    ) -> dict[str, Truth]:
        """Return each metric's true values. ``spacings`` are those that the prediction was measured with."""

    def read_derived_truth(self, name: str) -> Tensor:
        """Return the numbers that were given under a `Derived` metric's name."""

    def read_outline_masks(self, name: str, region: Region) -> TrueMasks:
        """Return the true pixels of the outlined region with this name, always on the prediction's grid."""

    def read_lesion_masks(self, region: Region) -> TrueMasks:
        """Return the true pixels of the lesions. They are never resampled, since a thin lesion could vanish."""


def measure_true_masks(
    metric: MaskMetric,
    masks: list[list[TrueMask]],
    grid: Grid,
    is_missing: Tensor,
    make_predicted: Callable[[int], Tensor] | None,
) -> Truth:
    """Measure a metric on true masks. The ``overlap`` is left unknown.

    Args:
        metric: What to measure.
        masks: For each of the metric's regions, each row's mask.
        grid: The true masks' own grid.
        is_missing: The rows whose masks only stand in for a missing one.
        make_predicted: Returns the predicted masks of the region with some index, if they lie on that grid.
    """
    observed_encodings = [tuple(mask.observed_encodings) for mask in masks[0]]
    is_wholly_ignored, unlabelled = measure_unlabelled(masks, metric.regions, make_predicted)
    is_unknown = is_wholly_ignored | is_missing
    value = _measure_masks(metric.failing_only_on(~is_unknown), masks, grid)

    first_mask = masks[0][0]
    region = metric.regions[0]
    shape = (len(grid), *first_mask.shape)
    if region.classes == (0,) and region.is_softmax(first_mask.channels):  # an empty mask is all background
        if_empty = metric.probe([torch.ones(shape, dtype=torch.bool)] * len(masks), grid)
    elif isinstance(metric, Size):
        if_empty = torch.zeros_like(value)
    elif _may_be_empty(observed_encodings):
        if_empty = metric.probe([torch.zeros(shape, dtype=torch.bool)] * len(masks), grid)
    else:
        if_empty = value
    return Truth(
        value=value.masked_fill(is_unknown, torch.nan),
        if_empty=if_empty.masked_fill(is_unknown, torch.nan),
        observed_encodings=observed_encodings,
        is_measured=is_missing,
        unlabelled=unlabelled,
        overlap=make_unknown_overlap(len(value)),
    )


def _measure_masks(metric: MaskMetric, masks: list[list[TrueMask]], grid: Grid) -> Tensor:
    """Measure each row's masks. Where the metric allows it, no boolean mask of the whole scan is made."""
    first_region = metric.regions[0]
    if isinstance(metric, Size):
        counts = torch.tensor([mask.count(first_region) for mask in masks[0]], dtype=torch.float64)
        return counts * metric.pixel_size(grid)
    if isinstance(metric, ObjectCount):
        return torch.tensor([mask.select_values(first_region).sum() for mask in masks[0]], dtype=torch.float64)
    if isinstance(metric, BoxedMetric) and len(masks[0]) == 1:
        return metric.measure_cutout(masks[0][0].make_cutout(first_region), grid)

    stacks = []
    for region, region_masks in zip(metric.regions, masks, strict=True):
        stacks.append(torch.from_numpy(np.stack([mask.mask(region) for mask in region_masks])))
    return metric.measure(stacks, grid)


def measure_unlabelled(
    masks: list[list[TrueMask]], regions: Sequence[Region], make_predicted: Callable[[int], Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Measure how much the true masks leave unlabelled. The arguments are as in `measure_true_masks`.

    Returns:
        For each row, whether some region's mask is wholly ignored. Then the largest share of any predicted region that
        lies on ignored pixels, which is 0 without ``make_predicted``.
    """
    row_count = len(masks[0])
    is_wholly_ignored = torch.zeros(row_count, dtype=torch.bool)
    shares = torch.zeros(row_count, dtype=torch.float64)
    for index, (region, region_masks) in enumerate(zip(regions, masks, strict=True)):
        predicted = None  # it is brought to the CPU only if some row has ignored pixels
        for row, mask in enumerate(region_masks):
            ignored = mask.find_ignored(region)
            if ignored is None or not ignored.any():
                continue
            is_wholly_ignored[row] |= bool(ignored.all())
            if make_predicted is None:
                continue
            if predicted is None:
                predicted = make_predicted(index).cpu().numpy()
            share = _measure_unlabelled_share(predicted[row], ignored, mask.mask(region))
            shares[row] = max(float(shares[row]), share)
    return is_wholly_ignored, shares


def _measure_unlabelled_share(predicted: np.ndarray, is_ignored: np.ndarray, labelled: np.ndarray) -> float:
    """Measure the share of one predicted structure that lies where the true mask says nothing.

    Some data sets draw a thin ignored border around each structure, and that does not count. Such a border lies close
    to the ``labelled`` structure, and leaves the prediction's core and every slice labelled.
    """
    from scipy import ndimage

    hidden = predicted & is_ignored
    if not hidden.any():
        return 0.0
    box = ndimage.find_objects(predicted.view(np.uint8))[0]
    depth = ndimage.distance_transform_cdt(_crop_and_pad(predicted, box), "taxicab")
    is_core = depth > depth.max() / 2
    if _crop_and_pad(hidden, box)[is_core].mean() <= _MAX_IGNORED_CORE_SHARE:
        border_width = max(_MIN_BORDER_WIDTH, max(predicted.shape) // _BORDERS_IN_A_SIDE)
        is_near_labels = ndimage.maximum_filter(labelled, 2 * border_width + 1)
        hidden = hidden & (_find_ignored_slices(is_ignored) | ~is_near_labels)
    return np.count_nonzero(hidden) / np.count_nonzero(predicted)


def _crop_and_pad(mask: np.ndarray, box: Box) -> np.ndarray:
    """Crop a mask to a box, drop its flat axes, and put a pixel of background around it."""
    return np.pad(np.atleast_1d(mask[box].squeeze()), 1)


def _find_ignored_slices(is_ignored: np.ndarray) -> np.ndarray:
    """Return the pixels that lie in a wholly ignored slice, across any axis."""
    in_ignored_slice = np.zeros_like(is_ignored)
    axes = set(range(is_ignored.ndim))
    for axis in axes:
        in_ignored_slice |= is_ignored.all(tuple(axes - {axis}), keepdims=True)
    return in_ignored_slice


def _may_be_empty(encodings_by_row: Iterable[tuple[ObservedEncoding, ...]]) -> bool:
    return any(observed.kind in _KINDS_THAT_MAY_BE_EMPTY for observed in chain.from_iterable(encodings_by_row))


def _is_emptied(observed_encodings: tuple[ObservedEncoding, ...], empty: set[ObservedEncoding]) -> bool:
    """Return whether a mask with these encodings is empty. One faint channel among several does not empty the rest."""
    has_empty_channel = False
    has_other_channel = False
    for observed in observed_encodings:
        if observed in empty:
            if observed.kind is EncodingKind.FULL_OR_ALPHA:
                return True
            has_empty_channel = True
        elif observed.kind is not EncodingKind.ALPHA:
            has_other_channel = True
    return has_empty_channel and not has_other_channel
