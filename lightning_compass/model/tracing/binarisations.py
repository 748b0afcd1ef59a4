"""The places where a step cuts its scores: knowing one again in another run, and making a map a case of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.tracing.held import Held
from lightning_compass.model.tracing.origins import Origin
from lightning_compass.store.recipe import BELOW, FIRST, LogitsLocation


@dataclass(eq=False)
class Binarisation:
    """Scores as they were when the step took their ``argmax`` along ``axis``, cut them at ``level``, or left torch.

    Attributes:
        has_own_level: The level may have been computed for these scores.
        whole: The map that they are one channel or a part of.
        geometry: The tensor as the step had it, which may carry an affine.
    """

    held: Held
    origin: Origin
    way: str
    axis: int | None = None
    level: float | Tensor | None = None
    has_own_level: bool = False
    whole: Held | None = None
    geometry: Any = None

    def repeats(self, other: "Binarisation") -> bool:
        """A step may cut the same scores twice: to count the pixels, and then for the masks that it keeps."""
        first, second = self.held.tensor, other.held.tensor
        is_same_view = (first.data_ptr(), first.shape) == (second.data_ptr(), second.shape)
        is_same_level = self.fixed_level is not None and self.fixed_level == other.fixed_level
        return self is other or (is_same_view and is_same_level and self.origin.order == other.origin.order)

    @property
    def fixed_level(self) -> float | None:
        return None if self.has_own_level or isinstance(self.level, Tensor) else self.level


def place_of_cut(cut: Binarisation, cuts: Sequence[Binarisation], takes_whole: bool) -> LogitsLocation:
    """The place by which ``cut``, which is one of a run's ``cuts``, is found again in another run."""
    place = LogitsLocation(cut.way, cut.fixed_level, 0, takes_whole)
    matching = _matching(place, cuts, cut.origin.case or 0)
    return replace(place, earlier=next(at for at, each in enumerate(matching) if cut.repeats(each)))


def cuts_at(place: LogitsLocation, cuts: Sequence[Binarisation], case: int, grid: Sequence[int]) -> list[Binarisation]:
    """This case's cuts: one, or one a slice. Empty while some are missing."""
    found = _matching(place, cuts, case)[place.earlier :]
    needed = _slices_needed(found[0], grid) if found else 1
    return found[:needed] if len(found) >= needed else []


def _matching(place: LogitsLocation, cuts: Sequence[Binarisation], case: int) -> list[Binarisation]:
    own = [each for each in cuts if each.origin.case in (None, case)]
    if place.way == FIRST:
        return [each for each in own if each.origin.is_logits]
    return [each for each in own if each.way == place.way and place.level in (None, each.fixed_level, _number(each))]


@dataclass
class LogitsAtBinarisation:
    """One map for some cases, whose kind is left open, and the cut that speaks for it."""

    logit_map: LogitMap
    cut: Binarisation
    takes_whole: bool = False


def scores_at(
    cuts: Sequence[Binarisation], cases: int, shape: Sequence[int], takes_whole: bool = False
) -> LogitsAtBinarisation | None:
    """From the cuts behind a mask of this ``shape``, all of which are about the same ``cases`` rows."""
    first, shape = cuts[0], tuple(shape)
    wholes = [each.whole.tensor for each in cuts if each.whole is not None]
    is_by_channel = len(wholes) == len(cuts) > 1 and len({each.data_ptr() for each in wholes}) == 1
    if wholes and (takes_whole or is_by_channel) and (len(wholes[0]), *wholes[0].shape[2:]) == (cases, *shape):
        is_usual = isinstance(first.level, Tensor) or (takes_whole and first.way == BELOW)
        return LogitsAtBinarisation(
            LogitMap(wholes[0], level=None if is_usual else first.level, member_masks=first.origin.votes), first, True
        )
    slices = [_as_map(each, cases, shape[1:]) for each in cuts] if len(shape) == 3 and len(cuts) in shape else []
    if len(cuts) > 1 and slices and all(_is_slice(each, shape, len(cuts)) for each in slices):
        stack = torch.stack([each.values for each in slices if each is not None], dim=-1)
        return LogitsAtBinarisation(LogitMap(stack, level=_number(first)), first)
    maps = [
        LogitsAtBinarisation(logit_map, cut) for cut in cuts if (logit_map := _as_map(cut, cases, shape)) is not None
    ]
    if not maps:
        return None
    main = next((each for each in maps if each.logit_map.shape == shape), maps[0])
    is_a_vote = len(maps) == len(cuts) > 1 and len({each.logit_map.values.shape for each in maps}) == 1
    if is_a_vote and len({each.origin.members for each in cuts}) == len(cuts):
        main.logit_map = replace(main.logit_map, member_masks=tuple(_vote(each.logit_map) for each in maps))
    return main


