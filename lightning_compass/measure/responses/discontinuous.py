"""Probing metrics that answer a perturbation in jumps, as a diameter does when two parts join.

Two one-sided spreads would be mostly noise for such a metric. So it is measured at five steps, and both sides get half
of the range of those values. That stands on a high floor, which needs no training data::

    floor = (scale + own scale) * (0.5 + doubt)
    doubt = (most pixels - fewest pixels) / (most pixels + image's pixels / 1024)

The scale follows from the image, and the own scale from the case's mask: see `MaskMetric.scale` and
`MaskMetric.own_scale`. The doubt is the share of the mask that comes and goes within the probe.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.boxes import Box, find_box
from lightning_compass.metrics.counting import round_down
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region

_STEPS = (0, -1, 1, -0.5, 0.5)
"""The steps, in units of the probe. The first three are in the order of any other metric's: none, down and up."""
_DOUBT_OFFSET = 0.5
"""Added to the doubt, so that a mask which the probe leaves unchanged still has a floor."""
_SPECK_SHARE = 1 / 1024
"""The share of the image that is added to the mask's size, so that a speck which comes and goes is little doubt."""
_MIN_FLOOR = 1e-9
"""A score is divided by its spread, so that must not be 0."""


class _ProbedCase(NamedTuple):
    """One case's values ``(steps, 1)``, and its own scale and its doubt, each ``(1,)``."""

    values: Tensor
    own_scale: Tensor
    doubt: Tensor


def probe_discontinuous(calculator: LogitCalculator, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Measure a metric at five steps within each case's probe.

    Returns:
        The values ``(5, cases)``, with the unperturbed ones first, and the floors ``(cases,)``.
    """
    cases = [_probe_case(calculator, row, probe) for row, probe in enumerate(probes.tolist())]
    values = torch.cat([case.values for case in cases], dim=-1)
    own_scale = torch.cat([case.own_scale for case in cases], dim=-1)
    doubt = torch.cat([case.doubt for case in cases], dim=-1)
    floor = (calculator.metric.scale(calculator.shape, calculator.grid) + own_scale) * (_DOUBT_OFFSET + doubt)
    return values, floor.clamp(min=_MIN_FLOOR)


def _probe_case(calculator: LogitCalculator, row: int, probe: float) -> _ProbedCase:
    """Probe one case. A metric that depends only on its structure's box is measured within that box, for speed."""
    metric = calculator.on_logits
    logit_map = calculator.logit_map.rows(slice(row, row + 1))
    grid = calculator.logit_grid.row(row)
    if isinstance(metric, BoxedMetric):
        box: Any = (..., *_find_largest_box(logit_map, metric.regions[0], probe))
        logit_map = replace(logit_map, values=logit_map.values[box])
        if grid.image is not None:
            grid = replace(grid, image=grid.image[box])

    margin = metric.regions[0].margin(logit_map.logits())
    thresholds = round_down(-probe * torch.tensor(_STEPS, dtype=torch.float64), margin.dtype)
    masks = [(margin > threshold).cpu() for threshold in thresholds.tolist()]
    values = torch.stack([metric.probe([mask], grid) for mask in masks])

    unperturbed_mask, smallest_mask, largest_mask = masks[:3]
    fewest = count_pixels(smallest_mask)
    most = count_pixels(largest_mask)
    doubt = (most - fewest) / (most + _SPECK_SHARE * math.prod(calculator.logit_map.shape))
    return _ProbedCase(values, metric.own_scale(values[0], unperturbed_mask, grid), doubt)


def _find_largest_box(logit_map: LogitMap, region: Region, probe: float) -> Box:
    """Find the box of the largest mask that the probe gives, with a pixel to spare on each side.

    The spare pixels keep every axis at least two pixels long, since a flat one would mean a picture.
    """
    lowest_margin = torch.tensor(-probe).nextafter(torch.tensor(-math.inf)).item()
    largest_mask = torch.cat([region.margin(logits)[0] >= lowest_margin for logits in logit_map.chunks()])
    box = find_box(largest_mask.cpu().numpy())
    if box is None:
        box = (slice(0, 1),) * len(logit_map.shape)
    return tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
