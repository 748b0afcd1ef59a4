"""Path patterns, by which users state which files are cases and what those are called.

In ``sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz``, each field in braces stands for a part of one name. The fields
become columns and, joined by ``_``, the case's name. ``*`` stands for any part of a name, and ``**`` for any folders.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from lightning_compass.files.entries import (
    fault_of_file,
    is_a_note,
    is_companion,
    is_companion_of_a_case,
    is_empty_or_holds_images,
    is_image_file,
    masks_in_case_folder,
    readable_name,
    visible_entries,
)
from lightning_compass.files.formats.endings import ENDINGS, FLAT_PICTURES, UNREAD_ENDINGS, ending_of, stem_of
from lightning_compass.files.listing import Listing, SavedCase, name_form, name_forms

_FIELD = re.compile(r"\{([^{}]+)\}")
_ANY_FOLDERS = "**"
Fields = Mapping[str, str]


@dataclass(frozen=True)
class PathPattern:
    """``root`` is the folder that all matches lie in, and ``parts`` are the names below it."""

    root: Path
    parts: tuple[str, ...]

    @staticmethod
    def of(path: Path) -> "PathPattern | None":
        """``None`` for a plain path. What exists is taken as it is, even with braces in its name."""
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
        listing = _list_below(self.root, self.parts, {})
        first_by_name: dict[str, SavedCase] = {}
        for case in listing.cases:
            first = first_by_name.setdefault(case.name, case)
            if first is not case:
                raise ValueError(
                    f"Under the pattern, {first.path} and {case.path} are both the case {case.name!r}. Add a field "
                    "that tells them apart, or write more of the name of the one that is meant."
                )

        # What one branch of the pattern has passed over, another may have found.
        found = {path for case in listing.cases for path in (case.path, *case.path.parents)}
        lost = {case.path: case for case in listing.lost if case.path not in found}
        doubles = {case.path for case in lost.values() if case.name in first_by_name}
        unread = [entry for entry in (*listing.unread, *sorted(doubles)) if entry not in found]
        no_values = dict.fromkeys(listing.cases[0].fields if listing.cases else (), "")
        listing.lost = [
            replace(case, fields={**no_values, **case.fields}) for case in lost.values() if case.path not in doubles
        ]
        listing.unread = [entry for entry in dict.fromkeys(unread) if entry not in lost or entry in doubles]
        return listing


def _list_below(folder: Path, parts: tuple[str, ...], fields: Fields) -> Listing:
    """The cases under one folder, whose own path has settled some ``fields``."""
    part, rest = parts[0], parts[1:]
    if part == _ANY_FOLDERS:
        return _list_at_any_depth(folder, rest, fields)
    entries = visible_entries(folder) if folder.is_dir() else []
    # Once the case is settled, the pattern passes over its other files on purpose.
    tells_cases_apart = bool({*_FIELD.findall(part)} - fields.keys()) or ("*" in part and not fields)
    if not rest:
        return _list_last_part(entries, part, fields, tells_cases_apart)

    listing = Listing()
    below: dict[Path, tuple[Fields, Listing]] = {}
    for entry in entries:
        if entry.is_dir() and (found := _match(part, entry, fields)) is not None:
            below[entry] = found, _list_below(entry, rest, found)
            listing.extend(below[entry][1])
        elif tells_cases_apart and not is_companion(entry):
            listing.unread.append(entry)
    if tells_cases_apart:
        is_specific = not _FIELD.fullmatch(part) and part != "*"  # as sub-* is, while {case} matches a folder of logs
        _add_folders_without_cases(below, is_specific, "/".join(rest), listing)
    return listing


def _list_at_any_depth(folder: Path, parts: tuple[str, ...], fields: Fields) -> Listing:
    listing = _list_below(folder, parts, fields)
    # A link may lead round in a circle.
    subfolders = [entry for entry in visible_entries(folder) if entry.is_dir() and not entry.is_symlink()]
    below = {entry: (fields, _list_at_any_depth(entry, parts, fields)) for entry in subfolders}
    forms = name_forms([entry.name for entry, (_, found) in below.items() if found.cases])
    for entry, (_, found) in below.items():
        if found.cases or found.lost:
            listing.extend(found)
        elif name_form(entry.name) in forms and not fields:
            listing.lost.append(_without_a_mask(entry, fields, "/".join(parts)))
        elif not fields:
            listing.unread.append(entry)
    return listing


def _add_folders_without_cases(
    below: Mapping[Path, tuple[Fields, Listing]], is_specific: bool, wanted: str, listing: Listing
) -> None:
    """Of the folders that match a part of the pattern, each with its fields and with what lies below it."""
    forms = name_forms([folder.name for folder, (_, found) in below.items() if found.cases])
    for folder, (fields, found) in below.items():
        if found.cases or found.lost:
            continue
        if is_specific or name_form(folder.name) in forms or is_empty_or_holds_images(folder):
            listing.lost.append(_without_a_mask(folder, fields, wanted))
        else:
            listing.unread.append(folder)


def _list_last_part(entries: list[Path], part: str, settled: Fields, tells_cases_apart: bool) -> Listing:
    listing = Listing()
    others = []
    for entry in entries:
        if is_companion(entry):
            continue
        fields = _match(part, entry, settled)
        masks = None if fields is None else _masks_at(entry)
        if fields is not None and masks is not None:
            listing.cases.append(SavedCase(_case_name(entry, fields), masks, fields=fields))
        elif fields is not None and entry.is_dir() and tells_cases_apart and is_empty_or_holds_images(entry):
            listing.lost.append(_without_a_mask(entry, fields, "mask"))
        elif tells_cases_apart or fields is not None:
            others.append(entry)

    stems = {stem_of(case.path) for case in listing.cases}
    for entry in others:
        if is_companion_of_a_case(entry, stems):
            continue
        if (fields := _match_but_for_ending(part, entry, settled)) is None:
            listing.unread.append(entry)
            continue
        fault = f"{entry} fits {part} but for its ending. Write * for the ending, or save it as the other cases are."
        if not is_image_file(entry):
            fault = fault_of_file(entry)
        listing.lost.append(SavedCase(_case_name(entry, fields), entry, fields=fields, fault=fault))
    return listing


def _masks_at(entry: Path) -> Path | None:
    if entry.is_dir():
        return masks_in_case_folder(entry)
    return entry if is_image_file(entry) else None


def _match_but_for_ending(part: str, entry: Path, settled: Fields) -> Fields | None:
    """For a file that may be a case's mask in another format, or an unfinished one. A picture may be a preview."""
    own_ending = ending_of(Path(part))
    is_a_preview = ending_of(entry) in FLAT_PICTURES and own_ending not in FLAT_PICTURES
    if entry.is_dir() or is_a_note(entry) or is_a_preview:
        return None
    name = entry.name.lower()
    endings = [ending for ending in (*ENDINGS, *UNREAD_ENDINGS) if ending in name]
    if not endings:
        return None
    stem = entry.name[: name.rindex(max(endings, key=len))]
    return _match(part, Path(stem + part[len(part) - len(own_ending) :]), settled)


