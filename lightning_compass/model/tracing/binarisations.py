"""Finding the same binarisation again in another run, and making a `LogitMap` of the logits that were caught there.

A step may binarise many times: once for each case, slice, channel or member, and again for a metric. The tracer lists
them all as `Binarisation`s. `locate_binarisation` describes one of them as a `LogitsLocation`, which holds for any
batch, and `find_binarisations` looks that up in another run.

The logits are caught in whatever arrangement the step had them. `assemble_logits` turns them into
``(cases, channels, *spatial)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.tracing.origins import Origin
from lightning_compass.model.tracing.storages import HeldTensor
from lightning_compass.store.recipe import BELOW, FIRST, LogitsLocation


@dataclass(eq=False)
class Binarisation:
    """One operation at which a step made a mask of logits or probabilities, or took them out of torch.

    Attributes:
        logits: Their values just before the operation.
        origin: Their origin.
        way: `ARGMAX`, `ABOVE`, `BELOW` or `EXIT`.
        axis: The axis of an ``argmax``.
        threshold: What they were compared with.
        may_compute_threshold: The step may have computed that threshold from these logits, so that it differs from
            case to case.
        whole: The larger map that they are one channel or a part of, if there is one.
        geometry: The tensor as the step had it, which may carry an affine.
    """

    logits: HeldTensor
    origin: Origin
    way: str
    axis: int | None = None
    threshold: float | Tensor | None = None
    may_compute_threshold: bool = False
    whole: HeldTensor | None = None
    geometry: Any = None

    @property
    def scalar_threshold(self) -> float | None:
        """The threshold if it is a plain number, and no tensor."""
        if isinstance(self.threshold, Tensor):
            return None
        return self.threshold

    @property
    def fixed_threshold(self) -> float | None:
        """The threshold if it is a plain number that will be the same in every run."""
        if self.may_compute_threshold:
            return None
        return self.scalar_threshold

    def repeats(self, other: "Binarisation") -> bool:
        """Whether both binarise the same logits at the same threshold.

        A step may do that twice: to count the pixels, and then for the masks that it keeps.
        """
        if self is other:
            return True
        logits = self.logits.tensor
        other_logits = other.logits.tensor
        is_same_view = logits.data_ptr() == other_logits.data_ptr() and logits.shape == other_logits.shape
        is_same_threshold = self.fixed_threshold is not None and self.fixed_threshold == other.fixed_threshold
        return is_same_view and is_same_threshold and self.origin.write_order == other.origin.write_order


def locate_binarisation(
    binarisation: Binarisation, all_binarisations: Sequence[Binarisation], takes_whole: bool
) -> LogitsLocation:
    """Return the location by which one of a run's binarisations is found again in another run."""
    location = LogitsLocation(binarisation.way, binarisation.fixed_threshold, earlier=0, takes_whole=takes_whole)
    matching = _select_matching(location, all_binarisations, binarisation.origin.case or 0)
    earlier = 0
    while not binarisation.repeats(matching[earlier]):
        earlier += 1
    return replace(location, earlier=earlier)


def find_binarisations(
    location: LogitsLocation, all_binarisations: Sequence[Binarisation], case: int, grid: Sequence[int]
) -> list[Binarisation]:
    """Return a case's binarisations at this location: one, or one for each slice of an image with this ``grid``.

    The list is empty while the run has not yet made them all.
    """
    matching = _select_matching(location, all_binarisations, case)[location.earlier :]
    if not matching:
        return []
    needed = _count_slices_needed(matching[0], grid)
    if len(matching) < needed:
        return []
    return matching[:needed]


def _select_matching(location: LogitsLocation, binarisations: Sequence[Binarisation], case: int) -> list[Binarisation]:
    """Select the binarisations of this case, or of the whole batch, that have the location's way and threshold."""
    matching = []
    for binarisation in binarisations:
        if binarisation.origin.case not in (None, case):
            continue
        if location.way == FIRST:
            is_match = binarisation.origin.is_logits
        else:
            is_match = binarisation.way == location.way and location.threshold in (None, binarisation.scalar_threshold)
        if is_match:
            matching.append(binarisation)
    return matching


