"""Reading a file as a label map, and refusing what is not one.

A folder of masks may also hold a scan, a photograph or a map of probabilities, which would give a meaningless size
without any error. A real mask may have been altered on its way, too: scaled by nibabel, or given grey edges by JPEG or
by resizing. `read_label_maps` refuses the former and restores the latter, and counts each label's voxels once.
"""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.formats.endings import PICTURES, get_ending
from lightning_compass.files.scans import read_layers
from lightning_compass.measure.given.scans import LabelScan, Scan, count_label_pixels, to_label_dtype
from lightning_compass.measure.truths.mask_values import MaskValues, read_structure_labels
from lightning_compass.measure.truths.masks import as_grey
from lightning_compass.metrics.maps import BRIGHT

MAX_LABEL = 2**16 - 1
"""The highest label of a map in which each number is a structure. Higher numbers can only be those of objects."""
_LOSSY_ENDINGS = (".jpg", ".jpeg", ".webp")
"""The formats whose compression adds noise to a mask."""
_WHITE_OF_16_BITS = 2**16 - 1
_MIN_WHITE = 0.9 * BRIGHT
"""A picture whose highest value is above this may be white where its structure is."""
_LOSSY_NOISE = 16
"""How many greys the black or the white of a mask may be off in a lossy format."""
_LOSSLESS_NOISE = 5
"""The same in any other format."""
_MIN_VALUES_OF_A_SCAN = 32
"""A map with fewer values is never taken for a scan."""
_SAMPLED_PIXELS = 2**18
"""About so many pixels are looked at to tell a scan from a label map."""
_MAX_STRAY_SHARE = 0.01
"""The share of a picture that may be grey anywhere."""
_MAX_EDGE_WIDTH = 11
"""The width in pixels of the grey edge that resizing may leave around a structure."""
_LOOKS_LIKE_A_SCAN = (
    "It looks like a scan or a photograph. Move it, or pick the masks with a path pattern such as '{case}_mask.png'."
)


def read_label_maps(path: Path, labels: Collection[int] = (), has_objects: bool = False) -> list[LabelScan]:
    """Read a file as one label map, or as a layer for each set of segments if they overlap.

    Args:
        path: The file.
        labels: The labels that it may hold. A picture with no other values has no grey edges.
        has_objects: Whether the user has stated that each number is an object, so that none is a grey edge.

    Raises:
        BadFile: If the file cannot be read, or is not a mask.
    """
    return [_as_label_map(path, scan, labels, has_objects) for scan in read_layers(path)]


def _as_label_map(path: Path, scan: Scan, labels: Collection[int], has_objects: bool) -> LabelScan:
    """Check that one layer is a mask, and convert it to whole labels."""
    mask = _count_values(path, scan)
    may_have_grey_edges = get_ending(path) in PICTURES and not has_objects
    if may_have_grey_edges and not set(mask.values.tolist()).issubset([0, *labels]):
        mask = _binarise_grey_edges(path, mask)

    if mask.whole is None or mask.is_divided or mask.whole[0] < 0:
        remedy = "save it with no scaling" if scan.rounding else "resize them by nearest neighbour"
        raise _make_not_a_mask_error(path, mask, f"Labels are whole numbers from 0; {remedy}.")
    if _is_a_scan(mask):
        raise _make_not_a_mask_error(path, mask, _LOOKS_LIKE_A_SCAN)

    counts = count_label_pixels(mask)
    highest = max(counts, default=0)
    if highest > MAX_LABEL:
        return _renumber_from_1(scan, mask, counts)
    return LabelScan(replace(scan, pixels=to_label_dtype(mask.pixels, highest), has_colours=False), counts)


def _count_values(path: Path, scan: Scan) -> MaskValues:
    """Find a scan's distinct values, and the whole numbers that they stand for, if any."""
    pixels = as_grey(np.moveaxis(scan.pixels, -1, 0)) if scan.has_colours else scan.pixels
    if pixels is None:
        raise BadFile(f"{path} is in colour, which does not say what each label is. Save the labels as grey values.")
    try:
        mask = MaskValues.of(pixels)
    except ValueError as error:
        raise BadFile(f"{path} holds NaN or infinite values, so it is not a mask.") from error

    # nibabel scales floats that are saved under a header of bytes, so that labels come back a little off.
    nearest = mask.values.round()
    is_within_rounding = (np.abs(mask.values - nearest) <= 1.01 * scan.rounding).all()
    may_be_scaled_labels = mask.whole is None and scan.rounding < 0.5 and is_within_rounding
    if may_be_scaled_labels and (np.diff(nearest) > 0).all():  # no two values may become one label
        return replace(mask, whole=nearest)
    return mask


