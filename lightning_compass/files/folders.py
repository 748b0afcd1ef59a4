"""Finding the cases that a folder, a path pattern or a single file stands for, and what holds for all of them.

Before any mask is measured, the structures' names and the cases' folds must be known. `read_folder` lists the cases,
and learns both from the files' paths and headers and from nnU-Net's records, without reading a pixel.
"""

from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files import nnunet
from lightning_compass.files.entries import (
    as_readable_name,
    explain_unread_file,
    find_structure_files,
    is_companion,
    is_image_file,
    list_visible_entries,
)
from lightning_compass.files.formats.endings import DICOM, ENDINGS, get_ending, get_stem
from lightning_compass.files.listing import Listing, SavedCase, list_cases
from lightning_compass.files.names import find_usual_names, has_only_default_names, merge_tables
from lightning_compass.files.patterns import PathPattern
from lightning_compass.files.proposals import advise_a_pattern
from lightning_compass.files.scans import read_header_tables
from lightning_compass.store.folder import LabelTable, Structures


@dataclass
class Folder:
    """A set of saved cases.

    Attributes:
        path: A folder, a path pattern or one file, as the user gave it.
        cases: The cases that seem readable. There is at least one, and two folds may each have one of the same name.
        lost: The cases of which the listing shows already that they cannot be read.
        table: The labels of a ``dataset.json``, or all that the label maps' headers name.
        structures: Every structure that is named, with its labels; with none if it has a file of its own.
        usual_names: The `normalise_name` of each structure that most cases have.
        caveats: What bears on the coverage guarantee, and so needs a warning.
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
    """List the cases in a folder, under a path pattern or in one file, and find their structures and folds.

    Raises:
        ValueError: If there is no readable case, or the cases are those that nnU-Net's ``fold_all`` was trained on.
    """
    pattern = PathPattern.from_path(path)
    if pattern is not None:
        listing = pattern.list_cases()
        root = pattern.root
    elif path.is_dir():
        listing = _list_folder(path)
        root = path
    elif path.is_file():
        listing = _list_file(path)
        root = path.parent
    else:
        raise ValueError(f"{path} does not exist.")
    if not listing.cases:
        raise _make_no_masks_error(path, root, listing)

    names = {case.name for case in listing.cases}  # another fold may have what one has lost
    folder = Folder(path, listing.cases, [case for case in listing.lost if case.name not in names])
    if listing.unread:
        unread = [as_readable_name(str(entry.relative_to(root))) for entry in listing.unread]
        folder.remarks.append(f"not read in {root}: {list_names(unread, 20)}.")
    if (root / "fold_all").is_dir() and pattern is None:
        folder.remarks.append("fold_all is left out, since its cases were trained on.")
    _add_folds_and_caveats(folder)
    _add_names(folder, root)
    return folder


def _list_file(path: Path) -> Listing:
    if is_image_file(path):
        return Listing([SavedCase(as_readable_name(get_stem(path)), path)])
    return Listing(lost=[SavedCase(path.name, path, fault=explain_unread_file(path))])


def _list_folder(path: Path) -> Listing:
    """List a plain folder, one fold of nnU-Net, or all numbered folds of its result folder together."""
    resolved = path.resolve()
    nnunet.check_not_trained_on(resolved)
    dataset_json = nnunet.find_dataset_json(resolved)
    ending = "" if dataset_json is None else nnunet.read_dataset_json(dataset_json).ending
    if nnunet.parse_fold_number(resolved) is not None:
        return list_cases(nnunet.find_validation_folder(path) or path, ending)
    validations = list(nnunet.find_validation_folders(path).values())
    if not validations:
        return list_cases(path, ending)

    listing = Listing()
    for validation in validations:
        listing.extend(list_cases(validation, ending))
    known = {path / "fold_all", *(validation.parent for validation in validations)}
    listing.unread += [entry for entry in list_visible_entries(path) if entry not in known and not is_companion(entry)]
    return listing


def _add_folds_and_caveats(folder: Folder) -> None:
    """Give the cases their folds, and the folder its caveats, if nnU-Net made the masks.

    Both follow from where each case lies, however the user has named the cases. Cases of a single fold keep the fold 0.
    """
    fold_by_path: dict[Path, int] = {}
    is_pooled = False
    for parent, cases in _group_by_parent(folder.cases).items():
        nnunet.check_not_trained_on(parent)
        if nnunet.has_predicted_training_cases(parent):
            folder.caveats = [nnunet.PREDICTED_TRAINING_CASES]
        fold_by_name = nnunet.find_folds_of_pooled_cases(parent)
        fold = nnunet.parse_fold_number(parent.parent)
        if fold_by_name is not None:
            is_pooled = True
            for case in cases:
                fold_by_path[case.path] = fold_by_name.get(get_stem(case.path), 0)
        elif parent.name.startswith("validation") and fold is not None:
            for case in cases:
                fold_by_path[case.path] = fold

    if len(set(fold_by_path.values())) > 1:
        folder.cases = [replace(case, fold=fold_by_path.get(case.path, 0)) for case in folder.cases]
    elif is_pooled:
        folder.caveats.append(nnunet.UNKNOWN_FOLDS)


def _group_by_parent(cases: list[SavedCase]) -> dict[Path, list[SavedCase]]:
    """Group the cases by the folder in which they lie, with its links resolved."""
    by_parent: dict[Path, list[SavedCase]] = {}
    for case in cases:
        by_parent.setdefault(case.path.parent, []).append(case)
    return {parent.resolve(): siblings for parent, siblings in by_parent.items()}


def _add_names(folder: Folder, root: Path) -> None:
    """Give the folder its ``table``, its ``structures`` and its ``usual_names``.

    A ``dataset.json`` comes before the files' headers. Where each structure has a file, the files' names are the
    structures'. Every case is looked at, since the first need not have every structure.
    """
    dataset_json = nnunet.find_dataset_json(root.resolve())
    if dataset_json is None:
        dataset_json = nnunet.find_dataset_json(folder.cases[0].path.parent.resolve())
    if dataset_json is not None:
        folder.table = nnunet.read_dataset_json(dataset_json)
        names_by_case = [list(folder.table.structures)]
    else:
        tables_by_case = _read_meaningful_tables(folder.cases)
        folder.table = merge_tables(chain.from_iterable(tables_by_case))
        names_by_case = [_list_structure_names(tables) for tables in tables_by_case]
    if folder.table is not None:
        folder.structures = folder.table.structures

    if folder.has_file_for_each_structure:
        names_by_case = [list(find_structure_files(case.path)) for case in folder.cases if case.path.is_dir()]
        distinct_names = dict.fromkeys(chain.from_iterable(names_by_case))
        one_spelling_each = {normalise_name(name): name for name in distinct_names}
        folder.structures = {name: [] for name in one_spelling_each.values()}
    folder.usual_names = find_usual_names(names_by_case)


def _read_meaningful_tables(cases: list[SavedCase]) -> list[list[LabelTable]]:
    """Read the header's tables of each case that names its structures.

    Slicer's default names say nothing, unless segments overlap in every file, so that numbers cannot serve.
    """
    tables_by_case = []
    for case in cases:
        tables = read_header_tables(case.path)
        if tables:
            tables_by_case.append(tables)
    if all(len(tables) > 1 for tables in tables_by_case):
        return tables_by_case
    return [tables for tables in tables_by_case if not has_only_default_names(tables)]


def _list_structure_names(tables: list[LabelTable]) -> list[str]:
    names: list[str] = []
    for table in tables:
        names.extend(table.structures)
    return names


def _make_no_masks_error(path: Path, root: Path, listing: Listing) -> ValueError:
    """Make the error for a path without cases. It proposes a pattern if it can, and otherwise gives the first fault."""
    if path.is_file():
        return ValueError(listing.lost[0].fault)
    if path.is_dir():
        finding = f"{path} holds no masks, neither directly nor in a folder for each case."
    else:
        finding = f"No mask fits the pattern {path}."
    advice = advise_a_pattern(root)
    if advice:
        return ValueError(f"{finding} {advice}")
    faults = [case.fault for case in listing.lost]
    faults += [explain_unread_file(entry) for entry in listing.unread if get_ending(entry) in DICOM]
    return ValueError(" ".join([finding, *faults[:1], f"Masks must end in one of {', '.join(ENDINGS)}."]))
