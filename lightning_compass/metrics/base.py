"""What every metric provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from lightning_compass._wording import as_label
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Problem

Spacing = str | int | float | Sequence[float] | Callable[[Any], Any] | None
"""A batch key (an index, for tuple batches), millimetres for all cases, a function of the batch, or ``None`` to read
the image's affine."""
Where = Mapping[Any, Any] | None
"""Batch keys, each with the value, or the list of values, that a row must have."""


class MetricFailed(ValueError):
    """A user's function failed on a real mask. ``row`` counts in the masks given."""

    def __init__(self, row: int, problem: str, remedy: str) -> None:
        super().__init__(row, problem, remedy)
        self.row, self.problem, self.remedy = row, problem, remedy


class MaskMetric(ABC):
    """A number taken from the masks of one or more regions. COMPASS-L shifts the first region.

    Attributes:
        reads_image, image: Whether it needs an image, and its batch key; ``None`` is the network's input.
        adds_up: A case's value is the sum of its rows'.
        in_plane: It keeps within the slices, so its grid must say how they lie.
        is_whole: Every value is a whole number.
        has_one_sided_spreads: It answers a shift so smoothly that each side can have a spread of its own.
        has_shape_floor: Its mask alone tells something of its error, which `shape_floor` then gives.
    """

    name: str
    unit: str
    regions: tuple[Region, ...]
    spatial_dims: int | None = None
    spacing: Spacing = None
    is_physical: bool = False
    limits: tuple[float, float]
    where: Mapping[Any, list[str]] = {}
    reads_image: bool = False
    image: str | int | None = None
    adds_up: bool = False
    in_plane: bool = False
    is_whole: bool = False
    has_one_sided_spreads: bool = False
    has_shape_floor: bool = False

    @abstractmethod
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        """Float64 values on the CPU from boolean masks ``(batch, *spatial)``. NaN where a mask has none."""

    def probe(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        """`measure` for masks of our own making, which must not fail."""
        return self.measure(masks, grid)

    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        """The least and greatest value that each case can have, if its structure lies within a mask of this shape."""
        return self.widest_range(grid)

    def widest_range(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """The same if the structure may reach beyond the mask."""
        lowest, highest = (torch.full((len(grid),), limit, dtype=torch.float64) for limit in self.limits)
        return lowest, highest

    def read_image(self, image: Tensor, shape: Sequence[int]) -> Tensor:
        """What it reads of some cases' images, which lie under masks of this shape, as floats on the CPU."""
        image = image.detach().cpu()
        if image.dtype not in (torch.float32, torch.float64):
            image = image.float()
        channels = image[0].numel() // math.prod(shape)
        return self.part_of(image.reshape(len(image), channels, *shape))

    def part_of(self, image: Tensor) -> Tensor:
        """What it reads of images ``(batch, channels, *spatial)``."""
        return image

    def surrogate(self, soft_masks: Sequence[Tensor]) -> Tensor:
        """A differentiable stand-in, whose Jacobian gives the direction. By default, the first region's size."""
        return soft_masks[0].flatten(1).sum(1)

    def small_change(self, shape: Sequence[int], grid: Grid, side: int) -> Tensor:
        """What a box ``side`` pixels wide adds to an empty mask: a scale for the metric that needs no data."""
        empty = torch.zeros((len(grid), *shape), dtype=torch.bool)
        box = empty.clone()
        box[(slice(None), *(slice(size // 2, size // 2 + side) for size in shape))] = True
        change = self.probe([box] * len(self.regions), grid) - self.probe([empty] * len(self.regions), grid)
        return change.abs().masked_fill((change == 0) | change.isnan(), 1.0)

    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        """The size of an error that no shift foresees, for a metric without one-sided spreads. It needs no data."""
        raise NotImplementedError

    def own_scale(self, value: Tensor, mask: Tensor, grid: Grid) -> Tensor:
        """What a case's own mask adds to the `scale`: the larger the structure, the larger its errors."""
        return torch.zeros_like(value) if self.reads_image and not self.adds_up else value.nan_to_num(0).abs() / 10

    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        """The size of the error to expect, from the faces and the pixels of a mask that has no scores."""
        raise NotImplementedError

    def describe(self) -> str:
        """What the summary should say besides the name and the unit."""
        return ""

    def doubts(self, grid: Grid) -> Iterator[Problem]:
        """Why its values on this grid may not be what the user means."""
        return iter(())

    def hints(self, grid: Grid) -> Iterator[Problem]:
        """Doubts that one case may raise by chance, so that they count only if most do."""
        return iter(())

    def failing_only_on(self, is_needed: Tensor) -> Self:
        """The same metric for some rows, which gives NaN where it fails on a row whose value is not needed."""
        return self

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

    def for_training(self) -> Self:
        """A stand-in by which to choose a layer, which needs nothing that training patches may lack."""
        return self

    def masks(self, logits: Tensor) -> list[Tensor]:
        return [region.margin(logits) > 0 for region in self.regions]

    def of_logits(self, logits: Tensor, grid: Grid) -> Tensor:
        return self.probe(self.masks(logits), grid)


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
