"""Settling what the true masks mean, once all of them have been seen.

A mask with only a faint speck may show a tiny structure, or be an empty mask with some noise. The mask alone cannot
tell, but the encodings of the other masks can. So measuring keeps each truth and score twice, as read and as it would
be for an empty mask, and `settle_true_masks` picks one of the two at the end.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass.measure.rows import Bounds, OutlineScores, Rows
from lightning_compass.measure.truths.mask_encoding import UnclearMask
from lightning_compass.measure.truths.truth import Truth


def settle_true_masks(rows: Rows, is_calibration: bool) -> Rows:
    """Return the rows with the true masks emptied that turn out to hold only noise.

    Args:
        rows: All rows of a loop.
        is_calibration: They are a whole calibration set, so also refuse an ``ignore_index`` that erases the structure.

    Raises:
        UnclearMask: The masks' encodings contradict each other.
    """
    measurements = dict(rows.measurements)
    is_empty_by_encodings = {}  # several metrics often read the same masks
    for name, measurement in rows.measurements.items():
        if measurement.truth is None:
            continue
        encodings = tuple(measurement.truth.observed_encodings)
        if encodings not in is_empty_by_encodings:
            is_empty_by_encodings[encodings] = _find_empty_masks(measurement.truth, rows, is_calibration)
        is_empty = is_empty_by_encodings[encodings]
        if not is_empty.any():
            continue
        curve = measurement.curve_scores
        if curve is not None:
            curve = replace(curve, scores=_pick_scores(is_empty, curve.scores_if_empty, curve.scores))
        measurements[name] = replace(measurement, truth=measurement.truth.emptied(is_empty), curve_scores=curve)

    outlines = {name: _settle_outline(outline, rows) for name, outline in rows.outlines.items()}
    lesions = rows.lesions
    if lesions is not None and lesions.true is not None:
        lesions = lesions.emptied(_find_empty_masks(lesions.true.missed, rows))
    return replace(rows, measurements=measurements, outlines=outlines, lesions=lesions)


def _find_empty_masks(truth: Truth, rows: Rows, is_whole_set: bool = False) -> Tensor:
    """Mark the masks that turn out to be empty. If the masks contradict each other, name a case that shows it."""
    try:
        return truth.turns_out_empty(is_whole_set)
    except UnclearMask as error:
        for row, encodings in enumerate(truth.observed_encodings):
            if error.observed in encodings:
                names = rows.case_ids or rows.names
                case = repr(names[row]) if names else rows.position.describe_rows([row])
                finding = f"The truth of the case {case} is unclear. {error.problem.finding}"
                raise UnclearMask(replace(error.problem, finding=finding)) from None
        raise


def _settle_outline(outline: OutlineScores, rows: Rows) -> OutlineScores:
    is_empty = _find_empty_masks(outline.truth, rows)
    scores = _pick_scores(is_empty, outline.scores_if_empty, outline.scores)
    return replace(outline, truth=outline.truth.emptied(is_empty), scores=scores)


def _pick_scores(is_empty: Tensor, if_empty: Bounds, as_read: Bounds) -> Bounds:
    lower = torch.where(is_empty, if_empty.lower, as_read.lower)
    upper = torch.where(is_empty, if_empty.upper, as_read.upper)
    return Bounds(lower, upper)