def _count_slices_needed(binarisation: Binarisation, grid: Sequence[int]) -> int:
    """Return the depth of the volume if the binarisation is of one slice of it, and else 1."""
    if len(grid) != 3 or 1 in grid:
        return 1
    shape = tuple(binarisation.logits.tensor.shape)
    holds_the_volume = any(sorted(shape[start : start + 3]) == sorted(grid) for start in range(len(shape)))
    if holds_the_volume:
        return 1

    for depth_axis in (2, 0, 1):
        slice_shape = (*grid[:depth_axis], *grid[depth_axis + 1 :])
        if slice_shape == shape[-2:]:
            depth = grid[depth_axis]
            are_slices_a_batch = len(shape) > 2 and shape[0] % depth == 0
            return 1 if are_slices_a_batch else depth
    return 1


@dataclass
class AssembledLogits:
    """The logits of some cases, put together from one binarisation or several.

    Attributes:
        logit_map: The logits. Its ``kind`` is yet to be told.
        binarisation: The binarisation that stands for them all.
        takes_whole: The map has all the channels, of which each binarisation saw only a part.
    """

    logit_map: LogitMap
    binarisation: Binarisation
    takes_whole: bool = False


def assemble_logits(
    binarisations: Sequence[Binarisation], cases: int, shape: Sequence[int], takes_whole: bool = False
) -> AssembledLogits | None:
    """Make one map of the logits behind a mask, or return ``None`` if they fit no known arrangement.

    Several binarisations may be the channels of one map, the slices of a volume, or the members of an ensemble.

    Args:
        binarisations: Those behind the mask, all of which are about the same rows.
        cases: How many rows those are.
        shape: The mask's spatial shape.
        takes_whole: Take all the channels of the map, even if only one was binarised.
    """
    shape = tuple(shape)
    assembled = _assemble_from_channels(binarisations, cases, shape, takes_whole)
    if assembled is None:
        assembled = _assemble_from_slices(binarisations, cases, shape)
    if assembled is None:
        assembled = _assemble_from_maps(binarisations, cases, shape)
    return assembled


def _assemble_from_channels(
    binarisations: Sequence[Binarisation], cases: int, shape: tuple[int, ...], takes_whole: bool
) -> AssembledLogits | None:
    """Take the whole map that the step binarised a channel at a time."""
    wholes = [binarisation.whole.tensor for binarisation in binarisations if binarisation.whole is not None]
    if not wholes:
        return None
    are_all_parts = len(wholes) == len(binarisations) > 1
    is_by_channel = are_all_parts and len({whole.data_ptr() for whole in wholes}) == 1
    if not takes_whole and not is_by_channel:
        return None
    whole = wholes[0]
    if len(whole) != cases or whole.shape[2:] != shape:
        return None

    first = binarisations[0]
    threshold = first.scalar_threshold
    if takes_whole and first.way == BELOW:  # as in background < 0.5, which is no threshold for the other channels
        threshold = None
    return AssembledLogits(
        LogitMap(whole, threshold=threshold, member_masks=first.origin.member_masks), first, takes_whole=True
    )


def _assemble_from_slices(
    binarisations: Sequence[Binarisation], cases: int, shape: tuple[int, ...]
) -> AssembledLogits | None:
    """Stack the slices of a volume that the step binarised one by one, along a new last axis."""
    depth = len(binarisations)
    if len(shape) != 3 or depth < 2 or depth not in shape:
        return None
    slices = []
    for binarisation in binarisations:
        logit_map = _make_logit_map(binarisation, cases, shape[1:])
        if logit_map is None or sorted((*logit_map.shape, depth)) != sorted(shape):
            return None
        slices.append(logit_map.values)
    first = binarisations[0]
    return AssembledLogits(LogitMap(torch.stack(slices, dim=-1), threshold=first.scalar_threshold), first)


def _assemble_from_maps(
    binarisations: Sequence[Binarisation], cases: int, shape: tuple[int, ...]
) -> AssembledLogits | None:
    """Take the first map with the mask's shape, or else the first. If each is a member's, all become its members."""
    maps = []
    for binarisation in binarisations:
        logit_map = _make_logit_map(binarisation, cases, shape)
        if logit_map is not None:
            maps.append(AssembledLogits(logit_map, binarisation))
    if not maps:
        return None
    on_the_masks_grid = [assembled for assembled in maps if assembled.logit_map.shape == shape]
    main = (on_the_masks_grid or maps)[0]

    if len(maps) == len(binarisations) > 1:
        have_one_shape = len({assembled.logit_map.values.shape for assembled in maps}) == 1
        distinct_calls = {binarisation.origin.network_calls for binarisation in binarisations}
        if have_one_shape and len(distinct_calls) == len(binarisations):
            member_masks = tuple(_make_member_mask(assembled.logit_map) for assembled in maps)
            main.logit_map = replace(main.logit_map, member_masks=member_masks)
    return main


