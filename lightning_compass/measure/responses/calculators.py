"""Binding a metric to the grid of one prediction, so that it can be evaluated on many masks.

A metric is evaluated on the predicted mask, on members, and on masks from perturbed logits. A `MetricCalculator` holds
the spacing and the image that those share. A `LogitCalculator` does the same for masks that are made from the logits,
which may lie on another grid if the step resizes its mask.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric, count_pixels
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.count import ObjectCount
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size


@dataclass
class MetricCalculator:
    """One metric, with all that it needs to measure masks on the grid of one prediction.

    Attributes:
        metric: The metric.
        grid: The spacing of each row, and its image if the metric reads one.
        shape: The spatial shape of the predicted masks.
    """

    metric: MaskMetric
    grid: Grid
    shape: tuple[int, ...]

    @cached_property
    def value_range(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value that a mask of this shape can have, for each row."""
        return self.metric.value_range(self.shape, self.grid)

    def find_regions(self, mask: LogitMap | LabelMap) -> list[Region]:
        """Return the metric's regions in the terms of this map. Logits may number their channels in their own way."""
        if isinstance(mask, LogitMap):
            return [mask.region(region) for region in self.metric.regions]
        return list(self.metric.regions)

    def make_masks(self, mask: LogitMap | LabelMap) -> list[Tensor]:
        """Return a boolean mask ``(rows, *spatial)`` for each of the metric's regions."""
        return [mask.mask(region) for region in self.find_regions(mask)]

    @cached_property
    def pixel_size(self) -> Tensor:
        """What one pixel adds to the metric, for each row. The metric must be a size."""
        assert isinstance(self.metric, Size)
        return self.metric.pixel_size(self.grid)

    def probe(self, masks: list[Tensor]) -> Tensor:
        """Measure masks of our own making, on which the metric must not raise."""
        return self.metric.probe(masks, self.grid)


@dataclass
class LogitCalculator(MetricCalculator):
    """A calculator for masks that are made from the logits. ``grid`` and ``shape`` are still the predicted mask's.

    Attributes:
        logit_map: The logits, which may lie on another grid than the predicted mask.
        stated_axes: The `Grid.axes` of that other grid, if they are known.
    """

    logit_map: LogitMap
    stated_axes: Tensor | None = None

    @cached_property
    def on_logits(self) -> MaskMetric:
        """The metric, with its regions in the terms of the logits' channels."""
        return self.metric.with_regions([self.logit_map.region(region) for region in self.metric.regions])

    @cached_property
    def logit_grid(self) -> Grid:
        """The grid of the logits.

        If its spacing is not stated, the logits are taken to cover the same extent as the mask. A guess will do, since
        only spreads rest on it.
        """
        axes = self.grid.axes
        if self.stated_axes is not None:
            axes = self.stated_axes
        elif sorted(self.logit_map.shape) != sorted(self.shape):
            axes = axes * self._mask_pixels_per_logit ** (1 / axes.shape[1])
        image = self.grid.image
        if image is not None:
            image = _resize_image(image, self.shape, self.logit_map.shape)
        return Grid(axes, image, self.grid.slice_axes)

    @cached_property
    @override
    def pixel_size(self) -> Tensor:
        """What one pixel of the logits adds to a size. A size in pixels counts those of the predicted mask."""
        assert isinstance(self.metric, Size)
        pixel_size = self.metric.pixel_size(self.logit_grid)
        if self.metric.is_physical:
            return pixel_size
        return pixel_size * self._mask_pixels_per_logit

    @override
    def probe(self, masks: list[Tensor]) -> Tensor:
        """Measure masks that lie on the logits' grid."""
        if isinstance(self.metric, Size):
            return count_pixels(masks[0]) * self.pixel_size
        return self.metric.probe(masks, self.logit_grid)

    @property
    def _mask_pixels_per_logit(self) -> float:
        return math.prod(self.shape) / math.prod(self.logit_map.shape)


def measure_metrics(mask: LogitMap | LabelMap, calculators: Mapping[str, MetricCalculator]) -> dict[str, Tensor]:
    """Measure every metric of a predicted mask. The sizes are counted together, in one pass."""
    values = {}
    sizes = {}
    for name, calculator in calculators.items():
        if isinstance(calculator.metric, Size):
            sizes[name] = calculator
        else:
            values[name] = _measure_metric(mask, calculator)
    for name, count in zip(sizes, count_region_pixels(mask, list(sizes.values())), strict=True):
        values[name] = count * sizes[name].pixel_size
    return values


def count_region_pixels(mask: LogitMap | LabelMap, calculators: list[MetricCalculator]) -> tuple[Tensor, ...]:
    """Count the pixels in each calculator's first region. Each count is ``(rows,)``, in float64 on the CPU."""
    if not calculators:
        return ()
    regions = [calculator.find_regions(mask)[0] for calculator in calculators]
    if isinstance(mask, LabelMap):
        return mask.counts(regions).double().unbind(1)
    return count_regions(mask, regions)[0].cpu().double().unbind(1)


def make_region_mask(mask: LogitMap | LabelMap, region: Region) -> Tensor:
    """Return a region's boolean masks ``(rows, *spatial)``, on the device of the labels or the logits."""
    if isinstance(mask, LogitMap):
        region = mask.region(region)
    return mask.mask(region)


def labels_to_numpy(mask: LabelMap) -> np.ndarray:
    """Return the labels of a map with one plane as integers ``(rows, *spatial)`` on the CPU."""
    labels = mask.values[:, 0].detach()
    if labels.is_floating_point():
        labels = labels.int()
    return labels.cpu().numpy()


def _measure_metric(mask: LogitMap | LabelMap, calculator: MetricCalculator) -> Tensor:
    """Measure a metric that is not a size. For one label map, a boxed metric looks only at its structure's box."""
    metric = calculator.metric
    if isinstance(mask, LabelMap):
        if isinstance(metric, ObjectCount):
            return metric.count_numbers(mask.values[:, 0])
        if isinstance(metric, BoxedMetric) and len(mask.values) == 1:
            return metric.measure_cutout(mask.cutout(metric.regions[0]), calculator.grid)
    return metric.measure(calculator.make_masks(mask), calculator.grid)


def _resize_image(image: Tensor, shape: tuple[int, ...], new_shape: tuple[int, ...]) -> Tensor:
    """Resize the last axes of an image by nearest neighbour. The two shapes may differ in their number of axes."""
    if shape == new_shape:
        return image
    leading_axes = image.shape[: -len(shape)]
    shape_in_3d = (*shape, 1, 1)[:3]
    new_shape_in_3d = (*new_shape, 1, 1)[:3]
    resized = interpolate(image.reshape(-1, 1, *shape_in_3d), new_shape_in_3d)
    return resized.reshape(*leading_axes, *new_shape)
