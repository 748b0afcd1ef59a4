"""The records in which the few numbers of each lesion, and of each scan's lesions together, are kept.

`LesionRows` is the part of `Rows` that is about lesions. It has a `FoundLesions` for each row, which in turn has a
`LesionValues` for each metric.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.measure.truths.truth import Truth


@dataclass
class LesionValues:
    """One metric's numbers for some lesions, in the metric's unit. Each tensor has an entry for each lesion.

    Attributes:
        estimate: The metric of the predicted lesion.
        band: What the logits add to the spread downwards and upwards, as ``(lesions, 2)``.
        floor: The spread without logits.
        truth: The metric of the lesion's share of the true mask. It is NaN if the scan has no true mask, or the lesion
            lies on pixels that the true mask ignores.
    """

    estimate: Tensor
    band: Tensor
    floor: Tensor
    truth: Tensor


@dataclass
class FoundLesions:
    """The predicted lesions of one scan or one case. Every tensor and list has an entry for each lesion.

    Attributes:
        number: Its number in its scan, from 1 by falling size.
        centre: Its centre as array indices, ``(lesions, 3)``. The third is 0 in a picture.
        centre_mm: The same through the affine, or NaN without one.
        has_band: Whether its scan has logits on the mask's grid.
        values: Its numbers, by metric.
        scans: With ``case=``, the name of its scan, once the case's scans have been joined.
    """

    number: Tensor
    centre: Tensor
    centre_mm: Tensor
    has_band: Tensor
    values: dict[str, LesionValues]
    scans: list[str] | None = None

    @property
    def has_truth(self) -> Tensor:
        """Whether each lesion has a truth. It has one for every metric or for none."""
        return ~next(iter(self.values.values())).truth.isnan()

    @property
    def is_false(self) -> Tensor:
        """Whether each lesion is known to overlap no true one."""
        return next(iter(self.values.values())).truth == 0

    def with_truths(self, truth: float) -> "FoundLesions":
        """Return the lesions with one true value for them all, in every metric."""
        values = {}
        for name, metric_values in self.values.items():
            values[name] = replace(metric_values, truth=torch.full_like(metric_values.truth, truth))
        return replace(self, values=values)


@dataclass
class TrueLesions:
    """What the true masks say of each row's lesions as a whole. Each field is NaN for a row with no true mask.

    Attributes:
        missed: How many true lesions of at least ``min_size`` no predicted lesion overlaps.
        count: How many true lesions of that size there are in all.
        code: A checksum of the lesions' truths, which tells two readers apart.
    """

    missed: Truth
    count: Tensor
    code: Tensor


@dataclass
class LesionRows:
    """The lesions of some rows. Every field has an entry for each row.

    Attributes:
        found: The row's predicted lesions.
        dims: 2 for a picture, 3 for a volume, and 0 for a row that has no prediction.
        has_affine: Whether the lesions' centres are known in millimetres.
        true: What the true masks say, if they were read.
    """

    found: list[FoundLesions]
    dims: Tensor
    has_affine: Tensor
    true: TrueLesions | None = None

    @staticmethod
    def blank(metric_names: Iterable[str]) -> "LesionRows":
        """Make the placeholder for one row that has no prediction."""
        nothing = torch.empty(0, dtype=torch.float64)
        values = {name: LesionValues(nothing, nothing.view(0, 2), nothing, nothing) for name in metric_names}
        found = FoundLesions(nothing.long(), nothing.view(0, 3), nothing.view(0, 3), nothing.bool(), values)
        return LesionRows([found], dims=torch.tensor([0]), has_affine=torch.tensor([False]))

    def emptied(self, is_empty: Tensor) -> "LesionRows":
        """Return the rows with these true masks taken for empty, so that all their lesions are false."""
        assert self.true is not None
        found = []
        for lesions, is_emptied in zip(self.found, is_empty.tolist(), strict=True):
            found.append(lesions.with_truths(0.0) if is_emptied else lesions)
        count = self.true.count.masked_fill(is_empty, 0)
        code = self.true.code.masked_fill(is_empty, 0)
        return replace(self, found=found, true=TrueLesions(self.true.missed.emptied(is_empty), count, code))

    def unlabelled(self, lacks_truth: Tensor) -> "LesionRows":
        """Return the rows with these marked as having no true mask, by a count of missed lesions that is NaN."""
        assert self.true is not None
        missed = replace(self.true.missed, value=self.true.missed.value.masked_fill(lacks_truth, torch.nan))
        return replace(self, true=replace(self.true, missed=missed))
