"""Learning the directions, and with ``layer="auto"`` the layer and the spread."""

from contextlib import closing
from dataclasses import replace

import torch

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.one_prediction import Wanted
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.guards.preparation import typical_inputs
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.layer_choice import LayerChooser
from lightning_compass.model.routes import open_source
from lightning_compass.model.source import Source
from lightning_compass.model.training_pass import CaseSample, run_training_pass
from lightning_compass.problems import warn
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.state import State


def learn_directions(
    state: State, model: Model, settings: Settings, training: CaseSample, validation: CaseSample | None
) -> State:
    """The state with new directions, and without the calibration that rested on the old ones."""
    wanted = Wanted(is_training=True)
    measurer, source = (
        BatchMeasurer(settings, [{}], wanted, Conventions()),
        open_source(model, settings, None, [{}], wanted),
    )
    with closing(source), source.working():
        fitted = _fitted(state, model, source, measurer, training, validation)
    for message in source.fitting_warnings():
        warn(message)
    return fitted


def try_segment(model: Model, settings: Settings, batch: Batch) -> None:
    """Try ``segment=`` on one training batch, since `learn_directions` would refuse it only after the training."""
    wanted = Wanted(is_training=True)
    measurer = BatchMeasurer(settings, [{}], wanted, Conventions())
    source = open_source(model, settings, None, [{}], wanted)
    with closing(source), source.working():
        source.inspect_training_batch(batch, measurer.check)
        layers = list(source.find_candidate_layers(batch)) if settings.layer == AUTO else [str(settings.layer)]
        list(source.compute_jacobians(batch, layers, metrics={}, channel_axes={}, turns={}))


def _fitted(
    state: State,
    model: Model,
    source: Source,
    measurer: BatchMeasurer,
    training: CaseSample,
    validation: CaseSample | None,
) -> State:
    settings = measurer.settings
    fitted = State(selected_on=state.selected_on)
    if settings.layer != AUTO:
        summary = run_training_pass(source, measurer, training, [] if settings.layer is None else [settings.layer])
        fitted.directions, codes = summary.required_directions(settings.layer, settings.n_components), []
    else:
        chooser = LayerChooser(model, source, measurer, training)
        summary, chosen = chooser.summary, chooser.choose(training, is_training=True)
        fitted.directions, fitted.ranking, codes = chosen.directions, chosen.ranking, [chosen.codes]
        if validation is not None and not settings.needs_curves:
            fitted = _chosen_again(fitted, chooser, validation)
    return replace(
        fitted,
        fitted_with=measurer.settings.for_directions(),
        trained_on=torch.cat([state.trained_on, *summary.codes, *codes]).unique(),
        training_inputs=typical_inputs(torch.cat(summary.image_moments)) if summary.image_moments else [],
    )


def _chosen_again(fitted: State, chooser: LayerChooser, validation: CaseSample) -> State:
    """Validation cases show real errors. They never calibrate, so choosing on them leaves the guarantee exact."""
    try:
        chosen = chooser.choose(validation, is_training=False)
    except (ValueError, RuntimeError, KeyError, TypeError) as error:
        raise_if_fatal(error)
        if validation.ranks > 1:
            raise  # the other ranks may be waiting for this one
        warn(f"layer='auto' could not use the validation data, so it chose on training cases. The cause: {error}")
        return fitted
    return replace(
        fitted,
        directions=chosen.directions,
        ranking=chosen.ranking,
        chosen_on=chosen.codes,
        fallback_directions=fitted.directions,
        fallback_ranking=fitted.ranking,
    )
