"""Working out what to measure in a folder, from the flags and from its first masks."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from lightning_compass._wording import listed, plain_name
from lightning_compass.files.folders import Folder, SavedCase, structure_files
from lightning_compass.files.label_maps import read_mask
from lightning_compass.files.names import check_numbers
from lightning_compass.files.probabilities import probabilities_of
from lightning_compass.measure.given.scans import LabelScan
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.problems import BadCase
from lightning_compass.store.folder import MOST_OUTLINED, FolderRecipe, Structures


def first_recipe(options: Namespace, folder: Folder, cases: Sequence[SavedCase]) -> FolderRecipe:
    """From the first case that can be read. The others may show more labels, which `with_all_labels` adds."""
    masks = _first_masks(cases)
    dims = max(2 if mask.scan.shape[2:] in ((), (1,)) else 3 for mask in masks)
    asked, named = dict(options.structures), _named_structures(folder, cases)
    structures = _chosen(asked, named, folder) or named or _numbered(set(masks[0].counts))
    recipe = FolderRecipe(
        structures=structures,
        table=folder.table,
        has_names=bool(named),
        has_every_label=not asked,
        measures=_measures(options.measure, dims),
        dims=dims,
        is_physical=any(mask.scan.axes is not None for mask in masks),
        has_scores=not options.masks_only and any(probabilities_of(case.path).exists() for case in cases),
        images=None if options.images is None else str(options.images.resolve()),
        tolerance=options.tolerance if _should_learn_outlines(options, len(structures)) else None,
        has_patients=options.patients is not None,
        true_labels={name: labels for name, labels in asked.items() if labels},
    )
    if recipe.reads_images and options.images is None:
        raise ValueError("An intensity is measured on the scans. Name their folder with --images.")
    return recipe


def with_all_labels(recipe: FolderRecipe, options: Namespace, labels: set[int]) -> FolderRecipe:
    """Where nothing names the structures, each label that some mask holds is one."""
    if recipe.has_names or not recipe.has_every_label:
        return recipe
    structures = _numbered(labels)
    tolerance = options.tolerance if _should_learn_outlines(options, len(structures)) else None
    return replace(recipe, structures=structures, tolerance=tolerance)


def _measures(asked: Sequence[str], dims: int) -> list[str]:
    if dims == 2:
        default, impossible, others = "area", {"volume", "surface"}, "area or perimeter"
    else:
        default, impossible, others = "volume", {"area", "perimeter"}, "volume or surface"
    if wrong := impossible.intersection(asked):
        raise ValueError(f"The masks are {dims}D, so they have no {min(wrong)}. Use --measure {others}.")
    return list(dict.fromkeys(asked)) or [default]


def _should_learn_outlines(options: Namespace, structure_count: int) -> bool:
    """Outlines need true masks. They are slow, so by default only a few structures get them."""
    if not options.labels.is_dir():
        if options.outlines:
            raise ValueError("--outlines needs true masks, and the labels are a table. Give their folder.")
        return False
    if options.outlines is not None:
        return options.outlines
    return structure_count <= MOST_OUTLINED


def _first_masks(cases: Sequence[SavedCase]) -> list[LabelScan]:
    """Of the first case, and of the next ones while they have a single slice or no spacing, as one odd case may."""
    masks: list[LabelScan] = []
    failures = []
    for case in cases:
        try:
            masks.append(read_mask(min(structure_files(case.path).values()) if case.path.is_dir() else case.path))
        except BadCase as error:
            failures.append(str(error))
            continue
        if len(masks) == 3 or (masks[-1].scan.axes is not None and masks[-1].scan.shape[2:] != (1,)):
            break
    if not masks:
        raise ValueError("\n".join(["No prediction could be read.", *failures[:5]]))
    return masks


def _named_structures(folder: Folder, cases: Sequence[SavedCase]) -> Structures:
    if not cases[0].path.is_dir():
        return folder.table.structures if folder.table else {}
    counts = Counter(name for case in cases if case.path.is_dir() for name in structure_files(case.path))
    return {name: [] for name, count in counts.items() if 2 * count > len(cases)}


def _numbered(labels: set[int]) -> Structures:
    return {"foreground": [1]} if labels <= {1, BRIGHT} else {f"label_{each}": [each] for each in sorted(labels)}


def _chosen(asked: Structures, named: Structures, folder: Folder) -> Structures:
    """TotalSegmentator's numbers are its own, so those that the user states are then the true masks' alone."""
    has_own_numbers = bool(named) and (folder.table is None or folder.table.is_in_header)
    check_numbers({} if has_own_numbers else asked, named, folder.path)
    known, chosen = {plain_name(name): name for name in named}, {}
    for name, labels in asked.items():
        if plain_name(name) in known:
            chosen[known[plain_name(name)]] = named[known[plain_name(name)]]
        elif labels and not has_own_numbers:
            chosen[name] = labels
        elif not named and (numbered := re.fullmatch(r"label_([1-9][0-9]{0,4})", name)):
            chosen[name] = [int(numbered[1])]
        else:
            remedy = f"Choose from {listed(named, 200)}." if named else f"Give its label too, as in {name}=1."
            raise ValueError(f"The predictions name no structure {name!r}. {remedy}")
    return chosen
