"""Finding and measuring the lesions of one prediction's scans."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.lesions.components import Component, find_components, number_components
from lightning_compass.measure.lesions.records import FoundLesions, LesionRows, LesionValues, TrueLesions
from lightning_compass.measure.lesions.sharing import SharedTruth, share_truth
from lightning_compass.measure.lesions.spreads import size_spreads
from lightning_compass.measure.predicted import Predicted
from lightning_compass.measure.region_logits import RegionLogits
from lightning_compass.measure.spacing import PixelSpacing, pixel_lengths
from lightning_compass.measure.truths.truth import TruePixels, Truth, TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxes import whole_box
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LesionMetric
from lightning_compass.metrics.maps import count_dims
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

MOST_LESIONS = 50_000
"""In one scan. Their numbers then fit into the 16 bits that every image format can hold."""
_TOO_MANY = Problem(
    f"A predicted mask has over {MOST_LESIONS:,} lesions, which is the limit.",
    callback="Drop the specks with a larger min_size, as in Lesions(min_size=10).",
    arrays="Drop the specks with a larger min_size, as in Lesions(min_size=10).",
    command="Drop the specks by calibrating with a larger --min-size (min_size in Python).",
)


class LesionFinder:
    """For the scans of one prediction, which share a grid.

    Args:
        prediction: The masks, and any scores.
        settings: With ``lesions``.
        spacing_of: Gives the spacing that a metric is measured with.
        image_axes: The scans' own pixels in millimetres, as in `Grid`, if those are known.
    """

    def __init__(
        self,
        prediction: Predicted,
        settings: Settings,
        spacing_of: Callable[[MaskMetric], PixelSpacing],
        image_axes: Tensor | None,
    ) -> None:
        assert settings.lesions is not None
        self._prediction = prediction
        self._shape = prediction.mask.shape
        self._dims = count_dims(self._shape)
        self._metrics = settings.lesions.metrics_beside(settings.metrics, self._dims)
        self._grids = {name: spacing_of(metric).grid for name, metric in self._metrics.items()}
        self._region = next(iter(self._metrics.values())).regions[0]
        self._logits = RegionLogits(prediction, self._region)
        self._counter = settings.lesions.counter_beside([*self._metrics.values(), *settings.metrics.values()])
        self._least_pixels = [self._counter.least_pixels(axes) for axes in spacing_of(self._counter).axes.numpy()]
        self._image_axes = image_axes

        physical = [metric for metric in (*self._metrics.values(), self._counter) if metric.is_physical]
        axes = spacing_of(physical[0]).axes if physical else image_axes
        self._pixel_lengths = pixel_lengths(axes, len(self._least_pixels), len(self._shape))

    def rows(self, truth_source: TruthSource | None) -> LesionRows:
        """A row for each scan. ``truth_source`` is ``None`` for new cases."""
        scans = range(len(self._masks))
        shared: list[SharedTruth | None] = [None for _ in scans]
        true = None
        if truth_source is not None:
            true_masks, clues = truth_source.lesion_masks(self._region)
            shared = [None if mask is None else self._share(row, mask) for row, mask in enumerate(true_masks)]
            true = self._count_true_lesions(shared)
            true.missed.clues = clues or true.missed.clues
        affines = [self._affine(row) for row in scans]
        return LesionRows(
            found=[self._measure(row, shared[row], affines[row]) for row in scans],
            dims=torch.tensor([len(self._shape) for _ in scans]),
            has_affine=torch.tensor([affine is not None for affine in affines]),
            true=true,
        )

    def numbered_map(self, row: int) -> np.ndarray:
        """One scan with each lesion's number, and 0 elsewhere."""
        return number_components(self._lesions[row], whole_box(self._shape))

    @cached_property
    def _masks(self) -> np.ndarray:
        return self._logits.masks()

    @cached_property
    def _lesions(self) -> list[list[Component]]:
        """Each scan's, by falling size. Those of one size are in the order of their centres."""
        by_scan = []
        for mask, least_pixels in zip(self._masks, self._least_pixels, strict=True):
            components = find_components(mask, self._counter.connectivity, least_pixels)
            lesions = list(islice(components, MOST_LESIONS + 1))
            if len(lesions) > MOST_LESIONS:
                raise ProblemError(_TOO_MANY)
            by_scan.append(sorted(lesions, key=lambda lesion: (-lesion.pixels, lesion.centre)))
        return by_scan

    def _share(self, row: int, true_mask: TruePixels) -> SharedTruth:
        lesions = self._lesions[row]
        if true_mask.offsets is not None:
            lesions = [lesion.shifted(true_mask.offsets) for lesion in lesions]
        # A true component of any size counts here, since a lesion that lies on one is not false.
        components = find_components(true_mask.inside.whole(), self._counter.connectivity)
        return share_truth(lesions, components, true_mask.inside.shape, self._pixel_lengths[row])

    def _count_true_lesions(self, shared: Sequence[SharedTruth | None]) -> TrueLesions:
        counts = torch.full((len(shared), 3), math.nan, dtype=torch.float64)
        for row, (truth, least_pixels) in enumerate(zip(shared, self._least_pixels, strict=True)):
            if truth is not None:
                missed = sum(pixels >= least_pixels for pixels in truth.missed)
                found = sum(pixels >= least_pixels for pixels in truth.found)
                counts[row] = counts.new_tensor([missed, missed + found, sum(truth.missed) + sum(truth.found)])
        missed_counts, all_counts, true_pixels = counts.unbind(1)
        return TrueLesions(replace(Truth.measured(missed_counts), if_empty=0 * missed_counts), all_counts, true_pixels)

    def _measure(self, row: int, truth: SharedTruth | None, affine: np.ndarray | None) -> FoundLesions:
        lesions, mask = self._lesions[row], self._masks[row]
        margin = self._logits.margin_under(row, lambda: mask) if lesions else None
        spreads = size_spreads(lesions, mask, None if margin is None else margin.numpy(), self._dims)

        values = {}
        for name, metric in self._metrics.items():
            grid = self._grids[name].row(row)
            estimates = self._values_of(lesions, metric, grid)
            truths = torch.full_like(estimates, math.nan)
            if truth is not None:
                truths = self._values_of(truth.shares, metric, grid)
            values[name] = LesionValues(estimates, *spreads.in_unit_of(metric, grid), truths)

        centres = np.zeros((len(lesions), 3))
        for index, lesion in enumerate(lesions):
            centres[index, : mask.ndim] = lesion.centre
        centres_mm = np.full_like(centres, math.nan) if affine is None else centres @ affine[:3, :3].T + affine[:3, 3]
        numbers = torch.arange(1, len(lesions) + 1)
        return FoundLesions(numbers, torch.from_numpy(centres), torch.from_numpy(centres_mm), values)

    def _values_of(self, components: Sequence[Component | None], metric: LesionMetric, grid: Grid) -> Tensor:
        """``None`` stands for no pixels at all, and measures 0."""
        if isinstance(metric, Diameter):
            diameters = [0.0 if own is None else self._diameter_of(own, metric, grid) for own in components]
            return torch.tensor(diameters, dtype=torch.float64)
        pixels = [0 if own is None else own.pixels for own in components]
        return torch.tensor(pixels, dtype=torch.float64) * metric.pixel_size(grid)

    def _diameter_of(self, component: Component, metric: Diameter, grid: Grid) -> float:
        # The margin keeps a lesion of one slice from being taken for a picture.
        margins = [(0, int(size > 1)) for size in self._shape]
        return float(metric.measure([torch.from_numpy(np.pad(component.mask, margins))[None]], grid))

    def _affine(self, row: int) -> np.ndarray | None:
        """``None`` also for a placeholder, or one in another unit: its steps are then not the scan's millimetres."""
        affine = self._prediction.affine(row, self._shape)
        if affine is None or self._image_axes is None:
            return None
        steps = self._image_axes[row].norm(dim=0).numpy()[: self._dims]
        return affine if np.allclose(np.linalg.norm(affine[:3, : self._dims], axis=0), steps, rtol=1e-3) else None
