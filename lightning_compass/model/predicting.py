"""The pass of a test or a prediction: from batches to rows that the calibration can bound.

``predict`` attaches intervals to each batch's output, so the latest batch's rows are bounded at once. All rows are
also kept, and the `Calibrator` bounds them together at the end of the loop.
"""

from collections.abc import Sequence
from typing import Any

from lightning_compass.conformal.applying import check_case_weights_apply, draw_outline
from lightning_compass.conformal.bounding import Bounder
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import assemble_cases
from lightning_compass.conformal.lesion_results import with_lesions
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.responses.spread_model import TRAITS
from lightning_compass.measure.rows import Bounds, MetricRows, Rows, RowStore, find_rows, join_rows, take_rows
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.same_model import PassedChecks, SameModelGuard, require_behaviour
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.loop_measurer import Gather, IndependenceCheck, LoopMeasurer, MeasuredBatch, MeasuredPart
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.positions import as_loop_position, drop_repeated_items, merge_ranks
from lightning_compass.model.routes import load_recipe
from lightning_compass.model.source import StepRun
from lightning_compass.problems import Problem, warn
from lightning_compass.report.pictures.gallery import Gallery, KeptCases
from lightning_compass.settings import Settings, describe_differences
from lightning_compass.store.recipe import PREDICT_STEP
from lightning_compass.store.state import State


def open_calibrated_measurer(
    model: Model, settings: Settings, state: State, wanted: WantedFields, loaders: Sequence[Any], passed: PassedChecks
) -> tuple[LoopMeasurer, SameModelGuard]:
    """Prepare to measure new cases exactly as the calibration's were, with the guard that this is the same model."""
    # These two raise if there is no calibration, or none that a callback made.
    state.usable_calibration(settings)
    require_behaviour(state)

    choices = [state.usable_directions(settings)]
    recipe = load_recipe(state, model.module)
    loop_measurer = LoopMeasurer(model, settings, recipe, choices, wanted, loaders, state.conventions)
    return loop_measurer, SameModelGuard(model, settings, state, loop_measurer.source.checks, passed)


