"""Working out where a calibration's structures are in the cases of one folder.

The command's calibration knows its structures by the names and labels that its own predictions had (`FolderRecipe`).
The true masks, or later predictions, may name and number them in another way, or not name them at all. A `ReadingPlan`
settles that once for a whole folder, with a `StructureSource` for each structure, and `segmentations.py` follows it for
each case. `plan_reading_predictions` and `plan_reading_truths` make the plans.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.endings import omits_empty_structures
from lightning_compass.files.names import as_ascii_name, check_numbers, normalise_keys
from lightning_compass.store.folder import FolderRecipe, LabelTable, Structures


@dataclass(frozen=True)
class StructureSource:
    """How to find one structure in a case.

    Attributes:
        labels: Its labels in a label map that names nothing itself.
        spellings: For a case that names its structures, the ways in which it may name this one, the best first. Each is
            a list of `normalise_name` names, all of which together make up the structure. A union is made of its parts,
            but a true mask may have it whole.
        takes_every_label: Whether it is all but the background.
        is_known_by_number: Whether the spellings only follow from the labels, which mean nothing where segments
            overlap.
    """

    labels: list[int] = field(default_factory=list)
    spellings: list[list[str]] = field(default_factory=list)
    takes_every_label: bool = False
    is_known_by_number: bool = False


@dataclass(frozen=True)
class ReadingPlan:
    """How to read the cases of one folder.

    Attributes:
        sources: How to find each structure, by its name.
        table: All that a label map may hold if it names nothing itself; ``None`` if that is not known.
        dims: The masks' number of dimensions. ``None`` takes them as they are.
        is_of_truths: Whether they are true masks. A structure that a case lacks is then a missing truth, and no fault.
        known_names: The names that a case may have without raising the suspicion that it spells a structure otherwise.
        expects_names: Whether the label maps should name their structures themselves.
        has_two_numberings: Whether their tables number some structure otherwise than the calibration's did.
        notes_labels: Whether to record which labels each file holds, which is worth knowing if nothing names them.
        has_objects: Whether each number is one object.
    """

    sources: dict[str, StructureSource]
    table: LabelTable | None = None
    dims: int | None = None
    is_of_truths: bool = False
    known_names: Collection[str] = ()
    expects_names: bool = False
    has_two_numberings: bool = False
    notes_labels: bool = False
    has_objects: bool = False


def plan_reading_predictions(folder: Folder, recipe: FolderRecipe) -> ReadingPlan:
    """Plan how to read the recipe's structures from a folder of predictions.

    Raises:
        ValueError: If the folder's table lacks a structure, and its format does not simply omit empty ones.
    """
    sources = _find_predicted_sources(folder, recipe)
    absent = [name for name, source in sources.items() if not source.labels and not source.takes_every_label]
    if absent and not folder.has_file_for_each_structure and not _may_omit_structures(folder):
        raise ValueError(
            f"The calibration is for {list_names(absent)}, which {folder.path} does not name. Use the predictions of "
            "the network that was calibrated, with their dataset.json or label table."
        )
    table = folder.table or recipe.table
    return ReadingPlan(
        sources,
        table,
        recipe.dims,
        known_names=collect_known_names(folder, recipe) | _collect_wanted_names(sources),
        expects_names=_is_in_headers(table),
        has_two_numberings=_has_two_numberings(sources, recipe),
        notes_labels=not recipe.has_names and not _takes_only_every_label(recipe),
        has_objects=bool(recipe.of_objects),
    )


def _find_predicted_sources(folder: Folder, recipe: FolderRecipe) -> dict[str, StructureSource]:
    """Find each structure by the calibration's labels, or by its name if the folder has another table."""
    if folder.table is None:
        is_numbered_alike = True
    else:
        is_numbered_alike = recipe.table is not None and folder.table.structures == recipe.table.structures
    folder_labels = get_labels_by_name(folder)

    sources = {}
    for name, labels in recipe.structures.items():
        spellings = list_spellings(name, recipe, folder)
        if name in recipe.of_any_label:
            sources[name] = StructureSource(takes_every_label=True)
        elif not recipe.has_names and not folder.has_file_for_each_structure:
            sources[name] = _build_source_by_number(labels, folder.table)
        elif is_numbered_alike:
            sources[name] = StructureSource(labels, spellings)
        else:
            sources[name] = StructureSource(_find_labels(spellings, folder_labels), spellings)
    return sources


