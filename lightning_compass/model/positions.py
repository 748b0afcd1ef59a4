"""Working out which item of which data set each row came from, and so which rows are real.

A batch does not say that. But a distributed sampler pads each rank's share with repeated items, ranks without one may
all read the same data, and results must come back in the data set's order. So a `PositionTracker` follows the loaders'
samplers beside the loop, and `merge_ranks` uses what it found.

An *item* is what a data set returns for one index. It usually gives one row, but may give several.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import BatchSampler, ConcatDataset, DistributedSampler, SequentialSampler, Subset

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.identity import BLANK, find_repeats
from lightning_compass.measure.rows import Position, Rows, join_rows, take_rows
from lightning_compass.model.inputs.batches import Batch

INDEX_BITS = 40
"""One integer holds an item's index in these low bits, and the number of its data set or loader above them."""


@dataclass
class LoopPosition(Position):
    """Where in a loop each of some rows came from. Every tensor has one entry a row.

    Attributes:
        part: The row's number among the rows of its item.
        source: A code for that item that is the same in every loader, or -1 if it is not known.
        rank: The process that measured the row.
        row: Its number among the rows of that process.
        is_padding: A distributed sampler repeated the item to give all ranks as many.
        is_sharded: The loader has a distributed sampler, so no other rank was given this item.
    """

    part: Tensor
    source: Tensor
    rank: Tensor
    row: Tensor
    is_padding: Tensor
    is_sharded: Tensor


def as_loop_position(position: Position) -> LoopPosition:
    """Narrow the type of the position of rows that a loop has made."""
    assert isinstance(position, LoopPosition)
    return position


@dataclass
class UnreadItems:
    """What a loop left unread of one loader, through ``drop_last`` or a limit on its batches.

    Attributes:
        loader: The loader.
        items: All the indices that this rank was to read.
        count: How many of them it did not read.
        is_in_order: The items are read in this order, so the unread ones are the last.
    """

    loader: Any
    items: Sequence[int]
    count: int
    is_in_order: bool


@dataclass
class _BatchItems:
    """The items of one batch.

    Attributes:
        numbers: Their indices in the data set if those ``are_known``, and else their order of arrival.
        is_padding: Whether each only pads a rank's share.
    """

    numbers: list[int]
    is_padding: list[bool]
    are_known: bool


class PositionTracker:
    """Follows one rank through a loop's loaders.

    Attributes:
        latest_items: How many items of its data set the latest batch held.
    """

    def __init__(self, loaders: Sequence[Any]) -> None:
        self._progress = [_LoaderProgress(loader) for loader in loaders]
        self._dataset_numbers = _number_datasets(loaders)
        self._rows_so_far = 0
        self.latest_items = 0

    def take(self, loader: int, rows: int) -> LoopPosition:
        """Return the position of the next batch from the loader with this index, which has ``rows`` rows."""
        progress = self._progress[loader]
        items = progress.take_items(rows)
        if items.are_known:
            counts = progress.count_rows_by_item(items, rows)
            sources = [self._encode_source(progress.loader.dataset, index) for index in items.numbers]
        else:
            counts = _share_evenly(rows, len(items.numbers))
            sources = [-1] * len(items.numbers)

        rows_by_item = torch.tensor(counts)
        item_of_row = torch.arange(len(items.numbers)).repeat_interleave(rows_by_item)
        first_row_of_item = rows_by_item.cumsum(0) - rows_by_item
        first_row = self._rows_so_far
        self._rows_so_far += rows
        self.latest_items = len(items.numbers)
        return LoopPosition(
            loader=torch.full((rows,), loader),
            item=torch.tensor(items.numbers)[item_of_row],
            is_item_known=torch.full((rows,), items.are_known),
            part=torch.arange(rows) - first_row_of_item[item_of_row],
            source=torch.tensor(sources)[item_of_row],
            rank=torch.full((rows,), current_rank()),
            row=torch.arange(first_row, self._rows_so_far),
            is_padding=torch.tensor(items.is_padding)[item_of_row],
            is_sharded=torch.full((rows,), progress.distributed_sampler is not None),
            fold=torch.zeros(rows, dtype=torch.int64),
        )

    def find_unread(self) -> dict[int, UnreadItems]:
        """At the end of a loop, return what it left unread, by the index of the loader."""
        unread_by_loader = {}
        for index, progress in enumerate(self._progress):
            unread = progress.find_unread()
            if unread is not None:
                unread_by_loader[index] = unread
        return unread_by_loader

    def _encode_source(self, dataset: Any, index: int) -> int:
        dataset, index = find_underlying_item(dataset, index)
        return self._dataset_numbers[id(dataset)] << INDEX_BITS | index


