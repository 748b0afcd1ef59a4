"""Rows that gave the network the same input: several readers' masks of one image, or one slice listed twice."""

import torch
from torch import Tensor

from lightning_compass.inputs.identity import BLANK, text_codes
from lightning_compass.measurement.rows import Rows, selected

_LOGIT_ROUNDING, _ESTIMATE_ROUNDING = 1e-3, 0.02


def one_reading_each(rows: Rows, by_loader: bool = False) -> tuple[Rows, bool]:
    """The rows that count, and whether some input has several readings. ``by_loader`` keeps the loaders apart.

    Without readers or ``case=``, plain duplicates stay: the calibration lists them, and counts them once.
    """
    alike = _alike(rows, by_loader)
    if not alike:
        return rows, False
    truths = [each.truth.value for each in rows.measurements.values() if each.truth is not None]
    table = torch.stack(truths, 1).nan_to_num(-torch.inf, neginf=-torch.inf).tolist() if truths else [[]] * len(rows)
    has_readers = any(table[row] != table[same[0]] for same in alike for row in same)
    if not has_readers and rows.case_ids is None:
        return rows, False
    is_kept = torch.ones(len(rows), dtype=torch.bool)
    codes = rows.identity.image if rows.case_ids is None else rows.identity.case
    for same in alike:
        labelled = [row for row in same if max(table[row], default=0) > -torch.inf] or same
        # The sorting takes away the rows' order, and the hash gives every rank the same chance whatever the masks.
        ranked = sorted(labelled, key=table.__getitem__)
        chance = int(text_codes([f"reader {int(codes[same[0]])}"])) / 2**63
        is_kept[same], is_kept[ranked[int(chance * len(ranked))]] = False, True
    return selected(rows, is_kept.nonzero()[:, 0]), has_readers


def _alike(rows: Rows, by_loader: bool) -> list[list[int]]:
    images = rows.identity.image
    if len(images[images != BLANK].unique()) == int((images != BLANK).sum()):
        return []
    columns = [images, rows.identity.case, rows.place.loader * by_loader]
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
        return torch.allclose(values[first], values[second], relative, absolute)

    return (
        are_close(rows.features["image"], 1e-4, 1e-6)
        and are_close(rows.mean_logit, _LOGIT_ROUNDING, _LOGIT_ROUNDING)
        and all(are_close(each.estimate, _ESTIMATE_ROUNDING, 0) for each in rows.measurements.values())
    )
