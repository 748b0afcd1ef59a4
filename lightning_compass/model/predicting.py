"""Prediction and testing: from batches to intervals."""

from collections.abc import Sequence
from typing import Any

from lightning_compass.conformal.applying import check_weights_apply, draw_outline
from lightning_compass.conformal.bounding import Bounder
from lightning_compass.conformal.cases import assemble
from lightning_compass.conformal.lesion_results import with_lesions
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.responses.spread_model import TRAITS
from lightning_compass.measure.rows import Bounds, Measurement, Rows, joined, selected, where
from lightning_compass.metrics.base import count_pixels
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.guards.members import check_members
from lightning_compass.model.guards.passed import Passed, PassedChecks
from lightning_compass.model.guards.same_pipeline import check_custom_metrics
from lightning_compass.model.guards.weights import check_weights
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.passes import Gather, Part, Pass
from lightning_compass.model.positions import LoopPosition, as_loop_position, drop_repeated_items, merge_ranks
from lightning_compass.model.routes import load_recipe
from lightning_compass.model.source import StepRun
from lightning_compass.problems import Problem, warn
from lightning_compass.report.pictures.gallery import Gallery, KeptCases
from lightning_compass.settings import Settings, differences
from lightning_compass.store.recipe import PREDICT_STEP
from lightning_compass.store.state import State


def no_network_error(what: str) -> ValueError:
    return ValueError(
        f"{what} was made from saved masks or arrays, so it has no fingerprint of the network's weights, and cannot "
        "serve the callback. Use it with Calibrator.load or lightning-compass predict, or run trainer.validate."
    )


