"""Cases that ``drop_last`` or a limit on the batches left with only some of their rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.rows import Rows, selected
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.positions import PositionTracker, UnreadItems
from lightning_compass.model.randomness import drawing_from

_ITEMS_AHEAD = 256


def find_partial_cases(places: PositionTracker, rows: Rows | None, key: str | int, batch_type: type[Batch]) -> set[str]:
    """The ids of the cases that have rows among this rank's unread items."""
    found: set[str] = set()
    for index, unread in places.unread().items():
        own = None if rows is None else selected(rows, (rows.position.loader == index).nonzero()[:, 0])
        seen = [] if own is None else own.case_ids or []
        try:
            found |= _in_one_loader(unread, seen, partial(_ids, unread.loader, key, batch_type))
        except Exception as error:  # a transfer hook may be what adds the key
            raise_if_fatal(error)
            found |= set(seen[-1:] if _come_in_runs(seen) else seen)
    return found


def _in_one_loader(unread: UnreadItems, seen: Sequence[str], ids_of: Callable[[Iterable[int]], list[str]]) -> set[str]:
    """Loading is slow, so it reads as many items as the loop did, or a few hundred. Beyond those, a patient's rows
    are taken to lie together if they have so far."""
    ahead = max(_ITEMS_AHEAD, len(unread.items) - unread.count, getattr(unread.loader, "batch_size", None) or 0)
    if unread.is_in_order and (unread.count <= ahead or _come_in_runs(seen)):
        return set(ids_of(unread.items[-unread.count :][:ahead]))
    if 2 * unread.count > len(unread.items):
        return set(seen)
    return set(Counter(ids_of(unread.items)) - Counter(seen))


def _come_in_runs(ids: Sequence[str]) -> bool:
    return len(list(groupby(ids))) == len(set(ids))


def _ids(loader: Any, key: str | int, batch_type: type[Batch], items: Iterable[int]) -> list[str]:
    def batch_of(item: Any) -> Batch:
        return batch_type(loader.collate_fn(item if loader.batch_sampler is None else [item]))

    with drawing_from(0):
        return [each for item in items for each in batch_of(loader.dataset[item]).labels(key, "the case")]
