"""Finding the cases that ``drop_last``, or a limit on the batches, left with only some of their rows.

With ``case=`` a patient's volume is the sum of their slices, so a patient whose last slices were never read would get
a volume that is too small. The loop cannot know whose those slices were, so they are loaded here for their ids.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.rows import Rows, take_rows
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.positions import PositionTracker, UnreadItems
from lightning_compass.model.randomness import drawing_from

_MIN_ITEMS_AHEAD = 256
"""So many unread items may always be loaded, however few the loop read."""


def find_partial_cases(
    positions: PositionTracker, rows: Rows | None, key: str | int, batch_type: type[Batch]
) -> set[str]:
    """Return the ids of the cases that have, or may have, rows among this rank's unread items.

    Args:
        positions: The tracker of a loop that has ended.
        rows: The rows that this rank did read.
        key: The batch key of the case ids.
        batch_type: The class that reads this loop's batches.
    """
    partial_cases: set[str] = set()
    for loader_index, unread in positions.find_unread().items():
        seen_ids: list[str] = []
        if rows is not None:
            loaders_rows = take_rows(rows, (rows.position.loader == loader_index).nonzero()[:, 0])
            seen_ids = loaders_rows.case_ids or []
        try:
            partial_cases |= _search_loader(unread, seen_ids, partial(_load_ids, unread.loader, key, batch_type))
        except Exception as error:  # a transfer hook may be what adds the key
            raise_if_fatal(error)
            suspects = seen_ids[-1:] if _come_in_runs(seen_ids) else seen_ids
            partial_cases.update(suspects)
    return partial_cases


def _search_loader(
    unread: UnreadItems, seen_ids: Sequence[str], load_ids: Callable[[Iterable[int]], list[str]]
) -> set[str]:
    """Return the ids among one loader's unread items.

    Loading is slow, so this reads about as many items as the loop did at most. Beyond those, a patient's rows are
    taken to lie together if they have so far. Failing that, every case that was seen counts as partial.
    """
    read_count = len(unread.items) - unread.count
    batch_size = getattr(unread.loader, "batch_size", None) or 0
    budget = max(_MIN_ITEMS_AHEAD, read_count, batch_size)
    if unread.is_in_order and (unread.count <= budget or _come_in_runs(seen_ids)):
        unread_items = unread.items[-unread.count :]
        return set(load_ids(unread_items[:budget]))
    if unread.count > read_count:
        return set(seen_ids)
    return set(Counter(load_ids(unread.items)) - Counter(seen_ids))


def _come_in_runs(ids: Sequence[str]) -> bool:
    """Whether each case's rows lie together."""
    return len(list(groupby(ids))) == len(set(ids))


def _load_ids(loader: Any, key: str | int, batch_type: type[Batch], indices: Iterable[int]) -> list[str]:
    """Load these items one by one, and return the case id of each of their rows."""
    ids = []
    with drawing_from(0):  # augmentation must not draw from the user's random streams
        for index in indices:
            item = loader.dataset[index]
            values = loader.collate_fn(item if loader.batch_sampler is None else [item])
            ids += batch_type(values).read_labels(key, "the case")
    return ids
