"""What is done with each batch in validate, test and predict."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_compass._warnings import warn
from lightning_compass.conformal.calibration import Calibration, Preview, split_cp_widths
from lightning_compass.conformal.diagnostics import too_few
from lightning_compass.conformal.quantiles import cases_needed
from lightning_compass.conformal.results import Interval, Scores
from lightning_compass.conformal.shift import NewCases, new_weights
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.fingerprints import image_fingerprints
from lightning_compass.perturbation.responses import RESPONSES
from lightning_compass.workflow.measuring import Cases, Measurer
from lightning_compass.workflow.ranks import Columns, Positions, gather, joined, merged_cases, selected
from lightning_compass.workflow.settings import Settings

_PLACE = ("rank", "loader", "position")
_FEATURES = ("latent", "jacobian", "key")


class Collector:
    """Gathers a few numbers for each case, which the ranks exchange once, at the end."""

    def __init__(self, measurer: Measurer, loaders: list[Any]) -> None:
        self.measurer, self.settings = measurer, measurer.settings
        self._positions = Positions(loaders)
        self._batches: list[Columns] = []

    def add(self, batch: Batch, loader: int = 0) -> None:
        places = self._positions.take(loader, len(batch)) | {"fingerprint": image_fingerprints(batch.main_tensor)}
        parts = self.measurer.each_part(batch, lambda cases: self.columns(cases, _rows(places, cases.rows)))
        self._batches.append(places | joined(parts) | self.batch_columns(batch))

    def columns(self, cases: Cases, places: Columns) -> Columns:
        raise NotImplementedError

    def batch_columns(self, batch: Batch) -> Columns:
        return {}

    def own_cases(self) -> Columns:
        return joined(self._batches)

    def merged(self, is_shared: bool) -> Columns:
        if not (cases := merged_cases(gather(self.own_cases(), is_shared))):
            raise ValueError("The loader is empty. Give it at least one case.")
        return cases


class CalibrationCollector(Collector):
    def __init__(self, measurer: Measurer, loaders: list[Any]) -> None:
        super().__init__(measurer, loaders)
        self._response = RESPONSES[self.settings.response]
        self._previews: list[Columns] = []
        self._preview_betas: dict[str, Tensor] = {}
        self.weights_fingerprint = ""

    def columns(self, cases: Cases, places: Columns) -> Columns:
        columns: Columns = {"group": cases.groups(), "latent": cases.features("latent")}
        truths = cases.truths()
        for name, curve in cases.curves.items():
            lower, upper = self._response.scores(curve, truths[name])
            is_impossible = (truths[name] < curve.lowest) | (truths[name] > curve.highest)
            columns |= {
                (name, "estimate"): curve.estimate,
                (name, "truth"): truths[name],
                (name, "lower"): lower.masked_fill(truths[name] < curve.lowest, torch.inf),
                (name, "upper"): upper.masked_fill(truths[name] > curve.highest, torch.inf),
                (name, "is_impossible"): is_impossible,
            }
        if (is_previewed := places["position"] < self._response.previewed_cases).any():
            preview: Columns = {key: places[key] for key in _PLACE}
            for name, curve in cases.curves.items():
                self._preview_betas[name], *values = self._response.preview(curve)
                keys = ((name, part) for part in ("lower", "upper", "turns_at", "lowest", "highest"))
                preview |= dict(zip(keys, (*values, curve.lowest, curve.highest), strict=True))
            self._previews.append(selected(preview, is_previewed.nonzero()[:, 0]))
        if self.settings.shift.kind == "jacobian":
            columns["jacobian"] = cases.features("jacobian")
        return columns

    def batch_columns(self, batch: Batch) -> Columns:
        key = self.settings.shift.key
        return {} if key is None else _shift_key_columns(batch, key)

    def calibration(self, is_shared: bool, precision: str) -> tuple[Calibration | None, bool]:
        """The calibration, if there were cases, and whether every rank had some."""
        facts = self.weights_fingerprint, self.measurer.pipeline.output_kind
        own = self.own_cases(), joined(self._previews), self._preview_betas, facts
        ranks = gather(own, is_shared)
        busy = [rank for rank in ranks if rank[0]]
        if not (cases := merged_cases([rank[0] for rank in busy])):
            return None, False
        if len({rank[3] for rank in busy}) > 1:
            raise RuntimeError("The processes hold different weights. Load the same checkpoint in each of them.")
        weights_fingerprint, output_kind = busy[0][3]
        assert output_kind is not None
        previews = joined([rank[1] for rank in busy if rank[1]])
        betas = next(rank[2] for rank in busy if rank[2])
        metrics = self.settings.metrics
        calibration = Calibration(
            made_with=self.settings.for_calibration(),
            conditions=self.settings.conditions(precision),
            weights_fingerprint=weights_fingerprint,
            output_kind=output_kind,
            scores={
                name: Scores(
                    **{part: cases[name, part] for part in ("estimate", "truth", "lower", "upper")}, unit=metric.unit
                )
                for name, metric in metrics.items()
            },
            previews={name: _preview(previews, cases, name, betas[name]) for name in metrics},
            groups=cases["group"],
            fingerprints=cases["fingerprint"],
            features={kind: cases[kind] for kind in _FEATURES if kind in cases},
            shift_key=self.settings.shift.key,
            classes=cases.get("class"),
        )
        calibration.notes += [
            f"{count} true values of {name!r} lie outside what a mask can give, so no interval covers them. Check "
            f"that the measurements are in {metrics[name].unit}."
            for name in metrics
            if (count := int(cases[name, "is_impossible"].sum()))
        ]
        return calibration, len(busy) == len(ranks)


class UnlabelledCollector(Collector):
    """Collects the features of ``kind``, and the shift's key where the batches have it."""

    def __init__(self, measurer: Measurer, loaders: list[Any], kind: str) -> None:
        super().__init__(measurer, loaders)
        self._kind = "jacobian" if kind == "jacobian" else "latent"

    def columns(self, cases: Cases, places: Columns) -> Columns:
        return {"group": cases.groups(), self._kind: cases.features(self._kind)}

    def batch_columns(self, batch: Batch) -> Columns:
        key = self.settings.shift.key
        is_needed = self.settings.shift.kind == "function"
        return _shift_key_columns(batch, key) if key is not None and (is_needed or batch.has(key)) else {}

    def new_cases(self, is_shared: bool) -> NewCases:
        return _as_new_cases(self.merged(is_shared))


