"""Rows that gave the network the same input: several readers' masks of one image, or one slice listed twice.

Such rows are not independent cases, so only one of them may count. `keep_one_reading` picks it as if at random, which
makes the promise one about a randomly chosen reader. The pick comes from a hash, so it is the same in every run and in
any order of the rows.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import list_names
from lightning_compass.measure.identity import BLANK, hash_texts
from lightning_compass.measure.rows import Rows, find_rows, merge_cells, take_rows
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

# How far rounding may part two passes over one input.
_IMAGE_RELATIVE_TOLERANCE = 1e-4
_IMAGE_ABSOLUTE_TOLERANCE = 1e-6
_MEAN_LOGIT_TOLERANCE = 1e-3
_PEAK_MARK_TOLERANCE = 0.05
_ESTIMATE_RELATIVE_TOLERANCE = 0.02

_NO_TRUTH = -math.inf
"""It stands for a truth of NaN, which could be neither sorted nor compared."""


def keep_one_reading(rows: Rows, by_loader: bool = False) -> tuple[Rows, bool]:
    """Keep the first of each set of rows that had the same input, and give it the truth of one of their readers.

    With no readers and no ``case=``, plain duplicates stay: the calibration lists them, and counts them once.

    Args:
        rows: All rows of a loop.
        by_loader: Never take the rows of two loaders for readings of one input.

    Returns:
        The rows that count, and whether some input had readings that differ.
    """
    row_sets = _find_rows_with_same_input(rows, by_loader)
    if not row_sets:
        return rows, False
    truths = _list_truths(rows)
    if rows.case_ids is None and not _do_readings_differ(row_sets, truths):
        return rows, False

    source_rows, has_readers = _pick_readings(rows, row_sets, truths)
    rows = _take_readings(rows, source_rows)
    if rows.cells is not None:  # the row that is kept may have another reader's truth
        rows.cells = list(rows.cells)
        for row_set in row_sets:
            rows.cells[row_set[0]] = merge_cells([rows.cells[row] for row in row_set])

    is_kept = torch.ones(len(rows), dtype=torch.bool)
    for row_set in row_sets:
        is_kept[row_set[1:]] = False
    return take_rows(rows, find_rows(is_kept)), has_readers


def _list_truths(rows: Rows) -> dict[str, list[float]]:
    """List every row's truth for each metric and outline, and for the lesions a checksum of theirs."""
    truths = {}
    for name, measurement in rows.measurements.items():
        if measurement.truth is not None:
            truths[name] = measurement.truth.value
    truths |= rows.derived_truths
    for name, outline in rows.outlines.items():
        truths[name] = outline.truth.value
    if rows.lesions is not None and rows.lesions.true is not None:
        truths[LESIONS] = rows.lesions.true.code
    return {name: values.nan_to_num(_NO_TRUTH, neginf=_NO_TRUTH).tolist() for name, values in truths.items()}


def _do_readings_differ(row_sets: list[list[int]], truths: dict[str, list[float]]) -> bool:
    for values in truths.values():
        for row_set in row_sets:
            if len({values[row] for row in row_set}) > 1:
                return True
    return False


def _pick_readings(
    rows: Rows, row_sets: list[list[int]], truths: dict[str, list[float]]
) -> tuple[dict[str, Tensor], bool]:
    """Pick a reading of each input, for each of the ``truths``.

    Returns:
        For each of them, the row from which every row is to take it. And whether some labelled readings differ.
    """

    def list_row_truths(row: int) -> list[float]:
        return [values[row] for values in truths.values()]

    source_rows = {name: torch.arange(len(rows)) for name in truths}
    has_readers = False
    codes = rows.identity.image if rows.case_ids is None else rows.identity.case
    row_count_by_case: Counter[int] = Counter()
    if rows.case_ids:
        row_count_by_case.update(rows.identity.case.tolist())

    for row_set in row_sets:
        first_row = row_set[0]
        code = int(codes[first_row])
        is_part_of_case = row_count_by_case[code] > len(row_set)
        # The sorting takes away the rows' order, and the hash gives every rank the same chance whatever the masks.
        ranked = sorted(row_set, key=list_row_truths)
        draw = int(hash_texts([f"reader {code}"])) / 2**63  # from 0 to 1, and the same for all slices of a case
        for name, values in truths.items():  # a reading may have only some of the metrics
            labelled = [row for row in ranked if values[row] > _NO_TRUTH] or ranked
            if is_part_of_case:
                # With a reader at random on each slice, their biases would average out. So all take one rank by size.
                labelled = sorted(labelled, key=values.__getitem__)
            source_rows[name][first_row] = labelled[int(draw * len(labelled))]
            has_readers |= len({values[row] for row in labelled}) > 1
    return source_rows, has_readers


