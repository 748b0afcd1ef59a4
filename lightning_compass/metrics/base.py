"""What every metric provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.metrics.region import Region

Spacing = str | int | float | Sequence[float] | None
"""A batch key (an index, for tuple batches), millimetres for all cases, or ``None`` to read the image's affine."""


class MaskMetric(ABC):
    """A number taken from the masks of one or more regions. COMPASS-L shifts the first region."""

    name: str
    unit: str
    regions: tuple[Region, ...]
    spatial_dims: int | None = None
    spacing: Spacing = None
    is_physical: bool = False
    limits: tuple[float, float]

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
        return {"kind": self.name, "unit": self.unit, "regions": [asdict(region) for region in self.regions]}

    def masks(self, logits: Tensor) -> list[Tensor]:
        return [region.margin(logits) > 0 for region in self.regions]

    def of_logits(self, logits: Tensor, spacing: Tensor) -> Tensor:
        return self.measure(self.masks(logits), spacing)


def count_pixels(mask: Tensor) -> Tensor:
    """Count in integers, and go to float64 on the CPU: half precision cannot count, and some devices lack float64."""
    rows = mask.flatten(1)
    if rows.is_cpu:  # several times quicker than summing booleans
        return torch.tensor([np.count_nonzero(row) for row in rows.numpy()], dtype=torch.float64)
    return rows.sum(1).cpu().double()
