"""What the end of ``fit`` learns: the directions, and with ``layer="auto"`` the layer and the spread too.

This is step 1 of COMPASS. It sees training and validation cases only, so nothing that it chooses can bias the scores
of the calibration cases.
"""

from contextlib import closing
from dataclasses import replace

import torch

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.one_prediction import WantedFields
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.guards.preparation import summarise_inputs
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
    """Return the state with new directions, and without the calibration that rested on the old ones."""
    measurer, source = _open_training_source(model, settings)
    with closing(source), source.working():
        fitted = _fit(state, model, source, measurer, training, validation)
    for message in source.fitting_warnings():
        warn(message)
    return fitted


def try_segment(model: Model, settings: Settings, batch: Batch) -> None:
    """Try ``segment=`` on one training batch, since `learn_directions` would refuse it only after the training."""
    measurer, source = _open_training_source(model, settings)
    with closing(source), source.working():
        source.inspect_training_batch(batch, measurer.check)
        layers = [str(settings.layer)]
        if settings.layer == AUTO:
            layers = list(source.find_candidate_layers(batch))
        list(source.compute_jacobians(batch, layers, metrics={}, channel_axes={}, turns={}))


def _open_training_source(model: Model, settings: Settings) -> tuple[BatchMeasurer, Source]:
    wanted = WantedFields(is_training=True)
    measurer = BatchMeasurer(settings, [{}], wanted, Conventions())
    return measurer, open_source(model, settings, None, [{}], wanted)


def _fit(
    state: State,
    model: Model,
    source: Source,
    measurer: BatchMeasurer,
    training: CaseSample,
    validation: CaseSample | None,
) -> State:
    """Learn the directions, and note which cases and what kind of images they were learned on."""
    settings = measurer.settings
    fitted = State(selected_on=state.selected_on)
    trained_on = [state.trained_on]
    if settings.layer == AUTO:
        chooser = LayerChooser(model, source, measurer, training)
        summary = chooser.summary
        chosen = chooser.choose(training, is_training=True)
        fitted.directions = chosen.directions
        fitted.ranking = chosen.ranking
        trained_on.append(chosen.codes)
        if validation is not None and not settings.needs_curves:
            fitted = _choose_on_validation(fitted, chooser, validation)
    else:
        layers = [] if settings.layer is None else [settings.layer]
        summary = run_training_pass(source, measurer, training, layers)
        fitted.directions = summary.require_directions(settings.layer, settings.n_components)

    fitted.fitted_with = measurer.settings.directions_identity()
    fitted.trained_on = torch.cat([*trained_on, *summary.codes]).unique()
    if summary.image_moments:
        fitted.training_inputs = summarise_inputs(torch.cat(summary.image_moments))
    return fitted


def _choose_on_validation(fitted: State, chooser: LayerChooser, validation: CaseSample) -> State:
    """Choose again on validation cases, which show real errors, and keep the training cases' choice to fall back on.

    Choosing on them leaves the guarantee exact unless some of them calibrate too. The calibration then falls back.
    """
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
