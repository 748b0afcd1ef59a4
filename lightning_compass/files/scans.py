"""One image file's pixels and geometry, through MONAI's readers. Axes are in nibabel's order: x, y and then z."""

import importlib.util
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.gzip_ng import GzipNGFile

from lightning_compass.files.names import from_extension, from_segments
from lightning_compass.inputs.affines import NoSpacing, file_spacing, triangle
from lightning_compass.inputs.headers import PICTURES
from lightning_compass.store.folder import LabelTable

MOST_VOXELS = 2**30
NIFTI, NRRD, METAIMAGE = (".nii.gz", ".nii"), (".seg.nrrd", ".nrrd", ".nhdr"), (".mha", ".mhd")
ENDINGS = (*NIFTI, *NRRD, *METAIMAGE, *PICTURES)
_MOST_PADDING = 2**20


class BadFile(ValueError):
    """One case cannot be measured, and the others still can."""


class MissingReader(ImportError):
    pass


@dataclass(frozen=True)
class Scan:
    """
    Attributes:
        pixels: A picture's colours follow its two axes.
        affine: From indices to RAS, in millimetres, 4 by 4; ``None`` for a picture.
        axes: As in `Grid`, in millimetres; ``None`` if the file states no spacing.
        table: The labels that its header names.
    """

    path: Path
    pixels: np.ndarray
    affine: np.ndarray | None = None
    axes: np.ndarray | None = None
    has_colours: bool = False
    table: LabelTable | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[:2] if self.has_colours else self.pixels.shape

    def with_dims(self, dims: int) -> "Scan":
        """A volume of one slice may stand for a picture."""
        if len(self.shape) == dims:
            return self
        if len(self.shape) < dims or self.shape[2] > 1:
            raise BadFile(f"{self.path} has the shape {self.shape}, and the other cases are {dims}D.")
        return replace(
            self, pixels=self.pixels[:, :, 0], axes=None if self.axes is None else triangle(self.axes[:, :2])
        )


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
    from monai.data import NibabelReader

    reader = NibabelReader(squeeze_non_spatial_dims=True, mmap=False)
    image = reader.read(path)
    _check_size(path, image.shape)
    # Unpacking is most of the command's time, and this is faster than Python's gzip.
    with GzipNGFile(path) if ending_of(path) == ".nii.gz" else path.open("rb") as file:
        image.dataobj.file_like = file
        pixels, meta = reader.get_data(image)
        file.read(_MOST_PADDING)  # the checksum is at the end, and nibabel stops short of it
    return replace(_with_geometry(path, pixels, meta), table=_nifti_table(image))


def _nifti_table(image: Any) -> LabelTable | None:
    contents = [each.get_content() for each in image.header.extensions[:1]]
    return from_extension(contents[0]) if contents and isinstance(contents[0], bytes) else None


def _nrrd(path: Path) -> Scan:
    import nrrd
    from monai.data import NrrdReader

    header = nrrd.read_header(str(path))
    _check_size(path, sizes := header["sizes"].tolist())
    if len(sizes) > 3:
        raise BadFile(f"{path} has the shape {tuple(sizes)}, as overlapping segments do. Export one label map.")
    image: Any = NrrdReader().read(path)
    image.header.setdefault("space directions", np.diag(image.header.get("spacings", np.ones(len(sizes)))))
    image.header.setdefault("space origin", np.zeros(len(sizes)))
    scan = _with_geometry(path, *NrrdReader(dtype=image.array.dtype).get_data(image))
    return replace(scan, table=from_segments(header))


def _metaimage(path: Path) -> Scan:
    from monai.data import ITKReader

    header = metaimage_header(path)
    _check_size(path, [*map(int, header["DimSize"].split()), int(header.get("ElementNumberOfChannels", 1))])
    reader = ITKReader()
    image = reader.read(path)
    pixels, meta = reader.get_data(image)
    scan = _with_geometry(path, pixels.copy("K"), meta)  # ITK frees its own with the image
    return scan if header.keys() & {"ElementSpacing", "ElementSize"} else replace(scan, axes=None)


def _picture(path: Path) -> Scan:
    from monai.data import PILReader

    reader, frames = PILReader(), []
    with reader.read(path) as image:
        _check_size(path, (*image.size, count := getattr(image, "n_frames", 1)))
        for frame in range(count):
            image.seek(frame)
            frames.append(reader.get_data(image)[0])
    pixels = frames[0] if count == 1 else np.stack(frames, axis=2)
    return Scan(path, _writable(pixels), has_colours=count == 1 and pixels.ndim == 3)


def _with_geometry(path: Path, pixels: np.ndarray, meta: dict[str, Any]) -> Scan:
    own, affine = np.asarray(meta["affine"], dtype=float), np.eye(4)
    affine[: len(own) - 1, : len(own) - 1], affine[: len(own) - 1, 3] = own[:-1, :-1], own[:-1, -1]
    try:
        axes = file_spacing(meta | {"filename_or_obj": str(path)}, pixels.shape[:3])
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
