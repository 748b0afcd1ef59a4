"""From a run to the mask and the scores of its cases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, LabelMap, LogitMap
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.binarisations import (
    Binarisation,
    LogitsAtBinarisation,
    cuts_at,
    joined,
    place_of_cut,
    scores_at,
)
from lightning_compass.model.tracing.kinds import KindReader
from lightning_compass.model.tracing.origins import CLEAN, Origin
from lightning_compass.model.tracing.outputs import (
    Candidate,
    candidates_in,
    describe,
    main_head,
    prediction_among,
    without_the_batchs_own,
)
from lightning_compass.model.tracing.recipe import ASK_FOR_SEGMENT
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import (
    BELOW,
    EXIT,
    FIRST,
    FORWARD,
    LAST,
    PREDICT_STEP,
    RETURNED,
    LogitsLocation,
)

_OR_MASKS_ALONE = "Or calibrate on the mask alone, with output='labels' and no layer or response."


class NotAllRows(Unreadable):
    """The run has the scores of only some rows, ``found``, which are cut at ``place``."""

    def __init__(self, place: LogitsLocation, found: Sequence["Reading"] = ()) -> None:
        super().__init__(f"The scores at the step's cut cannot be told by case. {ASK_FOR_SEGMENT} {_OR_MASKS_ALONE}")
        self.place, self.found = place, list(found)


@dataclass
class Reading:
    """Some ``rows`` of a run, which share a grid. The fields are those of `BatchPrediction`, and where the scores were.

    Attributes:
        is_cut_by_case: A run that ends at the cut gives one row only.
    """

    rows: slice
    mask: LogitMap | LabelMap
    logit_map: LogitMap
    geometry: Any
    is_direct: bool
    place: LogitsLocation
    is_stitched: bool
    is_cut_by_case: bool = False

    def row(self, index: int) -> "Reading":
        """``index`` counts in the batch."""
        own = slice(index - self.rows.start, index - self.rows.start + 1)
        logit_map = self.logit_map.rows(own)
        mask = logit_map if self.mask is self.logit_map else self.mask.rows(own)
        return replace(self, rows=slice(index, index + 1), mask=mask, logit_map=logit_map)


class Reader:
    """
    Args:
        stated: What the user said that the prediction holds, if anything.
        is_multi_label: The user said that channels are independent.
        highest_class: The highest that a metric names.
    """

    def __init__(self, recipe: RecipeDraft, stated: str | None, is_multi_label: bool, highest_class: int) -> None:
        self.recipe, self.is_multi_label, self.highest_class = recipe, is_multi_label, highest_class
        self.stated = stated
        self._kinds = KindReader(recipe, stated, is_multi_label)

    def choose(self, run: StepTrace) -> tuple[Candidate, list[Candidate]]:
        """The prediction in the run's output, and other masks that might have been meant."""
        found = candidates_in(run.output, run.batch, run.tracer.ledger)
        if known := [each for each in found if each.name == self.recipe.output_path]:
            return known[0], []
        chosen, others = None, list[Candidate]()
        if self.recipe.rule in (PREDICT_STEP, FORWARD) and self.recipe.follows_binarisations:
            chosen, others = prediction_among(without_the_batchs_own(found, run.batch), run.tracer.cuts)
            if chosen is None and len(found) == 1 and found[0].is_an_unseen_mask and run.tracer.cuts:
                chosen = found[0]
        if chosen is None and self.recipe.rule != PREDICT_STEP:
            chosen = main_head(found)
        if chosen is None:
            raise Unreadable(_no_prediction(self.recipe, run))
        return chosen, others

    def returned(self, run: StepTrace, is_checked: bool = True, logit_map: Sequence[Reading] = ()) -> list[Reading]:
        """What the run returned: one reading for the batch, or one a case.

        Raises `NotAllRows` if some rows' cuts cannot be found. They may then be given as ``logit_map``.
        """
        chosen, cases = self.choose(run)[0], len(run.batch)
        values, origin = chosen.values, chosen.origins[0]
        is_uniform = len({each.shape for each in values}) == 1 and (len(values) == 1 or not _have_affines(chosen))
        parts = [values[0] if len(values) == 1 else torch.cat(values)] if is_uniform else values
        cuts = [run.tracer.cuts[each] for each in sorted(chosen.cuts) if each < len(run.tracer.cuts)]
        if cuts and self.recipe.follows_binarisations and not logit_map:
            logit_map = self._behind_the_mask(run, cuts, [each.shape[2:] for each in parts], is_checked)
        if not logit_map and chosen.is_an_unseen_mask and run.tracer.cuts and self.recipe.follows_binarisations:
            place = self.recipe.logits_location or self.likely_place(run)
            if place.way != RETURNED:
                chosen.is_logits, logit_map = False, self.scores_at(run, place, is_checked)
        if not logit_map and not chosen.is_logits:
            kind = "a hard mask, which cannot be shifted" if parts[0].is_floating_point() else "labels, not logits"
            raise Unreadable(
                f"The model returns {kind}, and no scores were seen on the way. {ASK_FOR_SEGMENT} {_OR_MASKS_ALONE}"
            )
        if len(parts) > 1 or len(logit_map) > 1:
            parts = parts if len(parts) > 1 else list(parts[0].split(1))
            logit_map = [logit_map[row % len(logit_map)].row(row) for row in range(cases)] if logit_map else ()
        readings = []
        for index, part in enumerate(parts):
            rows = slice(index, index + 1) if len(parts) > 1 else slice(0, cases)
            geometry = chosen.returned.items[index % len(chosen.returned.items)]
            geometry = geometry[None] if chosen.returned.is_by_case and hasattr(geometry, "affine") else geometry
            if not logit_map:
                own = self._returned_logits(part, origin, run, is_checked)
                readings.append(Reading(rows, own, own, geometry, True, LogitsLocation(RETURNED), origin.is_stitched))
                continue
            behind = logit_map[index]
            mask = self._mask(part, chosen, behind, run, is_checked)
            is_direct = all(each.is_direct for each in chosen.origins) and behind.logit_map.shape == mask.shape
            readings.append(
                replace(
                    behind, rows=rows, mask=mask, geometry=geometry, is_direct=is_direct, is_stitched=origin.is_stitched
                )
            )
        return readings

    def scores_at(self, run: StepTrace, place: LogitsLocation, is_checked: bool = False) -> list[Reading]:
        """The scores at this place, as their own mask. Raises `NotAllRows` if the run has some rows' only."""
        if place.way == FIRST:
            place = self.first_place(run)
        if place.way == RETURNED:
            return [replace(each, mask=each.logit_map) for each in self.returned(run, is_checked)]
        if place.way == LAST:
            return [self._last_logits(run, is_checked)]
        cases, grid = len(run.batch), run.batch.grid
        by_row = [cuts_at(place, run.tracer.cuts, row, grid) for row in range(cases)]
        if not any(by_row):
            raise Unreadable(f"{run.code} no longer makes the cut that was calibrated. Calibrate again.")
        is_shared = all(each.origin.case is None for each in by_row[0]) and all(each == by_row[0] for each in by_row)
        groups, rows = ([by_row[0]], cases) if is_shared else (by_row, 1)
        found = [scores_at(cuts, rows, _grid_of(cuts[0], grid), place.takes_whole) if cuts else None for cuts in groups]
        return self._as_readings(run, found, place, is_checked)

    def first_place(self, run: StepTrace) -> LogitsLocation:
        """Of a run that was to end at whatever cut came first."""
        if cuts := [each for each in run.tracer.cuts if each.origin.is_logits]:
            return place_of_cut(cuts[0], run.tracer.cuts, self.highest_class > 1)
        returns_logits = run.has_returned and run.output is not None and not run.tracer.has_read_label
        return LogitsLocation(RETURNED if returns_logits else LAST)

    def likely_place(self, run: StepTrace) -> LogitsLocation:
        """Of a run whose output does not say: the cut behind the mask that met the label, or behind the last one."""
        tracer = run.tracer
        mask = tracer.last_mask if tracer.compared_mask is CLEAN else tracer.compared_mask
        cuts = [tracer.cuts[each] for each in sorted(mask.cuts) if each < len(tracer.cuts)]
        exits = [each for each in tracer.cuts if each.way == EXIT and run.code in (PREDICT_STEP, FORWARD)]
        cuts = [each for each in cuts if each.origin.is_logits] or [each for each in exits if each.origin.is_logits][:1]
        if not cuts:
            return LogitsLocation(LAST)
        is_by_channel = len(cuts) > 1 and all(each.whole is not None for each in cuts)
        return place_of_cut(cuts[0], tracer.cuts, is_by_channel or self.highest_class > 1 or cuts[0].way == BELOW)

    def _behind_the_mask(
        self, run: StepTrace, cuts: list[Binarisation], shapes: list[Any], is_checked: bool
    ) -> list[Reading]:
        cases = len(run.batch)
        by_row = [[each for each in cuts if each.origin.case == row] for row in range(cases)]
        if not any(by_row):
            found = [scores_at(cuts, cases, shapes[0])]
            if found[0] is None and cases == 1:
                return []
        else:
            found = [scores_at(own, 1, shapes[row % len(shapes)]) if own else None for row, own in enumerate(by_row)]
        first = next((each for each in found if each is not None), None)
        place = place_of_cut(first.cut if first else cuts[0], run.tracer.cuts, bool(first and first.takes_whole))
        return self._as_readings(run, found, place, is_checked)

    def _as_readings(
        self, run: StepTrace, found: Sequence[LogitsAtBinarisation | None], place: LogitsLocation, is_checked: bool
    ) -> list[Reading]:
        """From one map for the batch, or one a case."""
        readings, is_by_case = [], len(found) > 1
        for index, each in enumerate(found):
            if each is None:
                continue
            rows = slice(index, index + 1) if is_by_case else slice(0, len(run.batch))
            logit_map = replace(
                each.logit_map, kind=self._kinds.of_cut(each.logit_map.values, each.cut.origin, is_checked)
            )
            geometry = each.cut.geometry
            geometry = (
                geometry[None] if hasattr(geometry, "affine") and geometry.ndim < logit_map.values.ndim else geometry
            )
            is_stitched = each.cut.origin.is_stitched
            readings.append(Reading(rows, logit_map, logit_map, geometry, True, place, is_stitched, is_by_case))
        if len(readings) < len(found):
            raise NotAllRows(place, readings)
        return together(readings)

    def _last_logits(self, run: StepTrace, is_checked: bool) -> Reading:
        tracer, channels = run.tracer, run.watcher.last_channels
        last = tracer.last_logits if tracer.compared_logits is None else tracer.compared_logits[0].tensor
        if tracer.compared_logits is not None and not tracer.ledger.knows(last):  # it was copied before a write
            tracer.ledger.mark(last, tracer.compared_logits[1])
        origin = tracer.ledger.origin(last) if isinstance(last, Tensor) else CLEAN
        whole = tracer.ledger.whole(as_plain_tensor(last), origin.case) if isinstance(last, Tensor) else None
        heads = [main_head(candidates_in(each, run.batch, tracer.ledger)) for each in (last, whole)]
        found = [each for each in heads if each is not None and each.is_logits and each.origins[0].members]
        found = [each for each in found if each.values[0].shape[1] == channels] or found
        if not found and origin.members and len(run.batch) > 1:
            raise NotAllRows(LogitsLocation(LAST))
        if not found:
            raise Unreadable(f"No scores were seen in {run.code}. {ASK_FOR_SEGMENT}")
        origin = found[0].origins[0]
        logit_map = self._returned_logits(found[0].values[0], origin, run, is_checked)
        rows, geometry = slice(0, len(run.batch)), found[0].returned.items[0]
        return Reading(rows, logit_map, logit_map, geometry, True, LogitsLocation(LAST), origin.is_stitched)

    def _returned_logits(self, values: Tensor, origin: Origin, run: StepTrace, is_checked: bool) -> LogitMap:
        if not values.is_floating_point() or (origin.kind in (SIGMOID, SOFTMAX) and origin.scale in (100, 255)):
            values = values / origin.scale  # probabilities as bytes or percentages
        kind = self._kinds.of_output(values, origin, is_checked)
        image, recipe = run.batch.main_tensor.shape[2:], self.recipe
        if recipe.scales_up is not False and _is_reduced(values.shape[2:], image):
            if recipe.scales_up is None:  # a mask of the same size shows that the user works at that size
                recipe.scales_up = all(each.shape[-2:] != values.shape[-2:] for each in run.batch.maps.values())
            if recipe.scales_up:
                values = _scaled_up(values, tuple(image))
        return LogitMap(values, kind, None, origin.votes)

    def _mask(
        self, values: Tensor, chosen: Candidate, behind: Reading, run: StepTrace, is_checked: bool
    ) -> LogitMap | LabelMap:
        origin, logit_map, planes = chosen.origins[0], behind.logit_map, values.shape[1]
        if chosen.is_logits:
            return self._returned_logits(values, origin, run, is_checked)
        if behind.place.way == EXIT and (probabilities := _as_probabilities(values, logit_map)) is not None:
            return probabilities
        if planes > 1:
            lacks_background = logit_map.channels == planes + 1 and logit_map.level is None
            return LabelMap(values, logit_map.channels if lacks_background else planes)
        is_binary, channels = origin.is_binary or values.dtype == torch.bool, logit_map.channels
        if channels > 1 and not origin.is_direct and not is_binary:  # the step may number its labels anew
            channels = max(channels + (logit_map.level is not None), self.highest_class + 1)
        return LabelMap(values, channels, is_binary)