def _make_logit_map(binarisation: Binarisation, cases: int, shape: tuple[int, ...]) -> LogitMap | None:
    """Make a map of one binarisation's logits. A tensor of thresholds becomes ``(cases, channels)``."""
    logits = binarisation.logits.tensor
    arranged = _arrange(logits, binarisation.axis, cases, shape)
    if arranged is None:
        return None

    threshold = binarisation.threshold
    if isinstance(threshold, Tensor):
        by_pixel = _arrange(threshold.to(logits.device).expand_as(logits), binarisation.axis, cases, shape)
        assert by_pixel is not None
        if by_pixel.ndim == 4:
            threshold = by_pixel[:, :, 0, 0]
        else:
            threshold = by_pixel[:, :, 0, 0, 0]
    member_masks = tuple(
        member_mask
        for member_mask in binarisation.origin.member_masks
        if len(member_mask) == cases and member_mask.ndim == len(shape) + 2
    )
    return LogitMap(arranged, threshold=threshold, member_masks=member_masks)


def _arrange(values: Tensor, class_axis: int | None, cases: int, shape: tuple[int, ...]) -> Tensor | None:
    """View the values as ``(cases, channels, *spatial)``, or return ``None`` if they cannot be that.

    Args:
        values: Logits as the step had them.
        class_axis: The axis of the ``argmax``, if the step took one.
        cases: How many rows they are about.
        shape: The spatial shape of the mask.
    """
    extra_axes = values.ndim - len(shape)
    if extra_axes == 2 and len(values) == cases:
        if class_axis is None:
            return values
        return values.movedim(class_axis, 1)
    if extra_axes == 0 and cases == 1 and class_axis is None:
        return values[None, None]
    if extra_axes != 1:
        return None

    if len(shape) == 3 and class_axis in (None, 1) and len(values) % cases == 0:
        depth = len(values) // cases
        if sorted((depth, *values.shape[2:])) == sorted(shape) and tuple(values.shape[1:]) != shape:
            return values.unflatten(0, (cases, depth)).transpose(1, 2)  # slices that ran as a batch
    if class_axis is None and len(values) == cases:  # there is no axis of channels
        return values[:, None]
    if cases == 1:  # there is no axis of cases
        if class_axis is None:
            return values[None]
        return values.movedim(class_axis, 0)[None]
    if len(values) == cases and class_axis == 1:  # a flat third axis was added after the binarisation
        return values[..., None]
    return None


def _make_member_mask(logit_map: LogitMap) -> Tensor:
    """Binarise one member's logits as the step did."""
    threshold = logit_map.threshold
    if threshold is None and logit_map.channels > 1:
        return logit_map.values.max(1, keepdim=True).indices.to(torch.int16)
    if isinstance(threshold, Tensor):
        spatial_axes = [1] * len(logit_map.shape)
        return logit_map.values > threshold.view(*threshold.shape, *spatial_axes)
    return logit_map.values > (threshold or 0)


def join_logit_maps(maps: Sequence[LogitMap]) -> LogitMap | None:
    """Make one map of all these cases, or return ``None`` unless they have one shape and are binarised alike."""
    first = maps[0]
    if len(maps) == 1:
        return first
    if not all(_can_join(first, logit_map) for logit_map in maps[1:]):
        return None

    threshold = first.threshold
    tensor_thresholds = [logit_map.threshold for logit_map in maps if isinstance(logit_map.threshold, Tensor)]
    if tensor_thresholds:
        threshold = torch.cat(tensor_thresholds)
    member_masks = []
    for member in range(len(first.member_masks)):
        member_masks.append(torch.cat([logit_map.member_masks[member] for logit_map in maps]))
    values = torch.cat([logit_map.values for logit_map in maps])
    return LogitMap(values, first.kind, threshold, tuple(member_masks))


def _can_join(first: LogitMap, second: LogitMap) -> bool:
    """Whether two maps have the same grid, channels, kind, number of members and threshold."""
    if first.values.shape[1:] != second.values.shape[1:]:
        return False
    if first.kind != second.kind or len(first.member_masks) != len(second.member_masks):
        return False
    if isinstance(first.threshold, Tensor):  # each case keeps its own thresholds
        return isinstance(second.threshold, Tensor) and first.threshold.shape[1:] == second.threshold.shape[1:]
    return not isinstance(second.threshold, Tensor) and first.threshold == second.threshold
