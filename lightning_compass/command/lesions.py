"""The command's flags for lesions: checking them before any work, and writing what they ask for."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from lightning_compass._wording import list_names
from lightning_compass.files.mask_writing import write_numbered_map
from lightning_compass.measure.given.parts import PredictedPart
from lightning_compass.metrics.count import Count
from lightning_compass.store.folder import FolderRecipe


def lesion_min_size(options: Namespace) -> str | None:
    """Return the least size of a lesion for the recipe, or ``None`` if ``calibrate`` was not asked for lesions."""
    if not options.lesions:
        if options.min_size is not None:
            raise ValueError("--min-size is the least size of a lesion. Pass --lesions too, or leave it out.")
        return None
    return "1" if options.min_size is None else options.min_size


def check_can_have_lesions(recipe: FolderRecipe) -> None:
    """Refuse ``--lesions`` unless there is one structure, and ``--min-size`` unless its unit suits the masks."""
    if recipe.lesion_min_size is None:
        return
    if len(recipe.structures) > 1:
        raise ValueError(
            f"--lesions needs one structure, and the masks have {list_names(recipe.structures, 20)}. Pick the one with "
            f"the lesions, as in --structures {list(recipe.structures)[-1]}. If all labels are lesions, as with "
            "grades, pass --structures lesion=any."
        )
    if recipe.of_objects:
        raise ValueError(
            "--lesions takes objects that touch for one lesion, whatever their numbers. If that is meant, pass "
            f"--structures {recipe.of_objects[0]}=any."
        )
    try:
        counter = Count(min_size=recipe.lesion_min_size)
    except ValueError as error:
        raise ValueError(f"--min-size cannot be read: {error}") from None
    if not counter.is_physical and not counter.min_size.is_integer():
        raise ValueError("--min-size with no unit counts voxels, so it is a whole number. Give a unit, as in 0.5mL.")
    if counter.is_physical and not recipe.is_physical:
        raise ValueError("The masks state no spacing, so --min-size must be a number of pixels, with no unit.")
    if counter.spatial_dims not in (None, recipe.dims):
        example = "a volume, such as 10mm3" if recipe.dims == 3 else "an area, such as 10mm2"
        raise ValueError(f"The masks are {recipe.dims}D, so --min-size must be {example}.")


def write_lesion_map(folder: Path, part: PredictedPart, numbered: np.ndarray) -> None:
    """Write one scan with each lesion's number in its voxels."""
    write_numbered_map(numbered, part.scan, folder, f"{part.case.given.name}_lesion_numbers")
