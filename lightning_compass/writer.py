"""A callback that writes the intervals to a CSV file."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.storage import replacing
from lightning_compass.inputs.batches import Batch, file_names
from lightning_compass.inputs.trees import leaves
from lightning_compass.trainer.callback_base import Callback
from lightning_compass.workflow.ranks import gather

_COLUMNS = ("case", "metric", "estimate", "lower", "upper", "unit", "alpha")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_Cases = dict[int, tuple[str | None, list[list[Any]]]]
"""One loader's cases by index: the id, if there is one, and a row for each metric."""


class IntervalWriter(Callback):
    """Write one row for each case and metric of ``trainer.predict``, in data set order. Use it with `CompassCallback`.

    It keeps only the rows, so it suits ``return_predictions=False``. Rank 0 writes the file when the loop has ended.

    Args:
        path: The CSV file. An existing one is replaced only by a whole new one.
        id_key: The batch key (an index, for tuple batches) of each case's id. By default the file name that MONAI
            noted, or else the index in the data set.
    """

    def __init__(self, path: str | os.PathLike[str], id_key: str | int | None = None) -> None:
        self.path = Path(path)
        self.id_key = id_key
        self._cases: dict[int, _Cases] = {}
        self._ids: list[str] | None = None

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "predict" or not trainer.is_global_zero:
            return
        folder = next(each for each in self.path.absolute().parents if each.exists())
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"IntervalWriter cannot write {self.path}. Give it a file name in a writable folder.")

    @override
    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self._cases = {}

    @override
    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        cases = Batch(batch)
        self._ids = file_names(cases.main_tensor) if self.id_key is None else cases.labels(self.id_key, "the case id")

    @override
    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not (isinstance(outputs, Mapping) and "intervals" in outputs):
            raise ValueError("IntervalWriter got no intervals. Add a CompassCallback to the Trainer's callbacks.")
        intervals = outputs["intervals"]
        cases = self._cases.setdefault(dataloader_idx, {})
        loader = leaves(trainer.predict_dataloaders)[dataloader_idx]
        size = len(next(iter(intervals.values())).estimate)
        for row, index in enumerate(_indices(loader, batch_idx, len(cases), size)):
            rows = [
                [
                    _as_text(name),
                    *(float(column[row]) for column in (each.estimate, each.lower, each.upper)),
                    _as_text(each.unit),
                    f"{sum(miss_rates(each.alpha)):.12g}",
                ]
                for name, each in intervals.items()
            ]
            cases[index] = None if self._ids is None else _as_text(self._ids[row]), rows

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # Unlike the end of the loop, a rank with no batches reaches this too, and an interrupted run does not.
        if stage != "predict":
            return
        ranks, self._cases = gather(self._cases, trainer.world_size > 1), {}
        if not trainer.is_global_zero or not any(ranks):
            return
        loaders = len(leaves(trainer.predict_dataloaders))
        with replacing(self.path) as file:
            file.write("\ufeff")  # without the mark, Excel garbles mm³
            table = csv.writer(file)
            table.writerow([*_COLUMNS, "loader"] if loaders > 1 else _COLUMNS)
            for loader in range(loaders):
                tail = [loader] if loaders > 1 else []
                for index, (name, rows) in sorted(_each_case_once([each.get(loader, {}) for each in ranks]).items()):
                    table.writerows([index if name is None else name, *row, *tail] for row in rows)


def _indices(loader: Any, batch_index: int, seen: int, size: int) -> Sequence[int]:
    noted = getattr(getattr(loader, "batch_sampler", None), "seen_batch_indices", ())
    if batch_index < len(noted) and len(noted[batch_index]) == size:
        return [int(index) for index in noted[batch_index]]
    return range(seen, seen + size)


def _each_case_once(ranks: list[_Cases]) -> _Cases:
    """Padding and unsharded loaders repeat whole cases. A stream that shards itself repeats only their indices."""
    merged = {index: case for cases in ranks for index, case in cases.items()}
    if all(merged[index] == case for cases in ranks for index, case in cases.items()):
        return merged
    return dict(enumerate(cases[index] for index in sorted(merged) for cases in ranks if index in cases))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell
