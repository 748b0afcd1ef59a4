"""Which structures to measure: those that ``--structures`` asks for, those that the masks name, or each label."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from lightning_compass._wording import listed, plain_name
from lightning_compass.command.arguments import ANY_LABEL, OBJECTS, AskedStructure
from lightning_compass.files.folders import Folder
from lightning_compass.files.names import check_numbers
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.problems import Problem
from lightning_compass.store.folder import Structures

_MOST_ORGANS = 255
_FEWEST_COUNTED = 10
_NUMBERED_OBJECTS = Problem(
    "The masks look like numbered objects, such as cells or lesions, but each number is measured as a structure of its "
    "own. If they are objects, pass --structures cells=objects to count them one by one, or --structures lesion=any "
    "to measure all labels together."
)


@dataclass
class ChosenStructures:
    """The attributes are those of `FolderRecipe`."""

    structures: Structures = field(default_factory=dict)
    true_labels: Structures = field(default_factory=dict)
    unions: dict[str, list[str]] = field(default_factory=dict)
    of_any_label: list[str] = field(default_factory=list)
    of_objects: list[str] = field(default_factory=list)


def choose_structures(asked: Sequence[AskedStructure], folder: Folder) -> ChosenStructures:
    """A name may be asked for twice: with its parts in the predictions, and with its numbers in the true masks."""
    spellings = {plain_name(name): name for name in folder.structures}
    chosen = ChosenStructures()
    for structure in asked:
        name = spellings.setdefault(plain_name(structure.name), structure.name)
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
        chosen.structures[name] = _predicted_labels(name, chosen, folder)
    return chosen


def usual_structures(folder: Folder) -> Structures:
    """Those that most cases name. Where cases have nothing in common, as Slicer's files may not, all of them."""
    usual = {name: labels for name, labels in folder.structures.items() if plain_name(name) in folder.usual_names}
    return usual if usual or folder.has_file_for_each_structure else folder.structures


def structures_from_labels(labels: Collection[int]) -> Structures:
    """For masks that name nothing."""
    if set(labels) <= {1, BRIGHT}:
        return {"foreground": [1]}
    return {f"label_{label}": [label] for label in sorted(labels)}


def doubt_numbered_objects(labels_by_file: Collection[Sequence[int]], is_counting: bool) -> set[Problem]:
    """Objects are numbered from 1 with few gaps, up to a number that differs from case to case. Organs keep theirs.

    It stays a warning, since grades or vertebrae can look the same.
    """
    label_sets = [labels for labels in labels_by_file if labels]
    gapless = [labels for labels in label_sets if len(labels) >= 0.8 * max(labels)]
    if not gapless or len(gapless) < 0.9 * len(label_sets):
        return set()
    files_by_count = Counter(len(labels) for labels in label_sets)
    varies = len(files_by_count) >= 3 and 2 * max(files_by_count.values()) <= len(label_sets)
    most = max(files_by_count)
    if varies or most > _MOST_ORGANS or (is_counting and most >= _FEWEST_COUNTED):
        return {_NUMBERED_OBJECTS}
    return set()


def remark_on_unpredicted_labels(labels_by_file: Mapping[str, Sequence[int]], predictions: Folder) -> list[str]:
    """True masks may give each lesion its grade, where the network only marks it."""
    predicted = {label for case in predictions.cases for label in labels_by_file.get(str(case.path), ())}
    others = {label for labels in labels_by_file.values() for label in labels} - predicted
    if not others or not predicted or predicted | others <= {1, BRIGHT}:
        return []
    return [
        f"only the true masks hold the labels {listed([str(label) for label in sorted(others)])}. If all labels are "
        "one structure, such as lesions with their grades, pass --structures lesion=any."
    ]


def _numbers_are_for_truths(folder: Folder) -> bool:
    """TotalSegmentator's numbers are its own, so those that the user states are then the true masks' alone."""
    return bool(folder.structures) and (folder.table is None or folder.table.is_in_header)


def _predicted_labels(name: str, chosen: ChosenStructures, folder: Folder) -> list[int]:
    if name in chosen.of_any_label:
        return []
    labels_by_name = {plain_name(own): labels for own, labels in folder.structures.items()}
    parts = [plain_name(part) for part in chosen.unions.get(name, ())]
    unknown_parts = [part for part in parts if part not in labels_by_name]
    if parts and not unknown_parts:
        return sorted({label for part in parts for label in labels_by_name[part]})

    # The parts may be those of the true masks alone.
    is_whole = plain_name(name) not in parts
    if is_whole and plain_name(name) in labels_by_name:
        return labels_by_name[plain_name(name)]
    if name in chosen.true_labels and not _numbers_are_for_truths(folder):
        return chosen.true_labels[name]
    if not folder.structures and (numbered := re.fullmatch(r"label_([1-9][0-9]{0,4})", name)):
        return [int(numbered[1])]

    unknown = unknown_parts[0] if unknown_parts else name
    if folder.structures:
        remedy = f"Choose from {listed(folder.structures, 200)}."
    else:
        remedy = f"Give its label, as in {name}=1, or take every label with {name}=any."
    raise ValueError(f"The predictions name no structure {unknown!r}. {remedy}")
