"""How far other masks of the same case disagree with the prediction: an ensemble's members, or flipped copies."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import MetricCalculator
from lightning_compass.measure.responses.probing import distances
from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.boxes import box_around
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.size import Size

Map = LogitMap | LabelMap


def as_label_maps(members: Sequence[Tensor], channels: int) -> list[LabelMap]:
    """Each member is ``(cases, 1, *spatial)`` labels of a network with these ``channels``, or has a plane a class."""
    maps = []
    for member in members:
        planes = member.shape[1]
        maps.append(LabelMap(member, planes if planes > 1 else channels, is_binary=member.dtype == torch.bool))
    return maps


def disagreement(own: Map, others: Sequence[Map], calculators: Mapping[str, MetricCalculator]) -> dict[str, Tensor]:
    """How much of each metric another mask of the same case loses and gains, on average, as ``(2, cases)``."""
    sizes = {name: calculator for name, calculator in calculators.items() if isinstance(calculator.metric, Size)}
    totals = {
        name: _total_change(own, others, calculator) for name, calculator in calculators.items() if name not in sizes
    }
    if sizes:
        counts = torch.stack(
            [_changed_pixels(own, others, calculator) for calculator in sizes.values()]
        ).cpu()  # one transfer
        for (name, calculator), count in zip(sizes.items(), counts, strict=True):
            totals[name] = count * calculator.pixel
    return {name: total / len(others) for name, total in totals.items()}


def _total_change(own: Map, others: Sequence[Map], calculator: MetricCalculator) -> Tensor:
    """Two masks may differ much and measure the same, so their union and their intersection count too."""
    own_masks = calculator.masks_of(own)
    changes = []
    for other in others:
        masks = calculator.masks_of(other)
        union = list(map(torch.logical_or, own_masks, masks))
        intersection = list(map(torch.logical_and, own_masks, masks))
        values = [calculator.probe(variant) for variant in (own_masks, masks, union, intersection)]
        changes.append(distances(torch.stack(values)))
    return torch.stack(changes).sum(0)


def _changed_pixels(own: Map, others: Sequence[Map], calculator: MetricCalculator) -> Tensor:
    """Those that the others lose and gain, in all."""
    is_one_scan = len(own.values) == 1 and own.values.is_cpu
    label_maps = [mask for mask in (own, *others) if isinstance(mask, LabelMap)]
    if is_one_scan and len(label_maps) > len(others):
        return _changed_pixels_in_box(label_maps, calculator)
    (own_mask,) = calculator.masks_of(own)
    counts = []
    for other in others:
        (mask,) = calculator.masks_of(other)
        counts.append(torch.stack([count_on_device(own_mask & ~mask), count_on_device(mask & ~own_mask)]))
    return torch.stack(counts).sum(0)


def _changed_pixels_in_box(label_maps: Sequence[LabelMap], calculator: MetricCalculator) -> Tensor:
    """The same for one case, whose own map comes first, with no mask of the whole scan for each structure."""
    cutouts = [label_map.cutout(calculator.metric.regions[0]) for label_map in label_maps]
    if (box := box_around([cutout.box for cutout in cutouts])) is None:
        return torch.zeros(2, 1, dtype=torch.int64)
    own, *others = (cutout.within(box) for cutout in cutouts)
    lost = sum(int(np.count_nonzero(own & ~other)) for other in others)
    gained = sum(int(np.count_nonzero(other & ~own)) for other in others)
    return torch.tensor([[lost], [gained]])
