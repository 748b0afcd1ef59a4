"""Comparing the grids of two scans, and bringing one to the orientation or onto the grid of the other.

A truth, an image or a member may have been saved in another orientation than its prediction, at another resolution, or
cropped. Reorienting only swaps and flips axes, and loses nothing. Resampling is by nearest neighbour, so that labels
stay labels.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel import orientations
from torch import Tensor

from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.metrics.boxes import Cutout
from lightning_compass.problems import BadCase

_MAX_GRID_OFFSET = 0.1
"""Two grids are the same if their corners are closer than this many voxels, which allows for a header's rounding."""
_SPACING_TOLERANCE = 1e-2
"""The relative difference up to which two spacings are the same."""
_EXTENT_TOLERANCE = 0.1
"""The relative difference up to which two scans cover the same extent."""
_CROP_MARGIN = 3
"""The empty voxels that a tool may leave on each side when it crops a mask to its content."""


def fills_its_box(labels: Tensor) -> bool:
    """Return whether the content comes close to every side of a label map, as it does after cropping."""
    depth = _CROP_MARGIN + 1
    for axis in sorted(range(labels.ndim), key=labels.stride, reverse=True):  # the quickest to look at come first
        size = labels.shape[axis]
        if size <= depth:
            continue
        if not labels.narrow(axis, 0, depth).any() or not labels.narrow(axis, size - depth, depth).any():
            return False
    return True


def lacks_geometry(scan: Scan) -> bool:
    """Return whether a scan was saved without its affine, and so has none or the identity."""
    return scan.affine is None or scan.axes is None or np.array_equal(np.abs(scan.affine), np.eye(4))


def reorient_like(scan: Scan, reference: Scan) -> Scan:
    """Swap and flip a volume's axes so that they run as the reference's do. No voxel changes its size."""
    if scan.affine is None or scan.axes is None or reference.affine is None or len(scan.shape) < 3:
        return scan
    orientation = orientations.io_orientation(scan.affine)
    reorientation = orientations.ornt_transform(orientation, orientations.io_orientation(reference.affine))
    to_old_indices = orientations.inv_ornt_aff(reorientation, scan.shape)
    pixels = orientations.apply_orientation(scan.pixels, reorientation)
    if min(pixels.strides) < 0:  # torch cannot take a flipped view
        pixels = pixels.copy("K")
    axes = to_triangular_axes(scan.axes @ to_old_indices[:3, :3])
    return replace(scan, pixels=pixels, affine=scan.affine @ to_old_indices, axes=axes)


def from_ras(pixels: np.ndarray, scan: Scan) -> np.ndarray:
    """Bring pixels that were reoriented to RAS back to the scan's orientation. Further axes may follow the three."""
    turn = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), orientations.io_orientation(scan.affine))
    return orientations.apply_orientation(pixels, turn)


def share_a_spacing(scan: Scan, reference: Scan) -> bool:
    """Return whether two scans have the same spacing, or one of them states none."""
    if scan.axes is None or reference.axes is None:
        return True
    dims = min(len(scan.axes), len(reference.axes))  # only one of two slices may state a thickness
    return np.allclose(scan.axes.diagonal()[:dims], reference.axes.diagonal()[:dims], _SPACING_TOLERANCE)


def share_an_extent(scan: Scan, reference: Scan) -> bool:
    """Return whether two scans have roughly the same sides in millimetres, in any order."""
    return np.allclose(_compute_sorted_sides(scan), _compute_sorted_sides(reference), _EXTENT_TOLERANCE)


def _compute_sorted_sides(scan: Scan) -> np.ndarray:
    assert scan.axes is not None
    return np.sort(scan.axes.diagonal()[: len(scan.shape)] * scan.shape)


def share_a_grid(scan: Scan, reference: Scan) -> bool:
    """Return whether two scans' voxels coincide. If either lacks a geometry, the same shape is enough."""
    if scan.shape != reference.shape:
        return False
    if lacks_geometry(scan) or lacks_geometry(reference):
        return True
    deviation = np.abs(_map_indices(source=reference, target=scan) - np.eye(4))
    far_corner = (*scan.shape, 0)[:3]
    return bool((deviation @ [*far_corner, 1]).max() < _MAX_GRID_OFFSET)


