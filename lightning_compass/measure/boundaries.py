"""What a structure's boundary says about its case: how long it is, whether it meets the scan's edge, and how sharply
the image changes across it.

A face is the side that a pixel of the structure shares with a pixel outside it, or with the outside of the scan. So the
count of faces is the same however much empty image surrounds the structure.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region

FACES, EDGE_FACES, COMPARED_FACES, SUMMED_CONTRAST = range(4)
"""The columns of a boundary, which add up over the slices of a case. The last two make a mean contrast."""
BOUNDARY_COLUMNS = 4
_HIGHEST_CONTRAST = 3.0
"""An image with no noise would have an infinite one. Real scans stay under this."""
_CHUNK = 2**18
"""Pixels. They stay in the cache, and bound the memory that a noisy mask takes."""


def measure_boundaries(mask: LogitMap | LabelMap, regions: Sequence[Region], image: Tensor | None) -> list[Tensor]:
    """Each region's boundary, as ``(cases, BOUNDARY_COLUMNS)`` on the CPU.

    The contrast compares the pixels just inside the faces with those just outside. For each channel it takes the
    squared difference of their means over the sum of their variances, and then the root of the channels' sum. So it
    does not change with the image's scale or offset. It is 0 where it is undefined.

    Args:
        mask: Some cases' predictions.
        regions: The structures.
        image: As `image_on_grid` gives it, or ``None`` to do without the contrast.

    >>> square = torch.tensor([[0, 0, 0], [0, 1, 1], [0, 1, 1]], dtype=torch.bool)[None, None]
    >>> measure_boundaries(LabelMap(square, 2), [Region.of(None, "softmax", None)], image=5.0 * square)[0].tolist()
    [[8.0, 4.0, 4.0, 12.0]]
    """
    pixels = None if image is None else _on_host(image)
    boundaries: dict[Region, Tensor] = {}
    for labels, labels_by_region in _label_maps(mask, list(dict.fromkeys(regions))):
        sums = _FaceSums(labels, list(labels_by_region.values()), pixels).boundaries()
        boundaries.update(zip(labels_by_region, torch.from_numpy(sums).unbind(1), strict=True))
    return [boundaries[region] for region in regions]


def image_on_grid(image: Tensor | None, mask: LogitMap | LabelMap) -> Tensor | None:
    """The image as ``(cases, channels, *spatial)`` if it has the mask's shape. Axes of one pixel do not count."""
    if image is None or len(image) != len(mask.values) or image.is_complex():
        return None
    sizes = [size for size in image.shape[1:] if size > 1]
    mask_sizes = [size for size in mask.shape if size > 1]
    has_channels = image.shape[1] > 1 and sizes[1:] == mask_sizes
    if sizes != mask_sizes and not has_channels:
        return None
    return image.reshape(len(image), -1, *mask.shape)


def mean_contrast(boundary: Tensor) -> Tensor:
    """Of each case. Its slices count by their faces."""
    return boundary[:, SUMMED_CONTRAST] / boundary[:, COMPARED_FACES].clamp(min=1)


def _on_host(image: Tensor) -> np.ndarray:
    image = image.detach().cpu()
    return (image.float() if image.dtype == torch.bfloat16 else image).numpy()


def _label_maps(
    mask: LogitMap | LabelMap, regions: list[Region]
) -> Iterator[tuple[np.ndarray, dict[Region, Sequence[int]]]]:
    """Label maps ``(cases, *spatial)``, each with the labels of some regions that do not overlap in it."""
    if isinstance(mask, LabelMap) and mask.holds_labels:
        labels = mask.values[:, 0].detach()
        on_host = (labels.int() if labels.is_floating_point() else labels).cpu().numpy()
        for group in _disjoint_groups(regions, mask.channels):
            yield on_host, group
        return

    masks = (mask.mask(mask.region(region) if isinstance(mask, LogitMap) else region) for region in regions)
    if not mask.values.is_cpu:  # one transfer for all regions
        masks = (own for own in torch.stack(list(masks)).cpu())
    for region, own in zip(regions, masks, strict=True):
        yield own.numpy().view(np.uint8), {region: [1]}


def _disjoint_groups(regions: list[Region], channels: int) -> list[dict[Region, Sequence[int]]]:
    """Usually one, so that a hundred structures take a single pass."""
    groups: list[dict[Region, Sequence[int]]] = []
    taken: set[int] = set()
    for region in regions:
        labels = range(1, channels) if region.classes is None else region.channels(channels)
        if not groups or not taken.isdisjoint(labels):
            groups.append({})
            taken = set()
        groups[-1][region] = labels
        taken.update(labels)
    return groups


