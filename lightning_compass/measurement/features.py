"""The few numbers by which a case is compared with others, for its typicality and for weights."""

import torch
from torch import Tensor

from lightning_compass.inputs.trees import plain
from lightning_compass.metrics.maps import LOGITS, ScoreMap
from lightning_compass.prediction import Prediction
from lightning_compass.store.behaviour import Conventions


def summed(prediction: Prediction, conventions: Conventions) -> tuple[Tensor, Tensor]:
    """The logits summed over space, if there are any; and the mean and spread of the image's channels."""
    scores, image = prediction.scores, plain(prediction.batch.main_tensor)[prediction.rows]
    sums = torch.empty(len(image), 0) if scores is None else _summed_logits(scores)
    is_on_grid = scores is not None and image.shape[2:] == scores.shape
    has_channels = is_on_grid if conventions.channels_need_the_grid else image.ndim > 3
    found = torch.cat([sums.to(image.device), image_moments(image, has_channels)], dim=1).cpu().nan_to_num(0, 0, 0)
    return found[:, : sums.shape[1]], found[:, sums.shape[1] :]


def as_features(estimates: dict[str, Tensor]) -> Tensor:
    return torch.stack([estimates[name] for name in sorted(estimates)], dim=1).float().nan_to_num(0)


def image_moments(image: Tensor, has_channels: bool) -> Tensor:
    """Each channel's mean, and then each one's spread."""
    image = plain(image).reshape(len(image), image.shape[1] if has_channels else 1, -1).float()
    mean = image.mean(2)
    return torch.cat([mean, (image.norm(dim=2).square() / image.shape[2] - mean.square()).clamp(min=0).sqrt()], dim=1)


def _summed_logits(scores: ScoreMap) -> Tensor:
    axes = tuple(range(2, scores.values.ndim))
    if scores.kind == LOGITS and scores.level is None and scores.values.dtype == torch.float32:
        return scores.values.sum(axes)
    return torch.stack([each.sum(axes) for each in scores.chunks()]).sum(0).float()
