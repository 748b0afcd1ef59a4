"""The spreads of metrics that answer a shift in jumps, as a diameter does when two parts join.

Two one-sided spreads would be mostly noise. Both sides get half the range over five shifts, on a high floor.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.boxes import Box, box_of
from lightning_compass.metrics.counting import rounded_down
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region

_SHIFTS = (0, -1, 1, -0.5, 0.5)
_LEAST_DOUBT, _SPECK, _LEAST_FLOOR = 0.5, 1 / 1024, 1e-9


def at_perturbations(calculator: LogitCalculator, probes: Tensor) -> tuple[Tensor, Tensor]:
    """The values ``(shifts, cases)``, and each case's floor."""
    cases = [_of_case(calculator, row, probe) for row, probe in enumerate(probes.tolist())]
    values, own_scale, doubt = (torch.cat(each, dim=-1) for each in zip(*cases, strict=True))
    floor = (calculator.metric.scale(calculator.shape, calculator.grid) + own_scale) * (_LEAST_DOUBT + doubt)
    return values, floor.clamp(min=_LEAST_FLOOR)


def _of_case(calculator: LogitCalculator, row: int, probe: float) -> tuple[Tensor, Tensor, Tensor]:
    """The doubt is the share of the mask that comes and goes."""
    metric, logit_map, grid = (
        calculator.on_logits,
        calculator.logit_map.rows(slice(row, row + 1)),
        calculator.logit_grid.row(row),
    )
    if isinstance(metric, BoxedMetric):
        box: Any = (..., *_box_within(logit_map, metric.regions[0], probe))
        logit_map = replace(logit_map, values=logit_map.values[box])
        grid = replace(grid, image=None if grid.image is None else grid.image[box])
    margin = metric.regions[0].margin(logit_map.logits())
    cuts = rounded_down(-probe * torch.tensor(_SHIFTS, dtype=torch.float64), margin.dtype)
    masks = [(margin > cut).cpu() for cut in cuts.tolist()]
    values = torch.stack([metric.probe([mask], grid) for mask in masks])
    fewest, most = count_pixels(masks[1]), count_pixels(masks[2])
    doubt = (most - fewest) / (most + _SPECK * math.prod(calculator.logit_map.shape))
    return values, metric.own_scale(values[0], masks[0], grid), doubt


def _box_within(logit_map: LogitMap, region: Region, probe: float) -> Box:
    """Of the loosest mask. Axes stay two pixels long at least, since a flat one means a picture."""
    lowest = torch.tensor(-probe).nextafter(torch.tensor(-math.inf)).item()
    loosest = torch.cat([region.margin(logits)[0] >= lowest for logits in logit_map.chunks()])
    box = box_of(loosest.cpu().numpy()) or (slice(0, 1),) * len(logit_map.shape)
    return tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
