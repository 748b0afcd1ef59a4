"""A learned factor on each case's spreads, for the kinds of case whose spread is typically too small or too large.

``layer="auto"`` fits a ridge regression on cases that do not calibrate, so the guarantee is untouched::

    log(|error| / spread + offset)  ~  weights . standardised features

A case's spreads are then multiplied by ``exp(strength * prediction)``. None of the features costs a pass through the
network. They are made in two steps, since a case may come in slices: `measure_traits` takes sums from each row, which
add up over a case, and `compute_model_inputs` turns a whole case's sums into the regression's inputs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region

TRAITS = 4
"""The number of columns that `measure_traits` returns."""
FEATURES = 6
"""The number of the regression's inputs."""

_RIDGE_PENALTY = 20.0
"""The penalty on the squared weights. The features are standardised, so it weighs as much as this many cases."""
_OFFSET_SHARE = 0.5
"""This share of the typical score is added before the logarithm, so that nearly exact cases do not dominate the fit."""
_BALANCE = 0.25
"""How far the two sides are drawn together. At full strength, ``up / down`` becomes its square root."""
_MIN_FEATURE_SCALE = 1e-3
"""The least standard deviation that a feature is divided by, since a feature may be constant."""
_MAX_DEVIATIONS = 4.0
"""Standardised features are clipped to this, so that an odd case cannot get an extreme factor."""
_MAX_SIZE_RATIO = 4.0
"""Images more than this many times larger or smaller than the fitted ones get no factor: patches say little of
scans."""
_MAX_FULLY_READ_PIXELS = 2**16
"""A larger map is read at every second pixel along each axis, for speed."""
_SPECKS_IN_AN_IMAGE = 256
"""The image's pixels over this are added to a size and a boundary, so that an empty mask has finite logarithms."""
_CONFIDENCE_OFFSET = 0.1
"""Added to a mean absolute margin, in logits, for the same reason."""


@dataclass
class SpreadModel:
    """A fitted ridge regression of the logarithm of ``|error| / spread`` on the cases' features.

    Attributes:
        mean: Each feature's mean over the fitted cases.
        scale: Each feature's standard deviation there.
        weights: The coefficients of the standardised features.
        pixels: The median number of pixels in the fitted cases' images.
        strength: How much of the factor is applied, from 0 for the plain spreads to 1.
    """

    mean: Tensor
    scale: Tensor
    weights: Tensor
    pixels: float
    strength: float = 1.0

    @staticmethod
    def fit(features: Tensor, error: Tensor, down: Tensor, up: Tensor, pixels: Tensor) -> tuple["SpreadModel", Tensor]:
        """Fit the regression.

        Args:
            features: ``(cases, FEATURES)``.
            error: Each case's truth minus its estimate.
            down: Its spread downwards, with the floor.
            up: Its spread upwards, with the floor.
            pixels: The number of pixels in its image.

        Returns:
            The model, and for each case the log factor that a model fitted without it would predict. The model is
            judged by those.
        """
        down, up = scale_spreads(down, up, log_factor=torch.zeros_like(down), strength=1)
        scores = torch.maximum(-error / down, error / up)
        typical_score = max(float(scores.median()), 0.1 * float(scores.mean()), 1e-12)  # the median may be 0
        target = (scores + _OFFSET_SHARE * typical_score).log()
        target = target - target.mean()

        mean = features.mean(0)
        scale = features.std(0).clamp(min=_MIN_FEATURE_SCALE)
        inputs = _standardise(features, mean, scale)
        inverse = torch.linalg.inv(inputs.T @ inputs + _RIDGE_PENALTY * torch.eye(FEATURES))
        weights = inverse @ inputs.T @ target

        # A ridge regression's leave-one-out predictions follow from its leverages, with no further fit.
        leverage = ((inputs @ inverse) * inputs).sum(1)
        left_out = (inputs @ weights - leverage * target) / (1 - leverage)
        return SpreadModel(mean, scale, weights, float(pixels.median())), left_out

    def apply(self, features: Tensor, down: Tensor, up: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the factor to some cases' spreads. The arguments are as in `fit`."""
        log_factor = (_standardise(features, self.mean, self.scale) * self.weights).sum(1)
        is_of_similar_size = (pixels / self.pixels).log().abs() <= math.log(_MAX_SIZE_RATIO)
        return scale_spreads(down, up, log_factor, self.strength * is_of_similar_size.double())


def scale_spreads(down: Tensor, up: Tensor, log_factor: Tensor, strength: float | Tensor) -> tuple[Tensor, Tensor]:
    """Multiply both spreads by ``exp(strength * log_factor)``, and draw them towards each other.

    They are drawn together because their ratio is noisier than their size. That leaves their product unchanged.
    """
    factor = (strength * log_factor).exp()
    balance = (up / down) ** (_BALANCE * strength)
    return down * factor * balance, up * factor / balance


def measure_traits(logit_map: LogitMap, region: Region) -> Tensor:
    """Take from each row's logits the sums on which the features rest.

    Returns:
        ``(rows, TRAITS)`` on the logits' device. The columns are the mask's pixels, the faces of its boundary, and the
        summed absolute margin inside the mask and outside it.
    """
    dims = len(logit_map.shape)
    stride = 2 if math.prod(logit_map.shape) > _MAX_FULLY_READ_PIXELS else 1
    sampled_pixels = (slice(None), slice(None)) + (slice(None, None, stride),) * dims
    margin = region.margin(logit_map.logits(logit_map.values[sampled_pixels])).float()
    mask = margin > 0
    margin = margin.nan_to_num(0, 0, 0)

    # Each sampled pixel stands for stride**dims pixels, but a face has one axis fewer.
    faces = torch.stack([count_on_device(mask.diff(dim=axis)) for axis in range(1, dims + 1)]).sum(0) / stride
    inside = margin.clamp(min=0).flatten(1).sum(1)
    outside = inside - margin.flatten(1).sum(1)
    return torch.stack([count_on_device(mask), faces, inside, outside], 1) * stride**dims


def compute_model_inputs(traits: Tensor, down: Tensor, up: Tensor, floor: Tensor, pixels: Tensor) -> Tensor:
    """Compute the regression's inputs for whole cases, as ``(cases, FEATURES)``.

    They are the logarithms of both spreads over the floor, of the mask's size and boundary in pixels, and of the mean
    confidence inside and outside the mask. None has a unit.
    """
    size, faces, inside, outside = traits.T
    speck = pixels / _SPECKS_IN_AN_IMAGE
    confidence_inside = inside / (size + 1) + _CONFIDENCE_OFFSET
    confidence_outside = outside.clamp(min=0) / ((pixels - size).clamp(min=0) + 1) + _CONFIDENCE_OFFSET
    columns = [down / floor, up / floor, size + speck, faces + speck, confidence_inside, confidence_outside]
    return torch.stack(columns, dim=1).log()


def _standardise(values: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    return ((values - mean) / scale).clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
