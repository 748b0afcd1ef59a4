"""What the file behind a loaded image really says about its pixel size. Loaders put 1 mm where it says nothing."""

import importlib.util
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lightning_compass.files.formats.common import millimetres_in
from lightning_compass.files.formats.endings import PICTURES
from lightning_compass.files.formats.nifti import MILLIMETRES_BY_UNIT_CODE
from lightning_compass.files.formats.nrrd_header import NrrdHeader

UNKNOWN = math.nan
_VOLUMES = (".nii", ".gz", ".hdr", ".img", ".mha", ".mhd", ".mgz", ".mgh", ".mnc", ".gipl", ".vtk", ".npy", ".npz")
_NRRD = (".nrrd", ".nhdr")
_SCREEN_AND_PRINT_DPI = (1, 72, 96, 100, 120, 144, 150, 200, 300, 600)


def axis_factors(meta: Mapping[str, Any], affine: np.ndarray) -> np.ndarray:
    """What turns each axis of the affine, as it was loaded, into millimetres; `UNKNOWN` for a placeholder.

    Args:
        meta: One case's metadata, from any of MONAI's readers.
        affine: Its linear part, square.
    """
    steps = np.linalg.norm(affine, axis=0)
    path = str(meta.get("filename_or_obj", ""))
    suffix = Path(path).suffix.lower()
    if "xyzt_units" in meta:
        return np.full(len(steps), _nifti_factor(meta, steps))
    if suffix in _NRRD or "space units" in meta:
        return nrrd_factors(path, affine, meta)
    if suffix in PICTURES:
        is_default = np.isclose(25.4 / steps[:, None], _SCREEN_AND_PRINT_DPI, rtol=1e-3).any(1)
        return np.where(_is_one(steps) | is_default, UNKNOWN, 1.0)
    if any(re.fullmatch(r"\d{4}\|?[\dA-Fa-f]{4}", str(key)) for key in meta):
        return _dicom_factors(meta, affine)
    if "spacing" in meta and suffix not in _VOLUMES and _is_one(steps).any() and not _is_whole_series(path, meta):
        return np.where(_is_one(steps), UNKNOWN, 1.0)  # DICOM, whose files often have no suffix
    return np.ones(len(steps))


def nrrd_factors(path: str, affine: np.ndarray, meta: Mapping[str, Any]) -> np.ndarray:
    """ITK drops the unit of an NRRD file and pynrrd its micro sign, so its header is read again."""
    header, steps = _nrrd_header(path), np.linalg.norm(affine, axis=0)
    if header and not header.keys() & {"space directions", "spacings"}:
        return np.full(len(steps), UNKNOWN)
    if names := _quoted(header.get("space units", "")) or meta.get("space units"):
        in_millimetres = np.array([millimetres_in(name) for name in names])[: len(affine), None] * affine[: len(names)]
        return np.linalg.norm(in_millimetres, axis=0) / steps
    names = _quoted(header.get("units", "")) or [meta.get(f"NRRD_units[{axis}]", "") for axis in range(len(steps))]
    return np.array([millimetres_in(name) for name in [*names, ""][: len(steps)]])


def _nifti_factor(meta: Mapping[str, Any], steps: np.ndarray) -> float:
    unit = int(meta["xyzt_units"]) & 7
    if not unit and not int(meta.get("qform_code", 1)) and not int(meta.get("sform_code", 1)) and _is_one(steps).all():
        return UNKNOWN
    is_converted = isinstance(meta["xyzt_units"], str)  # ITK, whose metadata is text, does that itself
    return 1.0 if is_converted else MILLIMETRES_BY_UNIT_CODE.get(unit, 1.0)


def _dicom_factors(meta: Mapping[str, Any], affine: np.ndarray) -> np.ndarray:
    steps, shape = np.linalg.norm(affine, axis=0), [int(size) for size in meta.get("spatial_shape", ())]
    is_itk = any("|" in str(key) for key in meta)
    frames = shape[2] if len(shape) > 2 else 1
    is_series = len(_tag(meta, "0028", "0030")) > 2 or "lastImagePositionPatient" in meta
    is_colour = frames in (3, 4) and int(np.nan_to_num(meta.get("original_channel_dim", 0))) == -1
    if not is_itk and frames > 1 and not is_series and not is_colour:
        return np.full(len(steps), UNKNOWN)  # pydicom's frames come first, where the affine has no axis for them

    factors = np.ones(len(steps))
    if _is_one(steps[:2]).all():
        rows, columns = [*(_tag(meta, "0028", "0030") or _tag(meta, "0018", "1164")), UNKNOWN, UNKNOWN][:2]
        is_swapped = is_itk or affine[0, 0] == 0
        factors[:2] = (columns, rows) if is_swapped else (rows, columns)
    if len(steps) > 2 and _is_one(steps[2]) and not ("lastImagePositionPatient" in meta and "00200037" in meta):
        gap, thickness = _tag(meta, "0018", "0088"), _tag(meta, "0018", "0050")
        # Frames may overlap or leave gaps, so their thickness can only confirm the reader's 1 mm.
        factors[2] = (
            abs(gap[0]) if gap else thickness[0] if thickness and (frames == 1 or thickness == [1]) else UNKNOWN
        )
    return factors


def _tag(meta: Mapping[str, Any], group: str, element: str) -> list[float]:
    if isinstance(text := meta.get(f"{group}|{element}"), str):
        return [float(each) for each in text.split("\\") if each.strip(" \0")]
    return [float(each) for each in meta.get(group + element, {}).get("Value", ())]


def _is_whole_series(path: str, meta: Mapping[str, Any]) -> bool:
    """ITK keeps no tags of a series. A position, or the files themselves, show that its 1 mm is real."""
    if not Path(path).is_dir():
        return False
    return bool(np.asarray(meta["original_affine"])[:-1, -1].any()) or _states_its_geometry(path)


@lru_cache(maxsize=1024)
def _states_its_geometry(folder: str) -> bool:
    if importlib.util.find_spec("pydicom") is None:
        return False
    import pydicom

    for path in sorted(Path(folder).iterdir()):
        with suppress(OSError, pydicom.errors.InvalidDicomError):
            tags = pydicom.dcmread(path, stop_before_pixels=True)
            return "PixelSpacing" in tags and "ImagePositionPatient" in tags
    return False


def _nrrd_header(path: str) -> dict[str, str]:
    try:
        return NrrdHeader.read(Path(path)).fields
    except (OSError, ValueError):
        return {}


def _quoted(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def _is_one(steps: Any) -> Any:
    return np.isclose(steps, 1, rtol=1e-6)
