"""The names of structures, where each file has a table of its own, and where the user states their numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from lightning_compass._wording import normalise_name
from lightning_compass.store.folder import LabelTable, Structures


def by_plain_name(structures: Structures) -> Structures:
    return {normalise_name(name): labels for name, labels in structures.items()}


def check_numbers(stated: Structures, own: Structures, folder: Path) -> None:
    """Numbers that a user states must not give a folder's own name another meaning."""
    known = by_plain_name(own)
    for name, labels in stated.items():
        if labels and sorted(known.get(normalise_name(name), labels)) != sorted(labels):
            raise ValueError(
                f"In {folder}, {name!r} is the labels {known[normalise_name(name)]}, and not {labels}. Give a union a "
                "new name; or, if the true masks are numbered otherwise, put a dataset.json of their own beside them."
            )


def has_only_default_names(tables: Iterable[LabelTable]) -> bool:
    """Slicer calls its segments ``Segment_1`` and so on until somebody names them."""
    return all(re.fullmatch(r"Segment_?\d+", name) for table in tables for name in table.structures)


def as_earlier_releases_read(name: str) -> str:
    """The `normalise_name` under which they stored a segment of Slicer's, since pynrrd drops all text outside ASCII."""
    return normalise_name(name.encode("ascii", "ignore").decode())


def merge_tables(tables: Iterable[LabelTable]) -> LabelTable | None:
    """One table with every name that any header has.

    Slicer numbers segments as they were drawn, and TotalSegmentator's tasks and releases differ too. A name keeps the
    labels that it has in the commonest table, unless another name has them already.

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


def usual_names(names_by_case: Sequence[Iterable[str]]) -> set[str]:
    """The `normalise_name` of each structure that most of the cases have."""
    groups = Counter(frozenset(names) for names in names_by_case)
    counts: Counter[str] = Counter()
    for names, cases in groups.items():
        counts.update(dict.fromkeys(map(normalise_name, names), cases))
    return {name for name, count in counts.items() if 2 * count > len(names_by_case)}
