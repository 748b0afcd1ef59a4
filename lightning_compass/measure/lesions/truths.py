"""The true values of one scan's lesions, and the count of those that its prediction missed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.identity import text_codes
from lightning_compass.measure.lesions.components import find_components
from lightning_compass.measure.lesions.records import TrueLesions
from lightning_compass.measure.lesions.scale import ScanScale
from lightning_compass.measure.lesions.sharing import share_truth
from lightning_compass.measure.truths.mask_encoding import ObservedEncoding
from lightning_compass.measure.truths.truth import TruePixels, Truth


@dataclass
class ScanTruth:
    """``values`` has each metric's truth for each predicted lesion. The other fields are as in `TrueLesions`."""

    values: dict[str, Tensor]
    missed: int
    count: int
    code: float


def measure_truth(numbered: np.ndarray, lesion_count: int, true_mask: TruePixels, scale: ScanScale) -> ScanTruth:
    """``numbered`` is the predicted scan with each lesion's number, and ``scale`` is the prediction's."""
    if true_mask.own_grid is not None:
        numbered = true_mask.own_grid.from_prediction(numbered)
        scale = scale.on_other_grid(true_mask.own_grid, numbered.shape)
    # A true component of any size is shared out, since a lesion that lies on one is not false.
    components = find_components(true_mask.inside.whole(), scale.connectivity)
    shared = share_truth(numbered, lesion_count, components, scale.pixel_lengths)
    values = scale.measure(shared.shares)

    if true_mask.ignored is not None:
        has_no_share = torch.tensor([share is None for share in shared.shares], dtype=torch.bool)
        is_unknown = has_no_share & _is_mostly_ignored(numbered, lesion_count, true_mask.ignored)
        values = {name: own.masked_fill(is_unknown, math.nan) for name, own in values.items()}

    least_pixels = scale.least_pixels
    missed = sum(size >= least_pixels for size in shared.missed_sizes)
    detected = sum(size >= least_pixels for size in shared.detected_sizes)
    code = text_codes([repr((missed, [own.tolist() for own in values.values()]))])
    return ScanTruth(values, missed, missed + detected, float(code))


def stack_truths(
    truths: Sequence[ScanTruth | None], observed_encodings: list[tuple[ObservedEncoding, ...]]
) -> TrueLesions:
    """A row for each scan. ``None`` stands for one with no true mask."""
    numbers = [[math.nan] * 3 if truth is None else [truth.missed, truth.count, truth.code] for truth in truths]
    missed, count, code = torch.tensor(numbers, dtype=torch.float64).unbind(1)
    missed_truth = replace(
        Truth.measured(missed), if_empty=0 * missed, observed_encodings=observed_encodings or [()] * len(truths)
    )
    return TrueLesions(missed_truth, count, code)


def _is_mostly_ignored(numbered: np.ndarray, lesion_count: int, is_ignored: np.ndarray) -> Tensor:
    """For each lesion. Nobody has said whether such a one is there."""
    is_lesion = numbered > 0
    sizes = np.bincount(numbered[is_lesion], minlength=lesion_count + 1)[1:]
    ignored = np.bincount(numbered[is_lesion & is_ignored], minlength=lesion_count + 1)[1:]
    return torch.from_numpy(2 * ignored > sizes)
