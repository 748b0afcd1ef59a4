"""Reading TIFF pictures and stacks, through tifffile.

A TIFF file is a list of pages, which may be slices, channels, time points or previews. tifffile knows what OME's and
ImageJ's pages are. It groups them into *series*, and names each axis with a letter: Y and X for the plane, S for a
pixel's colours, Z for depth, and so on. Only one picture, or one stack of slices, is accepted.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lightning_compass.files.formats.common import (
    NNUNET_STAND_IN_STEPS,
    BadFile,
    as_native_array,
    check_size,
    get_millimetres_per_unit,
    make_not_one_image_error,
)
from lightning_compass.files.formats.pictures import open_picture, read_palette
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import Problem

_SLICE_AXES = "ZIQ"
"""tifffile's letters for depth, and for pages of which a file says nothing."""


def read_layers(path: Path) -> list[Scan]:
    """Read the file's one image. A spacing in nnU-Net's file beside it comes before one in its own description."""
    with tifffile.TiffFile(path) as tiff:
        series = _select_series(path, tiff)
        _check_is_whole(tiff)
        pixels = _read_pixels(path, series)
        has_colours = series[0].keyframe.samplesperpixel > 1
        doubts: tuple[Problem, ...] = ()
        if not _holds_an_array(tiff):
            pixels, doubts = _as_shown(pixels, series[0].keyframe)
        steps = _read_nnunet_steps(path)
        is_a_stand_in = bool(steps) and all(step in NNUNET_STAND_IN_STEPS for step in steps)
        steps = steps or _read_described_steps(tiff)

    # The colours go first, so that they come last once the axes are reversed to x and y.
    if has_colours and not series[0].axes.endswith("SYX"):
        pixels = np.moveaxis(pixels, -1, 0)
    dims = pixels.ndim - 1 if has_colours else pixels.ndim
    is_stated = len(steps) >= dims and all(0 < step < np.inf for step in steps[:dims])
    axes = np.diag(steps[:dims]) if is_stated else None
    scan = Scan(path, as_native_array(pixels.T), axes=axes, has_colours=has_colours, doubts=doubts)
    return [replace(scan, has_stand_in_spacing=is_a_stand_in)]