class Predictor:
    """Gives each case its interval."""

    def __init__(self, measurer: Measurer, calibration: Calibration) -> None:
        self.measurer, self.settings, self._calibration = measurer, measurer.settings, calibration
        self._known_groups = set(calibration.groups)

    def intervals(self, batch: Batch) -> dict[str, Interval]:
        columns = joined(self.measurer.each_part(batch, self.columns))
        return intervals_in(columns, self.settings)

    def columns(self, cases: Cases, with_split_cp: bool = False) -> Columns:
        settings, groups = self.settings, cases.groups()
        for group in sorted(set(groups) - self._known_groups):
            self._known_groups.add(group)
            warn(too_few(group, 0, cases_needed(settings.alpha, settings.guarantee.confidence)))
        promise = settings.alpha, settings.guarantee, groups, self._weights(cases, groups)
        columns: Columns = {"group": groups}
        for name, betas in self._calibration.betas(*promise).items():
            lower, upper = RESPONSES[settings.response].interval(cases.curves[name], betas)
            columns |= {(name, "estimate"): cases.curves[name].estimate, (name, "lower"): lower, (name, "upper"): upper}
        for name, margins in self._calibration.betas(*promise, split_cp=True).items() if with_split_cp else ():
            curve = cases.curves[name]
            columns[name, "split_cp_width"] = split_cp_widths(curve.estimate, margins, curve.lowest, curve.highest)
        return columns

    def _weights(self, cases: Cases, groups: list[str]) -> Tensor | None:
        weighting, key, batch = self._calibration.weighting, self._calibration.shift_key, cases.batch
        if weighting is None:
            return None
        columns: Columns = {"fingerprint": image_fingerprints(batch.main_tensor)}
        if weighting.kind == "function" and self.settings.shift.key is not None:
            columns |= _shift_key_columns(batch, self.settings.shift.key)
        elif weighting.kind == "class" and key is not None and batch.has(key):
            columns |= _shift_key_columns(batch, key)
        kind = "jacobian" if weighting.kind == "jacobian" else "latent"
        new = _as_new_cases(_rows(columns, cases.rows) | {"group": groups, kind: cases.features(kind)})
        return new_weights(weighting, self.settings.shift, new)


class TestCollector(Collector):
    def __init__(self, predictor: Predictor, loaders: list[Any]) -> None:
        super().__init__(predictor.measurer, loaders)
        self._predictor = predictor

    def columns(self, cases: Cases, places: Columns) -> Columns:
        truths = {(name, "truth"): truth for name, truth in cases.truths().items()}
        return self._predictor.columns(cases, with_split_cp=True) | truths


def intervals_in(columns: Columns, settings: Settings) -> dict[str, Interval]:
    return {
        name: Interval(
            columns[name, "estimate"], columns[name, "lower"], columns[name, "upper"], metric.unit, settings.alpha
        )
        for name, metric in settings.metrics.items()
    }


def _rows(columns: Mapping[Hashable, Any], rows: slice) -> Columns:
    return {key: column[rows] for key, column in columns.items()}


def _as_new_cases(columns: Columns) -> NewCases:
    features = {kind: columns[kind] for kind in _FEATURES if kind in columns}
    return NewCases(columns["group"], columns["fingerprint"], features, columns.get("class"))


def _shift_key_columns(batch: Batch, key: str | int) -> Columns:
    purpose = "what the weights are computed from"
    values = batch.field(key, purpose)
    if not isinstance(values, Tensor):
        return {"class": batch.labels(key, purpose)}
    numbers: Columns = {"key": values.as_subclass(Tensor).cpu().double()}
    return numbers | ({"class": batch.labels(key, purpose)} if values.numel() == len(batch) else {})


def _preview(previews: Columns, cases: Columns, name: str, betas: Tensor) -> Preview:
    """The previews of the cases that were kept, in their order."""
    place_of = {place: row for row, place in enumerate(zip(*(previews[key].tolist() for key in _PLACE), strict=True))}
    places = zip(*(cases[key].tolist() for key in _PLACE), strict=True)
    rows, own = torch.tensor([(row, place_of[place]) for row, place in enumerate(places) if place in place_of]).T
    parts = (previews[name, part][own] for part in ("lower", "upper", "lowest", "highest", "turns_at"))
    return Preview(rows.contiguous(), betas, *parts)
