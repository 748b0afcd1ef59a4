"""The metrics at one small shift each way, from which the linear response takes its spreads."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.curves import perturbed_value
from lightning_compass.measure.responses.directions import FLOOR_SIDE, PROBE_SHARE, Directions, LogitStatistics
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.size import Size, Volume

PLAIN_PROBE = 3.5
"""With no training pass, the probe is this many logits, or less if that would flood the case."""
PLAIN_PROBE_SHARE, _PLAIN_FLOOR_SHARE = 0.6, 1 / 16
_VOLUME_PROBE = 2.0
_VALUES_FOR_MEDIAN = 2048


def is_plain(directions: Directions | None) -> bool:
    return directions is None or directions.is_plain


def logit_probes(
    logit_map: LogitMap,
    calculators: Mapping[str, LogitCalculator],
    directions: Mapping[str, Directions],
    caps_volumes: bool,
) -> dict[str, Tensor]:
    """How far each case's logits are shifted for each metric."""
    cases = len(logit_map.values)
    probes = {name: _VOLUME_PROBE if is_plain(directions.get(name)) else directions[name].probe for name in calculators}
    steps = {name: torch.full((cases,), probe, dtype=torch.float64) for name, probe in probes.items()}
    capped = [
        name
        for name, calculator in calculators.items()
        if is_plain(directions.get(name)) and (caps_volumes or not _has_fixed_probe(calculator))
    ]
    if capped:
        magnitudes = _magnitudes(logit_map, [calculators[name].on_logits for name in capped])
        steps |= dict(zip(capped, (PLAIN_PROBE_SHARE * magnitudes).clamp(max=PLAIN_PROBE), strict=True))
    return steps


def _has_fixed_probe(calculator: LogitCalculator) -> bool:
    """A volume has, so that its slices add up to what the whole gives. Its Dice score rests on the same pixels."""
    if isinstance(calculator.metric, Dice):
        return sum(size > 1 for size in calculator.shape) == 3
    return isinstance(calculator.metric, Volume)


def at_logit_probes(
    logit_map: LogitMap, calculators: Mapping[str, LogitCalculator], steps: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Each metric's values ``(3, cases)``: unshifted, and with the logits moved down and up by the probe."""
    sizes = [name for name, calculator in calculators.items() if isinstance(calculator.metric, Size)]
    values = {}
    if sizes:
        regions = [calculators[name].on_logits.regions[0] for name in sizes]
        counts = count_regions(logit_map, regions, torch.stack([steps[name] for name in sizes], dim=1)).cpu().double()
        values = {name: counts[:, :, index] * calculators[name].pixel for index, name in enumerate(sizes)}
    if others := {name: calculator for name, calculator in calculators.items() if name not in values}:
        logits = logit_map.logits()
        for name, calculator in others.items():
            at = [
                perturbed_value(calculator.on_logits, logits, calculator.logit_grid, sign * steps[name])
                for sign in (0, -1, 1)
            ]
            values[name] = torch.stack(at)
    return values


def of_logit_maps(jobs: Sequence[tuple[LogitCalculator, Callable[[], LogitMap]]]) -> list[Tensor]:
    """Each ruler's value of its scores, which are made one at a time. Sizes leave the device together."""
    found, counts = [], {}
    for index, (calculator, make) in enumerate(jobs):
        logit_map, regions = make(), calculator.on_logits.regions
        if isinstance(calculator.metric, Size):
            counts[index] = count_regions(logit_map, regions)[0, :, 0]
            found.append(calculator.pixel)
        else:
            found.append(calculator.probe([logit_map.mask(region) for region in regions]))
    for index, count in zip(counts, torch.stack(list(counts.values())).cpu() if counts else (), strict=True):
        found[index] = found[index] * count
    return found


def distances(values: Tensor) -> Tensor:
    """From the first row of ``values`` down and up to the ends of their hull, as ``(2, cases)``. NaN is no move."""
    lowest, highest = (values - values[0]).nan_to_num(0).aminmax(dim=0)
    return torch.stack([-lowest, highest])


def floor_of(calculator: LogitCalculator, directions: Directions | None) -> Tensor:
    """The least spread: with no training pass, what a box a sixteenth of the image wide adds."""
    if directions is not None and not directions.is_plain:
        return directions.floor * calculator.metric.small_change(calculator.shape, calculator.grid, FLOOR_SIDE)
    return calculator.metric.small_change(
        calculator.shape, calculator.grid, plain_floor_side(math.prod(calculator.shape), len(calculator.shape))
    )


def plain_floor_side(pixels: float, dims: int) -> int:
    return math.ceil(_PLAIN_FLOOR_SHARE * pixels ** (1 / dims) - 1e-9)


def logit_statistics(logit_map: LogitMap, metric: MaskMetric) -> LogitStatistics:
    """A batch's part of the training pass. The floor is stored free of units, so training patches need no spacing."""
    metric, logits = metric.with_regions([logit_map.region(region) for region in metric.regions]), logit_map.logits()
    magnitudes, half_widths = _magnitudes(logit_map, [metric])[0], torch.empty(0)
    if metric.has_one_sided_spreads:  # the others' floor follows a rule
        grid = Grid.of_pixels(len(logits), max(len(logit_map.shape), metric.spatial_dims or 0))
        moved = [perturbed_value(metric, logits, grid, sign * PROBE_SHARE * magnitudes) for sign in (0, -1, 1)]
        half_widths = distances(torch.stack(moved)).mean(0) / metric.small_change(logit_map.shape, grid, FLOOR_SIDE)
    with torch.enable_grad():
        steps = torch.zeros(len(magnitudes), requires_grad=True, device=logits.device)
        perturbed = metric.regions[0].perturbed(logits, steps)
        total = metric.surrogate([region.soft_mask(perturbed) for region in metric.regions]).sum()
        with torch.autograd.set_multithreading_enabled(False):
            (slopes,) = torch.autograd.grad(total, steps)
    return LogitStatistics(float(slopes.cpu().double().square().sum()), magnitudes.tolist(), half_widths.tolist())


def _magnitudes(logit_map: LogitMap, metrics: Sequence[MaskMetric]) -> Tensor:
    """The median size of each metric's margin, as ``(metrics, cases)``."""
    sample = logit_map.sample(_VALUES_FOR_MEDIAN)
    margins = torch.stack([metric.regions[0].margin(sample) for metric in metrics])
    # On the CPU, since CUDA has no deterministic median along an axis.
    return margins.abs().cpu().median(2).values.double()
