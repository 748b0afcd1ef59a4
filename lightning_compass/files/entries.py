"""Sorting a folder's entries into cases, their known companions, cases that cannot be read, and everything else.

No entry may vanish: one that looks like a case and cannot be read is *lost*, which the command counts as a failure,
and any other that is not read is mentioned.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class SavedCase:
    """
    Attributes:
        path: A label map, or a folder with a mask for each structure.
        fold: Its fold of a cross-validation, or else 0.
        fields: What the fields of a path pattern stand for in its path.
        fault: Why it cannot be read, if the listing shows that already.
    """

    name: str
    path: Path
    fold: int = 0
    fields: Mapping[str, str] = field(default_factory=dict)
    fault: str = ""


@dataclass
class Listing:
    """``lost`` are cases with a fault, and ``unread`` the entries that are neither cases nor known companions."""

    cases: list[SavedCase] = field(default_factory=list)
    lost: list[SavedCase] = field(default_factory=list)
    unread: list[Path] = field(default_factory=list)

    def extend(self, other: "Listing") -> None:
        self.cases += other.cases
        self.lost += other.lost
        self.unread += other.unread


def list_cases(folder: Path, stated_ending: str = "") -> Listing:
    """The cases are the folder's mask files or, if it has none, its subfolders.

    ``stated_ending`` is that of nnU-Net's masks, if a ``dataset.json`` gives it.
    """
    entries = [entry for entry in visible_entries(folder) if not is_companion(entry)]
    files = _case_files(folder, stated_ending)
    subfolders = {entry: masks for entry in entries if entry.is_dir() and (masks := masks_in_case_folder(entry))}
    are_overviews = all(ending_of(path) in FLAT_PICTURES for path in files.values()) and len(files) < len(subfolders)
    has_folder_for_each_case = not files or are_overviews
    if has_folder_for_each_case:
        paths, taken = {folder.name: masks for folder, masks in subfolders.items()}, set(subfolders)
    else:
        paths, taken = files, set(files.values())

    listing = Listing([SavedCase(readable_name(name), path) for name, path in paths.items()])
    forms = name_forms(paths)
    for entry in entries:
        if entry in taken:
            continue
        if not entry.is_dir():
            account_for_file(entry, paths, forms, listing)
            continue
        may_be_a_case = name_form(entry.name) in forms and entry.name not in paths
        if has_folder_for_each_case:
            may_be_a_case |= is_empty_or_holds_images(entry)
        else:
            may_be_a_case |= entry in subfolders and len(subfolders) > len(files)
        if may_be_a_case:
            listing.lost.append(SavedCase(readable_name(entry.name), entry, fault=_fault_of_folder(entry, subfolders)))
        else:
            listing.unread.append(entry)
    return listing


def account_for_file(file: Path, case_names: Collection[str], forms: Collection[str], listing: Listing) -> None:
    """Add a file that is no case to the listing, unless it is a case's companion. ``forms`` are as in `name_forms`."""
    stems = list(_possible_stems(file.name))
    if any(stem in case_names for stem in stems):
        if not is_companion_of_a_case(file, case_names):
            listing.unread.append(file)
        return

    lower_name = file.name.lower()
    ending = ending_of(file) or next((ending for ending in UNREAD_ENDINGS if lower_name.endswith(ending)), "")
    named_like_a_case = next((stem for stem in stems if name_form(stem) in forms), None)
    may_be_a_mask = ending in UNREAD_ENDINGS or dicom_seg.is_segmentation(file) or dicom_seg.is_structure_set(file)
    may_be_a_mask |= not ending and looks_like_an_unread_image(file)
    if not may_be_a_mask and (named_like_a_case is None or is_a_note(file)):
        listing.unread.append(file)
        return
    name = readable_name(named_like_a_case or file.name[: len(file.name) - len(ending)])
    if any(case.name == name for case in listing.lost):  # such as the .pkl beside an .npz
        return
    listing.lost.append(SavedCase(name, file, fault=fault_of_file(file)))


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
    stems = [stem for stem in _possible_stems(file.name) if stem in case_names]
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


def name_form(name: str) -> str:
    """What the names of a numbered series have in common.

    >>> name_form("scan_07") == name_form("scan_112")
    True
    """
    return re.sub(r"[0-9]+", "0", name)


def name_forms(names: Collection[str]) -> set[str]:
    return {name_form(name) for name in names}


def _case_files(folder: Path, stated_ending: str) -> dict[str, Path]:
    """Those of the folder's usual format, and any other that can be read and is named as they are."""
    files = {name: path for name, path in image_files(folder, stated_ending).items() if not is_companion(path)}
    usual = {name for name, path in files.items() if stated_ending and path.name.lower().endswith(stated_ending)}
    if not usual:
        volumes = {name for name, path in files.items() if ending_of(path) not in PICTURES}
        flat_pictures = {name for name, path in files.items() if ending_of(path) in FLAT_PICTURES}
        usual = files.keys() - flat_pictures if len(volumes) >= len(flat_pictures) else set(files)
    forms = name_forms(usual)
    return {name: path for name, path in files.items() if name_form(name) in forms}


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


def _possible_stems(name: str) -> Iterator[str]:
    """A name may have dots of its own, so each dot may be where its ending starts."""
    yield name
    for position in reversed(range(len(name))):
        if name[position] == ".":
            yield name[:position]


def _fault_of_folder(folder: Path, subfolders: Collection[Path]) -> str:
    if folder in subfolders:
        return f"{folder} holds masks, and the other cases are files beside it. Pick the cases with a path pattern."
    if not visible_entries(folder):
        return f"{folder} is empty or cannot be opened, so that case has no mask. Segment it, or take the folder away."
    return f"{folder} has no mask that can be read where the other cases have theirs. Add it, or take the folder away."
