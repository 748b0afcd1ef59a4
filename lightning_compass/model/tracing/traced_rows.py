"""Holding the mask and the logits that were found in a run, for some rows of its batch.

A step may predict its batch at once or a case at a time, and cases may end up on different grids. So reading a run
gives a list of `TracedRows`: one for the whole batch where that is possible, and else one for each case.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.tracing.binarisations import join_logit_maps
from lightning_compass.model.tracing.pipeline import ASK_FOR_SEGMENT
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import LogitsLocation

OFFER_MASKS_ALONE = "Or calibrate on the mask alone, with output='labels' and no layer or response."
"""The second remedy in a message about logits that cannot be found."""


@dataclass
class TracedRows:
    """What a run predicted for some rows of its batch, which share a grid. It becomes a `BatchPrediction`.

    Attributes:
        rows: Which rows of the batch these are.
        mask: What is measured: a label map, or logits whose binarisation is the mask.
        logit_map: The logits behind that mask, from which the spreads come.
        geometry: The tensor as the step had it, which may carry the mask's affine.
        is_direct: The mask is the binarisation of those logits, with no post-processing.
        location: Where in the run the logits were.
        is_stitched: The logits were added up from sliding windows.
        is_binarised_by_case: The step binarises a case at a time, so a run that ends there gives one row only.
    """

    rows: slice
    mask: LogitMap | LabelMap
    logit_map: LogitMap
    geometry: Any
    is_direct: bool
    location: LogitsLocation
    is_stitched: bool
    is_binarised_by_case: bool = False

    @classmethod
    def from_logits(
        cls, rows: slice, logit_map: LogitMap, geometry: Any, location: LogitsLocation, is_stitched: bool
    ) -> "TracedRows":
        """Make rows whose mask is simply the binarisation of their logits."""
        return cls(rows, logit_map, logit_map, geometry, is_direct=True, location=location, is_stitched=is_stitched)

    def select_row(self, row: int) -> "TracedRows":
        """Return one of these rows, by its index in the batch."""
        offset = row - self.rows.start
        local_rows = slice(offset, offset + 1)
        logit_map = self.logit_map.rows(local_rows)
        mask = logit_map if self.mask is self.logit_map else self.mask.rows(local_rows)
        return replace(self, rows=slice(row, row + 1), mask=mask, logit_map=logit_map)


class NotAllRows(Unreadable):
    """A run has the logits of only some rows. The caller may get the others' by running each alone.

    Attributes:
        location: Where in a run the logits are.
        found: The rows that this run does have.
    """

    def __init__(self, location: LogitsLocation, found: Sequence[TracedRows] = ()) -> None:
        super().__init__(
            f"The logits at the step's binarisation cannot be told by case. {ASK_FOR_SEGMENT} {OFFER_MASKS_ALONE}"
        )
        self.location = location
        self.found = list(found)


def split_by_row(parts: Sequence[TracedRows]) -> dict[int, TracedRows]:
    """Return each row of the parts by itself, under its index in the batch."""
    by_row = {}
    for part in parts:
        for row in range(part.rows.start, part.rows.stop):
            by_row[row] = part.select_row(row)
    return by_row


def join_if_alike(parts: list[TracedRows]) -> list[TracedRows]:
    """Join the logits of all a batch's cases into one part, if they share a space and are binarised alike."""
    affines = [part.geometry.affine for part in parts if hasattr(part.geometry, "affine")]
    if not all(np.array_equal(affine, affines[0]) for affine in affines):
        return parts
    logit_map = join_logit_maps([part.logit_map for part in parts])
    if logit_map is None:
        return parts
    return [replace(parts[0], rows=slice(0, parts[-1].rows.stop), mask=logit_map, logit_map=logit_map)]


def align_mask_with_image(part: TracedRows, grid: Sequence[int]) -> LogitMap | LabelMap:
    """Return the mask of rows that were read at the binarisation, with its axes in the order of the image's ``grid``.

    Slices that were binarised one by one lie along the last axis, and those that ran as a batch along the first.
    """
    shape = part.logit_map.shape
    if len(shape) != 3 or shape == tuple(grid) or sorted(shape) != sorted(grid):
        return part.mask
    for slice_axis in (2, 0):
        for image_axis in (0, 1, 2):
            values = part.logit_map.values.movedim(2 + slice_axis, 2 + image_axis)
            if values.shape[2:] == tuple(grid):
                return replace(part.logit_map, values=values, member_masks=())
    return part.mask
