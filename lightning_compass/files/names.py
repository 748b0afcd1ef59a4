"""Comparing and merging the names that files give to their structures.

Each file of a folder may have a label table of its own, with other numbers and spellings than the next. So structures
are compared by their `normalise_name`, and `merge_tables` makes one table for the whole folder.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from lightning_compass._wording import normalise_name
from lightning_compass.store.folder import LabelTable, Structures


def normalise_keys(structures: Structures) -> Structures:
    """Return the structures' labels by their `normalise_name`."""
    return {normalise_name(name): labels for name, labels in structures.items()}


def check_numbers(stated: Structures, named: Structures, folder: Path) -> None:
    """Refuse labels that the user has ``stated`` for a structure, if the folder has ``named`` it with other labels."""
    known = normalise_keys(named)
    for name, labels in stated.items():
        known_labels = known.get(normalise_name(name), labels)
        if labels and sorted(known_labels) != sorted(labels):
            raise ValueError(
                f"In {folder}, {name!r} is the labels {known_labels}, and not {labels}. Give a union a "
                "new name; or, if the true masks are numbered otherwise, put a dataset.json of their own beside them."
            )


def has_only_default_names(tables: Iterable[LabelTable]) -> bool:
    """Return whether all names are such as ``Segment_1``, which Slicer gives a segment until somebody names it."""
    for table in tables:
        for name in table.structures:
            if not re.fullmatch(r"Segment_?\d+", name):
                return False
    return True


def as_ascii_name(name: str) -> str:
    """Return the `normalise_name` of a name without its characters outside ASCII.

    A calibration from an earlier release has a segment of Slicer's stored under that name, since pynrrd drops those
    characters.
    """
    return normalise_name(name.encode("ascii", "ignore").decode())


def merge_tables(tables: Iterable[LabelTable]) -> LabelTable | None:
    """Merge the files' tables into one with every name that any of them has. Return ``None`` if they have none.

    Slicer numbers segments as they were drawn, and TotalSegmentator's tasks and releases differ too. A name keeps the
    labels that it has in the commonest table, unless another name has them already. It then gets a new label.

    >>> liver, tumour = LabelTable({"liver": [1]}), LabelTable({"tumour": [1]})
    >>> merge_tables([tumour, liver, liver]).structures
    {'liver': [1], 'tumour': [2]}
    """
    # Most files have one and the same table, which is then gone through once.
    tables_by_text = {}
    counts: Counter[str] = Counter()
    for table in tables:
        text = repr(table.structures)
        tables_by_text[text] = table
        counts[text] += 1

    structures: Structures = {}
    known_names: set[str] = set()
    taken_labels: set[int] = set()
    for text, _ in counts.most_common():
        for name, labels in tables_by_text[text].structures.items():
            if normalise_name(name) in known_names:
                continue
            if taken_labels.intersection(labels):
                labels = [max(taken_labels) + 1]
            structures[name] = labels
            known_names.add(normalise_name(name))
            taken_labels.update(labels)
    return LabelTable(structures, is_in_header=True) if structures else None


def find_usual_names(names_by_case: Sequence[Iterable[str]]) -> set[str]:
    """Return the `normalise_name` of each structure that more than half of the cases have."""
    # Most cases have the same names, which are then normalised once.
    case_counts = Counter(frozenset(names) for names in names_by_case)
    counts: Counter[str] = Counter()
    for names, case_count in case_counts.items():
        counts.update(dict.fromkeys(map(normalise_name, names), case_count))
    return {name for name, count in counts.items() if 2 * count > len(names_by_case)}
