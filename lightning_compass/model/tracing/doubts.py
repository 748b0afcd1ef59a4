"""Where the reading of a step was a guess that may give a wrong number.

Nothing here changes what is measured. Each doubt is a warning with the ``segment=`` line that settles it.
"""

from collections.abc import Iterator, Sequence

from lightning_compass._wording import list_names
from lightning_compass.metrics.maps import LOGITS, LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import at_path
from lightning_compass.model.tracing.outputs import Head, heads_in
from lightning_compass.model.tracing.reading import Reading
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.store.recipe import ABOVE, ARGMAX, BELOW, LAST, RETURNED, LogitsLocation

ONE_FOR_EACH_CASE = (
    "If a case has several prompts, or the batch holds its images in a list, give one Prediction for each case, as in "
    "CompassCallback(segment=lambda module, batch: [Prediction(logits=masks.amax(0)) for masks in module(*batch[:2])])."
)
UNMATCHED = (
    "The callback cannot be sure which of the network's outputs belong to which case, so the estimates may be those of "
    f"other masks. {ONE_FOR_EACH_CASE}"
)
NEVER_NEGATIVE = (
    "The network's output was read as logits, but it is never negative and no threshold was seen. If it holds "
    "distances or the like, the estimates are not those of your masks. State the threshold, as in "
    "CompassCallback(segment=lambda module, batch: Prediction.batch(logits=module(batch['image']) - threshold))."
)


def is_a_threshold(place: LogitsLocation | None) -> bool:
    """Whether the step was seen to make a mask of the scores there."""
    return place is not None and place.way in (ABOVE, BELOW, ARGMAX)


def choice_among_outputs(run: StepTrace, reading: Reading) -> Iterator[str]:
    """For scores at which no threshold was seen."""
    if reading.place.way == RETURNED:
        heads = heads_in(run.output, run.batch, run.tracer.ledger)
        if len(run.watcher.called) == 1 and not run.watcher.last_heads:  # the network gave a single output
            heads = _without_probabilities_of_others(heads)
    elif reading.place.way == LAST:
        heads = run.watcher.last_heads
    else:
        return
    heads = [head for head in heads if not any(_is_coarser_copy(head, other) for other in heads)]
    # A key settles which map is meant, but not what a table beside it does to the mask.
    is_named = any(head.has_telling_key for head in heads) and all(len(head.shape) > 3 for head in heads)
    if len(heads) > 1 and not is_named:
        outputs = list_names([f"{head.name!r} {head.shape}" for head in heads])
        taken = f"one with {reading.logit_map.channels} channel(s)"
        if reading.place.way == LAST and run.tracer.compared_logits is not None:
            taken = "the first that met the true mask"
        yield (
            f"The network gives several outputs ({outputs}) and no threshold was seen, so {taken} was taken for the "
            "logits. If the mask is made otherwise, as from queries, the estimates are not those of your masks. To "
            "settle it, adapt CompassCallback(segment=lambda module, batch: "
            "Prediction.batch(logits=module(<the images>)[<the output>]))."
        )


def guessed_logits(readings: Sequence[Reading]) -> list[LogitMap]:
    """The maps that are measured as logits, at a threshold that the step was not seen to use."""
    masks = [reading.mask for reading in readings if not is_a_threshold(reading.place)]
    return [mask for mask in masks if isinstance(mask, LogitMap) and mask.kind == LOGITS and mask.level is None]


def has_unmatched_rows(run: StepTrace, readings: Sequence[Reading]) -> bool:
    """Whether the network's rows are prompts or the like, and not cases. Windows are told apart by their stitching."""
    if any(reading.is_stitched for reading in readings):
        return False
    return run.watcher.has_multiplied_rows or _reads_a_list_of_cases(run)


def _reads_a_list_of_cases(run: StepTrace) -> bool:
    """Whether the network was given maps from a list with an item for each case, each of several rows."""
    batch = run.batch
    read = {index for call in run.watcher.step_calls for origin in call.origins for index in origin.inputs}
    paths = [path for index, path in enumerate(batch.maps) if index in read]
    return any(len(batch.maps[path]) > 1 and _is_in_a_list_of_cases(batch, path) for path in paths)


def _is_in_a_list_of_cases(batch: Batch, path: tuple[object, ...]) -> bool:
    if len(path) < 2 or not isinstance(holder := at_path(batch.values, path[:-1]), list | tuple):
        return False
    return len(holder) == len(batch)


def _without_probabilities_of_others(heads: list[Head]) -> list[Head]:
    """A step may return logits beside their own sigmoid or softmax, which leaves nothing to choose."""
    shapes_of_logits = {head.shape for head in heads if not head.is_activated}
    return [head for head in heads if not head.is_activated or head.shape not in shapes_of_logits]


def _is_coarser_copy(head: Head, other: Head) -> bool:
    """As deep supervision gives them."""
    is_alike = len(head.shape) == len(other.shape) > 3 and head.shape[:2] == other.shape[:2]
    return is_alike and head.shape[-1] < other.shape[-1]