class CalibratedPass(Pass):
    """A pass that relies on a calibration, and so checks that it still holds."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        wanted: Wanted,
        loaders: Sequence[Any],
        passed: PassedChecks,
    ) -> None:
        self.calibration, self._passed = state.usable_calibration(settings), passed
        if state.behaviour is None:
            raise no_network_error("The calibration")
        choices = [state.usable_directions(settings)]
        super().__init__(model, settings, load_recipe(state, model.module), choices, wanted, loaders, state.conventions)
        self._behaviour, self._warnings = state.behaviour, dict[str, str]()
        functions = [getattr(metric, "function", None) for metric in settings.metrics.values()]
        self._subjects = [self._behaviour, settings.forward, settings.inferer, *functions]
        self._unchecked_appearance: list[Any] | None = None

    def evidence(self) -> Evidence:
        evidence = super().evidence()
        evidence.problems.update(map(Problem, self._warnings.values()))
        return evidence

    def _begin(self) -> None:
        checks = self.source.checks
        checks.check_module()
        appearance = checks.read_appearance()
        if (passed := self._passed.recall(self.model.module, self._subjects, appearance)) is not None:
            checks.reuse(passed.learned)
            return
        if self._behaviour.fold_networks:
            check_members(self._behaviour.fold_networks, self.model.origin)
        else:
            check_weights(self.calibration.weights_fingerprint, self._behaviour, self.model.origin)
        check_custom_metrics(self.settings.metrics, self._behaviour)
        self._unchecked_appearance = appearance

    def _check(self, batch: Batch, step_run: StepRun | None, parts: list[Part]) -> None:
        checks = self.source.checks
        if self._unchecked_appearance is not None:
            if warning := checks.check_same_function(batch, self._behaviour):
                self._warnings["synthetic"] = warning
            else:
                passed = Passed(self._subjects, self._unchecked_appearance, checks.learned)
                self._passed.remember(self.model.module, passed)
            self._unchecked_appearance = None
        doubts = checks.find_doubts(self._behaviour, step_run, [part.prediction for part in parts])
        self._warnings = doubts | self._warnings
        super()._check(batch, step_run, parts)


class PredictionPass(CalibratedPass):
    """``output`` is what the latest batch's pipeline gave, to stand for a ``predict_step`` that is missing.

    ``outlines`` has the masks of each of that batch's cases, if they are asked for.
    ``galleries`` has every rank's pictures, once the pass has finished.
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
        weighting = state.usable_calibration(settings).weighting
        kind = None if weighting is None else weighting.kind
        wanted = Wanted(
            truth=is_test,
            spreads=not settings.needs_curves,
            curves=settings.needs_curves,
            jacobians=kind == "jacobian",
            lesions=True,
            shift_key=state.usable_calibration(settings).shift_key if kind == "class" else None,
            needs_shift_key=kind == "function",
            reads_shift_key=kind in ("class", "function"),
        )
        super().__init__(model, settings, state, wanted, loaders, passed)
        check_weights_apply(self.calibration, settings)
        conditions = settings.conditions(model.host.precision)
        stored = self.calibration.conditions
        if self._behaviour.outputs:  # the synthetic case judges forward= by what it does, whatever its name
            stored = {"precision": stored["precision"]}
        if changes := differences(stored, conditions):
            warn(f"The calibration was made under other conditions ({changes}). If the logits differ, calibrate again.")
        self._is_test, self._bounder = is_test, Bounder(self.calibration, settings)
        self._latest: list[Rows] = []
        self._gallery = Gallery(self.calibration, settings, self.measurer.choices[0], self.measurer.conventions)
        self.galleries: Sequence[KeptCases] = ()
        self.is_on_every_rank = True
        self.output: Any = None
        self.outlines: list[OutlineMasks | None] = []

    def before_step(self, batch: Batch) -> None:
        super().before_step(batch)
        if not self._is_test:
            self.source.before_prediction(batch)

    def latest_intervals(self) -> dict[str, Any]:
        """Those of the batch that was added last, whose rows are whole cases."""
        cases = assemble(joined(self._latest), self.settings, self.measurer.choices[0], self.measurer.conventions)
        return with_lesions(self._bounder.intervals(cases), self._bounder.lesions(cases))

    def finish(self, gather: Gather) -> Measurements | None:
        """All ranks' cases, or ``None`` if there were none."""
        evidence = self.evidence()
        if self._is_test and self.skipped:
            finding = f"The step skipped {self.skipped} rows, which the test leaves out."
            evidence.problems.add(Problem(finding, callback="Skip only when not is_measuring()."))
        own = self.stores[0].all(), evidence, self._gallery.finish()
        ranks, evidence_by_rank, self.galleries = zip(*gather(own), strict=True)
        self.is_on_every_rank = all(rows is not None for rows in ranks)
        if (rows := merge_ranks(ranks)) is None:
            return None
        if rows.case_ids is not None:
            rows = drop_repeated_items(rows)
        return self.as_measurements(rows, Evidence.joined(evidence_by_rank))

    def _part(self, measured: MeasuredPrediction) -> Part:
        part = super()._part(measured)
        if self.settings.outline is None:
            return part
        rows, outliner = part.rows[0], measured.outliners[OUTLINE]
        part.outline = masks = draw_outline(
            self.calibration, self.settings, self.measurer.choices[0], rows, OUTLINE, outliner
        )
        if self._is_test:
            part.rows[0].outlines[OUTLINE].sizes = Bounds(count_pixels(masks.inner), count_pixels(masks.outer))
        return part

    def _keep(self, batch: Batch, place: LoopPosition, parts: list[Part]) -> None:
        self.outlines = [None] * len(batch)
        for part in parts:
            if part.outline is not None:
                self.outlines[part.prediction.rows] = part.outline.by_case()
        by_start = {part.prediction.rows.start: part.rows[0] for part in parts}
        if not self._is_test:  # a skipped case keeps its place, so that no other is taken for it
            measured = {row for part in parts for row in range(len(batch))[part.prediction.rows]}
            by_start |= {row: self._skipped_row(batch, place, row) for row in range(len(batch)) if row not in measured}
        self._latest = [by_start[start] for start in sorted(by_start)]
        for rows in self._latest:
            self.stores[0].add(rows)
        for part in parts:  # a row that only pads a rank's last batch must not take another's picture
            padding = where(as_loop_position(part.rows[0].position).is_padding).tolist()
            self._gallery.offer(part.rows[0], part.prediction, part.outline, left_out=padding)
        if parts and not self._is_test and not has_step(self.model.module, PREDICT_STEP):
            self.output = self.source.build_output([part.prediction for part in parts])

    def _skipped_row(self, batch: Batch, place: LoopPosition, row: int) -> Rows:
        measurer, one = self.measurer, slice(row, row + 1)
        rows, selections = selected(measurer.start_rows(batch, place), one), selected(measurer.select_rows(batch), one)
        kinds = ("latent", "image", *["jacobian"] * measurer.wanted.jacobians)
        rows.features |= {
            kind: self.calibration.features[kind][:1] for kind in kinds if kind in self.calibration.features
        }
        for name, is_selected in selections.items():
            has_model = name in measurer.choices[0] and measurer.choices[0][name].spread_model is not None
            rows.measurements[name] = Measurement.blank(is_selected, TRAITS * has_model)
        if self.calibration.lesions is not None:
            rows.lesions = LesionRows.blank(self.calibration.lesions.units)
        return rows

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        rows = measured.rows(choice)
        if self.settings.needs_curves:
            betas = self._bounder.betas(assemble(rows, self.settings, choice, self.measurer.conventions))
            for name, curve in measured.curves(choice).items():
                bounds = self.settings.curve_response(name).interval(curve, betas[name])
                rows.measurements[name].curve_bounds = Bounds(*bounds)
        return rows
