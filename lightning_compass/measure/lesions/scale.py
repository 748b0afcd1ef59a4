"""Turning a set of pixels in one scan into a lesion's sizes and diameters.

Predicted lesions and their shares of the true mask are measured by the same `ScanScale`, so that estimate and truth
mean the same. A true mask on another grid gets a copy with that grid's spacing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.lesions.components import Component
from lightning_compass.measure.spacing import make_spacing
from lightning_compass.measure.truths.truth import TrueGrid
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LesionMetric


@dataclass(frozen=True)
class ScanScale:
    """All that is needed to find and to measure the lesions on one scan's grid.

    Attributes:
        metrics: What is measured of each lesion.
        grids: The grid of each of those metrics.
        connectivity: Which pixels are neighbours, as SciPy counts it.
        min_pixels: The ``min_size`` of a lesion, in this scan's pixels.
        pixel_lengths: The length of a pixel along each axis, in millimetres if those are known.
        shape: The scan's shape.
    """

    metrics: dict[str, LesionMetric]
    grids: dict[str, Grid]
    connectivity: int
    min_pixels: float
    pixel_lengths: np.ndarray
    shape: tuple[int, ...]

    def to_true_grid(self, true_grid: TrueGrid, shape: tuple[int, ...]) -> "ScanScale":
        """Return the scale for a true mask on another grid.

        The prediction's plane of acquisition stays, and so does the volume of the smallest lesion.
        """
        grids = dict(self.grids)
        for name, metric in self.metrics.items():
            if metric.is_physical:
                grids[name] = replace(grids[name], axes=make_spacing(metric, true_grid.axes, shape, "").axes)
        min_pixels = self.min_pixels * true_grid.voxel_ratio
        pixel_lengths = np.linalg.norm(true_grid.axes, axis=0)
        return ScanScale(self.metrics, grids, self.connectivity, min_pixels, pixel_lengths, shape)

    def measure(self, components: Sequence[Component | None]) -> dict[str, Tensor]:
        """Measure every metric of each component. ``None`` stands for no pixels at all, and measures 0."""
        pixels = torch.tensor(
            [0 if component is None else component.pixels for component in components], dtype=torch.float64
        )
        values = {}
        for name, metric in self.metrics.items():
            if isinstance(metric, Diameter):
                diameters = [self._measure_diameter(component, metric, self.grids[name]) for component in components]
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
