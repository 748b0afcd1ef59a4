"""Checking that a ``predict_step`` which returns `Prediction` objects gives those of ``segment``.

If it does on the first batch, its output stands for that of ``segment``, and the network need not run twice.
"""

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.given.arrays import make_scan
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.inputs.stated import StatedCase

_ROUNDING = 2e-3
"""By how much a probability may differ between two runs on one device."""

_HALF_ROUNDING = 5e-2
"""The same in half precision."""

_FLIPPED_SHARE = 1e-3
"""The share of a mask's pixels that such rounding may flip."""

_MAX_COMPARED_PIXELS = 2**20
"""Probabilities are compared on a sample of this many pixels, which is all of them in a usual 2D image."""


def check_agreement(of_step: list[StatedCase], of_segment: list[StatedCase], is_half: bool) -> None:
    """Raise an error that says in what the two differ, if they differ by more than rounding."""
    if len(of_step) != len(of_segment):
        raise _disagreement_error(f"their number ({len(of_step)} and {len(of_segment)})")
    for first, second in zip(of_step, of_segment, strict=True):
        if difference := _describe_difference(first, second, is_half):
            raise _disagreement_error(difference)


def _disagreement_error(difference: str) -> RuntimeError:
    return RuntimeError(
        f"predict_step and segment= return Predictions that differ in {difference}. The calibration is about "
        "segment=, so its intervals would be invalid for the step's. Let one of the two call the other."
    )


def _describe_difference(first: StatedCase, second: StatedCase, is_half: bool) -> str | None:
    if first.parts != second.parts:
        return f"their parts ({first.parts.describe()}, against {second.parts.describe()})"
    if first.mask.shape != second.mask.shape:
        return f"their shapes ({first.mask.shape} and {second.mask.shape})"
    if _masks_differ(_to_labels(first.mask), _to_labels(second.mask)):
        return "their masks"
    if first.logit_map is not None and second.logit_map is not None:
        tolerance = _HALF_ROUNDING if is_half else _ROUNDING
        if _measure_largest_change(first.logit_map, second.logit_map) > tolerance:
            return "their logits"
    if any(map(_masks_differ, first.members, second.members)):
        return "their members"
    if first.image is not None and second.image is not None and not _are_equal(first.image, second.image):
        return "their images"
    first_axes = _read_axes(first)
    second_axes = _read_axes(second)
    if first_axes.shape != second_axes.shape or not np.allclose(first_axes, second_axes):
        return "their spacing"
    return None


def _measure_largest_change(first: LogitMap, second: LogitMap) -> Tensor:
    """Return the largest difference between the two maps' probabilities."""
    first_sample = first.sample_probabilities(_MAX_COMPARED_PIXELS)
    second_sample = second.sample_probabilities(_MAX_COMPARED_PIXELS).to(first.values.device)
    return (first_sample - second_sample).abs().max()


def _to_labels(mask: LogitMap | LabelMap) -> Tensor:
    if isinstance(mask, LabelMap):
        return mask.values
    if mask.channels == 1:
        return mask.logits() > 0
    return mask.values.max(1, keepdim=True).indices


def _masks_differ(first: Tensor, second: Tensor) -> bool:
    flipped = int((first != second.to(first.device)).count_nonzero())
    return flipped > _FLIPPED_SHARE * int(first.count_nonzero()) + 1


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first.float(), second.to(first.device).float(), rtol=1e-4, atol=1e-6, equal_nan=True)


def _read_axes(case: StatedCase) -> np.ndarray:
    axes = make_scan(case.prediction, np.broadcast_to(False, case.mask.shape), "the prediction").axes
    return np.empty(0) if axes is None else axes
