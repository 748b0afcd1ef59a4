"""Writing a mask with the geometry of the file that it came from, and in that file's format where one is at hand."""

import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from PIL import Image

from lightning_compass._replacing import creating_draft, put_in_place
from lightning_compass.files.formats import metaimage
from lightning_compass.files.formats.endings import METAIMAGE, NIFTI, NRRD, PICTURES, ending_of
from lightning_compass.files.formats.nrrd_header import NrrdHeader
from lightning_compass.measure.given.scans import Scan
from lightning_compass.metrics.maps import BRIGHT

Writer = Callable[[np.ndarray, Scan, Path], None]
_METAIMAGE_GEOMETRY = re.compile(
    r"NDims|DimSize|ElementS\w+|Offset|Origin|Position|Transform\w+|\w*Rotation|\w*Orientation|DistanceUnits"
)


def write_mask(mask: np.ndarray, like: Scan, folder: Path, name: str) -> None:
    """A boolean mask, which in a picture is white. The other arguments are those of `write_numbered_map`."""
    pixels = mask.view(np.uint8)
    if ending_of(Path(like.path)) in PICTURES:
        pixels = BRIGHT * pixels
    write_numbered_map(pixels, like, folder, name)


def write_numbered_map(pixels: np.ndarray, like: Scan, folder: Path, name: str) -> None:
    """Unsigned numbers of 8 or 16 bits. ``name`` has no ending. An older file is replaced only by a whole one."""
    ending, write = _writer_for(ending_of(Path(like.path)), pixels.ndim)
    path = folder / f"{name}{ending}"
    with creating_draft(path, ending=ending) as draft:
        write(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False), like, draft)
        put_in_place(draft, path)


def _writer_for(ending: str, dims: int) -> tuple[str, Writer]:
    if ending in NIFTI:
        return ".nii.gz", _nifti
    if ending in NRRD:
        return ".nrrd", _nrrd
    if ending in METAIMAGE:
        return ".mha", _metaimage
    if ending in PICTURES:
        return (".png", _picture) if dims == 2 else (".tif", _stack)
    return ".nii.gz", _nifti_from_geometry


def _nifti(mask: np.ndarray, like: Scan, path: Path) -> None:
    source = nibabel.load(like.path)
    assert isinstance(source, nibabel.Nifti1Image)
    image = type(source)(mask.reshape(source.shape), source.affine, source.header, dtype=mask.dtype)
    image.header.extensions.clear()
    nibabel.save(image, path)


def _nifti_from_geometry(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Analyze may state no place, and nibabel then gives it the one that viewers do."""
    affine = like.affine
    if affine is None:
        source = nibabel.load(like.path)
        assert isinstance(source, nibabel.AnalyzeImage)
        affine, mask = source.affine, mask.reshape(source.shape)
    nibabel.save(nibabel.Nifti1Image(np.atleast_3d(mask), affine), path)


def _nrrd(mask: np.ndarray, like: Scan, path: Path) -> None:
    source = NrrdHeader.read(Path(like.path))
    header = {"type": mask.dtype.name, "dimension": str(len(source.spatial_axes)), "encoding": "gzip"}
    if mask.itemsize > 1:
        header["endian"] = "little"
    for key in ("space", "space dimension", "space origin", "space units"):
        header[key] = source.fields.get(key, "")
    for key in ("sizes", "space directions", "spacings", "units"):
        header[key] = " ".join(source.spatial_items(key))
    lines = [f"{key}: {value}\n" for key, value in header.items() if value]
    path.write_bytes("".join(["NRRD0005\n", *lines, "\n"]).encode() + gzip.compress(mask.tobytes("F"), 6))


def _metaimage(mask: np.ndarray, like: Scan, path: Path) -> None:
    packed = zlib.compress(mask.tobytes("F"))
    source = metaimage.read_header(Path(like.path))
    header = {"ObjectType": "Image"}
    header |= {key: value for key, value in source.items() if _METAIMAGE_GEOMETRY.fullmatch(key)}
    header |= {"BinaryData": "True", "CompressedData": "True", "CompressedDataSize": str(len(packed))}
    header |= {"ElementType": "MET_UCHAR" if mask.itemsize == 1 else "MET_USHORT", "ElementDataFile": "LOCAL"}
    path.write_bytes("".join(f"{key} = {value}\n" for key, value in header.items()).encode("latin-1") + packed)


def _picture(mask: np.ndarray, like: Scan, path: Path) -> None:
    Image.fromarray(np.ascontiguousarray(mask.T)).save(path)


def _stack(mask: np.ndarray, like: Scan, path: Path) -> None:
    """In ImageJ's form, which can hold a spacing."""
    resolution, description = None, {"axes": "ZYX"}
    if like.axes is not None:
        x, y, z = (1000 * like.axes.diagonal()).tolist()
        resolution, description = (1 / x, 1 / y), description | {"spacing": z, "unit": "micron"}
    tifffile.imwrite(path, mask.T, imagej=True, compression="zlib", resolution=resolution, metadata=description)
