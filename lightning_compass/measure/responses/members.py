"""How far other masks of the same case disagree with the prediction.

Where good masks of one case differ, the prediction is in doubt, so its spreads are widened. The other masks are an
ensemble's members or, under ``response="tta"``, the network's own masks for some `View` of the image.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_compass.measure.responses.calculators import MetricCalculator
from lightning_compass.measure.responses.probing import measure_fall_and_rise
from lightning_compass.metrics.base import count_on_device
from lightning_compass.metrics.boxes import join_boxes
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.size import Size


@dataclass(frozen=True)
class View:
    """A change of the image under which a good network would agree with itself.

    Attributes:
        axes: The axes along which the image is changed, counted from the end.
        is_flip: Whether it is flipped along them. Otherwise it is translated by one voxel.
    """

    axes: tuple[int, ...]
    is_flip: bool

    def apply(self, image: Tensor) -> Tensor:
        if self.is_flip:
            return image.flip(self.axes)
        return image.roll([1] * len(self.axes), self.axes)

    def undo(self, logits: Tensor) -> Tensor:
        if self.is_flip:
            return logits.flip(self.axes)
        return logits.roll([-1] * len(self.axes), self.axes)


def list_views(dims: int) -> list[View]:
    """List the three views of ``response="tta"``: flips in 2D, and translations in 3D.

    Volumes are not flipped, since anatomy has an orientation and their networks are seldom trained on flips.
    """
    if dims == 2:
        return [View(axes, is_flip=True) for axes in ((-1,), (-2,), (-1, -2))]
    return [View((axis,), is_flip=False) for axis in (-1, -2, -3)]


def as_label_maps(members: Sequence[Tensor], channels: int) -> list[LabelMap]:
    """Wrap members as label maps.

    Args:
        members: Each is ``(cases, 1, *spatial)`` labels, or has a plane for each class.
        channels: The number of the network's classes, for members that hold labels.
    """
    label_maps = []
    for member in members:
        planes = member.shape[1]
        label_maps.append(LabelMap(member, planes if planes > 1 else channels, is_binary=member.dtype == torch.bool))
    return label_maps


def measure_disagreement(
    predicted: LogitMap | LabelMap, members: Sequence[LogitMap | LabelMap], calculators: Mapping[str, MetricCalculator]
) -> dict[str, Tensor]:
    """Measure how much of each metric a member loses and gains on average, as ``(2, cases)``.

    For a size, those are the predicted pixels that the member lacks, and the pixels that it adds.
    """
    totals = {}
    sizes = {}
    for name, calculator in calculators.items():
        if isinstance(calculator.metric, Size):
            sizes[name] = calculator
        else:
            totals[name] = _sum_changes(predicted, members, calculator)
    if sizes:
        counts = [_count_changed_pixels(predicted, members, calculator) for calculator in sizes.values()]
        counts_on_host = torch.stack(counts).cpu()  # one transfer for all sizes
        for name, count in zip(sizes, counts_on_host, strict=True):
            totals[name] = count * sizes[name].pixel_size
    return {name: total / len(members) for name, total in totals.items()}


def _sum_changes(
    predicted: LogitMap | LabelMap, members: Sequence[LogitMap | LabelMap], calculator: MetricCalculator
) -> Tensor:
    """Sum over the members how far the metric falls and rises, as ``(2, cases)``.

    Two masks may differ much and still measure the same, so their union and their intersection are measured too.
    """
    predicted_masks = calculator.make_masks(predicted)
    changes = []
    for member in members:
        member_masks = calculator.make_masks(member)
        union = list(map(torch.logical_or, predicted_masks, member_masks))
        intersection = list(map(torch.logical_and, predicted_masks, member_masks))
        values = [calculator.probe(masks) for masks in (predicted_masks, member_masks, union, intersection)]
        changes.append(measure_fall_and_rise(torch.stack(values)))
    return torch.stack(changes).sum(0)


def _count_changed_pixels(
    predicted: LogitMap | LabelMap, members: Sequence[LogitMap | LabelMap], calculator: MetricCalculator
) -> Tensor:
    """Count the pixels that the members lose and gain in all, as ``(2, cases)`` on the masks' device."""
    is_one_scan_on_cpu = len(predicted.values) == 1 and predicted.values.is_cpu
    label_maps = [mask for mask in (predicted, *members) if isinstance(mask, LabelMap)]
    are_all_label_maps = len(label_maps) == 1 + len(members)
    if is_one_scan_on_cpu and are_all_label_maps:
        return _count_changed_pixels_in_box(label_maps, calculator)

    (predicted_mask,) = calculator.make_masks(predicted)
    counts = []
    for member in members:
        (member_mask,) = calculator.make_masks(member)
        lost = count_on_device(predicted_mask & ~member_mask)
        gained = count_on_device(member_mask & ~predicted_mask)
        counts.append(torch.stack([lost, gained]))
    return torch.stack(counts).sum(0)


def _count_changed_pixels_in_box(label_maps: Sequence[LabelMap], calculator: MetricCalculator) -> Tensor:
    """Count the same for one case, without making a mask of the whole scan for each structure.

    The first of the ``label_maps`` is the prediction, and the others are the members.
    """
    cutouts = [label_map.cutout(calculator.metric.regions[0]) for label_map in label_maps]
    box = join_boxes([cutout.box for cutout in cutouts])
    if box is None:
        return torch.zeros(2, 1, dtype=torch.int64)
    predicted_mask = cutouts[0].within(box)
    lost = gained = 0
    for cutout in cutouts[1:]:
        member_mask = cutout.within(box)
        lost += int(np.count_nonzero(predicted_mask & ~member_mask))
        gained += int(np.count_nonzero(member_mask & ~predicted_mask))
    return torch.tensor([[lost], [gained]])
