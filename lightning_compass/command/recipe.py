"""Working out what to measure in a folder, from the flags and from its first few masks.

The result is a `FolderRecipe`, which the calibration stores, so that ``test`` and ``predict`` need no such flags.
"""

from argparse import Namespace
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from lightning_compass.command.lesions import check_can_have_lesions, lesion_min_size
from lightning_compass.command.structures import choose_structures, find_usual_structures, structures_from_labels
from lightning_compass.files.entries import find_structure_files
from lightning_compass.files.folders import Folder
from lightning_compass.files.label_maps import read_label_maps
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.probabilities import get_probabilities_path
from lightning_compass.files.proposals import advise_a_pattern
from lightning_compass.files.tables import is_table
from lightning_compass.measure.given.scans import LabelScan, Scan
from lightning_compass.problems import BadCase
from lightning_compass.store.folder import MAX_OUTLINED_STRUCTURES, FolderRecipe

_MEASURES_OF_PICTURES = {"area", "perimeter"}
_MEASURES_OF_VOLUMES = {"volume", "surface"}
_MEASURES_OF_ONE_SHAPE = {"diameter", "diameter-in-plane", "perimeter", "surface"}
"""They make no sense for many objects together."""
_MAX_FIRST_MASKS = 3
"""So many masks with one slice or no spacing show that the folder is like that, and not just one odd case."""


def build_first_recipe(options: Namespace, folder: Folder, cases: Sequence[SavedCase]) -> FolderRecipe:
    """Build the recipe with which to start measuring.

    Where nothing names the structures, it has only the first mask's labels, and `with_all_labels` adds the others'.
    """
    chosen = choose_structures(options.structures, folder)
    masks = _read_first_masks(folder, cases, has_objects=bool(chosen.of_objects))
    structures = chosen.structures or find_usual_structures(folder)
    if not structures and folder.has_file_for_each_structure:
        raise ValueError(
            f"Each folder in {folder.path} is taken for a case with a file for each structure, but no file's name is "
            f"in most of them. {advise_a_pattern(folder.path)}"
        )
    if not structures:
        structures = structures_from_labels(() if masks[0].has_large_numbers else masks[0].counts)

    dims = max(_count_dims(mask.scan, options.measure) for mask in masks)
    has_probabilities = any(get_probabilities_path(case.path).exists() for case in cases)
    recipe = FolderRecipe(
        structures=structures,
        table=folder.table,
        has_names=bool(folder.structures),
        has_every_label=not options.structures,
        measures=_choose_measures(options.measure, dims),
        dims=dims,
        is_physical=any(_states_spacing(mask.scan) for mask in masks),
        has_logits=has_probabilities and not options.masks_only and not chosen.of_objects,
        images=None if options.images is None else str(options.images.resolve()),
        tolerance=_outline_tolerance(options, len(structures)),
        has_patients=options.patients is not None,
        true_labels=chosen.true_labels,
        unions=chosen.unions,
        of_any_label=chosen.of_any_label,
        of_objects=chosen.of_objects,
        truth_columns=options.truth,
        lesion_min_size=lesion_min_size(options),
    )
    check_can_have_lesions(recipe)
    if recipe.reads_images and options.images is None:
        raise ValueError("An intensity is measured on the scans. Name their folder with --images.")
    of_one_shape = _MEASURES_OF_ONE_SHAPE.intersection(recipe.measures)
    if recipe.of_objects and of_one_shape:
        raise ValueError(
            f"The {min(of_one_shape)} would be that of all objects that touch, and not of one. If that is meant, pass "
            f"--structures {recipe.of_objects[0]}=any."
        )
    return recipe


def takes_each_label(recipe: FolderRecipe) -> bool:
    """Whether each label that some mask holds is a structure, as it is if neither the masks nor the user name any."""
    return not recipe.has_names and recipe.has_every_label


def with_all_labels(recipe: FolderRecipe, options: Namespace, labels: Collection[int]) -> FolderRecipe:
    """Return the recipe with a structure for each of these labels, if it `takes_each_label`."""
    if not takes_each_label(recipe):
        return recipe
    structures = structures_from_labels(labels)
    recipe = replace(recipe, structures=structures, tolerance=_outline_tolerance(options, len(structures)))
    check_can_have_lesions(recipe)
    return recipe


def read_all_labels(cases: Sequence[SavedCase]) -> set[int]:
    """Read all labels that these label maps hold. A file that cannot be read is named later, when it is measured."""
    labels: set[int] = set()
    for case in cases:
        with suppress(BadCase):
            labels.update(read_label_maps(case.path)[0].counts)
    return labels


def _states_spacing(scan: Scan) -> bool:
    return scan.axes is not None and not scan.has_stand_in_spacing


def _count_dims(scan: Scan, asked_measures: Sequence[str]) -> int:
    """Say whether a mask is 2D or 3D. One slice is 2D if its flat axis is the last, or for an area or perimeter."""
    if len(scan.shape) == 2:
        return 2
    if scan.shape[2] == 1 and not (scan.is_cropped and _MEASURES_OF_VOLUMES.intersection(asked_measures)):
        return 2
    is_asked_as_picture = scan.has_stand_in_spacing or _MEASURES_OF_PICTURES.intersection(asked_measures)
    return 2 if 1 in scan.shape and is_asked_as_picture else 3


def _choose_measures(asked: Sequence[str], dims: int) -> list[str]:
    """Return the measures that were asked for, each once, or the size. Refuse those of the other dimension."""
    if dims == 2:
        default = "area"
        impossible = _MEASURES_OF_VOLUMES.intersection(asked)
        possible = "area or perimeter"
    else:
        default = "volume"
        impossible = _MEASURES_OF_PICTURES.intersection(asked)
        possible = "volume or surface"
    if impossible:
        raise ValueError(f"The masks are {dims}D, so they have no {min(impossible)}. Use --measure {possible}.")
    return list(dict.fromkeys(asked)) or [default]


def _outline_tolerance(options: Namespace, structure_count: int) -> float | None:
    return options.tolerance if _should_learn_outlines(options, structure_count) else None


def _should_learn_outlines(options: Namespace, structure_count: int) -> bool:
    """Outlines need true masks. They are slow, so by default only a few structures get them."""
    if is_table(options.labels):
        if options.outlines:
            raise ValueError("--outlines needs true masks, and the labels are a table. Give their folder.")
        return False
    if options.outlines is not None:
        return options.outlines
    return structure_count <= MAX_OUTLINED_STRUCTURES


def _read_first_masks(folder: Folder, cases: Sequence[SavedCase], has_objects: bool) -> list[LabelScan]:
    """Read the first case's mask, and the next ones while they have one slice or no spacing, as an odd case may."""
    masks: list[LabelScan] = []
    failures = [case.fault for case in folder.lost]
    for case in cases:
        path = min(find_structure_files(case.path).values()) if case.path.is_dir() else case.path
        try:
            mask = read_label_maps(path, has_objects=has_objects)[0]
        except BadCase as error:
            failures.append(str(error))
            continue
        masks.append(mask)
        has_one_slice = 1 in mask.scan.shape
        if _states_spacing(mask.scan) and not has_one_slice:
            break
        # A box around a small lesion may well have one slice, so it says little about the others.
        if sum(not mask.scan.is_cropped for mask in masks) == _MAX_FIRST_MASKS:
            break
    if not masks:
        advice = advise_a_pattern(folder.path) if folder.has_file_for_each_structure else ""
        raise ValueError("\n".join(["No prediction could be read.", *failures[:5], advice]).strip())
    return masks
