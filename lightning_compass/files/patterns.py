"""Path patterns, by which users state which files are cases and what those are called.

In ``sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz``, each field in braces stands for a part of one name. The fields
become columns and, joined by ``_``, the case's name. ``*`` stands for any part of a name, and ``**`` for any folders.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from lightning_compass.files.entries import (
    Listing,
    SavedCase,
    account_for_file,
    as_text,
    is_companion,
    is_image_file,
    masks_in_case_folder,
    name_form,
    name_forms,
    visible_entries,
)
from lightning_compass.files.formats.endings import stem_of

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
        listing.lost = [case for case in listing.lost if case.name not in first_by_name]
        return listing


def _list_below(folder: Path, parts: tuple[str, ...], fields: Fields) -> Listing:
    """The cases under one folder, whose own path has settled some ``fields``."""
    part, rest = parts[0], parts[1:]
    if part == _ANY_FOLDERS:
        return _list_at_any_depth(folder, rest, fields)

    matches = {}
    listing = Listing()
    for entry in visible_entries(folder) if folder.is_dir() else ():
        found = _match(part, entry, fields)
        if found is not None and (entry.is_dir() or not rest):
            matches[entry] = found
        elif not fields and re.search(r"[{*]", part) and not is_companion(entry):
            listing.unread.append(entry)  # deeper down, the pattern passes over a case's other files on purpose

    if not rest:
        _add_cases(matches, fields, listing)
        return listing
    below = {entry: _list_below(entry, rest, found) for entry, found in matches.items()}
    forms = name_forms([entry.name for entry, found in below.items() if found.cases])
    for entry, found_below in below.items():
        listing.extend(found_below)
        if found_below.cases or found_below.lost or matches[entry] == fields:
            continue
        # A field alone matches any folder, such as one of logs.
        is_surely_a_case = not _FIELD.fullmatch(part) or name_form(entry.name) in forms or not visible_entries(entry)
        if is_surely_a_case:
            listing.lost.append(_without_a_mask(entry, matches[entry], "/".join(rest)))
        else:
            listing.unread.append(entry)
    return listing


def _list_at_any_depth(folder: Path, parts: tuple[str, ...], fields: Fields) -> Listing:
    listing = _list_below(folder, parts, fields)
    listing.unread = [entry for entry in listing.unread if not entry.is_dir()]
    for entry in visible_entries(folder):
        if entry.is_dir() and not entry.is_symlink():  # a link may lead round in a circle
            listing.extend(_list_at_any_depth(entry, parts, fields))
    return listing


def _add_cases(matches: Mapping[Path, Fields], settled: Fields, listing: Listing) -> None:
    """For the entries that match a pattern's last part."""
    others = []
    for entry, fields in matches.items():
        if entry.is_dir() and (masks := masks_in_case_folder(entry)) is not None:
            listing.cases.append(SavedCase(_case_name(entry, fields), masks, fields=fields))
        elif entry.is_dir() and fields != settled:
            listing.lost.append(_without_a_mask(entry, fields, "mask"))
        elif is_image_file(entry) and not is_companion(entry):
            listing.cases.append(SavedCase(_case_name(entry, fields), entry, fields=fields))
        elif not is_companion(entry):
            others.append(entry)

    stems = {stem_of(case.path) for case in listing.cases}
    listing.unread = [entry for entry in listing.unread if entry.name.partition(".")[0] not in stems]
    for entry in others:
        own = Listing()
        account_for_file(entry, stems, name_forms(stems), own)
        listing.unread += own.unread
        fields = matches[entry]
        listing.lost += [SavedCase(_case_name(entry, fields), entry, 0, fields, case.fault) for case in own.lost]


def _without_a_mask(folder: Path, fields: Fields, wanted: str) -> SavedCase:
    fault = f"{folder} has no {wanted}, so that case has no mask. Add it, or take the folder away."
    return SavedCase(_case_name(folder, fields), folder, fields=fields, fault=fault)


def _case_name(entry: Path, fields: Fields) -> str:
    return "_".join(fields.values()) or as_text(stem_of(entry))


def _match(part: str, entry: Path, settled: Fields) -> Fields | None:
    """All fields so far, if the entry's name fits this part of a pattern. Each takes as few characters as it can."""
    name = as_text(stem_of(entry) if part.endswith("}") and entry.is_file() else entry.name)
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
