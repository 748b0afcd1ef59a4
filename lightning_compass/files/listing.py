"""Sorting a folder's entries into cases, their known companions, cases that cannot be read, and everything else.

No entry may vanish. One that looks like a case and cannot be read is *lost*, which the command counts as a failure. Any
other that is no companion is *unread*, and is mentioned. An entry looks like a case by its format, or by having the
same `to_name_form` as the cases. Start with `list_cases`.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from lightning_compass.files.entries import (
    as_readable_name,
    explain_unread_file,
    find_image_files,
    find_masks_in_case_folder,
    is_a_note,
    is_companion,
    is_companion_of_a_case,
    is_empty_or_holds_images,
    list_possible_stems,
    list_visible_entries,
    looks_like_an_unread_image,
)
from lightning_compass.files.formats import dicom_seg
from lightning_compass.files.formats.endings import (
    FLAT_PICTURES,
    PICTURES,
    UNREAD_ENDINGS,
    get_ending,
)


@dataclass(frozen=True)
class SavedCase:
    """Where one case's masks are.

    Attributes:
        name: The name by which it is matched with its truth, its image and its row of a table.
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
    """The entries of a folder or a path pattern, sorted by what they are.

    Attributes:
        cases: The cases that seem readable.
        lost: The cases that are not, each with its ``fault``.
        unread: The entries that are neither cases nor known companions.
    """

    cases: list[SavedCase] = field(default_factory=list)
    lost: list[SavedCase] = field(default_factory=list)
    unread: list[Path] = field(default_factory=list)

    def extend(self, other: "Listing") -> None:
        self.cases += other.cases
        self.lost += other.lost
        self.unread += other.unread


def list_cases(folder: Path, stated_ending: str = "") -> Listing:
    """List a folder's cases, which are its mask files or else its subfolders, and account for its other entries.

    Args:
        folder: The folder.
        stated_ending: The ending of nnU-Net's masks, if a ``dataset.json`` gives it.
    """
    entries = [entry for entry in list_visible_entries(folder) if not is_companion(entry)]
    files = _find_case_files(folder, stated_ending)
    subfolders = _find_masks_in_subfolders(entries, files)
    # A few pictures beside more folders of masks are overviews of those, and no cases.
    are_overviews = all(get_ending(path) in FLAT_PICTURES for path in files.values()) and len(files) < len(subfolders)
    has_folder_for_each_case = not files or are_overviews
    if has_folder_for_each_case:
        masks_by_case = {subfolder.name: masks for subfolder, masks in subfolders.items()}
        case_entries = set(subfolders)
    else:
        masks_by_case = files
        case_entries = set(files.values())

    listing = Listing([SavedCase(as_readable_name(name), path) for name, path in masks_by_case.items()])
    forms = to_name_forms(masks_by_case)
    for entry in entries:
        if entry in case_entries:
            continue
        if not entry.is_dir():
            _account_for_file(entry, masks_by_case, forms, listing)
            continue
        is_named_like_a_case = to_name_form(entry.name) in forms and entry.name not in masks_by_case
        if has_folder_for_each_case:
            is_filled_like_a_case = is_empty_or_holds_images(entry)
        else:
            is_filled_like_a_case = entry in subfolders and len(subfolders) > len(files)
        if is_named_like_a_case or is_filled_like_a_case:
            fault = _explain_unread_folder(entry, subfolders)
            listing.lost.append(SavedCase(as_readable_name(entry.name), entry, fault=fault))
        else:
            listing.unread.append(entry)
    return listing


def to_name_form(name: str) -> str:
    """Reduce a name to what a numbered series has in common, by replacing each number with 0.

    >>> to_name_form("scan_07") == to_name_form("scan_112")
    True
    """
    return re.sub(r"[0-9]+", "0", name)


def to_name_forms(names: Collection[str]) -> set[str]:
    return {to_name_form(name) for name in names}


