"""Which class each value of a one-channel mask stands for."""

from dataclasses import dataclass

import numpy as np

from lightning_compass.measure.truths.mask_encoding import (
    Form,
    ObservedEncoding,
    erased,
    several_values,
    stray_label,
    third_value,
)
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.metrics.tally import byte_counts

IGNORED = -1
_SOLID_SHARE = 0.25
_FEWEST_INSTANCES = 16


@dataclass
class Levels:
    """One mask: its pixels, their distinct values in rising order, and how often each occurs.

    ``whole`` holds the values with the rounding taken off, and multiplied by 255 if they were divided by it. It is
    ``None`` for a soft mask.
    """

    pixels: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    whole: np.ndarray | None
    is_divided: bool

    @staticmethod
    def of(pixels: np.ndarray) -> "Levels":
        pixels, values, counts = _distinct(pixels)
        if pixels.dtype.kind in "iu":
            return Levels(pixels, values, counts, values, False)
        if not np.isfinite(values).all():
            raise ValueError("The masks hold NaN or infinite values. Repair those cases, or leave them out.")
        # nibabel rescales what it stores as integers, so labels come back a little off.
        if _are_whole(values, 0.02 if values[-1] > 1.02 else 1e-3) and len(np.unique(values.round())) == len(values):
            return Levels(pixels, values, counts, values.round(), False)
        if values[-1] <= 1.001 and _are_whole(255 * values, 0.02):
            return Levels(pixels, values, counts, (255 * values).round(), True)
        return Levels(pixels, values, counts, values.round() if _are_whole(values, 1e-3) else None, False)

    def is_a_picture(self, ignore_index: int | None) -> bool:
        """Whether it shows one bright or soft structure, and not labels."""
        return self.whole is None or (self.whole[-1] == BRIGHT and ignore_index != BRIGHT)

    def is_ignored(self, ignore_index: int | None) -> np.ndarray:
        values = self.values if self.whole is None else self.whole
        return values == ignore_index if ignore_index is not None else np.zeros(len(values), dtype=bool)

    def where(self, chosen: np.ndarray) -> np.ndarray:
        """The pixels of the chosen values."""
        if not chosen.any():
            return np.zeros(self.pixels.shape, dtype=bool)
        if chosen[chosen.argmax() :].all():
            return self.pixels >= self.values[chosen.argmax()].astype(self.pixels.dtype)
        return np.isin(self.pixels, self.values[chosen].astype(self.pixels.dtype))


def class_labels(
    levels: Levels, classes: float, ignore_index: int | None
) -> tuple[np.ndarray, ObservedEncoding | None]:
    """For a network of several classes: each value's class, and what the case says about the data set."""
    is_ignored = levels.is_ignored(ignore_index)
    labels = levels.values if levels.whole is None else levels.whole
    is_stray = ~is_ignored & ((labels < 0) | (labels >= classes) | (labels != labels.round()))
    if is_stray.any():
        raise stray_label(labels[~is_ignored].tolist(), labels[is_stray].tolist(), classes, ignore_index)
    labels = np.where(is_ignored, IGNORED, labels)
    if labels.max() <= 0:
        return labels, ObservedEncoding(Form.IGNORED, ignore_index or 0) if is_ignored.any() and ignore_index else None
    return labels, ObservedEncoding(Form.LABELS, 1 / 255 if levels.is_divided else 1)


def structure_labels(levels: Levels, ignore_index: int | None) -> tuple[np.ndarray, ObservedEncoding | None]:
    """The same for a network of one structure, whose label is 1."""
    if ignore_index is None and levels.values.tolist() == [0, 1]:  # nearly every mask
        return levels.values, ObservedEncoding(Form.ONE_VALUE, 1, 1)
    is_ignored = levels.is_ignored(ignore_index)
    values = levels.values if levels.whole is None else levels.whole / (255 if levels.is_divided else 1)
    if (negative := values[~is_ignored & (values < -0.5)]).size:
        raise ValueError(f"The mask holds the value {negative[0]:g}. If it marks unlabelled pixels, set ignore_index.")
    is_marked = ~is_ignored & (values > 0)
    if not is_marked.any():
        observed_encoding = (
            ObservedEncoding(Form.IGNORED, ignore_index)
            if is_ignored.any() and ignore_index in (1, 255, 65535)
            else None
        )
        return np.where(is_ignored, IGNORED, 0), observed_encoding

    marks = np.unique(values[is_marked])
    peak = float(marks[-1])
    full = next((scale for scale in (1, 255) if peak <= 1.5 * scale), 65535)
    if _are_instances(levels, is_marked):
        raise several_values(ObservedEncoding(Form.NOISE, peak, full))
    if len(marks) == 1:
        is_plain = peak == full or _solid_share(levels, is_marked, 0) > _SOLID_SHARE
        is_inside, observed_encoding = (
            is_marked,
            ObservedEncoding(Form.ONE_VALUE if is_plain else Form.SPECK, peak, full),
        )
        if levels.whole is None and peak < 1:  # a soft label, not a palette's value
            is_inside, observed_encoding = (
                values > 0.5,
                ObservedEncoding(Form.GREY_EDGES if peak > 0.5 else Form.NOISE, peak, full),
            )
    elif peak <= full / 2:
        is_inside, observed_encoding = np.zeros_like(is_marked), ObservedEncoding(Form.NOISE, peak, full)
        if levels.whole is not None and _solid_share(levels, is_marked, 0) > 2 * _SOLID_SHARE:
            raise several_values(observed_encoding)
    else:
        if ignore_index == (255 if levels.is_divided else full) and peak > 0.9 * full:
            raise erased(ignore_index)
        is_inside, observed_encoding = values > full / 2, _greys(levels, values, is_marked, full)
    return np.where(is_ignored, IGNORED, is_inside), observed_encoding


