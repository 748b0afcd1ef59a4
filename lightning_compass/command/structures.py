"""Choosing the structures to measure: those of ``--structures``, those that the masks name, or each label."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.command.arguments import ANY_LABEL, OBJECTS, AskedStructure
from lightning_compass.files.folders import Folder
from lightning_compass.files.names import check_numbers
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.problems import Problem
from lightning_compass.store.folder import Structures

_MAX_ORGANS = 255
"""A mask with more labels than this has numbered objects."""
_MIN_COUNTED_OBJECTS = 10
"""So has one with this many, if the user asks for a count."""
_NUMBERED_OBJECTS = Problem(
    "The masks look like numbered objects, such as cells or lesions, but each number is measured as a structure of its "
    "own. If they are objects, pass --structures cells=objects to count them one by one, or --structures lesion=any "
    "to measure all labels together."
)


@dataclass
class ChosenStructures:
    """What ``--structures`` asks for. The attributes are those of `FolderRecipe`, which explains them."""

    structures: Structures = field(default_factory=dict)
    true_labels: Structures = field(default_factory=dict)
    unions: dict[str, list[str]] = field(default_factory=dict)
    of_any_label: list[str] = field(default_factory=list)
    of_objects: list[str] = field(default_factory=list)


def choose_structures(asked: Sequence[AskedStructure], folder: Folder) -> ChosenStructures:
    """Find the labels of the structures that were asked for.

    A name may be asked for twice: with its parts in the predictions, and with its numbers in the true masks.
    """
    spellings = {normalise_name(name): name for name in folder.structures}
    chosen = ChosenStructures()
    for structure in asked:
        name = spellings.setdefault(normalise_name(structure.name), structure.name)
        chosen.structures[name] = []
        if structure.labels:
            chosen.true_labels[name] = structure.labels
        if structure.parts:
            chosen.unions[name] = structure.parts
        if structure.keyword in (ANY_LABEL, OBJECTS):
            chosen.of_any_label.append(name)
        if structure.keyword == OBJECTS:
            chosen.of_objects.append(name)

    if not _numbers_are_for_truths(folder):
        check_numbers(chosen.true_labels, folder.structures, folder.path)
    for name in chosen.structures:
        chosen.structures[name] = _find_predicted_labels(name, chosen, folder)
    return chosen


def find_usual_structures(folder: Folder) -> Structures:
    """Return the structures that most cases name, or all if the cases have none in common, as Slicer's may not."""
    usual = {name: labels for name, labels in folder.structures.items() if normalise_name(name) in folder.usual_names}
    if usual or folder.has_file_for_each_structure:
        return usual
    return folder.structures


def structures_from_labels(labels: Collection[int]) -> Structures:
    """Name the structures of masks that name nothing themselves."""
    if set(labels) <= {1, BRIGHT}:
        return {"foreground": [1]}
    return {f"label_{label}": [label] for label in sorted(labels)}


def doubt_numbered_objects(labels_by_file: Collection[Sequence[int]], is_counting: bool) -> set[Problem]:
    """Return a warning if the masks' labels look like the numbers of objects, and not of structures.

    Objects are numbered from 1 with few gaps, up to a number that differs from case to case. Organs keep theirs. It
    stays a warning, since grades or vertebrae can look the same.
    """
    label_sets = [labels for labels in labels_by_file if labels]
    gapless = [labels for labels in label_sets if len(labels) >= 0.8 * max(labels)]
    if not gapless or len(gapless) < 0.9 * len(label_sets):
        return set()
    files_by_count = Counter(len(labels) for labels in label_sets)
    varies = len(files_by_count) >= 3 and 2 * max(files_by_count.values()) <= len(label_sets)
    most = max(files_by_count)
    if varies or most > _MAX_ORGANS or (is_counting and most >= _MIN_COUNTED_OBJECTS):
        return {_NUMBERED_OBJECTS}
    return set()


def remark_on_unpredicted_labels(labels_by_file: Mapping[str, Sequence[int]], predictions: Folder) -> list[str]:
    """Return a remark if only the true masks have some labels, as when they give each lesion its grade."""
    predicted: set[int] = set()
    for case in predictions.cases:
        predicted.update(labels_by_file.get(str(case.path), ()))
    others = set().union(*labels_by_file.values()) - predicted
    if not others or not predicted or predicted | others <= {1, BRIGHT}:
        return []
    return [
        f"only the true masks hold the labels {list_names([str(label) for label in sorted(others)])}. If all labels "
        "are one structure, such as lesions with their grades, pass --structures lesion=any."
    ]


def _numbers_are_for_truths(folder: Folder) -> bool:
    """Whether stated numbers are the true masks' alone, as they are where the predictions number in their own way."""
    return bool(folder.structures) and (folder.table is None or folder.table.is_in_header)


def _find_predicted_labels(name: str, chosen: ChosenStructures, folder: Folder) -> list[int]:
    """Return a chosen structure's labels in the predictions, or raise an error that says how to state them."""
    if name in chosen.of_any_label:
        return []
    labels_by_name = {normalise_name(structure): labels for structure, labels in folder.structures.items()}
    parts = [normalise_name(part) for part in chosen.unions.get(name, ())]
    unknown_parts = [part for part in parts if part not in labels_by_name]
    if parts and not unknown_parts:
        return sorted(set().union(*(labels_by_name[part] for part in parts)))

    # The parts may be those of the true masks alone.
    is_whole = normalise_name(name) not in parts
    if is_whole and normalise_name(name) in labels_by_name:
        return labels_by_name[normalise_name(name)]
    if name in chosen.true_labels and not _numbers_are_for_truths(folder):
        return chosen.true_labels[name]
    numbered = re.fullmatch(r"label_([1-9][0-9]{0,4})", name)
    if numbered and not folder.structures:
        return [int(numbered[1])]

    unknown = unknown_parts[0] if unknown_parts else name
    if folder.structures:
        remedy = f"Choose from {list_names(folder.structures, 200)}."
    else:
        remedy = f"Give its label, as in {name}=1, or take every label with {name}=any."
    raise ValueError(f"The predictions name no structure {unknown!r}. {remedy}")
