"""Reading the predictions of ``test`` and ``predict`` as the calibration's were read, or refusing them early."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from lightning_compass._wording import list_names, normalise_name
from lightning_compass.command.messages import tell
from lightning_compass.conformal.compatibility import check_members
from lightning_compass.files.entries import as_readable_name
from lightning_compass.files.folders import Folder, read_folder
from lightning_compass.files.images import ImageFinder
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.numbering import (
    collect_known_names,
    find_complete_spelling,
    list_spellings,
    plan_reading_predictions,
)
from lightning_compass.problems import Interface, wording_errors_for
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.state import State


def read_new_predictions(options: Namespace, state: State) -> MaskFolder:
    """List the new cases with their images and members, and check that they have the calibration's structures."""
    path = options.predictions
    images = options.images
    members = _members_to_read(options.members, state)
    folder = read_folder(path)
    names = [case.name for case in folder.cases]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The case {twice!r} is in two folds of {path}. Predict for one fold's folder at a time.")
    if images is not None and not ImageFinder.may_exist(images):
        raise ValueError(f"The folder of images {images} does not exist.")
    recipe = state.folder
    if recipe is None:  # a Calibrator made the calibration
        return MaskFolder(folder, images, list_numbered_structures(state), members=members)

    if _is_one_scan(folder, recipe):
        folder = replace(folder, cases=[SavedCase(as_readable_name(path.resolve().name), path)], lost=[])
    predictions = MaskFolder(folder, images, members=members)
    predictions.get_reading_plan(
        recipe, plan_reading_predictions
    )  # so that other structures are refused before any work
    new_names = _names_that_calibration_never_saw(folder, recipe)
    if new_names:
        tell(
            "warning",
            f"{path} names the structures {list_names(new_names, 20)}, which the calibration's masks did not, so these "
            "are not measured. Check that the same network made both.",
        )
    return predictions


def _members_to_read(members: list[Path], state: State) -> list[Path]:
    """Refuse another number of members than the calibration had, or drop them if it had none."""
    assert state.calibration is not None
    with wording_errors_for(Interface.COMMAND):
        check_members(state.calibration, len(members))
    if members and not state.calibration.members:
        tell("warning", "The calibration was made without members, so --members is not used. Calibrate with them.")
        return []
    return members


def list_numbered_structures(state: State) -> list[str]:
    """List the structures that `read_masks` numbered for a `Calibrator`, which must be numbered alike again."""
    if state.arrays is None or not state.arrays.is_renumbered:
        return []
    return list(state.arrays.structures)


def _is_one_scan(folder: Folder, recipe: FolderRecipe) -> bool:
    """Whether the folder's files are not cases, but the structures of one."""
    if not recipe.has_names or not folder.path.is_dir():
        return False
    names = {normalise_name(case.name) for case in folder.cases}
    return all(find_complete_spelling(list_spellings(name, recipe, folder), names) for name in recipe.structures)


def _names_that_calibration_never_saw(folder: Folder, recipe: FolderRecipe) -> list[str]:
    if recipe.table is None or recipe.of_any_label:
        return []
    seen = collect_known_names(folder, recipe)
    return [name for name in folder.structures if normalise_name(name) not in seen]
