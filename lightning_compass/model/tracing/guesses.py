"""Noticing where the reading of a step was a guess that may give a wrong number.

A step that is seen to binarise its logits leaves no doubt about them. Without that, the callback may have taken the
wrong output, or read a distance map as logits. And in any step, the network's rows may be prompts and not cases.

Nothing here changes what is measured. Each finding is a warning with the ``segment=`` line that settles it.
"""

from collections.abc import Sequence

from lightning_compass._wording import list_names
from lightning_compass.metrics.maps import LOGITS, LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import get_at_path
from lightning_compass.model.tracing.outputs import Head, find_heads
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.model.tracing.traced_rows import TracedRows
from lightning_compass.store.recipe import ABOVE, ARGMAX, BELOW, LAST, RETURNED, LogitsLocation

ASK_FOR_ONE_PER_CASE = (
    "If a case has several prompts, or the batch holds its images in a list, give one Prediction for each case, as in "
    "CompassCallback(segment=lambda module, batch: [Prediction(logits=masks.amax(0)) for masks in module(*batch[:2])])."
)
"""The remedy where the network's rows are not the batch's cases."""
UNMATCHED_ROWS_WARNING = (
    "The callback cannot be sure which of the network's outputs belong to which case, so the estimates may be those of "
    f"other masks. {ASK_FOR_ONE_PER_CASE}"
)
_NEVER_NEGATIVE_WARNING = (
    "The network's output was read as logits, but it is never negative and no threshold was seen. If it holds "
    "distances or the like, the estimates are not those of your masks. State the threshold, as in "
    "CompassCallback(segment=lambda module, batch: Prediction.batch(logits=module(batch['image']) - threshold))."
)


def is_seen_binarised(location: LogitsLocation | None) -> bool:
    """Whether the step was seen to make a mask of the logits at this location."""
    return location is not None and location.way in (ABOVE, BELOW, ARGMAX)


class NeverNegativeCheck:
    """Watches for an output that is read as logits but is never negative, so that its mask would be everything.

    One new case may well be all structure, so only a whole calibration can show that.

    Attributes:
        is_cleared: Something has shown that the values may be logits.
    """

    def __init__(self) -> None:
        self.is_cleared = False
        self._has_guessed_logits = False

    def add(self, parts: Sequence[TracedRows]) -> None:
        """Look at those of a batch's maps that are measured as logits, at a threshold the step was not seen to use."""
        for part in parts:
            if self.is_cleared:
                return
            mask = part.mask
            is_usual_mask_of_logits = isinstance(mask, LogitMap) and mask.kind == LOGITS and mask.threshold is None
            if is_usual_mask_of_logits and not is_seen_binarised(part.location):
                self._has_guessed_logits = True
                self.is_cleared = bool(mask.values.amin() < 0)

    def list_warnings(self) -> list[str]:
        if self._has_guessed_logits and not self.is_cleared:
            return [_NEVER_NEGATIVE_WARNING]
        return []


def describe_choice_among_heads(trace: StepTrace, part: TracedRows) -> str:
    """Return a warning if logits that were never binarised had to be picked among several outputs, and else ``""``."""
    if part.location.way == RETURNED:
        heads = find_heads(trace.output, trace.batch, trace.tracer.origins)
        has_single_network_output = len(trace.watcher.called) == 1 and not trace.watcher.last_heads
        if has_single_network_output:
            heads = _drop_activated_copies(heads)
    elif part.location.way == LAST:
        heads = trace.watcher.last_heads
    else:
        return ""
    heads = [head for head in heads if not _has_finer_copy(head, heads)]

    # A key settles which map is meant, but not what a table beside it does to the mask.
    are_all_maps = all(len(head.shape) > 3 for head in heads)
    if len(heads) < 2 or (are_all_maps and any(head.has_telling_key for head in heads)):
        return ""
    outputs = list_names([f"{head.name!r} {head.shape}" for head in heads])
    taken = f"one with {part.logit_map.channels} channel(s)"
    if part.location.way == LAST and trace.tracer.compared_logits is not None:
        taken = "the first that met the true mask"
    return (
        f"The network gives several outputs ({outputs}) and no threshold was seen, so {taken} was taken for the "
        "logits. If the mask is made otherwise, as from queries, the estimates are not those of your masks. To "
        "settle it, adapt CompassCallback(segment=lambda module, batch: "
        "Prediction.batch(logits=module(<the images>)[<the output>]))."
    )


def _drop_activated_copies(heads: list[Head]) -> list[Head]:
    """Drop a sigmoid or softmax that a step returns beside its logits, which leaves nothing to choose."""
    shapes_of_logits = {head.shape for head in heads if not head.is_activated}
    return [head for head in heads if not head.is_activated or head.shape not in shapes_of_logits]


def _has_finer_copy(head: Head, heads: list[Head]) -> bool:
    """Whether another head is the same map at a higher resolution, as deep supervision gives them."""
    for rival in heads:
        is_alike = len(head.shape) == len(rival.shape) > 3 and head.shape[:2] == rival.shape[:2]
        if is_alike and head.shape[-1] < rival.shape[-1]:
            return True
    return False


def has_unmatched_rows(trace: StepTrace, parts: Sequence[TracedRows]) -> bool:
    """Whether the network's rows are prompts or the like, and not cases. Windows are told apart by their stitching."""
    if any(part.is_stitched for part in parts):
        return False
    return trace.watcher.has_multiplied_rows or _reads_a_list_of_cases(trace)


def _reads_a_list_of_cases(trace: StepTrace) -> bool:
    """Whether the network was given maps from a list with an item for each case, each of several rows."""
    batch = trace.batch
    maps_read = trace.watcher.collect_maps_read()
    for index, (path, batch_map) in enumerate(batch.maps.items()):
        if index in maps_read and len(batch_map) > 1 and _is_in_a_list_of_cases(batch, path):
            return True
    return False


def _is_in_a_list_of_cases(batch: Batch, path: tuple[object, ...]) -> bool:
    if len(path) < 2:
        return False
    holder = get_at_path(batch.values, path[:-1])
    return isinstance(holder, list | tuple) and len(holder) == len(batch)
