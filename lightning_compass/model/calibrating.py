"""The pass over labelled batches that a calibration is made from."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.responses.intervals import PREVIEWED_CASES
from lightning_compass.measure.responses.sweep import GRID
from lightning_compass.measure.rows import Bounds, CurveScores, Rows, RowStore
from lightning_compass.model.guards.modes import check_batch_norms
from lightning_compass.model.guards.same_pipeline import evaluate_custom_metrics
from lightning_compass.model.guards.weights import BufferWatch, WeightsBeforeStep
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.passes import Gather, Part, Pass
from lightning_compass.model.pooling import DataHistory, PooledCases, RankResult, pool_ranks
from lightning_compass.model.positions import LoopPosition, as_loop_position
from lightning_compass.model.source import StepRun
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.state import State


class CalibrationPass(Pass):
    """Two things may turn out only later, so rows are kept both ways.

    If the layer was chosen on validation data, these may be the same cases: the choice made on training data is
    measured beside it. And the step may write on some later batch or another rank, after which all cases count as
    they are at the cut.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        loaders: Sequence[Any],
        conventions: Conventions | None = None,
    ) -> None:
        choices = state.usable_choices(settings)
        needs_curves = settings.needs_curves
        wanted = Wanted(
            truth=True,
            overlap=True,
            spreads=not needs_curves,
            curves=needs_curves,
            jacobians=settings.shift.kind == "jacobian",
            lesions=True,
            needs_shift_key=True,
        )
        super().__init__(model, settings, None, choices, wanted, loaders, conventions)
        check_batch_norms(model.module)
        self._state, self._loaders = state, loaders
        self._weights: WeightsBeforeStep | None = None
        self._buffers: BufferWatch | None = None
        self._start_afresh()
        self._previewed, self.is_on_every_rank = 0, True

    def finish(self, gather: Gather, history: DataHistory) -> PooledCases | None:
        """All ranks' cases, or ``None`` if there were none."""
        return pool_ranks(self._state, self.settings, self.collected(gather, history), history)

    def collected(self, gather: Gather, history: DataHistory) -> list[RankResult]:
        ranks: list[RankResult] = gather(self._own_result(history))
        busy = [rank for rank in ranks if rank.rows[0] is not None]
        self.is_on_every_rank = len(busy) == len(ranks)
        if len({rank.weights_at_rest for rank in busy}) > 1:
            raise RuntimeError("The processes hold different weights. Load the same checkpoint in each of them.")
        return ranks

    def changed_buffers(self) -> list[str]:
        """Those that have changed since the first batch. Ask once the module's own hooks have run."""
        return [] if self._buffers is None else self._buffers.changed()

    def _start_afresh(self) -> None:
        self.stores = [RowStore() for _ in self.stores]
        self._stores_at_binarisation: list[RowStore] | None = [RowStore() for _ in self.stores]
        self._behaviour, self._fingerprint = Behaviour(), ""
        self._checks_independence = True
        self._was_awaiting_step = False

    def _own_result(self, history: DataHistory) -> RankResult:
        source = self.source
        return RankResult(
            [store.all() for store in self.stores],
            None if self._stores_at_binarisation is None else [store.all() for store in self._stores_at_binarisation],
            source.recipe.freeze(),
            source.awaits_step,
            self.skipped,
            self.evidence(),
            self._weights.fingerprint if self._weights else "",
            self._fingerprint,
            replace(
                self._behaviour,
                unchecked=[*self._behaviour.unchecked, *self.unchecked, *source.checks.list_unchecked()],
            ),
            self.model.host.prepared_by,
            self.model.host.precision,
            self.measurer.conventions,
            history.trained.overlap(self._loaders),
            history.chosen.overlap(self._loaders),
        )

    def _begin(self) -> None:
        self._weights = WeightsBeforeStep(self.model.origin)
        self._buffers = BufferWatch(self.model.module)

    def _part(self, measured: MeasuredPrediction) -> Part:
        part = super()._part(measured)
        if measured.prediction.is_direct:
            part.rows_at_binarisation = part.rows
        elif self.settings.segment is None and (at_binarisation := measured.at_binarisation()) is not None:
            with suppress(ValueError):  # it matters only if the step does come to write
                part.rows_at_binarisation = [self._rows(at_binarisation, choice) for choice in self.measurer.choices]
        return part

    def _keep(self, batch: Batch, place: LoopPosition, parts: list[Part]) -> None:
        if self._was_awaiting_step and not self.source.awaits_step:  # those rows were measured by a stand-in rule
            self.skipped += len(self.stores[0].all() or ())
            self._start_afresh()
        self._was_awaiting_step = self.source.awaits_step
        super()._keep(batch, place, parts)
        for part in parts:
            if part.rows_at_binarisation is None or self._stores_at_binarisation is None:
                self._stores_at_binarisation = None
            else:
                for rows, store in zip(part.rows_at_binarisation, self._stores_at_binarisation, strict=True):
                    store.add(rows)

    def _check(self, batch: Batch, step_run: StepRun | None, parts: list[Part]) -> None:
        checks, behaviour = self.source.checks, self._behaviour
        is_first = not self._fingerprint
        if is_first and self._weights is not None:
            self._fingerprint = self._weights.calibrated_fingerprint(checks.latest_copy, behaviour)
            behaviour.shape = list(parts[0].prediction.mask.shape)
        checks.record(batch, behaviour, is_first)
        if is_first:
            behaviour.custom_metrics = evaluate_custom_metrics(self.settings.metrics, len(behaviour.shape))
        super()._check(batch, step_run, parts)

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        rows = measured.rows(choice)
        if not self.settings.needs_curves:
            return rows
        is_previewed = rows.position.item < PREVIEWED_CASES
        is_previewed = (
            is_previewed
            if self._previewed or is_previewed.any()
            else as_loop_position(rows.position).row < PREVIEWED_CASES
        )
        self._previewed += int(is_previewed.sum())
        for name, curve in measured.curves(choice).items():
            measurement, response = rows.measurements[name], self.settings.curve_response(name)
            assert measurement.truth is not None
            truth = measurement.truth
            is_missing = truth.value.isnan()
            scores = if_empty = Bounds(*response.scores(curve, torch.where(is_missing, curve.estimate, truth.value)))
            if truth.may_be_empty:
                if_empty = Bounds(*response.scores(curve, torch.where(is_missing, curve.estimate, truth.if_empty)))
            blank = curve.estimate[:, None].expand(-1, len(GRID))
            lower, upper, turns_at = response.preview(curve)[1:] if is_previewed.any() else (blank, blank, blank[:, 0])
            measurement.curve_scores = CurveScores(scores, if_empty, is_previewed, Bounds(lower, upper), turns_at)
        return rows
