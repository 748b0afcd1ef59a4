"""Whether a step still does what its real runs did throughout the calibration."""

import math
from collections.abc import Iterator

import torch

from lightning_compass.model.guards.same_pipeline import changed_pipeline_error
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.store.behaviour import (
    PER_CASE,
    PIXELS_PER_IMAGE,
    POST_PROCESSING,
    PREPROCESSING,
    THRESHOLD,
    VARIED,
    Behaviour,
)
from lightning_compass.store.recipe import EXIT, FORWARD, IMAGE, PREDICT_STEP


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
        yield THRESHOLD, f"{round(offset, 3) + 0.0:g}" if is_fixed else PER_CASE
    if recipe.stops_at_binarisation or recipe.rule not in (FORWARD, PREDICT_STEP, IMAGE):
        return
    yield POST_PROCESSING, "none" if all(each.is_direct for each in source.readings) else "some"
    watcher = run.watcher
    if first := next((each for call in watcher.step_calls[:1] for each in call.origins if each.inputs), None):
        yield PREPROCESSING, "none" if first.is_unchanged else "some"
    if not watcher.has_opened_a_container and run.is_whole_pipeline:
        pixels = sum(math.prod(shape[:1] + shape[2:]) for shape in watcher.input_shapes) / len(run.batch)
        yield PIXELS_PER_IMAGE + "x".join(map(str, run.batch.grid)), f"{pixels:.0f}"


def unseen_cut(recipe: RecipeDraft) -> Iterator[str]:
    """For the list of what was not checked."""
    if recipe.logits_location is not None and recipe.logits_location.way == EXIT and recipe.is_post_processed:
        yield "the threshold, and whether it depends on the batch, since the step cuts its scores outside torch"


def changed_step_constants(stored: Behaviour, source: StepSource) -> Iterator[str]:
    """Another threshold is an error. The rest may follow from the data, so they are warnings."""
    for name, value in step_constants_of(source):
        if stored.step_constants.get(name, VARIED) in (VARIED, value):
            continue
        change = _describe_change(name, stored.step_constants[name], value)
        if name == THRESHOLD:
            raise changed_pipeline_error(change, stored)
        yield (
            f"The pipeline may not be the one that was calibrated: {change}. If the step has changed, its intervals "
            "are invalid: restore it, or run trainer.validate again."
        )


def _describe_change(name: str, before: str, now: str) -> str:
    """Put a changed step constant into words, as in "its threshold was 0 in logits, and is 1.386 in logits"."""
    if name == THRESHOLD:
        return f"its threshold was {_describe_threshold(before)}, and is {_describe_threshold(now)}"
    if name.startswith(PIXELS_PER_IMAGE):
        shape = name.removeprefix(PIXELS_PER_IMAGE).replace("x", ", ")
        return (
            f"its work for an image of ({shape}) (windows, flips or members) was {before} pixels, and is {now} pixels"
        )
    return f"its {name.replace('_', '-')} was {before}, and is {now}"


def _describe_threshold(value: str) -> str:
    if value == PER_CASE:
        return "each case's own"
    return f"{value} in logits"