def together(readings: list[Reading]) -> list[Reading]:
    """Readings of scores, a case each, as one if they are alike."""
    affines = [each.geometry.affine for each in readings if hasattr(each.geometry, "affine")]
    have_one_space = all(np.array_equal(each, affines[0]) for each in affines)
    logit_map = joined([each.logit_map for each in readings]) if have_one_space else None
    if logit_map is None:
        return readings
    return [replace(readings[0], rows=slice(0, readings[-1].rows.stop), mask=logit_map, logit_map=logit_map)]


def on_the_images_axes(reading: Reading, grid: Sequence[int]) -> Reading:
    """Slices that were cut one by one, or as a batch, lie along another axis than in the image."""
    shape, logit_map = list(reading.logit_map.shape), reading.logit_map
    if shape == list(grid) or sorted(shape) != sorted(grid):
        return reading
    for source in (2, 0):
        for axis in (0, 1, 2) if len(shape) == 3 else ():
            values = logit_map.values.movedim(2 + source, 2 + axis)
            if values.shape[2:] == tuple(grid):
                return replace(reading, mask=replace(logit_map, values=values, member_masks=()))
    return reading


def _grid_of(cut: Binarisation, image: tuple[int, ...]) -> tuple[int, ...]:
    """The image's grid, without the flat third axis that a 2D network never sees."""
    return image[:2] if image[2:] == (1,) and cut.held.tensor.shape[-1] != 1 else image


