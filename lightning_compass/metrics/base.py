"""What a metric must provide, so that the rest of the package can give it a spread and an interval.

Only `MaskMetric.measure` says what the number is. The other methods say how it behaves: what range it has, and how
large an error to expect where a perturbation shows none. Those affect the width of its intervals, and never their
coverage.
"""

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
    """A user's function failed on a real mask.

    ``row`` counts in the masks given, so that a caller can name the case.
    """

    def __init__(self, row: int, problem: str, remedy: str) -> None:
        super().__init__(row, problem, remedy)
        self.row = row
        self.problem = problem
        self.remedy = remedy


class MaskMetric(ABC):
    """A number taken from the masks of one or more regions. A perturbation of the logits acts on the first region.

    Attributes:
        name: The metric's kind, and its name unless the user gives one.
        unit: That of its values.
        regions: The structures whose masks `measure` is given, in this order.
        spatial_dims: 2 or 3 if it can read only such masks.
        spacing: Where to find the size of a pixel, if it ``is_physical``.
        is_physical: It needs the size of a pixel.
        limits: The least and the greatest value that it can have.
        where: With ``case=``, the values that a row must have under some keys to count.
        reads_image: It needs an image.
        image: That image's batch key. ``None`` is the network's input.
        adds_up: A case's value is the sum of its rows'.
        in_plane: It keeps within the slices, so its grid must say how they lie.
        is_whole: Every value is a whole number.
        has_one_sided_spreads: It answers a perturbation so smoothly that each side can have a spread of its own.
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
        """Return a float64 value on the CPU for each case, which is NaN where a mask has none.

        Args:
            masks: For each of the ``regions``, boolean masks ``(cases, *spatial)``.
            grid: The size of the cases' pixels, and their images if it reads them.
        """

    def probe(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        """Do what `measure` does, for masks of our own making. This must not fail."""
        return self.measure(masks, grid)

    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value of each case, if its structure lies within a mask of this shape."""
        return self.widest_range(grid)

    def widest_range(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value of each case, if its structure may reach beyond the mask."""
        lowest = torch.full((len(grid),), self.limits[0], dtype=torch.float64)
        highest = torch.full((len(grid),), self.limits[1], dtype=torch.float64)
        return lowest, highest

    def read_image(self, image: Tensor, shape: Sequence[int]) -> Tensor:
        """Return what it reads of some cases' images, which lie under masks of this shape, as floats on the CPU."""
        image = image.detach().cpu()
        if image.dtype not in (torch.float32, torch.float64):
            image = image.float()
        channels = image[0].numel() // math.prod(shape)
        return self.select_channels(image.reshape(len(image), channels, *shape))

    def select_channels(self, image: Tensor) -> Tensor:
        """Return the channels that it reads of images ``(cases, channels, *spatial)``."""
        return image

    def surrogate(self, soft_masks: Sequence[Tensor]) -> Tensor:
        """Compute a differentiable stand-in, whose Jacobian gives the direction.

        By default it is the first region's size.
        """
        return soft_masks[0].flatten(1).sum(1)

    def small_change(self, shape: Sequence[int], grid: Grid, side: int) -> Tensor:
        """Return what a box ``side`` pixels wide adds to an empty mask: a scale for the floor that needs no data."""
        empty = torch.zeros((len(grid), *shape), dtype=torch.bool)
        box = empty.clone()
        box[(slice(None), *(slice(size // 2, size // 2 + side) for size in shape))] = True
        change = self.probe([box] * len(self.regions), grid) - self.probe([empty] * len(self.regions), grid)
        return change.abs().masked_fill((change == 0) | change.isnan(), 1.0)

    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        """Return the size of an error that no perturbation foresees, for a metric without one-sided spreads."""
        raise NotImplementedError

    def own_scale(self, value: Tensor, mask: Tensor, grid: Grid) -> Tensor:
        """Return what a case's own mask adds to the `scale`: the larger the structure, the larger its errors."""
        if self.reads_image and not self.adds_up:
            return torch.zeros_like(value)  # a brighter structure has no larger errors
        return value.nan_to_num(0).abs() / 10

    def shape_floor(self, value: Tensor, faces: Tensor, pixels: Tensor, grid: Grid) -> Tensor:
        """Return the error to expect of a mask with no logits, from its boundary's ``faces`` and its ``pixels``."""
        raise NotImplementedError

    def describe(self) -> str:
        """Say what the summary should add to the name and the unit."""
        return ""

    def find_doubts(self, grid: Grid) -> Iterator[Problem]:
        """Yield the reasons why its values on this grid may not be what the user means."""
        return iter(())

    def find_hints(self, grid: Grid) -> Iterator[Problem]:
        """Yield the doubts that one case may raise by chance, which count only if most cases do."""
        return iter(())

    def failing_only_on(self, is_needed: Tensor) -> Self:
        """Return the same metric for some rows, which gives NaN where it fails on a row whose value is not needed."""
        return self

    def identity(self) -> dict[str, Any]:
        """Describe the metric in plain values that change whenever its number would. A calibration stores them."""
        identity: dict[str, Any] = {
            "kind": self.name,
            "unit": self.unit,
            "regions": [vars(region) for region in self.regions],
        }
        if self.where:
            identity["where"] = {str(key): values for key, values in self.where.items()}
        return identity

    def with_regions(self, regions: Sequence[Region]) -> Self:
        """Return the same metric for other regions, as when a file numbers its structures in its own way."""
        if tuple(regions) == self.regions:
            return self
        changed = copy(self)
        changed.regions = tuple(regions)
        return changed

    def for_training(self) -> Self:
        """Return a stand-in by which to choose a layer, which needs nothing that training patches may lack."""
        return self

    def masks(self, logits: Tensor) -> list[Tensor]:
        """Binarise logits ``(cases, channels, *spatial)`` into a mask for each region."""
        return [region.margin(logits) > 0 for region in self.regions]

    def measure_logits(self, logits: Tensor, grid: Grid) -> Tensor:
        return self.probe(self.masks(logits), grid)


def parse_where(where: Where) -> dict[Any, list[str]]:
    """Check the argument ``where``, and return for each key the texts of its allowed values."""
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not where:
        raise TypeError(f"where must map batch keys to values, such as {{'phase': 'ed'}}, not {where!r}.")
    allowed = {}
    for key, values in where.items():
        if not isinstance(values, list | tuple | set):
            values = [values]
        allowed[key] = sorted(map(as_label, values))
    return allowed


def count_pixels(mask: Tensor) -> Tensor:
    """Count each mask's pixels, as float64 on the CPU. Some devices lack that type."""
    return count_on_device(mask).cpu().double()


def count_on_device(mask: Tensor) -> Tensor:
    """Count each mask's pixels in integers, since half precision cannot count, and leave the result on its device."""
    if mask.is_cpu:  # several times quicker than summing booleans
        return torch.tensor([np.count_nonzero(row) for row in mask.numpy()], dtype=torch.int64)
    return mask.flatten(1).sum(1)
