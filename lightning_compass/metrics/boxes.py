"""Working on a structure inside its box, so that no mask of the whole scan is made for it.

A scan may have a hundred million voxels and a hundred structures. A full-size mask for each is slow, and the C library
does not hand its memory back.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Box = tuple[slice, ...]
"""A slice for each axis."""
GAP = 16
"""Pixels. Parts that lie further apart than this along some axis get boxes of their own."""
_SLAB_PIXELS = 2**20
"""So many fit into the processor's cache."""
_MAX_BOXED_LABELS = 2**16
"""SciPy returns a list as long as the highest label, so higher ones get the whole array as their box."""


@dataclass(frozen=True)
class Cutout:
    """A structure in an array, whose mask is made only where it is asked for.

    Attributes:
        pixels: A mask, or a label map.
        labels: The values that belong to the structure; ``None`` for all above 0.
        box: It holds all of the structure, and is ``None`` if that is empty.
    """

    pixels: np.ndarray
    labels: Sequence[float] | None
    box: Box | None

    @staticmethod
    def of(mask: np.ndarray) -> "Cutout":
        """Return the cutout of all that is set in a mask."""
        return Cutout(mask, None, find_box(mask))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def within(self, box: Box) -> np.ndarray:
        """Make the structure's boolean mask within a box."""
        pixels = self.pixels[box]
        if self.labels is None:
            if pixels.dtype == bool:
                return pixels
            return pixels > 0
        if len(self.labels) == 1:
            return pixels == self.labels[0]
        return np.isin(pixels, self.labels)

    def whole(self) -> np.ndarray:
        """Make the structure's boolean mask at the full size."""
        if self.pixels.dtype == bool and self.labels is None:
            return self.pixels
        mask = np.zeros_like(self.pixels, dtype=bool)
        if self.box is not None:
            mask[self.box] = self.within(self.box)
        return mask

    def count(self) -> int:
        """Count the structure's pixels."""
        if self.box is None:
            return 0
        return sum(int(np.count_nonzero(self.within(slab))) for slab in _split_into_slabs(self.box, self.pixels))


class LabelBoxes:
    """Finds the boxes of all labels in a map at once, when the first is asked for."""

    def __init__(self, pixels: np.ndarray) -> None:
        self._pixels = pixels

    def cutout(self, labels: Sequence[float] | None) -> Cutout:
        """Return the structure that is made of these labels, or of all above 0."""
        if labels is None:
            return Cutout.of(self._pixels)
        has_boxes = self._pixels.dtype.kind in "iu" and all(0 < label < _MAX_BOXED_LABELS for label in labels)
        if not has_boxes:
            return Cutout(self._pixels, labels, whole_box(self._pixels.shape))
        boxes = [self._boxes.get(int(label)) for label in labels]
        return Cutout(self._pixels, labels, join_boxes(boxes))

    @cached_property
    def _boxes(self) -> dict[int, Box | None]:
        from scipy import ndimage

        boxes: dict[int, Box | None] = {}
        is_transposed = _slowest_axis(self._pixels) > 0  # SciPy is several times quicker along the memory's order
        for part in separate_boxes([Cutout.of(self._pixels)]):
            pixels = self._pixels[part]
            if is_transposed:
                pixels = pixels.T
            highest = min(int(pixels.max()), _MAX_BOXED_LABELS)
            for label, inner in enumerate(ndimage.find_objects(pixels, highest), start=1):
                if inner is None:
                    continue
                if is_transposed:
                    inner = inner[::-1]
                boxes[label] = join_boxes([boxes.get(label), offset_box(inner, part)])
        return boxes


def find_box(mask: np.ndarray) -> Box | None:
    """Return the tight box around a mask, or ``None`` if it is empty.

    Only the first axis is searched in the whole array. Each later one is searched in what that leaves.

    >>> find_box(np.array([[0, 0, 0], [0, 1, 1]], dtype=bool))
    (slice(1, 2, None), slice(1, 3, None))
    """
    box = []
    for _ in range(mask.ndim):
        filled = np.flatnonzero(mask.any(axis=tuple(range(1, mask.ndim))))
        if not len(filled):
            return None
        box.append(slice(int(filled[0]), int(filled[-1]) + 1))
        mask = np.asarray(mask[box[-1]].any(axis=0))
    return tuple(box)