def _as_probabilities(values: Tensor, logit_map: LogitMap) -> LogitMap | None:
    """Whole numbers that were made from probabilities outside torch: bytes, say, and no mask."""
    if values.dtype == torch.bool or logit_map.kind not in (SIGMOID, SOFTMAX):
        return None
    for scale in (255, 100, 65535) if values.shape == logit_map.values.shape else ():
        is_near = abs(float(values.max()) / scale - float(logit_map.values.max())) <= 1.01 / scale
        if is_near and (values.to(logit_map.values.device) / scale - logit_map.values).abs().max() <= 1.01 / scale:
            return LogitMap(values / scale, logit_map.kind)
    if values.max() <= max(50, logit_map.channels):
        return None
    inside = (values[..., 1:] > 0) & (values[..., :-1] > 0)
    if (inside & (values.diff() != 0)).sum() > 0.25 * inside.sum():  # unlike numbered instances
        raise Unreadable("The step returns whole numbers that look like probabilities. Return them as floats.")
    return None


def _have_affines(candidate: Candidate) -> bool:
    """Whether cases were each sent back to a space of their own."""
    items: list[Any] = candidate.returned.items
    return hasattr(items[0], "affine") and any(not np.array_equal(each.affine, items[0].affine) for each in items)


def _scaled_up(logit_map: Tensor, grid: tuple[int, ...]) -> Tensor:
    if len(grid) == 2:
        return interpolate(logit_map, size=grid, mode="bilinear", align_corners=False)
    # On CUDA, older releases of torch have no deterministic gradient of this.
    needs_the_cpu = logit_map.requires_grad and torch.are_deterministic_algorithms_enabled()
    source = logit_map.cpu() if needs_the_cpu else logit_map
    return interpolate(source, size=grid, mode="trilinear", align_corners=False).to(logit_map.device)


