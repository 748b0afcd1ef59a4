"""Choosing between the two routes to a prediction: the user's ``segment=``, or following their steps.

The automatic route is imported only here and where a copy of the module is made, and only when it is taken.
"""

from collections.abc import Sequence

import torch
from torch import nn

from lightning_compass.measure.one_prediction import WantedFields
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.model.host import Model
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.segment.source import SegmentSource
from lightning_compass.model.source import Source
from lightning_compass.settings import Settings
from lightning_compass.store.recipe import SEGMENT
from lightning_compass.store.state import State


def open_source(
    model: Model,
    settings: Settings,
    recipe: RecipeDraft | None,
    choices: Sequence[DirectionsByMetric],
    wanted: WantedFields,
) -> Source:
    """Return the source of one loop's predictions. The caller must close it.

    Args:
        model: The user's module.
        settings: The callback's arguments, whose ``segment`` picks the route.
        recipe: A calibration's, or ``None`` to find one. The source goes on filling it in.
        choices: The sets of directions. Each layer that they name is recorded, and tried with one perturbation.
        wanted: What will be asked of the predictions.
    """
    trials = {}
    for directions_by_metric in choices:
        for directions in directions_by_metric.values():
            if directions.layer is not None:
                amount = torch.tensor([[directions.probe]])
                trials[directions.layer] = Perturbation(directions.components[:1], amount, directions.channel_axis)
    if settings.segment is not None:
        return SegmentSource(model, settings, recipe, trials, wanted)

    from lightning_compass.model.automatic import AutomaticSource

    return AutomaticSource(model, settings, recipe, trials, wanted)


def load_recipe(state: State, module: nn.Module) -> RecipeDraft | None:
    """Return a working copy of the calibration's recipe.

    That of pooled folds is adapted to the module, which may average the networks in code of its own.
    """
    if state.recipe is None:
        return None
    recipe = RecipeDraft.from_recipe(state.recipe)
    is_pooled = state.behaviour is not None and bool(state.behaviour.fold_networks)
    if recipe.rule == SEGMENT or not is_pooled:
        return recipe

    from lightning_compass.model.automatic import adapt_recipe_to_module

    return adapt_recipe_to_module(recipe, module)
