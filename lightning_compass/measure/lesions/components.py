"""Finding the connected components of a mask, each in its own box.

Lesions fill a tiny share of a scan. So the mask is first reduced to blocks, and only the clusters of blocks that hold
something are labelled. The time then follows the lesions, and hardly the scan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_compass.metrics.boxes import Box, offset_box

_BLOCK_SIDE = 8
"""The side of a block, in pixels. It affects only the speed."""


@dataclass(frozen=True)
class Component:
    """A set of pixels in a scan, held within its box.

    Attributes:
        box: The box in the scan that holds it.
        mask: Its pixels, as booleans in the shape of that box.
        pixels: How many they are.
    """

    box: Box
    mask: np.ndarray
    pixels: int

    @cached_property
    def centre(self) -> tuple[float, ...]:
        """The mean of its pixels' indices in the scan."""
        centre = []
        for side, indices in zip(self.box, self.mask.nonzero(), strict=True):
            centre.append(side.start + int(indices.sum()) / self.pixels)
        return tuple(centre)


def number_components(components: Sequence[Component], box: Box) -> np.ndarray:
    """Draw components into a box that holds them all, each with its number counted from 1, and 0 elsewhere."""
    numbered = np.zeros([side.stop - side.start for side in box], dtype=np.min_scalar_type(len(components)))
    for number, component in enumerate(components, start=1):
        within_box = []
        for component_side, side in zip(component.box, box, strict=True):
            within_box.append(slice(component_side.start - side.start, component_side.stop - side.start))
        numbered[tuple(within_box)][component.mask] = number
    return numbered


def find_components(mask: np.ndarray, connectivity: int, min_pixels: float = 0) -> Iterator[Component]:
    """Yield the components of at least ``min_pixels``, in no particular order. ``connectivity`` is SciPy's.

    >>> mask = np.array([[1, 0, 0, 1], [0, 1, 0, 1]], dtype=bool)
    >>> sorted(component.centre for component in find_components(mask, connectivity=2))
    [(0.5, 0.5), (0.5, 3.0)]
    """
    from scipy import ndimage

    neighbours = ndimage.generate_binary_structure(mask.ndim, connectivity)
    for box, cluster in _find_clusters(mask):
        numbered, _ = ndimage.label(cluster, neighbours)
        sizes = np.bincount(numbered[cluster])
        for number, inner_box in enumerate(ndimage.find_objects(numbered), start=1):
            if sizes[number] >= min_pixels:
                yield Component(offset_box(inner_box, box), numbered[inner_box] == number, int(sizes[number]))


def _find_clusters(mask: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield the box of each cluster of touching blocks, with its share of the mask. No component lies in two."""
    from scipy import ndimage

    numbered, _ = ndimage.label(_find_filled_blocks(mask), np.ones((3,) * mask.ndim))
    for number, blocks in enumerate(ndimage.find_objects(numbered), start=1):
        is_in_cluster = numbered[blocks] == number  # the box may hold parts of other clusters
        sides = []
        for axis, side in enumerate(blocks):  # from blocks back to pixels
            start = _BLOCK_SIDE * side.start
            stop = min(_BLOCK_SIDE * side.stop, mask.shape[axis])
            sides.append(slice(start, stop))
            is_in_cluster = is_in_cluster.take(np.arange(stop - start) // _BLOCK_SIDE, axis)
        box = tuple(sides)
        yield box, mask[box] & is_in_cluster


def _find_filled_blocks(mask: np.ndarray) -> np.ndarray:
    """Return whether each block holds a pixel. The slowest axis in memory goes first, as it is quickest to reduce."""
    for axis in np.argsort(np.abs(mask.strides))[::-1].tolist():
        slabs = np.split(mask, range(_BLOCK_SIDE, mask.shape[axis], _BLOCK_SIDE), axis)
        mask = np.stack([slab.any(axis) for slab in slabs], axis)
    return mask
