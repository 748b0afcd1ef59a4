"""Joining the intervals that ``trainer.predict`` returns batch by batch.

Usually each batch's output has the intervals of its own cases, and `join_intervals` concatenates them. With ``case=``,
a case may span batches, so each output has a `PendingIntervals` instead, which leads to the whole loop's intervals.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.results import Interval, Intervals


class PendingIntervals:
    """A placeholder under ``"intervals"`` in each batch's output, for cases that are not whole until the loop ends.

    By itself it gives no number, since a slice's would not have the guarantee.

    Attributes:
        earlier: What another callback had already put under that key.
        whole: A list that all batches of the loop share. When the loop ends it gets its one item, the intervals of all
            cases, which thus reaches the outputs that have already been returned.
    """

    def __init__(self, earlier: "Mapping[str, Interval] | PendingIntervals", whole: list[dict[str, Interval]]) -> None:
        self.earlier = earlier
        self.whole = whole

    def __getitem__(self, name: str) -> Interval:
        raise KeyError(
            "With case=, a batch holds only parts of cases, so it has no interval of its own. Pass all that "
            "trainer.predict returns to join_intervals, or use IntervalWriter or compass.predicted."
        )

    def __repr__(self) -> str:
        return "PendingIntervals(use join_intervals)"


def join_intervals(predictions: Sequence[Any] | None) -> Intervals:
    """Join the batches that ``trainer.predict`` returns into one `Interval` for each metric.

    The callback adds the key ``"intervals"`` to a dict that ``predict_step`` returns. Any other output becomes
    ``{"prediction": output, "intervals": ...}``. With ``attach=False`` the outputs stay as they are, and there is
    nothing to join: the intervals are then in ``compass.predicted``.

    Args:
        predictions: All that ``trainer.predict`` returned. Several loaders are joined one after the other.

    Returns:
        A dict with an `Interval` for each metric, any ``"lesions"``, and the method ``to_pandas()``. With ``case=`` the
        rows are whole cases, in the order of their ids.

    Raises:
        ValueError: There are no predictions, they hold no intervals, or their units or miss rates differ. With
            ``case=``, it is also raised before the loop has ended.

    Examples:
        >>> import torch
        >>> from lightning_compass import Interval, join_intervals
        >>> batch = {"intervals": {"area": Interval(torch.ones(2), torch.zeros(2), torch.ones(2), "px", 0.1)}}
        >>> join_intervals([batch, batch])["area"].width
        tensor([1., 1., 1., 1.])
    """
    parts_by_name: dict[str, list[Any]] = {}
    for intervals in _resolve_pending(_iterate_batches(predictions or [])):
        for name, interval in intervals.items():
            parts_by_name.setdefault(name, []).append(interval)
    if not parts_by_name:
        raise ValueError("There are no predictions to join. With return_predictions=False, use IntervalWriter.")

    joined = Intervals()
    for name, parts in parts_by_name.items():
        if isinstance(parts[0], LesionIntervals):
            joined[name] = _concatenate_lesions(parts)
        else:
            joined[name] = _concatenate(parts)
    return joined


def _iterate_batches(predictions: Sequence[Any]) -> Iterator[Mapping[str, Interval] | PendingIntervals]:
    """Yield what each batch has under ``"intervals"``. Several loaders give a list of batches each."""
    for output in predictions:
        if isinstance(output, list):
            yield from _iterate_batches(output)
        elif isinstance(output, Mapping) and "intervals" in output:
            yield output["intervals"]
        else:
            raise ValueError("These predictions hold no intervals. Add a CompassCallback to the Trainer's callbacks.")


def _resolve_pending(batches: Iterable[Mapping[str, Interval] | PendingIntervals]) -> Iterator[Mapping[str, Interval]]:
    """Yield the intervals behind the placeholders too. Those that a loop's batches share come only once."""
    seen_ids = set()
    for intervals in batches:
        while isinstance(intervals, PendingIntervals):
            if not intervals.whole:
                raise ValueError("The cases are not whole until the loop has ended. Join what trainer.predict returns.")
            if id(intervals.whole) not in seen_ids:
                seen_ids.add(id(intervals.whole))
                yield intervals.whole[0]
            intervals = intervals.earlier
        yield intervals


def _concatenate(parts: Sequence[Interval]) -> Interval:
    first = parts[0]
    if any((part.unit, part.alpha) != (first.unit, first.alpha) for part in parts):
        raise ValueError("These intervals differ in unit or alpha. Join the batches of one predict call at a time.")
    return replace(
        first,
        estimate=torch.cat([part.estimate for part in parts]),
        lower=torch.cat([part.lower for part in parts]),
        upper=torch.cat([part.upper for part in parts]),
        typicality=_concatenate_if_complete([part.typicality for part in parts]),
        input_codes=_concatenate_if_complete([part.input_codes for part in parts]),
        case_ids=_concatenate_names(part.case_ids for part in parts) or None,
        row_names=_concatenate_names(part.row_names for part in parts) or None,
    )


def _concatenate_if_complete(parts: Sequence[Tensor | None]) -> Tensor | None:
    present = [part for part in parts if part is not None]
    if len(present) < len(parts):
        return None
    return torch.cat(present)


def _concatenate_names(parts: Iterable[list[str] | None]) -> list[str]:
    names: list[str] = []
    for part in parts:
        names += part or []
    return names


def _concatenate_lesions(parts: Sequence[LesionIntervals]) -> LesionIntervals:
    intervals = {}
    for name in parts[0].intervals:
        intervals[name] = _concatenate([part.intervals[name] for part in parts])

    case_names: list[str] = []
    case_rows = []
    for part in parts:
        case_rows.append(len(case_names) + part.case_rows)  # each part counts its cases from 0
        case_names += part.case_names

    scans = None
    if any(part.scans is not None for part in parts):
        scans = _concatenate_names(part.scans for part in parts)
    return LesionIntervals(
        intervals=intervals,
        case_names=case_names,
        case_loaders=torch.cat([part.case_loaders for part in parts]),
        case_rows=torch.cat(case_rows),
        scans=scans,
        number=torch.cat([part.number for part in parts]),
        centre=torch.cat([part.centre for part in parts]),
        centre_mm=torch.cat([part.centre_mm for part in parts]),
        dims=max(part.dims for part in parts),
        has_affine=any(part.has_affine for part in parts),
    )