def _has_two_numberings(sources: dict[str, StructureSource], recipe: FolderRecipe) -> bool:
    """Return whether some structure has labels both in the calibration and in the folder, and they differ."""
    for name, calibrated_labels in recipe.structures.items():
        folder_labels = sources[name].labels
        if calibrated_labels and folder_labels and folder_labels != calibrated_labels:
            return True
    return False


def plan_reading_truths(folder: Folder, recipe: FolderRecipe) -> ReadingPlan:
    """Plan how to read the recipe's structures from a folder of true masks. It may lack some of them.

    Raises:
        ValueError: If it has none of them, or the labels that the user stated contradict its names.
    """
    if folder.table is not None and recipe.has_names:
        check_numbers(recipe.true_labels, folder.table.structures, folder.path)
    sources = _find_true_sources(folder, recipe)
    has_a_source = any(source.labels or source.takes_every_label for source in sources.values())
    if not has_a_source and not folder.has_file_for_each_structure:
        raise _make_no_shared_structure_error(folder, recipe)

    # If the user had to state the true masks' numbers, those in the predictions' headers do not describe them.
    is_numbered_otherwise = bool(recipe.true_labels) and _is_in_headers(recipe.table)
    table = folder.table
    if table is None and not is_numbered_otherwise:
        table = recipe.table
    return ReadingPlan(
        sources,
        table,
        recipe.dims,
        is_of_truths=True,
        known_names=collect_known_names(folder, recipe) | _collect_wanted_names(sources) | folder.usual_names,
        expects_names=_is_in_headers(folder.table),
        notes_labels=not recipe.has_names and not _takes_only_every_label(recipe),
        has_objects=bool(recipe.of_objects),
    )


def _find_true_sources(folder: Folder, recipe: FolderRecipe) -> dict[str, StructureSource]:
    """Find each structure by the folder's names, else by the labels that the user stated, else by the predictions'.

    If both sides name their structures and the true masks lack a name, the predictions' labels could mean something
    else there. Such a structure is left out, unless the user has stated its labels.
    """
    folder_labels = get_labels_by_name(folder)
    stated_labels = normalise_keys(recipe.true_labels)
    do_both_have_names = folder.table is not None and recipe.has_names

    sources = {}
    for name, predicted_labels in recipe.structures.items():
        spellings = list_spellings(name, recipe, folder)
        named_labels = _find_labels(spellings, folder_labels)
        fallback_labels = stated_labels.get(normalise_name(name), predicted_labels)
        if name in recipe.of_any_label:
            sources[name] = StructureSource(takes_every_label=True)
        elif named_labels or folder.has_file_for_each_structure:
            sources[name] = StructureSource(named_labels or fallback_labels, spellings)
        elif normalise_name(name) in stated_labels or not do_both_have_names:
            sources[name] = _build_source_by_number(fallback_labels, folder.table)
    return sources


def _make_no_shared_structure_error(folder: Folder, recipe: FolderRecipe) -> ValueError:
    first_structure = next(iter(recipe.structures))
    if folder.table is None:
        true_names = "none"
        example = "1"
    else:
        true_names = list_names(folder.table.structures)
        example = normalise_name(next(iter(folder.table.structures)))
    return ValueError(
        f"The predictions have the structures {list_names(recipe.structures)}, and the labels name {true_names}. Say "
        f"which label is which when you calibrate, as in --structures {first_structure}={example}."
    )


