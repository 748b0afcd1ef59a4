"""Reading NRRD files, and the segmentations that 3D Slicer saves in them.

The geometry and the segments' names come from our own `NrrdHeader`. The pixels come from pynrrd or SimpleITK,
whichever is installed.
"""

import io
import math
import re
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
from zlib_ng.gzip_ng import GzipNGFile

from lightning_compass._optional import import_if_installed
from lightning_compass.files.formats.common import build_scan, check_size, make_not_one_image_error
from lightning_compass.files.formats.itk_images import read_with_itk
from lightning_compass.files.formats.nrrd_header import NrrdHeader
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import MissingReader, Problem
from lightning_compass.store.folder import LabelTable, Structures

_MAX_PIXEL_BYTES = 8
"""The size of NRRD's widest type of number."""
_PIXELS_LIE_ELSEWHERE = {"data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip"}
"""The fields by which a header says that the pixels do not follow it directly."""
_DIRECTIONS_OVER_SPACINGS = Problem(
    "In some NRRD headers the fields 'space directions' and 'spacings' give different voxel sizes, and the first is "
    "used. If that is the wrong one, save the files again with one geometry."
)


def read_layers(path: Path) -> list[Scan]:
    """Read the file's image. Slicer puts segments that overlap into separate layers, along an axis of their own."""
    header = NrrdHeader.read(path)
    check_size(path, header.sizes)
    shape = [header.sizes[axis] for axis in header.spatial_axes]
    layer_count = math.prod(header.sizes) // math.prod(shape)
    is_from_slicer = any(key.startswith(("Segmentation_", "Segment0_")) for key in header.fields)
    if layer_count > 1 and not is_from_slicer:
        raise make_not_one_image_error(path, f"time points or channels, in the shape {tuple(header.sizes)}")

    affine = header.affine
    states_spacing = not np.isnan(affine).any()
    if not states_spacing:
        affine = np.eye(4)
    doubts = (_DIRECTIONS_OVER_SPACINGS,) if _has_two_spacings(header) else ()
    tables = _read_segment_tables(header)
    scans = []
    pixels_by_layer = _read_pixels(path, header).reshape(layer_count, *shape, order="F")
    for layer, pixels in enumerate(pixels_by_layer):
        scan = build_scan(path, pixels, affine, states_spacing)
        table = tables.get(layer, LabelTable({}, is_in_header=True)) if tables else None
        scans.append(replace(scan, table=table, doubts=doubts, is_cropped=is_from_slicer))
    return scans


def read_tables(path: Path) -> list[LabelTable]:
    """Read the names of each layer's segments, without the pixels."""
    return list(_read_segment_tables(NrrdHeader.read(path)).values())


def _read_pixels(path: Path, header: NrrdHeader) -> np.ndarray:
    """Read the pixels, with any axis of layers first.

    pynrrd is preferred, since ITK does not notice damage in compressed pixels.
    """
    pynrrd = import_if_installed("nrrd")
    if pynrrd is not None:
        other_axes = [axis for axis in range(len(header.sizes)) if axis not in header.spatial_axes]
        return _read_with_pynrrd(pynrrd, path, header).transpose(*other_axes, *header.spatial_axes)
    # ITK's own package cannot read Slicer's layers.
    if import_if_installed("SimpleITK") is not None:
        image = read_with_itk(path)
        if image is not None:
            return image.pixels
    raise MissingReader(
        f"Reading {path.name} needs the package pynrrd or SimpleITK. Run: pip install pynrrd, or pip install SimpleITK"
    )


def _read_with_pynrrd(pynrrd: ModuleType, path: Path, header: NrrdHeader) -> np.ndarray:
    """Read the pixels with their axes in the header's order.

    zlib-ng is three times as fast as pynrrd's own unpacking. So where gzipped pixels follow the header, they are
    unpacked here, and pynrrd is only given one dummy pixel to read, which shows their type and byte order.
    """
    if header.fields["encoding"] not in ("gzip", "gz") or header.fields.keys() & _PIXELS_LIE_ELSEWHERE:
        return pynrrd.read(str(path))[0]
    one_pixel = header.fields | {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
    dtype = pynrrd.read_data(one_pixel, io.BytesIO(bytes(_MAX_PIXEL_BYTES))).dtype
    pixels = np.empty(math.prod(header.sizes), dtype)
    with path.open("rb") as file:
        file.seek(header.length)
        unpacked = GzipNGFile(fileobj=file)
        byte_count = unpacked.readinto(pixels.view(np.uint8).data)
        if byte_count < pixels.nbytes or unpacked.read(1):
            raise ValueError("it does not hold as many pixels as its header says")
    return pixels.reshape(header.sizes, order="F")


def _has_two_spacings(header: NrrdHeader) -> bool:
    """Return whether the fields ``space directions`` and ``spacings`` both give the voxel's size, and disagree."""
    if "space directions" not in header.fields or np.isnan(header.spacings).any():
        return False
    return not np.allclose(np.linalg.norm(header.directions, axis=0), np.abs(header.spacings), rtol=1e-3)


def _read_segment_tables(header: NrrdHeader) -> dict[int, LabelTable]:
    """Return a table of segments by each layer's index. There are none unless Slicer wrote the file."""
    fields = header.fields
    numbers = set()
    for key in fields:
        match = re.fullmatch(r"Segment(\d+)_(Name|LabelValue)", key)
        if match is not None:
            numbers.add(int(match[1]))
    layers: dict[int, Structures] = {}
    for number in sorted(numbers):
        name = fields.get(f"Segment{number}_Name", f"Segment{number}")
        # Slicer's first format had no label values, and a layer for each segment.
        has_label = f"Segment{number}_LabelValue" in fields
        label = int(fields.get(f"Segment{number}_LabelValue", 1))
        layer = int(fields.get(f"Segment{number}_Layer", 0 if has_label else number))
        layers.setdefault(layer, {}).setdefault(name, []).append(label)
    return {layer: LabelTable(structures, is_in_header=True) for layer, structures in layers.items()}