def _greys(levels: Levels, values: np.ndarray, is_marked: np.ndarray, full: float) -> ObservedEncoding:
    """Edges and noise take many values on thin lines. A grey that fills a region is a label of its own."""
    below_peak = values[is_marked][:-1]
    if levels.whole is not None and below_peak[-1] < 0.06 * full:
        raise third_value(ObservedEncoding(Form.ONE_GREY, float(below_peak[-1]), full))
    is_grey = is_marked & (values > 0.06 * full) & (values < 0.94 * full)
    if is_grey.any():
        common = values[is_grey][levels.counts[is_grey].argmax()]
        greys, near = levels.counts[is_grey].sum(), levels.counts[is_grey & (abs(values - common) < full / 80)].sum()
        is_most = greys > 2 * levels.counts[values >= 0.94 * full].sum()
        is_a_label = _are_whole(np.array([common * (255 if full == 1 else 1)]), 0.02)
        if is_a_label and (2 * near >= greys or is_most) and _solid_share(levels, is_grey, full / 80) > _SOLID_SHARE:
            raise third_value(ObservedEncoding(Form.ONE_GREY, float(common), full))
    if len(below_peak) == 1 and levels.whole is not None:
        return ObservedEncoding(Form.ONE_GREY, float(below_peak[0]), full)
    return ObservedEncoding(Form.GREY_EDGES, full, full)


def _are_instances(levels: Levels, is_marked: np.ndarray) -> bool:
    """Each instance is in one place, whereas each grey of an edge is scattered along it."""
    if levels.whole is None or is_marked.sum() < _FEWEST_INSTANCES:
        return False
    if (is_large := is_marked & (levels.counts > 1)).sum() < is_marked.sum() / 2:
        return bool(is_marked.sum() > 0.9 * levels.whole[is_marked].max() and is_large.sum() < 0.1 * is_marked.sum())
    from scipy import ndimage

    boxes = ndimage.find_objects(np.searchsorted(levels.values, levels.pixels) + 1)
    sides = np.array([[side.stop - side.start for side in box] for box in boxes])[is_large]
    counts, longest = levels.counts[is_large], sides.max(1)
    is_a_fibre = (counts >= longest) & (longest < np.ptp(np.argwhere(levels.where(is_marked)), axis=0).max() / 4)
    return bool(((counts > 0.3 * sides.prod(1)) | is_a_fibre).mean() > 0.8)


def _solid_share(levels: Levels, chosen: np.ndarray, tolerance: float) -> float:
    """The share of the chosen pixels that begin a block, two wide on every axis, of one value."""
    pixels = np.where(levels.where(chosen), levels.pixels.astype(np.float32), np.nan)
    lowest = highest = pixels.squeeze()
    for axis in range(lowest.ndim):
        lowest, highest = np.moveaxis(lowest, axis, 0), np.moveaxis(highest, axis, 0)
        lowest, highest = np.minimum(lowest[1:], lowest[:-1]), np.maximum(highest[1:], highest[:-1])
    return np.count_nonzero(highest - lowest <= tolerance) / levels.counts[chosen].sum()


def _distinct(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        small = pixels.view(np.uint8) if pixels.dtype == bool else pixels.astype(np.uint8, copy=False)
    if pixels.dtype not in (bool, np.uint8) and not (small == pixels).all():
        values, counts = np.unique(pixels, return_counts=True)
        return pixels, values.astype(float), counts
    if small.max() <= 1:
        counts = np.array([small.size - (ones := np.count_nonzero(small)), ones])
    else:
        counts = byte_counts(small)
    return small, counts.nonzero()[0].astype(float), counts[counts > 0]


def _are_whole(values: np.ndarray, tolerance: float) -> bool:
    return bool((np.abs(values - values.round()) <= tolerance).all())
