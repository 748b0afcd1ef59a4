"""The metrics at one small shift each way, from which the linear response takes its spreads."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.measure.responses.curves import shifted_value
from lightning_compass.measure.responses.directions import FLOOR_SIDE, PROBE_SHARE, Directions, LogitStatistics
from lightning_compass.measure.responses.ruler import Ruler
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import ScoreMap
from lightning_compass.metrics.size import Size, Volume

PLAIN_PROBE = 3.5
"""With no training pass, the probe is this many logits, or less if that would flood the case."""
PLAIN_PROBE_SHARE, _PLAIN_FLOOR_SHARE = 0.6, 1 / 16
_VOLUME_PROBE = 2.0
_VALUES_FOR_MEDIAN = 2048


def is_plain(directions: Directions | None) -> bool:
    return directions is None or directions.is_plain


def logit_probes(
    scores: ScoreMap, rulers: Mapping[str, Ruler], directions: Mapping[str, Directions], caps_volumes: bool
) -> dict[str, Tensor]:
    """How far each case's logits are shifted for each metric."""
    cases = len(scores.values)
    probes = {name: _VOLUME_PROBE if is_plain(directions.get(name)) else directions[name].probe for name in rulers}
    steps = {name: torch.full((cases,), probe, dtype=torch.float64) for name, probe in probes.items()}
    capped = [
        name
        for name, ruler in rulers.items()
        if is_plain(directions.get(name)) and (caps_volumes or not _has_fixed_probe(ruler))
    ]
    if capped:
        magnitudes = _magnitudes(scores, [rulers[name].on_scores for name in capped])
        steps |= dict(zip(capped, (PLAIN_PROBE_SHARE * magnitudes).clamp(max=PLAIN_PROBE), strict=True))
    return steps


def _has_fixed_probe(ruler: Ruler) -> bool:
    """A volume has, so that its slices add up to what the whole gives. Its Dice score rests on the same pixels."""
    if isinstance(ruler.metric, Dice):
        return sum(size > 1 for size in ruler.shape) == 3
    return isinstance(ruler.metric, Volume)


def at_logit_probes(scores: ScoreMap, rulers: Mapping[str, Ruler], steps: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each metric's values ``(3, cases)``: unshifted, and with the logits moved down and up by the probe."""
    sizes = [name for name, ruler in rulers.items() if isinstance(ruler.metric, Size)]
    values = {}
    if sizes:
        regions = [rulers[name].on_scores.regions[0] for name in sizes]
        counts = count_regions(scores, regions, torch.stack([steps[name] for name in sizes], dim=1)).cpu().double()
        values = {name: counts[:, :, index] * rulers[name].pixel for index, name in enumerate(sizes)}
    if others := {name: ruler for name, ruler in rulers.items() if name not in values}:
        logits = scores.logits()
        for name, ruler in others.items():
            at = [shifted_value(ruler.on_scores, logits, ruler.score_grid, sign * steps[name]) for sign in (0, -1, 1)]
            values[name] = torch.stack(at)
    return values


def of_score_maps(jobs: Sequence[tuple[Ruler, Callable[[], ScoreMap]]]) -> list[Tensor]:
    """Each ruler's value of its scores, which are made one at a time. Sizes leave the device together."""
    found, counts = [], {}
    for index, (ruler, make) in enumerate(jobs):
        scores, regions = make(), ruler.on_scores.regions
        if isinstance(ruler.metric, Size):
            counts[index] = count_regions(scores, regions)[0, :, 0]
            found.append(ruler.pixel)
        else:
            found.append(ruler.probe([scores.mask(region) for region in regions]))
    for index, count in zip(counts, torch.stack(list(counts.values())).cpu() if counts else (), strict=True):
        found[index] = found[index] * count
    return found


def distances(values: Tensor) -> Tensor:
    """From the first row of ``values`` down and up to the ends of their hull, as ``(2, cases)``. NaN is no move."""
    lowest, highest = (values - values[0]).nan_to_num(0).aminmax(dim=0)
    return torch.stack([-lowest, highest])


def floor_of(ruler: Ruler, directions: Directions | None) -> Tensor:
    """The least spread: with no training pass, what a box a sixteenth of the image wide adds."""
    if directions is not None and not directions.is_plain:
        return directions.floor * ruler.metric.small_change(ruler.shape, ruler.grid, FLOOR_SIDE)
    return ruler.metric.small_change(
        ruler.shape, ruler.grid, plain_floor_side(math.prod(ruler.shape), len(ruler.shape))
    )


def plain_floor_side(pixels: float, dims: int) -> int:
    return math.ceil(_PLAIN_FLOOR_SHARE * pixels ** (1 / dims) - 1e-9)


def logit_statistics(scores: ScoreMap, metric: MaskMetric) -> LogitStatistics:
    """A batch's part of the training pass. The floor is stored free of units, so training patches need no spacing."""
    metric, logits = metric.with_regions([scores.region(region) for region in metric.regions]), scores.logits()
    magnitudes, half_widths = _magnitudes(scores, [metric])[0], torch.empty(0)
    if metric.has_one_sided_spreads:  # the others' floor follows a rule
        grid = Grid.of_pixels(len(logits), max(len(scores.shape), metric.spatial_dims or 0))
        moved = [shifted_value(metric, logits, grid, sign * PROBE_SHARE * magnitudes) for sign in (0, -1, 1)]
        half_widths = distances(torch.stack(moved)).mean(0) / metric.small_change(scores.shape, grid, FLOOR_SIDE)
    with torch.enable_grad():
        steps = torch.zeros(len(magnitudes), requires_grad=True, device=logits.device)
        shifted = metric.regions[0].shifted(logits, steps)
        total = metric.surrogate([region.soft_mask(shifted) for region in metric.regions]).sum()
        with torch.autograd.set_multithreading_enabled(False):
            (slopes,) = torch.autograd.grad(total, steps)
    return LogitStatistics(float(slopes.cpu().double().square().sum()), magnitudes.tolist(), half_widths.tolist())


def _magnitudes(scores: ScoreMap, metrics: Sequence[MaskMetric]) -> Tensor:
    """The median size of each metric's margin, as ``(metrics, cases)``."""
    sample = scores.sample(_VALUES_FOR_MEDIAN)
    margins = torch.stack([metric.regions[0].margin(sample) for metric in metrics])
    # On the CPU, since CUDA has no deterministic median along an axis.
    return margins.abs().cpu().median(2).values.double()
