"""One image file's pixels and geometry. Axes are in nibabel's order: x, y and then z."""

import importlib.util
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.gzip_ng import GzipNGFile

from lightning_compass.files.affines import NoSpacing, file_spacing
from lightning_compass.files.headers import PICTURES
from lightning_compass.files.names import from_extension, from_segments
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import BadCase, MissingReader
from lightning_compass.store.folder import LabelTable

MOST_VOXELS = 2**30
NIFTI, NRRD, METAIMAGE = (".nii.gz", ".nii"), (".seg.nrrd", ".nrrd", ".nhdr"), (".mha", ".mhd")
ENDINGS = (*NIFTI, *NRRD, *METAIMAGE, *PICTURES)
_MOST_PADDING = 2**20
_LPS = "left-posterior-superior"


class BadFile(BadCase):
    """A file cannot be read as what it should be."""


def ending_of(path: Path) -> str:
    """Empty if it is no image."""
    return next((each for each in ENDINGS if path.name.lower().endswith(each)), "")


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(ending_of(path))]


def read_scan(path: Path) -> Scan:
    read, module, package = _reader_for(ending_of(path))
    if importlib.util.find_spec(module) is None:
        raise MissingReader(f"Reading {path.name} needs the package {package}. Run: pip install {package}")
    try:
        scan = read(path)
    except BadFile:
        raise
    except Exception as error:  # each reader has its own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise BadFile(f"{path} is damaged, or not what its ending says ({cause}).") from error
    if len(scan.shape) not in (2, 3) or not scan.pixels.size or scan.pixels.dtype.kind not in "biuf":
        raise BadFile(f"{path} holds {scan.pixels.dtype} of the shape {scan.shape}, and not one 2D or 3D image.")
    return scan


def table_in_header(path: Path) -> LabelTable | None:
    """Without reading the pixels. A damaged file has none, and is named when it is read."""
    with suppress(Exception):
        if ending_of(path) in NIFTI:
            return _nifti_table(importlib.import_module("nibabel").load(path))
        if ending_of(path) in NRRD:
            return from_segments(importlib.import_module("nrrd").read_header(str(path)))
    return None


