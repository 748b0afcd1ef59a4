"""Counting every region's pixels in one sweep over the logits, as they are and perturbed by the probe each way.

Adding ``b`` to a region's logits marks the pixels whose margin exceeds ``-b``. So no perturbed copy of the logits is
needed, only a comparison with another threshold. With a hundred classes even that is slow, and `_ClassSweep` does them
all at once.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.maps import LabelMap, LogitMap, count_labels
from lightning_compass.metrics.region import Region

_MIN_CLASSES_TO_SHARE = 3
"""From this many classes, one sweep for all is quicker than a mask for each."""


def count_regions(logit_map: LogitMap, regions: Sequence[Region], probes: Tensor | None = None) -> Tensor:
    """Return pixel counts ``(perturbations, cases, regions)``, left on the device.

    The first perturbation is 0. With ``probes``, which is ``(cases, regions)``, minus and plus the probe follow.
    """
    values = logit_map.values
    perturbations = torch.zeros(1, len(values), len(regions), dtype=torch.float64)
    if probes is not None:
        perturbations = torch.stack([perturbations[0], -probes, probes])
    dtype = torch.float64 if values.dtype == torch.float64 else torch.float32
    thresholds = round_down(-perturbations, dtype).to(values.device)

    region_of_class = _find_single_classes(regions, logit_map.channels)
    other_regions = [index for index in range(len(regions)) if index not in region_of_class.values()]
    sweep = None
    if region_of_class:
        columns = [region_of_class.get(channel, 0) for channel in range(logit_map.channels)]
        sweep = _ClassSweep(thresholds[:, :, columns])

    counts = torch.zeros(thresholds.shape, dtype=torch.int64, device=values.device)
    by_case = (-1,) + (1,) * len(logit_map.shape)
    for logits in logit_map.chunks():
        for index in other_regions:
            margin = regions[index].margin(logits)
            for perturbation, threshold in enumerate(thresholds[:, :, index]):
                counts[perturbation, :, index] += count_on_device(margin > threshold.view(by_case))
        if sweep is not None:
            sweep.add(logits.flatten(2))
    if sweep is not None:
        counts[:, :, list(region_of_class.values())] = sweep.counts()[:, :, list(region_of_class)]
    # A tie counts for the lower channel, which a perturbation of 0 must not undo.
    return torch.where(thresholds == 0, counts[:1], counts)


def _find_single_classes(regions: Sequence[Region], channels: int) -> dict[int, int]:
    """Map each class of a softmax that is a region by itself to that region's index, if there are enough to share."""
    region_of_class = {}
    for index, region in enumerate(regions):
        if region.is_softmax(channels) and region.classes is not None and len(region.channels(channels)) == 1:
            region_of_class[region.classes[0]] = index
    if len(region_of_class) < _MIN_CLASSES_TO_SHARE:
        return {}
    return region_of_class


def round_down(thresholds: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert thresholds to a coarser type so that ``margin > rounded`` is exactly ``margin - threshold > 0``."""
    rounded = thresholds.to(dtype)
    return torch.where(rounded > thresholds, rounded.nextafter(rounded.new_tensor(-torch.inf)), rounded)


def as_labels_if_quicker(mask: LogitMap | LabelMap, regions: Sequence[Region]) -> LogitMap | LabelMap:
    """Take the ``argmax`` of a softmax with several measured classes, which is quicker than a mask for each."""
    if isinstance(mask, LabelMap) or mask.threshold is not None or mask.channels <= 2:
        return mask
    are_classes = all(region.is_softmax(mask.channels) for region in regions)
    if are_classes and len(set(regions)) >= _MIN_CLASSES_TO_SHARE:
        return compute_argmax(mask)
    return mask


def compute_argmax(logit_map: LogitMap) -> LabelMap:
    """Take the ``argmax`` over the channels, in a byte a pixel if that will do."""
    dtype = torch.uint8 if logit_map.channels < 256 else torch.int32
    slabs = []
    for logits in logit_map.chunks():
        rows = logits.flatten(2)
        winners = _best_and_winners(rows, torch.empty_like(rows))[1]
        slabs.append(winners.to(dtype).view(len(logits), 1, *logits.shape[2:]))
    return LabelMap(torch.cat(slabs, dim=2), logit_map.channels)


def _best_and_winners(logits: Tensor, buffer: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's highest logit, and the lowest channel that has it.

    ``logits`` is ``(cases, channels, pixels)``.

    This is ``max`` with its indices, which torch does not vectorise on the CPU. Each channel that equals the best gets
    a priority that falls with its number, and the highest priority names the winner.
    """
    channels = logits.shape[1]
    priority = torch.arange(channels, 0, -1, dtype=logits.dtype, device=logits.device)[:, None]
    best = logits.amax(1, keepdim=True)
    first = torch.eq(logits, best, out=buffer).mul_(priority).amax(1)
    return best, (channels - first).long().clamp_(max=channels - 1)


class _ClassSweep:
    """Counts all classes of a softmax at once. A class's margin is its gap to the winner, or the winner's lead.

    Comparisons write floats into a buffer, because sums and maxima of floats are vectorised on the CPU, and ``argmax``
    and sums of booleans are not.

    Args:
        thresholds: Those of the margin, ``(perturbations, cases, channels)``, as in `count_regions`.
    """

    def __init__(self, thresholds: Tensor) -> None:
        self._thresholds = thresholds
        self._channels = thresholds.shape[2]
        # For each case and class: the pixels that it wins, those that it keeps when it is lowered, and those that it
        # gains when it is raised.
        self._wins = torch.zeros(thresholds.shape[1:], dtype=torch.int64, device=thresholds.device)
        self._keeps = torch.zeros_like(self._wins)
        self._gains = torch.zeros_like(self._wins)
        self._buffer = thresholds.new_empty(0)

    def add(self, logits: Tensor) -> None:
        """Count some more pixels, ``(cases, channels, pixels)``."""
        if self._buffer.shape != logits.shape:
            self._buffer = logits.new_empty(logits.shape)
        best, winners = _best_and_winners(logits, self._buffer)
        self._wins += count_labels(winners, self._channels)
        if len(self._thresholds) == 1:
            return

        gaps = torch.sub(logits, best, out=self._buffer).scatter_(1, winners[:, None], -torch.inf)
        lead = -gaps.amax(1)
        is_kept = lead > self._thresholds[1].gather(1, winners)
        kept_winners = winners.masked_fill_(~is_kept, self._channels)  # the lost pixels go into a spare bin
        self._keeps += count_labels(kept_winners, self._channels + 1)[:, :-1]
        self._gains += gaps.gt_(self._thresholds[2][:, :, None]).sum(2).long()

    def counts(self) -> Tensor:
        """Return each class's pixels, in the shape of the thresholds."""
        return torch.stack([self._wins, self._keeps, self._wins + self._gains])[: len(self._thresholds)]
