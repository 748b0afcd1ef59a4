"""The few numbers that are kept of each lesion, and of each scan's lesions together."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.measure.truths.truth import Truth


@dataclass
class LesionValues:
    """One metric, with an entry for each lesion, in the metric's unit.

    Attributes:
        band: ``(lesions, 2)``, what the scores add to the spread downwards and upwards.
        floor: The spread without scores.
        truth: NaN if the scan has no true mask, or the lesion lies on pixels that the true mask ignores.
    """

    estimate: Tensor
    band: Tensor
    floor: Tensor
    truth: Tensor


@dataclass
class FoundLesions:
    """Every tensor and list has an entry for each lesion.

    Attributes:
        number: Its number in its scan.
        centre: ``(lesions, 3)``, as array indices. The third is 0 in a picture.
        centre_mm: The same through the affine, or NaN without one.
        has_band: Its scan has scores on the mask's grid.
        values: By metric.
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
        """A lesion has one for every metric or for none."""
        return ~next(iter(self.values.values())).truth.isnan()

    @property
    def is_false(self) -> Tensor:
        return next(iter(self.values.values())).truth == 0

    def with_truths(self, truth: float) -> "FoundLesions":
        """The same with one truth for all lesions and metrics."""
        values = {name: replace(own, truth=torch.full_like(own.truth, truth)) for name, own in self.values.items()}
        return replace(self, values=values)


@dataclass
class TrueLesions:
    """Every field has an entry for each row, which is NaN where that has no true mask.

    Attributes:
        missed: How many true lesions of at least the least size no predicted lesion overlaps.
        count: How many there are in all.
        code: A checksum of the lesions' truths, which tells two readers apart.
    """

    missed: Truth
    count: Tensor
    code: Tensor


@dataclass
class LesionRows:
    """Every field has an entry for each row. ``dims`` is 2 for a picture and 3 for a volume."""

    found: list[FoundLesions]
    dims: Tensor
    has_affine: Tensor
    true: TrueLesions | None = None

    @staticmethod
    def blank(metric_names: Iterable[str]) -> "LesionRows":
        """For one row that has no prediction."""
        nothing = torch.empty(0, dtype=torch.float64)
        values = {name: LesionValues(nothing, nothing.view(0, 2), nothing, nothing) for name in metric_names}
        found = FoundLesions(nothing.long(), nothing.view(0, 3), nothing.view(0, 3), nothing.bool(), values)
        return LesionRows([found], dims=torch.tensor([0]), has_affine=torch.tensor([False]))

    def emptied(self, is_empty: Tensor) -> "LesionRows":
        """With these rows' true masks taken for empty, so that all their lesions are false."""
        assert self.true is not None
        pairs = zip(self.found, is_empty.tolist(), strict=True)
        found = [lesions.with_truths(0.0) if is_emptied else lesions for lesions, is_emptied in pairs]
        count = self.true.count.masked_fill(is_empty, 0)
        code = self.true.code.masked_fill(is_empty, 0)
        return replace(self, found=found, true=TrueLesions(self.true.missed.emptied(is_empty), count, code))

    def unlabelled(self, lacks_truth: Tensor) -> "LesionRows":
        """With no true mask for these rows."""
        assert self.true is not None
        missed = replace(self.true.missed, value=self.true.missed.value.masked_fill(lacks_truth, torch.nan))
        return replace(self, true=replace(self.true, missed=missed))
