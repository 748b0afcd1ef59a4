"""Measuring a structure's boundary: how long it is, whether it meets the scan's edge, and how sharp the image is there.

Errors arise at the boundary, so the default spread grows with its length and shrinks with the image's contrast across
it. The length is counted in faces. A face is the side that a pixel of the structure shares with a pixel outside it, or
with the outside of the scan. So the count is the same however much empty image surrounds the structure.

Start at `measure_boundaries`. It finds the faces of all structures in a label map in one pass.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import labels_to_numpy, make_region_mask
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region

# The columns of a boundary. Each adds up over the slices of a case.
FACES = 0
"""The column with the number of all faces."""
EDGE_FACES = 1
"""The column with the number of those that lie on the scan's edge."""
COMPARED_FACES = 2
"""The column with the number of faces across which the image was compared: all the others, or none without an image."""
SUMMED_CONTRAST = 3
"""The column with the contrast times `COMPARED_FACES`, from which `compute_mean_contrast` takes a whole case's."""
BOUNDARY_COLUMNS = 4
"""The number of those columns."""

_MAX_CONTRAST = 3.0
"""An image with no noise would have an infinite contrast. Real scans stay under this."""
_CHUNK_PIXELS = 2**18
"""How many pixels are compared at a time. So few stay in the cache, and bound the memory that a noisy mask takes."""

_LabelsByRegion = dict[Region, Sequence[int]]


def measure_boundaries(mask: LogitMap | LabelMap, regions: Sequence[Region], image: Tensor | None) -> list[Tensor]:
    """Measure each region's boundary, as ``(cases, BOUNDARY_COLUMNS)`` on the CPU.

    The contrast compares the pixels just inside the faces with those just outside::

        contrast = sqrt(sum over channels of (mean inside - mean outside)**2 / (variance inside + variance outside))

    So it does not change with the image's scale or offset. It is at most 3, and 0 where it is undefined.

    Args:
        mask: Some cases' predictions.
        regions: The structures.
        image: As `image_on_grid` gives it, or ``None`` to do without the contrast.

    >>> square = torch.tensor([[0, 0, 0], [0, 1, 1], [0, 1, 1]], dtype=torch.bool)[None, None]
    >>> measure_boundaries(LabelMap(square, 2), [Region.of(None, "softmax", None)], image=5.0 * square)[0].tolist()
    [[8.0, 4.0, 4.0, 12.0]]
    """
    pixels = None if image is None else _to_numpy(image)
    distinct_regions = list(dict.fromkeys(regions))
    boundaries: dict[Region, Tensor] = {}
    for labels, labels_by_region in _make_label_maps(mask, distinct_regions):
        sums = _FaceSums(labels, list(labels_by_region.values()), pixels).compute_boundaries()
        boundaries.update(zip(labels_by_region, torch.from_numpy(sums).unbind(1), strict=True))
    return [boundaries[region] for region in regions]


def image_on_grid(image: Tensor | None, mask: LogitMap | LabelMap) -> Tensor | None:
    """Return the image as ``(cases, channels, *spatial)`` if it has the mask's shape, and else ``None``.

    Axes of one pixel do not count, and the image need not have an axis for its channels.
    """
    if image is None or len(image) != len(mask.values) or image.is_complex():
        return None
    sizes = [size for size in image.shape[1:] if size > 1]
    mask_sizes = [size for size in mask.shape if size > 1]
    has_channels = image.shape[1] > 1 and sizes[1:] == mask_sizes
    if sizes != mask_sizes and not has_channels:
        return None
    return image.reshape(len(image), -1, *mask.shape)


def compute_mean_contrast(boundary: Tensor) -> Tensor:
    """Return each case's contrast from its summed boundary. Its slices count in proportion to their faces."""
    return boundary[:, SUMMED_CONTRAST] / boundary[:, COMPARED_FACES].clamp(min=1)


