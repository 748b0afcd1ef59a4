"""Measuring a batch's predictions, with the ids, groups and keys that the batch holds beside them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.measure.measurer import Measurer
from lightning_compass.measure.one_prediction import MeasuredPrediction
from lightning_compass.measure.rows import Rows, selected
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import checked_case_ids, file_names, identity_of
from lightning_compass.model.positions import LoopPosition
from lightning_compass.problems import Problem


class BatchMeasurer(Measurer):
    _derived_targets: set[str] | None = None

    def measure_each(self, predictions: Iterator[BatchPrediction], place: LoopPosition) -> Iterator[MeasuredPrediction]:
        """For the predictions of one batch, which came from ``place``."""
        whole = None
        for prediction in predictions:
            self.check(prediction)
            batch, rows = prediction.batch, prediction.rows
            whole = whole or (self.start_rows(batch, place), self.select_rows(batch))
            fields, selections = whole
            if rows != slice(0, len(batch)):
                fields, selections = selected(fields, rows), selected(selections, rows)
            measured = self.measure(prediction, fields, selections)
            yield measured
            self.note(measured)
            self._check_target_keys(measured.target_keys)

    def select_rows(self, batch: Batch) -> dict[str, Tensor]:
        return {name: self._selection(batch, metric.where) for name, metric in self.settings.metrics.items()}

    def use_training_metrics(self) -> None:
        metrics = {name: each.for_training() for name, each in self.settings.metrics.items()}
        self.settings = replace(self.settings, metrics=metrics)

    def start_rows(self, batch: Batch, place: LoopPosition) -> Rows:
        settings, is_training = self.settings, self.wanted.is_training
        has_cases = settings.case is not None and (not is_training or batch.has(settings.case))
        ids = checked_case_ids(batch, settings.case) if has_cases and settings.case is not None else None
        group = settings.guarantee.group
        groups = None if group is None or not self.wanted.groups else batch.labels(group, "the group")
        rows = Rows.unmeasured(place, identity_of(batch, ids))
        rows.case_ids = ids
        rows.group_values = groups
        rows.names = file_names(batch)
        key = settings.shift.key if self.wanted.shift_key is None else self.wanted.shift_key
        if key is not None and self.wanted.reads_shift_key and (self.wanted.needs_shift_key or batch.has(key)):
            purpose = "what the weights are computed from"
            values = batch.field(key, purpose)
            if isinstance(values, Tensor):
                rows.features["key"] = values.as_subclass(Tensor).cpu().double()
            if not isinstance(values, Tensor) or values.numel() == len(batch):
                rows.classes = batch.labels(key, purpose)
        return rows

    def _selection(self, batch: Batch, where: Mapping[str | int, list[str]]) -> Tensor:
        is_selected = torch.ones(len(batch), dtype=torch.bool)
        for key, values in where.items():
            if batch.has(key) or not self.wanted.is_training:
                is_selected &= torch.tensor([each in values for each in batch.labels(key, "what where= selects by")])
        return is_selected

    def _check_target_keys(self, keys: list[Any]) -> None:
        if unused := [key for key in keys if key not in self.settings.truth_keys]:
            problem = Problem(
                f"target= returns {unused}, which name no metric and are not used. The metrics are "
                f"{list(self.settings.units)}: correct the keys, or leave them out."
            )
            self.evidence.problems.add(problem)
        derived = {key for key in keys if key in self.settings.derived}
        if self._derived_targets not in (None, derived):
            raise ValueError(
                f"target= gives {sorted(derived ^ (self._derived_targets or set()))} for some batches only. Give it "
                "for all, with None or NaN where it was not measured."
            )
        self._derived_targets = derived
