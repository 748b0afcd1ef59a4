"""The command's folders and tables, as the predictions, truths and table that a `Calibrator` takes."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_compass._wording import listed, plain_name
from lightning_compass.conformal.scoring import check_folds
from lightning_compass.files.folders import Folder, SavedCase, read_folder
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.measured import MeasuredValues, Quantity
from lightning_compass.files.numbering import predicted_labels, takes_the_predictions_numbers, true_labels
from lightning_compass.files.tables import columns_of, patients_of
from lightning_compass.measure.given.cases import needed_columns, unmatched_names
from lightning_compass.measure.identity import case_codes
from lightning_compass.measure.measurements import Measurements
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.state import State


def read_new_predictions(path: Path, images: Path | None, state: State) -> MaskFolder:
    """For ``test`` and ``predict``: the folder, read as the calibration's was."""
    folder = read_folder(path)
    names = [case.name for case in folder.cases]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The case {twice!r} is in two folds of {path}. Predict for one fold's folder at a time.")
    if images is not None and not images.is_dir():
        raise ValueError(f"The folder of images {images} does not exist.")
    if (recipe := state.folder) is None:
        return MaskFolder(folder, images, numbered_structures(state))
    is_one_scan = recipe.has_names and {*map(plain_name, recipe.structures)} <= {*map(plain_name, names)}
    if is_one_scan:  # the files are its structures
        folder = replace(folder, cases=[SavedCase(path.resolve().name, path)])
    predicted_labels(folder, recipe)  # so that a folder with other structures is refused before any work
    return MaskFolder(folder, images)


class Labels:
    """``LABELS``: a folder of true masks, or a table of measured values.

    Attributes:
        cases: The predictions that it names, in their folder's order.
        remarks: For the summary.
    """

    def __init__(self, path: Path, predictions: Folder, numbered: Sequence[str] = ()) -> None:
        self._path = path
        names = [case.name for case in predictions.cases]
        if path.is_file():
            self._table: MeasuredValues | None = MeasuredValues(path, names)
            matched, unpredicted = self._table.cases, self._table.unmatched
        else:
            self._table = None
            self._masks = MaskFolder(_label_folder(path, predictions), structures=numbered)
            self._own_names = _names_by_prediction(names, list(self._masks))
            matched, used = set(self._own_names), set(self._own_names.values())
            unpredicted = [name for name in self._masks if name not in used]
        self.cases = [case for case in predictions.cases if case.name in matched]
        if not self.cases:
            raise ValueError(
                f"No name is in both {predictions.path} ({listed(names, 3)}) and {path} "
                f"({listed(unpredicted, 3) or 'none'}). Give a case the same name in both."
            )
        self.remarks = unmatched_names([name for name in names if name not in matched], unpredicted)

    def truths(self, settings: Settings, recipe: FolderRecipe | None) -> dict[str, Any]:
        """Each case's, by the name of its prediction. A row of the table with no value gives ``None``."""
        if self._table is not None:
            values = self._table.values(_quantities(settings, recipe))
            return {case.name: values.get(case.name) for case in self.cases}
        if recipe is not None:
            true_labels(self._masks.folder, recipe)  # so that labels which fit no structure are refused at once
        return {name: self._masks[own_name] for name, own_name in self._own_names.items()}

    def numbering_remarks(self, recipe: FolderRecipe | None) -> list[str]:
        if self._table is None and recipe is not None and takes_the_predictions_numbers(self._masks.folder, recipe):
            return ["the labels name no structures, and are taken to number them as the predictions do."]
        return []


class Patients:
    """``--patients``. Scans of one patient are not independent, so only one of each counts."""

    def __init__(self, path: Path, predictions: MaskFolder, truths: Mapping[str, Any]) -> None:
        labelled = [name for name, truth in truths.items() if truth is not None]
        self._patients = patients_of(path, predictions, labelled)
        check_folds(self._patients.values(), [predictions[name].fold for name in self._patients], "patient")

    def one_scan_each(self, measurements: Measurements) -> tuple[Measurements, str]:
        """With a remark. It picks among the scans that turned out to have a truth.

        A hash of the names decides, since the first scans or the last need not be typical.
        """
        names, has_truth = measurements.names, measurements.rows.has_truth
        if not has_truth.any():
            return measurements, "no scan has a truth."
        in_random_order = [position for position in case_codes(names).argsort().tolist() if has_truth[position]]
        chosen = {self._patients[names[position]]: position for position in in_random_order}
        remark = f"one scan of each of {len(chosen)} patients counts, of {len(in_random_order)} scans with a truth."
        return measurements[sorted(chosen.values())], remark


def read_case_table(path: Path | None, settings: Settings, cases: MaskFolder, needed: Sequence[str]) -> Any:
    """``--table``, with the columns that the settings name for the ``needed`` cases; ``None`` if they name none."""
    columns = needed_columns(settings)
    columns |= {spacing: "the spacing" for spacing in settings.stated_spacings().values() if isinstance(spacing, str)}
    if path is not None and settings.shift.key is not None:
        columns[settings.shift.key] = "each case's class"
    if not columns:
        return None
    if path is None:
        column, purpose = next(iter(columns.items()))
        raise ValueError(f"The column {column!r} is to give {purpose}. Name the table that has it with --table.")
    return columns_of(path, cases, needed, columns)


def read_labelled_table(options: Namespace, settings: Settings, cases: MaskFolder, needed: Sequence[str]) -> Any:
    """The same for labelled cases. A table of measured values may hold the other columns too."""
    path = options.table
    if path is None and options.labels.is_file():
        path = options.labels
    return read_case_table(path, settings, cases, needed)


def numbered_structures(state: State) -> list[str]:
    """Those that `read_masks` numbered for a `Calibrator`'s calibration, which must be numbered alike again."""
    return list(state.arrays.structures) if state.arrays is not None and state.arrays.is_renumbered else []


def _label_folder(path: Path, predictions: Folder) -> Folder:
    labels = read_folder(path)
    if labels.path.samefile(predictions.path):
        raise ValueError(f"{path} is given as both the predictions and the labels. Name the true masks.")
    return labels


def _names_by_prediction(predicted: Sequence[str], labelled: Sequence[str]) -> dict[str, str]:
    """Letter case counts only where it tells two labels apart."""
    exact = set(labelled)
    loose = {name.casefold(): name for name in labelled}
    matches = {name: name if name in exact else loose.get(name.casefold()) for name in predicted}
    return {name: match for name, match in matches.items() if match is not None}


def _quantities(settings: Settings, recipe: FolderRecipe | None) -> dict[str, Quantity]:
    """What a table of measured values may call each metric."""
    quantities = {}
    if recipe is None:
        for name, metric in settings.metrics.items():
            quantities[name] = Quantity((plain_name(name),), metric.name, metric.unit, metric.is_whole)
        return quantities
    has_name = recipe.has_names or not recipe.has_every_label
    for structure in recipe.structures:
        for measure, name in recipe.metric_names(structure).items():
            spellings = [name, f"{structure} {measure}", f"{measure} {structure}", f"{measure} of {structure}"]
            if len(recipe.structures) == 1:
                spellings.append(measure)
            metric = settings.metrics[name]
            names = tuple(map(plain_name, spellings))
            quantities[name] = Quantity(names, plain_name(measure), metric.unit, metric.is_whole, has_name)
    return quantities
