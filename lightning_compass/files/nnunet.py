"""What nnU-Net's folders and files say about the masks in them: their labels, their folds, and how they were made."""

import json
import re
from pathlib import Path

from lightning_compass.files.entries import image_files, visible_entries
from lightning_compass.store.folder import LabelTable

_FOLD = re.compile(r"fold_(\d+)")
_POOLED = "crossval_results"
_ENSEMBLE = "ensemble___"
_INSIDE_A_DATA_SET = re.compile(rf"fold_\d+|validation\w*|{_POOLED}.*|postprocessed|labelsT[rs]")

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
        is_trained_on = validation_folder(folder) is not None
    elif folder.parent.name == "fold_all":
        is_trained_on = folder.name.startswith("validation")
    else:
        is_trained_on = (folder / "fold_all").is_dir() and not validation_folders(folder)
    if is_trained_on:
        raise ValueError(
            f"{folder} holds fold_all, whose validation cases were trained on, so their errors are too small. Use the "
            "numbered folds, or that network's predictions for cases that it has never seen."
        )


def fold_number(folder: Path) -> int | None:
    """For a folder ``fold_<number>``."""
    found = _FOLD.fullmatch(folder.name)
    return None if found is None else int(found[1])


def validation_folder(fold: Path) -> Path | None:
    return next((fold / name for name in ("validation", "validation_raw") if (fold / name).is_dir()), None)


def validation_folders(result: Path) -> dict[int, Path]:
    """By fold, if this is a result folder."""
    folders = {}
    for entry in visible_entries(result):
        number = fold_number(entry)
        if number is not None and (validation := validation_folder(entry)) is not None:
            folders[number] = validation
    return folders


def folds_of_pooled_cases(folder: Path) -> dict[str, int] | None:
    """Each case's fold, as far as that can be found, if nnU-Net has put all folds' masks into this folder.

    It does that for one configuration, and for an ensemble of two. Either may have a folder ``postprocessed`` in it.
    """
    for pooled in (folder, folder.parent):
        if pooled.name.startswith(_POOLED):
            result = pooled.parent
        elif pooled.name.startswith(_ENSEMBLE):
            first_member = pooled.name.split("___")[1]
            result = pooled.parent.parent / first_member
        else:
            continue
        return {name: fold for fold, masks in validation_folders(result).items() for name in image_files(masks)}
    return None


def has_predicted_training_cases(folder: Path) -> bool:
    try:
        arguments = json.loads((folder / "predict_from_raw_data_args.json").read_bytes())
        source = str(arguments["list_of_lists_or_source_folder"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False
    return "imagesTr" in re.split(r"[\\/']+", source)


def find_dataset_json(folder: Path) -> Path | None:
    """That in the folder, or in the data set or the result that it is a part of."""
    while not (folder / "dataset.json").is_file():
        if not _INSIDE_A_DATA_SET.fullmatch(folder.name):
            return None
        folder = folder.parent
    return folder / "dataset.json"


def read_dataset_json(path: Path) -> LabelTable:
    try:
        described = json.loads(path.read_bytes())
        labels = described["labels"]
        if all(key.isdigit() for key in labels):  # the first nnU-Net, and the Decathlon
            labels = {str(name): int(number) for number, name in labels.items()}
        listed = {name: [*map(int, each if isinstance(each, list) else [each])] for name, each in labels.items()}
        ignored = listed.pop("ignore", [None])[0]
        structures = {name: each for name, each in listed.items() if min(each) > 0}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f'{path} is damaged, or has no "labels" such as {{"background": 0, "liver": 1}} ({error!r}). Repair it.'
        ) from error
    if not structures:
        raise ValueError(f'{path} has no "labels" but the background. Add the structures.')
    has_regions = any(isinstance(each, list) for each in labels.values())
    ending, reader = (str(described.get(key, "")) for key in ("file_ending", "overwrite_image_reader_writer"))
    return LabelTable(structures, ignored, has_regions, ending.lower(), is_reoriented=reader.endswith("WithReorient"))
