"""Reading MetaImage files, through SimpleITK.

The header is plain text, and is also read here, for what ITK does not pass on. Any DICOM tags that it carries are of
an earlier image, and are ignored.
"""

import math
import re
from pathlib import Path

from lightning_compass.files.formats.common import (
    LPS_TO_RAS,
    build_affine,
    build_scan,
    check_size,
    get_millimetres_per_unit,
    make_not_one_image_error,
)
from lightning_compass.files.formats.itk_images import read_with_itk
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import MissingReader

_MAX_HEADER_BYTES = 2**16
"""The header's fields are looked for in this much of a file's start."""


def read_layers(path: Path) -> list[Scan]:
    """Read the file's one image. It has a spacing only if the header states one, in no unit or a known one."""
    header = read_header(path)
    shape = [int(size) for size in header["DimSize"].split()]
    channels = int(header.get("ElementNumberOfChannels", 1))
    check_size(path, [*shape, channels])
    if channels > 1:
        raise make_not_one_image_error(path, f"{channels} channels")
    if math.prod(shape[3:]) > 1:
        raise make_not_one_image_error(path, f"time points or channels, in the shape {tuple(shape)}")

    image = read_with_itk(path)
    if image is None:
        raise MissingReader(f"Reading {path.name} needs the package SimpleITK. Run: pip install SimpleITK")
    affine = LPS_TO_RAS @ build_affine(image.steps[:3, :3], image.origin[:3])
    millimetres = get_millimetres_per_unit(header.get("DistanceUnits", "").strip("?"))  # MetaIO writes ? for none
    states_spacing = bool(header.keys() & {"ElementSpacing", "ElementSize"}) and not math.isnan(millimetres)
    if states_spacing:
        affine[:3] *= millimetres
    return [build_scan(path, image.pixels.reshape(shape[:3], order="F"), affine, states_spacing)]


def read_header(path: Path) -> dict[str, str]:
    """Read the header's fields as text, since ITK does not tell whether a spacing was stated, nor in which unit."""
    with path.open("rb") as file:
        start = file.read(_MAX_HEADER_BYTES)
    text = start.partition(b"ElementDataFile")[0].decode("latin-1")  # that field is the last, and the pixels follow it
    return dict(re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)\s*$", text, re.MULTILINE))