def _without_a_mask(folder: Path, fields: Fields, wanted: str) -> SavedCase:
    fault = f"{folder} has no {wanted}, so that case has no mask. Add it, or take the folder away."
    return SavedCase(_case_name(folder, fields), folder, fields=fields, fault=fault)


def _case_name(entry: Path, fields: Fields) -> str:
    return "_".join(fields.values()) or readable_name(stem_of(entry))


def _match(part: str, entry: Path, settled: Fields) -> Fields | None:
    """All fields so far, if the entry's name fits this part. Before a ``*``, a field is as short as it can be."""
    name = readable_name(stem_of(entry) if part.endswith("}") and entry.is_file() else entry.name)
    new_fields = list(dict.fromkeys(field for field in _FIELD.findall(part) if field not in settled))
    shortest = re.fullmatch("".join(_expression(part, settled, ".+?")), name)
    if shortest is None:
        return None
    longest = re.fullmatch("".join(_expression(part, settled, ".+")), name)
    assert longest is not None
    if "*" not in part and longest.groups() != shortest.groups():
        raise ValueError(
            f"{entry} fits {part} in two ways, as {shortest.groups()} and as {longest.groups()}. Write more of the "
            "name into the pattern, or use one field for all of it."
        )
    return {**settled, **dict(zip(new_fields, shortest.groups(), strict=True))}


def _expression(part: str, settled: Fields, any_value: str) -> Iterator[str]:
    """The pieces of a regular expression with a group for each new field. A field that recurs must have one value."""
    groups: list[str] = []
    for position, piece in enumerate(_FIELD.split(part)):
        is_a_field = position % 2 == 1
        if not is_a_field:
            yield ".*".join(re.escape(text) for text in re.split(r"\*+", piece))
        elif piece in settled:
            yield re.escape(settled[piece])
        elif piece in groups:
            yield rf"(?:\{groups.index(piece) + 1})"
        else:
            groups.append(piece)
            yield f"({any_value})"
