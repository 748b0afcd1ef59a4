"""Reading NIfTI, Analyze and FreeSurfer's files, through nibabel.

A NIfTI header states its geometry up to three times: as the voxel sizes ``pixdim``, and as the two affines ``qform``
and ``sform``. These may disagree, and a wrong choice would make every volume wrong, so `_choose_affine` compares them.
The header may also name the labels, in an XML extension such as TotalSegmentator writes.
"""

import re
import struct
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np
from zlib_ng.gzip_ng import GzipNGFile

from lightning_compass.files.formats.common import build_scan, check_size, make_not_one_image_error
from lightning_compass.files.formats.endings import FREESURFER, get_ending
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.spacing import to_triangular_axes
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable

MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 1e-3}
"""NIfTI's codes for metres and micrometres. Any other code is taken for millimetres."""
_SPATIAL_UNIT_BITS = 0b111
"""The bits of ``xyzt_units`` that hold the unit of length. The others hold that of time."""
_MAX_PADDING_BYTES = 2**20
"""How far a file is read beyond its pixels, to reach the checksum of a compressed one."""
_DICOM_EXTENSION = 2
"""NIfTI's code for a header extension that holds DICOM tags."""
_LABEL = re.compile(r"""<Label\s[^<>]*?\bKey=["'](\d+)["'][^<>]*>(.*?)</Label>""", re.DOTALL)
"""One entry of a label table in XML. The groups are its number and its name."""
_CDATA = re.compile(r"\s*<!\[CDATA\[(.*)]]>\s*", re.DOTALL)
"""A name that XML quotes as it is, with nothing escaped."""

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
    """Read the file's one image, with the header's scaling applied to its values."""
    if get_ending(path) in FREESURFER:
        # nibabel would unpack all of such a file just to find the end of its header.
        with _open_unpacked(path) as file:
            check_size(path, struct.unpack(">4x4i", file.read(20)))  # the format's version, then four sizes
    image: Any = nibabel.load(path, mmap=False)
    check_size(path, image.shape)
    if any(size > 1 for size in image.shape[3:]):
        raise make_not_one_image_error(path, f"time points or channels, in the shape {tuple(map(int, image.shape))}")

    with _open_unpacked(path) as file:
        image.dataobj.file_like = file
        pixels = np.asanyarray(image.dataobj).reshape(image.shape[:3], order="F")
        file.read(_MAX_PADDING_BYTES)  # the checksum is at the end, and nibabel stops short of it

    if isinstance(image, nibabel.Nifti1Pair):
        scan = _build_nifti_scan(path, pixels, image)
    else:
        scan = build_scan(path, pixels, image.affine)
        if isinstance(image, nibabel.AnalyzeImage) and not Path(str(image.file_map["mat"].filename)).exists():
            scan = replace(scan, affine=None)  # without SPM's matrix, Analyze has a spacing and no position
    is_scaled = pixels.dtype.kind == "f" and image.get_data_dtype().kind in "iu"
    rounding = abs(float(image.dataobj.slope)) / 2 if is_scaled else 0.0
    return [replace(scan, rounding=rounding)]


def read_tables(path: Path) -> list[LabelTable]:
    """Read the label table in the header, if there is one, without the pixels."""
    table = _find_label_table(nibabel.load(path))
    return [] if table is None else [table]


def _open_unpacked(path: Path) -> IO[bytes]:
    """Open a file for its unpacked bytes. Unpacking is most of the command's time, and zlib-ng is faster than gzip."""
    if path.suffix.lower() in (".gz", ".mgz"):
        return GzipNGFile(path)  # type: ignore[return-value]
    return path.open("rb")


def _build_nifti_scan(path: Path, pixels: np.ndarray, image: Any) -> Scan:
    """Build the scan of a NIfTI file. A header with no unit, no affine and voxels of size 1 states no spacing."""
    header = image.header
    affine, doubts = _choose_affine(image, pixels.ndim)
    unit_code = int(header["xyzt_units"]) & _SPATIAL_UNIT_BITS
    states_geometry = bool(unit_code or header["qform_code"] or header["sform_code"])
    states_spacing = states_geometry or not np.allclose(header.get_zooms()[: pixels.ndim], 1)
    affine = affine.copy()
    affine[:3] *= MILLIMETRES_BY_UNIT_CODE.get(unit_code, 1.0)
    scan = build_scan(path, pixels, affine, states_spacing)
    return replace(scan, table=_find_label_table(image), doubts=doubts)


def _choose_affine(image: Any, dims: int) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """Return the affine to use, in the file's own unit, and a doubt if the rest of the header contradicts it."""
    header = image.header
    if not header["sform_code"]:
        return image.affine, ()

    sform = image.affine  # nibabel prefers the sform wherever there is one
    lengths = np.linalg.norm(sform[:3, :dims], axis=0)
    heights = to_triangular_axes(sform[:3, :dims]).diagonal()  # a tilted scan's pixdim may hold these instead
    pixdim = header.get_zooms()[:dims]
    if not np.allclose(lengths, pixdim, rtol=1e-3) and not np.allclose(heights, pixdim, rtol=1e-3):
        if header["qform_code"]:
            return image.get_qform(), (_QFORM_OVER_SFORM,)  # as ITK and MONAI take it
        return sform, (_SFORM_OVER_PIXDIM,)

    # A qform cannot hold a tilt, so it is no evidence against a tilted sform.
    is_tilted = not np.allclose(lengths, heights, rtol=1e-6)
    if header["qform_code"] and not is_tilted and _are_in_conflict(sform, image.get_qform(), header):
        return sform, (_SFORM_OVER_QFORM,)
    return sform, ()


def _are_in_conflict(sform: np.ndarray, qform: np.ndarray, header: Any) -> bool:
    """Return whether the sform and the qform contradict each other.

    If their codes name one space, they must agree to about a twentieth of a voxel. They may also lead to different
    spaces, such as the scanner's and an atlas's, but never to mirrored ones.
    """
    if header["sform_code"] == header["qform_code"]:
        return not np.allclose(sform, qform, atol=0.05 * max(header.get_zooms()[:3]))
    return bool(np.linalg.det(sform) * np.linalg.det(qform) < 0)


def _find_label_table(image: Any) -> LabelTable | None:
    """Find the last label table among the header's extensions.

    TotalSegmentator appends its own to those of the scan.
    """
    for extension in reversed(image.header.extensions):
        if extension.get_code() == _DICOM_EXTENSION:  # nibabel would parse it
            continue
        content = extension.get_content()
        if not isinstance(content, bytes):
            continue
        table = _parse_label_table(content.decode("utf-8", "replace"))
        if table is not None:
            return table
    return None


def _parse_label_table(text: str) -> LabelTable | None:
    """Read a label table from XML, by regular expressions, since a parser could be made to expand entities."""
    structures = {}
    for key, content in _LABEL.findall(text):
        quoted = _CDATA.fullmatch(content)
        name = quoted[1] if quoted else unescape(content)
        if int(key):
            structures[name.strip()] = [int(key)]
    return LabelTable(structures, is_in_header=True) if structures else None
