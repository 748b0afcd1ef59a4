"""Whether a step still does what its real runs did throughout the calibration."""

import math
from collections.abc import Iterator

import torch

from lightning_compass.model.guards.same_pipeline import VARIED, WORK, another_pipeline
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.store.behaviour import THRESHOLD, Behaviour
from lightning_compass.store.recipe import EXIT, FORWARD, IMAGE, PREDICT_STEP, Recipe


def step_constants_of(source: StepSource) -> Iterator[tuple[str, str]]:
    """Of the batch that was measured last."""
    run, recipe = source.run, source.recipe
    if run is None or not source.readings:
        return
    for reading in source.readings:
        logit_map = reading.logit_map
        is_fixed = logit_map.level is None or (reading.place.level is not None and isinstance(logit_map.level, float))
        zero = torch.zeros(1, 1, 1) if logit_map.kind == "logits" else torch.full((1, 1, 1), 0.5)
        offset = -float(logit_map.logits(zero)) if is_fixed and logit_map.level is not None else 0.0
        yield THRESHOLD, f"{round(offset, 3) + 0.0:g} in logits" if is_fixed else "each case's own"
    if recipe.stops_at_binarisation or recipe.rule not in (FORWARD, PREDICT_STEP, IMAGE):
        return
    yield "post-processing", "none" if all(each.is_direct for each in source.readings) else "some"
    watcher = run.watcher
    if first := next((each for call in watcher.step_calls[:1] for each in call.origins if each.inputs), None):
        yield "preprocessing", "none" if first.is_unchanged else "some"
    if not watcher.has_opened_a_container and run.is_whole_pipeline:
        pixels = sum(math.prod(shape[:1] + shape[2:]) for shape in watcher.input_shapes) / len(run.batch)
        yield f"{WORK} of {run.batch.grid} (windows, flips or members)", f"{pixels:.0f} pixels"


def unseen_cut(recipe: Recipe) -> Iterator[str]:
    """For the list of what was not checked."""
    if recipe.place is not None and recipe.place.way == EXIT and recipe.is_post_processed:
        yield "the threshold, and whether it depends on the batch, since the step cuts its scores outside torch"


def changed_step_constants(stored: Behaviour, source: StepSource) -> Iterator[str]:
    """Another threshold is an error. The rest may follow from the data, so they are warnings."""
    for name, value in step_constants_of(source):
        if stored.step_constants.get(name, VARIED) in (VARIED, value):
            continue
        change = f"its {name} was {stored.step_constants[name]}, and is {value}"
        if name == THRESHOLD:
            raise another_pipeline(change, stored)
        yield (
            f"The pipeline may not be the one that was calibrated: {change}. If the step has changed, its intervals "
            "are invalid: restore it, or run trainer.validate again."
        )
