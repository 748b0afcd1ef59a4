"""Setting the user's code up as the source of a loop's predictions."""

from collections.abc import Sequence

import torch
from torch import nn

from lightning_compass.measurement.one_prediction import Wanted
from lightning_compass.network.layers import Perturbation
from lightning_compass.perturbation.directions import Choice, Directions
from lightning_compass.settings import AUTO, Settings
from lightning_compass.steps.model import Model
from lightning_compass.steps.pipeline import Pipeline
from lightning_compass.steps.reading import Reader
from lightning_compass.steps.recipe import recipe_for_module
from lightning_compass.steps.runner import Runner
from lightning_compass.steps.source import StepSource
from lightning_compass.steps.watching import Networks
from lightning_compass.store.recipe import Recipe
from lightning_compass.store.state import State


def step_source(
    model: Model, settings: Settings, recipe: Recipe | None, choices: Sequence[Choice], wanted: Wanted
) -> StepSource:
    trials = {
        each.layer: _trial_shift(each) for choice in choices for each in choice.values() if each.layer is not None
    }
    named = [] if settings.layer in (None, AUTO) else [str(settings.layer)]
    runner = Runner(
        model,
        Pipeline(settings.forward, settings.inferer, model.host),
        Networks(model.module, tuple(dict.fromkeys([*trials, *named]))),
        trials,
        keeps_outputs=wanted.curves,
        is_multi_label=settings.is_multi_label,
    )
    return StepSource(
        runner,
        lambda recipe: reader_for(recipe, settings),
        recipe,
        needs_curves=wanted.curves,
        shifts_by_case=wanted.curves or settings.n_components > 1,
        needs_scores=settings.needs_network or wanted.is_training,
        is_training=wanted.is_training,
    )


def reader_for(recipe: Recipe, settings: Settings) -> Reader:
    return Reader(recipe, settings.output, settings.is_multi_label, settings.highest_class)


def stored_recipe(state: State, module: nn.Module) -> Recipe | None:
    """The calibration's recipe. That of pooled folds is adapted, since the module may average them."""
    is_pooled = state.behaviour is not None and bool(state.behaviour.members)
    if state.recipe is not None and is_pooled:
        return recipe_for_module(state.recipe, module)
    return state.recipe


def _trial_shift(directions: Directions) -> Perturbation:
    return Perturbation(directions.components[:1], torch.tensor([[directions.probe]]), directions.channel_axis)
