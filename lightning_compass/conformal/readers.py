"""Rows that gave the network the same input: several readers' masks of one image, or one slice listed twice."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_compass._wording import listed
from lightning_compass.measure.identity import BLANK, text_codes
from lightning_compass.measure.rows import Rows, selected, shared_cells
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings

_LOGIT_ROUNDING, _PLACE_ROUNDING, _ESTIMATE_ROUNDING = 1e-3, 0.05, 0.02


def one_reading_each(rows: Rows, by_loader: bool = False) -> tuple[Rows, bool]:
    """The rows that count, and whether some input has several readings. ``by_loader`` keeps the loaders apart.

    Without readers or ``case=``, plain duplicates stay: the calibration lists them, and counts them once.
    """
    alike = _alike(rows, by_loader)
    if not alike:
        return rows, False
    truths = {name: each.truth.value for name, each in rows.measurements.items() if each.truth is not None}
    truths |= rows.derived_truths | {name: each.truth.value for name, each in rows.outlines.items()}
    if rows.lesions is not None and rows.lesions.true is not None:
        truths[LESIONS] = rows.lesions.true.code
    columns = {name: each.nan_to_num(-math.inf, neginf=-math.inf).tolist() for name, each in truths.items()}
    table = list(zip(*columns.values(), strict=True)) or [()] * len(rows)
    if rows.case_ids is None and all(table[row] == table[same[0]] for same in alike for row in same):
        return rows, False
    is_kept, has_readers = torch.ones(len(rows), dtype=torch.bool), False
    sources = {name: torch.arange(len(rows)) for name in columns}
    codes = rows.identity.image if rows.case_ids is None else rows.identity.case
    rows_of_case = Counter(rows.identity.case.tolist() if rows.case_ids else ())
    for same in alike:
        is_a_part = rows_of_case[int(codes[same[0]])] > len(same)
        # The sorting takes away the rows' order, and the hash gives every rank the same chance whatever the masks.
        ranked = sorted(same, key=table.__getitem__)
        chance = int(text_codes([f"reader {int(codes[same[0]])}"])) / 2**63
        is_kept[same], is_kept[same[0]] = False, True
        for name, column in columns.items():  # a reading may have only some of the metrics
            labelled = [row for row in ranked if column[row] > -math.inf] or ranked
            if is_a_part:  # with a reader at random on each slice, their habits would average out
                labelled = sorted(labelled, key=column.__getitem__)
            sources[name][same[0]] = labelled[int(chance * len(labelled))]
            has_readers |= len({column[row] for row in labelled}) > 1
    measurements = {name: selected(each, sources.get(name, slice(None))) for name, each in rows.measurements.items()}
    derived = {name: each[sources[name]] for name, each in rows.derived_truths.items()}
    outlines = {name: selected(each, sources[name]) for name, each in rows.outlines.items()}
    lesions = selected(rows.lesions, sources.get(LESIONS, slice(None)))
    rows = replace(rows, measurements=measurements, derived_truths=derived, outlines=outlines, lesions=lesions)
    if rows.cells is not None:  # the row that is kept may have another reader's truth
        rows.cells = list(rows.cells)
        for same in alike:
            rows.cells[same[0]] = shared_cells([rows.cells[row] for row in same])
    return selected(rows, is_kept.nonzero()[:, 0]), has_readers


def pieced_readings(rows: Rows, settings: Settings) -> Iterator[Problem]:
    """For what `one_reading_each` left of several readers. One rank by size suits a sum, and nothing else."""
    if rows.case_ids is None or len(set(rows.case_ids)) == len(rows):
        return
    affected = [repr(name) for name in settings.derived if name not in rows.derived_truths]
    affected += ["the joint promise"] * (settings.guarantee.joint and len(settings.units) > 1)
    if affected:
        yield Problem(
            "Nothing says which of the readers drew which row of a case, so each metric's truth is pieced together by "
            f"size. That hides the readers' disagreement in {listed(affected)}, whose intervals may be too narrow. "
            "Keep the rows of one reader for each case, picked at random."
        )


def _alike(rows: Rows, by_loader: bool) -> list[list[int]]:
    images = rows.identity.image
    if len(images[images != BLANK].unique()) == int((images != BLANK).sum()):
        return []
    columns = [images, rows.identity.case, rows.position.loader * by_loader]
    columns += [each.is_selected.long() for each in rows.measurements.values()]
    by_key: dict[tuple[object, ...], list[list[int]]] = {}
    for row, key in enumerate(torch.stack(columns, 1).tolist()):
        if key[0] == BLANK:
            continue
        sets = by_key.setdefault((*key, rows.group_values and rows.group_values[row]), [])
        if same := next((each for each in sets if _had_one_input(rows, each[0], row)), None):
            same.append(row)
        else:
            sets.append([row])
    return [same for sets in by_key.values() for same in sets if len(same) > 1]


def _had_one_input(rows: Rows, first: int, second: int) -> bool:
    """For rows of one image. A prompt may be anything in the batch, so it is known by its effect on the scores."""

    def are_close(values: Tensor, relative: float, absolute: float) -> bool:
        return torch.allclose(values[first], values[second], relative, absolute, equal_nan=True)

    return (
        ("image" not in rows.features or are_close(rows.features["image"], 1e-4, 1e-6))
        and are_close(rows.logit_marks[:, 0], _LOGIT_ROUNDING, _LOGIT_ROUNDING)
        and are_close(rows.logit_marks[:, 1:], 0, _PLACE_ROUNDING)
        and all(are_close(each.estimate, _ESTIMATE_ROUNDING, 0) for each in rows.measurements.values())
    )