def _account_for_file(file: Path, case_names: Collection[str], forms: Collection[str], listing: Listing) -> None:
    """Add a file that is no case to the listing, as lost or as unread, unless it is a case's companion.

    Args:
        file: The file.
        case_names: The names of the folder's cases.
        forms: The `to_name_forms` of those.
        listing: The listing to add to.
    """
    stems = list_possible_stems(file.name)
    if any(stem in case_names for stem in stems):
        if not is_companion_of_a_case(file, case_names):
            listing.unread.append(file)
        return

    ending = get_ending(file) or get_ending(file, UNREAD_ENDINGS)
    case_like_stems = [stem for stem in stems if to_name_form(stem) in forms]
    is_named_like_a_case = bool(case_like_stems) and not is_a_note(file)
    if not _may_be_a_mask(file, ending) and not is_named_like_a_case:
        listing.unread.append(file)
        return

    if case_like_stems:
        name = as_readable_name(case_like_stems[0])
    else:
        name = as_readable_name(file.name[: len(file.name) - len(ending)])
    if any(case.name == name for case in listing.lost):  # such as the .pkl beside an .npz
        return
    listing.lost.append(SavedCase(name, file, fault=explain_unread_file(file)))


def _may_be_a_mask(file: Path, ending: str) -> bool:
    """Return whether a file that is no case may hold a mask, to judge by its format. ``ending`` is that of an image."""
    if ending in UNREAD_ENDINGS or dicom_seg.is_segmentation(file) or dicom_seg.is_structure_set(file):
        return True
    return not ending and looks_like_an_unread_image(file)


def _find_masks_in_subfolders(entries: list[Path], case_files: Collection[str]) -> dict[Path, Path]:
    """Map each subfolder that could be a case to its masks, as `find_masks_in_case_folder` gives them.

    Beside cases that are files, a subfolder may hold anything, and what is amiss in it is no reason to stop.
    """
    masks_by_subfolder = {}
    for entry in entries:
        if not entry.is_dir():
            continue
        try:
            masks = find_masks_in_case_folder(entry)
        except ValueError:
            if not case_files:
                raise
            continue
        if masks is not None:
            masks_by_subfolder[entry] = masks
    return masks_by_subfolder


def _find_case_files(folder: Path, stated_ending: str) -> dict[str, Path]:
    """Find the files that are cases: those of the folder's usual format, and any other image named like them."""
    files = {name: path for name, path in find_image_files(folder, stated_ending).items() if not is_companion(path)}
    forms = to_name_forms(_select_usual_format(files, stated_ending))
    return {name: path for name, path in files.items() if to_name_form(name) in forms}


def _select_usual_format(files: Mapping[str, Path], stated_ending: str) -> set[str]:
    """Return the names of the files that have the stated ending, if any has it.

    Otherwise all count, except that flat pictures are taken for previews unless they outnumber the volumes.
    """
    if stated_ending:
        with_stated_ending = {name for name, path in files.items() if path.name.lower().endswith(stated_ending)}
        if with_stated_ending:
            return with_stated_ending
    volume_count = sum(1 for path in files.values() if get_ending(path) not in PICTURES)
    flat_pictures = {name for name, path in files.items() if get_ending(path) in FLAT_PICTURES}
    if volume_count >= len(flat_pictures):
        return files.keys() - flat_pictures
    return set(files)


def _explain_unread_folder(folder: Path, subfolders: Collection[Path]) -> str:
    """Say why a folder that looks like a case is not read. ``subfolders`` are those that hold masks."""
    if folder in subfolders:
        return f"{folder} holds masks, and the other cases are files beside it. Pick the cases with a path pattern."
    if not list_visible_entries(folder):
        return f"{folder} is empty or cannot be opened, so that case has no mask. Segment it, or take the folder away."
    return f"{folder} has no mask that can be read where the other cases have theirs. Add it, or take the folder away."
