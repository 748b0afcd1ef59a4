"""Measuring the true values of one scan's lesions, and counting the true lesions that its prediction missed.

A thin true lesion could vanish if it were resampled. So where the grids differ, the predicted lesions are brought to
the true mask's grid, and everything is measured there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.identity import hash_texts
from lightning_compass.measure.lesions.components import find_components
from lightning_compass.measure.lesions.records import TrueLesions
from lightning_compass.measure.lesions.scale import ScanScale
from lightning_compass.measure.lesions.sharing import share_truth
from lightning_compass.measure.truths.mask_encoding import ObservedEncoding
from lightning_compass.measure.truths.truth import TruePixels, Truth


@dataclass
class ScanTruth:
    """What one scan's true mask says of its lesions.

    Attributes:
        values: Each metric's true value for each predicted lesion.
        missed: How many true lesions of at least ``min_size`` no predicted lesion overlaps.
        count: How many true lesions of that size there are in all.
        code: A checksum of the above, as a float so that it can be NaN for other rows.
    """

    values: dict[str, Tensor]
    missed: int
    count: int
    code: float


def measure_truth(numbered: np.ndarray, lesion_count: int, true_mask: TruePixels, scale: ScanScale) -> ScanTruth:
    """Give each predicted lesion of a scan its true values, and count the true lesions.

    Args:
        numbered: The predicted scan, with each lesion's number in its pixels.
        lesion_count: How many predicted lesions there are.
        true_mask: The scan's true mask.
        scale: The scale of the prediction's grid.
    """
    if true_mask.own_grid is not None:
        numbered = true_mask.own_grid.from_prediction(numbered)
        scale = scale.to_true_grid(true_mask.own_grid, numbered.shape)
    # A true component of any size is shared out, since a lesion that lies on one is not false.
    components = find_components(true_mask.inside.whole(), scale.connectivity)
    shared = share_truth(numbered, lesion_count, components, scale.pixel_lengths)
    values = scale.measure(shared.shares)

    if true_mask.ignored is not None:  # nobody has said whether a lesion on unlabelled pixels is false
        has_no_share = torch.tensor([share is None for share in shared.shares], dtype=torch.bool)
        is_unknown = has_no_share & _is_mostly_ignored(numbered, lesion_count, true_mask.ignored)
        for name in values:
            values[name] = values[name].masked_fill(is_unknown, math.nan)

    missed = sum(size >= scale.min_pixels for size in shared.missed_sizes)
    detected = sum(size >= scale.min_pixels for size in shared.detected_sizes)
    listed_values = [metric_values.tolist() for metric_values in values.values()]
    code = hash_texts([repr((missed, listed_values))])
    return ScanTruth(values, missed, missed + detected, float(code))


def stack_truths(
    truths: Sequence[ScanTruth | None], observed_encodings: list[tuple[ObservedEncoding, ...]]
) -> TrueLesions:
    """Stack the counts of some scans into a row for each. ``None`` stands for a scan with no true mask."""
    numbers = []
    for truth in truths:
        if truth is None:
            numbers.append([math.nan, math.nan, math.nan])
        else:
            numbers.append([truth.missed, truth.count, truth.code])
    missed, count, code = torch.tensor(numbers, dtype=torch.float64).unbind(1)
    missed_truth = replace(
        Truth.measured(missed),
        if_empty=0 * missed,  # which keeps NaN
        observed_encodings=observed_encodings or [()] * len(truths),
    )
    return TrueLesions(missed_truth, count, code)


def _is_mostly_ignored(numbered: np.ndarray, lesion_count: int, is_ignored: np.ndarray) -> Tensor:
    """Return for each lesion whether over half of its pixels are ignored."""
    is_lesion = numbered > 0
    sizes = np.bincount(numbered[is_lesion], minlength=lesion_count + 1)[1:]
    ignored = np.bincount(numbered[is_lesion & is_ignored], minlength=lesion_count + 1)[1:]
    return torch.from_numpy(2 * ignored > sizes)
