"""Path patterns, by which users state which files are cases and what those are called.

In ``sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz``, each field in braces stands for a part of one name. The fields
become columns and, joined by ``_``, the case's name. ``*`` stands for any part of a name, and ``**`` for any folders.

A pattern is matched one *part* at a time, from its root downwards, where a part is what stands between two slashes. A
field is *settled* once a folder on the way has given it a value. As in `listing.py`, what looks like a case and has no
mask is recorded as lost. Start with `PathPattern.list_cases`.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from lightning_compass.files.entries import (
    as_readable_name,
    explain_unread_file,
    find_masks_in_case_folder,
    is_a_note,
    is_companion,
    is_companion_of_a_case,
    is_empty_or_holds_images,
    is_image_file,
    list_visible_entries,
)
from lightning_compass.files.formats.endings import ENDINGS, FLAT_PICTURES, UNREAD_ENDINGS, get_ending, get_stem
from lightning_compass.files.listing import Listing, SavedCase, to_name_form, to_name_forms

_FIELD = re.compile(r"\{([^{}]+)\}")
_ANY_FOLDERS = "**"
Fields = Mapping[str, str]
"""Each field's value, in the order in which the fields occur in the pattern."""


class _Branch(NamedTuple):
    """A folder that matches a part of the pattern, with the fields settled so far and with what lies below it."""

    folder: Path
    fields: Fields
    listing: Listing


@dataclass(frozen=True)
class PathPattern:
    """A path with fields or wildcards in it.

    Attributes:
        root: The longest start of the path that exists. All matches lie in that folder.
        parts: The names below it.
    """

    root: Path
    parts: tuple[str, ...]

    @staticmethod
    def from_path(path: Path) -> "PathPattern | None":
        """Parse a pattern, or return ``None`` for a plain path. What exists is plain, even with braces in its name."""
        root = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
        parts = path.relative_to(root).parts
        if not any(re.search(r"[{}*]", part) for part in parts):
            return None
        if any(re.search(r"[{}]", _FIELD.sub("", part)) for part in parts):
            raise ValueError(f"The pattern {path} has a brace that is no field's. Write a field as {{patient}}.")
        if parts[-1] == _ANY_FOLDERS:
            raise ValueError(f"The pattern {path} ends in **. Add the masks' names, as in **/{{case}}.nii.gz.")
        return PathPattern(root, parts)

    def list_cases(self) -> Listing:
        """List the cases that match, and account for the entries that were passed over.

        Raises:
            ValueError: If two cases get one name, or a name fits the pattern in two ways.
        """
        listing = _list_below(self.root, self.parts, {})
        _check_names_differ(listing.cases)
        return _reconcile_branches(listing)


def _check_names_differ(cases: list[SavedCase]) -> None:
    """Refuse a pattern under which two cases get one name."""
    first_by_name: dict[str, SavedCase] = {}
    for case in cases:
        first = first_by_name.setdefault(case.name, case)
        if first is not case:
            raise ValueError(
                f"Under the pattern, {first.path} and {case.path} are both the case {case.name!r}. Add a field "
                "that tells them apart, or write more of the name of the one that is meant."
            )


def _reconcile_branches(listing: Listing) -> Listing:
    """Give each entry one role, since what one branch of the pattern has passed over, another may have found.

    A case, or a folder that leads to one, is neither lost nor unread. A lost entry with the name of a readable case is
    only unread. The other lost cases get every field, with empty values for those that their paths did not settle.
    """
    case_names = {case.name for case in listing.cases}
    used_paths: set[Path] = set()
    for case in listing.cases:
        used_paths.add(case.path)
        used_paths.update(case.path.parents)
    empty_fields = dict.fromkeys(listing.cases[0].fields, "") if listing.cases else {}

    lost = {}
    duplicates = []
    lost_by_path = {case.path: case for case in listing.lost if case.path not in used_paths}
    for path, case in lost_by_path.items():
        if case.name in case_names:
            duplicates.append(path)
        else:
            lost[path] = replace(case, fields={**empty_fields, **case.fields})

    passed_over = dict.fromkeys([*listing.unread, *sorted(duplicates)])
    unread = [entry for entry in passed_over if entry not in used_paths and entry not in lost]
    return Listing(listing.cases, list(lost.values()), unread)


