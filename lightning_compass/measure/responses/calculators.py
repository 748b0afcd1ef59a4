"""One metric on some rows of a batch: its value for the prediction, and for the scores behind it."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.nn.functional import interpolate
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric, count_pixels
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size


@dataclass
class MetricCalculator:
    metric: MaskMetric
    grid: Grid
    shape: tuple[int, ...]

    @cached_property
    def value_range(self) -> tuple[Tensor, Tensor]:
        return self.metric.value_range(self.shape, self.grid)

    def regions_of(self, mask: LogitMap | LabelMap) -> list[Region]:
        return [mask.region(each) if isinstance(mask, LogitMap) else each for each in self.metric.regions]

    def masks_of(self, mask: LogitMap | LabelMap) -> list[Tensor]:
        return [mask.mask(region) for region in self.regions_of(mask)]

    @cached_property
    def pixel(self) -> Tensor:
        """What one pixel adds to a size."""
        assert isinstance(self.metric, Size)
        return self.metric.pixel_size(self.grid)

    def probe(self, masks: list[Tensor]) -> Tensor:
        """The metric of masks that we made."""
        return self.metric.probe(masks, self.grid)


@dataclass
class LogitCalculator(MetricCalculator):
    """``grid`` is the prediction's. The scores may lie on another, whose ``stated_axes`` may be known."""

    logit_map: LogitMap
    stated_axes: Tensor | None = None

    @cached_property
    def on_logits(self) -> MaskMetric:
        return self.metric.with_regions([self.logit_map.region(region) for region in self.metric.regions])

    @cached_property
    def logit_grid(self) -> Grid:
        """A guess will do, since only spreads rest on it."""
        axes, image = self.grid.axes, self.grid.image
        if self.stated_axes is not None:
            axes = self.stated_axes
        elif sorted(self.logit_map.shape) != sorted(self.shape):
            axes = axes * self._pixel_ratio ** (1 / axes.shape[1])
        if image is not None:
            image = _resized(image, self.shape, self.logit_map.shape)
        return Grid(axes, image, self.grid.slice_axes)

    @cached_property
    @override
    def pixel(self) -> Tensor:
        """What one pixel of the scores adds to a size."""
        assert isinstance(self.metric, Size)
        pixel = self.metric.pixel_size(self.logit_grid)
        return pixel if self.metric.is_physical else pixel * self._pixel_ratio

    @override
    def probe(self, masks: list[Tensor]) -> Tensor:
        """The masks lie on the scores' grid."""
        if isinstance(self.metric, Size):
            return count_pixels(masks[0]) * self.pixel
        return self.metric.probe(masks, self.logit_grid)

    @property
    def _pixel_ratio(self) -> float:
        return math.prod(self.shape) / math.prod(self.logit_map.shape)


def _resized(image: Tensor, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Tensor:
    if shape == wanted:
        return image
    leading = image.shape[: -len(shape)]
    old, new = ((*each, 1, 1)[:3] for each in (shape, wanted))
    return interpolate(image.reshape(-1, 1, *old), new).reshape(*leading, *wanted)
