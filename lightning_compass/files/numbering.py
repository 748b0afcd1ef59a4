"""Where a calibration's structures are in one folder's cases. Each folder may name and number them in its own way."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.folders import Folder
from lightning_compass.files.formats.endings import omits_empty_structures
from lightning_compass.files.names import as_earlier_releases_read, by_plain_name, check_numbers
from lightning_compass.store.folder import FolderRecipe, LabelTable, Structures


@dataclass(frozen=True)
class Source:
    """How to find one structure in a case.

    Attributes:
        labels: Its labels in a label map that names nothing itself.
        spellings: For a case that names its structures, the sets of names that may make up this one, the best first.
            A union is made of its parts, but a true mask may have it whole.
        takes_every_label: It is all but the background.
        is_known_by_number: The spellings only follow from the labels, which mean nothing where segments overlap.
    """

    labels: list[int] = field(default_factory=list)
    spellings: list[list[str]] = field(default_factory=list)
    takes_every_label: bool = False
    is_known_by_number: bool = False


@dataclass(frozen=True)
class Reading:
    """How to read the cases of one folder.

    Attributes:
        sources: By structure.
        table: All that a label map may hold if it names nothing itself; ``None`` if that is not known.
        dims: Of the masks; ``None`` takes them as they are.
        is_of_truths: A structure that a case lacks is then a missing truth, and no fault.
        known_names: Those that a case may have without raising the suspicion that it spells a structure otherwise.
        expects_names: The label maps should name their structures themselves.
        has_two_numberings: Their tables number some structure otherwise than the calibration's did.
        notes_labels: Nothing names the labels, so those that occur are worth knowing.
        has_objects: Each number is one object.
    """

    sources: dict[str, Source]
    table: LabelTable | None = None
    dims: int | None = None
    is_of_truths: bool = False
    known_names: Collection[str] = ()
    expects_names: bool = False
    has_two_numberings: bool = False
    notes_labels: bool = False
    has_objects: bool = False


def reading_of_predictions(folder: Folder, recipe: FolderRecipe) -> Reading:
    own = folder.table
    is_numbered_alike = own is None or (recipe.table is not None and own.structures == recipe.table.structures)
    own_labels = {} if own is None else by_plain_name(own.structures)
    sources = {}
    for name, labels in recipe.structures.items():
        spellings = spellings_of(name, recipe, folder)
        if name in recipe.of_any_label:
            sources[name] = Source(takes_every_label=True)
        elif not recipe.has_names and not folder.has_file_for_each_structure:
            sources[name] = _source_by_number(labels, own)
        elif is_numbered_alike:
            sources[name] = Source(labels, spellings)
        else:
            sources[name] = Source(_labels_of(spellings, own_labels), spellings)

    absent = [name for name, source in sources.items() if not source.labels and not source.takes_every_label]
    if absent and not folder.has_file_for_each_structure and not _may_omit_structures(folder):
        raise ValueError(
            f"The calibration is for {list_names(absent)}, which {folder.path} does not name. Use the predictions of "
            "the network that was calibrated, with their dataset.json or label table."
        )
    table = own or recipe.table
    return Reading(
        sources,
        table,
        recipe.dims,
        known_names=known_names(folder, recipe) | _wanted_names(sources),
        expects_names=table is not None and table.is_in_header,
        has_two_numberings=any(
            labels and sources[name].labels not in ([], labels) for name, labels in recipe.structures.items()
        ),
        notes_labels=not recipe.has_names and not _takes_only_every_label(recipe),
        has_objects=bool(recipe.of_objects),
    )


def reading_of_truths(folder: Folder, recipe: FolderRecipe) -> Reading:
    """The folder's own names come first, then the numbers that the user stated, and last the predictions' numbers."""
    own = folder.table
    own_labels = {} if own is None else by_plain_name(own.structures)
    stated_labels = by_plain_name(recipe.true_labels)
    if own is not None and recipe.has_names:
        check_numbers(recipe.true_labels, own.structures, folder.path)

    sources = {}
    for name, predicted_labels in recipe.structures.items():
        spellings = spellings_of(name, recipe, folder)
        labels = _labels_of(spellings, own_labels)
        if name in recipe.of_any_label:
            sources[name] = Source(takes_every_label=True)
        elif labels or folder.has_file_for_each_structure:
            sources[name] = Source(labels or stated_labels.get(normalise_name(name), predicted_labels), spellings)
        elif normalise_name(name) in stated_labels or own is None or not recipe.has_names:
            labels = stated_labels.get(normalise_name(name), predicted_labels)
            sources[name] = _source_by_number(labels, own)

    has_a_source = any(source.labels or source.takes_every_label for source in sources.values())
    if not has_a_source and not folder.has_file_for_each_structure:
        example = f"{next(iter(recipe.structures))}={1 if own is None else normalise_name(next(iter(own.structures)))}"
        raise ValueError(
            f"The predictions have the structures {list_names(recipe.structures)}, and the labels name "
            f"{'none' if own is None else list_names(own.structures)}. Say which label is which when you calibrate, as "
            f"in --structures {example}."
        )
    is_numbered_otherwise = bool(stated_labels) and recipe.table is not None and recipe.table.is_in_header
    return Reading(
        sources,
        own or (None if is_numbered_otherwise else recipe.table),
        recipe.dims,
        is_of_truths=True,
        known_names=known_names(folder, recipe) | _wanted_names(sources) | folder.usual_names,
        expects_names=own is not None and own.is_in_header,
        notes_labels=not recipe.has_names and not _takes_only_every_label(recipe),
        has_objects=bool(recipe.of_objects),
    )


def takes_the_predictions_numbers(folder: Folder, recipe: FolderRecipe) -> bool:
    """Whether true label maps with no names are read by the numbers in the predictions' headers."""
    names_its_structures = folder.table is not None or folder.has_file_for_each_structure
    if names_its_structures or recipe.true_labels or _takes_only_every_label(recipe):
        return False
    return recipe.table is not None and recipe.table.is_in_header


