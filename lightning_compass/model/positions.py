"""Which item of which data set each row came from, and so which rows are real."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import BatchSampler, ConcatDataset, DistributedSampler, SequentialSampler, Subset

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.measure.identity import BLANK, repeats
from lightning_compass.measure.rows import Position, Rows, joined, selected
from lightning_compass.model.inputs.batches import Batch


@dataclass
class LoopPosition(Position):
    """Where in a loop a row came from.

    Attributes:
        part: Its number among the rows of its item.
        source: A code for that item across loaders, or -1 if it is not known.
        row: Its number among the rows of its rank.
    """

    part: Tensor
    source: Tensor
    rank: Tensor
    row: Tensor
    is_padding: Tensor
    is_sharded: Tensor


def as_loop_position(position: Position) -> LoopPosition:
    """For the position of rows that a loop has made."""
    assert isinstance(position, LoopPosition)
    return position


@dataclass
class UnreadItems:
    """``count`` of a rank's ``items`` were not read: the last ones, if they are in order."""

    loader: Any
    items: Sequence[int]
    count: int
    is_in_order: bool


class PositionTracker:
    """Follows one rank through a loop's loaders.

    Attributes:
        latest_items: How many items of its data set the latest batch held.
    """

    def __init__(self, loaders: Sequence[Any]) -> None:
        self._datasets: dict[int, int] = {}
        self._loaders = [_Progress(loader) for loader in loaders]
        self._rows = 0
        self.latest_items = 0
        self._note_datasets()

    def take(self, loader: int, rows: int) -> LoopPosition:
        progress = self._loaders[loader]
        items, is_padding, are_known = progress.next_items(rows)
        counts = torch.tensor(progress.rows_of(items, rows, any(is_padding)) if are_known else _even(rows, len(items)))
        sources = [self._source(progress.loader.dataset, item) if are_known else -1 for item in items]
        self._rows += rows
        self.latest_items = len(items)
        item_of_row = torch.arange(len(items)).repeat_interleave(counts)
        return LoopPosition(
            loader=torch.full((rows,), loader),
            item=torch.tensor(items)[item_of_row],
            is_item_known=torch.full((rows,), are_known),
            part=torch.arange(rows) - (counts.cumsum(0) - counts)[item_of_row],
            source=torch.tensor(sources)[item_of_row],
            rank=torch.full((rows,), current_rank()),
            row=torch.arange(self._rows - rows, self._rows),
            is_padding=torch.tensor(is_padding)[item_of_row],
            is_sharded=torch.full((rows,), progress.shards is not None),
            fold=torch.zeros(rows, dtype=torch.int64),
        )

    def unread(self) -> dict[int, UnreadItems]:
        """By loader, at the end of a loop."""
        return {index: found for index, each in enumerate(self._loaders) if (found := each.unread()) is not None}

    def _source(self, dataset: Any, index: int) -> int:
        dataset, index = find_underlying_item(dataset, index)
        return self._datasets[id(dataset)] << 40 | index

    def _note_datasets(self) -> None:
        """In the loaders' order, so that codes are the same on every rank."""
        pending = [getattr(each.loader, "dataset", None) for each in self._loaders]
        while pending:
            dataset = pending.pop(0)
            if isinstance(dataset, Subset | ConcatDataset):
                pending += [dataset.dataset] if isinstance(dataset, Subset) else dataset.datasets
            else:
                self._datasets.setdefault(id(dataset), len(self._datasets))


