"""The pass over labelled batches that a calibration is made from.

It keeps each row's numbers, and records what later loops need in order to know the same model again: the fingerprint
of its weights, and its `Behaviour`. The statistics come afterwards, when `pooling.py` has joined the ranks' results and
the `Calibrator` takes them.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.intervals import PREVIEWED_CASES
from lightning_compass.measure.responses.sweep import GRID
from lightning_compass.measure.rows import Bounds, CurveScores, Rows, RowStore
from lightning_compass.measure.truths.truth import Truth
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.modes import check_batch_norms
from lightning_compass.model.guards.same_pipeline import evaluate_custom_metrics
from lightning_compass.model.guards.weights import BufferWatch, WeightsBeforeStep
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.loop_measurer import Gather, IndependenceCheck, LoopMeasurer, MeasuredBatch, MeasuredPart
from lightning_compass.model.pooling import DataHistory, PooledCases, RankResult, pool_ranks
from lightning_compass.model.positions import as_loop_position
from lightning_compass.model.source import StepRun
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.state import State


class CalibrationPass:
    """Collects one rank's calibration cases.

    Each batch goes to `before_step` and then to `add`. The user's own step, if there is one, runs between the two.

    Two things may turn out only at the end, so rows are kept for either outcome:

    - The calibration cases may be those on which the layer was chosen. So every row is also measured under the
      directions that the training cases chose.
    - The step may try to write on a later batch, or on another rank. All cases then count as they are at the
      binarisation, so every row is also measured there.

    Attributes:
        loop_measurer: Measures the batches.
        is_on_every_rank: Every rank had some cases. It is known once the pass has finished.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        loaders: Sequence[Any],
        conventions: Conventions | None = None,
    ) -> None:
        wanted = WantedFields(
            truth=True,
            overlap=True,
            spreads=not settings.needs_curves,
            curves=settings.needs_curves,
            jacobians=settings.shift.kind == "jacobian",
            lesions=True,
            needs_shift_key=True,
        )
        self.loop_measurer = LoopMeasurer(
            model, settings, None, state.usable_choices(settings), wanted, loaders, conventions
        )
        check_batch_norms(model.module)
        self.is_on_every_rank = True
        self._state = state
        self._loaders = loaders
        self._independence = IndependenceCheck(self.loop_measurer)
        self._weights: WeightsBeforeStep | None = None
        self._buffers: BufferWatch | None = None
        self._previewed_rows = 0
        self._start_afresh()

    def before_step(self, batch: Batch) -> None:
        """Note the weights as they are before the first step."""
        self.loop_measurer.begin(self._note_weights)

    def add(self, batch: Batch, loader: int = 0, step_run: StepRun | None = None) -> None:
        """Measure a batch and keep its rows. ``step_run`` is the user's own step on it."""
        with self.loop_measurer.working_on_batch(step_run):
            self._keep(self.loop_measurer.measure(batch, loader, step_run, self._measure_part))

    def finish(self, gather: Gather, history: DataHistory) -> PooledCases | None:
        """Return all ranks' cases, or ``None`` if there were none."""
        ranks = self.gather_results(gather, history)
        return pool_ranks(self._state, self.loop_measurer.settings, ranks, history)

    def gather_results(self, gather: Gather, history: DataHistory) -> list[RankResult]:
        """Exchange this rank's result for every rank's, and refuse ranks that hold different weights."""
        ranks: list[RankResult] = gather(self._build_result(history))
        busy_ranks = [rank for rank in ranks if rank.has_rows]
        self.is_on_every_rank = len(busy_ranks) == len(ranks)
        if len({rank.fingerprint_before_step for rank in busy_ranks}) > 1:
            raise RuntimeError("The processes hold different weights. Load the same checkpoint in each of them.")
        return ranks

    def find_changed_buffers(self) -> list[str]:
        """Name the buffers that have changed since the first batch. Ask once the module's own hooks have run."""
        if self._buffers is None:
            return []
        return self._buffers.find_changed()

    def _start_afresh(self) -> None:
        """Forget the rows so far, and what was recorded of their pipeline."""
        choices = self.loop_measurer.measurer.choices
        self._stores = [RowStore() for _ in choices]
        self._stores_at_binarisation: list[RowStore] | None = [RowStore() for _ in choices]
        self._behaviour = Behaviour()
        self._fingerprint = ""
        self._independence.is_due = True
        self._was_awaiting_step = False

    def _note_weights(self) -> None:
        self._weights = WeightsBeforeStep(self.loop_measurer.model.origin)
        self._buffers = BufferWatch(self.loop_measurer.model.module)

    def _measure_part(self, prediction: BatchPrediction, measured: RowBuilder) -> MeasuredPart:
        """Measure one prediction as the step returns it, and as it is at the binarisation."""
        part = MeasuredPart(prediction, self._measure_choices(measured))
        if prediction.is_direct:
            part.rows_at_binarisation = part.rows
        elif self.loop_measurer.settings.segment is None:
            at_binarisation = measured.copy_at_binarisation()
            if at_binarisation is not None:
                with suppress(ValueError):  # it matters only if the step does come to write
                    part.rows_at_binarisation = self._measure_choices(at_binarisation)
        return part

    def _measure_choices(self, measured: RowBuilder) -> list[Rows]:
        return [
            self._measure_rows(measured, directions_by_metric)
            for directions_by_metric in self.loop_measurer.measurer.choices
        ]

    def _measure_rows(self, measured: RowBuilder, directions_by_metric: DirectionsByMetric) -> Rows:
        """Measure under one choice of directions.

        The paper's responses are scored here, while the network is at hand.
        """
        rows = measured.build_rows(directions_by_metric)
        if not self.loop_measurer.settings.needs_curves:
            return rows
        is_previewed = self._pick_previewed(rows)
        for name, curve in measured.make_curves(directions_by_metric).items():
            measurement = rows.measurements[name]
            assert measurement.truth is not None
            measurement.curve_scores = self._score_curve(name, curve, measurement.truth, is_previewed)
        return rows

    def _pick_previewed(self, rows: Rows) -> Tensor:
        """Say which rows get their whole curve sampled: the data set's first, or failing those this rank's first."""
        is_previewed = rows.position.item < PREVIEWED_CASES
        if not self._previewed_rows and not is_previewed.any():
            is_previewed = as_loop_position(rows.position).row < PREVIEWED_CASES
        self._previewed_rows += int(is_previewed.sum())
        return is_previewed

    def _score_curve(self, name: str, curve: Curve, truth: Truth, is_previewed: Tensor) -> CurveScores:
        """Find the perturbation at which each row's interval first holds its truth."""
        response = self.loop_measurer.settings.curve_response(name)
        is_missing = truth.value.isnan()

        def score(values: Tensor) -> Bounds:
            # A row with no truth is given its estimate, which needs no search.
            return Bounds(*response.scores(curve, torch.where(is_missing, curve.estimate, values)))

        scores = score(truth.value)
        scores_if_empty = score(truth.if_empty) if truth.may_be_empty else scores

        if is_previewed.any():
            lower, upper, turns_at = response.preview(curve)[1:]
        else:
            lower = upper = curve.estimate[:, None].expand(-1, len(GRID))
            turns_at = lower[:, 0]
        return CurveScores(scores, scores_if_empty, is_previewed, Bounds(lower, upper), turns_at)

    def _keep(self, measured: MeasuredBatch) -> None:
        """Store a batch's rows, and record and check the pipeline that made them."""
        source = self.loop_measurer.source
        if self._was_awaiting_step and not source.awaits_step:
            # predict_step has stopped skipping. The rows so far came from another pipeline, so they cannot count.
            self.loop_measurer.skipped_rows += len(self._stores[0].all() or ())
            self._start_afresh()
        self._was_awaiting_step = source.awaits_step

        for part in measured.parts:
            _add_rows(self._stores, part.rows)
            if part.rows_at_binarisation is None:
                self._stores_at_binarisation = None  # they are of use only if every case is among them
            elif self._stores_at_binarisation is not None:
                _add_rows(self._stores_at_binarisation, part.rows_at_binarisation)

        if measured.parts:
            self._record_behaviour(measured)
            self._independence.check(measured.batch)

    def _record_behaviour(self, measured: MeasuredBatch) -> None:
        checks = self.loop_measurer.source.checks
        behaviour = self._behaviour
        is_first = not self._fingerprint
        if is_first and self._weights is not None:
            self._fingerprint = self._weights.calibrated_fingerprint(checks.latest_copy, behaviour)
            behaviour.shape = list(measured.parts[0].prediction.mask.shape)
        checks.record(measured.batch, behaviour, is_first)
        if is_first:
            behaviour.custom_metrics = evaluate_custom_metrics(
                self.loop_measurer.settings.metrics, len(behaviour.shape)
            )

    def _build_result(self, history: DataHistory) -> RankResult:
        loop_measurer = self.loop_measurer
        rows = [store.all() for store in self._stores]
        rows_at_binarisation = None
        if self._stores_at_binarisation is not None:
            rows_at_binarisation = [store.all() for store in self._stores_at_binarisation]
        return RankResult(
            rows=rows,
            rows_at_binarisation=rows_at_binarisation,
            recipe=loop_measurer.source.recipe.freeze(),
            awaits_step=loop_measurer.source.awaits_step,
            skipped_rows=loop_measurer.skipped_rows,
            evidence=loop_measurer.collect_evidence(rows[0]),
            fingerprint_before_step=self._weights.fingerprint if self._weights else "",
            weights_fingerprint=self._fingerprint,
            behaviour=self._behaviour,
            unchecked=[*self._independence.unchecked, *loop_measurer.source.checks.list_unchecked()],
            prepared_by=loop_measurer.model.host.prepared_by,
            precision=loop_measurer.model.host.precision,
            conventions=loop_measurer.conventions,
            shares_training_items=history.trained.overlaps(self._loaders),
            shares_choosing_items=history.chosen.overlaps(self._loaders),
        )


def _add_rows(stores: Sequence[RowStore], rows_by_choice: Sequence[Rows]) -> None:
    for store, rows in zip(stores, rows_by_choice, strict=True):
        store.add(rows)
