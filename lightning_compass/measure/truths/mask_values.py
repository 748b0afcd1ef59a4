"""Deciding which class each value of a one-channel mask stands for.

The decisions are made on the mask's few distinct values (`MaskValues`), and look at its pixels again only in rare
cases. For a network of several classes the values must be those classes (`read_class_labels`). For a network of one
structure, the mask may also be a picture, with noise or grey edges from compression and resizing
(`read_structure_labels`). That is binarised at half of its full scale, unless its greys look like labels of their own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_compass.measure.truths.mask_encoding import (
    EncodingKind,
    ObservedEncoding,
    make_erased_structure_error,
    make_several_labels_error,
    make_stray_label_error,
    make_third_value_error,
)
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.metrics.tally import count_bytes

IGNORED = -1
"""The label of pixels that nobody labelled."""

_LABEL_ROUNDING = 0.02
"""How far a label may be from a whole number. nibabel rescales what it stores as integers, so labels come back off."""
_FLOAT_ROUNDING = 1e-3
"""The stricter limit for values up to 1, which could also be those of a soft mask."""
_MAX_OVERSHOOT = 1.5
"""Interpolation can take a mask's brightest value up to this many times its full scale."""
_MIN_GREY = 0.06
"""Up to this share of the full scale, a value is nearly black."""
_MAX_GREY = 0.94
"""From this share of the full scale, a value is nearly white."""
_GREY_BANDS = 80
"""Two greys are alike if they differ by less than the full scale over this, which is about 3 in 255."""
_MIN_SOLID_SHARE = 0.25
"""Pixels fill a region, and are not thin lines or dots, if over this share of them begin a solid block."""
_MIN_INSTANCES = 16
"""A mask with fewer values than this is not examined for numbered instances."""


