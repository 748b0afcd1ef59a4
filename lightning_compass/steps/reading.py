"""Which part of a run's output is the prediction, and which scores it came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass._warnings import warn
from lightning_compass.inputs.outputs import Returned, as_tensor, returned_maps, with_batch_and_channels
from lightning_compass.inputs.trees import tensors
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, LabelMap, ScoreMap
from lightning_compass.steps.cuts import scores_at_cuts
from lightning_compass.steps.kinds import KindReader
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.recipe import ASK_FOR_FORWARD, PREDICT_STEP, Recipe
from lightning_compass.steps.watching import Run


class NoPrediction(ValueError):
    """The output holds nothing that can be measured, or several things."""


@dataclass
class Prediction:
    """The prediction of some ``rows`` of a batch, which share a grid.

    Attributes:
        map: What the estimate is taken from.
        scores: What the spreads are taken from.
        returned: The tensor as it was returned, which may carry an affine.
        is_direct: The map is the scores, or their cut, with no post-processing.
        cuts: Where in the run the scores were cut; none if they were returned.
        is_stitched: They were put together from windows.
    """

    rows: slice
    map: ScoreMap | LabelMap
    scores: ScoreMap
    returned: Any
    is_direct: bool
    cuts: int
    is_stitched: bool

    def case(self, index: int) -> "Prediction":
        """``index`` counts in the batch."""
        own = slice(index - self.rows.start, index - self.rows.start + 1)
        scores = self.scores.rows(own)
        own_map = scores if self.map is self.scores else self.map.rows(own)
        return replace(self, rows=slice(index, index + 1), map=own_map, scores=scores)


@dataclass
class _Candidate:
    returned: Returned
    origins: list[Origin]
    values: list[Tensor]
    is_scores: bool

    @property
    def name(self) -> str:
        return "/".join("*" if key is ... else str(key) for key in self.returned.path)

    @property
    def cuts(self) -> int:
        found = 0
        for origin in self.origins:
            found |= origin.cuts
        return found

    @property
    def size(self) -> int:
        return self.values[0].shape[-2:].numel()


class PredictionReader:
    def __init__(self, recipe: Recipe, kinds: KindReader, highest_class: int) -> None:
        self._recipe, self._kinds, self._highest_class = recipe, kinds, highest_class

    def read(self, run: Run, is_checked: bool = True, not_these: Sequence[str] = ()) -> list[Prediction]:
        """One prediction for the batch, or one a case if their grids differ."""
        candidates = [each for each in self.candidates(run) if each.name not in not_these]
        chosen = self._prediction_of_step(candidates) if self._recipe.rule == PREDICT_STEP else _main_head(candidates)
        if chosen is None:
            shapes = [tuple(each.shape) for each in tensors(run.output)]
            raise NoPrediction(_unreadable(shapes, run.batch.main_tensor.shape, bool(candidates)))
        return self.predictions(chosen, run, is_checked)

    def candidates(self, run: Run, must_depend: bool | None = None) -> list[_Candidate]:
        """The returned maps. Of a step's, only those that depend on the network."""
        must_depend = self._recipe.rule == PREDICT_STEP if must_depend is None else must_depend
        cases, image, found = len(run.batch), run.batch.main_tensor, []
        grids: list[Sequence[int]] = [image.shape[2:] if image.ndim > 3 else image.shape[1:]]
        grids += [grids[0][:-1]] if len(grids[0]) == 3 and grids[0][-1] == 1 else []
        for returned in returned_maps(run.output, cases, image.ndim):
            origins = [run.trail.origin(item) for item in returned.items]
            if must_depend and not all(origin.passes for origin in origins):
                continue
            rows = 1 if returned.is_by_case else cases
            shaped = [with_batch_and_channels(as_tensor(item), rows, grids) for item in returned.items]
            values = [each for each in shaped if each is not None]
            if len(values) == len(shaped):
                found.append(_Candidate(returned, origins, values, _are_scores(values, origins[0])))
        return found

    def predictions(self, chosen: _Candidate, run: Run, is_checked: bool) -> list[Prediction]:
        cases, values, origin = len(run.batch), chosen.values, chosen.origins[0]
        is_uniform = len({each.shape for each in values}) == 1 and (len(values) == 1 or not _have_affines(chosen))
        parts = [values[0] if len(values) == 1 else torch.cat(values)] if is_uniform else values
        spans = [slice(0, cases)] if is_uniform else [slice(index, index + 1) for index in range(cases)]
        cuts = 0 if self._recipe.is_first_format else chosen.cuts
        caught = self.caught_scores(run, cuts, [each.shape[2:] for each in parts], is_checked)
        found = []
        for index, (part, rows) in enumerate(zip(parts, spans, strict=True)):
            scores = None if caught is None else caught[index]
            prediction: ScoreMap | LabelMap
            if chosen.is_scores:
                prediction = self._returned_scores(part, origin, run, is_checked)
            elif scores is None:
                kind = "a hard mask, which cannot be shifted" if part.is_floating_point() else "labels, not logits"
                raise NoPrediction(f"The model returns {kind}, and no scores were seen on the way. {ASK_FOR_FORWARD}")
            else:
                prediction = self._labels(part, origin, scores, run)
            if scores is None:
                assert isinstance(prediction, ScoreMap)
                scores = prediction
            is_direct = scores is prediction or (
                all(each.is_direct for each in chosen.origins) and scores.shape == prediction.shape
            )
            returned = chosen.returned.items[index]
            returned = returned[None] if chosen.returned.is_by_case and hasattr(returned, "affine") else returned
            found.append(
                Prediction(
                    rows,
                    prediction,
                    scores,
                    returned,
                    is_direct,
                    0 if caught is None else chosen.cuts,
                    origin.is_stitched,
                )
            )
        return found

    def caught_scores(self, run: Run, cuts: int, shapes: list[Any], is_checked: bool) -> list[ScoreMap] | None:
        """The scores at these cuts, for predictions of these shapes: one for the batch, or one a case."""
        found = scores_at_cuts(
            [each for index, each in enumerate(run.trail.cuts) if cuts >> index & 1 and each], len(run.batch), shapes
        )
        if found is None:
            return None
        return [replace(each, kind=self._kinds.of_cut(each.values, origin, is_checked)) for each, origin in found]

    def _prediction_of_step(self, candidates: list[_Candidate]) -> _Candidate | None:
        """A mask before scores, since it is further down the step. Then the name, then the size."""
        if known := [each for each in candidates if each.name == self._recipe.output_path]:
            return known[0]
        masks = [each for each in candidates if not each.is_scores and each.cuts]
        masks = [each for each in masks if not _is_picture(each)] or masks
        if not masks:
            chosen = _main_head(candidates)
        else:
            masks = [each for each in masks if each.returned.has_telling_key] or masks
            chosen = max(masks, key=lambda each: each.origins[0].step)
            if len({int(each.values[0].count_nonzero()) for each in masks if each.values[0].shape[1] == 1}) > 1:
                warn(
                    f"predict_step returns several masks ({', '.join(each.name for each in masks)}), and the intervals "
                    f"are about the last that it computes, {chosen.name!r}. To choose, return that one alone under the "
                    "key 'prediction'."
                )
        self._recipe.output_path = None if chosen is None else chosen.name
        return chosen

    def _returned_scores(self, values: Tensor, origin: Origin, run: Run, is_checked: bool) -> ScoreMap:
        if not values.is_floating_point() or (origin.kind in (SIGMOID, SOFTMAX) and origin.scale in (100, 255)):
            values = values / origin.scale  # probabilities as bytes or percentages
        kind = self._kinds.of_output(values, origin, is_checked)
        image, recipe = run.batch.main_tensor.shape[2:], self._recipe
        if recipe.scales_up is not False and _is_reduced(values.shape[2:], image):
            if recipe.scales_up is None:  # a mask of the same size shows that the user works at that size
                recipe.scales_up = all(each.shape[-2:] != values.shape[-2:] for each in run.batch.maps.values())
            if recipe.scales_up:
                mode = "bilinear" if len(image) == 2 else "trilinear"
                values = interpolate(values, size=tuple(image), mode=mode, align_corners=False)
        return ScoreMap(values, kind, None, origin.votes)

    def _labels(self, values: Tensor, origin: Origin, scores: ScoreMap, run: Run) -> LabelMap:
        is_binary, planes = origin.is_binary or values.dtype == torch.bool, values.shape[1]
        if planes > 1:
            return LabelMap(
                values, scores.channels if scores.channels == planes + 1 and scores.level is None else planes
            )
        channels = scores.channels
        if channels > 1 and not origin.is_direct and not is_binary:  # the step may number its labels anew
            channels = max(channels + (scores.level is not None), self._highest_class + 1)
        return LabelMap(values, channels, is_binary)


