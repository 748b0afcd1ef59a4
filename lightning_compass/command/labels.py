"""Matching the argument ``LABELS`` to the predictions. It is either true masks or a table of measured values."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.files.case_rows import CaseRows
from lightning_compass.files.entries import find_structure_files
from lightning_compass.files.folders import Folder, read_folder
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.measured import read_measured_values
from lightning_compass.files.members import share_files
from lightning_compass.files.numbering import find_complete_spelling, plan_reading_truths, takes_the_predictions_numbers
from lightning_compass.files.proposals import advise_a_pattern, advise_two_patterns
from lightning_compass.files.tables import is_table, to_column_name
from lightning_compass.files.truth_columns import Quantity
from lightning_compass.measure.given.cases import describe_unmatched_names
from lightning_compass.measure.given.saved import reorder_name
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe


class Labels(ABC):
    """The truths of a folder of predictions, of either kind.

    Attributes:
        cases: The predictions that it names and that are not lost, in their folder's order.
        rows: The table, if it is one.
        problems: What the user should be warned of, once `truths` has been called.
        truth_heading: The column that gave the only metric its truths, once `truths` has been called.
    """

    rows: CaseRows | None = None
    truth_heading: str | None = None

    def __init__(self, predictions: Folder, matched: Collection[str], unpredicted: list[str]) -> None:
        self.cases = [case for case in predictions.cases if case.name in matched]
        self.problems: set[Problem] = set()
        unlabelled = [case.name for case in predictions.cases if case.name not in matched]
        self._unmatched_remarks = describe_unmatched_names(unlabelled, unpredicted)

    @abstractmethod
    def truths(self, settings: Settings, recipe: FolderRecipe | None) -> dict[str, Any]:
        """Return each case's truth, by the name of its prediction. A row of the table with no value gives ``None``."""

    @abstractmethod
    def remarks(self, recipe: FolderRecipe | None) -> list[str]:
        """List the notes for the summary, once `truths` has been called."""

    def check_is_no_member(self, predictions: MaskFolder) -> None:  # noqa: B027
        """Refuse the true masks as a member, which would make the intervals far too narrow."""

    def advise_names(self, structure: str) -> str:
        """Say what to do if none of the predictions' structures has a truth."""
        return "Name the structures as the predictions do, or say which label is which with --structures NAME=LABEL."


def read_labels(path: Path, predictions: Folder, truth_columns: Sequence[str], numbered: Sequence[str] = ()) -> Labels:
    """Open a table or a folder.

    ``truth_columns`` are the words of ``--truth``, and ``numbered`` is as in `read_masks`.
    """
    if is_table(path):
        return _TrueValues(path, predictions, truth_columns)
    masks = _TrueMasks(path, predictions, numbered)
    if truth_columns:
        raise ValueError(f"--truth names a column, and {path} holds masks. Give the table as LABELS, in their place.")
    return masks


class _TrueValues(Labels):
    """A table of measured values. Without ``--truth``, a test reads the columns that calibrated."""

    rows: CaseRows

    def __init__(self, path: Path, predictions: Folder, truth_columns: Sequence[str]) -> None:
        self.rows = CaseRows(path, predictions)
        self._stated = truth_columns
        self._column_remarks: list[str] = []
        super().__init__(predictions, self.rows.by_case, self.rows.unmatched)

    @override
    def truths(self, settings: Settings, recipe: FolderRecipe | None) -> dict[str, Any]:
        if settings.dice_metrics:
            raise ValueError("A Dice score needs the true masks, and the labels are a table. Give their folder.")
        if settings.lesions is not None:
            raise ValueError("Lesions need the true masks, and the labels are a table. Give their folder.")
        stated = self._stated
        if not stated and recipe is not None:
            stated = recipe.truth_columns
            heading = recipe.found_truth_column
            if not stated and heading is not None and to_column_name(heading) in self.rows.table.headings:
                stated = [f"{next(iter(settings.metrics))}={heading}"]
        values = read_measured_values(self.rows, _describe_quantities(settings, recipe), stated)
        self._column_remarks = values.remarks
        self.problems = values.problems
        self.truth_heading = values.only_heading
        return {case.name: values.by_case.get(case.name) for case in self.cases}

    @override
    def remarks(self, recipe: FolderRecipe | None) -> list[str]:
        return [*self.rows.remarks, *self._column_remarks, *self._unmatched_remarks]


