"""Joining the intervals that ``trainer.predict`` returns batch by batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.results import Interval, Intervals


class PendingIntervals:
    """Stands under ``"intervals"`` in each batch's output where a case spans batches, and is filled when the loop ends.

    Until then, and by itself, it gives no number: a slice's would not have the guarantee.
    """

    def __init__(self, earlier: "Mapping[str, Interval] | PendingIntervals", whole: list[dict[str, Interval]]) -> None:
        """``earlier`` is another callback's. A loop's batches share ``whole``, which gets its one item at the end."""
        self.earlier, self.whole = earlier, whole

    def __getitem__(self, name: str) -> Interval:
        raise KeyError(
            "With case=, a batch holds only parts of cases, so it has no interval of its own. Pass all that "
            "trainer.predict returns to join_intervals, or use IntervalWriter or compass.predicted."
        )

    def __repr__(self) -> str:
        return "PendingIntervals(use join_intervals)"


def join_intervals(predictions: Sequence[Any] | None) -> Intervals:
    """Join the batches that ``trainer.predict`` returns into one `Interval` a metric, and the ``"lesions"``.

    Several loaders are joined one after the other. With ``case=`` the rows are whole cases, in the order of their ids.

    >>> batch = {"intervals": {"area": Interval(torch.ones(2), torch.zeros(2), torch.ones(2), "px", 0.1)}}
    >>> join_intervals([batch, batch])["area"].width
    tensor([1., 1., 1., 1.])
    """
    parts: dict[str, list[Any]] = {}
    seen = set()
    for found in _intervals_of(predictions or []):
        while isinstance(found, PendingIntervals):
            if not found.whole:
                raise ValueError("The cases are not whole until the loop has ended. Join what trainer.predict returns.")
            for name, interval in found.whole[0].items() if id(found.whole) not in seen else ():
                parts.setdefault(name, []).append(interval)
            seen.add(id(found.whole))
            found = found.earlier
        for name, interval in found.items():
            parts.setdefault(name, []).append(interval)
    if not parts:
        raise ValueError("There are no predictions to join. With return_predictions=False, use IntervalWriter.")
    joined = Intervals()
    for name, own in parts.items():
        joined[name] = _concatenate_lesions(own) if isinstance(own[0], LesionIntervals) else concatenate(own)
    return joined


def concatenate(parts: Sequence[Interval]) -> Interval:
    if any((part.unit, part.alpha) != (parts[0].unit, parts[0].alpha) for part in parts):
        raise ValueError("These intervals differ in unit or alpha. Join the batches of one predict call at a time.")
    typicality = [part.typicality for part in parts if part.typicality is not None]
    codes = [part.input_codes for part in parts if part.input_codes is not None]
    return replace(
        parts[0],
        row_names=[name for part in parts for name in part.row_names or ()] or None,
        input_codes=torch.cat(codes) if len(codes) == len(parts) else None,
        typicality=torch.cat(typicality) if len(typicality) == len(parts) else None,
        case_ids=[each for part in parts for each in part.case_ids or ()] or None,
        estimate=torch.cat([part.estimate for part in parts]),
        lower=torch.cat([part.lower for part in parts]),
        upper=torch.cat([part.upper for part in parts]),
    )


def _intervals_of(predictions: Sequence[Any]) -> Iterator[Mapping[str, Interval] | PendingIntervals]:
    for item in predictions:
        if isinstance(item, list):
            yield from _intervals_of(item)
        elif isinstance(item, Mapping) and "intervals" in item:
            yield item["intervals"]
        else:
            raise ValueError("These predictions hold no intervals. Add a CompassCallback to the Trainer's callbacks.")


def _concatenate_lesions(parts: Sequence[LesionIntervals]) -> LesionIntervals:
    case_names: list[str] = []
    case_rows = []
    for part in parts:
        case_rows.append(len(case_names) + part.case_rows)
        case_names += part.case_names
    scans = [part.scans for part in parts if part.scans is not None]
    return LesionIntervals(
        intervals={name: concatenate([part.intervals[name] for part in parts]) for name in parts[0].intervals},
        case_names=case_names,
        case_loaders=torch.cat([part.case_loaders for part in parts]),
        case_rows=torch.cat(case_rows),
        scans=[name for own in scans for name in own] if scans else None,
        number=torch.cat([part.number for part in parts]),
        centre=torch.cat([part.centre for part in parts]),
        centre_mm=torch.cat([part.centre_mm for part in parts]),
        dims=max(part.dims for part in parts),
        has_affine=any(part.has_affine for part in parts),
    )
