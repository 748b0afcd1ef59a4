"""What lies under some cases' masks: the pixels' size and shape, and the image."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_SQUARE = 0.01
"""The cosine below which two axes count as perpendicular. Distances are then right to half a percent."""


@dataclass(frozen=True)
class Grid:
    """
    Attributes:
        axes: ``(cases, axes, axes)``. Each column is one step along an axis, in millimetres or else in pixels. The
            matrix is upper triangular, so its diagonal multiplies to the pixel's size.
        image: ``(cases, *channels, *spatial)`` on the CPU, for a metric that reads it.
        slice_axes: For each case the axis that runs across its slices, for a metric that keeps within them.
    """

    axes: Tensor
    image: Tensor | None = None
    slice_axes: tuple[int, ...] | None = None

    @staticmethod
    def of_pixels(cases: int, axes: int) -> "Grid":
        return Grid(torch.eye(axes, dtype=torch.float64).expand(cases, -1, -1))

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def spacing(self) -> Tensor:
        return self.axes.diagonal(dim1=1, dim2=2)

    @cached_property
    def pixel_size(self) -> Tensor:
        return self.spacing.prod(1)

    @property
    def pixel_side(self) -> Tensor:
        """That of a square or a cube of the pixel's size."""
        return self.pixel_size ** (1 / self.spacing.shape[1])

    @property
    def is_sheared(self) -> bool:
        directions = self.axes / self.axes.norm(dim=1, keepdim=True)
        return bool(((directions.mT @ directions).triu(1).abs() > _SQUARE).any())

    def without_axis(self, axis: int) -> "Grid":
        kept = [each for each in range(self.axes.shape[2]) if each != axis]
        axes = torch.linalg.qr(self.axes[:, :, kept]).R
        return Grid(axes * axes.diagonal(dim1=1, dim2=2).sign()[:, :, None], self.image)

    def row(self, index: int) -> "Grid":
        row = slice(index, index + 1)
        image = None if self.image is None else self.image[row]
        slice_axes = None if self.slice_axes is None else self.slice_axes[row]
        return Grid(self.axes[row], image, slice_axes)
