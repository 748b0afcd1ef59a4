"""From a batch's predictions to their `Rows`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._warnings import Unreadable
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import Identity, checked_case_ids, file_names
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.readers import blank_marks
from lightning_compass.measurement.rows import Place, Rows, selected
from lightning_compass.metrics.maps import SIGMOID, LabelMap, ScoreMap
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.perturbation.directions import Directions
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

Choice = Mapping[str, Directions]
"""Each metric's directions; empty for the plain logits."""


class Measurer:
    """Lives for one loop, and measures each prediction under every one of the ``choices``.

    ``has_volumes`` says that some row was a 3D scan.
    """

    def __init__(self, settings: Settings, choices: Sequence[Choice], wanted: Wanted, conventions: Conventions) -> None:
        self.settings, self.choices, self.wanted, self._conventions = settings, list(choices), wanted, conventions
        self.spacing_sources: dict[str, set[str]] = {}
        self.spacing_ranges: dict[str, Tensor] = {}
        self._remarks, self._hints, self._predictions = set[str](), Counter[str](), 0
        self.has_volumes = False
        self._checked_forms: set[tuple[object, ...]] = set()
        self._derived_targets: set[str] | None = None

    @property
    def remarks(self) -> set[str]:
        """Warnings for the end of the loop."""
        return self._remarks | {hint for hint, count in self._hints.items() if 2 * count > self._predictions}

    def each_of(self, predictions: Iterator[Prediction], place: Place) -> Iterator[MeasuredPrediction]:
        """For the predictions of one batch, which came from ``place``."""
        whole = None
        for prediction in predictions:
            self.check(prediction)
            batch, rows = prediction.batch, prediction.rows
            whole = whole or (self.fields(batch, place), self.selections(batch))
            fields, selections = (
                whole if rows == slice(0, len(batch)) else (selected(whole[0], rows), selected(whole[1], rows))
            )
            measured = MeasuredPrediction(prediction, self.settings, self.wanted, self._conventions, fields, selections)
            yield measured
            self._note_spacing(measured)
            self._remarks.update(measured.doubts())
            self._hints.update(measured.hints())
            self._predictions += 1
            self._check_target_keys(measured.target_keys)

    def check(self, prediction: Prediction) -> None:
        """Pick the default metric, and refuse metrics that cannot read the prediction."""
        mask = prediction.mask
        shape, channels = mask.shape, mask.channels
        if (form := (type(mask), channels, *shape)) in self._checked_forms:
            return
        dims = 2 if shape[2:] == (1,) else len(shape)
        if self.settings.has_default_metric and not self._checked_forms:
            self.settings = self.settings.for_dims(dims)
            self.choices = [dict(zip(self.settings.metrics, choice.values(), strict=False)) for choice in self.choices]
        for name, metric in self.settings.metrics.items():
            takes_slices = (self.settings.case is not None and metric.adds_up) or self.wanted.is_training
            takes_either = metric.spatial_dims is None or (takes_slices and metric.spatial_dims == 3)
            expected = (2, 3) if takes_either else (metric.spatial_dims,)
            if dims not in expected and len(shape) not in expected:
                raise Unreadable(wrong_dimensions(name, (len(mask.values), channels, *shape)))
        if channels > 1 or (isinstance(mask, ScoreMap) and mask.level is None):
            for region in self.settings.regions:
                region.channels(channels)
        is_one_structure = isinstance(mask, LabelMap) and mask.is_binary and mask.values.shape[1] == 1
        if is_one_structure and channels > 2 and len({region.classes for region in self.settings.regions}) > 1:
            raise Unreadable(
                "The step returns one binary mask, but the metrics name several classes, so it is unclear which it "
                "holds. Return the label map, or measure one structure."
            )
        if _are_not_a_softmax(mask) and any(region.is_softmax(channels) for region in self.settings.regions):
            self._remarks.add(
                "The probabilities do not sum to one, so they are not a softmax, yet each pixel is given to the "
                "likeliest class. If the channels are independent, pass activation='sigmoid' to the metric."
            )
        self.has_volumes |= dims == 3
        self._checked_forms.add(form)

    def selections(self, batch: Batch) -> dict[str, Tensor]:
        return {name: self._selection(batch, metric.where) for name, metric in self.settings.metrics.items()}

    def use_training_metrics(self) -> None:
        metrics = {name: each.for_training() for name, each in self.settings.metrics.items()}
        self.settings = replace(self.settings, metrics=metrics)

    def fields(self, batch: Batch, place: Place) -> Rows:
        settings, is_training = self.settings, self.wanted.is_training
        has_cases = settings.case is not None and (not is_training or batch.has(settings.case))
        ids = checked_case_ids(batch, settings.case) if has_cases and settings.case is not None else None
        group = settings.guarantee.group
        groups = None if group is None or not self.wanted.groups else batch.labels(group, "the group")
        rows = unmeasured_rows(place, Identity.of(batch, ids), ids, groups)
        rows.file_names = file_names(batch)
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
        if unused := [key for key in keys if key not in (*self.settings.units, OUTLINE)]:
            self._remarks.add(
                f"target= returns {unused}, which name no metric and are not used. The metrics are "
                f"{list(self.settings.units)}: correct the keys, or leave them out."
            )
        derived = {key for key in keys if key in self.settings.derived}
        if self._derived_targets not in (None, derived):
            raise ValueError(
                f"target= gives {sorted(derived ^ (self._derived_targets or set()))} for some batches only. Give it "
                "for all, with None or NaN where it was not measured."
            )
        self._derived_targets = derived

    def _note_spacing(self, measured: MeasuredPrediction) -> None:
        for name, spacing in measured.spacings.items():
            if spacing.source:
                self.spacing_sources.setdefault(name, set()).add(spacing.source)
                seen = torch.cat([self.spacing_ranges.get(name, spacing.values), spacing.values])
                self.spacing_ranges[name] = torch.stack(seen.aminmax(dim=0))


def unmeasured_rows(place: Place, identity: Identity, ids: list[str] | None, groups: list[str] | None) -> Rows:
    cases = len(place.row)
    return Rows(
        place, identity, ids, groups, None, {}, {}, {}, blank_marks(cases), torch.zeros(cases, dtype=torch.bool)
    )


def _are_not_a_softmax(mask: ScoreMap | LabelMap) -> bool:
    if not isinstance(mask, ScoreMap) or mask.kind != SIGMOID or mask.channels == 1 or mask.level is not None:
        return False
    return float((mask.values.detach().sum(1, dtype=torch.float32) - 1).abs().mean()) > 0.05


def wrong_dimensions(name: str, shape: Sequence[int]) -> str:
    return (
        f"The metric {name!r} cannot read logits of shape {tuple(shape)}. Area takes (batch, channels, height, width) "
        "and so does Perimeter. Surface and Volume take (batch, channels, *three axes), and Volume slices with case=. "
        "A Count's min_size is an area in 2D and a volume in 3D. Choose another, or pass forward=."
    )
