"""A callback that writes the intervals to a CSV file."""

import csv
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass.callback import CompassCallback
from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.conformal.storage import replacing
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import file_names
from lightning_compass.inputs.trees import leaves
from lightning_compass.trainer.callback_base import Callback
from lightning_compass.trainer.ranks import gather
from lightning_compass.workflow.predicting import Results

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


class IntervalWriter(Callback):
    """Write one row for each case and metric of ``trainer.predict``, in data set order. Use it with `CompassCallback`.

    It keeps only the rows, so it suits ``return_predictions=False``. Rank 0 writes the file when the loop has ended.

    Args:
        path: The CSV file. An existing one is replaced only by a whole new one.
        id_key: The batch key (an index, for tuple batches) of each case's id. By default the callback's ``case=``,
            the name of the image's file, or else the index in the data set.
    """

    def __init__(self, path: str | os.PathLike[str], id_key: str | int | None = None) -> None:
        self.path = Path(path)
        self.id_key = id_key
        self._ids: list[str | None] = []

    def write(self, intervals: dict[str, Interval], ids: Sequence[Any] | None = None) -> None:
        """Write what `CompassCallback.predict` returned. ``ids`` names its cases, in their order."""
        first = next(iter(intervals.values()))
        names = list(map(str, ids if ids is not None else first.case_ids or range(len(first.estimate))))
        if len(names) != len(first.estimate):
            raise ValueError(f"There are {len(names)} ids for {len(first.estimate)} cases. Give one for each.")
        self._write([(0, name, rows) for name, rows in zip(names, _rows_by_case(intervals), strict=True)], False)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._ids = []
        if stage != "predict":
            return
        folder = next(each for each in self.path.absolute().parents if each.exists())
        if trainer.is_global_zero and (self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK)):
            raise ValueError(f"IntervalWriter cannot write {self.path}. Give it a file name in a writable folder.")
        if not _compasses(trainer):
            raise ValueError("IntervalWriter would get no intervals. Add a CompassCallback to the Trainer's callbacks.")

    @override
    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        cases = Batch(batch)
        ids = file_names(cases) if self.id_key is None else cases.labels(self.id_key, "the case id")
        self._ids += ids or [None] * len(cases)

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
            self._write([case[1:] for case in cases], len(leaves(trainer.predict_dataloaders)) > 1)

    def _cases(self, results: Results, ids: list[list[str | None]]) -> Iterator[tuple[Any, int, str, list[list[Any]]]]:
        place, case_ids = results.place, next(iter(results.intervals.values())).case_ids
        loaders, items = place.loader.tolist(), place.item.tolist()
        # A stream that shards itself, or an item with several rows, leaves indices that name no single case.
        has_indices = len(set(zip(loaders, items, strict=True))) == len(items)
        firsts = {loader: loaders.index(loader) for loader in set(loaders)}
        origins = zip(place.rank.tolist(), place.row.tolist(), strict=True)
        for index, (rows, (rank, row)) in enumerate(zip(_rows_by_case(results.intervals), origins, strict=True)):
            name = case_ids[index] if case_ids and self.id_key is None else ids[rank][row]
            number = items[index] if has_indices else index - firsts[loaders[index]]
            yield (case_ids is None, index), loaders[index], str(number) if name is None else name, rows

    def _write(self, cases: list[tuple[int, str, list[list[Any]]]], names_loaders: bool) -> None:
        header = [*_COLUMNS, *["loader"] * names_loaders, "typicality"]
        rows = [
            [_as_text(name), *row[:-1], *[loader] * names_loaders, row[-1]]
            for loader, name, own in cases
            for row in own
        ]
        earlier = self._earlier_rows(header) if any(_is_skipped(row) for row in rows) else {}
        with replacing(self.path, keeps_rejected=True) as file:
            file.write("\ufeff")  # without the mark, Excel garbles mm³
            table = csv.writer(file)
            table.writerow(header)
            for row in rows:
                blanked = ["" if cell != cell else cell for cell in row]
                table.writerow(earlier.get(_key(row), blanked) if _is_skipped(row) else row)

    def _earlier_rows(self, header: list[str]) -> dict[tuple[str, ...], list[str]]:
        """A resumed job skips its finished cases, whose rows must not be lost."""
        try:
            with self.path.open(encoding="utf-8-sig", newline="") as file:
                table = list(csv.reader(file))
        except (OSError, UnicodeError, csv.Error):
            return {}
        return {_key(row): row for row in table[1:] if len(row) == len(header)} if table[:1] == [header] else {}


def _key(row: Sequence[Any]) -> tuple[str, ...]:
    """The case, metric, unit, alpha and loader."""
    return tuple(map(str, (*row[:2], *row[5:-1])))


def _is_skipped(row: Sequence[Any]) -> bool:
    return math.isnan(row[_COLUMNS.index("lower")])


def _compasses(trainer: Any) -> list[CompassCallback]:
    return [each for each in trainer.callbacks if isinstance(each, CompassCallback)]


def _rows_by_case(intervals: dict[str, Interval]) -> Iterator[list[list[Any]]]:
    tables = []
    for name, each in intervals.items():
        alpha = "" if each.alpha is None else f"{sum(miss_rates(each.alpha)):.12g}"
        typicality = [""] * len(each.estimate) if each.typicality is None else each.typicality.tolist()
        numbers = zip(each.estimate.tolist(), each.lower.tolist(), each.upper.tolist(), typicality, strict=True)
        tables.append([[_as_text(name), *row[:3], _as_text(each.unit), alpha, row[3]] for row in numbers])
    return map(list, zip(*tables, strict=True))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell
