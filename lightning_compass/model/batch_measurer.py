"""Measuring a batch's predictions together with the ids, groups and keys that the batch holds beside them.

The core's `PredictionMeasurer` knows only predictions. What a table gives the `Calibrator`, this subclass reads from
the batch.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.measure.measurer import PredictionMeasurer
from lightning_compass.measure.one_prediction import RowBuilder
from lightning_compass.measure.rows import Rows, take_rows
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import identify_rows, read_case_ids, read_file_names
from lightning_compass.model.positions import LoopPosition
from lightning_compass.problems import Problem


class BatchMeasurer(PredictionMeasurer):
    """A `PredictionMeasurer` for predictions that come in batches. It lives for one pass."""

    # The derived metrics that target= gave a truth for in the first batch, which all others must give too.
    _derived_targets: set[str] | None = None

    def measure_each(self, predictions: Iterator[BatchPrediction], position: LoopPosition) -> Iterator[RowBuilder]:
        """Yield the predictions of one batch, ready to be measured. Use each before asking for the next."""
        batch_rows: Rows | None = None
        batch_selections: dict[str, Tensor] = {}
        for prediction in predictions:
            self.check(prediction)  # this settles the default metric, so it comes before the selections
            batch = prediction.batch
            if batch_rows is None:
                batch_rows = self.start_rows(batch, position)
                batch_selections = self.select_rows(batch)

            if prediction.rows == slice(0, len(batch)):
                measured = self.make_row_builder(prediction, batch_rows, batch_selections)
            else:
                rows = take_rows(batch_rows, prediction.rows)
                measured = self.make_row_builder(prediction, rows, take_rows(batch_selections, prediction.rows))
            yield measured
            self.note_evidence(measured)
            self._check_target_keys(measured.target_keys)

    def select_rows(self, batch: Batch) -> dict[str, Tensor]:
        """For each metric, say which of the batch's rows its ``where=`` picks."""
        return {name: self._select(batch, metric.where) for name, metric in self.settings.metrics.items()}

    def use_training_metrics(self) -> None:
        """Swap each metric for its form that training batches can serve, which may lack a spacing."""
        metrics = {name: metric.for_training() for name, metric in self.settings.metrics.items()}
        self.settings = replace(self.settings, metrics=metrics)

    def start_rows(self, batch: Batch, position: LoopPosition) -> Rows:
        """Make the batch's rows with all that is known before measuring: who they are, and their groups and keys."""
        case_key = self.settings.case
        case_ids = None
        if case_key is not None and (not self.wanted.is_training or batch.has(case_key)):
            case_ids = read_case_ids(batch, case_key)

        group_key = self.settings.guarantee.group
        groups = None
        if group_key is not None and self.wanted.groups:
            groups = batch.read_labels(group_key, "the group")

        rows = Rows.unmeasured(position, identify_rows(batch, case_ids))
        rows.case_ids = case_ids
        rows.group_values = groups
        rows.names = read_file_names(batch)
        self._read_shift_key(batch, rows)
        return rows

    def _read_shift_key(self, batch: Batch, rows: Rows) -> None:
        """Add the values under the `Shift`'s key: as features if they are a tensor, and as classes if one a row."""
        wanted = self.wanted
        key = self.settings.shift.key if wanted.shift_key is None else wanted.shift_key
        if key is None or not wanted.reads_shift_key:
            return
        if not wanted.needs_shift_key and not batch.has(key):
            return
        purpose = "what the weights are computed from"
        values = batch.field(key, purpose)
        if isinstance(values, Tensor):
            rows.features["key"] = values.as_subclass(Tensor).cpu().double()
        if not isinstance(values, Tensor) or values.numel() == len(batch):
            rows.classes = batch.read_labels(key, purpose)

    def _select(self, batch: Batch, where: Mapping[str | int, list[str]]) -> Tensor:
        """Pick the rows that have one of the allowed values under every key. A training batch may lack a key."""
        is_selected = torch.ones(len(batch), dtype=torch.bool)
        for key, allowed in where.items():
            if batch.has(key) or not self.wanted.is_training:
                values = batch.read_labels(key, "what where= selects by")
                is_selected &= torch.tensor([value in allowed for value in values])
        return is_selected

    def _check_target_keys(self, keys: list[Any]) -> None:
        """Warn of keys from ``target=`` that name no metric, and refuse a derived truth that comes and goes."""
        unused = [key for key in keys if key not in self.settings.truth_keys]
        if unused:
            problem = Problem(
                f"target= returns {unused}, which name no metric and are not used. The metrics are "
                f"{list(self.settings.units)}: correct the keys, or leave them out."
            )
            self.evidence.problems.add(problem)

        derived = {key for key in keys if key in self.settings.derived}
        if self._derived_targets is not None and self._derived_targets != derived:
            raise ValueError(
                f"target= gives {sorted(derived ^ self._derived_targets)} for some batches only. Give it "
                "for all, with None or NaN where it was not measured."
            )
        self._derived_targets = derived
