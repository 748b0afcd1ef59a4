"""The probe: the one small perturbation, down and up, from which the linear response takes its spreads.

With ``m`` the response curve and ``p`` the probe, a case's spreads start from::

    down = m(0) - min(m(-p), m(0), m(p))
    up   = max(m(-p), m(0), m(p)) - m(0)

A training pass learns ``p`` and a floor, from what `gather_logit_statistics` gathers. Without one, the logits get the
*plain* probe, which follows each case's own logits::

    p = min(0.6 * median |margin|, 3.5)

A pixel's margin is its logit for the region, which is positive inside the mask (see `Region.margin`).
"""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.curves import measure_perturbed
from lightning_compass.measure.responses.directions import FLOOR_SIDE, PROBE_SHARE, Directions, LogitStatistics
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.size import Size, Volume

PLAIN_PROBE = 3.5
"""The largest plain probe, in logits."""
PLAIN_PROBE_SHARE = 0.6
"""The plain probe is at most this share of the case's median absolute margin. Most background logits lie on one
plateau, so a probe that reached the median would flood the image."""
_VOLUME_PROBE = 2.0
"""The plain probe of a volume, in logits. It does not follow the case, so that slices add up to what the whole
gives."""
_PLAIN_FLOOR_SHARE = 1 / 16
"""The plain floor is the metric's change for a box this share of the image wide. That low floor suits organs with a few
large errors."""
_VALUES_FOR_MEDIAN = 2048
"""About this many evenly spread pixels give a case's median margin, so that the whole map need not be sorted."""


def is_plain(directions: Directions | None) -> bool:
    """Return whether a metric with these directions gets the plain probe, and not a learned one."""
    return directions is None or directions.is_plain


def choose_logit_probes(
    logit_map: LogitMap,
    calculators: Mapping[str, LogitCalculator],
    directions: Mapping[str, Directions],
    caps_volumes: bool,
) -> dict[str, Tensor]:
    """Choose the size of each metric's probe of the logits, as ``(cases,)``.

    Args:
        logit_map: The logits.
        calculators: The metrics.
        directions: What a training pass learned at the logits, for the metrics that had one.
        caps_volumes: Whether a volume's plain probe follows the case's logits too, as an area's does.
    """
    case_count = len(logit_map.values)
    probes = {}
    following_the_case = []
    for name, calculator in calculators.items():
        if not is_plain(directions.get(name)):
            probes[name] = torch.full((case_count,), directions[name].probe, dtype=torch.float64)
        elif _has_fixed_probe(calculator) and not caps_volumes:
            probes[name] = torch.full((case_count,), _VOLUME_PROBE, dtype=torch.float64)
        else:
            following_the_case.append(name)

    if following_the_case:
        magnitudes = _measure_magnitudes(logit_map, [calculators[name].on_logits for name in following_the_case])
        plain_probes = (PLAIN_PROBE_SHARE * magnitudes).clamp(max=PLAIN_PROBE)
        probes.update(zip(following_the_case, plain_probes, strict=True))
    return probes


def _has_fixed_probe(calculator: LogitCalculator) -> bool:
    """Return whether the metric is a volume, or the Dice score of one, which rests on the same pixels."""
    if isinstance(calculator.metric, Dice):
        return sum(size > 1 for size in calculator.shape) == 3
    return isinstance(calculator.metric, Volume)