class _Progress:
    def __init__(self, loader: Any) -> None:
        self.loader, self.shards = loader, find_distributed_sampler(loader)
        self._batches = self._items = 0
        batcher = getattr(loader, "batch_sampler", None)
        self._sampler: Any = getattr(batcher, "sampler", getattr(loader, "sampler", None))
        is_plain = type(batcher) is BatchSampler or (batcher is None and self.shards is not None)
        self._size = getattr(batcher, "batch_size", 1) if is_plain and hasattr(self._sampler, "__len__") else None
        self._order: Sequence[int] | None = None

    def next_items(self, rows: int) -> tuple[list[int], list[bool], bool]:
        """The next batch's items, whether each is padding, and whether they are indices in the data set."""
        noted = getattr(getattr(self.loader, "batch_sampler", None), "seen_batch_indices", ())  # in Lightning's predict
        indices = None
        if self._batches < len(noted) and all(hasattr(each, "__index__") for each in noted[self._batches]):
            indices = [int(each) for each in noted[self._batches]]
        count = rows if self._size is None else min(self._size, len(self._sampler) - self._items)
        count = len(indices) if indices is not None else count if count > 0 else rows
        positions = range(self._items, self._items + count)
        if indices is None and self._size is not None and (order := self._fixed_order()) is not None:
            indices = list(order[positions.start : positions.stop]) or None
        self._batches, self._items = self._batches + 1, self._items + count
        if self.shards is None:
            return indices or list(positions), [False] * count, indices is not None
        shared = [self.shards.rank + position * self.shards.num_replicas for position in positions]
        return indices or shared, [each >= len(self.shards.dataset) for each in shared], indices is not None  # type: ignore[arg-type]

    def unread(self) -> UnreadItems | None:
        """A stream, or a batch sampler of the user's own, does not say what it would have given."""
        batcher, sampler = getattr(self.loader, "batch_sampler", None), self._sampler
        batcher = getattr(batcher, "_batch_sampler", batcher)  # Lightning wraps it for predict
        is_plain = (batcher is None or type(batcher) is BatchSampler) and hasattr(sampler, "__len__")
        if not is_plain or (count := len(sampler) - self._items) <= 0:
            return None
        if isinstance(sampler, SequentialSampler | DistributedSampler | list | range):
            return UnreadItems(self.loader, list(sampler), count, is_in_order=True)
        return UnreadItems(self.loader, getattr(sampler, "indices", range(len(self.loader.dataset))), count, False)

    def rows_of(self, items: list[int], rows: int, has_padding: bool) -> list[int]:
        """An item may give several rows, as MONAI's ``num_samples`` does. Where it matters, it is read again."""
        if rows == len(items) or len(items) == 1 or (rows % len(items) == 0 and not has_padding):
            return _even(rows, len(items))
        try:
            counts = [len(Batch(self.loader.collate_fn([self.loader.dataset[item]]))) for item in items]
        except Exception as error:  # a collate function that drops broken items, say
            raise_if_fatal(error)
            counts = []
        return counts if sum(counts) == rows else _even(rows, len(items))

    def _fixed_order(self) -> Sequence[int] | None:
        sampler = self._sampler
        if self._order is None and type(sampler) is SequentialSampler:
            self._order = range(len(sampler))
        elif self._order is None and type(sampler) is DistributedSampler:
            self._order = list(sampler)
        return self._order


def current_rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def _even(rows: int, items: int) -> list[int]:
    return [rows // items + (index < rows % items) for index in range(items)]


def find_underlying_item(dataset: Any, index: int) -> tuple[Any, int]:
    """The data set and index behind subsets and concatenations."""
    while isinstance(dataset, Subset | ConcatDataset):
        if isinstance(dataset, Subset):
            dataset, index = dataset.dataset, int(dataset.indices[index])
        else:
            part = bisect_right(dataset.cumulative_sizes, index)
            dataset, index = dataset.datasets[part], index - (dataset.cumulative_sizes[part - 1] if part else 0)
    return dataset, index


def find_distributed_sampler(loader: Any) -> DistributedSampler | None:
    batches = getattr(loader, "batch_sampler", None)
    samplers = (getattr(batches, "sampler", None), getattr(loader, "sampler", None))
    return next((each for each in samplers if isinstance(each, DistributedSampler)), None)


def merge_ranks(ranks: Sequence[Rows | None]) -> Rows | None:
    """All ranks' rows without padding, in data set order.

    Without a distributed sampler every rank may have read the same data. Counting those cases twice would claim a
    larger calibration set than there is, so a row that a lower rank has is dropped.
    """
    kept, earlier = [], torch.empty(0, dtype=torch.int64)
    for rows in (each for each in ranks if each is not None):
        identity, place = rows.identity, as_loop_position(rows.position)
        codes = identity.content ^ identity.file ^ identity.case ^ identity.mask ^ place.loader
        is_repeat = torch.isin(codes, earlier) & ~place.is_sharded
        is_repeat &= (identity.content != BLANK) | is_repeat.all()
        is_real = ~is_repeat & ~place.is_padding
        kept.append(rows if is_real.all() else selected(rows, is_real.nonzero()[:, 0]))
        earlier = torch.cat([earlier, codes])
    if not kept or not len(rows := joined(kept)):
        return None
    order = (rows.position.loader << 40 | rows.position.item).argsort(stable=True)
    return rows if (order.diff() == 1).all() else selected(rows, order)


def drop_repeated_items(rows: Rows) -> Rows:
    """Without the rows of items that an earlier loader or batch gave already."""
    place = as_loop_position(rows.position)
    is_repeat = repeats(torch.stack([place.source, place.part], dim=1)) & (place.source >= 0)
    return selected(rows, (~is_repeat).nonzero()[:, 0]) if is_repeat.any() else rows
