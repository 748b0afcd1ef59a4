"""What nnU-Net's folders and files say about the masks in them: their labels, their folds, and how they were made.

Cases on which a network was trained have errors that are too small, and would make the intervals too narrow. Cases from
several folds come from several networks, which makes the guarantee approximate. Only the layout can show either::

    <result folder>/
        dataset.json                   names the labels
        fold_0/validation/             the predictions for the cases that this fold held out
        fold_all/validation/           predictions for cases that were trained on
        crossval_results_*/            the predictions of all folds, pooled
    ensembles/ensemble___<result folder>___<another>___*/    the same, for an ensemble
"""

import json
import re
from pathlib import Path
from typing import Any

from lightning_compass.files.entries import find_image_files, list_visible_entries
from lightning_compass.store.folder import LabelTable

_FOLD = re.compile(r"fold_(\d+)")
_POOLED = "crossval_results"
_ENSEMBLE = "ensemble___"
_INSIDE_A_DATA_SET = re.compile(rf"fold_\d+|validation\w*|{_POOLED}.*|postprocessed|labelsT[rs]")
"""The names of the folders that the ``dataset.json`` of a folder above them describes."""

UNKNOWN_FOLDS = (
    "These predictions pool the folds of a cross-validation, so the promise is approximate. Keep the fold_* folders "
    "beside them to have the coverage across folds measured, and patients checked."
)
PREDICTED_TRAINING_CASES = (
    "nnU-Net made these predictions from a folder imagesTr, as its predict_from_raw_data_args.json says. If the "
    "network was trained on those cases, their errors are too small, and intervals that rest on them too narrow. Use "
    "its result folder, whose folds were held out, or its predictions for new cases."
)


def check_not_trained_on(folder: Path) -> None:
    """Refuse the validation masks of ``fold_all``, under any of the three folders that lead to them."""
    if folder.name == "fold_all":
        is_trained_on = find_validation_folder(folder) is not None
    elif folder.parent.name == "fold_all":
        is_trained_on = folder.name.startswith("validation")
    else:
        is_trained_on = (folder / "fold_all").is_dir() and not find_validation_folders(folder)
    if is_trained_on:
        raise ValueError(
            f"{folder} holds fold_all, whose validation cases were trained on, so their errors are too small. Use the "
            "numbered folds, or that network's predictions for cases that it has never seen."
        )


def parse_fold_number(folder: Path) -> int | None:
    """Return the number of a folder ``fold_<number>``, and ``None`` for any other."""
    match = _FOLD.fullmatch(folder.name)
    return None if match is None else int(match[1])


def find_validation_folder(fold: Path) -> Path | None:
    """Find the folder of one fold's predictions for its validation cases."""
    for name in ("validation", "validation_raw"):
        if (fold / name).is_dir():
            return fold / name
    return None


def find_validation_folders(result: Path) -> dict[int, Path]:
    """Find the validation folder of each numbered fold. There are none unless this is a result folder."""
    folders = {}
    for entry in list_visible_entries(result):
        number = parse_fold_number(entry)
        if number is None:
            continue
        validation = find_validation_folder(entry)
        if validation is not None:
            folders[number] = validation
    return folders


def find_folds_of_pooled_cases(folder: Path) -> dict[str, int] | None:
    """Find each case's fold by its name, if nnU-Net has pooled the masks of all folds in this folder.

    Returns:
        The folds of the cases that the result folder still has. ``None`` if the folder is not a pooled one.
    """
    result = _find_result_of_pooled(folder)
    if result is None:
        return None
    fold_by_name = {}
    for fold, validation in find_validation_folders(result).items():
        for name in find_image_files(validation):
            fold_by_name[name] = fold
    return fold_by_name


def _find_result_of_pooled(folder: Path) -> Path | None:
    """Find the result folder whose folds are pooled in this folder, if any.

    nnU-Net pools them for one configuration, and for an ensemble of two. Either may have a folder ``postprocessed`` in
    it, so the parent is tried too.
    """
    for pooled in (folder, folder.parent):
        if pooled.name.startswith(_POOLED):
            return pooled.parent
        if pooled.name.startswith(_ENSEMBLE):
            first_member = pooled.name.split("___")[1]
            return pooled.parent.parent / first_member
    return None


def has_predicted_training_cases(folder: Path) -> bool:
    """Return whether nnU-Net's record of its arguments says that it predicted these masks from a folder imagesTr."""
    try:
        arguments = json.loads((folder / "predict_from_raw_data_args.json").read_bytes())
        source = str(arguments["list_of_lists_or_source_folder"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False
    return "imagesTr" in re.split(r"[\\/']+", source)


def find_dataset_json(folder: Path) -> Path | None:
    """Find the ``dataset.json`` in a folder, or in the data set or the result folder that it is a part of."""
    while not (folder / "dataset.json").is_file():
        if not _INSIDE_A_DATA_SET.fullmatch(folder.name):
            return None
        folder = folder.parent
    return folder / "dataset.json"


def read_dataset_json(path: Path) -> LabelTable:
    """Read the labels, and what else bears on the masks, from a ``dataset.json``.

    A name there has one label, or a list of them if it is a region. The background is no structure, and nor is the
    label named ``ignore``.
    """
    try:
        description = json.loads(path.read_bytes())
        stated = description["labels"]
        if all(key.isdigit() for key in stated):  # the first nnU-Net, and the Decathlon, map numbers to names
            stated = {str(name): int(number) for number, name in stated.items()}
        labels_by_name = {name: _as_labels(value) for name, value in stated.items()}
        ignored = labels_by_name.pop("ignore", [None])[0]
        structures = {name: labels for name, labels in labels_by_name.items() if min(labels) > 0}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f'{path} is damaged, or has no "labels" such as {{"background": 0, "liver": 1}} ({error!r}). Repair it.'
        ) from error
    if not structures:
        raise ValueError(f'{path} has no "labels" but the background. Add the structures.')

    has_regions = any(isinstance(value, list) for value in stated.values())
    ending = str(description.get("file_ending", ""))
    reader = str(description.get("overwrite_image_reader_writer", ""))
    return LabelTable(structures, ignored, has_regions, ending.lower(), is_reoriented=reader.endswith("WithReorient"))


def _as_labels(value: Any) -> list[int]:
    if isinstance(value, list):
        return [int(label) for label in value]
    return [int(value)]