def spellings_of(structure: str, recipe: FolderRecipe, folder: Folder) -> list[list[str]]:
    """As in `Source`. In ``liver=liver+tumour``, a liver alone is not the union."""
    name = normalise_name(structure)
    parts = [normalise_name(part) for part in recipe.unions.get(structure, ())]
    if parts:
        return [parts] if name in parts else [parts, [name]]
    in_full = [
        normalise_name(own) for own in folder.structures if not own.isascii() and as_earlier_releases_read(own) == name
    ]
    return [[name], in_full] if in_full else [[name]]


def first_complete(spellings: Sequence[list[str]], present: Collection[str]) -> list[str] | None:
    """The first spelling whose names are all present."""
    return next((names for names in spellings if all(name in present for name in names)), None)


def known_names(folder: Folder, recipe: FolderRecipe) -> set[str]:
    """The `normalise_name` of each structure that the calibration's predictions named, as this folder spells it too."""
    known = set() if recipe.table is None else set(by_plain_name(recipe.table.structures))
    return known | {normalise_name(name) for name in folder.structures if as_earlier_releases_read(name) in known}


def _labels_of(spellings: Sequence[list[str]], labels_by_name: Structures) -> list[int]:
    names = first_complete(spellings, labels_by_name) or []
    return sorted({label for name in names for label in labels_by_name[name]})


def _source_by_number(labels: list[int], table: LabelTable | None) -> Source:
    """A number means in every file what it means in the folder's table, though a file may number that otherwise."""
    names = []
    if table is not None and table.is_in_header:
        names = [normalise_name(name) for name, own in table.structures.items() if set(own) <= set(labels)]
    return Source(labels, [names] if names else [], is_known_by_number=True)


def _wanted_names(sources: dict[str, Source]) -> set[str]:
    return {name for source in sources.values() for names in source.spellings for name in names}


def _may_omit_structures(folder: Folder) -> bool:
    return folder.table is not None and folder.table.is_in_header and omits_empty_structures(folder.cases[0].path)


def _takes_only_every_label(recipe: FolderRecipe) -> bool:
    return len(recipe.of_any_label) == len(recipe.structures)
