"""NIfTI, Analyze and FreeSurfer's files, through nibabel."""

import re
import struct
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np
from zlib_ng.gzip_ng import GzipNGFile

from lightning_compass.files.formats.common import check_size, not_one_image, placed_scan
from lightning_compass.files.formats.endings import FREESURFER, ending_of
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable

MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 1e-3}
_MOST_PADDING = 2**20
_DICOM_EXTENSION = 2
_LABEL = re.compile(r"""<Label\s[^<>]*?\bKey=["'](\d+)["'][^<>]*>(.*?)</Label>""", re.DOTALL)
_CDATA = re.compile(r"\s*<!\[CDATA\[(.*)]]>\s*", re.DOTALL)

_REPAIR = "If that is the wrong one, save the files again with one geometry."
_SFORM_OVER_PIXDIM = Problem(
    f"In some NIfTI headers the sform and pixdim give different voxel sizes, and the sform is used. {_REPAIR}"
)
_QFORM_OVER_SFORM = Problem(
    f"In some NIfTI headers the sform gives other voxel sizes than pixdim and the qform, which are used. {_REPAIR}"
)
_SFORM_OVER_QFORM = Problem(
    f"In some NIfTI headers the sform and the qform give different places, and the sform is used. {_REPAIR}"
)


def read_layers(path: Path) -> list[Scan]:
    if ending_of(path) in FREESURFER:
        # nibabel would unpack all of such a file just to find the end of its header.
        with _unpacked(path) as file:
            check_size(path, struct.unpack(">4x4i", file.read(20)))
    image: Any = nibabel.load(path, mmap=False)
    check_size(path, image.shape)
    if any(size > 1 for size in image.shape[3:]):
        raise not_one_image(path, f"time points or channels, in the shape {tuple(map(int, image.shape))}")

    with _unpacked(path) as file:
        image.dataobj.file_like = file
        pixels = np.asanyarray(image.dataobj).reshape(image.shape[:3], order="F")
        file.read(_MOST_PADDING)  # the checksum is at the end, and nibabel stops short of it

    if isinstance(image, nibabel.Nifti1Pair):
        scan = _nifti_scan(path, pixels, image)
    else:
        scan = placed_scan(path, pixels, image.affine)
        if isinstance(image, nibabel.AnalyzeImage) and not Path(str(image.file_map["mat"].filename)).exists():
            scan = replace(scan, affine=None)  # without SPM's matrix, Analyze has a spacing and no place
    is_scaled = pixels.dtype.kind == "f" and image.get_data_dtype().kind in "iu"
    return [replace(scan, rounding=abs(float(image.dataobj.slope)) / 2 if is_scaled else 0.0)]


def read_tables(path: Path) -> list[LabelTable]:
    table = _label_table(nibabel.load(path))
    return [] if table is None else [table]


def _unpacked(path: Path) -> IO[bytes]:
    """Unpacking is most of the command's time, and zlib-ng is faster than Python's gzip."""
    if path.suffix.lower() in (".gz", ".mgz"):
        return GzipNGFile(path)  # type: ignore[return-value]
    return path.open("rb")


def _nifti_scan(path: Path, pixels: np.ndarray, image: Any) -> Scan:
    header = image.header
    affine, doubt = _choose_affine(image, pixels.ndim)
    unit_code = int(header["xyzt_units"]) & 7
    states_geometry = bool(unit_code or header["qform_code"] or header["sform_code"])
    states_spacing = states_geometry or not np.allclose(header.get_zooms()[: pixels.ndim], 1)
    affine = affine.copy()
    affine[:3] *= MILLIMETRES_BY_UNIT_CODE.get(unit_code, 1.0)
    scan = placed_scan(path, pixels, affine, states_spacing)
    return replace(scan, table=_label_table(image), doubts=() if doubt is None else (doubt,))


def _choose_affine(image: Any, dims: int) -> tuple[np.ndarray, Problem | None]:
    """A header states its geometry up to three times. Returns the affine to use, and how the others contradict it."""
    header, sform = image.header, image.affine
    if not header["sform_code"]:
        return image.affine, None

    lengths = np.linalg.norm(sform[:3, :dims], axis=0)
    heights = to_triangular_axes(sform[:3, :dims]).diagonal()  # a tilted scan's pixdim may hold these instead
    pixdim = header.get_zooms()[:dims]
    if not np.allclose(lengths, pixdim, rtol=1e-3) and not np.allclose(heights, pixdim, rtol=1e-3):
        if header["qform_code"]:
            return image.get_qform(), _QFORM_OVER_SFORM  # as ITK and MONAI take it
        return sform, _SFORM_OVER_PIXDIM

    # A qform cannot hold a tilt, so it is no witness against a tilted sform.
    is_tilted = not np.allclose(lengths, heights, rtol=1e-6)
    if header["qform_code"] and not is_tilted and _lie_apart(sform, image.get_qform(), header):
        return sform, _SFORM_OVER_QFORM
    return sform, None


def _lie_apart(sform: np.ndarray, qform: np.ndarray, header: Any) -> bool:
    """The two may lead to different spaces, such as the scanner's and an atlas's, but never to mirrored ones."""
    if header["sform_code"] == header["qform_code"]:
        return not np.allclose(sform, qform, atol=0.05 * max(header.get_zooms()[:3]))
    return bool(np.linalg.det(sform) * np.linalg.det(qform) < 0)


def _label_table(image: Any) -> LabelTable | None:
    """TotalSegmentator appends its table to whatever extensions the scan had, so the last one counts."""
    for extension in reversed(image.header.extensions):
        if extension.get_code() == _DICOM_EXTENSION:  # nibabel would parse it
            continue
        content = extension.get_content()
        if isinstance(content, bytes) and (table := _table_in_xml(content.decode("utf-8", "replace"))):
            return table
    return None


def _table_in_xml(text: str) -> LabelTable | None:
    """It is matched and not parsed, so that no entity can be expanded."""
    structures = {}
    for key, content in _LABEL.findall(text):
        quoted = _CDATA.fullmatch(content)
        name = quoted[1] if quoted else unescape(content)
        if int(key):
            structures[name.strip()] = [int(key)]
    return LabelTable(structures, is_in_header=True) if structures else None
