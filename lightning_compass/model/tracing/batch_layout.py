"""Noting where a calibration batch has its image and its true mask, and giving a new batch the same layout.

``validation_step`` unpacks a mask from its batch, but new cases have none. So the recipe remembers where the mask was
and what it looked like, and `add_blank_mask` puts an empty one there. `guards/label_use.py` checks that this changes
no logits.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import get_at_path, list_attribute_names, replace_at_path
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.store.recipe import MaskForm


def find_label_path(batch: Batch) -> tuple[object, ...] | None:
    """Return the path of the true mask or, if no key says which that is, of the only map beside the image."""
    try:
        return batch.target_path
    except ValueError:
        beside_image = [path for path in batch.maps if path != batch.main_path]
        if len(beside_image) == 1:
            return beside_image[0]
        return None


def find_label(batch: Batch) -> object:
    """Return what the batch holds at `find_label_path`, or ``None``."""
    path = find_label_path(batch)
    if path is None:
        return None
    return get_at_path(batch.values, path)


def as_storable_path(path: Sequence[object]) -> list[str | int] | None:
    """Return the path as a recipe stores it, or ``None`` if some key is neither a plain string nor an integer."""
    keys: list[str | int] = []
    for key in path:
        if type(key) is not str and type(key) is not int:
            return None
        keys.append(key)
    return keys


def note_layout(recipe: RecipeDraft, batch: Batch) -> None:
    """Write into the recipe where the batch has its image and its true mask, and what form that mask has."""
    recipe.image_path = as_storable_path(batch.main_path)
    recipe.batch_fields = 0
    if isinstance(batch.values, list | tuple):
        recipe.batch_fields = len(batch.values)

    label_path = find_label_path(batch)
    if label_path is None:
        recipe.target_path = None
        return
    recipe.target_path = as_storable_path(label_path)
    if label_path in batch.maps:
        recipe.mask_form = _find_mask_form(batch.maps[label_path], batch.grid)


def _find_mask_form(mask: Tensor, grid: tuple[int, ...]) -> MaskForm:
    """Find the axes that a mask has round the image's ``grid``. If it has another grid, that is in its last axes."""
    shape = list(mask.shape[1:])
    grid_start = max(len(shape) - len(grid), 0)
    for start in range(len(shape)):  # the last match counts
        if tuple(shape[start : start + len(grid)]) == grid:
            grid_start = start
    dtype = str(mask.dtype).removeprefix("torch.")
    return MaskForm(dtype, before=shape[:grid_start], after=shape[grid_start + len(grid) :])


def add_blank_mask(batch: Batch, recipe: RecipeDraft) -> Batch:
    """Give an unlabelled batch a blank mask where the calibration's had theirs. A labelled one is returned as it is."""
    if not recipe.target_path or not recipe.image_path:
        return batch
    key, *inner_path = recipe.target_path

    def make_entry() -> Any:
        return _nest(inner_path, make_blank_mask(batch, recipe))

    values = batch.values
    if isinstance(values, Tensor):  # a bare image needs the container too
        values = [values] if recipe.batch_fields else _nest(recipe.image_path, values)
    if isinstance(values, Mapping) and key not in values:
        values = {**values, key: make_entry()}
    elif isinstance(values, list | tuple) and isinstance(key, int) and len(values) < recipe.batch_fields:
        values = [*values[:key], make_entry(), *values[key:]]
    elif list_attribute_names(values) and getattr(values, str(key), None) is None:
        values = replace_at_path(values, (key,), make_entry())

    if values is batch.values:
        return batch
    return Batch(values).with_image_at(recipe.image_path)


def make_blank_mask(batch: Batch, recipe: RecipeDraft) -> Tensor:
    """Make an empty mask for the batch's images, in the form of the calibration's masks if that is known."""
    image = batch.main_tensor
    form = recipe.mask_form
    if form is None:
        return torch.zeros_like(image[:, :1])
    return image.new_zeros((len(image), *form.before, *batch.grid, *form.after), dtype=getattr(torch, form.dtype))


def _nest(path: list[str | int], leaf: Tensor) -> Any:
    """Wrap the leaf in a dict for each key of the path."""
    if not path:
        return leaf
    return {path[0]: _nest(path[1:], leaf)}
