"""A case's truth from those of its rows. ``case_of`` has each row's place among the ``ids``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_compass.measure.truths.truth import Truth


def case_truths(name: str, truth: Truth, case_of: Tensor, ids: Sequence[str]) -> Tensor:
    """Masks and shares are added up. Measured numbers that repeat, or stand on one row only, are a whole case's."""
    values, is_known = truth.value, ~truth.value.isnan()

    def total(each: Tensor) -> Tensor:
        return torch.zeros(len(ids), dtype=torch.float64).index_add_(0, case_of, each.double())

    # A slice that is wholly ignored is like ignored pixels in a volume, but a missing number leaves no sum.
    is_missing = (total(is_known) == 0) | (total(~is_known & truth.is_measured) > 0)
    sums = total(values.nan_to_num(0)).masked_fill(is_missing, torch.nan)

    numbers, counts = values.masked_fill(~truth.is_measured, torch.nan), total(is_known & truth.is_measured)
    least, most = _ends(numbers, case_of, len(ids))
    can_tell = (counts > 1) & (most != 0)
    if 2 * (least == most)[can_tell].sum() > can_tell.sum() or counts.max() == 1:
        return torch.where(counts > 0, one_number_each(name, numbers, case_of, ids), sums)
    return sums


def one_number_each(name: str, values: Tensor, case_of: Tensor, ids: Sequence[str]) -> Tensor:
    least, most = _ends(values, case_of, len(ids))
    if odd := (least < most).nonzero()[:, 0].tolist():
        raise ValueError(
            f"The truth of {name!r} is one measured number for a whole case, but the rows of the case {ids[odd[0]]!r} "
            f"differ ({least[odd[0]]:g} and {most[odd[0]]:g}). Repeat a case's number on all its rows."
        )
    return most


def _ends(values: Tensor, case_of: Tensor, cases: int) -> tuple[Tensor, Tensor]:
    """Each case's least and greatest known value, or NaN."""
    is_known, blank = ~values.isnan(), torch.full((cases,), torch.nan, dtype=torch.float64)
    least, most = (
        blank.scatter_reduce(0, case_of[is_known], values[is_known], way, include_self=False)
        for way in ("amin", "amax")
    )
    return least, most
