"""Finding the mask and the logits of each case in what a run has shown.

The `TraceReader` has two ways to read a `StepTrace`. `read_output` starts from what the step returned, and goes back
along its `Origin` to the logits that it was made from. `read_logits` takes the logits at a known location and makes
their binarisation the mask, for a run that was ended early or whose output is of no use.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX, LabelMap, LogitMap
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.binarisations import (
    AssembledLogits,
    Binarisation,
    assemble_logits,
    find_binarisations,
    locate_binarisation,
)
from lightning_compass.model.tracing.kinds import KindReader, recover_probabilities
from lightning_compass.model.tracing.origins import UNRELATED, Origin
from lightning_compass.model.tracing.outputs import (
    Candidate,
    choose_main_head,
    choose_prediction,
    describe_output,
    drop_copies_of_batch_maps,
    find_candidates,
)
from lightning_compass.model.tracing.pipeline import ASK_FOR_SEGMENT, PREDICTING_RULES
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.model.tracing.traced_rows import OFFER_MASKS_ALONE, NotAllRows, TracedRows, join_if_alike
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import BELOW, EXIT, FIRST, LAST, PREDICT_STEP, RETURNED, LogitsLocation


class TraceReader:
    """Reads the runs of one recipe, and notes in that recipe what the first of them show.

    Its methods raise `Unreadable` if a run has no prediction that can be measured. Their ``is_checked`` is that of
    `KindReader`.

    Args:
        recipe: How the runs were made.
        stated: What the user said with ``output=`` that the prediction holds, if anything.
        is_multi_label: The user said that channels are independent.
        highest_class: The highest class that a metric names.
    """

    def __init__(self, recipe: RecipeDraft, stated: str | None, is_multi_label: bool, highest_class: int) -> None:
        self.recipe = recipe
        self.stated = stated
        self.is_multi_label = is_multi_label
        self.highest_class = highest_class
        self._kinds = KindReader(recipe, stated, is_multi_label)

    # Reading from the output.

    def choose_output(self, trace: StepTrace) -> tuple[Candidate, list[Candidate]]:
        """Return the prediction in a run's output, and the other masks that might have been meant."""
        recipe = self.recipe
        binarisations = trace.tracer.binarisations
        candidates = find_candidates(trace.output, trace.batch, trace.tracer.origins)
        for candidate in candidates:
            if candidate.name == recipe.output_path:
                return candidate, []

        chosen = None
        rivals: list[Candidate] = []
        if recipe.rule in PREDICTING_RULES and recipe.follows_binarisations:
            chosen, rivals = choose_prediction(drop_copies_of_batch_maps(candidates, trace.batch), binarisations)
            if chosen is None and len(candidates) == 1 and candidates[0].is_an_unseen_mask and binarisations:
                chosen = candidates[0]
        if chosen is None and recipe.rule != PREDICT_STEP:
            chosen = choose_main_head(candidates)
        if chosen is None:
            raise Unreadable(_explain_missing_prediction(recipe, trace))
        return chosen, rivals

    def read_output(
        self, trace: StepTrace, is_checked: bool = True, logits_behind: Sequence[TracedRows] = ()
    ) -> list[TracedRows]:
        """Read what a run returned, with the logits behind it: one part for the batch, or one for each case.

        Raises:
            NotAllRows: Some rows' binarisations cannot be found. Call again with all rows' as ``logits_behind``.
        """
        chosen, _ = self.choose_output(trace)
        outputs = _join_items_if_alike(chosen)
        if not logits_behind:
            logits_behind = self._find_logits_behind(trace, chosen, outputs, is_checked)
        if not logits_behind and not chosen.is_logits:
            kind = "a hard mask, which cannot be perturbed" if outputs[0].is_floating_point() else "labels, not logits"
            raise Unreadable(
                f"The model returns {kind}, and no logits were seen on the way. {ASK_FOR_SEGMENT} {OFFER_MASKS_ALONE}"
            )

        # If either the outputs or the logits come a case at a time, both must.
        cases = len(trace.batch)
        if len(outputs) == 1 and len(logits_behind) > 1:
            outputs = list(outputs[0].split(1))
            logits_behind = _split_into_rows(logits_behind, cases)
        elif len(outputs) > 1 and logits_behind:
            logits_behind = _split_into_rows(logits_behind, cases)

        origin = chosen.origins[0]
        parts = []
        for index, values in enumerate(outputs):
            rows = slice(index, index + 1) if len(outputs) > 1 else slice(0, cases)
            geometry = chosen.get_geometry(index % len(chosen.returned.items))
            if logits_behind:
                part = self._add_returned_mask(logits_behind[index], values, chosen, trace, is_checked)
                part = replace(part, rows=rows, geometry=geometry, is_stitched=origin.is_stitched)
            else:
                logit_map = self._make_output_logits(values, origin, trace, is_checked)
                part = TracedRows.from_logits(rows, logit_map, geometry, LogitsLocation(RETURNED), origin.is_stitched)
            parts.append(part)
        return parts

    def _find_logits_behind(
        self, trace: StepTrace, chosen: Candidate, outputs: list[Tensor], is_checked: bool
    ) -> list[TracedRows]:
        """Find the logits that the chosen output is a mask of. There are none if it was never binarised."""
        if not self.recipe.follows_binarisations:
            return []
        binarisations = trace.tracer.get_binarisations(chosen.binarisations)
        if binarisations:
            shapes = [values.shape[2:] for values in outputs]
            parts = self._read_binarisations(trace, binarisations, shapes, is_checked)
            if parts:
                return parts

        if chosen.is_an_unseen_mask and trace.tracer.binarisations:
            location = self.recipe.logits_location or self.find_likely_location(trace)
            if location.way != RETURNED:
                chosen.is_logits = False  # floats of no known origin had been taken for logits
                return self.read_logits(trace, location, is_checked)
        return []

    def _read_binarisations(
        self, trace: StepTrace, binarisations: list[Binarisation], mask_shapes: list[Any], is_checked: bool
    ) -> list[TracedRows]:
        """Read the logits at the binarisations behind masks of these shapes, one for the batch or one for each case."""
        cases = len(trace.batch)
        by_row = []
        for row in range(cases):
            by_row.append([binarisation for binarisation in binarisations if binarisation.origin.case == row])

        assembled: list[AssembledLogits | None] = []
        if any(by_row):
            for row, of_row in enumerate(by_row):
                shape = mask_shapes[row % len(mask_shapes)]
                assembled.append(assemble_logits(of_row, 1, shape) if of_row else None)
        else:
            assembled.append(assemble_logits(binarisations, cases, mask_shapes[0]))
            if assembled[0] is None and cases == 1:
                return []

        main = binarisations[0]
        takes_whole = False
        for logits in assembled:
            if logits is not None:
                main = logits.binarisation
                takes_whole = logits.takes_whole
                break
        location = locate_binarisation(main, trace.tracer.binarisations, takes_whole)
        return self._make_parts(trace, assembled, location, is_checked)

    def _add_returned_mask(
        self, behind: TracedRows, values: Tensor, chosen: Candidate, trace: StepTrace, is_checked: bool
    ) -> TracedRows:
        """Give the logits ``behind`` a mask the ``values`` that the step returned for the same rows."""
        mask: LogitMap | LabelMap | None = None
        if chosen.is_logits:
            mask = self._make_output_logits(values, chosen.origins[0], trace, is_checked)
        elif behind.location.way == EXIT:
            mask = recover_probabilities(values, behind.logit_map)
        if mask is None:
            mask = self._make_label_map(values, chosen.origins[0], behind.logit_map)
        is_direct = all(origin.is_direct for origin in chosen.origins) and behind.logit_map.shape == mask.shape
        return replace(behind, mask=mask, is_direct=is_direct)

    def _make_label_map(self, values: Tensor, origin: Origin, logit_map: LogitMap) -> LabelMap:
        """Make a map of a returned mask, whose number of classes follows from the logits behind it."""
        planes = values.shape[1]
        channels = logit_map.channels
        if planes > 1:
            lacks_background = channels == planes + 1 and logit_map.threshold is None
            return LabelMap(values, channels if lacks_background else planes)

        is_binary = origin.is_binary or values.dtype == torch.bool
        if channels > 1 and not origin.is_direct and not is_binary:  # the step may number its labels anew
            if logit_map.threshold is not None:
                channels += 1  # under a threshold, no channel is the background's
            channels = max(channels, self.highest_class + 1)
        return LabelMap(values, channels, is_binary)

    def _make_output_logits(self, values: Tensor, origin: Origin, trace: StepTrace, is_checked: bool) -> LogitMap:
        """Make a map of logits or probabilities that the step did not binarise, scaled up to the image if need be."""
        are_bytes_or_percentages = origin.kind in (SIGMOID, SOFTMAX) and origin.scale in (100, 255)
        if not values.is_floating_point() or are_bytes_or_percentages:
            values = values / origin.scale
        kind = self._kinds.tell_output_kind(values, origin, is_checked)

        recipe = self.recipe
        image_shape = trace.batch.main_tensor.shape[2:]
        if recipe.scales_up is not False and _is_downsampled(values.shape[2:], image_shape):
            if recipe.scales_up is None:
                # A mask of the same size in the batch shows that the user works at that size.
                batch_maps = trace.batch.maps.values()
                recipe.scales_up = all(batch_map.shape[-2:] != values.shape[-2:] for batch_map in batch_maps)
            if recipe.scales_up:
                values = _scale_up(values, tuple(image_shape))
        return LogitMap(values, kind, None, origin.member_masks)

    # Reading at a location.

    def read_logits(self, trace: StepTrace, location: LogitsLocation, is_checked: bool = False) -> list[TracedRows]:
        """Read the logits at a location, as their own mask: one part for the batch, or one for each case.

        Raises:
            NotAllRows: The run has only some rows' logits.
        """
        if location.way == FIRST:
            location = self._find_first_location(trace)
        if location.way == RETURNED:
            return [replace(part, mask=part.logit_map) for part in self.read_output(trace, is_checked)]
        if location.way == LAST:
            return [self._read_last_logits(trace, is_checked)]

        cases = len(trace.batch)
        grid = trace.batch.grid
        by_row = [find_binarisations(location, trace.tracer.binarisations, row, grid) for row in range(cases)]
        if not any(by_row):
            raise Unreadable(f"{trace.code} no longer makes the binarisation that was calibrated. Calibrate again.")

        is_of_no_single_case = all(binarisation.origin.case is None for binarisation in by_row[0])
        if is_of_no_single_case and all(of_row == by_row[0] for of_row in by_row):
            assembled = [_assemble_on_image_grid(by_row[0], cases, grid, location.takes_whole)]
        else:
            assembled = [_assemble_on_image_grid(of_row, 1, grid, location.takes_whole) for of_row in by_row]
        return self._make_parts(trace, assembled, location, is_checked)

    def find_likely_location(self, trace: StepTrace) -> LogitsLocation:
        """Guess where the logits are in a run whose output does not say.

        They are behind the mask that met the true one, or else behind the last mask. Failing that, they are the first
        to leave torch in a step that predicts, or the last that were made.
        """
        tracer = trace.tracer
        mask = tracer.last_mask if tracer.compared_mask is UNRELATED else tracer.compared_mask
        likely = _keep_those_of_logits(tracer.get_binarisations(mask.binarisations))
        if not likely and trace.code in PREDICTING_RULES:
            exits = [binarisation for binarisation in tracer.binarisations if binarisation.way == EXIT]
            likely = _keep_those_of_logits(exits)[:1]
        if not likely:
            return LogitsLocation(LAST)

        is_by_channel = len(likely) > 1 and all(binarisation.whole is not None for binarisation in likely)
        takes_whole = is_by_channel or self.highest_class > 1 or likely[0].way == BELOW
        return locate_binarisation(likely[0], tracer.binarisations, takes_whole)

    def _find_first_location(self, trace: StepTrace) -> LogitsLocation:
        """Say where the logits were in a run that was to end at whichever binarisation came first."""
        tracer = trace.tracer
        of_logits = _keep_those_of_logits(tracer.binarisations)
        if of_logits:
            return locate_binarisation(of_logits[0], tracer.binarisations, takes_whole=self.highest_class > 1)
        if trace.has_returned and trace.output is not None and not tracer.has_read_label:
            return LogitsLocation(RETURNED)
        return LogitsLocation(LAST)

    def _make_parts(
        self, trace: StepTrace, assembled: Sequence[AssembledLogits | None], location: LogitsLocation, is_checked: bool
    ) -> list[TracedRows]:
        """Make the parts from one map for the batch, or one for each case. Raises `NotAllRows` if any is ``None``."""
        is_by_case = len(assembled) > 1
        parts = []
        for index, logits in enumerate(assembled):
            if logits is None:
                continue
            origin = logits.binarisation.origin
            kind = self._kinds.tell_binarised_kind(logits.logit_map.values, origin, is_checked)
            logit_map = replace(logits.logit_map, kind=kind)
            geometry = logits.binarisation.geometry
            if hasattr(geometry, "affine") and geometry.ndim < logit_map.values.ndim:
                geometry = geometry[None]
            rows = slice(index, index + 1) if is_by_case else slice(0, len(trace.batch))
            part = TracedRows.from_logits(rows, logit_map, geometry, location, origin.is_stitched)
            part.is_binarised_by_case = is_by_case
            parts.append(part)
        if len(parts) < len(assembled):
            raise NotAllRows(location, parts)
        return join_if_alike(parts)

    def _read_last_logits(self, trace: StepTrace, is_checked: bool) -> TracedRows:
        """Read logits that were never binarised: the first to meet the true mask, or else the last that were made."""
        tracer = trace.tracer
        table = tracer.origins
        logits = tracer.last_logits
        if tracer.compared_logits is not None:
            held, held_origin = tracer.compared_logits
            logits = held.tensor
            if not table.knows(logits):  # they were copied before a write
                table.mark(logits, held_origin)

        origin = UNRELATED
        whole = None  # a loss may have taken only some of the channels
        if isinstance(logits, Tensor):
            origin = table.look_up(logits)
            whole = table.find_whole_map(as_plain_tensor(logits), origin.case)
        head = _choose_logits_with_networks_channels(trace, [logits, whole])
        if head is None:
            if origin.network_calls and len(trace.batch) > 1:
                raise NotAllRows(LogitsLocation(LAST))
            raise Unreadable(f"No logits were seen in {trace.code}. {ASK_FOR_SEGMENT}")

        origin = head.origins[0]
        logit_map = self._make_output_logits(head.values[0], origin, trace, is_checked)
        rows = slice(0, len(trace.batch))
        return TracedRows.from_logits(rows, logit_map, head.returned.items[0], LogitsLocation(LAST), origin.is_stitched)