def _main_head(candidates: list[_Candidate]) -> _Candidate | None:
    """The one with a telling key, or the first of the largest."""
    candidates = [each for each in candidates if each.is_scores] or candidates
    if not candidates:
        return None
    best = min(each.returned.key_rank for each in candidates)
    candidates = [each for each in candidates if each.returned.key_rank == best]
    largest = [each for each in candidates if each.size == max(other.size for other in candidates)]
    has_names = len(largest) > 1 and len({each.returned.path[:-1] for each in largest}) == 1
    has_names = has_names and isinstance(largest[0].returned.path[-1], str)
    return None if has_names or len({each.values[0].shape for each in largest}) > 1 else largest[0]


def _are_scores(values: list[Tensor], origin: Origin) -> bool:
    if origin.passes and not origin.is_guessed:
        return origin.is_continuous
    if not values[0].is_floating_point():
        return False
    return not origin.cuts or any(bool((each != each.round()).any()) for each in values)


def _is_picture(candidate: _Candidate) -> bool:
    """A mask drawn on the image."""
    values = candidate.values[0]
    return values.is_floating_point() and bool((values != values.round()).any())


def _have_affines(candidate: _Candidate) -> bool:
    """Whether cases were each sent back to a space of their own."""
    items = candidate.returned.items
    return hasattr(items[0], "affine") and any(not np.array_equal(each.affine, items[0].affine) for each in items)  # type: ignore[union-attr]


def _is_reduced(shape: Sequence[int], image: Sequence[int]) -> bool:
    """By a stride, and not by the margin that unpadded convolutions lose."""
    if len(shape) != len(image) or len(shape) not in (2, 3) or tuple(shape) == tuple(image):
        return False
    strides = [max(1, round(full / size)) for size, full in zip(shape, image, strict=True)]
    return all(
        size in (full // stride, math.ceil(full / stride))
        for size, full, stride in zip(shape, image, strides, strict=True)
    )


def _unreadable(shapes: list[tuple[int, ...]], image: Sequence[int], has_several: bool) -> str:
    if has_several or not any(len(shape) > 2 for shape in shapes):
        return f"Cannot tell which of the model's outputs (shapes {shapes}) are the logits. {ASK_FOR_FORWARD}"
    return (
        f"The callback cannot read logits of shapes {shapes} for images of shape {tuple(image)}: it takes (batch, "
        f"channels, *spatial), made by the network. {ASK_FOR_FORWARD}"
    )
