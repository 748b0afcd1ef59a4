"""The few numbers by which a case is compared with others, for its typicality and for weights."""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from lightning_compass._tensors import plain
from lightning_compass.measure.rows import LOGIT_MARKS, Rows
from lightning_compass.metrics.maps import LOGITS, LogitMap
from lightning_compass.store.behaviour import Conventions

_PLACE_MARKS = LOGIT_MARKS - 1
_PIXELS_MARKED = 2**14


def summed(logit_map: LogitMap | None, image: Tensor | None, conventions: Conventions) -> tuple[Tensor, Tensor]:
    """The logits summed over space, and the mean and spread of the image's channels. One of the two may be absent."""
    if image is None:
        assert logit_map is not None
        sums = _summed_logits(logit_map).cpu().nan_to_num(0, 0, 0)
        return sums, sums[:, :0]
    sums = torch.empty(len(image), 0) if logit_map is None else _summed_logits(logit_map)
    is_on_grid = logit_map is not None and image.shape[2:] == logit_map.shape
    has_channels = is_on_grid if conventions.channels_need_the_grid else image.ndim > 3
    found = torch.cat([sums.to(image.device), image_moments(image, has_channels)], dim=1).cpu().nan_to_num(0, 0, 0)
    return found[:, : sums.shape[1]], found[:, sums.shape[1] :]


def as_features(estimates: dict[str, Tensor]) -> Tensor:
    return torch.stack([estimates[name] for name in sorted(estimates)], dim=1).float().nan_to_num(0)


def with_estimates_as_features(rows: Rows) -> Rows:
    """A case with no image is known by its estimates alone."""
    estimates = {name: each.estimate for name, each in rows.measurements.items()}
    others = {kind: each for kind, each in rows.features.items() if kind != "image"}
    return replace(rows, features=others | {"latent": as_features(estimates)})


def image_moments(image: Tensor, has_channels: bool) -> Tensor:
    """Each channel's mean, and then each one's spread."""
    image = plain(image).reshape(len(image), image.shape[1] if has_channels else 1, -1).float()
    mean = image.mean(2)
    return torch.cat([mean, (image.norm(dim=2).square() / image.shape[2] - mean.square()).clamp(min=0).sqrt()], dim=1)


def _summed_logits(logit_map: LogitMap) -> Tensor:
    axes = tuple(range(2, logit_map.values.ndim))
    if logit_map.kind == LOGITS and logit_map.level is None and logit_map.values.dtype == torch.float32:
        return logit_map.values.sum(axes)
    return torch.stack([each.sum(axes) for each in logit_map.chunks()]).sum(0).float()


def logit_marks(logit_map: LogitMap, sums: Tensor) -> Tensor:
    """The mean logit, and a few numbers that change with where the highest scores lie. Rounding hardly moves them."""
    sample = logit_map.sample(_PIXELS_MARKED).float().nan_to_num(0, 0, 0)
    sample = sample[:, 1:].amax(1) - sample[:, 0] if logit_map.channels > 1 else sample[:, 0]
    peaks = (sample - sample.mean(1, keepdim=True)).clamp(min=0).cpu().double()
    places = peaks @ _irregular(peaks.shape[1]) / peaks.norm(dim=1, keepdim=True).clamp(min=1)
    return torch.cat([sums.abs().mean(1, keepdim=True) / math.prod(logit_map.shape), places.float()], dim=1)


def mask_marks(labels: Tensor) -> Tensor:
    """The same for a prediction with no scores."""
    sample = labels.flatten(2)[:, :, :: labels[0, 0].numel() // _PIXELS_MARKED | 1]
    logit_map = LogitMap((sample > 0).any(1, keepdim=True).float())
    return logit_marks(logit_map, logit_map.values.sum(2).cpu())


@lru_cache(maxsize=4)
def _irregular(length: int) -> Tensor:
    return torch.randn(length, _PLACE_MARKS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