def _join_items_if_alike(candidate: Candidate) -> list[Tensor]:
    """Return the candidate's values as one tensor for the batch, unless its cases differ in shape or in affine."""
    values = candidate.values
    if len(values) == 1 or len({item.shape for item in values}) > 1:
        return values
    items: list[Any] = candidate.returned.items
    if hasattr(items[0], "affine") and any(not np.array_equal(item.affine, items[0].affine) for item in items):
        return values  # each case was sent back to a space of its own
    return [torch.cat(values)]


def _split_into_rows(parts: Sequence[TracedRows], cases: int) -> list[TracedRows]:
    """Return a part for each row, given one part for the batch or one for each case."""
    return [parts[row % len(parts)].select_row(row) for row in range(cases)]


def _keep_those_of_logits(binarisations: Sequence[Binarisation]) -> list[Binarisation]:
    """Leave out the binarisations of other values, such as a loss map."""
    return [binarisation for binarisation in binarisations if binarisation.origin.is_logits]


def _assemble_on_image_grid(
    binarisations: list[Binarisation], cases: int, grid: tuple[int, ...], takes_whole: bool
) -> AssembledLogits | None:
    """Call `assemble_logits` where there is no mask to give the shape."""
    if not binarisations:
        return None
    if grid[2:] == (1,) and binarisations[0].logits.tensor.shape[-1] != 1:
        grid = grid[:2]  # a 2D network never sees the image's flat third axis
    return assemble_logits(binarisations, cases, grid, takes_whole)


