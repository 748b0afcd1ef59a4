"""The base of the metrics that need only the box around the structure, which is far smaller than a scan.

Most new metrics belong here. A subclass writes `BoxedMetric.measure_box` for one case in NumPy, and `MaskMetric.scale`.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.boxes import Cutout, find_box, widen_box
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.structure import StructureMetric


class BoxedMetric(StructureMetric):
    """A metric that is measured one case at a time, inside the box around the structure.

    Attributes:
        if_empty: Its value for an empty mask.
    """

    limits = (0.0, math.inf)
    if_empty = 0.0

    @abstractmethod
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        """Return one case's value.

        Args:
            mask: The structure, which is not empty and touches every side of its array.
            axes: A square matrix whose columns are one step along each of the mask's axes, as in `Grid`.
            image: The image within the same box, if the metric reads one.
        """

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = []
        for row, (mask, axes) in enumerate(zip(masks[0].cpu().numpy(), grid.axes.numpy(), strict=True)):
            box = find_box(mask)
            if box is None:
                values.append(self.if_empty)
                continue
            image = None
            if grid.image is not None:
                image = grid.image[row].numpy()[box].astype(float)
            values.append(self.measure_box(_match_dims(mask[box], len(axes), mask.shape), axes, image))
        return torch.tensor(values, dtype=torch.float64)

    def measure_cutout(self, structure: Cutout, grid: Grid) -> Tensor:
        """Do what `measure` does for one case, without touching anything outside the structure's box."""
        if structure.box is None:
            return torch.tensor([self.if_empty], dtype=torch.float64)
        # The margin keeps each axis two pixels long at least, since a flat one means a picture.
        box = widen_box(structure.box, [1] * len(structure.shape), structure.shape)
        in_box: Any = (..., *box)
        image = None if grid.image is None else grid.image[in_box]
        return self.measure([torch.from_numpy(structure.within(box))[None]], replace(grid, image=image))


def measure_longest_side(shape: Sequence[int], grid: Grid) -> Tensor:
    """Return the image's longest side, which does not follow the number of slices. Pixels count as cubes."""
    return max(shape) * grid.pixel_side


def label_parts(mask: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a map of the connected parts, numbered from 1, and the number of pixels in each."""
    from scipy import ndimage

    numbered, count = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity))
    return numbered, np.bincount(numbered[mask], minlength=count + 1)[1:]


def _match_dims(mask: np.ndarray, dims: int, whole_shape: Sequence[int]) -> np.ndarray:
    """Give a box from a mask of the ``whole_shape`` as many axes as its spacing has.

    TorchIO gives a picture a third axis, and a network of slices is trained without one.
    """
    if mask.ndim > dims:
        flat_axes = [axis for axis, size in enumerate(whole_shape) if size == 1]
        return mask.squeeze(flat_axes[-1])
    if mask.ndim < dims:
        return mask[..., None]
    return mask
