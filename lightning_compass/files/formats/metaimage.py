"""MetaImage files, through SimpleITK. Any DICOM tags that they carry are of an earlier image, and are not read."""

import math
import re
from pathlib import Path

from lightning_compass.files.formats.common import (
    LPS_TO_RAS,
    affine_from,
    check_size,
    millimetres_in,
    not_one_image,
    placed_scan,
)
from lightning_compass.files.formats.itk_images import read_with_itk
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import MissingReader

_LONGEST_HEADER = 2**16


def read_layers(path: Path) -> list[Scan]:
    header = read_header(path)
    shape = [int(size) for size in header["DimSize"].split()]
    channels = int(header.get("ElementNumberOfChannels", 1))
    check_size(path, [*shape, channels])
    if channels > 1:
        raise not_one_image(path, f"{channels} channels")
    if math.prod(shape[3:]) > 1:
        raise not_one_image(path, f"time points or channels, in the shape {tuple(shape)}")

    image = read_with_itk(path)
    if image is None:
        raise MissingReader(f"Reading {path.name} needs the package SimpleITK. Run: pip install SimpleITK")
    affine = LPS_TO_RAS @ affine_from(image.steps[:3, :3], image.origin[:3])
    millimetres = millimetres_in(header.get("DistanceUnits", "").strip("?"))  # MetaIO writes ? for none
    states_spacing = bool(header.keys() & {"ElementSpacing", "ElementSize"}) and not math.isnan(millimetres)
    if states_spacing:
        affine[:3] *= millimetres
    return [placed_scan(path, image.pixels.reshape(shape[:3], order="F"), affine, states_spacing)]


def read_header(path: Path) -> dict[str, str]:
    """ITK does not tell whether a spacing was stated, nor in which unit."""
    with path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).partition(b"ElementDataFile")[0].decode("latin-1")
    return dict(re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)\s*$", text, re.MULTILINE))