def _is_reduced(shape: Sequence[int], image: Sequence[int]) -> bool:
    """By a stride, and not by the margin that unpadded convolutions lose."""
    if len(shape) != len(image) or len(shape) not in (2, 3) or tuple(shape) == tuple(image):
        return False
    strides = [max(1, round(full / size)) for size, full in zip(shape, image, strict=True)]
    return all(
        size in (full // stride, math.ceil(full / stride))
        for size, full, stride in zip(shape, image, strides, strict=True)
    )


def _no_prediction(recipe: RecipeDraft, run: StepTrace) -> str:
    returned, image = describe(run.output), tuple(run.batch.main_tensor.shape)
    found = candidates_in(run.output, run.batch, run.tracer.ledger)
    if recipe.rule == PREDICT_STEP and any(each.returned.is_named_as_mask for each in found):
        return (
            f"predict_step returns {returned}, but no mask in it was seen to come from the module's own submodules. "
            "State it with segment=."
        )
    if recipe.rule == PREDICT_STEP:
        return (
            f"predict_step returns {returned}, in which no prediction can be told. Return the mask under the key "
            "'prediction', or state it with segment=."
        )
    if found or not hasattr(run.output, "ndim"):
        return f"Cannot tell which of the model's outputs ({returned}) are the logits. {ASK_FOR_SEGMENT}"
    return (
        f"The callback cannot read logits of shape {returned} for images of shape {image}: it takes (batch, "
        f"channels, *spatial), made by the network. {ASK_FOR_SEGMENT}"
    )
