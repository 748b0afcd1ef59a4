"""Checking that a case's logits depend on that case alone.

A step that normalises by its batch's mean, say, makes a case's score depend on the cases beside it, and the guarantee
then fails. So one or two cases are run by themselves as far as the binarisation, and compared with what they gave in
their batch.
"""

from collections.abc import Sequence

import torch

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.tracing.caveats import Caveat
from lightning_compass.model.tracing.guesses import ASK_FOR_ONE_PER_CASE, UNMATCHED_ROWS_WARNING
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.model.tracing.traced_rows import TracedRows, split_by_row
from lightning_compass.problems import Unreadable

_SAMPLED_PIXELS = 4096
"""Means over a map are taken at about this many pixels."""
_MAX_LOGIT_ROUNDING = 0.02
"""How far rounding in float32 can change a logit."""
_MAX_LOGIT_ROUNDING_IN_HALF = 0.5
"""The same in half precision."""
_MAX_MEAN_ROUNDING = 5e-4
"""How far rounding in float32 can change a pixel's probabilities, on average."""
_MAX_MEAN_ROUNDING_IN_HALF = 1e-2
"""The same in half precision."""
_MAX_FLIPPED_PIXELS = 1
"""A region may differ by this many pixels beyond what the rounding of its logits explains."""


def check_batch_independence(source: StepSource, batch: Batch, regions: Sequence[Region]) -> str:
    """Refuse a step whose result for a case depends on its batch, which has just been measured.

    Returns:
        Why that could not be checked, for the summary, or ``""`` if it was checked or need not be.
    """
    if not source.recipe.has_logits:
        if source.runner.known_networks.weights:
            return "dependence on the batch, since there are no logits to compare"
        return ""

    in_batch = split_by_row(source.parts)
    for row in _choose_telling_rows(batch, list(in_batch)):
        try:
            depends = _depends_on_batch(source, batch.row(row), in_batch[row], regions)
        except Exception as error:  # a step may be unable to take one case, as after a careless squeeze
            raise_if_fatal(error)
            if isinstance(error, Unreadable):
                # The step took the case, and gave what is not that case's part of the batch.
                source.caveats.add(Caveat.UNMATCHED_ROWS, UNMATCHED_ROWS_WARNING)
            return f"dependence on the batch, since one case by itself gave {type(error).__name__}: {error}"
        if depends:
            raise ValueError(
                "A case's result depends on the other cases in its batch, so the guarantee does not hold. Look for a "
                "mean, maximum or threshold taken over the whole batch, as in (x - x.mean()) / x.std(), and take it "
                f"for each case. If there is none, the step was misread. {ASK_FOR_ONE_PER_CASE}"
            )
    return ""


def differ_beyond_rounding(first: LogitMap, second: LogitMap, regions: Sequence[Region], is_half: bool) -> bool:
    """Whether two maps differ by more than rounding: on average, or in some region's size, however small that is.

    Maps of different shapes cannot be compared, and count as not differing.
    """
    if first.values.shape != second.values.shape:
        return False
    if is_half or min(first.values.element_size(), second.values.element_size()) < 4:
        logit_rounding = _MAX_LOGIT_ROUNDING_IN_HALF
        mean_rounding = _MAX_MEAN_ROUNDING_IN_HALF
    else:
        logit_rounding = _MAX_LOGIT_ROUNDING
        mean_rounding = _MAX_MEAN_ROUNDING

    differences = first.sample_probabilities(_SAMPLED_PIXELS).cpu() - second.sample_probabilities(_SAMPLED_PIXELS).cpu()
    if differences.abs().amax(1).mean() > mean_rounding:
        return True

    distinct_regions = list(dict.fromkeys(first.region(region) for region in regions))
    slack = torch.full((len(first.values), len(distinct_regions)), logit_rounding, dtype=torch.float64)
    _, smallest, largest = count_regions(first, distinct_regions, slack).cpu()
    (sizes,) = count_regions(second, distinct_regions).cpu()
    is_outside = (sizes < smallest - _MAX_FLIPPED_PIXELS) | (sizes > largest + _MAX_FLIPPED_PIXELS)
    return bool(is_outside.any())


def _depends_on_batch(source: StepSource, case: Batch, in_batch: TracedRows, regions: Sequence[Region]) -> bool:
    """Run a case by itself, and say whether its logits differ from those ``in_batch`` by more than chance explains."""

    def run_alone() -> LogitMap:
        return source.runs_to_binarisation.compute_logits_by_row(case, in_batch.location)[0]

    def repeat_differs() -> bool:
        return differ_beyond_rounding(alone, run_alone(), regions, is_half)

    is_half = source.runner.is_half_precision
    alone = run_alone()
    if alone.channels != in_batch.logit_map.channels:
        source.caveats.add(Caveat.UNMATCHED_ROWS, UNMATCHED_ROWS_WARNING)
    if not differ_beyond_rounding(alone, in_batch.logit_map, regions, is_half):
        return False
    return not source.runner.sandbox.was_run_random(repeat_differs)


def _choose_telling_rows(batch: Batch, rows: list[int]) -> list[int]:
    """Choose the rows whose logits would change most by leaving the batch.

    That is the case least like its batch. But if it sets the batch's range, scaling by that range may leave it as it
    was, so the next is taken too.
    """
    if not rows:
        return []
    pixels = as_plain_tensor(batch.main_tensor).flatten(1)
    stride = pixels.shape[1] // _SAMPLED_PIXELS | 1  # odd, so that it does not keep to a few columns
    sample = pixels[:, ::stride].float()
    traits = torch.stack([sample.mean(1), sample.std(1), pixels.amax(1).float(), pixels.amin(1).float()], dim=1).cpu()
    ranked = sorted(rows, key=lambda row: -float((traits[row] - traits.mean(0)).abs().sum()))

    highest = traits[:, 2]
    lowest = traits[:, 3]
    sets_top = highest[ranked[0]] == highest.max() > highest.min()
    sets_bottom = lowest[ranked[0]] == lowest.min() < lowest.max()
    if sets_top or sets_bottom:
        return ranked[:2]
    return ranked[:1]
