"""What all readers share: their errors, the limit on a file's size, units of length, and building a `Scan`."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.problems import BadCase

MOST_VOXELS = 2**30
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
NNUNETS_STAND_INS = (1, 1, 999)
"""The steps that nnU-Net gives to a picture. Beside a TIFF stack that has no spacing, it writes 1 for all three."""
_MILLIMETRES = {
    **dict.fromkeys(("", "mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
}


class BadFile(BadCase):
    """A file cannot be read as what it should be."""


def check_size(path: Path, shape: Iterable[int]) -> None:
    """Called with what a header claims, before any pixel is read."""
    voxels = math.prod(int(size) for size in shape)
    if voxels > MOST_VOXELS:
        raise BadFile(f"The header of {path} claims {voxels:,} voxels, and the limit is {MOST_VOXELS:,}.")


def not_one_image(path: Path, what: str) -> BadFile:
    """For a file that has further axes, which must never be added up as if they were slices."""
    return BadFile(f"{path} holds {what}, and not one 2D or 3D image. Save the one to measure in a file of its own.")


def millimetres_in(unit: str) -> float:
    """NaN if the unit is unknown.

    >>> millimetres_in("microns"), millimetres_in("pixel")
    (0.001, nan)
    """
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"), math.nan)


def affine_from(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """A 4 by 4 affine, also for a picture. ``steps`` has a column for each axis of the array."""
    space_dims, array_dims = steps.shape
    affine = np.eye(4)
    affine[:space_dims, :array_dims] = steps
    affine[:space_dims, 3] = origin
    if array_dims < space_dims:
        normal = np.cross(steps[:, 0], steps[:, 1])
        affine[:3, 2] = normal / np.linalg.norm(normal)
    return affine


def placed_scan(path: Path, pixels: np.ndarray, affine: np.ndarray, states_spacing: bool = True) -> Scan:
    """Unless the file ``states_spacing``, its affine is only what its library puts in the place of one."""
    if not states_spacing:
        return Scan(path, for_this_machine(pixels), affine)
    steps = affine[:3, : min(pixels.ndim, 3)]
    lengths = np.linalg.norm(steps, axis=0)
    if not np.isfinite(affine).all() or not (to_triangular_axes(steps).diagonal() > 0).all():
        raise BadFile(f"{path} states the spacing {lengths.tolist()}. Repair its header.")
    is_a_stand_in = 1 in pixels.shape and len(lengths) == 3 and np.allclose(np.sort(lengths), NNUNETS_STAND_INS)
    return Scan(path, for_this_machine(pixels), affine, to_triangular_axes(steps), has_stand_in_spacing=is_a_stand_in)


def for_this_machine(pixels: np.ndarray) -> np.ndarray:
    """Writable and in this machine's byte order, as torch needs."""
    return np.require(pixels, pixels.dtype.newbyteorder("="), "W")