def _list_below(folder: Path, parts: tuple[str, ...], settled: Fields) -> Listing:
    """List what matches the remaining ``parts`` under one folder, whose own path has ``settled`` some fields."""
    part = parts[0]
    rest = parts[1:]
    if part == _ANY_FOLDERS:
        return _list_at_any_depth(folder, rest, settled)
    entries = list_visible_entries(folder) if folder.is_dir() else []
    # Once the case is settled, the pattern passes over its other files on purpose, so they are not mentioned.
    has_new_field = any(field not in settled for field in _FIELD.findall(part))
    tells_cases_apart = has_new_field or ("*" in part and not settled)
    if not rest:
        return _list_last_part(entries, part, settled, tells_cases_apart)

    listing = Listing()
    branches = []
    for entry in entries:
        fields = _match(part, entry, settled) if entry.is_dir() else None
        if fields is not None:
            below = _list_below(entry, rest, fields)
            branches.append(_Branch(entry, fields, below))
            listing.extend(below)
        elif tells_cases_apart and not is_companion(entry):
            listing.unread.append(entry)
    if tells_cases_apart:
        is_specific = not _FIELD.fullmatch(part) and part != "*"  # as sub-* is, while {case} matches a folder of logs
        _add_folders_without_cases(branches, is_specific, "/".join(rest), listing)
    return listing


def _list_at_any_depth(folder: Path, parts: tuple[str, ...], settled: Fields) -> Listing:
    """List what matches the ``parts`` after a ``**``, in a folder and in all folders below it."""
    listing = _list_below(folder, parts, settled)
    branches = []
    for entry in list_visible_entries(folder):
        if entry.is_dir() and not entry.is_symlink():  # a link may lead round in a circle
            branches.append(_Branch(entry, settled, _list_at_any_depth(entry, parts, settled)))

    forms = _collect_case_forms(branches)
    for branch in branches:
        if branch.listing.cases or branch.listing.lost:
            listing.extend(branch.listing)
        elif settled:
            continue  # it is one of a case's other folders
        elif to_name_form(branch.folder.name) in forms:
            listing.lost.append(_make_lost_case(branch.folder, settled, "/".join(parts)))
        else:
            listing.unread.append(branch.folder)
    return listing


def _add_folders_without_cases(branches: list[_Branch], is_specific: bool, wanted: str, listing: Listing) -> None:
    """Add each matching folder in which nothing was found to the listing, as lost or as unread.

    Args:
        branches: The folders that match one part of the pattern.
        is_specific: Whether that part has text of its own, so that whatever matches it is meant as a case.
        wanted: The rest of the pattern, for the message.
        listing: The listing to add to.
    """
    forms = _collect_case_forms(branches)
    for folder, fields, below in branches:
        if below.cases or below.lost:
            continue
        if is_specific or to_name_form(folder.name) in forms or is_empty_or_holds_images(folder):
            listing.lost.append(_make_lost_case(folder, fields, wanted))
        else:
            listing.unread.append(folder)


def _collect_case_forms(branches: list[_Branch]) -> set[str]:
    """Return the `to_name_forms` of the folders that lead to cases."""
    return to_name_forms([branch.folder.name for branch in branches if branch.listing.cases])


def _list_last_part(entries: list[Path], part: str, settled: Fields, tells_cases_apart: bool) -> Listing:
    """List the entries that match the pattern's last part, which names the masks themselves.

    Entries that do not match are accounted for only if this part ``tells_cases_apart``.
    """
    listing = Listing()
    leftovers = []
    for entry in entries:
        if is_companion(entry):
            continue
        fields = _match(part, entry, settled)
        if fields is None:
            if tells_cases_apart:
                leftovers.append(entry)
            continue
        masks = _find_masks_at(entry)
        if masks is not None:
            listing.cases.append(SavedCase(_name_case(entry, fields), masks, fields=fields))
        elif entry.is_dir() and tells_cases_apart and is_empty_or_holds_images(entry):
            listing.lost.append(_make_lost_case(entry, fields, "mask"))
        else:
            leftovers.append(entry)
    _add_leftovers(leftovers, part, settled, listing)
    return listing


