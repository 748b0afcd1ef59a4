"""Turning some pixels of one scan into a lesion's sizes and diameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.lesions.components import Component
from lightning_compass.measure.spacing import spacing_for
from lightning_compass.measure.truths.truth import OwnGrid
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LesionMetric


@dataclass(frozen=True)
class ScanScale:
    """What the pixels of one scan are worth.

    Attributes:
        metrics, grids: What is measured of each lesion, and the grid of each of those metrics.
        connectivity: Which pixels are neighbours, as SciPy counts it.
        least_pixels: The ``min_size`` of a lesion, in this scan's pixels.
        pixel_lengths: Along each axis, in millimetres if those are known.
        shape: The scan's.
    """

    metrics: dict[str, LesionMetric]
    grids: dict[str, Grid]
    connectivity: int
    least_pixels: float
    pixel_lengths: np.ndarray
    shape: tuple[int, ...]

    def on_other_grid(self, true_grid: OwnGrid, shape: tuple[int, ...]) -> "ScanScale":
        """For a true mask. The prediction's plane of acquisition stays, and so does the smallest lesion's volume."""
        axes = true_grid.axes

        def regridded(metric: MaskMetric, grid: Grid) -> Grid:
            return replace(grid, axes=spacing_for(metric, axes, shape, "").axes) if metric.is_physical else grid

        grids = {name: regridded(metric, self.grids[name]) for name, metric in self.metrics.items()}
        least_pixels = self.least_pixels * true_grid.voxel_ratio
        return ScanScale(self.metrics, grids, self.connectivity, least_pixels, np.linalg.norm(axes, axis=0), shape)

    def measure(self, components: Sequence[Component | None]) -> dict[str, Tensor]:
        """Each metric's values. ``None`` stands for no pixels at all, and measures 0."""
        pixels = torch.tensor([0 if own is None else own.pixels for own in components], dtype=torch.float64)
        values = {}
        for name, metric in self.metrics.items():
            if isinstance(metric, Diameter):
                diameters = [self._measure_diameter(own, metric, self.grids[name]) for own in components]
                values[name] = torch.tensor(diameters, dtype=torch.float64)
            else:
                values[name] = pixels * metric.pixel_size(self.grids[name])
        return values

    def _measure_diameter(self, component: Component | None, metric: Diameter, grid: Grid) -> float:
        if component is None:
            return 0.0
        # The margin keeps a lesion of one slice from being taken for a picture.
        margins = [(0, int(size > 1)) for size in self.shape]
        return float(metric.measure([torch.from_numpy(np.pad(component.mask, margins))[None]], grid))
