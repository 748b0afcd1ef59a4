"""The size of some cases' pixels, and where it was stated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.problems import warn

IMAGE_AFFINE = "the image's affine"


@dataclass(frozen=True)
class SpacingRange:
    """The least and the greatest step along each axis in a set of cases, for the summary."""

    sources: frozenset[str]
    least: tuple[float, ...]
    most: tuple[float, ...]

    def with_other(self, other: "SpacingRange") -> "SpacingRange":
        if other == self:
            return self
        least = tuple(map(min, self.least, other.least))
        most = tuple(map(max, self.most, other.most))
        return SpacingRange(self.sources | other.sources, least, most)

    def describe(self) -> str:
        least = " x ".join(f"{step:.4g}" for step in self.least)
        most = " x ".join(f"{step:.4g}" for step in self.most)
        steps = least if least == most else f"{least} to {most}"
        return f"from {' and '.join(sorted(self.sources))}: {steps} mm"


@dataclass
class PixelSpacing:
    """``axes`` and ``slice_axes`` are as in `Grid`; ``source`` says where they came from."""

    axes: Tensor
    source: str = ""
    slice_axes: tuple[int, ...] | None = None

    @property
    def values(self) -> Tensor:
        return steps_of(self.axes)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.axes, slice_axes=self.slice_axes)

    @cached_property
    def range(self) -> SpacingRange:
        least, most = self.values.aminmax(dim=0)
        return SpacingRange(frozenset([self.source]), tuple(least.tolist()), tuple(most.tolist()))


def spacing_for(metric: MaskMetric, axes: np.ndarray, shape: Sequence[int], source: str) -> PixelSpacing:
    """One case's ``axes``, less the thickness of a slice if the metric has no use for it."""
    needed = metric.spatial_dims or len(shape)
    if len(axes) == 2 < needed and metric.spatial_dims is None:  # a picture that has a third axis of one pixel
        axes = np.diag([*axes.diagonal(), 1.0])
    if len(axes) < needed:
        raise ValueError("A volume needs each slice's thickness. Give it as the third number of the spacing.")
    return PixelSpacing(torch.from_numpy(axes[:needed, :needed].copy())[None], source)


def check_mask_spacing(mask: Tensor | None, image: PixelSpacing) -> None:
    """For a mask on the image's grid."""
    if mask is None or image.source != IMAGE_AFFINE:
        return
    mask = steps_of(mask)
    differs = ~torch.isclose(mask, image.values, rtol=1e-2).all(1)
    if not differs.any():
        return
    remedy = "Repair the files, or give the metric spacing='<batch key>' with the key of the one to trust."
    if torch.allclose(mask[differs], torch.ones_like(mask[differs])):
        warn(f"Some masks have a 1 mm spacing that their images do not, so the images' spacing is used. {remedy}")
    else:
        raise ValueError(
            f"The image's affine gives the spacing {image.values[differs][0].tolist()}, and the mask's "
            f"{mask[differs][0].tolist()}, though they have one shape. {remedy}"
        )


def steps_of(axes: Tensor) -> Tensor:
    return axes.diagonal(dim1=1, dim2=2)


def pixel_lengths(axes: Tensor | None, cases: int, dims: int) -> np.ndarray:
    """How long one step along each axis of a mask is, as ``(cases, dims)``. It is 1 where no ``axes`` say."""
    lengths = np.ones((cases, dims))
    if axes is not None:
        lengths[:, : axes.shape[2]] = axes.norm(dim=1)[:, :dims].numpy()
    return lengths


def triangle(columns: np.ndarray) -> np.ndarray:
    """The same steps, turned so that the matrix is square and upper triangular with a positive diagonal."""
    turned = np.linalg.qr(columns)[1]
    return turned * np.where(turned.diagonal() < 0, -1, 1)[:, None]
