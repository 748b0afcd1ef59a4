"""DICOM segmentations, through highdicom."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_compass._optional import import_or_refuse
from lightning_compass.files.formats.common import LPS_TO_RAS, BadFile, check_size, placed_scan
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem
from lightning_compass.store.folder import LabelTable, Structures

_SEGMENTATIONS = (b"1.2.840.10008.5.1.4.1.1.66.4", b"1.2.840.10008.5.1.4.1.1.66.7")
_RT_STRUCTURE_SET = b"1.2.840.10008.5.1.4.1.1.481.3"
_THICKNESS_DIFFERS = Problem(
    "Some DICOM segmentations state no SpacingBetweenSlices, and their frames lie at another distance than their "
    "SliceThickness. That distance is used. If it is the wrong one, export them again with the spacing."
)


def is_dicom(path: Path) -> bool:
    """Whatever its name."""
    return _first_bytes(path)[128:132] == b"DICM"


def is_segmentation(path: Path) -> bool:
    start = _first_bytes(path)
    return any(sop_class in start for sop_class in _SEGMENTATIONS)


def is_structure_set(path: Path) -> bool:
    return _RT_STRUCTURE_SET in _first_bytes(path)


def why_not_a_segmentation(path: Path) -> str:
    if is_structure_set(path):
        return (
            f"{path} is an RTSTRUCT, whose contours become masks only on their scan's grid. Convert it to NIfTI or "
            "DICOM SEG first, for example with dcmrtstruct2nii, with plastimatch convert or in 3D Slicer with SlicerRT."
        )
    return f"{path} is damaged, or not a DICOM segmentation. Convert a scan to NIfTI first, for example with dcm2niix."


def read_layers(path: Path) -> list[Scan]:
    """Segments that overlap are put into separate layers."""
    if not is_segmentation(path):
        raise BadFile(why_not_a_segmentation(path))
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
    affine, doubts = _with_stated_thickness(affine, header, slice_count=geometry.spatial_shape[0])

    names = _names_by_number(header)
    scans = []
    for pixels, numbers in _layers_of(path, segmentation, list(names)):
        table = _table_of({number: names[number] for number in numbers})
        scans.append(replace(placed_scan(path, pixels.T, affine), table=table, doubts=doubts, is_cropped=True))
    return scans


def read_tables(path: Path) -> list[LabelTable]:
    if not is_segmentation(path):
        return []
    header = _import(path, "pydicom").dcmread(path, specific_tags=["SegmentSequence"], stop_before_pixels=True)
    return [_table_of(_names_by_number(header))]


def _first_bytes(path: Path) -> bytes:
    """They name the kind of a DICOM file, so that a folder can be listed without any library."""
    try:
        with path.open("rb") as file:
            return file.read(512)
    except OSError:
        return b""


def _import(path: Path, module: str) -> Any:
    return import_or_refuse(module, f"Reading {path.name}", package="highdicom")


def _names_by_number(header: Any) -> dict[int, str]:
    """A segment with the number 0 is a label map's background."""
    segments = [segment for segment in header.SegmentSequence if segment.SegmentNumber]
    return {int(each.SegmentNumber): str(each.SegmentLabel or f"Segment {each.SegmentNumber}") for each in segments}


def _table_of(names: dict[int, str]) -> LabelTable:
    structures: Structures = {}
    for number, name in names.items():
        structures.setdefault(name.strip(), []).append(number)
    return LabelTable(structures, is_in_header=True)


def _layers_of(path: Path, segmentation: Any, numbers: list[int]) -> list[tuple[np.ndarray, list[int]]]:
    """Label maps, each with the numbers of its segments. A hundred segments seldom need more than a few."""
    # highdicom refuses to combine segments that overlap or hold fractions, whatever their header claims.
    with suppress(RuntimeError, ValueError):
        return [(segmentation.get_volume(combine_segments=True).array, numbers)]

    layers: list[tuple[np.ndarray, list[int]]] = []
    for number in numbers:
        values = segmentation.get_volume(segment_numbers=[number]).array[..., 0]
        if values.dtype.kind == "f" and ((values > 0) & (values < 1)).any():
            raise BadFile(f"{path} holds fractions, so it is not a mask. Threshold it, and export it as BINARY.")
        inside = values > 0
        layer = next((layer for layer in layers if not layer[0][inside].any()), None)
        if layer is None:
            check_size(path, (len(layers) + 1, inside.size))
            layer = np.zeros(inside.shape, np.min_scalar_type(max(numbers))), []
            layers.append(layer)
        pixels, numbers_in_layer = layer
        pixels[inside] = number
        numbers_in_layer.append(number)
    return layers


def _with_stated_thickness(affine: np.ndarray, header: Any, slice_count: int) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """Without SpacingBetweenSlices, highdicom goes by the frames' positions, and gives a single frame 1 mm."""
    groups = [*header.get("SharedFunctionalGroupsSequence", []), *header.get("PerFrameFunctionalGroupsSequence", [])]
    measures = next(group.PixelMeasuresSequence[0] for group in groups if "PixelMeasuresSequence" in group)
    if measures.get("SpacingBetweenSlices") or not measures.get("SliceThickness"):
        return affine, ()
    ratio = float(measures.SliceThickness) / np.linalg.norm(affine[:3, 2])
    if slice_count == 1:
        return affine @ np.diag([1, 1, ratio, 1]), ()
    return affine, () if np.isclose(ratio, 1, rtol=1e-2) else (_THICKNESS_DIFFERS,)
