"""Leaving out the cases of which only some rows were measured."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import torch

from lightning_compass.measure.rows import Rows, selected
from lightning_compass.problems import Problem


def without_partial_cases(rows: Rows, ids: Collection[str], keeps_places: bool) -> Rows:
    """With ``keeps_places``, or if no case is whole, they stay: with no estimate, or with no truth."""
    is_partial = torch.tensor([each in ids for each in rows.case_ids or ()], dtype=torch.bool)
    if not is_partial.any():
        return rows
    if not keeps_places and not is_partial.all():
        return selected(rows, (~is_partial).nonzero()[:, 0])
    measurements = {}
    for name, each in rows.measurements.items():
        if each.truth is None:
            blank = {side: getattr(each, side).masked_fill(is_partial, torch.nan) for side in ("lowest", "highest")}
            measurements[name] = replace(each, estimate=each.estimate.masked_fill(is_partial, torch.nan), **blank)
        else:
            measurements[name] = replace(each, truth=replace(each.truth, value=each.truth.value * torch.nan))
    derived = {name: each * torch.nan for name, each in rows.derived_truths.items()}
    lesions = rows.lesions
    if lesions is not None and lesions.true is not None:
        lesions = lesions.unlabelled(is_partial)
    return replace(rows, measurements=measurements, derived_truths=derived, lesions=lesions)


def partial_cases(rows: Rows, ids: Collection[str]) -> Iterator[Problem]:
    if count := len(set(rows.case_ids or ()) & set(ids)):
        yield Problem(
            f"drop_last or a limit on the batches left {count} case(s) without some of their rows. A part is no case, "
            "so they get no interval and do not count. Read the whole data set, with drop_last=False."
        )
