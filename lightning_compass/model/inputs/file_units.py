"""Finding what the file behind a loaded image really says about its pixel size.

Loaders put 1 mm where a file says nothing, and some drop its unit. For each axis this module gives a *factor*, which
turns the loaded affine into millimetres: 1 if the affine is right, 0.001 for micrometres, and `UNKNOWN` for a
placeholder.
"""

import importlib.util
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lightning_compass.files.formats.common import get_millimetres_per_unit
from lightning_compass.files.formats.endings import PICTURES
from lightning_compass.files.formats.nifti import MILLIMETRES_BY_UNIT_CODE
from lightning_compass.files.formats.nrrd_header import NrrdHeader

UNKNOWN = math.nan
"""The factor of an axis whose spacing the file does not state."""

_VOLUMES = (".nii", ".gz", ".hdr", ".img", ".mha", ".mhd", ".mgz", ".mgh", ".mnc", ".gipl", ".vtk", ".npy", ".npz")
"""The endings of formats that are not DICOM, and whose spacing is taken as it was loaded."""

_NRRD = (".nrrd", ".nhdr")

_SCREEN_AND_PRINT_DPI = (1, 72, 96, 100, 120, 144, 150, 200, 300, 600)
"""Resolutions that programs write into a picture by default, and that say nothing of the patient."""

_MILLIMETRES_PER_INCH = 25.4

_DICOM_TAG = re.compile(r"\d{4}\|?[\dA-Fa-f]{4}")
"""A key of DICOM metadata, as ITK writes it (``0028|0030``) or as pydicom does (``00280030``)."""

_PIXEL_SPACING = ("0028", "0030")
_IMAGER_PIXEL_SPACING = ("0018", "1164")
_SPACING_BETWEEN_SLICES = ("0018", "0088")
_SLICE_THICKNESS = ("0018", "0050")
_IMAGE_ORIENTATION_KEY = "00200037"


def find_axis_factors(meta: Mapping[str, Any], affine: np.ndarray) -> np.ndarray:
    """Return what turns each axis of the affine, as it was loaded, into millimetres. It is `UNKNOWN` for a placeholder.

    Args:
        meta: One case's metadata, from any of MONAI's readers.
        affine: The linear part of its affine, which is square.
    """
    steps = np.linalg.norm(affine, axis=0)
    path = str(meta.get("filename_or_obj", ""))
    suffix = Path(path).suffix.lower()
    if "xyzt_units" in meta:
        return np.full(len(steps), _find_nifti_factor(meta, steps))
    if suffix in _NRRD or "space units" in meta:
        return find_nrrd_factors(path, affine, meta)
    if suffix in PICTURES:
        is_default = np.isclose(_MILLIMETRES_PER_INCH / steps[:, None], _SCREEN_AND_PRINT_DPI, rtol=1e-3).any(1)
        return np.where(_is_one(steps) | is_default, UNKNOWN, 1.0)
    if any(_DICOM_TAG.fullmatch(str(key)) for key in meta):
        return _find_dicom_factors(meta, affine)

    may_be_dicom = "spacing" in meta and suffix not in _VOLUMES  # its files often have no suffix
    if may_be_dicom and _is_one(steps).any() and not _is_whole_series(path, meta):
        return np.where(_is_one(steps), UNKNOWN, 1.0)
    return np.ones(len(steps))


def find_nrrd_factors(path: str, affine: np.ndarray, meta: Mapping[str, Any]) -> np.ndarray:
    """Return the factors of an NRRD file. ITK drops its unit and pynrrd its micro sign, so its header is read again."""
    header = _read_nrrd_header(path)
    steps = np.linalg.norm(affine, axis=0)
    if header and not header.keys() & {"space directions", "spacings"}:
        return np.full(len(steps), UNKNOWN)

    # "space units" belong to the axes of space, which are the affine's rows.
    space_units = _split_quoted(header.get("space units", "")) or meta.get("space units")
    if space_units:
        row_factors = np.array([get_millimetres_per_unit(unit) for unit in space_units])
        in_millimetres = row_factors[: len(affine), None] * affine[: len(space_units)]
        return np.linalg.norm(in_millimetres, axis=0) / steps

    # "units" belong to the axes of the array.
    units = _split_quoted(header.get("units", ""))
    if not units:
        units = [meta.get(f"NRRD_units[{axis}]", "") for axis in range(len(steps))]
    return np.array([get_millimetres_per_unit(unit) for unit in [*units, ""][: len(steps)]])


