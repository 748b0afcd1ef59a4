"""A network's scores, and a step's labels, as maps from which a region's mask can be taken."""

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

LOGITS, SIGMOID, SOFTMAX = KINDS = ("logits", "sigmoid", "softmax")
BRIGHT = 255
"""In a picture of a mask, this is the structure and no label."""
# On the CPU a chunk stays in the cache. On a device, fewer and larger kernels pay.
_CHUNK_VALUES = {True: 2**19, False: 2**23}


@dataclass(frozen=True)
class LogitMap:
    """``values`` is ``(cases, channels, *spatial)``. ``level`` is the threshold at which the step cuts each channel,
    or ``None`` for the usual reading. ``votes`` are the masks of the networks or copies that the step averaged."""

    values: Tensor
    kind: str = LOGITS
    level: float | Tensor | None = None
    votes: tuple[Tensor, ...] = ()

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def rows(self, rows: slice) -> "LogitMap":
        level = self.level[rows] if isinstance(self.level, Tensor) and len(self.level) > 1 else self.level
        return LogitMap(self.values[rows], self.kind, level, tuple(each[rows] for each in self.votes))

    def logits(self, values: Tensor | None = None) -> Tensor:
        """In at least float32, and zero at the threshold. ``values`` is a part of the map; by default all of it."""
        values = self.values if values is None else values
        values = values if values.dtype == torch.float64 else values.float()
        if self.level is None:
            return self._to_logits(values)
        level = torch.as_tensor(self.level, dtype=values.dtype).to(values.device)
        level = level.view(*level.shape[:2], *[1] * (values.ndim - 2)) if level.ndim else level
        if self.kind != LOGITS and not isinstance(self.level, Tensor) and self.level >= 1:  # a sum of probabilities
            return self._to_logits(values / (2 * level))
        return self._to_logits(values) - self._to_logits(level)

    def chunks(self) -> Iterator[Tensor]:
        """The logits a slab at a time, so that no copy of them all is made."""
        slab = self.values[:, :, :1].numel()
        for values in self.values.split(max(1, _CHUNK_VALUES[self.values.is_cpu] // slab), dim=2):
            yield self.logits(values)

    def sample(self, size: int) -> Tensor:
        """The logits at about ``size`` evenly spread pixels, as ``(cases, channels, pixels)``."""
        pixels = math.prod(self.shape)
        step = pixels // size | 1
        if self.values.is_contiguous():
            return self.logits(self.values.flatten(2)[:, :, ::step])
        places: Any = (..., *torch.unravel_index(torch.arange(0, pixels, step), self.shape))
        return self.logits(self.values[places])

    def chances(self, size: int) -> Tensor:
        """A `sample` as probabilities, in which a threshold counts as one half."""
        logits = self.sample(size).float()
        return logits.softmax(1) if self.channels > 1 and self.level is None else logits.sigmoid()

    def region(self, region: Region) -> Region:
        """The channels of these scores that speak for a region of the prediction."""
        if region.classes is not None and region.classes[-1] >= max(self.channels, 2):
            region = replace(region, classes=None)
        if self.level is not None and region.is_softmax(self.channels):
            return Region(region.channels(self.channels), "sigmoid", region.ignore_index)
        return region

    def mask(self, region: Region) -> Tensor:
        return torch.cat([region.margin(logits) > 0 for logits in self.chunks()], dim=1)

    def _to_logits(self, values: Tensor) -> Tensor:
        if self.kind == LOGITS:
            return values
        limits = torch.finfo(values.dtype)
        if self.kind == SOFTMAX and self.level is None:
            return values.clamp(min=limits.tiny).log()
        values = values.clamp(limits.tiny, 1 - limits.eps)
        return values.log() - (-values).log1p()


@dataclass(frozen=True)
class LabelMap:
    """``values`` is ``(cases, 1, *spatial)`` labels, or has a plane for each class.

    ``channels`` counts the network's classes, and ``is_binary`` says that the step picked one structure from them.
    ``known_counts`` is ``(cases, channels)``, if the labels have been counted already.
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
        return self.values.shape[1] == 1 and self.channels > 2 and not self.is_binary

    def rows(self, rows: slice) -> "LabelMap":
        return replace(self, values=self.values[rows], known_counts=None)

    def mask(self, region: Region) -> Tensor:
        planes = self.values.shape[1]
        if planes > 1:
            dropped = self.channels - planes  # the background, if the step leaves it out
            inside = region.channels(self.channels)
            if inside[0] < dropped:
                raise Unreadable("The step's mask has no plane for class 0. Measure other classes, or return it too.")
            return torch.stack([_is_set(self.values[:, each - dropped]) for each in inside]).any(0)
        labels = self.values[:, 0]
        if not self.holds_labels:
            is_background = region.is_softmax(self.channels) and region.channels(self.channels) == (0,)
            return ~_is_set(labels) if is_background else _is_set(labels)
        if region.classes is None:
            return labels > 0
        return reduce(torch.logical_or, (labels == each for each in region.channels(self.channels)))

    def cutout(self, region: Region) -> Cutout:
        """The first case's region, on the CPU."""
        if not self.holds_labels or not self.values.is_cpu or self.values.is_floating_point():
            return Cutout.of(self.mask(region)[0].cpu().numpy())
        return self._boxes.cutout(None if region.classes is None else region.channels(self.channels))

    @cached_property
    def _boxes(self) -> LabelBoxes:
        return LabelBoxes(self.values[0, 0].numpy())

    def counts(self, regions: Sequence[Region]) -> Tensor:
        """Pixels as ``(cases, regions)``, on the CPU."""
        if not self.holds_labels:
            return torch.stack([count_on_device(self.mask(region)) for region in regions], dim=1).cpu()
        histogram = self._histogram().cpu() if self.known_counts is None else self.known_counts
        if histogram[:, self.channels :].any():
            raise Unreadable(
                f"The step's label map holds values besides the network's classes, 0 to {self.channels - 1}. Return "
                "the classes themselves, and resize them by nearest neighbour."
            )
        inside = [range(1, self.channels) if each.classes is None else each.channels(self.channels) for each in regions]
        return torch.from_numpy(np.stack([histogram.numpy()[:, list(each)].sum(1) for each in inside], axis=1))

    def _histogram(self) -> Tensor:
        """A column for each class, and a last one for any other value."""
        total = torch.zeros(len(self.values), self.channels + 1, dtype=torch.int64, device=self.values.device)
        for values in self.values.split(max(1, _CHUNK_VALUES[self.values.is_cpu] // self.values[:, :, :1].numel()), 2):
            labels = values.flatten(1).long()
            if values.is_floating_point():
                labels = labels.masked_fill(labels != values.flatten(1), -1)
            total += histogram(
                labels.clamp(max=self.channels).masked_fill_(labels < 0, self.channels), self.channels + 1
            )
        return total


def count_dims(shape: Sequence[int]) -> int:
    """Of a mask with this spatial shape. A picture may have a third axis of one pixel."""
    return 2 if tuple(shape[2:]) == (1,) else len(shape)


def label_map_of(values: Tensor, highest_class: int) -> LabelMap:
    """For labels that have no scores to say how many classes there are. The metrics name up to ``highest_class``."""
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
            "or cut them."
        )
    return LabelMap(values, 2, is_binary=True)


def histogram(labels: Tensor, bins: int) -> Tensor:
    """Counts of each row's labels, with no transfer to the host."""
    if labels.is_cpu:
        return torch.stack([row.bincount(minlength=bins) for row in labels])
    counts = torch.zeros(len(labels), bins, dtype=torch.int32, device=labels.device)
    return counts.scatter_add_(1, labels, torch.ones_like(labels, dtype=torch.int32)).long()


def _is_set(values: Tensor) -> Tensor:
    return values if values.dtype == torch.bool else values > 0.5 if values.is_floating_point() else values > 0
