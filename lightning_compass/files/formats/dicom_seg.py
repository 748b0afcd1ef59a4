"""Reading DICOM segmentations, through highdicom.

A folder must be listed without that optional library, and a DICOM file need not have an ending. So the kind of a file
is told from its first bytes, and highdicom is imported only to read a segmentation's names or pixels.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_compass._optional import import_or_refuse
from lightning_compass.files.formats.common import LPS_TO_RAS, BadFile, build_scan, check_size
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable, Structures

_SEGMENTATION_SOP_CLASSES = (b"1.2.840.10008.5.1.4.1.1.66.4", b"1.2.840.10008.5.1.4.1.1.66.7")
"""DICOM's identifiers of a segmentation and of a label map segmentation."""
_STRUCTURE_SET_SOP_CLASS = b"1.2.840.10008.5.1.4.1.1.481.3"
"""DICOM's identifier of an RTSTRUCT, which holds contours and no mask."""
_THICKNESS_DIFFERS = Problem(
    "Some DICOM segmentations state no SpacingBetweenSlices, and their frames lie at another distance than their "
    "SliceThickness. That distance is used. If it is the wrong one, export them again with the spacing."
)


class _Layer(NamedTuple):
    """A label map, with the numbers of the segments that are drawn in it."""

    pixels: np.ndarray
    numbers: list[int]


def is_dicom(path: Path) -> bool:
    """Return whether a file starts as a DICOM file does, whatever its name."""
    return _read_first_bytes(path)[128:132] == b"DICM"


def is_segmentation(path: Path) -> bool:
    start = _read_first_bytes(path)
    return any(sop_class in start for sop_class in _SEGMENTATION_SOP_CLASSES)


def is_structure_set(path: Path) -> bool:
    return _STRUCTURE_SET_SOP_CLASS in _read_first_bytes(path)


def explain_non_segmentation(path: Path) -> str:
    """Say why a file that looks like DICOM cannot be read as a mask, and how to convert it."""
    if is_structure_set(path):
        return (
            f"{path} is an RTSTRUCT, whose contours become masks only on their scan's grid. Convert it to NIfTI or "
            "DICOM SEG first, for example with dcmrtstruct2nii, with plastimatch convert or in 3D Slicer with SlicerRT."
        )
    return f"{path} is damaged, or not a DICOM segmentation. Convert a scan to NIfTI first, for example with dcm2niix."


def read_layers(path: Path) -> list[Scan]:
    """Read a segmentation as label maps of its segments' numbers. Segments that overlap go into separate layers."""
    if not is_segmentation(path):
        raise BadFile(explain_non_segmentation(path))
    highdicom = _import(path, "highdicom")
    header = _import(path, "pydicom").dcmread(path, stop_before_pixels=True)
    check_size(path, (header.Rows, header.Columns, header.get("NumberOfFrames", 1)))

    segmentation = highdicom.seg.segread(path)
    geometry = segmentation.get_volume_geometry()
    if geometry is None:
        raise BadFile(f"The frames of {path} do not lie on one even grid. Resample the segmentation, and export it.")
    check_size(path, geometry.spatial_shape)
    # highdicom's axes are slices, rows and columns.
    affine = LPS_TO_RAS @ geometry.affine[:, [2, 1, 0, 3]]
    affine, doubts = _apply_stated_thickness(affine, header, slice_count=geometry.spatial_shape[0])

    names = _read_segment_names(header)
    scans = []
    for pixels, numbers in _read_label_maps(path, segmentation, list(names)):
        table = _build_label_table({number: names[number] for number in numbers})
        scans.append(replace(build_scan(path, pixels.T, affine), table=table, doubts=doubts, is_cropped=True))
    return scans


def read_tables(path: Path) -> list[LabelTable]:
    """Read the segments' names without the pixels, as one table. Any other file has none."""
    if not is_segmentation(path):
        return []
    header = _import(path, "pydicom").dcmread(path, specific_tags=["SegmentSequence"], stop_before_pixels=True)
    return [_build_label_table(_read_segment_names(header))]


def _read_first_bytes(path: Path) -> bytes:
    """Read enough of a file to tell which kind of DICOM it is. A file that cannot be opened gives nothing."""
    try:
        with path.open("rb") as file:
            return file.read(512)
    except OSError:
        return b""


def _import(path: Path, module: str) -> Any:
    return import_or_refuse(module, f"Reading {path.name}", package="highdicom")


def _read_segment_names(header: Any) -> dict[int, str]:
    """Return each segment's name by its number, except for the number 0, which is a label map's background."""
    names = {}
    for segment in header.SegmentSequence:
        if segment.SegmentNumber:
            names[int(segment.SegmentNumber)] = str(segment.SegmentLabel or f"Segment {segment.SegmentNumber}")
    return names


def _build_label_table(names: dict[int, str]) -> LabelTable:
    """Build a table from the segments' names by number. Segments that share a name make one structure."""
    structures: Structures = {}
    for number, name in names.items():
        structures.setdefault(name.strip(), []).append(number)
    return LabelTable(structures, is_in_header=True)


def _read_label_maps(path: Path, segmentation: Any, numbers: list[int]) -> list[_Layer]:
    """Draw each segment into the first label map where it overlaps no other. A hundred seldom need more than a few."""
    # highdicom refuses to combine segments that overlap or hold fractions, whatever their header claims.
    with suppress(RuntimeError, ValueError):
        return [_Layer(segmentation.get_volume(combine_segments=True).array, numbers)]

    layers: list[_Layer] = []
    for number in numbers:
        values = segmentation.get_volume(segment_numbers=[number]).array[..., 0]
        if values.dtype.kind == "f" and ((values > 0) & (values < 1)).any():
            raise BadFile(f"{path} holds fractions, so it is not a mask. Threshold it, and export it as BINARY.")
        inside = values > 0
        layer = _find_layer_with_room(layers, inside)
        if layer is None:
            check_size(path, (len(layers) + 1, inside.size))
            layer = _Layer(np.zeros(inside.shape, np.min_scalar_type(max(numbers))), [])
            layers.append(layer)
        layer.pixels[inside] = number
        layer.numbers.append(number)
    return layers


def _find_layer_with_room(layers: list[_Layer], inside: np.ndarray) -> _Layer | None:
    for layer in layers:
        if not layer.pixels[inside].any():
            return layer
    return None


def _apply_stated_thickness(
    affine: np.ndarray, header: Any, slice_count: int
) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """Reconcile the affine with SliceThickness, in a file that states no SpacingBetweenSlices.

    highdicom then goes by the frames' positions, and gives a single frame 1 mm. So a single frame gets the stated
    thickness here. Several frames keep their distance, with a doubt if that differs from the thickness.

    Returns:
        The affine, and the doubts about it.
    """
    groups = [*header.get("SharedFunctionalGroupsSequence", []), *header.get("PerFrameFunctionalGroupsSequence", [])]
    measures = next(group.PixelMeasuresSequence[0] for group in groups if "PixelMeasuresSequence" in group)
    if measures.get("SpacingBetweenSlices") or not measures.get("SliceThickness"):
        return affine, ()
    ratio = float(measures.SliceThickness) / np.linalg.norm(affine[:3, 2])
    if slice_count == 1:
        return affine @ np.diag([1, 1, ratio, 1]), ()
    if np.isclose(ratio, 1, rtol=1e-2):
        return affine, ()
    return affine, (_THICKNESS_DIFFERS,)
