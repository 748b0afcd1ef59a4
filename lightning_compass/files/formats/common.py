"""What the readers of all formats share.

Whatever its format, a file must be refused before it fills the memory, and its geometry must end up in millimetres and
in one coordinate system. Most readers end by calling `build_scan`.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.problems import BadCase

MAX_VOXELS = 2**30
"""The most voxels that a file may hold. A small damaged or compressed file could otherwise fill the memory."""
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Turns an affine in the coordinates of ITK and DICOM (left, posterior, superior) into one in nibabel's."""
NNUNET_STAND_IN_STEPS = (1, 1, 999)
"""The steps that nnU-Net gives to a picture. Beside a TIFF stack that has no spacing, it writes 1 for all three."""
_MILLIMETRES_BY_UNIT = {
    **dict.fromkeys(("", "mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
}
"""Keyed by a unit's name in lower case and without a final "s", which leaves "inche" of "inches"."""


class BadFile(BadCase):
    """Raised for a file that cannot be read as what it should be."""


def check_size(path: Path, shape: Iterable[int]) -> None:
    """Refuse a file whose header claims too many voxels. Call it before any pixel is read."""
    voxels = math.prod(int(size) for size in shape)
    if voxels > MAX_VOXELS:
        raise BadFile(f"The header of {path} claims {voxels:,} voxels, and the limit is {MAX_VOXELS:,}.")


def make_not_one_image_error(path: Path, what: str) -> BadFile:
    """Make the error for a file with further axes, which must never be added up as if they were slices."""
    return BadFile(f"{path} holds {what}, and not one 2D or 3D image. Save the one to measure in a file of its own.")


def get_millimetres_per_unit(unit: str) -> float:
    """Return the length of a unit in millimetres, or NaN if it is unknown. An empty unit stands for millimetres.

    >>> get_millimetres_per_unit("microns"), get_millimetres_per_unit("pixel")
    (0.001, nan)
    """
    return _MILLIMETRES_BY_UNIT.get(unit.strip().lower().removesuffix("s"), math.nan)


def build_affine(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Build a 4 by 4 affine, also for a picture. A picture that lies in 3D space gets its unit normal as a third axis.

    Args:
        steps: ``(axes of space, axes of the array)``. Each column is one step along an axis of the array.
        origin: ``(axes of space,)``. The position of the first voxel.
    """
    space_dims, array_dims = steps.shape
    affine = np.eye(4)
    affine[:space_dims, :array_dims] = steps
    affine[:space_dims, 3] = origin
    if array_dims < space_dims:
        normal = np.cross(steps[:, 0], steps[:, 1])
        affine[:3, 2] = normal / np.linalg.norm(normal)
    return affine


def build_scan(path: Path, pixels: np.ndarray, affine: np.ndarray, states_spacing: bool = True) -> Scan:
    """Build a `Scan` from a file's pixels and its affine.

    Args:
        path: The file.
        pixels: Its values, with the axes x, y and perhaps z.
        affine: The 4 by 4 matrix from indices to RAS, in millimetres.
        states_spacing: Whether the file states a spacing. If not, the affine is only its library's placeholder, and the
            scan gets no ``axes``.

    Raises:
        BadFile: If the stated geometry is not finite, or gives a voxel no size.
    """
    if not states_spacing:
        return Scan(path, as_native_array(pixels), affine)
    steps = affine[:3, : min(pixels.ndim, 3)]
    lengths = np.linalg.norm(steps, axis=0)
    if not np.isfinite(affine).all() or not (to_triangular_axes(steps).diagonal() > 0).all():
        raise BadFile(f"{path} states the spacing {lengths.tolist()}. Repair its header.")
    is_one_slice = 1 in pixels.shape and len(lengths) == 3
    is_a_stand_in = is_one_slice and np.allclose(np.sort(lengths), NNUNET_STAND_IN_STEPS)
    return Scan(path, as_native_array(pixels), affine, to_triangular_axes(steps), has_stand_in_spacing=is_a_stand_in)


def as_native_array(pixels: np.ndarray) -> np.ndarray:
    """Return the pixels writable and in this machine's byte order, as torch needs them."""
    return np.require(pixels, pixels.dtype.newbyteorder("="), "W")
