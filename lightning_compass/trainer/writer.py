"""Writing all the intervals of ``trainer.predict`` to one table, whatever the number of processes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass._replacing import can_write
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.results import Interval
from lightning_compass.files.formats.endings import TABLE_ENDINGS, check_ending
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import read_file_names
from lightning_compass.model.inputs.trees import leaves
from lightning_compass.model.positions import as_loop_position
from lightning_compass.report.interval_table import rows_by_case, write_cases, write_intervals
from lightning_compass.report.table_files import check_has_writer
from lightning_compass.trainer.callback import Callback, CompassCallback
from lightning_compass.trainer.ranks import gather


@dataclass
class _CaseLines:
    """One callback's lines of the table for one case. Cases are written in the order of their ``sort_key``."""

    sort_key: tuple[bool, int]
    loader: int
    name: str
    lines: list[list[Any]]


class IntervalWriter(Callback):
    """A callback that writes the intervals of ``trainer.predict`` to a table. Use it beside a `CompassCallback`.

    The table has a row for each case and metric, in data set order. The writer keeps only those rows, so it suits
    ``return_predictions=False``. Rank 0 writes the file when the loop has ended.

    Args:
        path: The file. It is CSV unless it ends in ``.tsv`` or ``.xlsx``. An existing one is replaced only by a whole
            new one.
        id_key: The batch key of each case's id, or an index for tuple batches. By default the id is the callback's
            ``case=``, the name of the image's file, or else the index in the data set.

    Examples:
        >>> from lightning import Trainer
        >>> from lightning_compass import CompassCallback
        >>> callbacks = [CompassCallback(), IntervalWriter("areas.csv", id_key="name")]
        >>> trainer = Trainer(callbacks=callbacks, logger=False)
    """

    def __init__(self, path: str | os.PathLike[str], id_key: str | int | None = None) -> None:
        self.path = Path(path)
        check_ending(self.path, "table of intervals", TABLE_ENDINGS)
        self.id_key = id_key
        self._ids: list[str | None] = []

    def write(self, intervals: dict[str, Interval], ids: Sequence[Any] | None = None) -> None:
        """Write intervals that you have already, with no Trainer.

        Args:
            intervals: What `CompassCallback.predict` or `Calibrator.predict` returned. Lesions and outlines are left
                out.
            ids: The names of the cases, in their order. By default their ``case_ids``, or numbers from 0.
        """
        intervals = {name: interval for name, interval in intervals.items() if isinstance(interval, Interval)}
        first = next(iter(intervals.values()))
        case_count = len(first.estimate)
        if ids is None:
            ids = first.case_ids or range(case_count)
        names = [str(name) for name in ids]
        if len(names) != case_count:
            raise ValueError(f"There are {len(names)} ids for {case_count} cases. Give one for each.")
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
        if not _find_compasses(trainer):
            raise ValueError("IntervalWriter would get no intervals. Add a CompassCallback to the Trainer's callbacks.")

    @override
    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if _find_compass_with_segment(trainer) is None:
            self._note_ids(Batch(batch))

    @override
    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # With segment=, only its predictions say how many cases the batch holds.
        compass = _find_compass_with_segment(trainer)
        if compass is not None and compass._loop is not None and compass._loop.latest_batch is not None:
            self._note_ids(compass._loop.latest_batch)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # Unlike the end of the loop, a rank with no batches reaches this too, and an interrupted run does not.
        if stage != "predict":
            return
        finished = []
        for compass in _find_compasses(trainer):
            results = compass._finish_loop()
            if results is not None:
                finished.append(results)
        ids_by_rank = gather(self._ids, trainer.world_size > 1)
        self._ids = []
        if not trainer.is_global_zero or not finished:
            return

        cases: list[_CaseLines] = []
        for results in finished:
            cases += self._list_cases(results, ids_by_rank)
        cases.sort(key=lambda case: case.sort_key)  # so that several callbacks' rows for one case stay together
        has_several_loaders = len(leaves(trainer.predict_dataloaders)) > 1
        write_cases(self.path, [(case.loader, case.name, case.lines) for case in cases], has_several_loaders)

    def _note_ids(self, cases: Batch) -> None:
        ids = read_file_names(cases) if self.id_key is None else cases.read_labels(self.id_key, "the case id")
        self._ids += ids or [None] * len(cases)

    def _list_cases(self, results: Results, ids_by_rank: list[list[str | None]]) -> Iterator[_CaseLines]:
        """Name each case of one callback's results: by its id if it has one, and else by a number."""
        position = as_loop_position(results.position)
        case_ids = next(iter(results.intervals.values())).case_ids
        loaders = position.loader.tolist()
        items = position.item.tolist()
        ranks = position.rank.tolist()
        rows = position.row.tolist()
        # A stream that shards itself, or an item with several rows, leaves indices that name no single case.
        has_indices = len(set(zip(loaders, items, strict=True))) == len(items)
        first_case_of_loader = {loader: loaders.index(loader) for loader in set(loaders)}

        for index, lines in enumerate(rows_by_case(results.intervals)):
            loader = loaders[index]
            name = case_ids[index] if case_ids and self.id_key is None else ids_by_rank[ranks[index]][rows[index]]
            if name is None:
                name = str(items[index] if has_indices else index - first_case_of_loader[loader])
            yield _CaseLines((case_ids is None, index), loader, name, lines)


def _find_compasses(trainer: Any) -> list[CompassCallback]:
    return [callback for callback in trainer.callbacks if isinstance(callback, CompassCallback)]


def _find_compass_with_segment(trainer: Any) -> CompassCallback | None:
    for compass in _find_compasses(trainer):
        if compass.segment is not None:
            return compass
    return None
