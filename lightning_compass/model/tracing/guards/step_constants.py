"""Checking that a step still does what it did throughout the calibration.

Every real run shows a few facts for free: its threshold, whether it preprocesses and post-processes, and how many
pixels it gives the network. Those that were the same on all calibration batches are the *step constants*. They are
stored as strings in `Behaviour.step_constants`, and each later batch is compared with them.
"""

import math
from collections.abc import Iterator

import torch

from lightning_compass.metrics.maps import LOGITS
from lightning_compass.model.guards.same_pipeline import changed_pipeline_error
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.model.tracing.traced_rows import TracedRows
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


def observe_step_constants(source: StepSource) -> Iterator[tuple[str, str]]:
    """Yield the key and the value of each fact that the latest batch shows. A threshold comes once for each part."""
    trace = source.trace
    if trace is None or not source.parts:
        return
    for part in source.parts:
        yield THRESHOLD, _encode_threshold(part)
    if source.recipe.stops_at_binarisation or source.recipe.rule not in (FORWARD, PREDICT_STEP, IMAGE):
        return

    is_direct = all(part.is_direct for part in source.parts)
    yield POST_PROCESSING, "none" if is_direct else "some"
    watcher = trace.watcher
    if watcher.step_calls:
        from_batch = [origin for origin in watcher.step_calls[0].origins if origin.batch_maps]
        if from_batch:
            yield PREPROCESSING, "none" if from_batch[0].is_unchanged else "some"
    if not watcher.has_opened_a_container and trace.is_whole_pipeline:
        grid = "x".join(map(str, trace.batch.grid))
        yield PIXELS_PER_IMAGE + grid, f"{_count_pixels_per_image(trace):.0f}"


def _encode_threshold(part: TracedRows) -> str:
    """Return the threshold in logits, to three decimals, or `PER_CASE` if the step may compute it."""
    logit_map = part.logit_map
    if logit_map.threshold is None:
        return "0"
    if part.location.threshold is None or not isinstance(logit_map.threshold, float):
        return PER_CASE
    # LogitMap.logits subtracts the threshold, so the value that stands for a logit of 0 gives minus the threshold.
    neutral_value = 0.0 if logit_map.kind == LOGITS else 0.5
    threshold = -float(logit_map.logits(torch.full((1, 1, 1), neutral_value)))
    return f"{round(threshold, 3) + 0.0:g}"  # adding 0.0 turns -0.0 into 0.0


def _count_pixels_per_image(trace: StepTrace) -> float:
    """Count the pixels that the networks were given for each case, over all its windows, flips and members."""
    pixels = 0
    for rows, _channels, *spatial in trace.watcher.input_shapes:
        pixels += rows * math.prod(spatial)
    return pixels / len(trace.batch)


def list_unchecked_threshold(recipe: RecipeDraft) -> list[str]:
    """Return an entry for the summary's list of what was not checked, if the step's threshold cannot be seen."""
    location = recipe.logits_location
    if location is not None and location.way == EXIT and recipe.is_post_processed:
        return ["the threshold, and whether it depends on the batch, since the step binarises its logits outside torch"]
    return []


def check_step_constants(stored: Behaviour, source: StepSource) -> list[str]:
    """Refuse another threshold in the latest batch.

    Other changes may follow from the data, and come back as warnings.
    """
    warnings = []
    for key, value in observe_step_constants(source):
        calibrated_value = stored.step_constants.get(key, VARIED)
        if calibrated_value in (VARIED, value):
            continue
        change = _describe_change(key, calibrated_value, value)
        if key == THRESHOLD:
            raise changed_pipeline_error(change, stored)
        warnings.append(
            f"The pipeline may not be the one that was calibrated: {change}. If the step has changed, its intervals "
            "are invalid: restore it, or run trainer.validate again."
        )
    return warnings


def _describe_change(key: str, before: str, now: str) -> str:
    """Put a changed step constant into words, as in "its threshold was 0 in logits, and is 1.386 in logits"."""
    if key == THRESHOLD:
        return f"its threshold was {_describe_threshold(before)}, and is {_describe_threshold(now)}"
    if key.startswith(PIXELS_PER_IMAGE):
        shape = key.removeprefix(PIXELS_PER_IMAGE).replace("x", ", ")
        return (
            f"its work for an image of ({shape}) (windows, flips or members) was {before} pixels, and is {now} pixels"
        )
    return f"its {key.replace('_', '-')} was {before}, and is {now}"


def _describe_threshold(value: str) -> str:
    if value == PER_CASE:
        return "each case's own"
    return f"{value} in logits"