def whole_box(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def join_boxes(boxes: Sequence[Box | None]) -> Box | None:
    """Return the smallest box that holds all of these, or ``None`` if there are none."""
    known = [box for box in boxes if box is not None]
    if not known:
        return None
    around = []
    for sides in zip(*known, strict=True):
        start = min(side.start for side in sides)
        stop = max(side.stop for side in sides)
        around.append(slice(start, stop))
    return tuple(around)


def widen_box(box: Box, margins: Sequence[int], shape: Sequence[int]) -> Box:
    """Return the box with a margin along each axis, as far as an array of this shape goes."""
    return tuple(
        slice(max(side.start - margin, 0), min(side.stop + margin, size))
        for side, margin, size in zip(box, margins, shape, strict=True)
    )


def separate_boxes(structures: Sequence[Cutout]) -> list[Box]:
    """Find tight boxes that hold all pixels of the structures, with more than `GAP` empty planes between any two.

    One stray speck would otherwise stretch a structure's box over the whole scan.

    >>> mask = np.zeros((2, 40), dtype=bool)
    >>> mask[0, [0, 3, 39]] = True
    >>> sorted((box[1].start, box[1].stop) for box in separate_boxes([Cutout.of(mask)]))
    [(0, 4), (39, 40)]
    """
    around_all = join_boxes([structure.box for structure in structures])
    if around_all is None:
        return []
    pending = [around_all]
    separate = []
    while pending:
        box = pending.pop()
        runs = [_find_runs(filled) for filled in _find_filled_planes(structures, box)]
        if not runs[0]:
            continue
        # Tighten the box, and split it along the axis that has the most runs. Each part may then split along another.
        tight = [slice(axis_runs[0].start, axis_runs[-1].stop) for axis_runs in runs]
        axis = int(np.argmax([len(axis_runs) for axis_runs in runs]))
        parts = [offset_box((*tight[:axis], run, *tight[axis + 1 :]), box) for run in runs[axis]]
        if len(parts) == 1:
            separate += parts
        else:
            pending += parts
    return separate


def _find_filled_planes(structures: Sequence[Cutout], box: Box) -> list[np.ndarray]:
    """For each axis, say which of the box's planes hold a pixel of some structure."""
    filled = [np.zeros(side.stop - side.start, dtype=bool) for side in box]
    axes = range(len(box))
    for structure in structures:
        for slab in _split_into_slabs(box, structure.pixels):
            mask = structure.within(slab)
            if not mask.any():
                continue
            for axis in axes:
                start = slab[axis].start - box[axis].start
                other_axes = tuple(other for other in axes if other != axis)
                filled[axis][start : start + mask.shape[axis]] |= mask.any(axis=other_axes)
    return filled


def _find_runs(is_filled: np.ndarray) -> list[slice]:
    """Return the stretches of filled planes, which only a gap of more than `GAP` parts."""
    indices = np.flatnonzero(is_filled)
    if not len(indices):
        return []
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > GAP + 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _split_into_slabs(box: Box, pixels: np.ndarray) -> Iterator[Box]:
    """Yield the box in pieces that fit into the processor's cache."""
    axis = _slowest_axis(pixels)
    sizes = [side.stop - side.start for side in box]
    thickness = max(1, _SLAB_PIXELS * sizes[axis] // math.prod(sizes))
    for start in range(box[axis].start, box[axis].stop, thickness):
        yield (*box[:axis], slice(start, min(start + thickness, box[axis].stop)), *box[axis + 1 :])


def _slowest_axis(pixels: np.ndarray) -> int:
    return int(np.argmax(np.abs(pixels.strides)))


def offset_box(inner: Box, outer: Box) -> Box:
    """Turn a box within ``outer`` into the same box in the indices of the whole array."""
    return tuple(
        slice(inner_side.start + side.start, inner_side.stop + side.start)
        for inner_side, side in zip(inner, outer, strict=True)
    )