def _binarise_grey_edges(path: Path, mask: MaskValues) -> MaskValues:
    """Binarise a bright picture of one structure at half, to 0 and 255. A picture of labels is returned as it is.

    Raises:
        BadFile: If it is grey in too many places to be a mask.
    """
    if mask.values.tolist() == [0, _WHITE_OF_16_BITS]:
        return MaskValues.of((mask.pixels > 0) * np.uint8(BRIGHT))
    is_lossy = get_ending(path) in _LOSSY_ENDINGS
    is_bright = len(mask.values) > 2 and _MIN_WHITE < mask.values[-1] <= BRIGHT
    if not is_lossy and not is_bright:
        return mask
    try:
        label_of_each_value, _ = read_structure_labels(mask, None)
        inside = mask.where(label_of_each_value == 1)
    except ValueError:  # greys that fill regions are labels of their own
        return mask
    if not _is_black_and_white(mask.pixels, inside, noise=_LOSSY_NOISE if is_lossy else _LOSSLESS_NOISE):
        raise _make_not_a_mask_error(path, mask, _LOOKS_LIKE_A_SCAN)
    return MaskValues.of(inside * np.uint8(BRIGHT))


def _is_black_and_white(pixels: np.ndarray, inside: np.ndarray, noise: int) -> bool:
    """Tell a mask, which is grey only along its structure's edge, from a photograph, which is grey in most places.

    Args:
        pixels: The picture's greys.
        inside: The structure that binarising it gives.
        noise: How many greys a black or white pixel may be off.
    """
    from scipy import ndimage

    white = max(float(pixels.max()), _MIN_WHITE)
    if ((pixels > noise) & (pixels < white - noise)).mean() > 0.5:
        return False
    is_grey = (pixels > 0.1 * white) & (pixels < 0.9 * white)
    if np.count_nonzero(is_grey) <= _MAX_STRAY_SHARE * pixels.size:
        return True
    solid = ndimage.grey_closing(inside, 3)  # or each dark grain of a photograph would make an edge
    is_at_an_edge = ndimage.maximum_filter(solid, _MAX_EDGE_WIDTH) & ~ndimage.minimum_filter(solid, _MAX_EDGE_WIDTH)
    stray_greys = np.count_nonzero(is_grey & ~is_at_an_edge)
    return bool(stray_greys <= max(np.count_nonzero(is_grey) / 3, _MAX_STRAY_SHARE * pixels.size))


def _is_a_scan(mask: MaskValues) -> bool:
    """Tell a scan of whole numbers from a label map, by a sample of its lines of pixels.

    Most neighbours within a label map's structures are equal, however many labels it has. A scan's are not.
    """
    if len(mask.values) < _MIN_VALUES_OF_A_SCAN:
        return False
    pixels = mask.pixels.squeeze()
    lines = pixels.T if pixels.flags.f_contiguous else pixels  # so that reshaping makes no copy
    step = (pixels.size // _SAMPLED_PIXELS) | 1  # odd, so that it does not meet the same line in every slice
    lines = lines.reshape(-1, lines.shape[-1])[::step]
    left = lines[:, :-1]
    right = lines[:, 1:]
    are_marked = (left > 0) & (right > 0)
    return bool(np.count_nonzero(are_marked & (left == right)) < np.count_nonzero(are_marked) / 2)


def _renumber_from_1(scan: Scan, mask: MaskValues, counts: dict[int, int]) -> LabelScan:
    """Replace very large numbers by 1, 2 and so on, in their order.

    Numbers that large only tell objects apart, and a table with a row for each would fill the memory.
    """
    pixels = np.searchsorted(mask.values, mask.pixels).astype(np.int32)
    has_background = mask.values[0] == 0
    if not has_background:
        pixels += 1
    numbered = replace(scan, pixels=pixels, has_colours=False)
    return LabelScan(numbered, dict(enumerate(counts.values(), start=1)), has_large_numbers=True)


def _make_not_a_mask_error(path: Path, mask: MaskValues, remedy: str) -> BadFile:
    values = mask.values
    return BadFile(
        f"{path} holds {len(values)} values from {values[0]:g} to {values[-1]:g}, so it is not a mask. {remedy}"
    )