def _choose_logits_with_networks_channels(trace: StepTrace, outputs: list[Any]) -> Candidate | None:
    """Return the first logits in the outputs with as many channels as the last network gave, or else the first."""
    heads = []
    for output in outputs:
        head = choose_main_head(find_candidates(output, trace.batch, trace.tracer.origins))
        if head is not None and head.is_logits and head.origins[0].network_calls:
            heads.append(head)
    if not heads:
        return None
    for head in heads:
        if head.values[0].shape[1] == trace.watcher.last_channels:
            return head
    return heads[0]


def _is_downsampled(shape: Sequence[int], image_shape: Sequence[int]) -> bool:
    """Whether a map is smaller than the image by a stride, and not by the margin that unpadded convolutions lose."""
    if len(shape) != len(image_shape) or len(shape) not in (2, 3) or tuple(shape) == tuple(image_shape):
        return False
    for size, full_size in zip(shape, image_shape, strict=True):
        stride = max(1, round(full_size / size))
        if size not in (full_size // stride, math.ceil(full_size / stride)):
            return False
    return True


def _scale_up(logits: Tensor, grid: tuple[int, ...]) -> Tensor:
    if len(grid) == 2:
        return interpolate(logits, size=grid, mode="bilinear", align_corners=False)
    device = logits.device
    if logits.requires_grad and torch.are_deterministic_algorithms_enabled():
        logits = logits.cpu()  # on CUDA, older releases of torch have no deterministic gradient of this
    return interpolate(logits, size=grid, mode="trilinear", align_corners=False).to(device)


def _explain_missing_prediction(recipe: RecipeDraft, trace: StepTrace) -> str:
    """Return the message for an output in which no prediction can be told."""
    returned = describe_output(trace.output)
    image_shape = tuple(trace.batch.main_tensor.shape)
    candidates = find_candidates(trace.output, trace.batch, trace.tracer.origins)
    if recipe.rule == PREDICT_STEP and any(candidate.returned.is_named_as_mask for candidate in candidates):
        return (
            f"predict_step returns {returned}, but no mask in it was seen to come from the module's own submodules. "
            "State it with segment=."
        )
    if recipe.rule == PREDICT_STEP:
        return (
            f"predict_step returns {returned}, in which no prediction can be told. Return the mask under the key "
            "'prediction', or state it with segment=."
        )
    if candidates or not hasattr(trace.output, "ndim"):
        return f"Cannot tell which of the model's outputs ({returned}) are the logits. {ASK_FOR_SEGMENT}"
    return (
        f"The callback cannot read logits of shape {returned} for images of shape {image_shape}: it takes (batch, "
        f"channels, *spatial), made by the network. {ASK_FOR_SEGMENT}"
    )
