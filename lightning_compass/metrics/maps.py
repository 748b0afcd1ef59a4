"""Holding a prediction in one of two forms, from either of which a region's mask can be taken.

A `LogitMap` has the network's output before binarisation, so it can be perturbed. A `LabelMap` has only the result.
Neither copies its values, which may fill most of a device's memory.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.boxes import Cutout, LabelBoxes
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Unreadable

# What the values of a `LogitMap` are.
LOGITS = "logits"
SIGMOID = "sigmoid"
SOFTMAX = "softmax"
KINDS = (LOGITS, SIGMOID, SOFTMAX)
BRIGHT = 255
"""In a picture of a mask, this is the structure and no label."""
MAX_OVERSHOOT = 0.45
"""How far cubic interpolation can take probabilities beyond 0..1."""
_MAX_SOFTMAX_ROUNDING = 0.02
"""Probabilities are a softmax if their sum is this close to 1 at every pixel, which allows for half precision."""
# On the CPU a chunk stays in the cache. On a device, fewer and larger kernels pay.
_CHUNK_VALUES_ON_CPU = 2**19
_CHUNK_VALUES_ON_DEVICE = 2**23


@dataclass(frozen=True)
class LogitMap:
    """Some cases' logits or probabilities, which its methods always give as logits.

    Attributes:
        values: ``(cases, channels, *spatial)``.
        kind: What they are. It is one of `KINDS`.
        threshold: The value at which the step binarises each channel, which may differ by case and channel. It is
            ``None`` for the usual reading: a probability of one half, or an ``argmax``.
        member_masks: The masks of the networks or flipped copies that the step averaged.
    """

    values: Tensor
    kind: str = LOGITS
    threshold: float | Tensor | None = None
    member_masks: tuple[Tensor, ...] = ()

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def rows(self, rows: slice) -> "LogitMap":
        """Return some of the cases."""
        threshold = self.threshold
        if isinstance(threshold, Tensor) and len(threshold) > 1:
            threshold = threshold[rows]
        return LogitMap(self.values[rows], self.kind, threshold, tuple(mask[rows] for mask in self.member_masks))

    def logits(self, values: Tensor | None = None) -> Tensor:
        """Return logits in at least float32, with 0 at the threshold. ``values`` is a part of the map, or else all."""
        if values is None:
            values = self.values
        if values.dtype != torch.float64:
            values = values.float()
        if self.threshold is None:
            return self._to_logits(values)

        threshold = torch.as_tensor(self.threshold, dtype=values.dtype).to(values.device)
        if threshold.ndim:
            threshold = threshold.view(*threshold.shape[:2], *[1] * (values.ndim - 2))
        if self.kind != LOGITS and not isinstance(self.threshold, Tensor) and self.threshold >= 1:
            # The values are a sum of probabilities.
            return self._to_logits(values / (2 * threshold))
        return self._to_logits(values) - self._to_logits(threshold)

    def chunks(self) -> Iterator[Tensor]:
        """Yield the logits a slab at a time, so that no copy of them all is made."""
        for values in _split_into_chunks(self.values):
            yield self.logits(values)

    def sample(self, size: int) -> Tensor:
        """Return the logits at about ``size`` evenly spread pixels, as ``(cases, channels, pixels)``."""
        pixels = math.prod(self.shape)
        step = pixels // size | 1  # an odd step does not keep to a few columns
        if self.values.is_contiguous():
            return self.logits(self.values.flatten(2)[:, :, ::step])
        indices: Any = (..., *torch.unravel_index(torch.arange(0, pixels, step), self.shape))
        return self.logits(self.values[indices])

    def sample_probabilities(self, size: int) -> Tensor:
        """Return a `sample` as probabilities, in which a threshold counts as one half."""
        logits = self.sample(size).float()
        if self.channels > 1 and self.threshold is None:
            return logits.softmax(1)
        return logits.sigmoid()

    def region(self, region: Region) -> Region:
        """Return the channels of these logits that speak for a region of the prediction."""
        if region.classes is not None and region.classes[-1] >= max(self.channels, 2):
            region = replace(region, classes=None)  # the step gave the labels, so all of the foreground stands for it
        if self.threshold is not None and region.is_softmax(self.channels):  # each channel is thresholded by itself
            return Region(region.channels(self.channels), "sigmoid", region.ignore_index)
        return region

    def mask(self, region: Region) -> Tensor:
        """Binarise the logits into the region's masks, ``(cases, *spatial)``."""
        return torch.cat([region.margin(logits) > 0 for logits in self.chunks()], dim=1)

    def _to_logits(self, values: Tensor) -> Tensor:
        if self.kind == LOGITS:
            return values
        limits = torch.finfo(values.dtype)
        if self.kind == SOFTMAX and self.threshold is None:
            return values.clamp(min=limits.tiny).log()
        values = values.clamp(limits.tiny, 1 - limits.eps)
        return values.log() - (-values).log1p()