def _add_leftovers(leftovers: list[Path], part: str, settled: Fields, listing: Listing) -> None:
    """Add the entries that are no cases to the listing: as lost if they fit but for their ending, or else as unread."""
    stems = {get_stem(case.path) for case in listing.cases}
    for entry in leftovers:
        if is_companion_of_a_case(entry, stems):
            continue
        fields = _match_but_for_ending(part, entry, settled)
        if fields is None:
            listing.unread.append(entry)
            continue
        if is_image_file(entry):
            fault = (
                f"{entry} fits {part} but for its ending. Write * for the ending, or save it as the other cases are."
            )
        else:
            fault = explain_unread_file(entry)
        listing.lost.append(SavedCase(_name_case(entry, fields), entry, fields=fields, fault=fault))


def _find_masks_at(entry: Path) -> Path | None:
    if entry.is_dir():
        return find_masks_in_case_folder(entry)
    return entry if is_image_file(entry) else None


def _match_but_for_ending(part: str, entry: Path, settled: Fields) -> Fields | None:
    """Match a file as if it had the part's ending, since it may be a case's mask in another format, or unfinished.

    A picture is not matched unless the part is one of pictures, since it may be a preview.
    """
    part_ending = get_ending(Path(part))
    is_a_preview = get_ending(entry) in FLAT_PICTURES and part_ending not in FLAT_PICTURES
    if entry.is_dir() or is_a_note(entry) or is_a_preview:
        return None
    name = entry.name.lower()
    endings = [ending for ending in (*ENDINGS, *UNREAD_ENDINGS) if ending in name]
    if not endings:
        return None
    stem = entry.name[: name.rindex(max(endings, key=len))]
    ending_as_written = part[len(part) - len(part_ending) :]
    return _match(part, Path(stem + ending_as_written), settled)


def _make_lost_case(folder: Path, fields: Fields, wanted: str) -> SavedCase:
    fault = f"{folder} has no {wanted}, so that case has no mask. Add it, or take the folder away."
    return SavedCase(_name_case(folder, fields), folder, fields=fields, fault=fault)


def _name_case(entry: Path, fields: Fields) -> str:
    """Name a case by its fields' values or, under a pattern with no fields, by its file."""
    return "_".join(fields.values()) or as_readable_name(get_stem(entry))


def _match(part: str, entry: Path, settled: Fields) -> Fields | None:
    """Return all fields so far if the entry's name fits this part, and otherwise ``None``.

    A field at the end of a part does not take in a file's ending. Before a ``*``, a field is as short as it can be.

    Raises:
        ValueError: If a part without a ``*`` fits in two ways, as ``{x}_{y}`` fits ``a_b_c``.
    """
    name = entry.name
    if part.endswith("}") and entry.is_file():
        name = get_stem(entry)
    name = as_readable_name(name)

    shortest = re.fullmatch(_build_expression(part, settled, ".+?"), name)
    if shortest is None:
        return None
    longest = re.fullmatch(_build_expression(part, settled, ".+"), name)
    assert longest is not None
    if "*" not in part and longest.groups() != shortest.groups():
        raise ValueError(
            f"{entry} fits {part} in two ways, as {shortest.groups()} and as {longest.groups()}. Write more of the "
            "name into the pattern, or use one field for all of it."
        )
    new_fields = dict.fromkeys(field for field in _FIELD.findall(part) if field not in settled)
    return {**settled, **dict(zip(new_fields, shortest.groups(), strict=True))}


def _build_expression(part: str, settled: Fields, any_value: str) -> str:
    """Translate a part into a regular expression, with a group that matches ``any_value`` for each new field.

    A field that recurs must have the same value each time.
    """
    expression = ""
    new_fields: list[str] = []
    for position, piece in enumerate(_FIELD.split(part)):
        is_a_field = position % 2 == 1  # splitting gives text and fields' names by turns
        if not is_a_field:
            expression += ".*".join(re.escape(text) for text in re.split(r"\*+", piece))
        elif piece in settled:
            expression += re.escape(settled[piece])
        elif piece in new_fields:
            expression += rf"(?:\{new_fields.index(piece) + 1})"
        else:
            new_fields.append(piece)
            expression += f"({any_value})"
    return expression
