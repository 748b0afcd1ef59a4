"""Sorting a folder's entries into cases, their known companions, cases that cannot be read, and everything else.

No entry may vanish: one that looks like a case and cannot be read is *lost*, which the command counts as a failure,
and any other that is not read is mentioned.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from lightning_compass.files.entries import (
    fault_of_file,
    image_files,
    is_a_note,
    is_companion,
    is_companion_of_a_case,
    is_empty_or_holds_images,
    looks_like_an_unread_image,
    masks_in_case_folder,
    possible_stems,
    readable_name,
    visible_entries,
)
from lightning_compass.files.formats import dicom_seg
from lightning_compass.files.formats.endings import (
    FLAT_PICTURES,
    PICTURES,
    UNREAD_ENDINGS,
    ending_of,
)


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
    subfolders = {entry: masks for entry in entries if entry.is_dir() and (masks := _masks_in(entry, files))}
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
            _account_for_file(entry, paths, forms, listing)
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


def name_form(name: str) -> str:
    """What the names of a numbered series have in common.

    >>> name_form("scan_07") == name_form("scan_112")
    True
    """
    return re.sub(r"[0-9]+", "0", name)


def name_forms(names: Collection[str]) -> set[str]:
    return {name_form(name) for name in names}


def _account_for_file(file: Path, case_names: Collection[str], forms: Collection[str], listing: Listing) -> None:
    """Add a file that is no case to the listing, unless it is a case's companion. ``forms`` are as in `name_forms`."""
    stems = list(possible_stems(file.name))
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


def _masks_in(subfolder: Path, case_files: Collection[str]) -> Path | None:
    """Beside cases that are files, a subfolder may hold anything, and what is amiss in it is no reason to stop."""
    try:
        return masks_in_case_folder(subfolder)
    except ValueError:
        if not case_files:
            raise
        return None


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


def _fault_of_folder(folder: Path, subfolders: Collection[Path]) -> str:
    if folder in subfolders:
        return f"{folder} holds masks, and the other cases are files beside it. Pick the cases with a path pattern."
    if not visible_entries(folder):
        return f"{folder} is empty or cannot be opened, so that case has no mask. Segment it, or take the folder away."
    return f"{folder} has no mask that can be read where the other cases have theirs. Add it, or take the folder away."