def measure_at_logit_probes(
    logit_map: LogitMap, calculators: Mapping[str, LogitCalculator], probes: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Measure each metric at ``m(0)``, ``m(-probe)`` and ``m(probe)``, as ``(3, cases)``."""
    values = {}
    size_names = [name for name, calculator in calculators.items() if isinstance(calculator.metric, Size)]
    if size_names:  # all sizes are counted in one pass, and leave the device together
        regions = [calculators[name].on_logits.regions[0] for name in size_names]
        size_probes = torch.stack([probes[name] for name in size_names], dim=1)
        counts = count_regions(logit_map, regions, size_probes).cpu().double()
        for index, name in enumerate(size_names):
            values[name] = counts[:, :, index] * calculators[name].pixel_size

    other_names = [name for name in calculators if name not in values]
    if other_names:
        logits = logit_map.logits()
        for name in other_names:
            calculator = calculators[name]
            values[name] = _measure_at_probe(calculator.on_logits, logits, calculator.logit_grid, probes[name])
    return values


def _measure_at_probe(metric: MaskMetric, logits: Tensor, grid: Grid, probes: Tensor) -> Tensor:
    return torch.stack([measure_perturbed(metric, logits, grid, sign * probes) for sign in (0, -1, 1)])


def measure_logit_maps(jobs: Sequence[tuple[LogitCalculator, Callable[[], LogitMap]]]) -> list[Tensor]:
    """Measure several maps of logits, which are made one at a time to bound the memory.

    Args:
        jobs: Pairs of a calculator, and a function that makes the logits which it is to measure.

    Returns:
        Each job's values, as ``(cases,)``. The pixel counts of all sizes leave the device together.
    """
    values = {}
    pixel_counts = {}
    for index, (calculator, make_logits) in enumerate(jobs):
        logit_map = make_logits()
        regions = calculator.on_logits.regions
        if isinstance(calculator.metric, Size):
            pixel_counts[index] = count_regions(logit_map, regions)[0, :, 0]
        else:
            values[index] = calculator.probe([logit_map.mask(region) for region in regions])

    if pixel_counts:
        counts_on_host = torch.stack(list(pixel_counts.values())).cpu()
        for index, count in zip(pixel_counts, counts_on_host, strict=True):
            calculator, _ = jobs[index]
            values[index] = calculator.pixel_size * count
    return [values[index] for index in range(len(jobs))]


def measure_fall_and_rise(values: Tensor) -> Tensor:
    """Measure how far the rows of ``values`` reach below and above its first row.

    Args:
        values: ``(variants, cases)``, with the unperturbed values first. A NaN counts as no change.

    Returns:
        The largest fall and the largest rise, as ``(2, cases)``. Neither is negative.
    """
    lowest, highest = (values - values[0]).nan_to_num(0).aminmax(dim=0)
    return torch.stack([-lowest, highest])


def compute_floor(calculator: LogitCalculator, directions: Directions | None) -> Tensor:
    """Compute each case's least spread, in the metric's unit: the learned floor, or else the plain one."""
    metric = calculator.metric
    if directions is not None and not directions.is_plain:
        return directions.floor * metric.small_change(calculator.shape, calculator.grid, FLOOR_SIDE)
    side = compute_plain_floor_side(math.prod(calculator.shape), len(calculator.shape))
    return metric.small_change(calculator.shape, calculator.grid, side)


def compute_plain_floor_side(pixels: float, dims: int) -> int:
    """Return the side, in pixels, of the box that gives the plain floor in an image of so many pixels."""
    image_side = pixels ** (1 / dims)
    return math.ceil(_PLAIN_FLOOR_SHARE * image_side - 1e-9)  # a root may be a rounding above a whole number


def gather_logit_statistics(logit_map: LogitMap, metric: MaskMetric) -> LogitStatistics:
    """Gather from one training batch what is needed to learn a metric's probe and floor.

    The half-widths are measured in pixels and are free of units, so training patches need no spacing.
    """
    metric = metric.with_regions([logit_map.region(region) for region in metric.regions])
    logits = logit_map.logits()
    magnitudes = _measure_magnitudes(logit_map, [metric])[0]

    half_widths = torch.empty(0)
    if metric.has_one_sided_spreads:  # a discontinuous metric's floor is not learned
        grid = Grid.of_pixels(len(logits), max(len(logit_map.shape), metric.spatial_dims or 0))
        values = _measure_at_probe(metric, logits, grid, PROBE_SHARE * magnitudes)
        half_widths = measure_fall_and_rise(values).mean(0) / metric.small_change(logit_map.shape, grid, FLOOR_SIDE)

    slopes = _compute_slopes(metric, logits)
    return LogitStatistics(float(slopes.cpu().double().square().sum()), magnitudes.tolist(), half_widths.tolist())


def _compute_slopes(metric: MaskMetric, logits: Tensor) -> Tensor:
    """Compute the derivative of each case's soft metric with respect to a step that is added to its logits."""
    with torch.enable_grad():
        steps = torch.zeros(len(logits), requires_grad=True, device=logits.device)
        perturbed = metric.regions[0].perturbed(logits, steps)
        total = metric.surrogate([region.soft_mask(perturbed) for region in metric.regions]).sum()
        with torch.autograd.set_multithreading_enabled(False):
            (slopes,) = torch.autograd.grad(total, steps)
    return slopes


def _measure_magnitudes(logit_map: LogitMap, metrics: Sequence[MaskMetric]) -> Tensor:
    """Measure the median absolute margin of each metric's first region, as ``(metrics, cases)``."""
    sample = logit_map.sample(_VALUES_FOR_MEDIAN)
    margins = torch.stack([metric.regions[0].margin(sample) for metric in metrics])
    # On the CPU, since CUDA has no deterministic median along an axis.
    return margins.abs().cpu().median(2).values.double()
