"""What every pass over cases shares, in a Trainer's loop or outside one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Rows, RowStore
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
class Part:
    """One prediction of a batch, with its rows under each choice of directions."""

    prediction: BatchPrediction
    rows: list[Rows]
    rows_at_binarisation: list[Rows] | None = None
    outline: OutlineMasks | None = None


class Pass:
    """Each batch goes to `before_step` and then to `add`. The user's own step, if there is one, runs between them.

    Attributes:
        skipped: How many rows the step gave no prediction for.
        unchecked: The checks that could not run, and why.
    """

    checks_batches = True

    def __init__(
        self,
        model: Model,
        settings: Settings,
        recipe: RecipeDraft | None,
        choices: Sequence[Choice],
        wanted: Wanted,
        loaders: Sequence[Any],
        conventions: Conventions | None = None,
    ) -> None:
        self.model = model
        self.measurer = BatchMeasurer(settings, choices, wanted, conventions or Conventions())
        self.source = open_source(model, settings, recipe, choices, wanted)
        self.stores = [RowStore() for _ in choices]
        self.skipped, self.unchecked = 0, list[str]()
        self._places = PositionTracker(loaders)
        self._has_begun, self._checks_independence = False, self.checks_batches

    @property
    def settings(self) -> Settings:
        return self.measurer.settings

    def before_step(self, batch: Batch) -> None:
        if not self._has_begun:
            # Not earlier: a weight averaging callback swaps the weights after the loop has started.
            self._has_begun = True
            with self.source.working():
                check_evaluation_mode(self.model.module)
                self._begin()

    def add(self, batch: Batch, loader: int = 0, step_run: StepRun | None = None) -> None:
        """Measure the batch. ``step_run`` is the user's own step on it."""
        with self.source.working():
            try:
                self._add(batch, loader, step_run)
            finally:
                self.source.end_batch(step_run)

    def _add(self, batch: Batch, loader: int, step_run: StepRun | None) -> None:
        place = self._places.take(loader, len(self.source.with_cases(batch, step_run)))
        parts = self.source.measure(batch, step_run, partial(self._measured, place))
        batch = self.source.with_cases(batch, step_run)  # the first batch may have shown which its image is
        self.skipped += len(batch) - sum(len(part.rows[0]) for part in parts)
        self._keep(batch, place, parts)
        if parts:
            self._check(batch, step_run, parts)
        if self.settings.segment is not None:
            self._note_missing_cases(len(batch), parts[0].prediction.mask.shape)

    def _note_missing_cases(self, cases: int, shape: Sequence[int]) -> None:
        items = self._places.latest_items
        is_a_stack_of_slices = cases == 1 and len(shape) == 3 and items in shape
        if cases < items and not is_a_stack_of_slices:
            self.measurer.evidence.problems.add(_MISSING_CASES)

    def evidence(self) -> Evidence:
        """What this rank's cases have shown, at the end of the pass."""
        evidence = self.measurer.evidence
        evidence.problems.update(map(Problem, self.source.warnings()))
        if self.settings.case is not None:
            evidence.partial_cases = find_partial_cases(
                self._places, self.stores[0].all(), self.settings.case, self.model.host.batch_type
            )
        return evidence

    def as_measurements(self, rows: Rows, evidence: Evidence) -> Measurements:
        return Measurements(rows, evidence, {}, self.measurer.choices[0], self.measurer.conventions)

    def _measured(self, place: LoopPosition, predictions: Iterator[BatchPrediction]) -> list[Part]:
        return [self._part(measured) for measured in self.measurer.measure_each(predictions, place)]

    def _part(self, measured: MeasuredPrediction) -> Part:
        assert isinstance(measured.prediction, BatchPrediction)
        return Part(measured.prediction, [self._rows(measured, choice) for choice in self.measurer.choices])

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        return measured.rows(choice)

    def _begin(self) -> None:
        pass

    def _keep(self, batch: Batch, place: LoopPosition, parts: list[Part]) -> None:
        for part in parts:
            for rows, store in zip(part.rows, self.stores, strict=True):
                store.add(rows)

    def _check(self, batch: Batch, step_run: StepRun | None, parts: list[Part]) -> None:
        if self._checks_independence and len(batch) > 1:
            self._checks_independence = False
            if reason := self.source.checks.check_independence(batch):
                self.unchecked.append(reason)
