"""A factor on each case's spreads, learned from the errors of cases that do not calibrate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.region import Region

TRAITS, FEATURES = 4, 6
_PENALTY, _OFFSET, _BALANCE = 20.0, 0.5, 0.25
_MOST_PIXELS, _MOST_DEVIATIONS, _MOST_SIZE_RATIO = 2**16, 4.0, 4.0


@dataclass
class SpreadModel:
    """A ridge regression of the log of ``|error| / spread`` on `features`.

    ``strength`` runs from 0, the plain spreads, to 1. ``pixels`` is the typical size of the cases that it was fitted
    on; it leaves cases of quite another size alone, since patches say little about whole scans.
    """

    mean: Tensor
    scale: Tensor
    weights: Tensor
    pixels: float
    strength: float = 1.0

    @staticmethod
    def fit(features: Tensor, error: Tensor, down: Tensor, up: Tensor, pixels: Tensor) -> tuple["SpreadModel", Tensor]:
        """The model, and for each case what a model fitted without it predicts."""
        down, up = scaled(down, up, torch.zeros_like(down), 1)
        logit_map = torch.maximum(-error / down, error / up)
        target = (logit_map + _OFFSET * max(float(logit_map.median()), 0.1 * float(logit_map.mean()), 1e-12)).log()
        target = target - target.mean()
        mean, scale = features.mean(0), features.std(0).clamp(min=1e-3)
        rows = ((features - mean) / scale).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        inverse = torch.linalg.inv(rows.T @ rows + _PENALTY * torch.eye(FEATURES))
        weights, leverage = inverse @ rows.T @ target, ((rows @ inverse) * rows).sum(1)
        return SpreadModel(mean, scale, weights, float(pixels.median())), (rows @ weights - leverage * target) / (
            1 - leverage
        )

    def spreads(self, features: Tensor, down: Tensor, up: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
        rows = ((features - self.mean) / self.scale).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        applies = (pixels / self.pixels).log().abs() <= math.log(_MOST_SIZE_RATIO)
        return scaled(down, up, (rows * self.weights).sum(1), self.strength * applies.double())


def scaled(down: Tensor, up: Tensor, log_factor: Tensor, strength: float | Tensor) -> tuple[Tensor, Tensor]:
    """The two sides are also drawn towards each other: their ratio is noisier than their size."""
    factor, balance = (strength * log_factor).exp(), (up / down) ** (_BALANCE * strength)
    return down * factor * balance, up * factor / balance


def traits_of(logit_map: LogitMap, region: Region) -> Tensor:
    """``(cases, TRAITS)`` on the device, which add up over slices: the mask's pixels, its boundary, and the summed
    size of the logits inside and outside. A large map is read at every second pixel."""
    step = 2 if math.prod(logit_map.shape) > _MOST_PIXELS else 1
    margin = region.margin(
        logit_map.logits(logit_map.values[(slice(None),) * 2 + (slice(None, None, step),) * len(logit_map.shape)])
    ).float()
    mask, dims, margin = margin > 0, len(logit_map.shape), margin.nan_to_num(0, 0, 0)
    boundary = torch.stack([count_on_device(mask.diff(dim=axis)) for axis in range(1, dims + 1)]).sum(0) / step
    inside = margin.clamp(min=0).flatten(1).sum(1)
    return torch.stack([count_on_device(mask), boundary, inside, inside - margin.flatten(1).sum(1)], 1) * step**dims


def features(traits: Tensor, down: Tensor, up: Tensor, floor: Tensor, pixels: Tensor) -> Tensor:
    """Logs of both spreads, the size, the boundary, and the mean confidence inside and outside. None has a unit."""
    size, boundary, inside, outside = traits.T
    speck = pixels / 256
    confidence = inside / (size + 1) + 0.1, outside.clamp(min=0) / ((pixels - size).clamp(min=0) + 1) + 0.1
    return torch.stack([down / floor, up / floor, size + speck, boundary + speck, *confidence], dim=1).log()
