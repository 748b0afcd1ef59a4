"""A saved mask as whole labels, counted once. What is not a mask is refused."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.formats.endings import PICTURES, ending_of
from lightning_compass.files.scans import read_layers
from lightning_compass.measure.given.scans import LabelScan, Scan, count_label_pixels, to_label_dtype
from lightning_compass.measure.truths.mask_values import MaskValues, read_structure_labels
from lightning_compass.measure.truths.masks import as_grey
from lightning_compass.metrics.maps import BRIGHT

HIGHEST_LABEL = 2**16 - 1
"""Of a map in which each number is a structure."""
_LOSSY = (".jpg", ".jpeg", ".webp")
_FEWEST_GREYS = 32
"""A map with fewer values is never taken for a scan."""
_SAMPLED_PIXELS = 2**18
_FEW_STRAYS = 0.01
"""The share of a picture that may be grey anywhere."""
_WIDEST_EDGE = 11
"""In pixels, of the grey edge that resizing leaves around a structure."""
_MOVE_IT = (
    "It looks like a scan or a photograph. Move it, or pick the masks with a path pattern such as '{case}_mask.png'."
)


def read_label_maps(path: Path, labels: Collection[int] = (), has_objects: bool = False) -> list[LabelScan]:
    """One, or a layer for each set of segments if they overlap.

    Args:
        path: The file.
        labels: Those that it may hold. A picture with no other values has no grey edges.
        has_objects: The user has stated that each number is an object, so none is a grey edge.
    """
    return [_as_label_map(path, scan, labels, has_objects) for scan in read_layers(path)]


def _as_label_map(path: Path, scan: Scan, labels: Collection[int], has_objects: bool) -> LabelScan:
    levels = _levels_of(path, scan)
    may_have_grey_edges = ending_of(path) in PICTURES and not has_objects
    if may_have_grey_edges and not {*levels.values.tolist()} <= {0, *labels}:
        levels = _without_grey_edges(path, levels)

    if levels.whole is None or levels.is_divided or levels.whole[0] < 0:
        cause = "save it with no scaling" if scan.rounding else "resize them by nearest neighbour"
        raise _not_a_mask(path, levels, f"Labels are whole numbers from 0; {cause}.")
    if _is_a_scan(levels):
        raise _not_a_mask(path, levels, _MOVE_IT)

    counts = count_label_pixels(levels)
    highest = max(counts, default=0)
    if highest > HIGHEST_LABEL:
        return _numbered_from_1(scan, levels, counts)
    return LabelScan(replace(scan, pixels=to_label_dtype(levels.pixels, highest), has_colours=False), counts)


def _levels_of(path: Path, scan: Scan) -> MaskValues:
    pixels = as_grey(np.moveaxis(scan.pixels, -1, 0)) if scan.has_colours else scan.pixels
    if pixels is None:
        raise BadFile(f"{path} is in colour, which does not say what each label is. Save the labels as grey values.")
    try:
        levels = MaskValues.of(pixels)
    except ValueError as error:
        raise BadFile(f"{path} holds NaN or infinite values, so it is not a mask.") from error

    # nibabel scales floats that are saved under a header of bytes, so that labels come back a little off.
    nearest = levels.values.round()
    is_within_rounding = (np.abs(levels.values - nearest) <= 1.01 * scan.rounding).all()
    if levels.whole is None and scan.rounding < 0.5 and is_within_rounding and (np.diff(nearest) > 0).all():
        return replace(levels, whole=nearest)
    return levels


def _without_grey_edges(path: Path, levels: MaskValues) -> MaskValues:
    """A bright picture of one structure is cut at half."""
    if levels.values.tolist() == [0, 2**16 - 1]:
        return MaskValues.of((levels.pixels > 0) * np.uint8(BRIGHT))
    is_lossy = ending_of(path) in _LOSSY
    is_bright = len(levels.values) > 2 and 0.9 * BRIGHT < levels.values[-1] <= BRIGHT
    if not is_lossy and not is_bright:
        return levels
    try:
        inside = levels.where(read_structure_labels(levels, None)[0] == 1)
    except ValueError:  # greys that fill regions are labels of their own
        return levels
    if not _is_black_and_white(levels.pixels, inside, noise=16 if is_lossy else 5):
        raise _not_a_mask(path, levels, _MOVE_IT)
    return MaskValues.of(inside * np.uint8(BRIGHT))


def _is_black_and_white(pixels: np.ndarray, inside: np.ndarray, noise: int) -> bool:
    """A mask is grey only along its structure's edge, while a photograph is grey in most places."""
    from scipy import ndimage

    white = max(float(pixels.max()), 0.9 * BRIGHT)
    if ((pixels > noise) & (pixels < white - noise)).mean() > 0.5:
        return False
    is_grey = (pixels > 0.1 * white) & (pixels < 0.9 * white)
    if np.count_nonzero(is_grey) <= _FEW_STRAYS * pixels.size:
        return True
    solid = ndimage.grey_closing(inside, 3)  # or each dark grain of a photograph would make an edge
    is_at_an_edge = ndimage.maximum_filter(solid, _WIDEST_EDGE) & ~ndimage.minimum_filter(solid, _WIDEST_EDGE)
    stray_greys = np.count_nonzero(is_grey & ~is_at_an_edge)
    return bool(stray_greys <= max(np.count_nonzero(is_grey) / 3, _FEW_STRAYS * pixels.size))


def _is_a_scan(levels: MaskValues) -> bool:
    """Most neighbours within a label map's structures are equal, however many labels it has. A scan's are not."""
    if len(levels.values) < _FEWEST_GREYS:
        return False
    pixels = levels.pixels.squeeze()
    lines = pixels.T if pixels.flags.f_contiguous else pixels
    step = pixels.size // _SAMPLED_PIXELS | 1  # odd, so that it does not meet the same line in every slice
    lines = lines.reshape(-1, lines.shape[-1])[::step]
    left, right = lines[:, :-1], lines[:, 1:]
    are_marked = (left > 0) & (right > 0)
    return bool(np.count_nonzero(are_marked & (left == right)) < np.count_nonzero(are_marked) / 2)


def _numbered_from_1(scan: Scan, levels: MaskValues, counts: dict[int, int]) -> LabelScan:
    """Numbers that large only tell objects apart, and a table with a row for each would fill the memory."""
    has_background = levels.values[0] == 0
    pixels = np.searchsorted(levels.values, levels.pixels).astype(np.int32) + (not has_background)
    numbered = replace(scan, pixels=pixels, has_colours=False)
    return LabelScan(numbered, dict(enumerate(counts.values(), start=1)), has_large_numbers=True)


def _not_a_mask(path: Path, levels: MaskValues, remedy: str) -> BadFile:
    values = levels.values
    return BadFile(
        f"{path} holds {len(values)} values from {values[0]:g} to {values[-1]:g}, so it is not a mask. {remedy}"
    )
