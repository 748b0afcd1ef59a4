"""Writing a mask in the format, and with the geometry, of the file that it came from."""

import re
import zlib
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

from lightning_compass._replacing import draft_for, put_in_place
from lightning_compass.files.scans import METAIMAGE, NIFTI, NRRD, ending_of, metaimage_header

_NRRD_GEOMETRY = ("space", "space dimension", "space directions", "space origin", "space units", "spacings", "units")
_METAIMAGE_GEOMETRY = re.compile(
    r"NDims|DimSize|ElementS\w+|Offset|Origin|Position|Transform\w+|\w*Rotation|\w*Orientation"
)


def write_mask(mask: np.ndarray, like: Path, folder: Path, name: str) -> None:
    """``name`` has no ending. An older file is replaced only by a whole one."""
    ending, write = _writer_for(ending_of(like), mask.ndim)
    path = folder / f"{name}{ending}"
    with draft_for(path, ending=ending) as draft:
        write(mask.view(np.uint8), like, draft)
        put_in_place(draft, path)


def _writer_for(ending: str, dims: int) -> tuple[str, Callable[[np.ndarray, Path, Path], None]]:
    if ending in NIFTI:
        return ".nii.gz", _nifti
    if ending in NRRD:
        return ".nrrd", _nrrd
    return (".mha", _metaimage) if ending in METAIMAGE else (".png" if dims == 2 else ".tif", _picture)


def _nifti(mask: np.ndarray, like: Path, path: Path) -> None:
    source = nibabel.load(like)
    assert isinstance(source, nibabel.Nifti1Image)
    image = type(source)(mask.reshape(source.shape), source.affine, source.header, dtype=np.uint8)
    image.header.extensions.clear()
    nibabel.save(image, path)


def _nrrd(mask: np.ndarray, like: Path, path: Path) -> None:
    import nrrd

    header = nrrd.read_header(str(like))
    nrrd.write(str(path), mask.reshape(header["sizes"]), {key: header[key] for key in _NRRD_GEOMETRY if key in header})


def _metaimage(mask: np.ndarray, like: Path, path: Path) -> None:
    packed = zlib.compress(mask.tobytes("F"))
    header = {"ObjectType": "Image"}
    header |= {key: each for key, each in metaimage_header(like).items() if _METAIMAGE_GEOMETRY.fullmatch(key)}
    header |= {"BinaryData": "True", "CompressedData": "True", "CompressedDataSize": str(len(packed))}
    header |= {"ElementType": "MET_UCHAR", "ElementDataFile": "LOCAL"}
    path.write_bytes("".join(f"{key} = {each}\n" for key, each in header.items()).encode("latin-1") + packed)


def _picture(mask: np.ndarray, like: Path, path: Path) -> None:
    first, *others = (Image.fromarray(255 * page) for page in np.atleast_3d(mask).T)
    first.save(path, save_all=bool(others), append_images=others, compression="tiff_lzw")