class PredictionPass:
    """Collects one rank's cases in a test or a prediction.

    Each batch goes to `before_step` and then to `add`. The user's own step, if there is one, runs between the two.

    Attributes:
        loop_measurer: Measures the batches.
        output: What the latest batch's pipeline gave, to stand for a ``predict_step`` that is missing.
        outlines: The inner and outer masks of each of that batch's cases, if they are asked for.
        galleries: Every rank's pictures for the report, once the pass has finished.
        is_on_every_rank: Every rank had some cases. It is known once the pass has finished.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        loaders: Sequence[Any],
        passed: PassedChecks,
        is_test: bool,
    ) -> None:
        calibration = state.usable_calibration(settings)
        wanted = _choose_wanted(calibration, settings, is_test)
        self.loop_measurer, self._guard = open_calibrated_measurer(model, settings, state, wanted, loaders, passed)
        check_case_weights_apply(calibration, settings)
        _warn_of_other_conditions(state, settings, model.host.precision)

        self._calibration = calibration
        self._is_test = is_test
        self._bounder = Bounder(calibration, settings)
        self._independence = IndependenceCheck(self.loop_measurer)
        self._store = RowStore()
        self._latest_rows: list[Rows] = []
        self._gallery = Gallery(
            calibration, settings, self.loop_measurer.directions_by_metric, self.loop_measurer.conventions
        )
        self.output: Any = None
        self.outlines: list[OutlineMasks | None] = []
        self.galleries: Sequence[KeptCases] = ()
        self.is_on_every_rank = True

    def before_step(self, batch: Batch) -> None:
        """Check the weights before the first step, and make any runs that must precede a real prediction."""
        self.loop_measurer.begin(self._guard.check_weights)
        if not self._is_test:
            self.loop_measurer.source.before_prediction(batch)

    def add(self, batch: Batch, loader: int = 0, step_run: StepRun | None = None) -> None:
        """Measure a batch and keep its rows. ``step_run`` is the user's own step on it."""
        with self.loop_measurer.working_on_batch(step_run):
            self._keep(self.loop_measurer.measure(batch, loader, step_run, self._measure_part), step_run)

    def bound_latest_batch(self) -> dict[str, Any]:
        """Return the intervals of the batch that was added last. Each of its rows must be a whole case."""
        loop_measurer = self.loop_measurer
        cases = assemble_cases(
            join_rows(self._latest_rows),
            loop_measurer.settings,
            loop_measurer.directions_by_metric,
            loop_measurer.conventions,
        )
        return with_lesions(self._bounder.compute_intervals(cases), self._bounder.compute_lesion_intervals(cases))

    def finish(self, gather: Gather) -> Measurements | None:
        """Return all ranks' cases, or ``None`` if there were none."""
        own_rows = self._store.all()
        evidence = self.loop_measurer.collect_evidence(own_rows)
        evidence.problems.update(self._guard.problems)
        if self._is_test and self.loop_measurer.skipped_rows:
            finding = f"The step skipped {self.loop_measurer.skipped_rows} rows, which the test leaves out."
            evidence.problems.add(Problem(finding, callback="Skip only when not is_measuring()."))

        ranks = gather((own_rows, evidence, self._gallery.finish()))
        rows_by_rank, evidence_by_rank, self.galleries = zip(*ranks, strict=True)
        self.is_on_every_rank = all(rows is not None for rows in rows_by_rank)
        rows = merge_ranks(rows_by_rank)
        if rows is None:
            return None
        if rows.case_ids is not None:
            rows = drop_repeated_items(rows)  # a slice that came twice would count twice in its patient's sum
        return self.loop_measurer.as_measurements(rows, Evidence.joined(evidence_by_rank))

    def _measure_part(self, prediction: BatchPrediction, measured: RowBuilder) -> MeasuredPart:
        """Measure one prediction, and take now whatever needs both the calibration and the logits."""
        loop_measurer = self.loop_measurer
        rows = measured.build_rows(loop_measurer.directions_by_metric)
        if loop_measurer.settings.needs_curves:
            self._bound_curves(rows, measured)
        if loop_measurer.settings.outline is None:
            return MeasuredPart(prediction, [rows])

        outliner = measured.outliners[OUTLINE]
        masks = draw_outline(
            self._calibration, loop_measurer.settings, loop_measurer.directions_by_metric, rows, OUTLINE, outliner
        )
        if self._is_test:
            rows.outlines[OUTLINE].sizes = Bounds(count_pixels(masks.inner), count_pixels(masks.outer))
        return MeasuredPart(prediction, [rows], outline=masks)

    def _bound_curves(self, rows: Rows, measured: RowBuilder) -> None:
        """Perturb the network by beta each way, which is how the paper's responses get their bounds."""
        loop_measurer = self.loop_measurer
        betas = self._bounder.compute_betas(
            assemble_cases(rows, loop_measurer.settings, loop_measurer.directions_by_metric, loop_measurer.conventions)
        )
        for name, curve in measured.make_curves(loop_measurer.directions_by_metric).items():
            lower, upper = loop_measurer.settings.curve_response(name).interval(curve, betas[name])
            rows.measurements[name].curve_bounds = Bounds(lower, upper)

    def _keep(self, measured: MeasuredBatch, step_run: StepRun | None) -> None:
        """Store a batch's rows, outlines, pictures and output, and check the pipeline that made them."""
        self.outlines = [None] * len(measured.batch)
        for part in measured.parts:
            if part.outline is not None:
                self.outlines[part.prediction.rows] = part.outline.by_case()

        self._latest_rows = self._order_rows(measured)
        for rows in self._latest_rows:
            self._store.add(rows)

        for part in measured.parts:
            # A row that only pads a rank's last batch must not take another's picture.
            padding = find_rows(as_loop_position(part.rows[0].position).is_padding).tolist()
            self._gallery.offer(part.rows[0], part.prediction, part.outline, left_out=padding)

        if not measured.parts:
            return
        if not self._is_test and not has_step(self.loop_measurer.model.module, PREDICT_STEP):
            self.output = self.loop_measurer.source.build_output(measured.predictions)
        self._guard.check_batch(measured.batch, step_run, measured.predictions)
        self._independence.check(measured.batch)

    def _order_rows(self, measured: MeasuredBatch) -> list[Rows]:
        """List the batch's rows in its own order.

        In a prediction, a row that the step skipped keeps its position as a blank, so that no other is taken for it.
        """
        by_first_row = {part.prediction.rows.start: part.rows[0] for part in measured.parts}
        if not self._is_test:
            all_rows = range(len(measured.batch))
            skipped = set(all_rows)
            for part in measured.parts:
                skipped -= set(all_rows[part.prediction.rows])
            for row in sorted(skipped):
                by_first_row[row] = self._make_blank_row(measured, row)
        return [by_first_row[row] for row in sorted(by_first_row)]

    def _make_blank_row(self, measured: MeasuredBatch, row: int) -> Rows:
        """Make a row with no estimate, in the form of the measured ones so that they can be joined."""
        measurer = self.loop_measurer.measurer
        only_row = slice(row, row + 1)
        rows = take_rows(measurer.start_rows(measured.batch, measured.position), only_row)
        selections = take_rows(measurer.select_rows(measured.batch), only_row)

        feature_kinds = ["latent", "image"]
        if measurer.wanted.jacobians:
            feature_kinds.append("jacobian")
        for kind in feature_kinds:
            if kind in self._calibration.features:
                rows.features[kind] = self._calibration.features[kind][:1]

        for name, is_selected in selections.items():
            directions = self.loop_measurer.directions_by_metric.get(name)
            has_spread_model = directions is not None and directions.spread_model is not None
            rows.measurements[name] = MetricRows.blank(is_selected, TRAITS if has_spread_model else 0)
        if self._calibration.lesions is not None:
            rows.lesions = LesionRows.blank(self._calibration.lesions.units)
        return rows


def _choose_wanted(calibration: Calibration, settings: Settings, is_test: bool) -> WantedFields:
    """Say what must be taken from each new case. An adapted calibration also needs what weighs the case."""
    weights_kind = None
    if calibration.weighting is not None:
        weights_kind = calibration.weighting.kind
    return WantedFields(
        truth=is_test,
        spreads=not settings.needs_curves,
        curves=settings.needs_curves,
        jacobians=weights_kind == "jacobian",
        lesions=True,
        shift_key=calibration.shift_key if weights_kind == "class" else None,
        needs_shift_key=weights_kind == "function",
        reads_shift_key=weights_kind in ("class", "function"),
    )


def _warn_of_other_conditions(state: State, settings: Settings, precision: str) -> None:
    """Warn of another precision, or of a ``forward=`` with another name, than the calibration had."""
    stored = state.usable_calibration(settings).conditions
    if require_behaviour(state).outputs:  # the synthetic case judges forward= by what it does, whatever its name
        stored = {"precision": stored["precision"]}
    changes = describe_differences(stored, settings.conditions(precision))
    if changes:
        warn(f"The calibration was made under other conditions ({changes}). If the logits differ, calibrate again.")
