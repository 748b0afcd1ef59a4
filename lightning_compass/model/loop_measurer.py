"""Turning the batches of one loop into `Rows`, which every pass over a loader has to do.

A `LoopMeasurer` asks its `Source` for a batch's predictions, notes where in the data set each row stands, and measures
it. What is then kept and checked is up to the pass that owns it: `CalibrationPass`, `PredictionPass`, a function
of `studies.py`, or the `LayerChooser`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Rows
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.modes import check_evaluation_mode
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.positions import LoopPosition, PositionTracker
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.routes import open_source
from lightning_compass.model.source import StepRun
from lightning_compass.model.unread import find_partial_cases
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

Gather = Callable[[Any], list[Any]]
"""From this rank's value to every rank's. All ranks call it, once, at the end of a pass."""

_MISSING_CASES = Problem(
    "Some batches gave fewer Predictions than the loader put items in them, so an interval may stand under another "
    "case's number. Let segment= return one for every case, and leave cases out in the data set."
)


@dataclass
class MeasuredPart:
    """One prediction of a batch, once it is measured. A batch has several if its rows cannot be measured together.

    Attributes:
        prediction: The prediction, which says which rows of the batch it is about.
        rows: Its rows under each choice of directions.
        rows_at_binarisation: In a calibration, the same without the step's post-processing, if they can be had.
        outline: In a prediction, its inner and outer masks, if they were asked for.
    """

    prediction: BatchPrediction
    rows: list[Rows]
    rows_at_binarisation: list[Rows] | None = None
    outline: OutlineMasks | None = None


@dataclass
class MeasuredBatch:
    """A batch, where its rows stand in the loop, and its measured parts. A row that the step skipped is in no part."""

    batch: Batch
    position: LoopPosition
    parts: list[MeasuredPart]

    @property
    def predictions(self) -> list[BatchPrediction]:
        return [part.prediction for part in self.parts]


PartMeasurer = Callable[[BatchPrediction, RowBuilder], MeasuredPart]
"""Takes from one prediction what a pass needs, while its logits and its network are still at hand."""


class LoopMeasurer:
    """Measures the batches of one loop, on one rank.

    Args:
        model: The user's module.
        settings: The callback's arguments.
        recipe: How a calibration obtained its predictions, or ``None`` to find that out on the first batch.
        choices: The sets of directions under which each row is measured. Most passes have one.
        wanted: Which numbers are needed of each row.
        loaders: The loop's loaders, from which each row's position is worked out.
        conventions: Those of the calibration, or ``None`` for a new calibration's.

    Attributes:
        source: Gives the predictions. Its owner must close it.
        measurer: Measures them, and collects the evidence.
        skipped_rows: How many rows the step gave no prediction for.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        recipe: RecipeDraft | None,
        choices: Sequence[DirectionsByMetric],
        wanted: WantedFields,
        loaders: Sequence[Any],
        conventions: Conventions | None = None,
    ) -> None:
        self.model = model
        self.measurer = BatchMeasurer(settings, choices, wanted, conventions or Conventions())
        self.source = open_source(model, settings, recipe, choices, wanted)
        self.skipped_rows = 0
        self._positions = PositionTracker(loaders)
        self._has_begun = False

    @property
    def settings(self) -> Settings:
        """The settings, in which the first prediction has settled the default metric."""
        return self.measurer.settings

    @property
    def directions_by_metric(self) -> DirectionsByMetric:
        """The directions in use, which are the first of the ``choices``."""
        return self.measurer.choices[0]

    @property
    def conventions(self) -> Conventions:
        return self.measurer.conventions

    def begin(self, inspect_module: Callable[[], None] | None = None) -> None:
        """Check the module's mode and call ``inspect_module``, the first time that this is called.

        Call it just before the first step, and not when the loop starts: a callback that averages weights swaps them
        in only after that.
        """
        if self._has_begun:
            return
        self._has_begun = True
        with self.source.working():
            check_evaluation_mode(self.model.module)
            if inspect_module is not None:
                inspect_module()

    @contextmanager
    def working_on_batch(self, step_run: StepRun | None = None) -> Iterator[None]:
        """Surround all work on one batch, and free what the source kept of it at the end.

        Let go of the `MeasuredBatch` inside this block. Freeing it runs finalisers, in which Python would swallow a
        Ctrl-C, and only here does the source guard against that.
        """
        with self.source.working():
            try:
                yield
            finally:
                self.source.end_batch(step_run)

    def measure(self, batch: Batch, loader: int, step_run: StepRun | None, measure_part: PartMeasurer) -> MeasuredBatch:
        """Measure one batch, within `working_on_batch`.

        Args:
            batch: The batch.
            loader: The index of its loader.
            step_run: The user's own step on this batch, if that ran and can be used.
            measure_part: Takes what the pass needs from each prediction.
        """
        row_count = len(self.source.with_cases(batch, step_run))
        position = self._positions.take(loader, row_count)

        def measure_parts(predictions: Iterator[BatchPrediction]) -> list[MeasuredPart]:
            parts = []
            for measured in self.measurer.measure_each(predictions, position):
                assert isinstance(measured.prediction, BatchPrediction)
                parts.append(measure_part(measured.prediction, measured))
            return parts

        parts = self.source.measure(batch, step_run, measure_parts)
        batch = self.source.with_cases(batch, step_run)  # the first batch may have shown which its image is
        self.skipped_rows += len(batch) - sum(len(part.rows[0]) for part in parts)
        if self.settings.segment is not None:
            self._note_missing_cases(len(batch), parts[0].prediction.mask.shape)
        return MeasuredBatch(batch, position, parts)

    def collect_evidence(self, rows: Rows | None) -> Evidence:
        """Return what this rank's cases have shown. ``rows`` are all that it kept, at the end of the loop."""
        evidence = self.measurer.evidence
        evidence.problems.update(map(Problem, self.source.warnings()))
        case_key = self.settings.case
        if case_key is not None:
            evidence.partial_cases = find_partial_cases(self._positions, rows, case_key, self.model.host.batch_type)
        return evidence

    def as_measurements(self, rows: Rows, evidence: Evidence) -> Measurements:
        """Wrap all ranks' rows in the form that the `Calibrator` takes."""
        return Measurements(rows, evidence, {}, self.directions_by_metric, self.conventions)

    def _note_missing_cases(self, case_count: int, shape: Sequence[int]) -> None:
        """Warn if ``segment=`` returned fewer predictions than the batch has items, unless it stacked them."""
        item_count = self._positions.latest_items
        is_a_stack_of_slices = case_count == 1 and len(shape) == 3 and item_count in shape
        if case_count < item_count and not is_a_stack_of_slices:
            self.measurer.evidence.problems.add(_MISSING_CASES)


class IndependenceCheck:
    """Checks once in a loop that a case's result does not depend on the rest of its batch.

    Attributes:
        is_due: The check has yet to meet a batch with several rows.
        unchecked: Why the check could not run, if it could not.
    """

    def __init__(self, loop: LoopMeasurer) -> None:
        self._checks = loop.source.checks
        self.is_due = True
        self.unchecked: list[str] = []

    def check(self, batch: Batch) -> None:
        """Run the check on the batch that has just been measured, if it is due."""
        if not self.is_due or len(batch) < 2:
            return
        self.is_due = False
        reason = self._checks.check_independence(batch)
        if reason:
            self.unchecked.append(reason)