def _number_datasets(loaders: Sequence[Any]) -> dict[int, int]:
    """Number the data sets behind the loaders, by their ``id``. The loaders' order makes it the same on every rank."""
    numbers: dict[int, int] = {}
    pending = [getattr(loader, "dataset", None) for loader in loaders]
    while pending:
        dataset = pending.pop(0)
        if isinstance(dataset, Subset):
            pending.append(dataset.dataset)
        elif isinstance(dataset, ConcatDataset):
            pending += dataset.datasets
        else:
            numbers.setdefault(id(dataset), len(numbers))
    return numbers


class _LoaderProgress:
    """How far one rank has come through one loader, which may be any iterable of batches."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader
        self.distributed_sampler = find_distributed_sampler(loader)
        self._batches_so_far = 0
        self._items_so_far = 0
        self._order: Sequence[int] | None = None

        batch_sampler = getattr(loader, "batch_sampler", None)
        self._sampler: Any = getattr(batch_sampler, "sampler", getattr(loader, "sampler", None))
        is_unbatched_shard = batch_sampler is None and self.distributed_sampler is not None
        is_regular = type(batch_sampler) is BatchSampler or is_unbatched_shard
        # The batch size says how many items a batch has only if the batches are the usual ones.
        self._batch_size: int | None = None
        if is_regular and hasattr(self._sampler, "__len__"):
            self._batch_size = getattr(batch_sampler, "batch_size", 1)

    def take_items(self, rows: int) -> _BatchItems:
        """Return the items of the next batch, which has ``rows`` rows."""
        indices = self._read_noted_indices()
        count = self._count_items(rows) if indices is None else len(indices)
        positions = range(self._items_so_far, self._items_so_far + count)
        if indices is None:
            indices = self._look_up_indices(positions)
        self._batches_so_far += 1
        self._items_so_far += count

        are_known = indices is not None
        sampler = self.distributed_sampler
        if sampler is None:
            return _BatchItems(indices or list(positions), [False] * count, are_known)

        # The sampler deals items to the ranks in turn, and starts again where the data set runs out.
        dealt = [sampler.rank + position * sampler.num_replicas for position in positions]
        dataset: Any = sampler.dataset
        is_padding = [position >= len(dataset) for position in dealt]
        return _BatchItems(indices or dealt, is_padding, are_known)

    def find_unread(self) -> UnreadItems | None:
        """Return what is left.

        A stream, or a batch sampler of the user's own, does not say what it would have given.
        """
        sampler = self._sampler
        batch_sampler = getattr(self.loader, "batch_sampler", None)
        batch_sampler = getattr(batch_sampler, "_batch_sampler", batch_sampler)  # Lightning wraps it for predict
        is_regular = batch_sampler is None or type(batch_sampler) is BatchSampler
        if not is_regular or not hasattr(sampler, "__len__"):
            return None
        count = len(sampler) - self._items_so_far
        if count <= 0:
            return None
        if isinstance(sampler, SequentialSampler | DistributedSampler | list | range):
            return UnreadItems(self.loader, list(sampler), count, is_in_order=True)
        items = getattr(sampler, "indices", range(len(self.loader.dataset)))
        return UnreadItems(self.loader, items, count, is_in_order=False)

    def count_rows_by_item(self, items: _BatchItems, rows: int) -> list[int]:
        """Say how many of a batch's rows each item gave, since one may give several, as MONAI's ``num_samples`` does.

        They are taken to give as many each. Where that cannot be, or padding rests on it, the items are read again.
        """
        item_count = len(items.numbers)
        is_certain = item_count in (rows, 1)
        if is_certain or (rows % item_count == 0 and not any(items.is_padding)):
            return _share_evenly(rows, item_count)
        try:
            counts = [self._count_rows(index) for index in items.numbers]
        except Exception as error:  # a collate function that drops broken items, say
            raise_if_fatal(error)
            counts = []
        if sum(counts) == rows:
            return counts
        return _share_evenly(rows, item_count)

    def _count_rows(self, index: int) -> int:
        item = self.loader.dataset[index]
        return len(Batch(self.loader.collate_fn([item])))

    def _read_noted_indices(self) -> list[int] | None:
        """Return the next batch's indices if Lightning has noted them, which it does in ``predict``."""
        batch_sampler = getattr(self.loader, "batch_sampler", None)
        noted_batches = getattr(batch_sampler, "seen_batch_indices", ())
        if self._batches_so_far >= len(noted_batches):
            return None
        noted = noted_batches[self._batches_so_far]
        if not all(hasattr(index, "__index__") for index in noted):
            return None
        return [int(index) for index in noted]

    def _count_items(self, rows: int) -> int:
        """Say how many items the next batch has. Where the sampler does not tell, each row counts as one."""
        if self._batch_size is None:
            return rows
        items_left = len(self._sampler) - self._items_so_far
        if items_left <= 0:
            return rows
        return min(self._batch_size, items_left)

    def _look_up_indices(self, positions: range) -> list[int] | None:
        """Return the indices at these positions in the loop, if the sampler's order can be known without it."""
        if self._batch_size is None:
            return None
        if self._order is None:
            if type(self._sampler) is SequentialSampler:
                self._order = range(len(self._sampler))
            elif type(self._sampler) is DistributedSampler:
                self._order = list(self._sampler)
            else:
                return None
        return list(self._order[positions.start : positions.stop]) or None


