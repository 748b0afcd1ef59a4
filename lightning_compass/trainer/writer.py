"""A callback that writes the intervals to a table."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass._replacing import can_write
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.results import Interval
from lightning_compass.files.output_endings import TABLE_ENDINGS, check_ending
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import file_names
from lightning_compass.model.inputs.trees import leaves
from lightning_compass.model.positions import as_loop_position
from lightning_compass.report.interval_table import rows_by_case, write_cases, write_intervals
from lightning_compass.report.table_files import check_has_writer
from lightning_compass.trainer.callback import CompassCallback
from lightning_compass.trainer.callback_base import Callback
from lightning_compass.trainer.ranks import gather


class IntervalWriter(Callback):
    """Write one row for each case and metric of ``trainer.predict``, in data set order. Use it with `CompassCallback`.

    It keeps only the rows, so it suits ``return_predictions=False``. Rank 0 writes the file when the loop has ended.

    Args:
        path: The file. It is CSV unless it ends in ``.tsv`` or ``.xlsx``. An existing one is replaced only by a whole
            new one.
        id_key: The batch key (an index, for tuple batches) of each case's id. By default the callback's ``case=``,
            the name of the image's file, or else the index in the data set.
    """

    def __init__(self, path: str | os.PathLike[str], id_key: str | int | None = None) -> None:
        self.path = Path(path)
        check_ending(self.path, "table of intervals", TABLE_ENDINGS)
        self.id_key = id_key
        self._ids: list[str | None] = []

    def write(self, intervals: dict[str, Interval], ids: Sequence[Any] | None = None) -> None:
        """Write what `CompassCallback.predict` returned. ``ids`` names its cases, in their order."""
        intervals = {name: each for name, each in intervals.items() if isinstance(each, Interval)}  # of whole cases
        first = next(iter(intervals.values()))
        names = list(map(str, ids if ids is not None else first.case_ids or range(len(first.estimate))))
        if len(names) != len(first.estimate):
            raise ValueError(f"There are {len(names)} ids for {len(first.estimate)} cases. Give one for each.")
        write_intervals(self.path, intervals, names)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._ids = []
        if stage != "predict":
            return
        if trainer.is_global_zero and not can_write(self.path):
            raise ValueError(
                f"IntervalWriter cannot write {self.path}. Give it a file name in a writable folder, and no link to a "
                "read-only file."
            )
        check_has_writer(self.path)
        if not _compasses(trainer):
            raise ValueError("IntervalWriter would get no intervals. Add a CompassCallback to the Trainer's callbacks.")

    @override
    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not _stating(trainer):
            self._note_ids(Batch(batch))

    @override
    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # With segment=, only its predictions say how many cases the batch holds.
        for compass in _stating(trainer)[:1]:
            if compass._loop is not None and (cases := compass._loop.latest_batch) is not None:
                self._note_ids(cases)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # Unlike the end of the loop, a rank with no batches reaches this too, and an interrupted run does not.
        if stage != "predict":
            return
        finished = [each for compass in _compasses(trainer) if (each := compass._finished_results()) is not None]
        ids, self._ids = gather(self._ids, trainer.world_size > 1), []
        if trainer.is_global_zero and finished:
            # Several callbacks' rows for one case stay together.
            cases = sorted(
                (case for results in finished for case in self._cases(results, ids)), key=lambda each: each[0]
            )
            write_cases(self.path, [case[1:] for case in cases], len(leaves(trainer.predict_dataloaders)) > 1)

    def _note_ids(self, cases: Batch) -> None:
        ids = file_names(cases) if self.id_key is None else cases.labels(self.id_key, "the case id")
        self._ids += ids or [None] * len(cases)

    def _cases(self, results: Results, ids: list[list[str | None]]) -> Iterator[tuple[Any, int, str, list[list[Any]]]]:
        place, case_ids = as_loop_position(results.position), next(iter(results.intervals.values())).case_ids
        loaders, items = place.loader.tolist(), place.item.tolist()
        # A stream that shards itself, or an item with several rows, leaves indices that name no single case.
        has_indices = len(set(zip(loaders, items, strict=True))) == len(items)
        firsts = {loader: loaders.index(loader) for loader in set(loaders)}
        origins = zip(place.rank.tolist(), place.row.tolist(), strict=True)
        for index, (rows, (rank, row)) in enumerate(zip(rows_by_case(results.intervals), origins, strict=True)):
            name = case_ids[index] if case_ids and self.id_key is None else ids[rank][row]
            number = items[index] if has_indices else index - firsts[loaders[index]]
            yield (case_ids is None, index), loaders[index], str(number) if name is None else name, rows


def _compasses(trainer: Any) -> list[CompassCallback]:
    return [each for each in trainer.callbacks if isinstance(each, CompassCallback)]


def _stating(trainer: Any) -> list[CompassCallback]:
    return [compass for compass in _compasses(trainer) if compass.segment is not None]
