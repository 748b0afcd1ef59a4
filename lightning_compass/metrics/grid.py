"""Giving a metric what it needs besides the masks: the size and shape of their pixels, and the image under them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_SQUARE = 0.01
"""The cosine below which two axes count as perpendicular. Distances are then right to half a percent."""


@dataclass(frozen=True)
class Grid:
    """What lies under some cases' masks.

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
        """Return a grid whose steps are all 1, for a metric that counts pixels."""
        return Grid(torch.eye(axes, dtype=torch.float64).expand(cases, -1, -1))

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def spacing(self) -> Tensor:
        """The steps, ``(cases, axes)``.

        On a sheared grid their product is the pixel's size, but distances need ``axes``.
        """
        return self.axes.diagonal(dim1=1, dim2=2)

    @cached_property
    def pixel_size(self) -> Tensor:
        return self.spacing.prod(1)

    @property
    def pixel_side(self) -> Tensor:
        """The side of a square or a cube of the pixel's size."""
        return self.pixel_size ** (1 / self.spacing.shape[1])

    @property
    def is_sheared(self) -> bool:
        """Whether some case's axes are not at right angles, as those of a CT with a tilted gantry are not."""
        directions = self.axes / self.axes.norm(dim=1, keepdim=True)
        return bool(((directions.mT @ directions).triu(1).abs() > _SQUARE).any())

    def without_axis(self, axis: int) -> "Grid":
        """Return the grid of the plane that the other axes span, in upper triangular form with positive steps."""
        kept = [other for other in range(self.axes.shape[2]) if other != axis]
        axes = torch.linalg.qr(self.axes[:, :, kept]).R
        return Grid(axes * axes.diagonal(dim1=1, dim2=2).sign()[:, :, None], self.image)

    def row(self, index: int) -> "Grid":
        """Return the grid of one case."""
        row = slice(index, index + 1)
        image = None if self.image is None else self.image[row]
        slice_axes = None if self.slice_axes is None else self.slice_axes[row]
        return Grid(self.axes[row], image, slice_axes)
