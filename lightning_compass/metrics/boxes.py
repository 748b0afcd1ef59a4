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
GAP = 16
"""Pixels. Parts that lie further apart than this along some axis get boxes of their own."""
_SLAB_PIXELS = 2**20
_MOST_BOXED_LABELS = 2**16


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
        return Cutout(mask, None, box_of(mask))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def within(self, box: Box) -> np.ndarray:
        pixels = self.pixels[box]
        if self.labels is None:
            return pixels if pixels.dtype == bool else pixels > 0
        if len(self.labels) == 1:
            return pixels == self.labels[0]
        return np.isin(pixels, self.labels)

    def whole(self) -> np.ndarray:
        if self.pixels.dtype == bool and self.labels is None:
            return self.pixels
        mask = np.zeros_like(self.pixels, dtype=bool)
        if self.box is not None:
            mask[self.box] = self.within(self.box)
        return mask

    def count(self) -> int:
        if self.box is None:
            return 0
        return sum(int(np.count_nonzero(self.within(slab))) for slab in _slabs(self.box, self.pixels))


class LabelBoxes:
    """Finds the boxes of all labels in a map at once, when the first is asked for."""

    def __init__(self, pixels: np.ndarray) -> None:
        self._pixels = pixels

    def cutout(self, labels: Sequence[float] | None) -> Cutout:
        if labels is None:
            return Cutout.of(self._pixels)
        has_boxes = self._pixels.dtype.kind in "iu" and all(0 < label < _MOST_BOXED_LABELS for label in labels)
        if not has_boxes:
            return Cutout(self._pixels, labels, whole_box(self._pixels.shape))
        boxes = [self._boxes.get(int(label)) for label in labels]
        return Cutout(self._pixels, labels, box_around(boxes))

    @cached_property
    def _boxes(self) -> dict[int, Box | None]:
        from scipy import ndimage

        found: dict[int, Box | None] = {}
        is_reversed = _slowest_axis(self._pixels) > 0  # SciPy is several times quicker along the memory's order
        for part in separate_boxes([Cutout.of(self._pixels)]):
            pixels = self._pixels[part].T if is_reversed else self._pixels[part]
            highest = min(int(pixels.max()), _MOST_BOXED_LABELS)
            for label, inner in enumerate(ndimage.find_objects(pixels, highest), start=1):
                if inner is not None:
                    box = moved(inner[::-1] if is_reversed else inner, part)
                    found[label] = box_around([found.get(label), box])
        return found


def box_of(mask: np.ndarray) -> Box | None:
    """``None`` for an empty mask. Only the first axis is searched in the whole array.

    >>> box_of(np.array([[0, 0, 0], [0, 1, 1]], dtype=bool))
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


def box_around(boxes: Sequence[Box | None]) -> Box | None:
    """The smallest box that holds all of these."""
    known = [box for box in boxes if box is not None]
    if not known:
        return None
    by_axis = zip(*known, strict=True)
    return tuple(slice(min(side.start for side in sides), max(side.stop for side in sides)) for sides in by_axis)


def widened(box: Box, margins: Sequence[int], shape: Sequence[int]) -> Box:
    """The box with a margin along each axis, as far as the array goes."""
    return tuple(
        slice(max(side.start - margin, 0), min(side.stop + margin, size))
        for side, margin, size in zip(box, margins, shape, strict=True)
    )


def separate_boxes(structures: Sequence[Cutout]) -> list[Box]:
    """Tight boxes that hold all pixels of the structures, with more than `GAP` empty planes between any two.

    One stray speck would otherwise stretch a structure's box over the whole scan.

    >>> mask = np.zeros((2, 40), dtype=bool)
    >>> mask[0, [0, 3, 39]] = True
    >>> sorted((box[1].start, box[1].stop) for box in separate_boxes([Cutout.of(mask)]))
    [(0, 4), (39, 40)]
    """
    around_all = box_around([structure.box for structure in structures])
    pending = [] if around_all is None else [around_all]
    found = []
    while pending:
        box = pending.pop()
        runs = [_runs(filled) for filled in _filled_planes(structures, box)]
        if not runs[0]:
            continue
        tight = [slice(own[0].start, own[-1].stop) for own in runs]
        axis = int(np.argmax([len(own) for own in runs]))
        parts = [moved((*tight[:axis], run, *tight[axis + 1 :]), box) for run in runs[axis]]
        if len(parts) == 1:
            found += parts
        else:
            pending += parts
    return found


def _filled_planes(structures: Sequence[Cutout], box: Box) -> list[np.ndarray]:
    """For each axis, which of the box's planes hold a pixel of some structure."""
    filled = [np.zeros(side.stop - side.start, dtype=bool) for side in box]
    axes = range(len(box))
    for structure in structures:
        for slab in _slabs(box, structure.pixels):
            mask = structure.within(slab)
            if not mask.any():
                continue
            for axis in axes:
                start = slab[axis].start - box[axis].start
                other_axes = tuple(other for other in axes if other != axis)
                filled[axis][start : start + mask.shape[axis]] |= mask.any(axis=other_axes)
    return filled


def _runs(is_filled: np.ndarray) -> list[slice]:
    places = np.flatnonzero(is_filled)
    if not len(places):
        return []
    runs = np.split(places, np.flatnonzero(np.diff(places) > GAP + 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _slabs(box: Box, pixels: np.ndarray) -> Iterator[Box]:
    """The box in pieces that fit into the processor's cache."""
    axis = _slowest_axis(pixels)
    sizes = [side.stop - side.start for side in box]
    thickness = max(1, _SLAB_PIXELS * sizes[axis] // math.prod(sizes))
    for start in range(box[axis].start, box[axis].stop, thickness):
        yield (*box[:axis], slice(start, min(start + thickness, box[axis].stop)), *box[axis + 1 :])


def _slowest_axis(pixels: np.ndarray) -> int:
    return int(np.argmax(np.abs(pixels.strides)))


def moved(inner: Box, outer: Box) -> Box:
    """From the indices within ``outer`` to those of the whole array."""
    return tuple(slice(own.start + side.start, own.stop + side.start) for own, side in zip(inner, outer, strict=True))
