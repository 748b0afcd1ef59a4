"""Whether ``validation_step`` can predict without the mask, as it will have to for new cases."""

from collections.abc import Sequence

from torch import Tensor

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import replaced_at
from lightning_compass.model.tracing.guards.batch_dependence import logits_differ
from lightning_compass.model.tracing.guards.chance import is_random
from lightning_compass.model.tracing.perturbed_runs import Skipped
from lightning_compass.model.tracing.pipeline import blank_mask
from lightning_compass.model.tracing.recipe import ASK_FOR_SEGMENT, label_of, label_path
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.store.recipe import VALIDATION_CALL, VALIDATION_STEP


def check_label_unused(source: StepSource, batch: Batch, regions: Sequence[Region]) -> bool:
    """Just after ``batch`` has been measured. Returns whether that settles it, which an empty mask cannot."""
    run, recipe, label, path = source.run, source.recipe, label_of(batch), label_path(batch)
    if recipe.rule not in (VALIDATION_STEP, VALIDATION_CALL) or path not in batch.maps:
        return True
    if run is None or not source.readings or not isinstance(label, Tensor) or not as_plain_tensor(label).any():
        return False
    if not run.watcher.has_label_before_call and not run.tracer.has_label_in_logits:
        return True
    row = int(as_plain_tensor(label).flatten(1).count_nonzero(1).argmax())
    real, place = batch.row(row), source.readings[0].place
    blank = Batch(replaced_at(real.values, path, blank_mask(real, recipe)))
    is_half, runs = "16" in source.runner.model.host.precision, source.cut_runs

    def scores_of(case: Batch) -> LogitMap:
        return runs.read(runs.run(case, place, draws=0), place)[0].logit_map

    def differ(first: LogitMap, second: LogitMap) -> bool:
        return first.values.shape != second.values.shape or logits_differ(first, second, regions, is_half)

    expected = scores_of(real)
    try:
        problem = "gives other scores" if differ(expected, scores_of(blank)) else ""
    except Skipped:
        problem = "skips the case"
    except (ValueError, RuntimeError, IndexError) as error:
        raise_if_fatal(error)
        problem = f"fails ({error})"
    else:
        # The two runs had the same seed, so only a generator of the step's own can explain a difference.
        source.runner.stand_in.has_drawn = False
        if problem and is_random(source.runner.stand_in, lambda: differ(expected, scores_of(real))):
            problem = ""
    if problem:
        raise ValueError(
            f"With a blank mask validation_step {problem}, so it uses the truth to predict, as in a crop or a prompt. "
            f"New cases have none, and their intervals would be invalid. {ASK_FOR_SEGMENT}"
        )
    return True
