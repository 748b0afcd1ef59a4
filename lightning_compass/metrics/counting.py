"""Every region's size in one sweep over the scores, as they are and with the region's logits shifted."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.maps import LabelMap, LogitMap, histogram
from lightning_compass.metrics.region import Region

_FEWEST_TO_SHARE = 3


def count_regions(logit_map: LogitMap, regions: Sequence[Region], probes: Tensor | None = None) -> Tensor:
    """Pixel counts ``(shifts, cases, regions)``, left on the device.

    The first shift is 0. With ``probes``, which is ``(cases, regions)``, minus and plus the probe follow.
    """
    values, channels = logit_map.values, logit_map.channels
    shifts = torch.zeros(1, len(values), len(regions), dtype=torch.float64)
    shifts = shifts if probes is None else torch.stack([shifts[0], -probes, probes])
    cuts = rounded_down(-shifts, torch.float64 if values.dtype == torch.float64 else torch.float32).to(values.device)

    single = {
        region.classes[0]: index
        for index, region in enumerate(regions)
        if region.is_softmax(channels) and region.classes is not None and len(region.channels(channels)) == 1
    }
    single = single if len(single) >= _FEWEST_TO_SHARE else {}
    others = [index for index in range(len(regions)) if index not in single.values()]
    sweep = _ClassSweep(cuts[:, :, [single.get(each, 0) for each in range(channels)]]) if single else None
    counts = torch.zeros(cuts.shape, dtype=torch.int64, device=values.device)
    for logits in logit_map.chunks():
        for index in others:
            margin = regions[index].margin(logits)
            for shift, cut in enumerate(cuts[:, :, index]):
                counts[shift, :, index] += count_on_device(margin > cut.view(-1, *[1] * len(logit_map.shape)))
        if sweep is not None:
            sweep.add(logits.flatten(2))
    if sweep is not None:
        counts[:, :, list(single.values())] = sweep.counts()[:, :, list(single)]
    # A tie counts for the lower channel, which a shift of 0 must not undo.
    return torch.where(cuts == 0, counts[:1], counts)


def rounded_down(cuts: Tensor, dtype: torch.dtype) -> Tensor:
    """So that ``margin > cut`` is exactly ``margin - cut > 0``."""
    rounded = cuts.to(dtype)
    return torch.where(rounded > cuts, rounded.nextafter(rounded.new_tensor(-torch.inf)), rounded)


def as_labels_if_quicker(mask: LogitMap | LabelMap, regions: Sequence[Region]) -> LogitMap | LabelMap:
    """For several classes of a softmax, one ``argmax`` is quicker than a mask for each."""
    if isinstance(mask, LabelMap) or mask.level is not None or mask.channels <= 2:
        return mask
    are_classes = all(region.is_softmax(mask.channels) for region in regions)
    return winning_labels(mask) if are_classes and len(set(regions)) >= _FEWEST_TO_SHARE else mask


def winning_labels(logit_map: LogitMap) -> LabelMap:
    """The ``argmax`` over the channels, in a byte a pixel if that will do."""
    dtype = torch.uint8 if logit_map.channels < 256 else torch.int32
    slabs = []
    for logits in logit_map.chunks():
        rows = logits.flatten(2)
        winners = _best_and_winners(rows, torch.empty_like(rows))[1]
        slabs.append(winners.to(dtype).view(len(logits), 1, *logits.shape[2:]))
    return LabelMap(torch.cat(slabs, dim=2), logit_map.channels)


def _best_and_winners(logits: Tensor, buffer: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's highest logit, and the lowest channel that has it. ``logits`` is ``(cases, channels, pixels)``."""
    channels = logits.shape[1]
    priority = torch.arange(channels, 0, -1, dtype=logits.dtype, device=logits.device)[:, None]
    best = logits.amax(1, keepdim=True)
    first = torch.eq(logits, best, out=buffer).mul_(priority).amax(1)
    return best, (channels - first).long().clamp_(max=channels - 1)


class _ClassSweep:
    """All classes of a softmax at once. A class's margin is its gap to the winner, or the winner's lead.

    Comparisons write floats into a buffer, because sums and maxima of floats are vectorised on the CPU, and ``argmax``
    and sums of booleans are not.
    """

    def __init__(self, cuts: Tensor) -> None:
        self._cuts, self._channels = cuts, cuts.shape[2]
        self._wins, self._keeps, self._gains = torch.zeros(3, *cuts.shape[1:], dtype=torch.int64, device=cuts.device)
        self._buffer = cuts.new_empty(0)

    def add(self, logits: Tensor) -> None:
        if self._buffer.shape != logits.shape:
            self._buffer = logits.new_empty(logits.shape)
        best, winners = _best_and_winners(logits, self._buffer)
        self._wins += histogram(winners, self._channels)
        if len(self._cuts) == 1:
            return
        gaps = torch.sub(logits, best, out=self._buffer).scatter_(1, winners[:, None], -torch.inf)
        is_kept = -gaps.amax(1) > self._cuts[1].gather(1, winners)
        self._keeps += histogram(winners.masked_fill_(~is_kept, self._channels), self._channels + 1)[:, :-1]
        self._gains += gaps.gt_(self._cuts[2][:, :, None]).sum(2).long()

    def counts(self) -> Tensor:
        return torch.stack([self._wins, self._keeps, self._wins + self._gains])[: len(self._cuts)]
