"""Measuring areas and volumes, which are counts of pixels.

A size can only grow as its logits are raised. So the perturbation at which it reaches a truth needs no search: it is
the margin of the one pixel that must flip last.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.structure import AREAS, VOLUMES, StructureMetric

_SAMPLE_SIZE = 512
"""So many of a row's values are sorted, to bracket the one that is wanted."""
_BRACKET = 24
"""The bracket reaches so many of those to each side."""


class Size(StructureMetric):
    """A count of pixels, times the size of one."""

    limits = (0.0, math.inf)
    adds_up = has_one_sided_spreads = True

    def pixel_size(self, grid: Grid) -> Tensor:
        """Return what one pixel of each case adds, in the metric's unit."""
        unit_size = self._units[self.unit]
        if unit_size is None:
            return torch.ones(len(grid), dtype=torch.float64)
        return grid.pixel_size / unit_size

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        return count_pixels(masks[0]) * self.pixel_size(grid)

    @override
    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        highest = math.prod(shape) * self.pixel_size(grid)
        return torch.zeros_like(highest), highest

    @override
    def small_change(self, shape: Sequence[int], grid: Grid, side: int) -> Tensor:
        return side ** len(shape) * self.pixel_size(grid)

    def deciding_margin(self, margin: Tensor, grid: Grid, truth: Tensor, grows: Tensor) -> Tensor:
        """Return the margin of the pixel that must flip last for the size to reach the truth, or an infinite one.

        Where ``grows``, the size is at least the truth exactly when this is positive. Elsewhere it is at most the
        truth exactly when this is not.
        """
        rows = margin.flatten(1)
        pixel = self.pixel_size(grid)
        # That pixel's rank among the margins, from the highest. It is found by the very product that `measure` takes,
        # so that rounding cannot make the two disagree.
        nearest = (truth / pixel).round()
        rank = torch.where(grows, nearest + (nearest * pixel < truth), nearest + (nearest * pixel <= truth))
        positions = (rows.shape[1] - rank.clamp(1, rows.shape[1])).long()
        values = select_order_statistics(rows, positions)
        return values.masked_fill(rank > rows.shape[1], -torch.inf).masked_fill(rank < 1, torch.inf)


class Area(Size):
    """The area of a structure in a 2D mask of shape ``(height, width)``.

    For a metric of each class, use ``Area.per_class``, which `Volume.per_class` describes.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: ``"px"``, ``"um2"``, ``"mm2"``, ``"cm2"``, ``"m2"``, ``"ha"`` or ``"km2"``. The default is pixels.
        spacing: The millimetres per pixel, for a physical unit: a number or a tuple for all cases, a batch key or a
            table's column, or a function of the batch. By default it is that of the file, the `Prediction`, the image's
            affine or the batch key ``"spacing"``.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the rows of a case to add up, such as ``{"phase": "ed"}`` or ``{"visit": [1, 2]}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((4, 6), dtype=bool), 3), spacing=(0.5, 0.5))
        >>> calibrator = Calibrator(Area(unit="mm2"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [7.0])
        >>> round(calibrator.predict([case])["area"].estimate.item(), 1)
        6.0
    """

    name = "area"
    spatial_dims = 2
    _units: ClassVar = AREAS


class Volume(Size):
    """The volume of a structure in a 3D mask.

    With ``case=`` it also adds up 2D slices, and the third number of the spacing is then their thickness.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: ``"voxels"``, ``"mm3"``, ``"cm3"`` or ``"mL"``. The default is voxels.
        spacing: The millimetres per pixel, for a physical unit: a number or a tuple for all cases, a batch key or a
            table's column, or a function of the batch. By default it is that of the file, the `Prediction`, the image's
            affine or the batch key ``"spacing"``.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the rows of a case to add up, such as ``{"phase": "ed"}`` or ``{"visit": [1, 2]}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((10, 10, 5), dtype=bool), 3), spacing=(1.0, 1.0, 2.0))
        >>> calibrator = Calibrator(Volume(unit="mL"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [1.1])
        >>> round(calibrator.predict([case])["volume"].estimate.item(), 1)
        1.0
    """

    name = "volume"
    spatial_dims = 3
    _units: ClassVar = VOLUMES


def select_order_statistics(rows: Tensor, positions: Tensor) -> Tensor:
    """Return each row's value at its own position in sorted order, counted from 0, as float64 on the CPU.

    >>> select_order_statistics(torch.tensor([[3.0, 1, 2], [9, 8, 7]]), torch.tensor([0, 2]))
    tensor([1., 9.], dtype=torch.float64)
    """
    if not rows.is_cpu:
        return rows.sort(1).values.gather(1, positions.to(rows.device)[:, None])[:, 0].cpu().double()
    values = [_select_value(row, position) for row, position in zip(rows.numpy(), positions.tolist(), strict=True)]
    return torch.tensor(values, dtype=torch.float64)


def _select_value(row: np.ndarray, position: int) -> float:
    """Find one value without sorting. A sample nearly always brackets it, which leaves a tenth of the row to search."""
    step = len(row) // _SAMPLE_SIZE | 1
    sample = np.sort(row[::step])
    centre = position // step
    low = sample[centre - _BRACKET] if centre >= _BRACKET else -np.inf
    high = sample[centre + _BRACKET] if centre + _BRACKET < len(sample) else np.inf

    is_above_low = row >= low
    bracketed = row[is_above_low & (row <= high)]
    position_in_bracket = position - (len(row) - int(np.count_nonzero(is_above_low)))
    if 0 <= position_in_bracket < len(bracketed):
        return float(np.partition(bracketed, position_in_bracket)[position_in_bracket])
    return float(np.partition(row, position)[position])
