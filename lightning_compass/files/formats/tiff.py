"""TIFF pictures and stacks, through tifffile, which knows what OME's and ImageJ's pages are."""

import json
import re
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lightning_compass.files.formats.common import (
    NNUNETS_STAND_INS,
    BadFile,
    check_size,
    for_this_machine,
    millimetres_in,
    not_one_image,
)
from lightning_compass.files.formats.pictures import open_picture, read_palette
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem

_SLICE_AXES = "ZIQ"
"""tifffile's letters for depth, and for pages of which a file says nothing."""


def read_layers(path: Path) -> list[Scan]:
    with tifffile.TiffFile(path) as tiff:
        series = _series_of_one_image(path, tiff)
        _check_is_whole(tiff)
        pixels = _read_pixels(path, series)
        has_colours = series[0].keyframe.samplesperpixel > 1
        doubts: tuple[Problem, ...] = ()
        if not _holds_an_array(tiff):
            pixels, doubts = _as_shown(pixels, series[0].keyframe)
        steps = _steps_beside(path)
        is_a_stand_in = bool(steps) and all(step in NNUNETS_STAND_INS for step in steps)
        steps = steps or _steps_in_description(tiff)

    if has_colours and not series[0].axes.endswith("SYX"):
        pixels = np.moveaxis(pixels, -1, 0)
    dims = pixels.ndim - has_colours
    is_stated = len(steps) >= dims and all(0 < step < np.inf for step in steps[:dims])
    axes = np.diag(steps[:dims]) if is_stated else None
    scan = Scan(path, for_this_machine(pixels.T), axes=axes, has_colours=has_colours, doubts=doubts)
    return [replace(scan, has_stand_in_spacing=is_a_stand_in)]


def _check_is_whole(tiff: Any) -> None:
    """tifffile only logs that a stack has lost pages, and gives what is left of it or fills the gaps with zeros."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise ValueError("its last page leads to one that is not there")
    page_count = sum(each.size // each.keyframe.size for each in tiff.series)
    if tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > page_count:
        raise ValueError("it has fewer pages than its description says")
    if tiff.is_ome and any(page is None for each in tiff.series for page in each.pages):
        raise ValueError("some of its pages are missing")


def _series_of_one_image(path: Path, tiff: Any) -> list[Any]:
    """One, or several that are each a slice, as when pages were appended one by one."""
    series = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
    first = series[0]
    check_size(path, (len(series), *first.shape))
    if len(series) > 1:
        are_slices = all(each.axes == "YX" and each.shape == first.shape for each in series)
        if tiff.is_ome or not are_slices:
            raise not_one_image(path, f"{len(series)} separate images")

    further_axes = [axis for axis, size in zip(first.axes, first.shape, strict=True) if size > 1 and axis not in "YXS"]
    if len(further_axes) > 1 or any(axis not in _SLICE_AXES for axis in further_axes):
        raise BadFile(
            f"{path} holds time points or channels, and not one 2D or 3D image: its axes are {first.axes}, in the "
            f"shape {first.shape}. Save the one to measure in a file of its own. If they are slices, save it with "
            "the axes ZYX."
        )
    if further_axes and first.keyframe.samplesperpixel > 1:
        raise not_one_image(path, "a stack in colour")
    return series


def _read_pixels(path: Path, series: list[Any]) -> np.ndarray:
    """The values as they are stored, with the axes of the series, less any leftover one of a batch or a channel."""
    sizes = zip(series[0].axes, series[0].shape, strict=True)
    shape = [size for axis, size in sizes if size > 1 or axis in "YX"]
    if len(series) > 1:
        shape.insert(0, len(series))
    try:
        pixels = series[0].asarray() if len(series) == 1 else np.stack([each.asarray() for each in series])
    except (ValueError, NotImplementedError, ImportError) as error:
        lacks_a_codec = series[0].keyframe.compression not in tifffile.TIFF.DECOMPRESSORS or "imagecodecs" in str(error)
        if not lacks_a_codec:
            raise
        pixels = _decode_with_pillow(path, series)
    return pixels.reshape(shape)


def _decode_with_pillow(path: Path, series: list[Any]) -> np.ndarray:
    """tifffile needs the large package imagecodecs for LZW and a few other compressions, which Pillow has."""
    frames = []
    with open_picture(path) as image:
        for page in (page for each in series for page in each.pages):
            image.seek(page.index)
            frames.append(np.asarray(image))
        is_inverted = series[0].keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE and image.mode in ("1", "L")
    pixels = np.stack(frames)
    if series[0].axes.endswith("SYX"):
        pixels = np.moveaxis(pixels, -1, -3)
    return ~pixels if is_inverted else pixels


def _holds_an_array(tiff: Any) -> bool:
    """Programs for science store values, and their tags say only how to show them.

    tifffile, for one, tags every boolean array as WhiteIsZero. Other programs store what a picture looks like.
    """
    return tiff.is_shaped or tiff.is_ome or tiff.is_imagej or tiff.pages[0].software.startswith("tifffile")


def _as_shown(pixels: np.ndarray, page: Any) -> tuple[np.ndarray, tuple[Problem, ...]]:
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.bitspersample in (1, 8):
        return ~pixels, ()
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        return read_palette(pixels, (page.colormap.T >> 8).astype(np.uint8))
    return pixels, ()


def _steps_beside(path: Path) -> list[float]:
    """Along x, y and z, from the file ``<case>.json`` in which nnU-Net keeps a TIFF's spacing. Empty if it has none."""
    companion = path.with_suffix(".json")
    if not companion.is_file():
        return []
    try:
        fields = json.loads(companion.read_bytes())
        steps = [float(step) for step in fields["spacing"]] if "spacing" in fields else []
    except (ValueError, TypeError) as error:
        raise BadFile(
            f'{companion} is damaged. It should hold a spacing, as in {{"spacing": [3, 0.5, 0.5]}}.'
        ) from error
    return steps[::-1]


def _steps_in_description(tiff: Any) -> list[float]:
    """Along x, y and z, in millimetres, and NaN where unknown. A plain TIFF's resolution is only one for printing."""
    if tiff.is_ome:
        sizes = dict(re.findall(r'\bPhysicalSize(\w+)="([^"]*)"', tiff.ome_metadata))
        units = [unescape(sizes.get(f"{axis}Unit", "um")) for axis in "XYZ"]
        return [float(sizes.get(axis, "nan")) * millimetres_in(unit) for axis, unit in zip("XYZ", units, strict=True)]
    # ImageJ has inches where it has taken over a resolution for printing.
    if tiff.is_imagej and tiff.imagej_metadata.get("unit", "inch") not in ("inch", "inches"):
        fields = tiff.imagej_metadata
        per_unit_x, per_unit_y = tiff.pages[0].resolution
        steps = [1 / per_unit_x, 1 / per_unit_y, float(fields.get("spacing", "nan"))]
        units = [str(fields.get(key, fields["unit"])).replace("\\u00B5", "u") for key in ("unit", "yunit", "zunit")]
        return [step * millimetres_in(unit or "pixel") for step, unit in zip(steps, units, strict=True)]
    return []