class _TrueMasks(Labels):
    """A folder of true masks, which are read only when their cases are measured."""

    def __init__(self, path: Path, predictions: Folder, numbered: Sequence[str]) -> None:
        folder = read_folder(path)
        if share_files(folder, predictions):
            raise ValueError(f"{path} is given as both the predictions and the labels. Name the true masks.")

        # A folder with no mask in it is a missing truth, while a file that cannot be read is a failure.
        self._folder = replace(folder, lost=[case for case in folder.lost if not case.path.is_dir()])
        self._masks = MaskFolder(self._folder, structures=numbered)
        self._own_names = _match_names(predictions, self._folder)
        if not self._own_names:
            raise _no_shared_name_error(predictions, folder)
        used = set(self._own_names.values())
        super().__init__(predictions, self._own_names, [name for name in self._masks if name not in used])
        self._faults = [case.fault for case in folder.lost if case.name not in used]

    @override
    def truths(self, settings: Settings, recipe: FolderRecipe | None) -> dict[str, Any]:
        if recipe is not None:
            self._masks.get_reading_plan(
                recipe, plan_reading_truths
            )  # so that labels which fit no structure are refused at once
        return {case.name: self._masks[self._own_names[case.name]] for case in self.cases}

    @override
    def remarks(self, recipe: FolderRecipe | None) -> list[str]:
        remarks = [*self._folder.remarks, *self._faults, *self._unmatched_remarks]
        if recipe is None:
            return remarks
        lacking = list(self._lacking_files(recipe))
        if lacking:
            remarks.append(
                f"some labels have no file of a structure, and so no truth for it: {list_names(lacking, 20)}."
            )
        if takes_the_predictions_numbers(self._folder, recipe):
            remarks.append("the labels name no structures, and are taken to number them as the predictions do.")
        return remarks

    @override
    def check_is_no_member(self, predictions: MaskFolder) -> None:
        for member in predictions.members:
            if share_files(member.folder, self._folder):
                raise ValueError(
                    f"{member.folder.path} is given as both the labels and a member. A member is another network's "
                    "masks, which new cases have too."
                )

    @override
    def advise_names(self, structure: str) -> str:
        if not self._folder.has_file_for_each_structure:
            return super().advise_names(structure)
        names = [name for name in self._folder.structures if normalise_name(name) in self._folder.usual_names]
        if not names:
            return f"Its folders have no file's name in common. {advise_a_pattern(self._folder.path)}"
        return (
            f"Each case's folder has the files {list_names(names)}, which are taken for a structure each. If they are, "
            f"say which is meant, as in --structures {structure}={names[-1]}. If one is a label map, it must be named. "
            f"{advise_a_pattern(self._folder.path)}"
        )

    def _lacking_files(self, recipe: FolderRecipe) -> Iterator[str]:
        """Name each structure for which a case's folder has no file, as in "liver of case_07"."""
        sources = self._masks.get_reading_plan(recipe, plan_reading_truths).sources
        for name in self._own_names.values():
            if not self._masks[name].path.is_dir():
                continue
            files = {normalise_name(file) for file in find_structure_files(self._masks[name].path)}
            for structure, source in sources.items():
                if not source.takes_every_label and find_complete_spelling(source.spellings, files) is None:
                    yield f"{structure} of {name}"


def _match_names(predictions: Folder, labels: Folder) -> dict[str, str]:
    """Map each prediction's name to that of its true mask.

    Letter case counts only where it tells two labels apart. Two single files are one case, whatever their names.
    """
    if predictions.path.is_file() and labels.path.is_file():
        return {predictions.cases[0].name: labels.cases[0].name}
    field_order = list(predictions.cases[0].fields)
    exact = {reorder_name(field_order, case.name, case.fields): case.name for case in labels.every_case}
    loose = {name.casefold(): label_name for name, label_name in exact.items()}

    matches = {}
    for case in predictions.every_case:
        label_name = exact.get(case.name) or loose.get(case.name.casefold())
        if label_name is not None:
            matches[case.name] = label_name
    return matches


def _no_shared_name_error(predictions: Folder, labels: Folder) -> ValueError:
    predicted = list_names([case.name for case in predictions.cases], 3)
    labelled = list_names([case.name for case in labels.cases], 3)
    advice = advise_two_patterns(predictions.path, labels.path)
    return ValueError(
        f"No name is in both {predictions.path} ({predicted}) and {labels.path} ({labelled}). "
        f"{advice or 'Give a case the same name in both, or give both as path patterns with the same fields.'}"
    )


def _describe_quantities(settings: Settings, recipe: FolderRecipe | None) -> dict[str, Quantity]:
    """Describe each metric by the headings that a table of measured values may give it."""
    quantities = {}
    if recipe is None:
        for name, metric in settings.metrics.items():
            quantities[name] = Quantity((normalise_name(name),), metric.name, metric.unit, metric.is_whole)
        return quantities
    has_name = recipe.has_names or not recipe.has_every_label
    for structure in recipe.structures:
        for measure, name in recipe.metric_names(structure).items():
            spellings = [name, f"{structure} {measure}", f"{measure} {structure}", f"{measure} of {structure}"]
            if len(recipe.structures) == 1:
                spellings.append(measure)
            metric = settings.metrics[name]
            names = tuple(map(normalise_name, spellings))
            quantities[name] = Quantity(
                names, normalise_name(measure), metric.unit, metric.is_whole, normalise_name(structure), has_name
            )
    return quantities
