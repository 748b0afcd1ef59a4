"""The automatic route, on which the user's steps are followed to find their prediction.

This is the one door to `tracing/`. All that the passes and the loops take from there is listed in ``__all__``.
"""

from collections.abc import Sequence

import torch
from torch import nn

from lightning_compass.measure.one_prediction import Wanted
from lightning_compass.measure.responses.directions import Choice, Directions
from lightning_compass.model.host import Model
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.tracing.caveats import problems_of_the_copy
from lightning_compass.model.tracing.copying import Copier, collect_leftovers
from lightning_compass.model.tracing.guards.agreement import disagreement
from lightning_compass.model.tracing.guards.batch_dependence import check_batch_independence
from lightning_compass.model.tracing.guards.behaviour import check_behaviour, check_custom_metrics, record_behaviour
from lightning_compass.model.tracing.guards.habits import (
    add_habits,
    changed_habits,
    habits_of,
    unseen_cut,
    without_work,
)
from lightning_compass.model.tracing.guards.label_use import check_label_unused
from lightning_compass.model.tracing.guards.unchanged import Passed, PassedChecks, appearance_of
from lightning_compass.model.tracing.pipeline import Pipeline
from lightning_compass.model.tracing.reading import Reader
from lightning_compass.model.tracing.recipe import find_network, recipe_for_module
from lightning_compass.model.tracing.runner import Run, Runner
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.model.tracing.watching import Networks, unwatched
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.recipe import Recipe
from lightning_compass.store.state import State

__all__ = [
    "Copier",
    "Passed",
    "PassedChecks",
    "Run",
    "StepSource",
    "add_habits",
    "appearance_of",
    "changed_habits",
    "check_batch_independence",
    "check_behaviour",
    "check_custom_metrics",
    "check_label_unused",
    "collect_leftovers",
    "disagreement",
    "find_network",
    "habits_of",
    "problems_of_the_copy",
    "reader_for",
    "record_behaviour",
    "step_source",
    "stored_recipe",
    "unseen_cut",
    "unwatched",
    "without_work",
]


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
