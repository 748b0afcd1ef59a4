"""Finding and measuring the lesions of one prediction's scans."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.lesions.components import Component, find_components, number_components
from lightning_compass.measure.lesions.records import FoundLesions, LesionRows, LesionValues
from lightning_compass.measure.lesions.scale import ScanScale
from lightning_compass.measure.lesions.spreads import size_spreads
from lightning_compass.measure.lesions.truths import ScanTruth, measure_truth, stack_truths
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.region_logits import RegionLogits
from lightning_compass.measure.spacing import PixelSpacing, pixel_lengths
from lightning_compass.measure.truths.truth import TruePixels, TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxes import whole_box
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.maps import count_dims
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

MOST_LESIONS = 50_000
"""In one scan. Their numbers then fit into the 16 bits that every image format can hold."""


class LesionFinder:
    """For the scans of one prediction, which share a grid.

    Args:
        prediction: The masks, and any scores.
        settings: With ``lesions``.
        spacing_of: Gives the spacing that a metric is measured with.
        image_axes: The scans' own pixels in millimetres, as in `Grid`, if those are known.

    Attributes:
        spacings: Those of the lesions' metrics, each as ``"lesions/<name>"``.
    """

    def __init__(
        self,
        prediction: PredictedRows,
        settings: Settings,
        spacing_of: Callable[[MaskMetric], PixelSpacing],
        image_axes: Tensor | None,
    ) -> None:
        assert settings.lesions is not None
        self._prediction = prediction
        self._image_axes = image_axes
        self._shape = prediction.mask.shape
        self._dims = count_dims(self._shape)
        metrics = settings.lesion_metrics(self._dims)
        self._region = next(iter(metrics.values())).regions[0]
        self._logits = RegionLogits(prediction, self._region)

        spacings = {name: spacing_of(metric) for name, metric in metrics.items()}
        self.spacings = {f"{LESIONS}/{name}": spacing for name, spacing in spacings.items()}
        counter = settings.lesions.as_count([*metrics.values(), *settings.metrics.values()])
        counter_grid = spacing_of(counter).grid
        physical = [metric for metric in (*metrics.values(), counter) if metric.is_physical]
        axes = spacing_of(physical[0]).axes if physical else image_axes
        self._scales = []
        for row, lengths in enumerate(pixel_lengths(axes, len(counter_grid), len(self._shape))):
            grids = {name: spacing.grid.row(row) for name, spacing in spacings.items()}
            least_pixels = counter.least_pixels(counter_grid.row(row).axes[0].numpy())
            self._scales.append(ScanScale(metrics, grids, counter.connectivity, least_pixels, lengths, self._shape))

    def rows(self, truth_source: TruthSource | None) -> LesionRows:
        """A row for each scan. ``truth_source`` is ``None`` for new cases."""
        scans = range(len(self._scales))
        truths: list[ScanTruth | None] = [None for _ in scans]
        true = None
        if truth_source is not None:
            true_masks, observed_encodings = truth_source.lesion_masks(self._region)
            truths = [self._truth(row, true_mask) for row, true_mask in enumerate(true_masks)]
            true = stack_truths(truths, observed_encodings)
        affines = [self._affine(row) for row in scans]
        return LesionRows(
            found=[self._measure(row, truths[row], affines[row]) for row in scans],
            dims=torch.tensor([self._dims for _ in scans]),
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
        for mask, scale in zip(self._masks, self._scales, strict=True):
            components = find_components(mask, scale.connectivity, scale.least_pixels)
            lesions = list(islice(components, MOST_LESIONS + 1))
            if len(lesions) > MOST_LESIONS:
                raise _too_many_lesions()
            by_scan.append(sorted(lesions, key=lambda lesion: (-lesion.pixels, lesion.centre)))
        return by_scan

    def _truth(self, row: int, true_mask: TruePixels | None) -> ScanTruth | None:
        if true_mask is None:
            return None
        return measure_truth(self.numbered_map(row), len(self._lesions[row]), true_mask, self._scales[row])

    def _measure(self, row: int, truth: ScanTruth | None, affine: np.ndarray | None) -> FoundLesions:
        lesions, mask, scale = self._lesions[row], self._masks[row], self._scales[row]
        margin = self._logits.margin_under(row, lambda: mask) if lesions else None
        spreads = size_spreads(lesions, mask, None if margin is None else margin.numpy(), self._dims)

        values = {}
        for name, estimates in scale.measure(lesions).items():
            band, floor = spreads.in_unit_of(scale.metrics[name], scale.grids[name])
            truths = torch.full_like(estimates, math.nan) if truth is None else truth.values[name]
            values[name] = LesionValues(estimates, band, floor, truths)

        centres = np.zeros((len(lesions), 3))
        for index, lesion in enumerate(lesions):
            centres[index, : mask.ndim] = lesion.centre
        centres_mm = np.full_like(centres, math.nan) if affine is None else centres @ affine[:3, :3].T + affine[:3, 3]
        return FoundLesions(
            number=torch.arange(1, len(lesions) + 1),
            centre=torch.from_numpy(centres),
            centre_mm=torch.from_numpy(centres_mm),
            has_band=torch.full((len(lesions),), margin is not None),
            values=values,
        )

    def _affine(self, row: int) -> np.ndarray | None:
        """``None`` also for a placeholder, or one in another unit: its steps are then not the scan's millimetres."""
        affine = self._prediction.affine(row, self._shape)
        if affine is None or self._image_axes is None:
            return None
        steps = self._image_axes[row].norm(dim=0).numpy()[: self._dims]
        return affine if np.allclose(np.linalg.norm(affine[:3, : self._dims], axis=0), steps, rtol=1e-3) else None


def _too_many_lesions() -> ProblemError:
    in_python = "Drop the specks with a larger min_size, as in Lesions(min_size=10)."
    problem = Problem(
        f"A predicted mask has over {MOST_LESIONS:,} lesions, which is the limit.",
        callback=in_python,
        arrays=in_python,
        command="Drop the specks by calibrating with a larger --min-size (min_size in Python).",
    )
    return ProblemError(problem)
