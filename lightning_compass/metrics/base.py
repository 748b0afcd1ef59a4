"""What every metric provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from lightning_compass.conformal.shift import as_label
from lightning_compass.metrics.region import Region

Spacing = str | int | float | Sequence[float] | Callable[[Any], Any] | None
"""A batch key (an index, for tuple batches), millimetres for all cases, a function of the batch, or ``None`` to read
the image's affine."""
Where = Mapping[Any, Any] | None
"""Batch keys, each with the value, or the list of values, that a row must have."""


class MaskMetric(ABC):
    """A number taken from the masks of one or more regions. COMPASS-L shifts the first region."""

    name: str
    unit: str
    regions: tuple[Region, ...]
    spatial_dims: int | None = None
    spacing: Spacing = None
    is_physical: bool = False
    limits: tuple[float, float]
    where: Mapping[Any, list[str]] = {}

    @abstractmethod
    def measure(self, masks: Sequence[Tensor], spacing: Tensor) -> Tensor:
        """Float64 values on the CPU from boolean masks ``(batch, *spatial)`` and spacing ``(batch, dims)``."""

    def value_range(self, shape: Sequence[int], spacing: Tensor) -> tuple[Tensor, Tensor]:
        """The least and greatest value that each case can have."""
        lowest, highest = (torch.full((len(spacing),), limit, dtype=torch.float64) for limit in self.limits)
        return lowest, highest

    def surrogate(self, soft_masks: Sequence[Tensor]) -> Tensor:
        """A differentiable stand-in, whose Jacobian gives the direction. By default, the first region's size."""
        return soft_masks[0].flatten(1).sum(1)

    def small_change(self, shape: Sequence[int], spacing: Tensor, side: int) -> Tensor:
        """What a box ``side`` pixels wide adds to an empty mask: a scale for the metric that needs no data."""
        empty = torch.zeros((len(spacing), *shape), dtype=torch.bool)
        box = empty.clone()
        box[(slice(None), *(slice(size // 2, size // 2 + side) for size in shape))] = True
        change = (
            self.measure([box] * len(self.regions), spacing) - self.measure([empty] * len(self.regions), spacing)
        ).abs()
        return change.masked_fill(change == 0, 1.0)

    def identity(self) -> dict[str, Any]:
        """Plain values that change whenever the number would."""
        identity = {"kind": self.name, "unit": self.unit, "regions": [vars(region) for region in self.regions]}
        return identity | ({"where": {str(key): each for key, each in self.where.items()}} if self.where else {})

    def with_regions(self, regions: Sequence[Region]) -> Self:
        if tuple(regions) == self.regions:
            return self
        changed = copy(self)
        changed.regions = tuple(regions)
        return changed

    def masks(self, logits: Tensor) -> list[Tensor]:
        return [region.margin(logits) > 0 for region in self.regions]

    def of_logits(self, logits: Tensor, spacing: Tensor) -> Tensor:
        return self.measure(self.masks(logits), spacing)


def checked_where(where: Where) -> dict[Any, list[str]]:
    if where is not None and not (isinstance(where, Mapping) and where):
        raise TypeError(f"where must map batch keys to values, such as {{'phase': 'ed'}}, not {where!r}.")
    listed = {key: each if isinstance(each, list | tuple | set) else [each] for key, each in (where or {}).items()}
    return {key: sorted(map(as_label, values)) for key, values in listed.items()}


def count_pixels(mask: Tensor) -> Tensor:
    """Go to float64 on the CPU only: some devices lack it."""
    return count_on_device(mask).cpu().double()


def count_on_device(mask: Tensor) -> Tensor:
    """Count in integers, since half precision cannot count."""
    if mask.is_cpu:  # several times quicker than summing booleans
        return torch.tensor([np.count_nonzero(row) for row in mask.numpy()], dtype=torch.int64)
    return mask.flatten(1).sum(1)
