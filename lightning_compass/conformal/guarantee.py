"""The promise that a user asks for, the groups into which it divides the cases, and what it cannot be combined with.

`betas.py` computes the betas that keep a `Guarantee`.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lightning_compass.conformal.quantiles import (
    check_confidence,
)

EVERYONE = ""
"""The group of every case when the guarantee has no groups."""


@dataclass(frozen=True)
class Guarantee:
    """A stronger promise than that each metric is covered on average.

    By default an interval holds its truth with probability ``1 - alpha``, on average over all cases and over
    calibration sets, and for each metric by itself. A ``Guarantee`` tightens that. Its options combine with each other,
    and with a pair of miss rates.

    Each group is calibrated on its own cases, and needs as many as `cases_needed` says. A group that is too small, or
    that calibration never saw, gets the metric's whole range and a warning.

    Args:
        group: A batch key (an index, for tuple batches), or a column of the table. Coverage holds for each of its
            values. New cases need it too.
        size_bins: Rising edges, in the metric's unit. Coverage holds in each bin of the estimate (of the first
            metric, if there are several). The bins are named like ``size_below_500``, ``size_500_to_2000`` and
            ``size_from_2000``. Fix the edges before you look at the calibration data.
        joint: Cover all metrics at once. A case's score is then that of its worst metric. It cannot be used with
            ``lesions=``.
        confidence: The chance that this calibration set, and not only the average one, gives the coverage. It holds for
            each group and metric, not for all at once. It cannot be used with ``adapt`` or ``lesions=``.

    Raises:
        ValueError: The edges are not finite and rising, or the confidence is not strictly between 0 and 1.

    Examples:
        The masks of one site are 2 pixels too small, and those of the other 20. Each site gets its own width.

        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Guarantee
        >>> def square(side):
        ...     return np.pad(np.ones((side, side), dtype=bool), (0, 32 - side))
        >>> sides = range(10, 30)
        >>> truths = [side**2 + error for side, error in zip(sides, [2, 20] * 10)]
        >>> calibrator = Calibrator(guarantee=Guarantee(group="site"))
        >>> _ = calibrator.calibrate([square(side) for side in sides], truths, {"site": ["north", "south"] * 10})
        >>> area = calibrator.predict([square(20), square(20)], {"site": ["north", "south"]})["area"]
        >>> area.width.round().tolist()
        [4.0, 44.0]
    """

    group: str | int | None = None
    size_bins: Sequence[float] = ()
    joint: bool = False
    confidence: float | None = None

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        object.__setattr__(self, "size_bins", _parse_edges(self.size_bins))  # the dataclass is frozen

    @property
    def is_grouped(self) -> bool:
        """Whether the cases are divided into groups, by ``group`` or by ``size_bins``."""
        return self.group is not None or bool(self.size_bins)


def _parse_edges(size_bins: Sequence[float]) -> tuple[float, ...]:
    """Return the edges as a tuple, which keeps a `Guarantee` hashable. Refuse any that are not finite and rising."""
    if hasattr(size_bins, "__iter__") and not isinstance(size_bins, str):
        edges = tuple(map(float, size_bins))
        are_finite = all(map(math.isfinite, edges))
        are_rising = all(edge < next_edge for edge, next_edge in pairwise(edges))
        if are_finite and are_rising:
            return edges
    raise ValueError(
        f"size_bins={size_bins!r} must be rising, finite edges such as (500, 2000). Choose them before "
        "you look at the calibration data: bins taken from it void the guarantee."
    )


def assign_groups(guarantee: Guarantee, values: Sequence[str] | None, estimate: Tensor) -> list[str]:
    """Name the group of each case, from its value of the guarantee's ``group`` and from its size bin.

    >>> assign_groups(Guarantee(group="site", size_bins=[10]), ["a", "b"], torch.tensor([3.0, 10.0]))
    ['a/size_below_10', 'b/size_from_10']
    """
    if not guarantee.size_bins:
        if values is None:
            return [EVERYONE] * len(estimate)
        return list(values)
    bin_names = _name_bins(guarantee.size_bins)
    bins = [bin_names[bisect_right(guarantee.size_bins, size)] for size in estimate.tolist()]
    if values is None:
        return bins
    return [f"{value}/{size_bin}" for value, size_bin in zip(values, bins, strict=True)]


def _name_bins(edges: Sequence[float]) -> list[str]:
    texts = [f"{edge:.15g}" for edge in edges]
    inner_names = [f"size_{start}_to_{end}" for start, end in pairwise(texts)]
    return [f"size_below_{texts[0]}", *inner_names, f"size_from_{texts[-1]}"]


def index_rows_by_group(groups: Sequence[str | None]) -> dict[str, Tensor]:
    """Return the indices of each group's rows. A row whose group is ``None`` is in none.

    >>> index_rows_by_group(["a", "b", None, "a"])
    {'a': tensor([0, 3]), 'b': tensor([1])}
    """
    rows: dict[str, list[int]] = {}
    for row, group in enumerate(groups):
        if group is not None:
            rows.setdefault(group, []).append(row)
    return {group: torch.tensor(indices) for group, indices in rows.items()}


def check_weighting_allowed(guarantee: Guarantee) -> None:
    """Refuse a promise that a weighted calibration cannot keep, which is one with a confidence level."""
    if guarantee.confidence is not None:
        raise ValueError(
            "A confidence level has no guarantee behind it once the calibration is weighted. Drop confidence from "
            "the Guarantee, or do without adapt(); undo_adapt() removes the weights."
        )


def check_promise_suits_lesions(guarantee: Guarantee, is_weighted: bool) -> None:
    """Refuse weights, a joint promise and a confidence level for lesions.

    The lesions' guarantee is for one interval at a time, on average over equally likely scans and over calibration
    sets.
    """
    if is_weighted:
        raise ValueError(
            "The intervals of lesions have no guarantee under weights, so lesions= cannot serve shift= or adapt(). "
            "Calibrate on labelled scans of the new kind, or by group."
        )
    if guarantee.joint:
        raise ValueError(
            "A joint promise cannot be made for lesions, since a scan may have any number of them. Drop joint, or "
            "calibrate the lesions separately."
        )
    if guarantee.confidence is not None:
        raise ValueError(
            "A confidence level cannot be given for lesions, since those of one scan are not independent. Drop "
            "confidence, or calibrate the lesions separately."
        )
