"""What one entry of a folder is: an image, a companion of the masks, a note, or one scan's folder."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from lightning_compass.files.formats import dicom_seg
from lightning_compass.files.formats.endings import (
    ANALYZE,
    ARRAY_ENDINGS,
    DICOM,
    ENDINGS,
    FLAT_PICTURES,
    FREESURFER,
    PICTURES,
    UNREAD_ENDINGS,
    ending_of,
    stem_of,
)
from lightning_compass.files.names import has_only_default_names
from lightning_compass.files.scans import tables_in_header

SCAN_NAMES = ("ct", "mr", "mri", "image", "img", "scan")
"""What the scan is called where it lies among its own masks."""
_COMPANIONS = re.compile(
    r"(dataset|dataset_fingerprint|dataset_description|plans|summary|statistics\w*|postprocessing|validation_args"
    r"|predict_from_raw_data_args)\.(json|pkl)|preview\w*\.png|postprocessed|crossval_results\w*|thumbs\.db|desktop\.ini"
)
"""What nnU-Net, TotalSegmentator and Windows leave beside the masks."""
_CASE_COMPANIONS = (".npz", ".pkl", ".json", ".hdr", ".hdr.gz", ".mat", ".raw", ".zraw", ".raw.gz")
"""The endings that follow a case's own name: its probabilities, or the other half of its file."""
_NOTES = (".txt", ".md", ".log", ".csv", ".tsv", ".xlsx", ".json", ".yaml", ".html", ".pdf", ".docx")
_SECOND_CHOICES = (*ANALYZE, *FREESURFER, *DICOM)
"""Formats that are often converted, with the original left beside the result."""


def fault_of_file(file: Path) -> str:
    """Why a file is not read as a mask."""
    if dicom_seg.is_segmentation(file):
        return f"{file} is a DICOM segmentation without an ending. End its name in .dcm."
    if ending_of(file) in DICOM or dicom_seg.is_dicom(file):
        return dicom_seg.why_not_a_segmentation(file)
    if file.name.lower().endswith((*_CASE_COMPANIONS, *ARRAY_ENDINGS)):
        return f"{file} has no mask beside it, and is not read by itself. Save that case's mask as NIfTI."
    return f"{file} is unfinished, or in a format that is not read. Save that case's mask as NIfTI."


def image_files(folder: Path, stated_ending: str = "") -> dict[str, Path]:
    """By their names without the ending."""
    paths = [path for path in visible_entries(folder) if is_image_file(path)]
    preferences = {path: _preference(path, stated_ending) for path in paths}
    found: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: preferences[path]):
        chosen = found.setdefault(stem_of(path), path)
        if chosen != path and preferences[chosen] == preferences[path]:
            raise ValueError(f"{chosen} and {path.name} have one name. Keep one of them in that folder.")
    return dict(sorted(found.items(), key=lambda item: item[1]))


def is_image_file(path: Path) -> bool:
    """Of DICOM files only segmentations count, since a scan is a whole series of them."""
    ending = ending_of(path)
    return bool(ending) and not path.is_dir() and (ending not in DICOM or dicom_seg.is_segmentation(path))


def is_companion(entry: Path) -> bool:
    return _COMPANIONS.fullmatch(entry.name.lower()) is not None


def looks_like_an_unread_image(file: Path) -> bool:
    """In a format that is not read, or with more after its ending, as an unfinished copy has."""
    name = file.name.lower()
    if name.endswith(_CASE_COMPANIONS) or is_a_note(file):
        return False
    return name.endswith(UNREAD_ENDINGS) or any(f"{ending}." in name for ending in ENDINGS)


def is_a_note(file: Path) -> bool:
    return file.name.lower().endswith(_NOTES)


def is_companion_of_a_case(file: Path, case_names: Collection[str]) -> bool:
    stems = [stem for stem in possible_stems(file.name) if stem in case_names]
    return any(file.name[len(stem) :].lower() in _CASE_COMPANIONS for stem in stems)


def is_empty_or_holds_images(folder: Path) -> bool:
    """Such a folder beside those of the cases is a case too, whereas one of logs or code is not."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names if not name.startswith("."))
    return not visible_entries(folder) or any(ending_of(file) not in ("", *FLAT_PICTURES) for file in files)


def masks_in_case_folder(case: Path) -> Path | None:
    """One scan's folder has a mask for each structure, or one label map. Returns that folder or that file."""
    if (case / "segmentations").is_dir():
        case = case / "segmentations"
    paths = list(_files_of_one_scan(case).values())
    if len(paths) == 1 and (paths[0].name.startswith(case.name) or _names_its_structures(paths[0])):
        return paths[0]
    return case if structure_files(case) else None


def structure_files(case: Path) -> dict[str, Path]:
    """The masks in one scan's folder, where the scan itself may lie too."""
    scan_names = (*SCAN_NAMES, case.name.lower())
    return {
        readable_name(name): path for name, path in _files_of_one_scan(case).items() if name.lower() not in scan_names
    }


def visible_entries(folder: Path) -> list[Path]:
    """macOS leaves a hidden twin of every file on other systems' disks. A folder that we may not read looks empty."""
    names = os.listdir(folder) if os.access(folder, os.R_OK | os.X_OK) else []
    return [folder / name for name in sorted(names) if not name.startswith(".") and name != "__MACOSX"]


def readable_name(name: str) -> str:
    """A name from a Windows archive may not be UTF-8, and could then be neither matched nor written."""
    try:
        name.encode()
    except UnicodeError:
        return os.fsencode(name).decode("cp1252", "backslashreplace")
    return name


def _preference(path: Path, stated_ending: str) -> int:
    """Of two files with one name, that with the lower number is read. A picture beside a volume is its preview."""
    ending = ending_of(path)
    if stated_ending and path.name.lower().endswith(stated_ending):
        return -1
    if ending in PICTURES:
        return 2
    return int(ending in _SECOND_CHOICES)


def _files_of_one_scan(case: Path) -> dict[str, Path]:
    """Beside other masks, a picture is a preview and a DICOM segmentation is their copy."""
    files = image_files(case)
    volumes = {name: path for name, path in files.items() if ending_of(path) not in (*PICTURES, *DICOM)}
    has_masks = any(name.lower() not in SCAN_NAMES for name in volumes)
    segmentations = {name: path for name, path in files.items() if ending_of(path) in DICOM}
    if segmentations and not has_masks:
        return segmentations
    return volumes or {name: path for name, path in files.items() if not is_companion(path)}


def _names_its_structures(path: Path) -> bool:
    tables = tables_in_header(path)
    return len(tables) > 1 or not has_only_default_names(tables)


def possible_stems(name: str) -> Iterator[str]:
    """A name may have dots of its own, so each dot may be where its ending starts."""
    yield name
    for position in reversed(range(len(name))):
        if name[position] == ".":
            yield name[:position]
