"""One metric on some rows of a batch: its value for the prediction, and for the scores behind it."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from lightning_compass.metrics.base import MaskMetric, count_pixels
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size


@dataclass
class Ruler:
    """``spacing`` is the prediction's. The scores may lie on another grid, whose ``stated_spacing`` may be known."""

    metric: MaskMetric
    spacing: Tensor
    shape: tuple[int, ...]
    scores: ScoreMap
    stated_spacing: Tensor | None = None

    @cached_property
    def on_scores(self) -> MaskMetric:
        return self.metric.with_regions([self.scores.region(region) for region in self.metric.regions])

    @cached_property
    def score_spacing(self) -> Tensor:
        if self.stated_spacing is not None or sorted(self.scores.shape) == sorted(self.shape):
            return self.spacing if self.stated_spacing is None else self.stated_spacing
        return self.spacing * self._pixel_ratio ** (1 / self.spacing.shape[1])

    @cached_property
    def score_pixel(self) -> Tensor:
        """What one pixel of the scores adds to a size."""
        assert isinstance(self.metric, Size)
        pixel = self.metric.pixel_size(self.score_spacing)
        return pixel if self.metric.is_physical else pixel * self._pixel_ratio

    def regions_of(self, mask: ScoreMap | LabelMap) -> list[Region]:
        return [mask.region(each) if isinstance(mask, ScoreMap) else each for each in self.metric.regions]

    def of_mask(self, mask: ScoreMap | LabelMap) -> Tensor:
        return self.metric.measure([mask.mask(region) for region in self.regions_of(mask)], self.spacing)

    def of_score_masks(self, masks: list[Tensor]) -> Tensor:
        if isinstance(self.metric, Size):
            return count_pixels(masks[0]) * self.score_pixel
        return self.metric.measure(masks, self.score_spacing)

    @property
    def _pixel_ratio(self) -> float:
        return math.prod(self.shape) / math.prod(self.scores.shape)
