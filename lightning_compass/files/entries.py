"""Telling what one entry of a folder is: an image, a companion of the masks, a note, or the folder of one scan.

A *companion* is a file that a known program leaves beside its masks, such as nnU-Net's ``summary.json`` or a case's
``.npz``. It is expected there, so the user is not told of it. A *note* is a document, such as ``README.txt``, and is
never taken for a case. `listing.py` and `patterns.py` sort whole folders with these functions.
"""

import os
import re
from collections.abc import Collection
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
    get_ending,
    get_stem,
)
from lightning_compass.files.names import has_only_default_names
from lightning_compass.files.scans import read_header_tables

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
"""The endings of documents, which are never masks."""
_SECOND_CHOICES = (*ANALYZE, *FREESURFER, *DICOM)
"""Formats that are often converted, with the original left beside the result."""


def explain_unread_file(file: Path) -> str:
    """Say why a file is not read as a mask, and what to do about it."""
    if dicom_seg.is_segmentation(file):
        return f"{file} is a DICOM segmentation without an ending. End its name in .dcm."
    if get_ending(file) in DICOM or dicom_seg.is_dicom(file):
        return dicom_seg.explain_non_segmentation(file)
    if file.name.lower().endswith((*_CASE_COMPANIONS, *ARRAY_ENDINGS)):
        return f"{file} has no mask beside it, and is not read by itself. Save that case's mask as NIfTI."
    return f"{file} is unfinished, or in a format that is not read. Save that case's mask as NIfTI."


def find_image_files(folder: Path, stated_ending: str = "") -> dict[str, Path]:
    """Find the images in a folder, by their names without the ending, in the order of their paths.

    Args:
        folder: The folder. Its subfolders are not searched.
        stated_ending: The ending to prefer where several files have one name, as a ``dataset.json`` gives it.

    Raises:
        ValueError: If two files have one name, and neither's format is preferred.
    """
    paths = [path for path in list_visible_entries(folder) if is_image_file(path)]
    ranks = {path: _rank_format(path, stated_ending) for path in paths}
    files: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: ranks[path]):
        chosen = files.setdefault(get_stem(path), path)
        if chosen != path and ranks[chosen] == ranks[path]:
            raise ValueError(f"{chosen} and {path.name} have one name. Keep one of them in that folder.")
    return dict(sorted(files.items(), key=lambda item: item[1]))


def is_image_file(path: Path) -> bool:
    """Return whether a file is in a format that is read.

    Of DICOM files only segmentations count, since a scan is a whole series of them.
    """
    ending = get_ending(path)
    if not ending or path.is_dir():
        return False
    return ending not in DICOM or dicom_seg.is_segmentation(path)


def is_companion(entry: Path) -> bool:
    return _COMPANIONS.fullmatch(entry.name.lower()) is not None


def looks_like_an_unread_image(file: Path) -> bool:
    """Return whether a file is an image in a format that is not read, or an unfinished copy such as ``.nii.part``."""
    name = file.name.lower()
    if name.endswith(_CASE_COMPANIONS) or is_a_note(file):
        return False
    return name.endswith(UNREAD_ENDINGS) or any(f"{ending}." in name for ending in ENDINGS)


def is_a_note(file: Path) -> bool:
    return file.name.lower().endswith(_NOTES)


def is_companion_of_a_case(file: Path, case_names: Collection[str]) -> bool:
    """Return whether a file has the name of one of these cases, followed by a companion's ending such as ``.npz``."""
    for stem in list_possible_stems(file.name):
        if stem in case_names and file.name[len(stem) :].lower() in _CASE_COMPANIONS:
            return True
    return False


def is_empty_or_holds_images(folder: Path) -> bool:
    """Return whether a folder is empty, or has at any depth an image other than a flat picture.

    Such a folder beside those of the cases is a case too, whereas one of logs or code is not.
    """
    if not list_visible_entries(folder):
        return True
    for parent, _, names in os.walk(folder):
        for name in names:
            if not name.startswith(".") and get_ending(Path(parent, name)) not in ("", *FLAT_PICTURES):
                return True
    return False


def find_masks_in_case_folder(folder: Path) -> Path | None:
    """Find the masks in one scan's folder, or in its subfolder ``segmentations``.

    Returns:
        A file, if the only image is a label map: one that is named after its folder, or whose header names its
        structures. Otherwise the folder that has a mask for each structure, or ``None`` if there are no masks.
    """
    if (folder / "segmentations").is_dir():
        folder = folder / "segmentations"
    paths = list(_find_files_of_one_scan(folder).values())
    if len(paths) == 1 and (paths[0].name.startswith(folder.name) or _names_its_structures(paths[0])):
        return paths[0]
    return folder if find_structure_files(folder) else None


def find_structure_files(folder: Path) -> dict[str, Path]:
    """Find the masks in one scan's folder, by their structures' names.

    The scan itself may lie there, and is left out.
    """
    scan_names = (*SCAN_NAMES, folder.name.lower())
    masks = {}
    for name, path in _find_files_of_one_scan(folder).items():
        if name.lower() not in scan_names:
            masks[as_readable_name(name)] = path
    return masks


def list_visible_entries(folder: Path) -> list[Path]:
    """List a folder's entries in order, without the hidden ones. A folder that we may not read looks empty.

    macOS leaves a hidden twin of every file on other systems' disks, and a folder ``__MACOSX`` in its archives.
    """
    if not os.access(folder, os.R_OK | os.X_OK):
        return []
    return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".") and name != "__MACOSX"]


def as_readable_name(name: str) -> str:
    """Return a file's name as valid text, reading it as Windows-1252 if it is not UTF-8.

    A name from a Windows archive may not be, and could then be neither matched nor written.
    """
    try:
        name.encode()
    except UnicodeError:
        return os.fsencode(name).decode("cp1252", "backslashreplace")
    return name


def _rank_format(path: Path, stated_ending: str) -> int:
    """Rank a file among others of its name. The lowest is read, so a picture beside a volume counts as its preview."""
    ending = get_ending(path)
    if stated_ending and path.name.lower().endswith(stated_ending):
        return -1
    if ending in PICTURES:
        return 2
    if ending in _SECOND_CHOICES:
        return 1
    return 0


def _find_files_of_one_scan(case: Path) -> dict[str, Path]:
    """Find the images that count in one scan's folder.

    Beside other masks, a picture is a preview and a DICOM segmentation is their copy, so both are left out.
    """
    files = find_image_files(case)
    volumes = {name: path for name, path in files.items() if get_ending(path) not in (*PICTURES, *DICOM)}
    has_masks = any(name.lower() not in SCAN_NAMES for name in volumes)
    segmentations = {name: path for name, path in files.items() if get_ending(path) in DICOM}
    if segmentations and not has_masks:
        return segmentations
    return volumes or {name: path for name, path in files.items() if not is_companion(path)}


def _names_its_structures(path: Path) -> bool:
    """Return whether a file's header shows it to be a label map, by several layers or by names that somebody chose."""
    tables = read_header_tables(path)
    return len(tables) > 1 or not has_only_default_names(tables)


def list_possible_stems(name: str) -> list[str]:
    """List what a name may be without its ending, the longest first. It may have dots of its own.

    >>> list_possible_stems("scan.1.npz")
    ['scan.1.npz', 'scan.1', 'scan']
    """
    stems = [name]
    for position in reversed(range(len(name))):
        if name[position] == ".":
            stems.append(name[:position])
    return stems