def _to_numpy(image: Tensor) -> np.ndarray:
    image = image.detach().cpu()
    if image.dtype == torch.bfloat16:  # NumPy has no such type
        image = image.float()
    return image.numpy()


def _make_label_maps(mask: LogitMap | LabelMap, regions: list[Region]) -> Iterator[tuple[np.ndarray, _LabelsByRegion]]:
    """Yield label maps ``(cases, *spatial)``, each with the labels of some regions that do not overlap in it."""
    if isinstance(mask, LabelMap) and mask.holds_labels:
        labels = labels_to_numpy(mask)
        for group in _group_disjoint_regions(regions, mask.channels):
            yield labels, group
        return

    # Otherwise each region's own mask is a label map. On the CPU they are made one at a time, to bound the memory.
    region_masks: Iterable[Tensor] = (make_region_mask(mask, region) for region in regions)
    if not mask.values.is_cpu:  # one transfer for all regions
        region_masks = torch.stack(list(region_masks)).cpu()
    for region, region_mask in zip(regions, region_masks, strict=True):
        yield region_mask.numpy().view(np.uint8), {region: [1]}


def _group_disjoint_regions(regions: list[Region], channels: int) -> list[_LabelsByRegion]:
    """Divide regions into groups that share no label. Usually one does, so a hundred structures take a single pass."""
    groups: list[_LabelsByRegion] = []
    taken_labels: set[int] = set()
    for region in regions:
        labels = range(1, channels) if region.classes is None else region.channels(channels)
        if not groups or not taken_labels.isdisjoint(labels):
            groups.append({})
            taken_labels = set()
        groups[-1][region] = labels
        taken_labels.update(labels)
    return groups


