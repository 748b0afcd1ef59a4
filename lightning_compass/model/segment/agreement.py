"""Whether a ``predict_step`` that returns `Prediction`s gives those of ``segment``, so that it can stand for it."""

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.given.arrays import make_scan
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.inputs.stated import StatedCase

# What two runs on a device may differ by: a probability in full and in half precision, and a share of a mask.
_ROUNDING, _HALF_ROUNDING = 2e-3, 5e-2
_FLIPPED_SHARE = 1e-3


def check_agreement(of_step: list[StatedCase], of_segment: list[StatedCase], is_half: bool) -> None:
    if len(of_step) != len(of_segment):
        differences = [f"their number ({len(of_step)} and {len(of_segment)})"]
    else:
        differences = [_difference(first, second, is_half) for first, second in zip(of_step, of_segment, strict=True)]
    if difference := next(filter(None, differences), None):
        raise RuntimeError(
            f"predict_step and segment= return Predictions that differ in {difference}. The calibration is about "
            "segment=, so its intervals would be invalid for the step's. Let one of the two call the other."
        )


def _difference(first: StatedCase, second: StatedCase, is_half: bool) -> str:
    """Empty if there is none."""
    if first.parts != second.parts:
        return f"their parts ({first.parts.describe()}, against {second.parts.describe()})"
    if first.mask.shape != second.mask.shape:
        return f"their shapes ({first.mask.shape} and {second.mask.shape})"
    if _masks_differ(_labels(first.mask), _labels(second.mask)):
        return "their masks"
    if first.logit_map is not None and second.logit_map is not None:
        change = (
            _probabilities(first.logit_map) - _probabilities(second.logit_map).to(first.logit_map.values.device)
        ).abs()
        if change.max() > (_HALF_ROUNDING if is_half else _ROUNDING):
            return "their scores"
    if any(map(_masks_differ, first.members, second.members)):
        return "their members"
    if first.image is not None and second.image is not None and not _are_equal(first.image, second.image):
        return "their images"
    axes = _axes(first), _axes(second)
    if axes[0].shape != axes[1].shape or not np.allclose(*axes):
        return "their spacing"
    return ""


def _probabilities(logit_map: LogitMap) -> Tensor:
    """Of a sample of the pixels, which is all of them in a 2D image."""
    return logit_map.sample_probabilities(2**20)


def _labels(mask: LogitMap | LabelMap) -> Tensor:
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


def _axes(case: StatedCase) -> np.ndarray:
    axes = make_scan(case.prediction, np.broadcast_to(False, case.mask.shape), "the prediction").axes
    return np.empty(0) if axes is None else axes
