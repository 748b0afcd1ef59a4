"""Each case's spread: the scale of its expected error, downwards and upwards.

An interval is the estimate plus or minus beta times a spread. The guarantee holds for any spread that depends on its
own case only. A spread that foretells the error makes the intervals narrower, and their coverage more even.

Every spread is a band plus a floor. The band is the part of the metric that is in doubt, and the floor is the least
spread. `measure/responses/formulas.py` says which formula gives a metric its two. A size's default spread uses whatever
the prediction brings. In pixels, and downwards, it is::

    lost   = pixels that the probe of the logits removes + 2 * those that a member lacks, on average
    gained = pixels that the probe adds                  + 2 * those that a member adds, on average
    band   = 0.75 * lost + 0.25 * gained
    floor  = (faces + 256) ** 0.75                       with 1536 in place of 256 in 3D
    spread = (band + floor) / sqrt(contrast + 0.5)

Upwards, ``lost`` and ``gained`` change places. The boundary's faces and the image's contrast there are those of
`measure/boundaries.py`. Without an image there is no divisor.

The constants here are part of the stored format, since a stored score means nothing under other ones.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.measure.boundaries import FACES, compute_mean_contrast
from lightning_compass.measure.responses import spread_model
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.formulas import SpreadFormula, choose_spread_formula, mix_sides
from lightning_compass.measure.responses.intervals import LinearInputs
from lightning_compass.measure.rows import MetricRows, Rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.floors import boundary_floor
from lightning_compass.store.behaviour import Conventions

_MEMBER_WEIGHT = 2.0
"""What the members add or remove on average counts this many times as much as what changes at the probe."""
_CONTRAST_OFFSET = 0.5
"""It is added to the contrast, so that a boundary with no contrast still has a finite spread."""
_DOUBTFUL_PIXELS_PER_FACE = 0.1
"""For the floor of a Dice score, how many pixels are in doubt for each face of the boundary."""


def apply_spread_formula(
    rows: Rows, name: str, metric: MaskMetric, directions: Directions | None, conventions: Conventions
) -> MetricRows:
    """Return the measurement ``name`` of whole cases, with its final band in ``down`` and ``up`` and its ``floor``.

    The formulas are not linear, so they are applied once to a case's sums, and not to each of its rows.
    """
    measurement = rows.measurements[name]
    has_logits = not rows.lacks_logits.any()
    formula = choose_spread_formula(metric, directions, conventions, has_logits)

    band = torch.stack([measurement.down, measurement.up])  # (2, cases)
    if not has_logits:
        band = torch.zeros_like(band)
    if conventions.counts_members and formula is not SpreadFormula.ONE_MARGIN:
        band = band + _MEMBER_WEIGHT * measurement.disagreement.T
    if not (metric.has_one_sided_spreads or conventions.spreads_all_as_sizes):
        band = band.mean(0).expand(2, -1)

    if formula is SpreadFormula.SIZE:
        band = mix_sides(band, axis=0)
        pixel_size = measurement.extent / measurement.pixels
        floor = boundary_floor(measurement.boundary[:, FACES], metric.spatial_dims) * pixel_size
    elif formula is SpreadFormula.DICE:
        # A Dice metric is measured as the mask's size in pixels, so these are shares of the mask.
        band = band.sum(0).expand(2, -1) / (measurement.estimate + 1)
        floor = (_DOUBTFUL_PIXELS_PER_FACE * measurement.boundary[:, FACES] + 1) / (measurement.estimate + 1)
    elif formula is SpreadFormula.SHAPE:
        floor = measurement.shape_floor
    elif formula is SpreadFormula.ONE_MARGIN:
        floor = torch.ones_like(measurement.floor)
    else:
        floor = measurement.floor

    if formula.reads_boundary and conventions.uses_contrast:
        divisor = (compute_mean_contrast(measurement.boundary) + _CONTRAST_OFFSET).sqrt()
        divisor = divisor.masked_fill(rows.lacks_contrast, 1)
        band = band / divisor
        floor = floor / divisor
    return replace(measurement, down=band[0], up=band[1], floor=floor)


def build_linear_inputs(measurement: MetricRows, metric: MaskMetric, directions: Directions | None) -> LinearInputs:
    """Gather what scores and bounds are computed from: each case's estimate, its range, and its band plus its floor.

    Args:
        measurement: What `apply_spread_formula` returned.
        metric: The metric that was measured.
        directions: If they have a learned spread model, it corrects the spreads.
    """
    down, up = _add_floor(measurement)
    if isinstance(metric, Dice):  # its lower bound falls from 1
        zeros = 0 * measurement.estimate  # NaN for a skipped case
        return LinearInputs(estimate=zeros + 1, lowest=zeros, highest=zeros + 1, down=down, up=up, is_dice=True)
    if directions is not None and directions.spread_model is not None:
        down, up = directions.spread_model.apply(compute_model_features(measurement), down, up, measurement.pixels)
    return LinearInputs(measurement.estimate, measurement.lowest, measurement.highest, down, up, metric.is_whole)


def compute_model_features(measurement: MetricRows) -> Tensor:
    """Compute the inputs of a learned spread model, ``(cases, features)``."""
    down, up = _add_floor(measurement)
    return spread_model.compute_model_inputs(measurement.traits, down, up, measurement.floor, measurement.pixels)


def _add_floor(measurement: MetricRows) -> tuple[Tensor, Tensor]:
    return measurement.down + measurement.floor, measurement.up + measurement.floor
