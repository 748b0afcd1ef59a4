"""Metrics that need only the box around the structure."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.boxes import Cutout, box_of, widened
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.structure import StructureMetric


class BoxedMetric(StructureMetric):
    limits = (0.0, math.inf)
    if_empty = 0.0

    @abstractmethod
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        """One case's value. The mask touches every side of its array, and has a dimension for each of the ``axes``."""

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = []
        for row, (mask, axes) in enumerate(zip(masks[0].cpu().numpy(), grid.axes.numpy(), strict=True)):
            if (box := box_of(mask)) is None:
                values.append(self.if_empty)
                continue
            image = None if grid.image is None else grid.image[row].numpy()[box].astype(float)
            flat = tuple(axis for axis, size in enumerate(mask.shape) if size == 1)
            values.append(self.of_box(_with_dims(mask[box], len(axes), flat), axes, image))
        return torch.tensor(values, dtype=torch.float64)

    def measure_cutout(self, structure: Cutout, grid: Grid) -> Tensor:
        """`measure` for one case, which touches nothing outside the structure's box."""
        if structure.box is None:
            return torch.tensor([self.if_empty], dtype=torch.float64)
        # The margin keeps each axis two pixels long at least, since a flat one means a picture.
        box = widened(structure.box, [1] * len(structure.shape), structure.shape)
        in_box: Any = (..., *box)
        image = None if grid.image is None else grid.image[in_box]
        return self.measure([torch.from_numpy(structure.within(box))[None]], replace(grid, image=image))


def side_of(shape: Sequence[int], grid: Grid) -> Tensor:
    """The image's longest side, which does not follow the number of slices. Pixels count as cubes."""
    return max(shape) * grid.pixel_side


def parts_of(mask: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
    """The connected parts, numbered from 1, and the pixels of each."""
    from scipy import ndimage

    numbered, count = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity))
    return numbered, np.bincount(numbered[mask], minlength=count + 1)[1:]


def _with_dims(mask: np.ndarray, dims: int, flat_axes: tuple[int, ...]) -> np.ndarray:
    """TorchIO gives a picture a third axis, and a network of slices is trained without one."""
    if mask.ndim > dims:
        return mask.squeeze(flat_axes[-1])
    return mask if mask.ndim == dims else mask[..., None]