@dataclass
class MaskValues:
    """One channel of a mask, with its distinct values.

    Attributes:
        pixels: The channel, as bytes if its values fit.
        values: Its distinct values, in rising order.
        counts: How many pixels have each.
        whole: The whole numbers that the values stand for: with any rounding taken off, and multiplied by 255 if they
            were divided by it. ``None`` for a soft mask.
        is_divided: Whether they were divided by 255.
    """

    pixels: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    whole: np.ndarray | None
    is_divided: bool

    @staticmethod
    def of(pixels: np.ndarray) -> "MaskValues":
        """Count a channel's values, and work out whether they stand for whole numbers."""
        pixels, values, counts = _count_values(pixels)
        if pixels.dtype.kind in "iu":
            return MaskValues(pixels, values, counts, whole=values, is_divided=False)
        if not np.isfinite(values).all():
            raise ValueError("The masks hold NaN or infinite values. Repair those cases, or leave them out.")

        rounded = values.round()
        tolerance = _LABEL_ROUNDING if values[-1] > 1.02 else _FLOAT_ROUNDING
        if _are_whole(values, tolerance) and len(np.unique(rounded)) == len(values):
            return MaskValues(pixels, values, counts, whole=rounded, is_divided=False)
        if values[-1] <= 1.001 and _are_whole(255 * values, _LABEL_ROUNDING):
            return MaskValues(pixels, values, counts, whole=(255 * values).round(), is_divided=True)
        if _are_whole(values, _FLOAT_ROUNDING):  # several values may then stand for one number
            return MaskValues(pixels, values, counts, whole=rounded, is_divided=False)
        return MaskValues(pixels, values, counts, whole=None, is_divided=False)

    @property
    def whole_or_soft(self) -> np.ndarray:
        """The whole numbers that the values stand for, or for a soft mask the values themselves."""
        return self.values if self.whole is None else self.whole

    def is_a_picture(self, ignore_index: int | None) -> bool:
        """Return whether the mask shows one bright or soft structure, and not labels."""
        return self.whole is None or (self.whole[-1] == BRIGHT and ignore_index != BRIGHT)

    def is_ignored(self, ignore_index: int | None) -> np.ndarray:
        """Return whether each distinct value marks unlabelled pixels."""
        if ignore_index is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.whole_or_soft == ignore_index

    def where(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the boolean mask of the pixels that have one of the chosen distinct values."""
        if not is_chosen.any():
            return np.zeros(self.pixels.shape, dtype=bool)
        first = is_chosen.argmax()
        if is_chosen[first:].all():  # one comparison is much quicker than isin
            return self.pixels >= self.values[first].astype(self.pixels.dtype)
        return np.isin(self.pixels, self.values[is_chosen].astype(self.pixels.dtype))


def read_class_labels(
    mask_values: MaskValues, classes: float, ignore_index: int | None
) -> tuple[np.ndarray, ObservedEncoding | None]:
    """Read a mask for a network of several classes, whose number may be infinite if it is not known.

    Returns:
        The class of each distinct value, or `IGNORED`. Then what the mask shows of the data set's encoding, if
        anything.
    """
    is_ignored = mask_values.is_ignored(ignore_index)
    labels = mask_values.whole_or_soft
    is_stray = ~is_ignored & ((labels < 0) | (labels >= classes) | (labels != labels.round()))
    if is_stray.any():
        raise make_stray_label_error(labels[~is_ignored].tolist(), labels[is_stray].tolist(), classes, ignore_index)

    labels = np.where(is_ignored, IGNORED, labels)
    if labels.max() > 0:
        return labels, ObservedEncoding(EncodingKind.LABELS, 1 / 255 if mask_values.is_divided else 1)
    if is_ignored.any() and ignore_index:
        return labels, ObservedEncoding(EncodingKind.IGNORED, ignore_index)
    return labels, None


def read_structure_labels(
    mask_values: MaskValues, ignore_index: int | None
) -> tuple[np.ndarray, ObservedEncoding | None]:
    """Read a mask for a network of one structure.

    Returns:
        For each distinct value 1 if it is the structure, 0 if it is not, or `IGNORED`. Then what the mask shows of the
        data set's encoding, if anything.
    """
    if ignore_index is None and mask_values.values.tolist() == [0, 1]:  # nearly every mask
        return mask_values.values, ObservedEncoding(EncodingKind.ONE_VALUE, 1, 1)

    is_ignored = mask_values.is_ignored(ignore_index)
    values = mask_values.whole_or_soft
    if mask_values.is_divided:
        values = values / 255
    negative = values[~is_ignored & (values < -0.5)]
    if negative.size:
        raise ValueError(f"The mask holds the value {negative[0]:g}. If it marks unlabelled pixels, set ignore_index.")

    is_marked = ~is_ignored & (values > 0)
    if is_marked.any():
        is_inside, observed = _read_marked_values(mask_values, values, is_marked, ignore_index)
        return np.where(is_ignored, IGNORED, is_inside), observed
    labels = np.where(is_ignored, IGNORED, 0)
    if is_ignored.any() and ignore_index in (1, 255, 65535):  # which could be the structure's own value
        return labels, ObservedEncoding(EncodingKind.IGNORED, ignore_index)
    return labels, None


def _read_marked_values(
    mask_values: MaskValues, values: np.ndarray, is_marked: np.ndarray, ignore_index: int | None
) -> tuple[np.ndarray, ObservedEncoding]:
    """Decide which of a mask's values above 0 are the one structure.

    Args:
        mask_values: The mask.
        values: Its distinct values, with any rounding taken off.
        is_marked: Which of those are above 0 and not ignored. At least one is.
        ignore_index: The value of unlabelled pixels.

    Returns:
        Whether each value is the structure, and what the mask looked like.
    """
    marked_values = np.unique(values[is_marked])
    peak = float(marked_values[-1])
    full_scale = _guess_full_scale(peak)
    if _are_numbered_instances(mask_values, is_marked):
        raise make_several_labels_error(ObservedEncoding(EncodingKind.NOISE, peak, full_scale))

    if len(marked_values) == 1:
        if mask_values.whole is None and peak < 1:  # a soft label, not a palette's value
            kind = EncodingKind.GREY_EDGES if peak > 0.5 else EncodingKind.NOISE
            return values > 0.5, ObservedEncoding(kind, peak, full_scale)
        is_clear = peak == full_scale or _measure_solid_share(mask_values, is_marked, 0) > _MIN_SOLID_SHARE
        kind = EncodingKind.ONE_VALUE if is_clear else EncodingKind.SPECK
        return is_marked, ObservedEncoding(kind, peak, full_scale)

    if peak <= full_scale / 2:  # several dim values are noise, unless they fill regions as labels do
        observed = ObservedEncoding(EncodingKind.NOISE, peak, full_scale)
        if mask_values.whole is not None and _measure_solid_share(mask_values, is_marked, 0) > 2 * _MIN_SOLID_SHARE:
            raise make_several_labels_error(observed)
        return np.zeros_like(is_marked), observed

    # Greys that come close to an ignored white are the edges of a structure whose inside is being ignored.
    white = 255 if mask_values.is_divided else full_scale
    if ignore_index == white and peak > 0.9 * full_scale:
        raise make_erased_structure_error(white)
    return values > full_scale / 2, _classify_greys(mask_values, values, is_marked, full_scale)


def _guess_full_scale(peak: float) -> int:
    """Guess the value of white from a mask's brightest value."""
    for full_scale in (1, 255):
        if peak <= _MAX_OVERSHOOT * full_scale:
            return full_scale
    return 65535


def _classify_greys(
    mask_values: MaskValues, values: np.ndarray, is_marked: np.ndarray, full_scale: float
) -> ObservedEncoding:
    """Say what the greys of a bright mask are, and raise if one of them is a label of its own.

    Edges and noise take many values on thin lines, whereas a label fills a region with one.
    """
    below_peak = values[is_marked][:-1]
    if mask_values.whole is not None and below_peak[-1] < _MIN_GREY * full_scale:
        # These are small labels beside white, and no edge.
        raise make_third_value_error(ObservedEncoding(EncodingKind.ONE_GREY, float(below_peak[-1]), full_scale))

    is_grey = is_marked & (values > _MIN_GREY * full_scale) & (values < _MAX_GREY * full_scale)
    if is_grey.any():
        commonest = values[is_grey][mask_values.counts[is_grey].argmax()]
        if _is_grey_a_label(mask_values, values, is_grey, commonest, full_scale):
            raise make_third_value_error(ObservedEncoding(EncodingKind.ONE_GREY, float(commonest), full_scale))
    if len(below_peak) == 1 and mask_values.whole is not None:
        return ObservedEncoding(EncodingKind.ONE_GREY, float(below_peak[0]), full_scale)
    return ObservedEncoding(EncodingKind.GREY_EDGES, full_scale, full_scale)


def _is_grey_a_label(
    mask_values: MaskValues, values: np.ndarray, is_grey: np.ndarray, commonest: float, full_scale: float
) -> bool:
    """Return whether the commonest grey is a whole number, stands out, and fills a region."""
    as_label = commonest * 255 if full_scale == 1 else commonest
    if not _are_whole(np.array([as_label]), _LABEL_ROUNDING):
        return False

    tolerance = full_scale / _GREY_BANDS
    grey_pixels = mask_values.counts[is_grey].sum()
    alike_pixels = mask_values.counts[is_grey & (abs(values - commonest) < tolerance)].sum()
    white_pixels = mask_values.counts[values >= _MAX_GREY * full_scale].sum()
    are_most_greys_alike = 2 * alike_pixels >= grey_pixels
    is_mostly_grey = grey_pixels > 2 * white_pixels
    if not (are_most_greys_alike or is_mostly_grey):
        return False
    return _measure_solid_share(mask_values, is_grey, tolerance) > _MIN_SOLID_SHARE


def _are_numbered_instances(mask_values: MaskValues, is_marked: np.ndarray) -> bool:
    """Return whether a mask's many values number its objects, and are not the greys of an edge.

    Each instance lies in one spot, whereas each grey of an edge is scattered along it.
    """
    value_count = is_marked.sum()
    if mask_values.whole is None or value_count < _MIN_INSTANCES:
        return False
    has_several_pixels = is_marked & (mask_values.counts > 1)
    if has_several_pixels.sum() < value_count / 2:  # the objects could only be numbered points
        are_consecutive = value_count > 0.9 * mask_values.whole[is_marked].max()
        are_nearly_all_points = has_several_pixels.sum() < 0.1 * value_count
        return bool(are_consecutive and are_nearly_all_points)
    from scipy import ndimage

    box_sides = []
    for box in ndimage.find_objects(np.searchsorted(mask_values.values, mask_values.pixels) + 1):
        box_sides.append([side.stop - side.start for side in box])
    sides = np.array(box_sides)[has_several_pixels]
    counts = mask_values.counts[has_several_pixels]
    longest_side = sides.max(1)
    extent = np.ptp(np.argwhere(mask_values.where(is_marked)), axis=0).max()

    # A blob fills a good part of its box. A fibre does not, but it is unbroken, and short beside the whole mask.
    is_a_blob = counts > 0.3 * sides.prod(1)
    is_a_fibre = (counts >= longest_side) & (longest_side < extent / 4)
    return bool((is_a_blob | is_a_fibre).mean() > 0.8)


def _measure_solid_share(mask_values: MaskValues, is_chosen: np.ndarray, tolerance: float) -> float:
    """Measure the share of the chosen values' pixels that begin a solid block.

    A block is two pixels wide along every axis. It is solid if all its pixels are chosen, and alike within
    ``tolerance``. Any other pixel is NaN here, which spoils every block that holds it.
    """
    pixels = np.where(mask_values.where(is_chosen), mask_values.pixels.astype(np.float32), np.nan)
    lowest = highest = pixels.squeeze()
    for axis in range(lowest.ndim):
        lowest = np.moveaxis(lowest, axis, 0)
        lowest = np.minimum(lowest[1:], lowest[:-1])
        highest = np.moveaxis(highest, axis, 0)
        highest = np.maximum(highest[1:], highest[:-1])
    return np.count_nonzero(highest - lowest <= tolerance) / mask_values.counts[is_chosen].sum()


class _CountedValues(NamedTuple):
    """The first three fields of `MaskValues`."""

    pixels: np.ndarray
    values: np.ndarray
    counts: np.ndarray


def _count_values(pixels: np.ndarray) -> _CountedValues:
    """Find a channel's distinct values, and how often each occurs.

    Most masks fit into bytes, which can be counted without the sort that ``np.unique`` needs.
    """
    with np.errstate(invalid="ignore"):
        as_bytes = pixels.view(np.uint8) if pixels.dtype == bool else pixels.astype(np.uint8, copy=False)
    if pixels.dtype not in (bool, np.uint8) and not (as_bytes == pixels).all():
        values, counts = np.unique(pixels, return_counts=True)
        return _CountedValues(pixels, values.astype(float), counts)

    if as_bytes.max() <= 1:
        ones = np.count_nonzero(as_bytes)
        counts = np.array([as_bytes.size - ones, ones])
    else:
        counts = count_bytes(as_bytes)
    return _CountedValues(as_bytes, counts.nonzero()[0].astype(float), counts[counts > 0])


def _are_whole(values: np.ndarray, tolerance: float) -> bool:
    return bool((np.abs(values - values.round()) <= tolerance).all())
