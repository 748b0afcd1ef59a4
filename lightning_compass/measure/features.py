"""The few numbers by which a case is compared with other cases.

*Features* say what kind of case it is, for its typicality and for the weights under a shift. They are its logits summed
over space, its image's moments and its estimates. *Marks* say where its mask lies, which tells whether two rows of one
image are the same prediction read twice, or answers to two prompts.
"""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.rows import LOGIT_MARKS, Rows
from lightning_compass.metrics.maps import LOGITS, LogitMap
from lightning_compass.store.behaviour import Conventions

_PROJECTED_MARKS = LOGIT_MARKS - 1
"""All marks but the first are random projections."""
_PIXELS_FOR_MARKS = 2**14
"""The marks are taken from about this many evenly spread pixels, so that their cost does not grow with the scan."""


def summarise_inputs(
    logit_map: LogitMap | None, image: Tensor | None, conventions: Conventions
) -> tuple[Tensor, Tensor]:
    """Sum the logits over space, and take the image's moments. At least one of the two must be there.

    Returns:
        The sums ``(rows, channels)`` and the moments ``(rows, 2 * image channels)``, on the CPU and with 0 for any
        value that is not finite. The one whose input is absent has no columns.
    """
    if image is None:
        assert logit_map is not None
        sums = _sum_logits(logit_map).cpu().nan_to_num(0, 0, 0)
        return sums, sums[:, :0]

    sums = torch.empty(len(image), 0) if logit_map is None else _sum_logits(logit_map)
    if conventions.channels_need_the_grid:
        has_channels = logit_map is not None and image.shape[2:] == logit_map.shape
    else:
        has_channels = image.ndim > 3
    both = torch.cat([sums.to(image.device), compute_image_moments(image, has_channels)], dim=1)
    both = both.cpu().nan_to_num(0, 0, 0)  # one transfer
    return both[:, : sums.shape[1]], both[:, sums.shape[1] :]


def stack_estimates(estimates: dict[str, Tensor]) -> Tensor:
    """Stack the metrics' estimates as features ``(rows, metrics)``, in the order of their names and with 0 for NaN."""
    return torch.stack([estimates[name] for name in sorted(estimates)], dim=1).float().nan_to_num(0)


def with_estimates_as_features(rows: Rows) -> Rows:
    """Return the rows with the features of cases that have no image, which are known by their estimates alone."""
    estimates = {name: measurement.estimate for name, measurement in rows.measurements.items()}
    features = dict(rows.features)
    features.pop("image", None)
    features["latent"] = stack_estimates(estimates)
    return replace(rows, features=features)


def compute_image_moments(image: Tensor, has_channels: bool) -> Tensor:
    """Compute each channel's mean and then each one's standard deviation, as ``(rows, 2 * channels)``."""
    channels = image.shape[1] if has_channels else 1
    values = as_plain_tensor(image).reshape(len(image), channels, -1).float()
    mean = values.mean(2)
    mean_square = values.norm(dim=2).square() / values.shape[2]
    deviation = (mean_square - mean.square()).clamp(min=0).sqrt()
    return torch.cat([mean, deviation], dim=1)


def compute_logit_marks(logit_map: LogitMap, sums: Tensor) -> Tensor:
    """Compute a few numbers that differ between two predictions of one image, and that rounding hardly changes.

    Args:
        logit_map: The logits.
        sums: Their sums over space, as ``(rows, channels)`` on the CPU.

    Returns:
        ``(rows, LOGIT_MARKS)``. The first column is the size of the mean logit. The others are fixed random projections
        of the foreground's peaks, and so change with where those lie.
    """
    sample = logit_map.sample(_PIXELS_FOR_MARKS).float().nan_to_num(0, 0, 0)
    foreground = sample[:, 0]
    if logit_map.channels > 1:
        foreground = sample[:, 1:].amax(1) - sample[:, 0]
    peaks = (foreground - foreground.mean(1, keepdim=True)).clamp(min=0).cpu().double()
    projections = peaks @ _make_projection(peaks.shape[1]) / peaks.norm(dim=1, keepdim=True).clamp(min=1)
    mean_logit = sums.abs().mean(1, keepdim=True) / math.prod(logit_map.shape)
    return torch.cat([mean_logit, projections.float()], dim=1)


def compute_mask_marks(labels: Tensor) -> Tensor:
    """Compute the same marks for a prediction that has no logits, from its foreground."""
    stride = labels[0, 0].numel() // _PIXELS_FOR_MARKS | 1  # an odd stride does not stay in one column
    sample = labels.flatten(2)[:, :, ::stride]
    foreground = LogitMap((sample > 0).any(1, keepdim=True).float())
    return compute_logit_marks(foreground, foreground.values.sum(2).cpu())


def _sum_logits(logit_map: LogitMap) -> Tensor:
    """Sum the logits over space. Values that must first be turned into logits go a slab at a time."""
    spatial_axes = tuple(range(2, logit_map.values.ndim))
    are_plain_logits = logit_map.kind == LOGITS and logit_map.threshold is None
    if are_plain_logits and logit_map.values.dtype == torch.float32:
        return logit_map.values.sum(spatial_axes)
    return torch.stack([logits.sum(spatial_axes) for logits in logit_map.chunks()]).sum(0).float()


@lru_cache(maxsize=4)
def _make_projection(length: int) -> Tensor:
    """Make a random matrix that is the same in every process, without touching the user's random state."""
    return torch.randn(length, _PROJECTED_MARKS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
