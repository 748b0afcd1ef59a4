"""Finding and measuring the lesions in the scans of one prediction.

Start at `LesionFinder.measure`. For each scan it finds the predicted mask's components, measures each with its spread
and, if the scan has a true mask, gives each its share of the truth.
"""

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
from lightning_compass.measure.lesions.spreads import compute_size_spreads
from lightning_compass.measure.lesions.truths import ScanTruth, measure_truth, stack_truths
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.region_logits import RegionLogits
from lightning_compass.measure.spacing import PixelSpacing, compute_pixel_lengths
from lightning_compass.measure.truths.truth import TruePixels, TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boxes import whole_box
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.maps import count_dims
from lightning_compass.problems import Problem, ProblemError
from lightning_compass.settings import Settings

MAX_LESIONS = 50_000
"""The most lesions in one scan. Their numbers then fit into the 16 bits that every image format can hold."""


class LesionFinder:
    """Finds and measures the lesions in the scans of one prediction, which share a grid.

    Args:
        prediction: The masks and any logits.
        settings: The settings, which must have ``lesions``.
        find_spacing: Returns the spacing that a metric is measured with.
        image_axes: The scans' own axes in millimetres, as in `Grid`, if those are known.

    Attributes:
        spacings: The spacings of the lesions' metrics, each under ``"lesions/<name>"``.
    """

    def __init__(
        self,
        prediction: PredictedRows,
        settings: Settings,
        find_spacing: Callable[[MaskMetric], PixelSpacing],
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

        spacings = {name: find_spacing(metric) for name, metric in metrics.items()}
        self.spacings = {f"{LESIONS}/{name}": spacing for name, spacing in spacings.items()}

        # A `Count` metric knows what makes a component a lesion: the connectivity, and ``min_size`` in its unit.
        count_metric = settings.lesions.as_count([*metrics.values(), *settings.metrics.values()])
        count_grid = find_spacing(count_metric).grid
        physical_metrics = [metric for metric in (*metrics.values(), count_metric) if metric.is_physical]
        axes = find_spacing(physical_metrics[0]).axes if physical_metrics else image_axes
        self._scales = []
        for row, lengths in enumerate(compute_pixel_lengths(axes, len(count_grid), len(self._shape))):
            grids = {name: spacing.grid.row(row) for name, spacing in spacings.items()}
            min_pixels = count_metric.least_pixels(count_grid.row(row).axes[0].numpy())
            self._scales.append(ScanScale(metrics, grids, count_metric.connectivity, min_pixels, lengths, self._shape))

    def measure(self, truth_source: TruthSource | None) -> LesionRows:
        """Measure every lesion, and return a row for each scan. ``truth_source`` is ``None`` for new cases."""
        scan_count = len(self._scales)
        truths: list[ScanTruth | None] = [None] * scan_count
        true_lesions = None
        if truth_source is not None:
            true_masks, observed_encodings = truth_source.read_lesion_masks(self._region)
            truths = [self._measure_truth(row, true_mask) for row, true_mask in enumerate(true_masks)]
            true_lesions = stack_truths(truths, observed_encodings)

        affines = [self._find_affine(row) for row in range(scan_count)]
        return LesionRows(
            found=[self._measure_scan(row, truths[row], affines[row]) for row in range(scan_count)],
            dims=torch.tensor([self._dims] * scan_count),
            has_affine=torch.tensor([affine is not None for affine in affines]),
            true=true_lesions,
        )

    def make_numbered_map(self, row: int) -> np.ndarray:
        """Draw one scan with each lesion's number in its pixels, and 0 elsewhere."""
        return number_components(self._lesions[row], whole_box(self._shape))

    @cached_property
    def _masks(self) -> np.ndarray:
        return self._logits.make_masks()

    @cached_property
    def _lesions(self) -> list[list[Component]]:
        """Each scan's lesions, by falling size. Those of one size are in the order of their centres."""
        lesions_by_scan = []
        for mask, scale in zip(self._masks, self._scales, strict=True):
            components = find_components(mask, scale.connectivity, scale.min_pixels)
            lesions = list(islice(components, MAX_LESIONS + 1))
            if len(lesions) > MAX_LESIONS:
                raise _make_too_many_lesions_error()
            lesions_by_scan.append(sorted(lesions, key=lambda lesion: (-lesion.pixels, lesion.centre)))
        return lesions_by_scan

    def _measure_truth(self, row: int, true_mask: TruePixels | None) -> ScanTruth | None:
        if true_mask is None:
            return None
        return measure_truth(self.make_numbered_map(row), len(self._lesions[row]), true_mask, self._scales[row])

    def _measure_scan(self, row: int, truth: ScanTruth | None, affine: np.ndarray | None) -> FoundLesions:
        """Gather the estimates, spreads, truths and centres of one scan's lesions."""
        lesions = self._lesions[row]
        mask = self._masks[row]
        scale = self._scales[row]
        margin = self._logits.find_margin(row, lambda: mask) if lesions else None
        spreads = compute_size_spreads(lesions, mask, None if margin is None else margin.numpy(), self._dims)

        values = {}
        for name, estimates in scale.measure(lesions).items():
            band, floor = spreads.to_unit_of(scale.metrics[name], scale.grids[name])
            truths = torch.full_like(estimates, math.nan) if truth is None else truth.values[name]
            values[name] = LesionValues(estimates, band, floor, truths)

        centres = np.zeros((len(lesions), 3))
        for index, lesion in enumerate(lesions):
            centres[index, : mask.ndim] = lesion.centre
        centres_mm = np.full_like(centres, math.nan)
        if affine is not None:
            centres_mm = centres @ affine[:3, :3].T + affine[:3, 3]
        return FoundLesions(
            number=torch.arange(1, len(lesions) + 1),
            centre=torch.from_numpy(centres),
            centre_mm=torch.from_numpy(centres_mm),
            has_band=torch.full((len(lesions),), margin is not None),
            values=values,
        )

    def _find_affine(self, row: int) -> np.ndarray | None:
        """Return a scan's affine if its steps are the scan's millimetres.

        They are not for a placeholder, or for an affine in another unit.
        """
        affine = self._prediction.find_affine(row, self._shape)
        if affine is None or self._image_axes is None:
            return None
        image_steps = self._image_axes[row].norm(dim=0).numpy()[: self._dims]
        affine_steps = np.linalg.norm(affine[:3, : self._dims], axis=0)
        if not np.allclose(affine_steps, image_steps, rtol=1e-3):
            return None
        return affine


def _make_too_many_lesions_error() -> ProblemError:
    in_python = "Drop the specks with a larger min_size, as in Lesions(min_size=10)."
    problem = Problem(
        f"A predicted mask has over {MAX_LESIONS:,} lesions, which is the limit.",
        callback=in_python,
        arrays=in_python,
        command="Drop the specks by calibrating with a larger --min-size (min_size in Python).",
    )
    return ProblemError(problem)
