"""Proposing path patterns for a folder whose layout was not understood.

An error that shows a pattern which fits is easier to act on than one that explains the syntax. The folder's images are
grouped into kinds, such as all ``*_seg.nii.gz``, and each kind becomes a pattern with a field wherever its paths
differ. The patterns are only proposed, and never used unasked.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from lightning_compass.files.entries import is_companion, is_image_file
from lightning_compass.files.formats.endings import get_ending, get_stem
from lightning_compass.files.patterns import PathPattern

_MAX_ENTRIES = 20_000
"""The search stops after so many files and folders, so that an error does not wait for a whole disk."""
_MAX_PROPOSALS = 3
"""A message offers at most so many patterns."""
_BIDS_ENTITIES = {"sub": "patient", "ses": "visit", "run": "run"}
"""The field that stands for each key of a name in the BIDS standard, such as ``sub-07_ses-2``."""
_MASK_WORDS = re.compile(r"seg|mask|label|pred|truth|gt", re.IGNORECASE)
"""A path with one of these words is likelier to be a mask's than a scan's."""
_FIELD_NAMES = ("case", "study", "series", "part")
"""The names that a proposal's other fields get, in this order."""


def advise_a_pattern(folder: Path) -> str:
    """Return a sentence for an error that offers patterns. It is empty if the folder holds no masks at any depth."""
    names_by_pattern = propose_patterns(folder, keeps_prefixes=True)
    offers = [f'"{pattern}" ({len(names)} cases)' for pattern, names in names_by_pattern.items()]
    if not offers:
        return ""
    return f"State which files are the cases with a path pattern, such as {' or '.join(offers[:_MAX_PROPOSALS])}."


def advise_two_patterns(first: Path, second: Path) -> str:
    """Return a sentence that offers a pattern for each of two folders, under which most cases get the same names.

    It is empty if no two patterns would give any case the same name.
    """
    first_proposals = _propose_with_and_without_prefixes(first)
    second_proposals = _propose_with_and_without_prefixes(second)
    shared_counts = {}
    for first_pattern, first_names in first_proposals.items():
        for second_pattern, second_names in second_proposals.items():
            shared_counts[first_pattern, second_pattern] = len(first_names & second_names)
    if not any(shared_counts.values()):
        return ""
    best = max(shared_counts, key=lambda pair: shared_counts[pair])
    return f'The path patterns "{best[0]}" and "{best[1]}" would match {shared_counts[best]} cases.'


def _propose_with_and_without_prefixes(folder: Path) -> dict[Path, set[str]]:
    return propose_patterns(folder, keeps_prefixes=True) | propose_patterns(folder, keeps_prefixes=False)


def propose_patterns(folder: Path, keeps_prefixes: bool) -> dict[Path, set[str]]:
    """Propose patterns for a folder, the likeliest first, each with the names that it gives the cases.

    Args:
        folder: The folder.
        keeps_prefixes: Whether a start that all names share stays in them, so that a case is ``case_01`` and not
            ``01``.
    """
    proposals = {}
    for paths in _group_files_by_kind(folder):
        path = folder.joinpath(*_build_pattern_parts(paths, keeps_prefixes))
        with suppress(ValueError):  # it gives two files one name
            pattern = PathPattern.from_path(path)
            if pattern is None:  # a kind of one file needs no field
                proposals[path] = {get_stem(path)}
            else:
                proposals[path] = {case.name for case in pattern.list_cases().cases}
    return proposals


