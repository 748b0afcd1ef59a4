"""Each lesion's spread: how far its numbers are expected to be off, up to the beta that the calibration finds.

In pixels, the spread of a lesion's size is::

    band + faces + k

The faces are those of its own boundary. The constant ``k`` allows for a speck that is the tip of something larger. The
band holds the pixels whose logits are close to the threshold, and is 0 for a mask with no logits. Nothing here depends
on another scan, which the guarantee requires.

The constants are part of the stored format, since a stored score means nothing under others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.lesions.components import Component, number_components
from lightning_compass.measure.responses.formulas import mix_sides
from lightning_compass.metrics.boxes import find_box, widen_box
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LesionMetric

_EXTRA_FACES = {2: 64, 3: 384}
"""The constant ``k`` in 2D and in 3D: the faces of a square 16 pixels wide, and of a cube 8 voxels wide."""
_PROBE = 2.0
"""A pixel is in the band if its logit is this close to the threshold."""
_REACH = 16
"""How many pixels beyond a lesion's box its band is followed."""
_SPECK_PIXELS = 16
"""Added to a lesion's size, so that the spread of a speck's diameter stays finite and small."""


@dataclass
class SizeSpreads:
    """The spreads of some lesions' sizes, in pixels. Each tensor has an entry for each lesion.

    Attributes:
        pixels: The lesion's size.
        band: What the logits add downwards and upwards, as ``(lesions, 2)``.
        floor: The spread without logits.
        dims: 2 for a picture, and 3 for a volume.
    """

    pixels: Tensor
    band: Tensor
    floor: Tensor
    dims: int

    def to_unit_of(self, metric: LesionMetric, grid: Grid) -> tuple[Tensor, Tensor]:
        """Convert the band and the floor to a metric's unit. ``grid`` is that of the one scan."""
        if isinstance(metric, Diameter):
            # Pixels that are added to a square or a cube lengthen it by their number over its cross-section.
            cross_section = (self.pixels + _SPECK_PIXELS) ** ((self.dims - 1) / self.dims)
            factor = metric.pixel_side(grid) / cross_section
        else:
            factor = metric.pixel_size(grid)
        return self.band * factor[:, None], self.floor * factor


def compute_size_spreads(
    lesions: Sequence[Component], mask: np.ndarray, margin: np.ndarray | None, dims: int
) -> SizeSpreads:
    """Compute the spreads of one scan's lesions. ``mask`` is the whole scan's, and ``margin`` its logits, if any."""
    pixels = torch.tensor([lesion.pixels for lesion in lesions], dtype=torch.float64)
    faces = torch.tensor([_count_faces(lesion, mask.shape) for lesion in lesions], dtype=torch.float64)
    band = torch.zeros(len(lesions), 2, dtype=torch.float64)
    if margin is not None and lesions:
        band = torch.tensor([_count_band(lesion, mask, margin) for lesion in lesions], dtype=torch.float64)
    band = mix_sides(band, axis=1)
    return SizeSpreads(pixels, band, faces + _EXTRA_FACES[dims], dims)


def _count_faces(lesion: Component, shape: Sequence[int]) -> int:
    """Count a lesion's faces: two for each pixel along each axis, less the shared ones. A flat axis has none."""
    faces = 0
    for axis, size in enumerate(shape):
        if size > 1:
            mask = lesion.mask.swapaxes(0, axis)
            faces += 2 * (lesion.pixels - int(np.count_nonzero(mask[1:] & mask[:-1])))
    return faces


def _count_band(lesion: Component, mask: np.ndarray, margin: np.ndarray) -> tuple[int, int]:
    """Count the lesion's own pixels that are in doubt, and the background's pixels in doubt that connect to it."""
    from scipy import ndimage

    doubted_inside = int(np.count_nonzero(margin[lesion.box][lesion.mask] <= _PROBE))

    box = widen_box(lesion.box, [_REACH] * mask.ndim, mask.shape)
    is_lesion = number_components([lesion], box) > 0
    is_doubted_background = (margin[box] > -_PROBE) & ~mask[box]
    may_be_lesion = is_lesion | is_doubted_background
    tight_box = find_box(may_be_lesion)
    numbered, _ = ndimage.label(may_be_lesion[tight_box], np.ones((3,) * mask.ndim))
    lesion_number = numbered[is_lesion[tight_box]][0]
    grown_size = int(np.count_nonzero(numbered == lesion_number))
    return doubted_inside, grown_size - lesion.pixels
