"""The cases that a folder, a path pattern or a single file stands for, with all that is known of them as a set."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files import nnunet
from lightning_compass.files.entries import (
    fault_of_file,
    is_companion,
    is_image_file,
    readable_name,
    structure_files,
    visible_entries,
)
from lightning_compass.files.formats.endings import DICOM, ENDINGS, ending_of, stem_of
from lightning_compass.files.listing import Listing, SavedCase, list_cases
from lightning_compass.files.names import has_only_default_names, merge_tables, usual_names
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.proposals import advise_a_pattern
from lightning_compass.files.scans import tables_in_header
from lightning_compass.store.folder import LabelTable, Structures


@dataclass
class Folder:
    """
    Attributes:
        path: As the user gave it: a folder, a path pattern or one file.
        cases: They may hold one name twice, from two folds.
        lost: Cases of which the listing shows already that they cannot be read.
        table: The labels of a ``dataset.json``, or all that the label maps' headers name.
        structures: Every structure that is named, with its labels; with none if it has a file of its own.
        usual_names: The `normalise_name` of those that most cases have.
        caveats: What bears on the promise.
        remarks: What does not, such as the entries that are not read.
    """

    path: Path
    cases: list[SavedCase]
    lost: list[SavedCase] = field(default_factory=list)
    table: LabelTable | None = None
    structures: Structures = field(default_factory=dict)
    usual_names: set[str] = field(default_factory=set)
    caveats: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def has_file_for_each_structure(self) -> bool:
        return self.cases[0].path.is_dir()

    @property
    def every_case(self) -> list[SavedCase]:
        return [*self.cases, *self.lost]


def read_folder(path: Path) -> Folder:
    """No pixel is read. ``path`` may also be a path pattern, or one file."""
    if (pattern := PathPattern.of(path)) is not None:
        listing, root = pattern.list_cases(), pattern.root
    elif path.is_dir():
        listing, root = _list_folder(path), path
    elif path.is_file():
        listing, root = _list_file(path), path.parent
    else:
        raise ValueError(f"{path} does not exist.")
    if not listing.cases:
        raise _no_masks(path, root, listing)

    names = {case.name for case in listing.cases}  # another fold may have what one has lost
    folder = Folder(path, listing.cases, [case for case in listing.lost if case.name not in names])
    if listing.unread:
        unread = [readable_name(str(entry.relative_to(root))) for entry in listing.unread]
        folder.remarks.append(f"not read in {root}: {list_names(unread, 20)}.")
    if (root / "fold_all").is_dir() and pattern is None:
        folder.remarks.append("fold_all is left out, since its cases were trained on.")
    _add_nnunets_facts(folder)
    _add_names(folder, root)
    return folder


def _list_file(path: Path) -> Listing:
    if is_image_file(path):
        return Listing([SavedCase(readable_name(stem_of(path)), path)])
    return Listing(lost=[SavedCase(path.name, path, fault=fault_of_file(path))])


def _list_folder(path: Path) -> Listing:
    resolved = path.resolve()
    nnunet.check_not_trained_on(resolved)
    described = nnunet.find_dataset_json(resolved)
    ending = "" if described is None else nnunet.read_dataset_json(described).ending
    if nnunet.fold_number(resolved) is not None:
        return list_cases(nnunet.validation_folder(path) or path, ending)
    validations = list(nnunet.validation_folders(path).values())
    if not validations:
        return list_cases(path, ending)

    listing = Listing()
    for validation in validations:
        listing.extend(list_cases(validation, ending))
    known = {path / "fold_all", *(validation.parent for validation in validations)}
    listing.unread += [entry for entry in visible_entries(path) if entry not in known and not is_companion(entry)]
    return listing


def _add_nnunets_facts(folder: Folder) -> None:
    """They follow from where each case lies, however the user has named the cases."""
    folds: dict[Path, int] = {}
    pooled_parents = []
    for parent, cases in _cases_by_parent(folder.cases).items():
        nnunet.check_not_trained_on(parent)
        if nnunet.has_predicted_training_cases(parent):
            folder.caveats = [nnunet.PREDICTED_TRAINING_CASES]
        if (fold_by_name := nnunet.folds_of_pooled_cases(parent)) is not None:
            pooled_parents.append(parent)
            folds |= {case.path: fold_by_name.get(stem_of(case.path), 0) for case in cases}
        elif parent.name.startswith("validation") and (fold := nnunet.fold_number(parent.parent)) is not None:
            folds |= {case.path: fold for case in cases}

    if len(set(folds.values())) > 1:
        folder.cases = [replace(case, fold=folds.get(case.path, 0)) for case in folder.cases]
    elif pooled_parents:
        folder.caveats.append(nnunet.UNKNOWN_FOLDS)


def _cases_by_parent(cases: list[SavedCase]) -> dict[Path, list[SavedCase]]:
    by_parent: dict[Path, list[SavedCase]] = {}
    for case in cases:
        by_parent.setdefault(case.path.parent, []).append(case)
    return {parent.resolve(): own for parent, own in by_parent.items()}


def _add_names(folder: Folder, root: Path) -> None:
    """Every case is looked at, since the first need not have every structure."""
    described = nnunet.find_dataset_json(root.resolve())
    described = described or nnunet.find_dataset_json(folder.cases[0].path.parent.resolve())
    if described is not None:
        folder.table = nnunet.read_dataset_json(described)
        names_by_case = [list(folder.table.structures)]
    else:
        tables_by_case = [tables for case in folder.cases if (tables := tables_in_header(case.path))]
        # Slicer's default names say nothing, unless segments overlap in every file, so that numbers cannot serve.
        if not all(len(tables) > 1 for tables in tables_by_case):
            tables_by_case = [tables for tables in tables_by_case if not has_only_default_names(tables)]
        folder.table = merge_tables(table for tables in tables_by_case for table in tables)
        names_by_case = [[name for table in tables for name in table.structures] for tables in tables_by_case]
    if folder.table is not None:
        folder.structures = folder.table.structures

    if folder.has_file_for_each_structure:
        names_by_case = [list(structure_files(case.path)) for case in folder.cases if case.path.is_dir()]
        spellings = {
            normalise_name(name): name for name in dict.fromkeys(name for own in names_by_case for name in own)
        }
        folder.structures = {name: [] for name in spellings.values()}
    folder.usual_names = usual_names(names_by_case)


def _no_masks(path: Path, root: Path, listing: Listing) -> ValueError:
    if path.is_file():
        return ValueError(listing.lost[0].fault)
    if path.is_dir():
        finding = f"{path} holds no masks, neither directly nor in a folder for each case."
    else:
        finding = f"No mask fits the pattern {path}."
    if advice := advise_a_pattern(root):
        return ValueError(f"{finding} {advice}")
    faults = [case.fault for case in listing.lost]
    faults += [fault_of_file(entry) for entry in listing.unread if ending_of(entry) in DICOM]
    return ValueError(" ".join([finding, *faults[:1], f"Masks must end in one of {', '.join(ENDINGS)}."]))
