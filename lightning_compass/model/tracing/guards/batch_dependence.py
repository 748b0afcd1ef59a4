"""Whether a case's scores are a function of that case alone."""

from collections.abc import Sequence

import torch

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.tracing.doubts import ONE_FOR_EACH_CASE, UNMATCHED
from lightning_compass.model.tracing.guards.chance import is_random
from lightning_compass.model.tracing.reading import Reading
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.problems import Unreadable

_SAMPLES = 4096
# What rounding can explain, in float32 and in half precision: a logit's change, and the mean change of a probability.
_LOGIT_ROUNDING, _MEAN_ROUNDING = {False: 0.02, True: 0.5}, {False: 5e-4, True: 1e-2}
_FLIPPED_PIXELS = 1


def check_batch_independence(source: StepSource, batch: Batch, regions: Sequence[Region]) -> str:
    """Runs a case by itself, as far as the cut. Returns why that could not be done, if it could not."""
    if not source.recipe.has_logits:
        return "dependence on the batch, since there are no scores to compare" if source.runner.known.weights else ""
    within = {row: each.row(row) for each in source.readings for row in range(each.rows.start, each.rows.stop)}
    for row in _telling_rows(batch, list(within)):
        try:
            depends = _depends(source, batch.row(row), within[row], regions)
        except Exception as error:  # a step may be unable to take one case, as after a careless squeeze
            raise_if_fatal(error)
            if isinstance(
                error, Unreadable
            ):  # the step took the case, and gave what is not that case's part of the batch
                source.caveats.add_all([UNMATCHED])
            return f"dependence on the batch, since one case by itself gave {type(error).__name__}: {error}"
        if depends:
            raise ValueError(
                "A case's result depends on the other cases in its batch, so the guarantee does not hold. Look for a "
                "mean, maximum or threshold taken over the whole batch, as in (x - x.mean()) / x.std(), and take it "
                f"for each case. If there is none, the step was misread. {ONE_FOR_EACH_CASE}"
            )
    return ""


def logits_differ(first: LogitMap, second: LogitMap, regions: Sequence[Region], is_half: bool) -> bool:
    """By more than rounding: on average, or in some region's size, however small that is."""
    if first.values.shape != second.values.shape:
        return False
    is_half |= min(first.values.element_size(), second.values.element_size()) < 4
    change = (
        (first.sample_probabilities(_SAMPLES).cpu() - second.sample_probabilities(_SAMPLES).cpu()).abs().amax(1).mean()
    )
    if change > _MEAN_ROUNDING[is_half]:
        return True
    regions = list(dict.fromkeys(first.region(each) for each in regions))
    slack = torch.full((len(first.values), len(regions)), _LOGIT_ROUNDING[is_half], dtype=torch.float64)
    _, least, most = count_regions(first, regions, slack).cpu()
    (size,) = count_regions(second, regions).cpu()
    return bool(((size < least - _FLIPPED_PIXELS) | (size > most + _FLIPPED_PIXELS)).any())


def _depends(source: StepSource, case: Batch, within: Reading, regions: Sequence[Region]) -> bool:
    def alone() -> LogitMap:
        return source.cut_runs.scores_by_row(case, within.place)[0]

    first, is_half = alone(), "16" in source.runner.model.host.precision
    if first.channels != within.logit_map.channels:
        source.caveats.add_all([UNMATCHED])
    if not logits_differ(first, within.logit_map, regions, is_half):
        return False
    return not is_random(source.runner.stand_in, lambda: logits_differ(first, alone(), regions, is_half))


def _telling_rows(batch: Batch, rows: list[int]) -> list[int]:
    """The case least like its batch changes most by leaving it, unless it sets the batch's range. Then another too."""
    if not rows:
        return []
    image = as_plain_tensor(batch.main_tensor).flatten(1)
    sample = image[:, :: image.shape[1] // _SAMPLES | 1].float()
    traits = torch.stack([sample.mean(1), sample.std(1), image.amax(1).float(), image.amin(1).float()], dim=1).cpu()
    ranked = sorted(rows, key=lambda row: -float((traits[row] - traits.mean(0)).abs().sum()))
    highest, lowest = traits[:, 2], traits[:, 3]
    sets_range = (highest[ranked[0]] == highest.max() > highest.min()) or (
        lowest[ranked[0]] == lowest.min() < lowest.max()
    )
    return ranked[: 1 + bool(sets_range)]
