"""Bringing one scan to the orientation, or onto the grid, of another."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel import orientations
from torch import Tensor

from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import triangle
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.problems import BadCase

_SAME_PLACE = 0.1
"""In voxels, at the corners."""
_CROP_MARGIN = 3
"""The empty voxels that a tool may leave on each side when it crops a mask to its content."""


def fills_its_box(labels: Tensor) -> bool:
    """Whether the content comes close to every side of the label map, as it does after cropping."""
    depth = _CROP_MARGIN + 1
    for axis in sorted(range(labels.ndim), key=labels.stride, reverse=True):  # the quickest to look at come first
        size = labels.shape[axis]
        if size <= depth:
            continue
        if not labels.narrow(axis, 0, depth).any() or not labels.narrow(axis, size - depth, depth).any():
            return False
    return True


def lacks_geometry(scan: Scan) -> bool:
    """An array that was saved without its affine has none, or the identity."""
    return scan.affine is None or scan.axes is None or np.array_equal(np.abs(scan.affine), np.eye(4))


def turned_like(scan: Scan, other: Scan) -> Scan:
    """With its axes swapped and flipped to run as the other's do. No voxel changes its size."""
    if scan.affine is None or scan.axes is None or other.affine is None or len(scan.shape) < 3:
        return scan
    turn = orientations.ornt_transform(*map(orientations.io_orientation, (scan.affine, other.affine)))
    move = orientations.inv_ornt_aff(turn, scan.shape)
    pixels = orientations.apply_orientation(scan.pixels, turn)
    pixels = pixels.copy("K") if min(pixels.strides) < 0 else pixels
    return replace(scan, pixels=pixels, affine=scan.affine @ move, axes=triangle(scan.axes @ move[:3, :3]))


def from_ras(pixels: np.ndarray, scan: Scan) -> np.ndarray:
    """Pixels that were turned to RAS, turned back to the scan's orientation. Further axes may follow the three."""
    turn = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), orientations.io_orientation(scan.affine))
    return orientations.apply_orientation(pixels, turn)


def share_a_spacing(scan: Scan, other: Scan) -> bool:
    """Or one of them states none."""
    if scan.axes is None or other.axes is None:
        return True
    axes = min(len(scan.axes), len(other.axes))  # only one of two slices may state a thickness
    return np.allclose(scan.axes.diagonal()[:axes], other.axes.diagonal()[:axes], 1e-2)


def share_an_extent(scan: Scan, other: Scan) -> bool:
    """Roughly, whatever the order of their axes."""
    assert scan.axes is not None
    assert other.axes is not None
    extents = [
        np.sort(axes.diagonal()[: len(shape)] * shape)
        for axes, shape in ((scan.axes, scan.shape), (other.axes, other.shape))
    ]
    return np.allclose(extents[0], extents[1], 0.1)


def share_a_grid(scan: Scan, other: Scan) -> bool:
    if scan.shape != other.shape or lacks_geometry(scan) or lacks_geometry(other):
        return scan.shape == other.shape
    return bool((np.abs(_indices_in(scan, other) - np.eye(4)) @ [*(*scan.shape, 0)[:3], 1]).max() < _SAME_PLACE)


def share_a_place(scan: Scan, other: Scan) -> bool:
    """For two volumes with an affine: whether one holds the other's centre."""
    return _holds(scan, other) or _holds(other, scan)


def on_grid_of(scan: Scan, other: Scan, outside: float = 0) -> np.ndarray:
    """The scan's nearest pixels on the other's grid."""
    if share_a_grid(scan, other):
        return scan.pixels
    if not scan.has_a_place or not other.has_a_place or len(scan.shape) < 3:
        raise BadCase(
            f"{scan.path} is {scan.shape} and {other.path} is {other.shape}, and their headers do not say how to lay "
            "one over the other. Save them on one grid."
        )
    if not share_a_place(scan, other):
        raise BadCase(f"The headers of {scan.path} and {other.path} put them in different places. Repair them.")
    return resampled_onto(scan, other, outside)


def resampled_onto(scan: Scan, other: Scan, outside: float = 0) -> np.ndarray:
    """`on_grid_of` for two volumes whose headers are trusted, even where they put them apart."""
    from scipy import ndimage

    move = _indices_in(scan, other)
    return ndimage.affine_transform(
        scan.pixels, move[:3], output_shape=other.shape, order=0, mode="grid-constant", cval=outside
    )


def labels_laid_onto(scan: Scan, other: Scan) -> np.ndarray:
    """The scan's label map on the other's grid, without losing its thin parts.

    Resampling reads the labels only at the centres of the other's voxels, and a thin part may lie between those. So
    each labelled voxel also marks the other's voxel that holds its centre, unless that has a label already.
    """
    laid = resampled_onto(scan, other)
    for labels, centres in _centres_by_plane(Cutout.of(scan.pixels), scan, other):
        places = np.rint(centres).astype(int)
        is_inside = ((places >= 0) & (places < other.shape)).all(1)
        targets = tuple(places[is_inside].T)
        laid[targets] = np.where(laid[targets] > 0, laid[targets], labels[is_inside])
    return laid


def voxel_ratio(scan: Scan, other: Scan) -> float:
    """The volume of the scan's voxel, divided by that of the other's."""
    return abs(float(np.linalg.det(_indices_in(other, scan))))


def pixels_beyond(structure: Cutout, scan: Scan, other: Scan) -> float:
    """How much of a structure in the scan lies outside the other's grid, in the other's pixels."""
    count = 0
    for _, centres in _centres_by_plane(structure, scan, other):
        count += int(((centres < -0.5) | (centres >= np.array(other.shape) - 0.5)).any(1).sum())
    return count * voxel_ratio(scan, other)


def _centres_by_plane(structure: Cutout, scan: Scan, other: Scan) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The values of a structure's voxels in the scan, and their centres in the other's indices, as ``(voxels, 3)``.

    They come one plane at a time, since the centres of a whole organ would take much memory.
    """
    box = structure.box
    if box is None:
        return
    move = _indices_in(other, scan)
    across = np.stack(np.meshgrid(*(np.arange(side.start, side.stop) for side in box[1:]), indexing="ij"), -1)
    for index, plane in enumerate(structure.within(box), start=box[0].start):
        values = structure.pixels[index][box[1:]][plane]
        yield values, across[plane] @ move[:3, 1:3].T + index * move[:3, 0] + move[:3, 3]


def _holds(scan: Scan, other: Scan) -> bool:
    """Whether the other's centre lies inside the scan."""
    centre = (_indices_in(scan, other) @ [*(np.array(other.shape) - 1) / 2, 1])[:3]
    return bool(((centre > -0.5) & (centre < np.array(scan.shape) - 0.5)).all())


def _indices_in(scan: Scan, other: Scan) -> np.ndarray:
    """From the other's indices to the scan's."""
    assert scan.affine is not None
    return np.linalg.pinv(scan.affine) @ other.affine
