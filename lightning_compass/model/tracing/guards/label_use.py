"""Checking that ``validation_step`` can predict without the true mask, as it will have to for new cases.

A step that crops round the true mask, or prompts from it, would be calibrated on better predictions than new cases get.
If the trace shows that the mask was read early enough for that, one case is run with its own mask and with a blank one.
"""

from collections.abc import Sequence

from torch import Tensor

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import replace_at_path
from lightning_compass.model.tracing.batch_layout import find_label, find_label_path, make_blank_mask
from lightning_compass.model.tracing.guards.batch_dependence import differ_beyond_rounding
from lightning_compass.model.tracing.perturbed_runs import CaseSkipped
from lightning_compass.model.tracing.pipeline import ASK_FOR_SEGMENT, VALIDATION_RULES
from lightning_compass.model.tracing.source import StepSource


def check_label_unused(source: StepSource, batch: Batch, regions: Sequence[Region]) -> bool:
    """Refuse a step that uses the true mask to predict, just after ``batch`` has been measured.

    Returns:
        Whether the question is settled. A batch whose masks are all empty cannot settle it.
    """
    label_path = find_label_path(batch)
    if source.recipe.rule not in VALIDATION_RULES or label_path not in batch.maps:
        return True
    trace = source.trace
    label = find_label(batch)
    if trace is None or not source.parts or not isinstance(label, Tensor) or not as_plain_tensor(label).any():
        return False
    if not trace.watcher.has_label_before_call and not trace.tracer.has_label_in_logits:
        return True

    row_with_largest_mask = int(as_plain_tensor(label).flatten(1).count_nonzero(1).argmax())
    labelled = batch.row(row_with_largest_mask)
    blank = Batch(replace_at_path(labelled.values, label_path, make_blank_mask(labelled, source.recipe)))
    effect = _describe_effect_of_blank_mask(source, labelled, blank, regions)
    if effect:
        raise ValueError(
            f"With a blank mask validation_step {effect}, so it uses the truth to predict, as in a crop or a prompt. "
            f"New cases have none, and their intervals would be invalid. {ASK_FOR_SEGMENT}"
        )
    return True


def _describe_effect_of_blank_mask(source: StepSource, labelled: Batch, blank: Batch, regions: Sequence[Region]) -> str:
    """Run one case with its mask and without. Return what the step does differently, or ``""`` if nothing."""
    runs = source.runs_to_binarisation
    location = source.parts[0].location

    def compute_logits(case: Batch) -> LogitMap:
        trace = runs.run(case, location, draws=0)
        return runs.read(trace, location)[0].logit_map

    def gives_other_logits(case: Batch) -> bool:
        logit_map = compute_logits(case)
        if logit_map.values.shape != expected.values.shape:
            return True
        return differ_beyond_rounding(expected, logit_map, regions, source.runner.is_half_precision)

    expected = compute_logits(labelled)
    try:
        differs = gives_other_logits(blank)
    except CaseSkipped:
        return "skips the case"
    except (ValueError, RuntimeError, IndexError) as error:
        raise_if_fatal(error)
        return f"fails ({error})"

    # The two runs had the same seed, so only a generator of the step's own can explain a difference.
    sandbox = source.runner.sandbox
    sandbox.has_drawn = False
    if differs and not sandbox.was_run_random(lambda: gives_other_logits(labelled)):
        return "gives other logits"
    return ""
