"""Reading true masks in the forms that people store them. What is ambiguous is refused."""

from functools import reduce

import torch
from torch import Tensor

from lightning_compass.metrics.region import Region

_REMEDY = "Pass target= to return masks in a plain form."
_FULL_SCALES = (1, 255, 65535)


def read_mask(target: Tensor, region: Region, logits_shape: torch.Size) -> Tensor:
    """The region's true pixels as ``(batch, *spatial)`` booleans. Ignored pixels are outside it."""
    channels = logits_shape[1]
    target = _channels_first(target, logits_shape)
    if region.ignore_index is not None:
        target = target.masked_fill(target.float() == region.ignore_index, 0)  # in uint8, -1 would wrap to 255
    is_softmax = region.is_softmax(channels)
    if target.shape[1] == 3 and (channels == 1 or is_softmax) and _is_grey(target, is_exact=channels > 2):
        target = target[:, :1]
    inside = list(region.channels(channels))

    if target.shape[1] == 1:
        if channels == 1:
            return _binary(target)[:, 0]
        if not is_softmax:
            raise ValueError(
                f"The logits have {channels} independent channels but the mask has one, so it is unclear which label "
                "each channel predicts. Pass target= to return one mask channel for each."
            )
        labels = _binary(target) if channels == 2 else _labels(target, channels)
        return reduce(torch.logical_or, (labels[:, 0] == each for each in inside))
    if target.shape[1] == channels or (channels, target.shape[1]) == (1, 2):
        planes = _binary(target)
        if is_softmax or channels == 1:
            _check_one_hot(planes, may_be_unlabelled=region.ignore_index is not None)
        return planes[:, 1] if channels == 1 else planes[:, inside].any(1)
    raise ValueError(
        f"The mask has {target.shape[1]} channels, which are not one grey image, and the logits have {channels}. "
        + _REMEDY
    )


def _channels_first(target: Tensor, logits_shape: torch.Size) -> Tensor:
    if target.ndim == len(logits_shape) - 1:
        return target[:, None]
    if target.ndim != len(logits_shape):
        raise ValueError(f"A mask of shape {tuple(target.shape)} cannot match logits {tuple(logits_shape)}. {_REMEDY}")
    is_last = target.shape[2:] != logits_shape[2:] and target.shape[1:-1] == logits_shape[2:]
    return target.movedim(-1, 1) if is_last else target


def _is_grey(target: Tensor, is_exact: bool) -> bool:
    """Whether three channels are one image. JPEG leaves them slightly apart, which labels cannot afford."""
    values = target.float()
    return bool((values.amax(1) - values.amin(1)).max() <= (0 if is_exact else 0.15 * values.max()))


def _binary(target: Tensor) -> Tensor:
    """Cut each case at half of its full scale, which puts grey edges and JPEG noise on the right side."""
    if target.dtype == torch.bool:
        return target
    rows = target.flatten(1).float()
    lows, peaks = rows.amin(1).tolist(), rows.amax(1).tolist()
    scales = [next((scale for scale in _FULL_SCALES if peak <= 1.5 * scale), _FULL_SCALES[-1]) for peak in peaks]
    # A faint case is an empty mask with noise only if another case shows that the masks are this bright.
    proven = {scale for scale, peak in zip(scales, peaks, strict=True) if peak > scale / 2} | {1}
    is_divided_twice = abs(max(peaks) * 255 - 1) < 1e-2  # a 0/1 file, read as if it were 0/255
    for low, peak, scale in zip(lows, peaks, scales, strict=True):
        if low < -0.5:
            raise ValueError(f"The mask holds the value {low:g}. If it marks unlabelled pixels, set ignore_index.")
        if scale not in proven or is_divided_twice:
            raise ValueError(
                f"The mask's values reach {max(peaks) if is_divided_twice else peak:g}, which is neither 0/1 nor "
                "0/255, but the network predicts one structure. If that value marks unlabelled pixels, set "
                f"ignore_index. {_REMEDY}"
            )
    full = rows.new_tensor(scales)[:, None]
    if max(scales) > 1:
        _refuse_three_labels(rows, full)
    return (rows > full / 2).view(target.shape)


def _refuse_three_labels(rows: Tensor, full: Tensor) -> None:
    """Edges and noise take many grey values on few pixels. One value (0/1/255, 0/128/255) is a third label."""
    is_grey = (rows > 0) & (rows < full)
    darkest, lightest = rows.masked_fill(~is_grey, torch.inf).amin(1), (rows * is_grey).amax(1)
    bright = (rows == full).sum(1)
    is_label = (darkest == lightest) & (full[:, 0] > 1) & ((lightest < 16) | (is_grey.sum(1) > bright))
    if is_label.any():
        raise ValueError(
            f"The mask holds the label {float(lightest[is_label][0]):g} besides 0 and {float(full.max()):g}, so it is "
            f"unclear which is the structure. If one marks unlabelled pixels, set ignore_index. {_REMEDY}"
        )


def _labels(target: Tensor, channels: int) -> Tensor:
    labels = target.float()
    is_stray = (labels < 0) | (labels >= channels) | (labels != labels.round())
    if is_stray.any():
        raise ValueError(
            f"The mask holds the value {float(labels[is_stray][0]):g}, but the classes are 0 to {channels - 1}. "
            f"If it marks unlabelled pixels, set ignore_index; resize label maps by nearest neighbour. {_REMEDY}"
        )
    return labels


def _check_one_hot(planes: Tensor, may_be_unlabelled: bool) -> None:
    claims = planes.sum(1, dtype=torch.int16)
    # Interpolation leaves a few pixels unclaimed where classes meet; a missing background leaves most of them.
    if (claims > 1).any() or (not may_be_unlabelled and (claims == 0).float().mean() > 0.05):
        raise ValueError(
            "The mask's channels overlap or leave pixels with no class, so they are not the classes of a softmax. "
            "For a multi-label network pass activation='sigmoid' to the metric; for unlabelled pixels set ignore_index."
        )
