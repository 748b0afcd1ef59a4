"""A prediction that is a label map, with no scores behind it: a saved mask, say, or a sealed model's."""

from collections.abc import Iterator

from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import BRIGHT, build_label_map
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.tracing.outputs import Candidate, candidates_in, has_fractions, main_head
from lightning_compass.model.tracing.reading import Reader
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.settings import LABELS
from lightning_compass.store.recipe import EXIT


def has_labels_alone(run: StepTrace, reader: Reader) -> bool:
    """Of a calibration's first run, which has returned."""
    if reader.stated is not None:
        return reader.stated == LABELS
    try:
        chosen = _chosen(run, reader)
    except Unreadable:
        return False
    if not all(map(_are_labels, chosen.values)):
        return False
    if run.has_networks and run.watcher.called:
        return not run.tracer.cuts and (not chosen.is_logits or _was_cut_unseen(chosen))
    if any(each.way != EXIT for each in run.tracer.cuts):  # of a saved map, which may be labels already
        saved = as_plain_tensor(run.batch.main_tensor)
        return _are_labels(saved) and int(saved.max()) <= BRIGHT // 2 and _is_telling(saved, reader)
    return any(_is_telling(each, reader) for each in chosen.values)


def label_predictions(batch: Batch, run: StepTrace, reader: Reader) -> Iterator[BatchPrediction]:
    """One for the batch, or one a case."""
    chosen = _chosen(run, reader)
    reader.recipe.output_path = chosen.name
    for index, (values, geometry) in enumerate(zip(chosen.values, chosen.returned.items, strict=True)):
        if not _are_labels(values):
            raise Unreadable(
                "The prediction was read as a label map, but it holds fractions or negative numbers. If these are "
                "scores, calibrate with output='logits' or output='probabilities'."
            )
        rows = slice(index, index + 1) if len(chosen.values) > 1 else slice(0, len(batch))
        geometry = geometry[None] if chosen.returned.is_by_case and hasattr(geometry, "affine") else geometry
        yield BatchPrediction(
            build_label_map(values, reader.highest_class), None, batch=batch, rows=rows, geometry=geometry
        )


def _chosen(run: StepTrace, reader: Reader) -> Candidate:
    try:
        return reader.choose(run)[0]
    except Unreadable:
        found = candidates_in(run.output, run.batch, run.tracer.ledger)
        hands_on_one_map = len(found) == 1 and not run.watcher.called
        if (head := main_head(found)) is None or not (hands_on_one_map or reader.stated == LABELS):
            raise
        return head


def _was_cut_unseen(chosen: Candidate) -> bool:
    """Whether whole numbers came from scores by an operation that is not known as a threshold, such as ``sign``."""
    origin, values = chosen.origins[0], chosen.values
    is_black_and_white = all(bool(((each == 0) | (each == BRIGHT)).all()) for each in values)
    # Probabilities that were stored as percentages or bytes are whole numbers too, and stay scores.
    if origin.scale >= 100 and origin.kind is not None:
        return False
    # Twice a probability, rounded down, is still a threshold. A greater scale leaves levels in between.
    has_grey_levels = origin.scale > 2 or max(int(each.max()) for each in values) > BRIGHT // 2
    if has_grey_levels and not is_black_and_white:
        return False
    if not values[0].is_floating_point():
        return True
    return not origin.is_logits and any(bool(each.any()) for each in values)


def _are_labels(values: Tensor) -> bool:
    return not has_fractions(values) and bool(values.min() >= 0) and bool(values.max().isfinite())


def _is_telling(values: Tensor, reader: Reader) -> bool:
    """Floats that are all zero may as well be the probabilities of an empty case."""
    return not values.is_floating_point() or bool(values.any()) or reader.highest_class >= max(2, values.shape[1])
