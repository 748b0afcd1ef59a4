"""Filling in a `RecipeDraft` from a module and its batches, and following one."""

from collections.abc import Sequence
from dataclasses import replace

from torch import nn

from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import at_path
from lightning_compass.model.network.layers import has_forward, has_step, named_layers, networks
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.store.recipe import (
    FORWARD,
    IMAGE,
    LAST,
    PREDICT_STEP,
    SEGMENT_LINE,
    VALIDATION_CALL,
    VALIDATION_STEP,
    LogitsLocation,
    MaskForm,
)

ASK_FOR_SEGMENT = f"State the prediction, as in {SEGMENT_LINE}."


def label_path(batch: Batch) -> tuple[object, ...] | None:
    """Where the mask is or, if no key says, the only map beside the image."""
    try:
        return batch.target_path
    except ValueError:
        others = [path for path in batch.maps if path != batch.main_path]
        return others[0] if len(others) == 1 else None


def label_of(batch: Batch) -> object:
    return None if (path := label_path(batch)) is None else at_path(batch.values, path)


def storable(path: Sequence[object]) -> list[str | int] | None:
    keys = [key for key in path if isinstance(key, str | int) and type(key) in (str, int)]
    return keys if len(keys) == len(path) else None


def find_network(recipe: RecipeDraft, module: nn.Module) -> nn.Module:
    if recipe.network:
        if recipe.network not in (layers := named_layers(module)):
            raise ValueError(f"The calibration ran {recipe.network!r}, which this module lacks. Calibrate again.")
        return layers[recipe.network]
    if has_forward(module):
        return module
    if len(found := networks(module)) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method, and {len(found)} submodules that could be the "
            f"network. {ASK_FOR_SEGMENT}"
        )
    return found[0]


def recipe_for_module(recipe: RecipeDraft, module: nn.Module) -> RecipeDraft:
    """A fold's recipe for a module that may average the folds in code of its own, whose output is learned anew."""
    rule, has_network = recipe.rule, not recipe.network or recipe.network in named_layers(module)
    if rule != FORWARD and has_step(module, PREDICT_STEP) and (rule == PREDICT_STEP or not recipe.fallback_reason):
        rule = PREDICT_STEP
    elif rule == PREDICT_STEP or (rule != FORWARD and not has_step(module, VALIDATION_STEP)):
        rule = IMAGE
    elif rule == VALIDATION_CALL and not has_network:
        rule = VALIDATION_STEP
    fresh = replace(
        recipe, rule=rule, output_kind=None, kind_at_binarisation=None, network=recipe.network if has_network else None
    )
    if rule == recipe.rule:
        return fresh
    place = LogitsLocation(LAST) if rule == VALIDATION_STEP else None
    return replace(fresh, stops_at_binarisation=place is not None, logits_location=place, output_path=None)


def note_layout(recipe: RecipeDraft, batch: Batch) -> None:
    recipe.image_path = storable(batch.main_path)
    recipe.batch_fields = len(batch.values) if isinstance(batch.values, list | tuple) else 0
    recipe.target_path = storable(path) if (path := label_path(batch)) is not None else None
    if path is not None and path in batch.maps:
        mask, grid = batch.maps[path], batch.grid
        shape = list(mask.shape[1:])
        places = [at for at in range(len(shape)) if tuple(shape[at : at + len(grid)]) == grid]
        start = places[-1] if places else max(len(shape) - len(grid), 0)
        recipe.mask_form = MaskForm(str(mask.dtype).removeprefix("torch."), shape[:start], shape[start + len(grid) :])
