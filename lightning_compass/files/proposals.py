"""Path patterns that fit a folder which was not understood. They are only proposed, and never used unasked."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product
from pathlib import Path

from lightning_compass.files.entries import is_companion, is_image_file
from lightning_compass.files.formats.endings import ending_of, stem_of
from lightning_compass.files.patterns import PathPattern

_MOST_ENTRIES = 20_000
_MOST_PROPOSALS = 3
_BIDS_ENTITIES = {"sub": "patient", "ses": "visit", "run": "run"}
_MASK_WORDS = re.compile(r"seg|mask|label|pred|truth|gt", re.IGNORECASE)
_FIELD_NAMES = ("case", "study", "series", "part")


def advise_a_pattern(folder: Path) -> str:
    """A sentence for an error; empty if the folder holds no masks at any depth."""
    names_by_pattern = propose_patterns(folder, keeps_prefixes=True)
    offers = [f'"{pattern}" ({len(names)} cases)' for pattern, names in names_by_pattern.items()]
    if not offers:
        return ""
    return f"State which files are the cases with a path pattern, such as {' or '.join(offers[:_MOST_PROPOSALS])}."


def advise_two_patterns(first: Path, second: Path) -> str:
    """The same for two folders whose cases have different names; empty if no patterns would give them the same."""
    options = [
        propose_patterns(folder, keeps_prefixes=True) | propose_patterns(folder, keeps_prefixes=False)
        for folder in (first, second)
    ]
    shared = {(one, other): len(options[0][one] & options[1][other]) for one, other in product(*options)}
    if not any(shared.values()):
        return ""
    one, other = max(shared, key=lambda pair: shared[pair])
    return f'The path patterns "{one}" and "{other}" would match {shared[one, other]} cases.'


def propose_patterns(folder: Path, keeps_prefixes: bool) -> dict[Path, set[str]]:
    """Each with the names of its cases, the likeliest first. ``keeps_prefixes`` leaves ``case_`` in ``case_01``."""
    proposals = {}
    for paths in _kinds_of_files(folder):
        path = folder.joinpath(*_parts_for(paths, keeps_prefixes))
        with suppress(ValueError):  # it gives two files one name
            pattern = PathPattern.of(path)
            proposals[path] = {stem_of(path)} if pattern is None else {case.name for case in pattern.list_cases().cases}
    return proposals


def _kinds_of_files(folder: Path) -> list[list[Path]]:
    """The files' relative paths, in groups that share a depth and the end of their names."""
    paths = [path.relative_to(folder) for path in islice(_walk(folder), _MOST_ENTRIES) if is_image_file(path)]
    by_last_word: dict[tuple[int, str, str], list[Path]] = {}
    by_folder_name: dict[tuple[int, str, str], list[Path]] = {}
    by_ending: dict[tuple[int, str], list[Path]] = {}
    for path in paths:
        last_word = re.split(r"[_.-]", stem_of(path))[-1]
        by_last_word.setdefault((len(path.parts), last_word, ending_of(path)), []).append(path)
        if len(path.parts) > 2:  # as in <case>/images and <case>/masks
            by_folder_name.setdefault((len(path.parts), path.parent.name, ending_of(path)), []).append(path)
        by_ending.setdefault((len(path.parts), ending_of(path)), []).append(path)

    # A last word that few files share is a case's own, and no kind.
    folder_count = len({path.parent for path in paths})
    fewest = max(2, folder_count / 2 if folder_count > 1 else len(paths) / 6)
    kinds = [group for group in (*by_last_word.values(), *by_folder_name.values()) if len(group) >= fewest]
    kinds = kinds or list(by_ending.values())
    return sorted(kinds, key=lambda group: (not _MASK_WORDS.search(str(group[0])), -len(group)))[: 2 * _MOST_PROPOSALS]


def _walk(folder: Path) -> Iterator[Path]:
    for parent, subfolders, files in os.walk(folder):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield Path(parent)
        paths = [Path(parent, name) for name in sorted(files) if not name.startswith(".")]
        yield from (path for path in paths if not is_companion(path))


def _parts_for(paths: Sequence[Path], keeps_prefixes: bool) -> list[str]:
    """A pattern's parts, with a field wherever the paths differ."""
    ending = paths[0].name[len(stem_of(paths[0])) :]
    rows = [[_with_bids_fields(name) for name in (*path.parent.parts, stem_of(path))] for path in paths]
    parts = []
    unused_fields = list(_FIELD_NAMES)
    for depth, names in enumerate(zip(*rows, strict=True)):
        if len(set(names)) == 1:
            parts.append(names[0])
            continue
        is_settled = len({path.parts[:depth] for path in paths}) == len(paths)  # by the folders above
        stand_in = "*" if is_settled or not unused_fields else f"{{{unused_fields.pop(0)}}}"
        prefix = "" if keeps_prefixes or is_settled else _shared_words(names)
        suffix = _shared_words([name[len(prefix) :][::-1] for name in names])[::-1]
        if depth < len(rows[0]) - 1 or (keeps_prefixes and not re.search(r"[^\W\d_]", suffix)):
            suffix = ""  # such as the -000 of BraTS, which is a part of the case's name
        parts.append(prefix + stand_in + suffix)
    parts[-1] += ending
    return parts


def _with_bids_fields(name: str) -> str:
    """
    >>> _with_bids_fields("sub-07_ses-2_dseg")
    'sub-{patient}_ses-{visit}_dseg'
    """
    for entity, field in _BIDS_ENTITIES.items():
        name = re.sub(rf"(?<![^_]){entity}-[^_]+", f"{entity}-{{{field}}}", name)
    return name


def _shared_words(names: Sequence[str]) -> str:
    """The start that all have, up to the end of a whole word.

    >>> _shared_words(["pred_10", "pred_11"])
    'pred_'
    """
    start = names[0]
    while not all(name.startswith(start) for name in names):
        start = start[:-1]
    return re.sub(r"[^_.-]*$", "", start)
