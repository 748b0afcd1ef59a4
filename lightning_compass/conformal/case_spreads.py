"""Each case's spreads, from the sums of its rows.

An interval is the estimate plus or minus beta times a spread. The guarantee holds for any spread that depends on its
own case only. A spread that foretells the error makes the intervals narrower, and their coverage more even.

A size's default spread uses whatever the prediction brings. In pixels it is::

    (band + (faces + k) ** 0.75) / sqrt(contrast + 0.5)

The band holds the pixels that a shift of the logits moves, and those on which other masks disagree. The faces and the
contrast are those of `measure/boundaries.py`. Without an image there is no divisor.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.measure.boundaries import FACES, mean_contrast
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.rules import Rule, rule_for
from lightning_compass.measure.rows import Measurement, Rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boundary import boundary_floor
from lightning_compass.store.behaviour import Conventions

_MEMBER_WEIGHT = 2.0
_OWN_SIDE = 0.75
"""Each side's share of its own band. The rest is the other side's, since doubt on one side is a sign for both."""
_CONTRAST_OFFSET = 0.5
_FACES_IN_DOUBT = 0.1
"""For a Dice score, the pixels in doubt for each face."""


def with_spreads(
    rows: Rows, name: str, metric: MaskMetric, directions: Directions | None, conventions: Conventions
) -> Measurement:
    """One metric of whole cases, with ``down``, ``up`` and ``floor`` as its spreads are to have them."""
    measurement = rows.measurements[name]
    has_logits = not rows.lacks_logits.any()
    rule = rule_for(metric, directions, conventions, has_logits)

    band = torch.stack([measurement.down, measurement.up])
    if not has_logits:
        band = torch.zeros_like(band)
    if conventions.counts_members and rule is not Rule.ONE_MARGIN:
        band = band + _MEMBER_WEIGHT * measurement.disagreement.T
    if not (metric.has_one_sided_spreads or conventions.spreads_all_as_sizes):
        band = band.mean(0).expand(2, -1)

    if rule is Rule.SIZE:
        band = _OWN_SIDE * band + (1 - _OWN_SIDE) * band.flip(0)
        pixel_size = measurement.extent / measurement.pixels
        floor = boundary_floor(measurement.boundary[:, FACES], metric.spatial_dims) * pixel_size
    elif rule is Rule.DICE:
        band = band.sum(0).expand(2, -1) / (measurement.estimate + 1)
        floor = (_FACES_IN_DOUBT * measurement.boundary[:, FACES] + 1) / (measurement.estimate + 1)
    elif rule is Rule.SHAPE:
        floor = measurement.shape_floor
    elif rule is Rule.ONE_MARGIN:
        floor = torch.ones_like(measurement.floor)
    else:
        floor = measurement.floor

    if rule.reads_boundary and conventions.uses_contrast:
        divisor = _contrast_divisor(measurement, rows.lacks_contrast)
        band, floor = band / divisor, floor / divisor
    return replace(measurement, down=band[0], up=band[1], floor=floor)


def _contrast_divisor(measurement: Measurement, lacks_contrast: Tensor) -> Tensor:
    divisor = (mean_contrast(measurement.boundary) + _CONTRAST_OFFSET).sqrt()
    return divisor.masked_fill(lacks_contrast, 1)