def metaimage_header(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        head = file.read(2**16).partition(b"ElementDataFile")[0].decode("latin-1")
    return dict(re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)\s*$", head, re.MULTILINE))


def _reader_for(ending: str) -> tuple[Callable[[Path], Scan], str, str]:
    """With the module that it needs, and that module's package."""
    if ending in NIFTI:
        return _nifti, "nibabel", "nibabel"
    if ending in NRRD:
        return _nrrd, "nrrd", "pynrrd"
    return (_metaimage, "itk", "itk") if ending in METAIMAGE else (_picture, "PIL", "pillow")


def _nifti(path: Path) -> Scan:
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    _check_size(path, image.shape)
    # Unpacking is most of the command's time, and this is faster than Python's gzip.
    with GzipNGFile(path) if ending_of(path) == ".nii.gz" else path.open("rb") as file:
        image.dataobj.file_like = file
        pixels = np.asanyarray(image.dataobj)
        file.read(_MOST_PADDING)  # the checksum is at the end, and nibabel stops short of it
    pixels = pixels.squeeze(tuple(axis for axis in range(3, pixels.ndim) if pixels.shape[axis] == 1))
    header = {key: image.header[key] for key in ("xyzt_units", "qform_code", "sform_code")}
    return replace(_with_geometry(path, pixels, _nifti_affine(image), header), table=_nifti_table(image))


def _nifti_affine(image: Any) -> np.ndarray:
    """Where the sform's steps disagree with ``pixdim``, the qform counts, as it does for the callback under MONAI."""
    axes = min(len(image.shape), 3)
    steps = np.linalg.norm(image.affine[:axes, :axes], axis=0)
    stated = image.header.get_zooms()[:axes]
    if len(image.shape) > 4 or not image.header["sform_code"] or np.allclose(steps, stated):
        return image.affine
    qform = image.get_qform()
    return qform if np.allclose(np.linalg.norm(qform[:axes, :axes], axis=0), stated) else image.affine


def _nifti_table(image: Any) -> LabelTable | None:
    contents = [each.get_content() for each in image.header.extensions[:1]]
    return from_extension(contents[0]) if contents and isinstance(contents[0], bytes) else None


def _nrrd(path: Path) -> Scan:
    import nrrd

    header = nrrd.read_header(str(path))
    _check_size(path, sizes := header["sizes"].tolist())
    if len(sizes) > 3:
        raise BadFile(f"{path} has the shape {tuple(sizes)}, as overlapping segments do. Export one label map.")
    pixels = nrrd.read(str(path))[0]
    steps = header.get("space directions", np.diag(header.get("spacings", np.ones(len(sizes)))))
    affine = _affine_from(steps.T, header.get("space origin", np.zeros(len(sizes))))
    if header.get("space", _LPS) == _LPS:
        affine[:2] *= -1
    return replace(_with_geometry(path, pixels, affine, dict(header)), table=from_segments(header))


def _metaimage(path: Path) -> Scan:
    import itk

    header = metaimage_header(path)
    _check_size(path, [*map(int, header["DimSize"].split()), int(header.get("ElementNumberOfChannels", 1))])
    image = itk.imread(str(path))
    pixels = itk.array_from_image(image).T
    if image.GetNumberOfComponentsPerPixel() > 1:
        pixels = np.moveaxis(pixels, 0, -1)
    steps = itk.array_from_matrix(image.GetDirection()) * np.asarray(image.GetSpacing())
    affine = _affine_from(steps[:3, :3], np.asarray(image.GetOrigin())[:3])
    affine[:2] *= -1  # ITK's space is LPS
    scan = _with_geometry(path, pixels, affine, {})
    return scan if header.keys() & {"ElementSpacing", "ElementSize"} else replace(scan, axes=None)


def _picture(path: Path) -> Scan:
    from PIL import Image

    frames = []
    with Image.open(path) as image:
        _check_size(path, (*image.size, count := getattr(image, "n_frames", 1)))
        for frame in range(count):
            image.seek(frame)
            frames.append(np.asarray(image).swapaxes(0, 1))
    pixels = frames[0] if count == 1 else np.stack(frames, axis=2)
    return Scan(path, _writable(pixels), has_colours=count == 1 and pixels.ndim == 3)


def _affine_from(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """``steps`` has a column for each axis."""
    affine = np.eye(len(steps) + 1)
    affine[:-1, :-1] = steps
    affine[:-1, -1] = origin
    return affine


def _with_geometry(path: Path, pixels: np.ndarray, own: np.ndarray, header: dict[str, Any]) -> Scan:
    """``own`` is the file's affine, in its unit, and ``header`` has the fields that say which unit that is."""
    affine = np.eye(4)
    affine[: len(own) - 1, : len(own) - 1], affine[: len(own) - 1, 3] = own[:-1, :-1], own[:-1, -1]
    try:
        axes = file_spacing(
            header | {"affine": own, "original_affine": own, "filename_or_obj": str(path)}, pixels.shape[:3]
        )
    except NoSpacing:
        return Scan(path, _writable(pixels), affine)
    if not (np.isfinite(axes).all() and (axes.diagonal() > 0).all()):
        raise BadFile(f"{path} states the spacing {axes.diagonal().tolist()}. Repair its header.")
    affine[:3] *= np.linalg.norm(axes[:, 0]) / np.linalg.norm(affine[:3, 0])  # from the file's unit
    return Scan(path, _writable(pixels), affine, axes)


def _writable(pixels: np.ndarray) -> np.ndarray:
    """And in this machine's byte order, as torch needs."""
    return np.require(pixels, pixels.dtype.newbyteorder("="), "W")


def _check_size(path: Path, shape: Sequence[int]) -> None:
    if (voxels := math.prod(map(int, shape))) > MOST_VOXELS:
        raise BadFile(f"The header of {path} claims {voxels:,} voxels, and the limit is {MOST_VOXELS:,}.")
