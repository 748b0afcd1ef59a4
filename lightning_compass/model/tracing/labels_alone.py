"""Reading a prediction that is a label map with no logits behind it, such as a saved mask or a sealed model's.

Such a prediction can still be calibrated, though there is nothing to perturb. The difficulty is to tell it from
probabilities that happen to be whole numbers, as bytes and empty cases are. `has_labels_alone` decides that once, on a
calibration's first run.
"""

from collections.abc import Iterator

from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import BRIGHT, build_label_map
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.tracing.origins import MIN_DISPLAY_SCALE
from lightning_compass.model.tracing.outputs import Candidate, choose_main_head, find_candidates, has_fractions
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.settings import LABELS
from lightning_compass.store.recipe import EXIT

_MAX_LABEL = BRIGHT // 2
"""A greater whole number is more likely a probability in a byte than a label."""


def has_labels_alone(trace: StepTrace, reader: TraceReader) -> bool:
    """Whether a run, which must have returned, gave a label map with no logits behind it."""
    if reader.stated is not None:
        return reader.stated == LABELS
    try:
        chosen = _choose_label_output(trace, reader)
    except Unreadable:
        return False
    if not all(map(_are_labels, chosen.values)):
        return False

    binarisations = trace.tracer.binarisations
    if trace.has_networks and trace.watcher.called:
        if binarisations:
            return False
        return not chosen.is_logits or _was_binarised_unseen(chosen)
    if any(binarisation.way != EXIT for binarisation in binarisations):
        # With no network, the step has binarised a saved map from the batch, which may have been labels already.
        saved = as_plain_tensor(trace.batch.main_tensor)
        return _are_labels(saved) and int(saved.max()) <= _MAX_LABEL and _rules_out_probabilities(saved, reader)
    return any(_rules_out_probabilities(values, reader) for values in chosen.values)


def read_label_predictions(batch: Batch, trace: StepTrace, reader: TraceReader) -> Iterator[BatchPrediction]:
    """Yield the label maps that a run returned: one prediction for the batch, or one for each case."""
    chosen = _choose_label_output(trace, reader)
    reader.recipe.output_path = chosen.name
    for index, values in enumerate(chosen.values):
        if not _are_labels(values):
            raise Unreadable(
                "The prediction was read as a label map, but it holds fractions or negative numbers. If these are "
                "logits or probabilities, calibrate with output='logits' or output='probabilities'."
            )
        rows = slice(index, index + 1) if len(chosen.values) > 1 else slice(0, len(batch))
        geometry = chosen.get_geometry(index)
        mask = build_label_map(values, reader.highest_class)
        yield BatchPrediction(mask, None, batch=batch, rows=rows, geometry=geometry)


def _choose_label_output(trace: StepTrace, reader: TraceReader) -> Candidate:
    """Choose the prediction as the reader does, but also accept a map that was not seen to come from a network."""
    try:
        return reader.choose_output(trace)[0]
    except Unreadable:
        candidates = find_candidates(trace.output, trace.batch, trace.tracer.origins)
        head = choose_main_head(candidates)
        hands_on_one_map = len(candidates) == 1 and not trace.watcher.called
        if head is not None and (hands_on_one_map or reader.stated == LABELS):
            return head
        raise


def _was_binarised_unseen(chosen: Candidate) -> bool:
    """Whether whole numbers came from logits by an operation that is not known as a threshold, such as ``sign``."""
    origin = chosen.origins[0]
    # Probabilities that were stored as percentages or bytes are whole numbers too, and stay probabilities.
    if origin.scale >= MIN_DISPLAY_SCALE and origin.kind is not None:
        return False
    # Twice a probability, rounded down, is still a threshold. A greater scale leaves levels in between.
    has_grey_levels = origin.scale > 2 or max(int(values.max()) for values in chosen.values) > _MAX_LABEL
    if has_grey_levels and not all(map(_is_black_and_white, chosen.values)):
        return False
    if not chosen.values[0].is_floating_point():
        return True
    return not origin.is_logits and any(bool(values.any()) for values in chosen.values)


def _is_black_and_white(values: Tensor) -> bool:
    return bool(((values == 0) | (values == BRIGHT)).all())


def _are_labels(values: Tensor) -> bool:
    """Whether all values are finite whole numbers, and none is negative."""
    return not has_fractions(values) and bool(values.min() >= 0) and bool(values.max().isfinite())


def _rules_out_probabilities(values: Tensor, reader: TraceReader) -> bool:
    """Whether whole numbers must be labels. Floats that are all zero may as well be an empty case's probabilities."""
    if not values.is_floating_point() or bool(values.any()):
        return True
    has_too_few_channels = reader.highest_class >= max(2, values.shape[1])
    return has_too_few_channels
