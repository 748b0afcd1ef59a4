"""Which labels a calibration's named structures have in one folder. Each folder may number them in its own way."""

from lightning_compass._wording import listed, plain_name
from lightning_compass.files.folders import Folder
from lightning_compass.files.names import by_plain_name, check_numbers
from lightning_compass.store.folder import FolderRecipe, LabelTable, Structures


def predicted_labels(folder: Folder, recipe: FolderRecipe) -> Structures:
    """For a folder of predictions."""
    has_same_table = bool(folder.table and recipe.table and folder.table.structures == recipe.table.structures)
    is_numbered_alike = folder.table is None or not recipe.has_names or has_same_table
    if folder.cases[0].path.is_dir() or (is_numbered_alike and all(recipe.structures.values())):
        return recipe.structures
    own = by_plain_name(folder.table.structures) if folder.table else {}
    if absent := [name for name in recipe.structures if plain_name(name) not in own]:
        raise ValueError(
            f"The calibration is for {listed(absent)}, which {folder.path} does not name. Use the predictions of the "
            "network that was calibrated, with their dataset.json or label table."
        )
    return {name: own[plain_name(name)] for name in recipe.structures}


def true_labels(folder: Folder, recipe: FolderRecipe) -> tuple[Structures, LabelTable | None]:
    """For a folder of true masks, with the table of all that they may hold.

    The folder's own names come first, then the numbers that the user stated, and last the predictions' numbers.
    """
    own, stated, structures = folder.table, recipe.true_labels, recipe.structures
    own_by_name = by_plain_name(own.structures) if own else {}
    if own is not None and recipe.has_names:
        check_numbers(stated, own.structures, folder.path)
        structures = {name: [] for name in structures}
    numbers = by_plain_name(stated) | own_by_name
    structures = {name: numbers.get(plain_name(name), labels) for name, labels in structures.items()}
    if folder.cases[0].path.is_file() and not any(structures.values()):
        raise ValueError(
            f"The predictions have the structures {listed(structures)}, and the labels name "
            f"{'none' if own is None else listed(own.structures)}. Say which label is which when you calibrate, as in "
            f"--structures {next(iter(structures))}=1."
        )
    is_numbered_otherwise = bool(stated) and recipe.table is not None and recipe.table.is_in_header
    return structures, own or (None if is_numbered_otherwise else recipe.table)


def takes_the_predictions_numbers(folder: Folder, recipe: FolderRecipe) -> bool:
    """Whether true label maps with no names are read by the numbers in the predictions' headers."""
    has_own_numbers = folder.table is not None or bool(recipe.true_labels)
    is_in_header = recipe.table is not None and recipe.table.is_in_header
    return is_in_header and not has_own_numbers and folder.cases[0].path.is_file()
