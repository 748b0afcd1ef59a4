"""Putting the scores that were caught at a step's cuts together as one map a case."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.metrics.maps import ScoreMap
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.tracer import Cut


def scores_at_cuts(
    cuts: list[Cut], cases: int, shapes: Sequence[Sequence[int]]
) -> list[tuple[ScoreMap, Origin]] | None:
    """A map for each of the predictions' ``shapes``: one for the batch, or one a case. Its kind is left open."""
    if not cuts:
        return None
    shape, origin = tuple(shapes[0]), cuts[0].origin
    if (whole := _of_batch(cuts, cases, shape)) is not None:
        return [(whole if len(shapes) == 1 else whole.rows(slice(row, row + 1)), origin) for row in range(len(shapes))]
    if len(cuts) % cases:
        return None
    share = len(cuts) // cases
    by_case = [
        _of_batch(cuts[row * share : (row + 1) * share], 1, tuple(shapes[row % len(shapes)])) for row in range(cases)
    ]
    maps = [each for each in by_case if each is not None]
    if len(maps) < cases or (len(shapes) == 1 and len({each.values.shape for each in maps}) > 1):
        return None
    return [(each, origin) for each in (maps if len(shapes) > 1 else [_joined(maps)])]


def _of_batch(cuts: list[Cut], cases: int, shape: tuple[int, ...]) -> ScoreMap | None:
    first, dims = cuts[0], len(shape)
    wholes = [each.whole.tensor for each in cuts if each.whole is not None]
    share_one = len(wholes) == len(cuts) > 1 and len({each.data_ptr() for each in wholes}) == 1
    if share_one and (len(wholes[0]), *wholes[0].shape[2:]) == (cases, *shape):  # cut a case or a class at a time
        return ScoreMap(
            wholes[0], level=None if isinstance(first.level, Tensor) else first.level, votes=first.origin.votes
        )
    if cases > 1 and len(cuts) % cases == 0 and (first.held.tensor.ndim <= dims + 1 or len(first.held.tensor) == 1):
        is_one_case = first.axis in (0, -dims - 1) or len(first.held.tensor) != cases
        if is_one_case or len(cuts) == cases:
            return None
    slices = [_as_map(each, cases, shape[1:]) for each in cuts] if dims == 3 and len(cuts) in shape else []
    if len(cuts) > 1 and slices and all(_is_slice(each, shape, len(cuts)) for each in slices):
        stack = torch.stack([each.values for each in slices if each is not None], dim=-1)
        return ScoreMap(stack, level=first.level if not isinstance(first.level, Tensor) else None)
    maps = [each for each in (_as_map(cut, cases, shape) for cut in cuts) if each is not None]
    if not maps:
        return None
    main = next((each for each in maps if each.shape == shape), maps[0])
    is_a_vote = len(maps) == len(cuts) > 1 and len({each.values.shape for each in maps}) == 1
    if is_a_vote and len({each.origin.passes for each in cuts}) == len(cuts):
        return replace(main, votes=tuple(_vote(each) for each in maps))
    return main


def _as_map(cut: Cut, cases: int, shape: tuple[int, ...]) -> ScoreMap | None:
    values, dims = cut.held.tensor, len(shape)
    level = cut.level.expand_as(values) if isinstance(cut.level, Tensor) else cut.level
    arranged = [_arranged(each, cut.axis, cases, shape) for each in (values, level) if isinstance(each, Tensor)]
    if arranged[0] is None:
        return None
    if arranged[-1] is not None and isinstance(level, Tensor):
        level = arranged[-1][:, :, 0, 0] if dims == 2 else arranged[-1][:, :, 0, 0, 0]
    votes = tuple(each for each in cut.origin.votes if len(each) == cases and each.ndim == dims + 2)
    return ScoreMap(arranged[0], level=level, votes=votes)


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


def _is_slice(scores: ScoreMap | None, shape: tuple[int, ...], count: int) -> bool:
    return scores is not None and sorted((*scores.shape, count)) == sorted(shape)


def _joined(maps: list[ScoreMap]) -> ScoreMap:
    levels = [each.level for each in maps if isinstance(each.level, Tensor)]
    level = torch.cat(levels) if levels else maps[0].level
    return ScoreMap(torch.cat([each.values for each in maps]), level=level)


def _vote(scores: ScoreMap) -> Tensor:
    if scores.level is None and scores.channels > 1:
        return scores.values.max(1, keepdim=True).indices.to(torch.int16)
    level = (
        scores.level.view(*scores.level.shape, *[1] * len(scores.shape)) if isinstance(scores.level, Tensor) else None
    )
    return scores.values > (level if level is not None else scores.level or 0)