def _check_is_whole(tiff: Any) -> None:
    """Refuse a stack that has lost pages. tifffile only logs that, and gives what is left or fills the gaps with 0."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise ValueError("its last page leads to one that is not there")
    page_count = sum(series.size // series.keyframe.size for series in tiff.series)
    if tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > page_count:
        raise ValueError("it has fewer pages than its description says")
    if tiff.is_ome and any(page is None for page in _iterate_pages(tiff.series)):
        raise ValueError("some of its pages are missing")


def _iterate_pages(series: list[Any]) -> Iterator[Any]:
    for part in series:
        yield from part.pages


def _select_series(path: Path, tiff: Any) -> list[Any]:
    """Return the series that make up the image, without previews, and refuse a file that holds more than one image.

    There is one series, or several that are each a slice, as when pages were appended one by one.
    """
    series = [part for part in tiff.series if not part.keyframe.is_reduced] or tiff.series
    first = series[0]
    check_size(path, (len(series), *first.shape))
    if len(series) > 1:
        are_slices = all(part.axes == "YX" and part.shape == first.shape for part in series)
        if tiff.is_ome or not are_slices:
            raise make_not_one_image_error(path, f"{len(series)} separate images")

    further_axes = []
    for axis, size in zip(first.axes, first.shape, strict=True):
        if size > 1 and axis not in "YXS":
            further_axes.append(axis)
    if len(further_axes) > 1 or any(axis not in _SLICE_AXES for axis in further_axes):
        raise BadFile(
            f"{path} holds time points or channels, and not one 2D or 3D image: its axes are {first.axes}, in the "
            f"shape {first.shape}. Save the one to measure in a file of its own. If they are slices, save it with "
            "the axes ZYX."
        )
    if further_axes and first.keyframe.samplesperpixel > 1:
        raise make_not_one_image_error(path, "a stack in colour")
    return series


def _read_pixels(path: Path, series: list[Any]) -> np.ndarray:
    """Read the values as they are stored, with the axes of the series. Any axis of size 1 but Y and X is dropped."""
    sizes = zip(series[0].axes, series[0].shape, strict=True)
    shape = [size for axis, size in sizes if size > 1 or axis in "YX"]
    if len(series) > 1:
        shape.insert(0, len(series))
    try:
        if len(series) == 1:
            pixels = series[0].asarray()
        else:
            pixels = np.stack([part.asarray() for part in series])
    except (ValueError, NotImplementedError, ImportError) as error:
        lacks_a_codec = series[0].keyframe.compression not in tifffile.TIFF.DECOMPRESSORS or "imagecodecs" in str(error)
        if not lacks_a_codec:
            raise
        pixels = _decode_with_pillow(path, series)
    return pixels.reshape(shape)


def _decode_with_pillow(path: Path, series: list[Any]) -> np.ndarray:
    """Read the stored values with Pillow, in the order in which tifffile would give them.

    tifffile needs the large package imagecodecs for LZW and a few other compressions, which Pillow has. Pillow inverts
    a picture in which 0 is white, so that is undone.
    """
    frames = []
    with open_picture(path) as image:
        for page in _iterate_pages(series):
            image.seek(page.index)
            frames.append(np.asarray(image))
        is_inverted = series[0].keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE and image.mode in ("1", "L")
    pixels = np.stack(frames)
    if series[0].axes.endswith("SYX"):
        pixels = np.moveaxis(pixels, -1, -3)
    return ~pixels if is_inverted else pixels


def _holds_an_array(tiff: Any) -> bool:
    """Return whether the stored values are the data, whatever the tags say about showing them.

    That is so if a program for science wrote the file. tifffile, for one, tags every boolean array as WhiteIsZero.
    Other programs store what a picture looks like.
    """
    return tiff.is_shaped or tiff.is_ome or tiff.is_imagej or tiff.pages[0].software.startswith("tifffile")


def _as_shown(pixels: np.ndarray, page: Any) -> tuple[np.ndarray, tuple[Problem, ...]]:
    """Apply a page's inversion or its palette, and return the pixels with any doubt about them."""
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.bitspersample in (1, 8):
        return ~pixels, ()
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        palette = (page.colormap.T >> 8).astype(np.uint8)  # TIFF's colours have 16 bits
        return read_palette(pixels, palette)
    return pixels, ()


def _read_nnunet_steps(path: Path) -> list[float]:
    """Read the steps along x, y and z from the file ``<case>.json`` in which nnU-Net keeps a TIFF's spacing, if any."""
    companion = path.with_suffix(".json")
    if not companion.is_file():
        return []
    try:
        fields = json.loads(companion.read_bytes())
        if "spacing" not in fields:
            return []
        steps = [float(step) for step in fields["spacing"]]
    except (ValueError, TypeError) as error:
        raise BadFile(
            f'{companion} is damaged. It should hold a spacing, as in {{"spacing": [3, 0.5, 0.5]}}.'
        ) from error
    return steps[::-1]


def _read_described_steps(tiff: Any) -> list[float]:
    """Read the steps along x, y and z from OME's or ImageJ's description, in millimetres and with NaN where unknown.

    A plain TIFF has none, since its resolution is only one for printing.
    """
    if tiff.is_ome:
        sizes = dict(re.findall(r'\bPhysicalSize(\w+)="([^"]*)"', tiff.ome_metadata))
        units = [unescape(sizes.get(f"{axis}Unit", "um")) for axis in "XYZ"]
        return [
            float(sizes.get(axis, "nan")) * get_millimetres_per_unit(unit)
            for axis, unit in zip("XYZ", units, strict=True)
        ]
    # ImageJ has inches where it has taken over a resolution for printing.
    if tiff.is_imagej and tiff.imagej_metadata.get("unit", "inch") not in ("inch", "inches"):
        fields = tiff.imagej_metadata
        per_unit_x, per_unit_y = tiff.pages[0].resolution
        steps = [1 / per_unit_x, 1 / per_unit_y, float(fields.get("spacing", "nan"))]
        units = [str(fields.get(key, fields["unit"])).replace("\\u00B5", "u") for key in ("unit", "yunit", "zunit")]
        return [step * get_millimetres_per_unit(unit or "pixel") for step, unit in zip(steps, units, strict=True)]
    return []
