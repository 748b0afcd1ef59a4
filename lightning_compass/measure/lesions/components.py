"""Finding the connected components of a mask, each in its own box.

Lesions fill a tiny share of a scan. So the mask is first reduced to blocks, and only the clusters of blocks that hold
something are labelled. The time then follows the lesions, and hardly the scan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_compass.metrics.boxes import Box, moved

_BLOCK = 8
"""Pixels along each axis."""


@dataclass(frozen=True)
class Component:
    """Some pixels of a scan. ``mask`` has the shape of their ``box``, and ``pixels`` is their number."""

    box: Box
    mask: np.ndarray
    pixels: int

    @cached_property
    def centre(self) -> tuple[float, ...]:
        """The mean of its pixels' indices in the scan."""
        indices = self.mask.nonzero()
        return tuple(side.start + int(own.sum()) / self.pixels for side, own in zip(self.box, indices, strict=True))


def number_components(components: Sequence[Component], box: Box) -> np.ndarray:
    """A map of a box that holds them all, with each one's number, counted from 1, and 0 elsewhere."""
    numbered = np.zeros([side.stop - side.start for side in box], dtype=np.min_scalar_type(len(components)))
    for number, component in enumerate(components, start=1):
        sides = zip(component.box, box, strict=True)
        inner_box = tuple(slice(own.start - side.start, own.stop - side.start) for own, side in sides)
        numbered[inner_box][component.mask] = number
    return numbered


def find_components(mask: np.ndarray, connectivity: int, least_pixels: float = 0) -> Iterator[Component]:
    """Those of at least ``least_pixels``, in no particular order. ``connectivity`` is SciPy's.

    >>> mask = np.array([[1, 0, 0, 1], [0, 1, 0, 1]], dtype=bool)
    >>> sorted(component.centre for component in find_components(mask, connectivity=2))
    [(0.5, 0.5), (0.5, 3.0)]
    """
    from scipy import ndimage

    neighbours = ndimage.generate_binary_structure(mask.ndim, connectivity)
    for box, cluster in _clusters(mask):
        numbered, _ = ndimage.label(cluster, neighbours)
        sizes = np.bincount(numbered[cluster])
        for number, inner_box in enumerate(ndimage.find_objects(numbered), start=1):
            if sizes[number] >= least_pixels:
                yield Component(moved(inner_box, box), numbered[inner_box] == number, int(sizes[number]))


def _clusters(mask: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
    """Boxes, each with its share of the mask. No component lies in two of them."""
    from scipy import ndimage

    numbered, _ = ndimage.label(_filled_blocks(mask), np.ones((3,) * mask.ndim))
    for number, blocks in enumerate(ndimage.find_objects(numbered), start=1):
        sides = zip(blocks, mask.shape, strict=True)
        box = tuple(slice(_BLOCK * side.start, min(_BLOCK * side.stop, size)) for side, size in sides)
        is_own = numbered[blocks] == number  # the box may hold parts of other clusters
        for axis, side in enumerate(box):
            is_own = is_own.take(np.arange(side.stop - side.start) // _BLOCK, axis)
        yield box, mask[box] & is_own


def _filled_blocks(mask: np.ndarray) -> np.ndarray:
    """Whether each block holds a pixel. The slowest axis in memory goes first, since it is the quickest to reduce."""
    for axis in np.argsort(np.abs(mask.strides))[::-1].tolist():
        slabs = np.split(mask, range(_BLOCK, mask.shape[axis], _BLOCK), axis)
        mask = np.stack([slab.any(axis) for slab in slabs], axis)
    return mask