def current_rank() -> int:
    """Return this process's rank, which is 0 if it is the only one."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank()
    return 0


def _share_evenly(rows: int, items: int) -> list[int]:
    share, remainder = divmod(rows, items)
    return [share + 1] * remainder + [share] * (items - remainder)


def find_underlying_item(dataset: Any, index: int) -> tuple[Any, int]:
    """Return the data set and the index behind any subsets and concatenations."""
    while isinstance(dataset, Subset | ConcatDataset):
        if isinstance(dataset, Subset):
            index = int(dataset.indices[index])
            dataset = dataset.dataset
        else:
            part = bisect_right(dataset.cumulative_sizes, index)
            if part > 0:
                index -= dataset.cumulative_sizes[part - 1]
            dataset = dataset.datasets[part]
    return dataset, index


def find_distributed_sampler(loader: Any) -> DistributedSampler | None:
    """Return the loader's distributed sampler, which may be inside its batch sampler."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    for sampler in (getattr(batch_sampler, "sampler", None), getattr(loader, "sampler", None)):
        if isinstance(sampler, DistributedSampler):
            return sampler
    return None


def merge_ranks(ranks: Sequence[Rows | None]) -> Rows | None:
    """Join all ranks' rows without their padding, in data set order. Return ``None`` if none are left.

    Without a distributed sampler every rank may have read the same data. Counting those cases twice would claim a
    larger calibration set than there is, so a row that a lower rank has is dropped.
    """
    kept = []
    earlier_codes = torch.empty(0, dtype=torch.int64)
    for rows in ranks:
        if rows is None:
            continue
        identity = rows.identity
        position = as_loop_position(rows.position)
        codes = identity.content ^ identity.file ^ identity.case ^ identity.mask ^ position.loader
        is_repeat = torch.isin(codes, earlier_codes) & ~position.is_sharded
        # Blank images are all alike, so they count as repeats only if the rank's other rows do.
        is_repeat &= (identity.content != BLANK) | is_repeat.all()
        kept.append(_drop_rows(rows, is_repeat | position.is_padding))
        earlier_codes = torch.cat([earlier_codes, codes])
    if not kept:
        return None

    merged = join_rows(kept)
    if not len(merged):
        return None
    order = (merged.position.loader << INDEX_BITS | merged.position.item).argsort(stable=True)
    if (order.diff() == 1).all():
        return merged
    return take_rows(merged, order)


def drop_repeated_items(rows: Rows) -> Rows:
    """Drop the rows of items that an earlier loader or batch gave already."""
    position = as_loop_position(rows.position)
    is_repeat = find_repeats(torch.stack([position.source, position.part], dim=1))
    return _drop_rows(rows, is_repeat & (position.source >= 0))


def _drop_rows(rows: Rows, is_dropped: Tensor) -> Rows:
    if not is_dropped.any():
        return rows
    return take_rows(rows, (~is_dropped).nonzero()[:, 0])
