"""Reading one image file of any format: its pixels, its geometry, and the names in its header.

This is the one entrance to the readers in `formats`. It picks a reader by the file's ending, and turns whatever that
reader's library raises into a `BadFile` that names the file.
"""

import importlib
from pathlib import Path
from types import ModuleType

from lightning_compass.files.formats import endings
from lightning_compass.files.formats.common import BadFile, make_not_one_image_error
from lightning_compass.measure.given.scans import Scan
from lightning_compass.problems import MissingReader
from lightning_compass.store.folder import LabelTable

_READERS = {
    "nifti": (*endings.NIFTI, *endings.ANALYZE, *endings.FREESURFER),
    "nrrd_files": endings.NRRD,
    "metaimage": endings.METAIMAGE,
    "dicom_seg": endings.DICOM,
    "tiff": endings.TIFF,
    "pictures": endings.FLAT_PICTURES,
}
"""The endings that each module in `formats` reads, with its function ``read_layers``."""
_MAY_NAME_LABELS = (*endings.NIFTI, *endings.NRRD, *endings.DICOM)
"""The readers of these have a function ``read_tables`` too."""


def read_layers(path: Path) -> list[Scan]:
    """Read a file as one scan, or as several on one grid if it holds segments that overlap.

    Raises:
        BadFile: If it is damaged, too large, or not a 2D or 3D image of real numbers.
        MissingReader: If its format needs a library that is not installed.
    """
    try:
        layers: list[Scan] = _import_reader(path).read_layers(path)
    except (BadFile, MissingReader, MemoryError):
        raise
    except Exception as error:  # each library has its own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise BadFile(f"{path} is damaged, or not what its ending says ({cause}).") from error
    scan = layers[0]
    has_image_shape = len(scan.shape) in (2, 3) and scan.pixels.size > 0
    if not has_image_shape or scan.pixels.dtype.kind not in "biuf":
        raise make_not_one_image_error(path, f"{scan.pixels.dtype} of the shape {scan.shape}")
    return layers


def read_scan(path: Path) -> Scan:
    """Read a file that must have just one layer."""
    layers = read_layers(path)
    if len(layers) > 1:
        raise make_not_one_image_error(path, "segments that overlap")
    return layers[0]


def read_header_tables(path: Path) -> list[LabelTable]:
    """Read the label tables in a file's header, without its pixels. A Slicer file has one for each layer.

    A damaged file has none here. It is reported when its pixels are read.
    """
    if endings.get_ending(path) not in _MAY_NAME_LABELS or not path.is_file():
        return []
    try:
        return _import_reader(path).read_tables(path)
    except MissingReader:
        raise
    except Exception:  # each library has its own
        return []


def _import_reader(path: Path) -> ModuleType:
    """Import the reader of a file's format. That is done on demand, so that no other format's library is loaded."""
    ending = endings.get_ending(path)
    module = next(module for module, module_endings in _READERS.items() if ending in module_endings)
    return importlib.import_module(f"lightning_compass.files.formats.{module}")