def joined(maps: Sequence[LogitMap]) -> LogitMap | None:
    """One map for all these cases, if they have one shape and are cut alike."""
    first = maps[0]
    forms = {(each.values.shape[1:], each.kind, len(each.member_masks), _level_form(each.level)) for each in maps}
    if len(maps) == 1 or len(forms) > 1:
        return first if len(maps) == 1 else None
    levels = [each.level for each in maps if isinstance(each.level, Tensor)]
    votes = tuple(torch.cat(each) for each in zip(*(each.member_masks for each in maps), strict=True))
    return LogitMap(
        torch.cat([each.values for each in maps]), first.kind, torch.cat(levels) if levels else first.level, votes
    )


def _level_form(level: float | Tensor | None) -> Any:
    return level.shape[1:] if isinstance(level, Tensor) else level


def _number(cut: Binarisation) -> float | None:
    return None if isinstance(cut.level, Tensor) else cut.level


def _slices_needed(cut: Binarisation, grid: Sequence[int]) -> int:
    """The depth of the volume, if the cut is of one slice of it."""
    shape = tuple(cut.held.tensor.shape)
    if len(grid) != 3 or 1 in grid or any(sorted(shape[at : at + 3]) == sorted(grid) for at in range(len(shape))):
        return 1
    depths = [grid[axis] for axis in (2, 0, 1) if (*grid[:axis], *grid[axis + 1 :]) == shape[-2:]]
    are_slices_a_batch = bool(depths) and len(shape) > 2 and shape[0] % depths[0] == 0
    return depths[0] if depths and not are_slices_a_batch else 1


def _as_map(cut: Binarisation, cases: int, shape: tuple[int, ...]) -> LogitMap | None:
    values, dims = cut.held.tensor, len(shape)
    if (arranged := _arranged(values, cut.axis, cases, shape)) is None:
        return None
    level = cut.level
    if isinstance(level, Tensor):
        levels = _arranged(level.to(values.device).expand_as(values), cut.axis, cases, shape)
        assert levels is not None
        level = levels[:, :, 0, 0] if levels.ndim == 4 else levels[:, :, 0, 0, 0]
    votes = tuple(each for each in cut.origin.votes if len(each) == cases and each.ndim == dims + 2)
    return LogitMap(arranged, level=level, member_masks=votes)


def _arranged(values: Tensor, axis: int | None, cases: int, shape: tuple[int, ...]) -> Tensor | None:
    """``(cases, channels, *spatial)``."""
    dims = len(shape)
    if values.ndim == dims + 1 and axis in (None, 1) and len(values) % cases == 0 and dims == 3:
        depth = len(values) // cases
        if sorted((depth, *values.shape[2:])) == sorted(shape) and tuple(values.shape[1:]) != shape:
            return values.unflatten(0, (cases, depth)).transpose(1, 2)  # slices that ran as a batch
    if values.ndim == dims + 2 and len(values) == cases:
        return values if axis is None else values.movedim(axis, 1)
    if values.ndim == dims + 1 and axis is None and len(values) == cases:
        return values[:, None]
    if values.ndim == dims + 1 and cases == 1:
        return (values if axis is None else values.movedim(axis, 0))[None]
    if values.ndim == dims + 1 and len(values) == cases and axis == 1:  # a flat third axis was added after the cut
        return values[..., None]
    return values[None, None] if values.ndim == dims and cases == 1 and axis is None else None


def _is_slice(logit_map: LogitMap | None, shape: tuple[int, ...], count: int) -> bool:
    return logit_map is not None and sorted((*logit_map.shape, count)) == sorted(shape)


def _vote(logit_map: LogitMap) -> Tensor:
    if logit_map.level is None and logit_map.channels > 1:
        return logit_map.values.max(1, keepdim=True).indices.to(torch.int16)
    if isinstance(logit_map.level, Tensor):
        return logit_map.values > logit_map.level.view(*logit_map.level.shape, *[1] * len(logit_map.shape))
    return logit_map.values > (logit_map.level or 0)
