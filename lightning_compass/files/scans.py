"""Reading one image file of any format: its pixels, its geometry, and the names in its header."""

import importlib
from pathlib import Path
from types import ModuleType

from lightning_compass.files.formats import endings
from lightning_compass.files.formats.common import BadFile, not_one_image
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
"""Each of these modules in `formats` has a function ``read_layers``."""
_MAY_NAME_LABELS = (*endings.NIFTI, *endings.NRRD, *endings.DICOM)
"""The readers of these have a function ``read_tables`` too."""


def read_layers(path: Path) -> list[Scan]:
    """One scan, or several on one grid if the file holds segments that overlap."""
    try:
        layers: list[Scan] = _reader_for(path).read_layers(path)
    except (BadFile, MissingReader, MemoryError):
        raise
    except Exception as error:  # each library has its own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise BadFile(f"{path} is damaged, or not what its ending says ({cause}).") from error
    scan = layers[0]
    if len(scan.shape) not in (2, 3) or not scan.pixels.size or scan.pixels.dtype.kind not in "biuf":
        raise not_one_image(path, f"{scan.pixels.dtype} of the shape {scan.shape}")
    return layers


def read_scan(path: Path) -> Scan:
    layers = read_layers(path)
    if len(layers) > 1:
        raise not_one_image(path, "segments that overlap")
    return layers[0]


def tables_in_header(path: Path) -> list[LabelTable]:
    """One for each layer, without reading the pixels. A damaged file has none, and is named when it is read."""
    if endings.ending_of(path) not in _MAY_NAME_LABELS or not path.is_file():
        return []
    try:
        return _reader_for(path).read_tables(path)
    except MissingReader:
        raise
    except Exception:  # each library has its own
        return []


def _reader_for(path: Path) -> ModuleType:
    """It is imported only now, so that a folder of one format loads no other's library."""
    ending = endings.ending_of(path)
    module = next(module for module, own_endings in _READERS.items() if ending in own_endings)
    return importlib.import_module(f"lightning_compass.files.formats.{module}")
