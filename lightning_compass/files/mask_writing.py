"""Writing a mask so that a viewer lays it over the prediction that it came from.

Outlines and lesion maps get the geometry of the predicted mask's file, copied from its header where that is possible.
NIfTI, NRRD, MetaImage and TIFF stacks keep their format, a picture becomes a PNG, and all else becomes NIfTI. The
headers of NRRD and MetaImage are written by hand, which needs no optional library.
"""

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
from lightning_compass.files.formats.endings import METAIMAGE, NIFTI, NRRD, PICTURES, get_ending
from lightning_compass.files.formats.nrrd_header import NrrdHeader
from lightning_compass.measure.given.scans import Scan
from lightning_compass.metrics.maps import BRIGHT

Writer = Callable[[np.ndarray, Scan, Path], None]
"""Writes some pixels, with the geometry of a scan, to a path."""
_METAIMAGE_GEOMETRY = re.compile(
    r"NDims|DimSize|ElementS\w+|Offset|Origin|Position|Transform\w+|\w*Rotation|\w*Orientation|DistanceUnits"
)
"""The fields of a MetaImage header that describe its grid."""


def write_mask(mask: np.ndarray, like: Scan, folder: Path, name: str) -> None:
    """Write a boolean mask as 0 and 1, or in a picture as black and white. See `write_numbered_map` for the rest."""
    pixels = mask.view(np.uint8)
    if get_ending(Path(like.path)) in PICTURES:
        pixels = BRIGHT * pixels
    write_numbered_map(pixels, like, folder, name)


def write_numbered_map(pixels: np.ndarray, like: Scan, folder: Path, name: str) -> None:
    """Write a label map. An older file of that name is replaced only once the new one is complete.

    Args:
        pixels: Unsigned numbers of 8 or 16 bits, on the grid of ``like``.
        like: The scan whose file gives the geometry and the format.
        folder: Where to write.
        name: The file's name, without an ending.
    """
    ending, write = _choose_writer(get_ending(Path(like.path)), pixels.ndim)
    path = folder / f"{name}{ending}"
    with creating_draft(path, ending=ending) as draft:
        write(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False), like, draft)
        put_in_place(draft, path)


def _choose_writer(ending: str, dims: int) -> tuple[str, Writer]:
    """Return the ending and the writer for a mask whose source has this ending."""
    if ending in NIFTI:
        return ".nii.gz", _write_nifti
    if ending in NRRD:
        return ".nrrd", _write_nrrd
    if ending in METAIMAGE:
        return ".mha", _write_metaimage
    if ending in PICTURES and dims == 2:
        return ".png", _write_picture
    if ending in PICTURES:
        return ".tif", _write_stack
    return ".nii.gz", _write_nifti_from_geometry


def _write_nifti(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Write NIfTI under the source's own header, less its extensions, which may name the source's labels."""
    source = nibabel.load(like.path)
    assert isinstance(source, nibabel.Nifti1Image)
    image = type(source)(mask.reshape(source.shape), source.affine, source.header, dtype=mask.dtype)
    image.header.extensions.clear()
    nibabel.save(image, path)


def _write_nifti_from_geometry(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Write NIfTI for a source in another format. Analyze may state no position, and then gets the one of viewers."""
    affine = like.affine
    if affine is None:
        source = nibabel.load(like.path)
        assert isinstance(source, nibabel.AnalyzeImage)
        affine = source.affine
        mask = mask.reshape(source.shape)
    nibabel.save(nibabel.Nifti1Image(np.atleast_3d(mask), affine), path)


def _write_nrrd(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Write NRRD with the geometry of the source's spatial axes, and so without any axis of layers."""
    source = NrrdHeader.read(Path(like.path))
    header = {"type": mask.dtype.name, "dimension": str(len(source.spatial_axes)), "encoding": "gzip"}
    if mask.itemsize > 1:
        header["endian"] = "little"
    for key in ("space", "space dimension", "space origin", "space units"):
        header[key] = source.fields.get(key, "")
    for key in ("sizes", "space directions", "spacings", "units"):
        header[key] = " ".join(source.split_spatial_field(key))
    lines = [f"{key}: {value}\n" for key, value in header.items() if value]
    text = "".join(["NRRD0005\n", *lines, "\n"])
    path.write_bytes(text.encode() + gzip.compress(mask.tobytes("F"), compresslevel=6))


def _write_metaimage(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Write MetaImage in one file, with the fields of the source's header that describe its grid."""
    packed = zlib.compress(mask.tobytes("F"))
    source = metaimage.read_header(Path(like.path))
    header = {"ObjectType": "Image"}
    header |= {key: value for key, value in source.items() if _METAIMAGE_GEOMETRY.fullmatch(key)}
    header |= {"BinaryData": "True", "CompressedData": "True", "CompressedDataSize": str(len(packed))}
    header |= {"ElementType": "MET_UCHAR" if mask.itemsize == 1 else "MET_USHORT", "ElementDataFile": "LOCAL"}
    text = "".join(f"{key} = {value}\n" for key, value in header.items())
    path.write_bytes(text.encode("latin-1") + packed)


def _write_picture(mask: np.ndarray, like: Scan, path: Path) -> None:
    Image.fromarray(np.ascontiguousarray(mask.T)).save(path)


def _write_stack(mask: np.ndarray, like: Scan, path: Path) -> None:
    """Write a TIFF stack in ImageJ's form, which can hold a spacing."""
    resolution = None
    description: dict[str, str | float] = {"axes": "ZYX"}
    if like.axes is not None:
        step_x, step_y, step_z = (1000 * like.axes.diagonal()).tolist()  # in micrometres
        resolution = (1 / step_x, 1 / step_y)
        description |= {"spacing": step_z, "unit": "micron"}
    tifffile.imwrite(path, mask.T, imagej=True, compression="zlib", resolution=resolution, metadata=description)
