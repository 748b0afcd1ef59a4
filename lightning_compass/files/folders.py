"""The cases in a folder, however it is laid out."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from lightning_compass.files.headers import PICTURES
from lightning_compass.files.names import from_dataset_json
from lightning_compass.files.scans import ENDINGS, ending_of, stem_of, table_in_header
from lightning_compass.store.folder import LabelTable

_FOLD, _POOLED = re.compile(r"fold_(\d+)"), "crossval_results"
_UNKNOWN_FOLDS = (
    "These predictions pool the folds of a cross-validation, so the promise is approximate. Keep the fold_* folders "
    "beside them to have the coverage across folds measured, and patients checked."
)
_SCANS = ("ct", "mr", "mri", "image", "img", "scan")
_INSIDE_A_DATA_SET = re.compile(rf"fold_\d+|validation\w*|{_POOLED}.*|postprocessed|labelsT[rs]")


@dataclass(frozen=True)
class SavedCase:
    """``path`` is a label map, or a folder with a mask for each structure."""

    name: str
    path: Path
    fold: int = 0


@dataclass
class Folder:
    """``cases`` may hold one name twice, from two folds. ``caveats`` bear on the promise, and ``remarks`` do not."""

    path: Path
    cases: list[SavedCase]
    table: LabelTable | None
    remarks: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)


def read_folder(path: Path) -> Folder:
    if not path.is_dir():
        raise ValueError(f"{path} is not a folder." if path.exists() else f"{path} does not exist.")
    if _holds_training_cases(path.resolve()):
        raise ValueError(
            f"{path} holds fold_all, whose validation cases were trained on, so their errors are too small. Use the "
            "numbered folds, or that network's predictions for cases that it has never seen."
        )
    table, remarks, caveats = _dataset_json_of(path.resolve()), [], []
    ending = table.ending if table else ""
    if folds := _folds_of(path):
        cases = [replace(case, fold=fold) for fold, own in folds.items() for case in _cases_in(own, ending)]
        remarks += ["fold_all is left out, since its cases were trained on."] * (path / "fold_all").is_dir()
    elif _FOLD.fullmatch(path.resolve().name):
        cases = _cases_in(_validation_of(path) or path, ending)
    elif pooled := _pooled_folder(path.resolve()):
        fold_of = {name: fold for fold, own in _folds_of(pooled.parent).items() for name in images_in(own)}
        cases = [replace(case, fold=fold_of.get(case.name, 0)) for case in _cases_in(path, ending)]
        caveats += [_UNKNOWN_FOLDS] * (len({case.fold for case in cases}) < 2)
    else:
        cases = _cases_in(path, ending)
    if not cases:
        raise ValueError(f"{path} holds no masks. They must end in one of {', '.join(ENDINGS)}.")
    if table is None:
        table = next(filter(None, (table_in_header(case.path) for case in cases[:3])), None)
    return Folder(path, cases, table, remarks, caveats)


def images_in(folder: Path) -> dict[str, Path]:
    """By their names without the ending."""
    found: dict[str, Path] = {}
    for path in _visible(folder):
        if ending_of(path) and not path.is_dir() and found.setdefault(stem_of(path), path) != path:
            raise ValueError(f"{found[stem_of(path)]} and {path.name} have one name. Keep one of them in that folder.")
    return found


def structure_files(case: Path) -> dict[str, Path]:
    """The masks in one scan's folder, where the scan itself may lie too."""
    return {name: path for name, path in _of_one_scan(case).items() if name.lower() not in (*_SCANS, case.name.lower())}


def scans_by_case(folder: Path) -> dict[str, Path]:
    """The images that were segmented. Of nnU-Net's channels, the first stands for the case."""
    if not folder.is_dir():
        raise ValueError(f"The folder of images {folder} does not exist.")
    nested = {each.name: [*images_in(each).values()] for each in _visible(folder) if each.is_dir()}
    scans = {
        name: [each for each in own if len(own) == 1 or stem_of(each).lower() in _SCANS] for name, own in nested.items()
    }
    found = {name: paths[0] for name, paths in scans.items() if len(paths) == 1} | images_in(folder)
    return {name.removesuffix("_0000"): path for name, path in found.items()} | found


def _cases_in(folder: Path, ending: str) -> list[SavedCase]:
    if ending and (paths := [each for each in _visible(folder) if each.name.lower().endswith(ending)]):
        return [SavedCase(stem_of(path), path) for path in paths if ending_of(path)]
    if images := images_in(folder):
        return [SavedCase(name, path) for name, path in images.items()]
    return [SavedCase(each.name, path) for each in _visible(folder) if each.is_dir() and (path := _masks_in(each))]


def _masks_in(case: Path) -> Path | None:
    """A folder for one scan has a mask for each structure, or one label map."""
    case = case / "segmentations" if (case / "segmentations").is_dir() else case
    paths = [*_of_one_scan(case).values()]
    if len(paths) == 1 and (paths[0].name.startswith(case.name) or table_in_header(paths[0])):
        return paths[0]
    return case if structure_files(case) else None


def _of_one_scan(case: Path) -> dict[str, Path]:
    """A picture beside volumes is a preview."""
    found = images_in(case)
    return {name: path for name, path in found.items() if ending_of(path) not in PICTURES} or found


def _holds_training_cases(folder: Path) -> bool:
    if folder.name == "fold_all":
        return _validation_of(folder) is not None
    if folder.parent.name == "fold_all":
        return folder.name.startswith("validation")
    return (folder / "fold_all").is_dir() and not _folds_of(folder)


def _folds_of(result: Path) -> dict[int, Path]:
    numbered = {int(found[1]): each for each in _visible(result) if (found := _FOLD.fullmatch(each.name))}
    return {fold: own for fold, each in numbered.items() if (own := _validation_of(each))}


def _validation_of(fold: Path) -> Path | None:
    return next((fold / name for name in ("validation", "validation_raw") if (fold / name).is_dir()), None)


def _pooled_folder(folder: Path) -> Path | None:
    """nnU-Net copies all folds' masks into one folder, and post-processes them there."""
    return next((each for each in (folder, folder.parent) if each.name.startswith(_POOLED)), None)


def _dataset_json_of(folder: Path) -> LabelTable | None:
    while not (folder / "dataset.json").is_file():
        if not _INSIDE_A_DATA_SET.fullmatch(folder.name):
            return None
        folder = folder.parent
    return from_dataset_json(folder / "dataset.json")


def _visible(folder: Path) -> list[Path]:
    """macOS leaves a hidden twin of every file on other systems' disks."""
    return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".") and name != "__MACOSX"]