def takes_the_predictions_numbers(folder: Folder, recipe: FolderRecipe) -> bool:
    """Return whether true label maps with no names are read by the numbers in the predictions' headers."""
    names_its_structures = folder.table is not None or folder.has_file_for_each_structure
    if names_its_structures or recipe.true_labels or _takes_only_every_label(recipe):
        return False
    return _is_in_headers(recipe.table)


def list_spellings(structure: str, recipe: FolderRecipe, folder: Folder) -> list[list[str]]:
    """List the ways in which a folder's cases may name a structure, as in `StructureSource`.

    A union is its parts, or else a structure of its own name. That second way is ruled out if the name is also a part:
    in ``liver=liver+tumour``, a liver alone is not the union. Any other structure is its name, or else the folder's
    names whose `as_ascii_name` that is.
    """
    name = normalise_name(structure)
    parts = [normalise_name(part) for part in recipe.unions.get(structure, ())]
    if name in parts:
        return [parts]
    if parts:
        return [parts, [name]]

    full_names = []
    for folder_name in folder.structures:
        if not folder_name.isascii() and as_ascii_name(folder_name) == name:
            full_names.append(normalise_name(folder_name))
    if full_names:
        return [[name], full_names]
    return [[name]]


def find_complete_spelling(spellings: Sequence[list[str]], present: Collection[str]) -> list[str] | None:
    """Return the first spelling whose names are all present, if there is one."""
    for names in spellings:
        if all(name in present for name in names):
            return names
    return None


def collect_known_names(folder: Folder, recipe: FolderRecipe) -> set[str]:
    """Return the `normalise_name` of each structure that the calibration's predictions named.

    Where the calibration has only a name's `as_ascii_name`, this folder's full spelling is included too.
    """
    if recipe.table is None:
        return set()
    known = set(normalise_keys(recipe.table.structures))
    return known | {normalise_name(name) for name in folder.structures if as_ascii_name(name) in known}


def get_labels_by_name(folder: Folder) -> Structures:
    """Return the labels in a folder's table by their `normalise_name`. A folder without a table has none."""
    if folder.table is None:
        return {}
    return normalise_keys(folder.table.structures)


def _find_labels(spellings: Sequence[list[str]], labels_by_name: Structures) -> list[int]:
    """Return the labels of the first spelling whose names are all in a table, or none."""
    labels: set[int] = set()
    for name in find_complete_spelling(spellings, labels_by_name) or []:
        labels.update(labels_by_name[name])
    return sorted(labels)


def _build_source_by_number(labels: list[int], table: LabelTable | None) -> StructureSource:
    """Build the source of a structure that is known only by its labels.

    A number means in every file what it means in the folder's table, though a file may number that otherwise. So where
    the files have tables of their own, the labels are translated into names.
    """
    names = []
    if table is not None and table.is_in_header:
        for name, named_labels in table.structures.items():
            if set(named_labels).issubset(labels):
                names.append(normalise_name(name))
    spellings = [names] if names else []
    return StructureSource(labels, spellings, is_known_by_number=True)


def _collect_wanted_names(sources: dict[str, StructureSource]) -> set[str]:
    """Return every name that occurs in any spelling of any structure."""
    wanted: set[str] = set()
    for source in sources.values():
        wanted.update(*source.spellings)
    return wanted


def _is_in_headers(table: LabelTable | None) -> bool:
    """Return whether there is a table, and it comes from the files' own headers."""
    return table is not None and table.is_in_header


def _may_omit_structures(folder: Folder) -> bool:
    """Return whether the folder's table may lack a structure just because it is empty in every case."""
    return _is_in_headers(folder.table) and omits_empty_structures(folder.cases[0].path)


def _takes_only_every_label(recipe: FolderRecipe) -> bool:
    """Return whether each structure is all but the background, so that the labels' numbers do not matter."""
    return len(recipe.of_any_label) == len(recipe.structures)