@dataclass(frozen=True)
class LabelMap:
    """Some cases' binarised predictions.

    Attributes:
        values: Labels ``(cases, 1, *spatial)``, or a plane for each class, ``(cases, planes, *spatial)``.
        channels: The number of the network's classes.
        is_binary: The step picked one structure from them, so the values are no class numbers.
        known_counts: Each class's pixels, ``(cases, channels)``, if they have been counted already.
    """

    values: Tensor
    channels: int
    is_binary: bool = False
    known_counts: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    @property
    def holds_labels(self) -> bool:
        """Whether the values are class numbers, and not planes or one binary mask."""
        return self.values.shape[1] == 1 and self.channels > 2 and not self.is_binary

    def rows(self, rows: slice) -> "LabelMap":
        return replace(self, values=self.values[rows], known_counts=None)

    def mask(self, region: Region) -> Tensor:
        """Return the region's boolean masks, ``(cases, *spatial)``."""
        planes = self.values.shape[1]
        if planes > 1:
            dropped = self.channels - planes  # the background, if the step leaves it out
            inside = region.channels(self.channels)
            if inside[0] < dropped:
                raise Unreadable("The step's mask has no plane for class 0. Measure other classes, or return it too.")
            return torch.stack([_is_set(self.values[:, channel - dropped]) for channel in inside]).any(0)
        labels = self.values[:, 0]
        if not self.holds_labels:
            is_background = region.is_softmax(self.channels) and region.channels(self.channels) == (0,)
            if is_background:
                return ~_is_set(labels)
            return _is_set(labels)
        if region.classes is None:
            return labels > 0
        return reduce(torch.logical_or, (labels == channel for channel in region.channels(self.channels)))

    def cutout(self, region: Region) -> Cutout:
        """Return the first case's region, on the CPU."""
        if not self.holds_labels or not self.values.is_cpu or self.values.is_floating_point():
            return Cutout.of(self.mask(region)[0].cpu().numpy())
        return self._boxes.cutout(None if region.classes is None else region.channels(self.channels))

    @cached_property
    def _boxes(self) -> LabelBoxes:
        return LabelBoxes(self.values[0, 0].numpy())

    def counts(self, regions: Sequence[Region]) -> Tensor:
        """Count each region's pixels, as ``(cases, regions)`` on the CPU."""
        if not self.holds_labels:
            return torch.stack([count_on_device(self.mask(region)) for region in regions], dim=1).cpu()
        by_class = self.known_counts
        if by_class is None:
            by_class = self._count_classes().cpu()
        if by_class[:, self.channels :].any():
            raise Unreadable(
                f"The step's label map holds values besides the network's classes, 0 to {self.channels - 1}. Return "
                "the classes themselves, and resize them by nearest neighbour."
            )
        by_region = []
        for region in regions:
            classes = range(1, self.channels) if region.classes is None else region.channels(self.channels)
            by_region.append(by_class.numpy()[:, list(classes)].sum(1))
        return torch.from_numpy(np.stack(by_region, axis=1))

    def _count_classes(self) -> Tensor:
        """Count each case's pixels, with a column for each class and a last one for any other value."""
        other = self.channels
        total = torch.zeros(len(self.values), other + 1, dtype=torch.int64, device=self.values.device)
        for values in _split_into_chunks(self.values):
            labels = values.flatten(1).long()
            if values.is_floating_point():
                labels = labels.masked_fill(labels != values.flatten(1), -1)
            total += count_labels(labels.clamp(max=other).masked_fill_(labels < 0, other), other + 1)
        return total


def fits_probabilities(lowest: float, highest: float) -> bool:
    """Return whether values with these extremes can be probabilities, which may have been interpolated."""
    return lowest >= -MAX_OVERSHOOT and highest <= 1 + MAX_OVERSHOOT


def sums_to_one(probabilities: Tensor) -> bool:
    """Return whether the channels of ``(cases, channels, *spatial)`` sum to 1 at every pixel, as a softmax's do."""
    channel_sums = probabilities.detach().sum(1, dtype=torch.float32)
    return bool((channel_sums - 1).abs().max() < _MAX_SOFTMAX_ROUNDING)


def count_dims(shape: Sequence[int]) -> int:
    """Count the dimensions of a mask with this spatial shape. A picture may have a third axis of one pixel."""
    if tuple(shape[2:]) == (1,):
        return 2
    return len(shape)


def build_label_map(values: Tensor, highest_class: int) -> LabelMap:
    """Wrap labels that have no logits to say how many classes there are. The metrics name up to ``highest_class``."""
    if values.shape[1] > 1:
        return LabelMap(values, values.shape[1])
    top = int(values.max())
    if values.dtype == torch.bool:
        return LabelMap(values, max(highest_class + 1, 2), is_binary=True)
    if top != BRIGHT or highest_class > 1:
        return LabelMap(values, max(top + 1, highest_class + 1, 3))
    if ((values > 0) & (values < BRIGHT)).any():
        raise Unreadable(
            f"The prediction holds greys between 0 and {BRIGHT}, so it is not a mask. Return probabilities as floats, "
            "or binarise them."
        )
    return LabelMap(values, 2, is_binary=True)


def count_labels(labels: Tensor, bins: int) -> Tensor:
    """Count each row's labels into so many bins, with no transfer to the host."""
    if labels.is_cpu:
        return torch.stack([row.bincount(minlength=bins) for row in labels])
    counts = torch.zeros(len(labels), bins, dtype=torch.int32, device=labels.device)
    return counts.scatter_add_(1, labels, torch.ones_like(labels, dtype=torch.int32)).long()


def _is_set(values: Tensor) -> Tensor:
    if values.dtype == torch.bool:
        return values
    if values.is_floating_point():
        return values > 0.5
    return values > 0


def _split_into_chunks(values: Tensor) -> Sequence[Tensor]:
    """Split ``(cases, channels, *spatial)`` along its first spatial axis, into views of a handy size."""
    chunk_values = _CHUNK_VALUES_ON_CPU if values.is_cpu else _CHUNK_VALUES_ON_DEVICE
    plane_values = values[:, :, :1].numel()
    return values.split(max(1, chunk_values // plane_values), dim=2)