def _take_readings(rows: Rows, source_rows: dict[str, Tensor]) -> Rows:
    """Return a copy of the rows in which each metric, each outline and the lesions come from their source rows."""
    every_row = slice(None)
    measurements = {}
    for name, measurement in rows.measurements.items():
        measurements[name] = take_rows(measurement, source_rows.get(name, every_row))
    return replace(
        rows,
        measurements=measurements,
        derived_truths={name: values[source_rows[name]] for name, values in rows.derived_truths.items()},
        outlines={name: take_rows(outline, source_rows[name]) for name, outline in rows.outlines.items()},
        lesions=take_rows(rows.lesions, source_rows.get(LESIONS, every_row)),
    )


def _find_rows_with_same_input(rows: Rows, by_loader: bool) -> list[list[int]]:
    """Find the sets of two or more rows that had one input, within one case and group, and for the same metrics."""
    images = rows.identity.image
    known_images = images[images != BLANK]
    if len(known_images.unique()) == len(known_images):
        return []

    key_columns = [images, rows.identity.case]
    if by_loader:
        key_columns.append(rows.position.loader)
    key_columns += [measurement.is_selected.long() for measurement in rows.measurements.values()]

    # Rows that share a key may still differ in their prompts, and then form several sets.
    sets_by_key: dict[tuple[object, ...], list[list[int]]] = {}
    for row, codes in enumerate(torch.stack(key_columns, 1).tolist()):
        if codes[0] == BLANK:  # no image
            continue
        group = rows.group_values[row] if rows.group_values else None
        candidate_sets = sets_by_key.setdefault((*codes, group), [])
        for row_set in candidate_sets:
            if _had_same_input(rows, row_set[0], row):
                row_set.append(row)
                break
        else:
            candidate_sets.append([row])

    row_sets = []
    for candidate_sets in sets_by_key.values():
        row_sets += [row_set for row_set in candidate_sets if len(row_set) > 1]
    return row_sets


def _had_same_input(rows: Rows, first: int, second: int) -> bool:
    """Whether two rows of one image also had the same prompt.

    A prompt may be anything in the batch, so it is known only by its effect on the logits and the estimates.
    """

    def are_close(values: Tensor, relative: float = 0, absolute: float = 0) -> bool:
        return torch.allclose(values[first], values[second], relative, absolute, equal_nan=True)

    image_features = rows.features.get("image")
    if image_features is not None and not are_close(
        image_features, _IMAGE_RELATIVE_TOLERANCE, _IMAGE_ABSOLUTE_TOLERANCE
    ):
        return False
    if not are_close(rows.logit_marks[:, 0], _MEAN_LOGIT_TOLERANCE, _MEAN_LOGIT_TOLERANCE):
        return False
    if not are_close(rows.logit_marks[:, 1:], absolute=_PEAK_MARK_TOLERANCE):
        return False
    measurements = rows.measurements.values()
    return all(are_close(measurement.estimate, _ESTIMATE_RELATIVE_TOLERANCE) for measurement in measurements)


def warn_of_pieced_readings(rows: Rows, settings: Settings) -> Iterator[Problem]:
    """Warn where the truth that `keep_one_reading` pieced together from several readers' rows is not good enough.

    It takes one rank by size on all rows of a case. That suits a sum, but not a derived metric or a joint promise.
    """
    if rows.case_ids is None or len(set(rows.case_ids)) == len(rows):
        return
    affected = [repr(name) for name in settings.derived if name not in rows.derived_truths]
    if settings.guarantee.joint and len(settings.units) > 1:
        affected.append("the joint promise")
    if affected:
        yield Problem(
            "Nothing says which of the readers drew which row of a case, so each metric's truth is pieced together by "
            f"size. That hides the readers' disagreement in {list_names(affected)}, whose intervals may be too narrow. "
            "Keep the rows of one reader for each case, picked at random."
        )