class _FaceSums:
    """Sums over the faces of each case's structures. A slot is one structure of one case, or its background.

    Args:
        labels: ``(cases, *spatial)``.
        structures: Each one's labels.
        image: ``(cases, channels, *spatial)``, or ``None``.
    """

    def __init__(self, labels: np.ndarray, structures: list[Sequence[int]], image: np.ndarray | None) -> None:
        # The axes are put into the order of the memory, so that a NIfTI file's array is not copied.
        axes = sorted(range(1, labels.ndim), key=lambda axis: -labels.strides[axis])
        self._labels = np.ascontiguousarray(labels.transpose(0, *axes))
        self._case_pixels = math.prod(labels.shape[1:])
        if image is not None:
            image = image.transpose(0, 1, *(axis + 1 for axis in axes)).reshape(*image.shape[:2], -1)
        self._image = image

        self._structure_of = np.zeros(max(max(own) for own in structures) + 2, dtype=np.int64)
        for number, own_labels in enumerate(structures, start=1):
            self._structure_of[list(own_labels)] = number
        self._case_slots = len(structures) + 1
        self._slots = len(labels) * self._case_slots

        self._inner_faces = np.zeros(self._slots)
        self._edge_faces = np.zeros(self._slots)
        channels = 0 if image is None else image.shape[1]
        self._moments = np.zeros((2, 2, channels, self._slots))
        """The image's sum and its sum of squares, each for the inside and the outside."""

    def boundaries(self) -> np.ndarray:
        """As ``(cases, structures, BOUNDARY_COLUMNS)``."""
        for axis in range(1, self._labels.ndim):
            if self._labels.shape[axis] == 1:  # a picture may have a third axis
                continue
            self._add_edge_faces(axis)
            for before, after in self._changes_along(axis):
                self._add_inner_faces(before, after)

        compared = np.zeros(self._slots) if self._image is None else self._inner_faces
        columns = [self._inner_faces + self._edge_faces, self._edge_faces, compared, compared * self._contrast()]
        by_slot = np.stack(columns, axis=1).reshape(len(self._labels), self._case_slots, BOUNDARY_COLUMNS)
        return by_slot[:, 1:]

    def _add_edge_faces(self, axis: int) -> None:
        for end in (0, -1):
            plane = np.moveaxis(self._labels, axis, 1)[:, end]
            structures = self._structure_of.take(plane, mode="clip").reshape(len(plane), -1)
            slots = structures + self._case_slots * np.arange(len(plane))[:, None]
            self._edge_faces += np.bincount(slots.ravel(), minlength=self._slots)

    def _changes_along(self, axis: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The flat indices of the neighbours whose labels differ, a chunk at a time."""
        flat = self._labels.reshape(-1)
        size = self._labels.shape[axis]
        stride = math.prod(self._labels.shape[axis + 1 :])
        for start, stop in self._chunks():
            following = flat[start + stride : stop + stride]
            before = start + np.flatnonzero(flat[start : start + len(following)] != following)
            before = before[before // stride % size != size - 1]  # a line's last pixel has no neighbour
            if len(before):
                yield before, before + stride

    def _chunks(self) -> Iterator[tuple[int, int]]:
        """A case is cut at the same places in any batch, so that its sums are rounded alike."""
        block = self._case_pixels * max(1, _CHUNK // self._case_pixels)
        for first in range(0, self._labels.size, block):
            last = min(first + block, self._labels.size)
            for start in range(first, last, _CHUNK):
                yield start, min(start + _CHUNK, last)

    def _add_inner_faces(self, before: np.ndarray, after: np.ndarray) -> None:
        """Each pair is seen from both sides, since both may be structures."""
        flat = self._labels.reshape(-1)
        inside = np.concatenate([before, after])
        outside = np.concatenate([after, before])
        structures = self._structure_of.take(flat[inside], mode="clip")
        is_face = (structures > 0) & (structures != self._structure_of.take(flat[outside], mode="clip"))
        inside, outside = inside[is_face], outside[is_face]

        cases = inside // self._case_pixels
        slots = cases * self._case_slots + structures[is_face]
        self._inner_faces += np.bincount(slots, minlength=self._slots)
        if self._image is None:
            return
        for side, pixels in enumerate((inside, outside)):
            values = self._image[cases, :, pixels - cases * self._case_pixels].astype(np.float64)
            for channel, own in enumerate(values.T):
                self._moments[0, side, channel] += np.bincount(slots, own, self._slots)
                self._moments[1, side, channel] += np.bincount(slots, own * own, self._slots)

    def _contrast(self) -> np.ndarray:
        means, squares = self._moments / np.maximum(self._inner_faces, 1)
        with np.errstate(all="ignore"):
            variance = (squares - means**2).sum(0)
            # Without this floor, rounding alone would give a constant channel any contrast.
            variance = np.maximum(variance, 1e-12 * squares.sum(0))
            by_channel = np.nan_to_num((means[0] - means[1]) ** 2 / variance, posinf=0)
        return np.minimum(np.sqrt(by_channel.sum(0)), _HIGHEST_CONTRAST)