class _FaceSums:
    """Accumulates sums over the faces of every structure of every case, for one label map.

    Each sum is an array with an entry for each *slot*, so that one ``bincount`` serves all cases and structures. The
    slot is ``case * (structures + 1) + structure``, where the structure 0 is the background.

    Args:
        labels: The label map, as ``(cases, *spatial)``.
        structures: Each structure's labels.
        image: ``(cases, channels, *spatial)``, or ``None``.
    """

    def __init__(self, labels: np.ndarray, structures: list[Sequence[int]], image: np.ndarray | None) -> None:
        # The axes are put into the order of the memory, so that a NIfTI file's array is not copied.
        axes = sorted(range(1, labels.ndim), key=lambda axis: -labels.strides[axis])
        self._labels = np.ascontiguousarray(labels.transpose(0, *axes))
        self._pixels_per_case = math.prod(labels.shape[1:])
        self._image = None
        channels = 0
        if image is not None:
            image_axes = [axis + 1 for axis in axes]
            self._image = image.transpose(0, 1, *image_axes).reshape(*image.shape[:2], -1)
            channels = image.shape[1]

        # The lookup ends in a spare 0, to which all higher labels are clipped.
        highest_label = max(map(max, structures))
        self._structure_by_label = np.zeros(highest_label + 2, dtype=np.int64)
        for number, labels_of_structure in enumerate(structures, start=1):
            self._structure_by_label[list(labels_of_structure)] = number
        self._slots_per_case = len(structures) + 1
        self._slot_count = len(labels) * self._slots_per_case

        self._inner_faces = np.zeros(self._slot_count)
        self._edge_faces = np.zeros(self._slot_count)
        # The first axis of these two is the side of the face: inside, and then outside.
        self._image_sums = np.zeros((2, channels, self._slot_count))
        self._image_squares = np.zeros((2, channels, self._slot_count))

    def compute_boundaries(self) -> np.ndarray:
        """Go over all faces, and return the boundaries as ``(cases, structures, BOUNDARY_COLUMNS)``."""
        for axis in range(1, self._labels.ndim):
            if self._labels.shape[axis] == 1:  # a picture may have a third axis
                continue
            self._add_edge_faces(axis)
            for before, after in self._find_changes(axis):
                self._add_inner_faces(before, after)

        compared = np.zeros(self._slot_count) if self._image is None else self._inner_faces
        faces = self._inner_faces + self._edge_faces
        columns = [faces, self._edge_faces, compared, compared * self._compute_contrast()]
        by_slot = np.stack(columns, axis=1).reshape(len(self._labels), self._slots_per_case, BOUNDARY_COLUMNS)
        return by_slot[:, 1:]

    def _look_up_structures(self, labels: np.ndarray) -> np.ndarray:
        return self._structure_by_label.take(labels, mode="clip")

    def _add_edge_faces(self, axis: int) -> None:
        """Count the pixels in the first and the last plane along an axis."""
        for end in (0, -1):
            plane = np.moveaxis(self._labels, axis, 1)[:, end]
            structures = self._look_up_structures(plane).reshape(len(plane), -1)
            slots = structures + self._slots_per_case * np.arange(len(plane))[:, None]
            self._edge_faces += np.bincount(slots.ravel(), minlength=self._slot_count)

    def _find_changes(self, axis: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the flat indices of the neighbours along an axis whose labels differ, a chunk at a time."""
        flat = self._labels.reshape(-1)
        size = self._labels.shape[axis]
        stride = math.prod(self._labels.shape[axis + 1 :])
        for start, stop in self._split_into_chunks():
            following = flat[start + stride : stop + stride]
            before = start + np.flatnonzero(flat[start : start + len(following)] != following)
            before = before[before // stride % size != size - 1]  # a line's last pixel has no neighbour
            if len(before):
                yield before, before + stride

    def _split_into_chunks(self) -> Iterator[tuple[int, int]]:
        """Yield ranges of flat indices: several whole cases if they are small, and else pieces of one case.

        A case is thus split at the same pixels in any batch, so its sums are rounded alike.
        """
        block = self._pixels_per_case * max(1, _CHUNK_PIXELS // self._pixels_per_case)
        for block_start in range(0, self._labels.size, block):
            block_stop = min(block_start + block, self._labels.size)
            for start in range(block_start, block_stop, _CHUNK_PIXELS):
                yield start, min(start + _CHUNK_PIXELS, block_stop)

    def _add_inner_faces(self, before: np.ndarray, after: np.ndarray) -> None:
        """Add the faces between pairs of neighbours. Each pair is seen from both sides, as both may be structures."""
        flat = self._labels.reshape(-1)
        inside = np.concatenate([before, after])
        outside = np.concatenate([after, before])
        structures = self._look_up_structures(flat[inside])
        is_face = (structures > 0) & (structures != self._look_up_structures(flat[outside]))
        inside = inside[is_face]
        outside = outside[is_face]

        cases = inside // self._pixels_per_case
        slots = cases * self._slots_per_case + structures[is_face]
        self._inner_faces += np.bincount(slots, minlength=self._slot_count)
        if self._image is None:
            return
        for side, pixels in enumerate((inside, outside)):
            intensities = self._image[cases, :, pixels - cases * self._pixels_per_case].astype(np.float64)
            for channel, values in enumerate(intensities.T):
                self._image_sums[side, channel] += np.bincount(slots, values, self._slot_count)
                self._image_squares[side, channel] += np.bincount(slots, values * values, self._slot_count)

    def _compute_contrast(self) -> np.ndarray:
        """Compute each slot's contrast, by the formula in `measure_boundaries`."""
        faces = np.maximum(self._inner_faces, 1)
        means = self._image_sums / faces
        mean_squares = self._image_squares / faces
        with np.errstate(all="ignore"):
            variance = (mean_squares - means**2).sum(0)
            # Without this floor, rounding alone would give a constant channel any contrast.
            variance = np.maximum(variance, 1e-12 * mean_squares.sum(0))
            by_channel = np.nan_to_num((means[0] - means[1]) ** 2 / variance, posinf=0)
        return np.minimum(np.sqrt(by_channel.sum(0)), _MAX_CONTRAST)