def _group_files_by_kind(folder: Path) -> list[list[Path]]:
    """Group the images' relative paths into kinds, and return the few that are likeliest to be the masks.

    The files of a kind share a depth and an ending, and if possible also their names' last word or their folder's name.
    """
    paths = [path.relative_to(folder) for path in islice(_walk(folder), _MAX_ENTRIES) if is_image_file(path)]
    by_last_word: dict[tuple[int, str, str], list[Path]] = {}
    by_folder_name: dict[tuple[int, str, str], list[Path]] = {}
    by_ending: dict[tuple[int, str], list[Path]] = {}
    for path in paths:
        depth = len(path.parts)
        ending = get_ending(path)
        last_word = re.split(r"[_.-]", get_stem(path))[-1]
        by_last_word.setdefault((depth, last_word, ending), []).append(path)
        if depth > 2:  # as in <case>/images and <case>/masks
            by_folder_name.setdefault((depth, path.parent.name, ending), []).append(path)
        by_ending.setdefault((depth, ending), []).append(path)

    # A last word that few files share is a case's own, and no kind.
    folder_count = len({path.parent for path in paths})
    if folder_count > 1:
        min_files = max(2, folder_count / 2)
    else:
        min_files = max(2, len(paths) / 6)
    kinds = [group for group in (*by_last_word.values(), *by_folder_name.values()) if len(group) >= min_files]
    if not kinds:
        kinds = list(by_ending.values())
    return sorted(kinds, key=_rank_kind)[: 2 * _MAX_PROPOSALS]


def _rank_kind(paths: list[Path]) -> tuple[bool, int]:
    """Return a sort key that puts the kinds named like masks first, and larger ones before smaller ones."""
    is_named_like_masks = _MASK_WORDS.search(str(paths[0])) is not None
    return not is_named_like_masks, -len(paths)


def _walk(folder: Path) -> Iterator[Path]:
    """Yield a folder and all that is below it, in order, without hidden entries and companions."""
    for parent, subfolders, files in os.walk(folder):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield Path(parent)  # so that folders without files count towards the limit too
        for name in sorted(files):
            path = Path(parent, name)
            if not name.startswith(".") and not is_companion(path):
                yield path


def _build_pattern_parts(paths: Sequence[Path], keeps_prefixes: bool) -> list[str]:
    """Build the parts of a pattern that fits these paths of one depth, with a field or a ``*`` wherever they differ."""
    names_by_depth: list[list[str]] = [[] for _ in paths[0].parts]
    for path in paths:
        for depth, name in enumerate([*path.parent.parts, get_stem(path)]):
            names_by_depth[depth].append(_insert_bids_fields(name))

    parts = []
    unused_fields = list(_FIELD_NAMES)
    for depth, names in enumerate(names_by_depth):
        if len(set(names)) == 1:
            parts.append(names[0])
            continue
        is_settled = len({path.parts[:depth] for path in paths}) == len(paths)  # the folders above tell all apart
        if is_settled or not unused_fields:
            placeholder = "*"
        else:
            placeholder = "{" + unused_fields.pop(0) + "}"
        prefix = "" if keeps_prefixes or is_settled else _find_shared_words(names)
        reversed_rests = [name.removeprefix(prefix)[::-1] for name in names]
        suffix = _find_shared_words(reversed_rests)[::-1]
        is_a_folder = depth < len(names_by_depth) - 1
        has_letters = re.search(r"[^\W\d_]", suffix) is not None
        if is_a_folder or (keeps_prefixes and not has_letters):
            suffix = ""  # such as the -000 of BraTS, which is a part of the case's name
        parts.append(prefix + placeholder + suffix)

    ending_as_written = paths[0].name.removeprefix(get_stem(paths[0]))
    parts[-1] += ending_as_written
    return parts


def _insert_bids_fields(name: str) -> str:
    """Replace the values in a name of the BIDS standard by fields.

    >>> _insert_bids_fields("sub-07_ses-2_dseg")
    'sub-{patient}_ses-{visit}_dseg'
    """
    for entity, field in _BIDS_ENTITIES.items():
        name = re.sub(rf"(?<![^_]){entity}-[^_]+", f"{entity}-{{{field}}}", name)
    return name


def _find_shared_words(names: Sequence[str]) -> str:
    """Return the start that all the names share, up to the end of its last whole word.

    >>> _find_shared_words(["pred_10", "pred_11"])
    'pred_'
    """
    start = names[0]
    while not all(name.startswith(start) for name in names):
        start = start[:-1]
    return re.sub(r"[^_.-]*$", "", start)