def has_channels_last(meta: Mapping[str, Any]) -> bool:
    """Say whether MONAI took the file's last axis for channels, as it does in a colour picture."""
    return int(np.nan_to_num(meta.get("original_channel_dim", 0))) == -1


def _find_nifti_factor(meta: Mapping[str, Any], steps: np.ndarray) -> float:
    unit_code = int(meta["xyzt_units"]) & 7  # the higher bits are the unit of time
    states_nothing = not unit_code and not int(meta.get("qform_code", 1)) and not int(meta.get("sform_code", 1))
    if states_nothing and _is_one(steps).all():
        return UNKNOWN
    if isinstance(meta["xyzt_units"], str):  # ITK, whose metadata is text, has converted the unit itself
        return 1.0
    return MILLIMETRES_BY_UNIT_CODE.get(unit_code, 1.0)


def _find_dicom_factors(meta: Mapping[str, Any], affine: np.ndarray) -> np.ndarray:
    """Where the reader gave a step of 1 mm, look in the tags for the real one."""
    steps = np.linalg.norm(affine, axis=0)
    shape = meta.get("spatial_shape", ())
    frames = int(shape[2]) if len(shape) > 2 else 1
    is_itk = any("|" in str(key) for key in meta)
    has_last_position = "lastImagePositionPatient" in meta
    is_series = len(_read_tag(meta, _PIXEL_SPACING)) > 2 or has_last_position
    is_colour = frames in (3, 4) and has_channels_last(meta)
    if not is_itk and frames > 1 and not is_series and not is_colour:
        return np.full(len(steps), UNKNOWN)  # pydicom's frames come first, where the affine has no axis for them

    factors = np.ones(len(steps))
    if _is_one(steps[:2]).all():
        stated = _read_tag(meta, _PIXEL_SPACING) or _read_tag(meta, _IMAGER_PIXEL_SPACING)
        in_plane = [*stated, UNKNOWN, UNKNOWN][:2]
        is_swapped = is_itk or affine[0, 0] == 0
        if is_swapped:
            in_plane.reverse()
        factors[:2] = in_plane

    is_step_from_positions = has_last_position and _IMAGE_ORIENTATION_KEY in meta
    if len(steps) > 2 and _is_one(steps[2]) and not is_step_from_positions:
        factors[2] = _read_slice_step(meta, frames)
    return factors


def _read_slice_step(meta: Mapping[str, Any], frames: int) -> float:
    """Return the distance between DICOM slices in millimetres, or `UNKNOWN`."""
    gap = _read_tag(meta, _SPACING_BETWEEN_SLICES)
    thickness = _read_tag(meta, _SLICE_THICKNESS)
    if gap:
        return abs(gap[0])
    # Frames may overlap or leave gaps, so their thickness can only confirm the reader's 1 mm.
    if thickness and (frames == 1 or thickness == [1]):
        return thickness[0]
    return UNKNOWN


def _read_tag(meta: Mapping[str, Any], tag: tuple[str, str]) -> list[float]:
    """Return a DICOM tag's numbers, from ITK's text or pydicom's list."""
    group, element = tag
    text = meta.get(f"{group}|{element}")
    if isinstance(text, str):
        return [float(number) for number in text.split("\\") if number.strip(" \0")]
    return [float(number) for number in meta.get(group + element, {}).get("Value", ())]


def _is_whole_series(path: str, meta: Mapping[str, Any]) -> bool:
    """Say whether a DICOM series' 1 mm is real. ITK keeps no tags of a series, but a position or the files show it."""
    if not Path(path).is_dir():
        return False
    return bool(np.asarray(meta["original_affine"])[:-1, -1].any()) or _states_its_geometry(path)


@lru_cache(maxsize=1024)
def _states_its_geometry(folder: str) -> bool:
    """Say whether the first DICOM file in a folder states its spacing and its position."""
    if importlib.util.find_spec("pydicom") is None:
        return False
    import pydicom

    for path in sorted(Path(folder).iterdir()):
        with suppress(OSError, pydicom.errors.InvalidDicomError):
            tags = pydicom.dcmread(path, stop_before_pixels=True)
            return "PixelSpacing" in tags and "ImagePositionPatient" in tags
    return False


def _read_nrrd_header(path: str) -> dict[str, str]:
    try:
        return NrrdHeader.read(Path(path)).fields
    except (OSError, ValueError):
        return {}


def _split_quoted(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def _is_one(steps: Any) -> Any:
    return np.isclose(steps, 1, rtol=1e-6)