def overlap_in_space(scan: Scan, reference: Scan) -> bool:
    """Return whether one of two volumes holds the other's centre. Both must have an affine."""
    return _holds_centre(scan, reference) or _holds_centre(reference, scan)


def resample_onto(scan: Scan, reference: Scan, outside: float = 0) -> np.ndarray:
    """Return the scan's pixels on the reference's grid, with ``outside`` where the scan does not reach.

    Raises:
        BadCase: If the grids differ, and the headers do not say how to lay one over the other or put them apart.
    """
    if share_a_grid(scan, reference):
        return scan.pixels
    if not scan.has_a_place or not reference.has_a_place or len(scan.shape) < 3:
        raise BadCase(
            f"{scan.path} is {scan.shape} and {reference.path} is {reference.shape}, and their headers do not say how "
            "to lay one over the other. Save them on one grid."
        )
    if not overlap_in_space(scan, reference):
        raise BadCase(f"The headers of {scan.path} and {reference.path} put them in different places. Repair them.")
    return _resample(scan, reference, outside)


def _resample(scan: Scan, reference: Scan, outside: float = 0) -> np.ndarray:
    """Resample a volume on the reference's grid. The headers are trusted, even where they put the two apart."""
    from scipy import ndimage

    to_scan = _map_indices(source=reference, target=scan)
    return ndimage.affine_transform(
        scan.pixels, to_scan[:3], output_shape=reference.shape, order=0, mode="grid-constant", cval=outside
    )


def resample_keeping_thin_parts(scan: Scan, reference: Scan) -> np.ndarray:
    """Bring a label map onto the reference's grid without losing its thin parts.

    Resampling reads the labels only at the centres of the reference's voxels, and a thin part may lie between those. So
    each labelled voxel also marks the reference's voxel that holds its centre, unless that has a label already.
    """
    resampled = _resample(scan, reference)
    for labels, centres in _iterate_centres(Cutout.of(scan.pixels), scan, reference):
        indices = np.rint(centres).astype(int)
        is_inside = ((indices >= 0) & (indices < reference.shape)).all(1)
        targets = tuple(indices[is_inside].T)
        resampled[targets] = np.where(resampled[targets] > 0, resampled[targets], labels[is_inside])
    return resampled


def compute_voxel_ratio(scan: Scan, reference: Scan) -> float:
    """Compute the volume of the scan's voxel, divided by that of the reference's."""
    return abs(float(np.linalg.det(_map_indices(source=scan, target=reference))))


def count_voxels_beyond(structure: Cutout, scan: Scan, reference: Scan) -> float:
    """Measure how much of a structure in the scan lies outside the reference's grid, in the reference's voxels."""
    count = 0
    for _, centres in _iterate_centres(structure, scan, reference):
        is_beyond = (centres < -0.5) | (centres >= np.array(reference.shape) - 0.5)
        count += int(is_beyond.any(1).sum())
    return count * compute_voxel_ratio(scan, reference)


def _iterate_centres(structure: Cutout, scan: Scan, reference: Scan) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the values of a structure's voxels, and their centres ``(voxels, 3)`` in the reference's indices.

    They come one plane of the scan at a time, since the centres of a whole organ would take much memory.
    """
    box = structure.box
    if box is None:
        return
    to_reference = _map_indices(source=scan, target=reference)
    ranges = [np.arange(side.start, side.stop) for side in box[1:]]
    indices_in_plane = np.stack(np.meshgrid(*ranges, indexing="ij"), -1)
    for index, is_inside in enumerate(structure.within(box), start=box[0].start):
        values = structure.pixels[index][box[1:]][is_inside]
        in_plane = indices_in_plane[is_inside] @ to_reference[:3, 1:3].T
        yield values, in_plane + index * to_reference[:3, 0] + to_reference[:3, 3]


def _holds_centre(scan: Scan, reference: Scan) -> bool:
    """Return whether the reference's centre lies inside the scan."""
    reference_centre = (np.array(reference.shape) - 1) / 2
    centre = (_map_indices(source=reference, target=scan) @ [*reference_centre, 1])[:3]
    return bool(((centre > -0.5) & (centre < np.array(scan.shape) - 0.5)).all())


def _map_indices(source: Scan, target: Scan) -> np.ndarray:
    """Return the 4 by 4 matrix that takes indices in one scan to the indices of the same point in another."""
    assert target.affine is not None
    return np.linalg.pinv(target.affine) @ source.affine
