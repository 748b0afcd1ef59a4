"""The callback's methods that take a module and a loader, and need no Trainer.

They run the same passes as the Trainer's loops do, on batches from a `StandaloneLoop`. `CompassCallback` documents each
method for its users.
"""

import gc
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from torch import nn

from lightning_compass._progress import note_start
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.results import Interval, Intervals, OutlineMasks
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.outlines import join_outline_masks
from lightning_compass.measure.responses.sweep import ResponseCurves
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.calibrating import CalibrationPass
from lightning_compass.model.fitting import learn_directions
from lightning_compass.model.folds import FOLD_CONVENTIONS, FoldPool
from lightning_compass.model.guards.leakage import DrawnItems
from lightning_compass.model.guards.preparation import describe_skipped_hooks
from lightning_compass.model.host import Model, is_datamodule
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.loop_measurer import Gather
from lightning_compass.model.pooling import DataHistory
from lightning_compass.model.positions import as_loop_position, current_rank
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.model.studies import NO_CASES, LoaderData, bound_at_betas, measure_features, sweep_responses
from lightning_compass.problems import Interface, warn
from lightning_compass.report.logged import Logged, compute_evaluation_logs
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.recipe import PREDICT_STEP, VALIDATION_STEP
from lightning_compass.store.state import State
from lightning_compass.trainer.calibration_file import CalibrationFile
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.ranks import first_ranks_buffers, gather, is_sharded
from lightning_compass.trainer.standalone_loop import LoaderSample, StandaloneLoop

MAX_SAMPLES = 512
"""The most training cases that the directions are learned on, by default."""
_MAX_VALIDATION_CASES = 256
"""The most validation cases that ``layer="auto"`` chooses on."""
_MAX_VALIDATION_ROWS = 16384
"""The same with ``case=``, where a case has many rows."""
_TEST_STEP = "test_step"
_SPLITS = {VALIDATION_STEP: ("val",), _TEST_STEP: ("test",), PREDICT_STEP: ("predict", "test", "val")}
"""For each step, the splits of a DataModule that may serve it, best first."""


class StandaloneMethods:
    """Lives for one call. Everywhere, ``data`` is a loader, several, or a DataModule."""

    def __init__(self, calibrator: CallbackCalibrator) -> None:
        self._calibrator = calibrator
        self._settings = calibrator.settings
        self._state = calibrator.state

    def fit_directions(self, module: nn.Module, data: Any, val_data: Any, limit: int) -> None:
        """Learn the directions on at most ``limit`` cases. A DataModule brings its own validation data."""
        settings = self._settings
        loop = StandaloneLoop(module, VALIDATION_STEP, settings, self._calibrator.trainer_device)
        training = loop.find_loaders(data, "train")
        validation = []
        if val_data is not None:
            validation = loop.find_loaders(val_data, "val")
        elif is_datamodule(data) and settings.layer == AUTO:
            validation = loop.find_loaders(data, "val", is_optional=True)
        is_shared = is_sharded(training[0])
        if settings.layer == AUTO:
            note_start("choosing a layer, which takes several passes")
        self._calibrator.state = fit_on_loaders(
            self._state, settings, loop, training, validation, self._calibrator.history, is_shared, limit
        )

    def calibrate(self, module: nn.Module, data: Any, file: CalibrationFile) -> None:
        """Calibrate, and write the result to the callback's file if it has one."""
        calibration_pass, gather_ranks = self._run_calibration_pass(module, data)
        cases = calibration_pass.finish(gather_ranks, self._calibrator.history)
        if cases is None:
            raise ValueError(NO_CASES)
        self._calibrator.calibrate_pooled(cases)
        self._calibrator.note_changed_buffers(calibration_pass.find_changed_buffers())
        file.write_calibration()
        self._calibrator.warn_of_problems()

    def calibrate_folds(self, pairs: Iterable[tuple[nn.Module, Any]], file: CalibrationFile) -> None:
        """Calibrate on each fold's network and data in turn, holding one network at a time."""
        folds = FoldPool(self._settings)
        history = self._calibrator.history
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(
                    "calibrate_folds takes a (module, loader) pair for each fold, in a list or a generator."
                )
            calibration_pass, gather_ranks = self._run_calibration_pass(pair[0], pair[1], FOLD_CONVENTIONS)
            folds.add(
                calibration_pass.loop_measurer.model.module, calibration_pass.gather_results(gather_ranks, history)
            )
            del pair, calibration_pass  # so that the next network can take this one's memory
            gc.collect()
        self._calibrator.calibrate_pooled(folds.pool(history))
        file.write_calibration()
        self._calibrator.warn_of_problems()

    def predict(self, module: nn.Module, data: Any) -> Intervals:
        """Return all ranks' intervals. Outlines are too large to exchange, so another rank's are ``None``."""
        results, own_outlines = self._bound(module, data, PREDICT_STEP)
        intervals = results.as_returned()
        if self._settings.outline is not None:
            position = as_loop_position(results.position)
            outlines = []
            for rank, row in zip(position.rank.tolist(), position.row.tolist(), strict=True):
                outlines.append(own_outlines[row] if rank == current_rank() else None)
            intervals[OUTLINE] = join_outline_masks(outlines)
        return intervals

    def test(self, module: nn.Module, data: Any) -> Iterator[Logged]:
        """Return the values that ``trainer.test`` would log."""
        results, _ = self._bound(module, data, _TEST_STEP)
        return compute_evaluation_logs(results, self._settings)

    def adapt(self, module: nn.Module, data: Any) -> ShiftReport:
        self._calibrator.check_can_adapt()
        return self._calibrator.adapt_to_measured(self._measure_features(module, data, self._settings.shift.kind))

    def shift_p_value(self, module: nn.Module, data: Any) -> float:
        return self._calibrator.p_value_of_measured(self._measure_features(module, data, "latent"))

    def sweep(self, module: nn.Module, data: Any) -> dict[str, ResponseCurves]:
        with self._reading(module, data, PREDICT_STEP, "sweep") as loaded:
            return sweep_responses(loaded, self._settings, self._state)

    def intervals_at(self, module: nn.Module, data: Any, betas: Sequence[float]) -> dict[str, Interval]:
        with self._reading(module, data, PREDICT_STEP, "intervals") as loaded:
            return bound_at_betas(loaded, self._settings, self._state, betas)

    def _run_calibration_pass(
        self, module: nn.Module, data: Any, conventions: Conventions | None = None
    ) -> tuple[CalibrationPass, Gather]:
        """Feed a calibration pass all its batches, and return it with the exchange that finishing it needs."""
        with self._reading(module, data, VALIDATION_STEP, "calibration") as loaded:
            calibration_pass = CalibrationPass(loaded.model, self._settings, self._state, loaded.loaders, conventions)
            with closing(calibration_pass.loop_measurer.source):
                for loader, batch in loaded.batches:
                    calibration_pass.before_step(batch)
                    calibration_pass.add(batch, loader)
        return calibration_pass, loaded.gather

    def _bound(self, module: nn.Module, data: Any, step: str) -> tuple[Results, list[OutlineMasks | None]]:
        """Run a test or a prediction. Return its results, and for a prediction the outlines of this rank's rows."""
        calibrator = self._calibrator
        calibrator.warn_of_problems()
        is_test = step == _TEST_STEP
        outlines: list[OutlineMasks | None] = []
        with self._reading(module, data, step, "intervals", is_predicting=not is_test) as loaded:
            prediction_pass = PredictionPass(
                loaded.model, self._settings, self._state, loaded.loaders, calibrator.passed_checks, is_test
            )
            with closing(prediction_pass.loop_measurer.source) as source:
                for loader, batch in loaded.batches:
                    prediction_pass.before_step(batch)
                    if is_test:
                        prediction_pass.add(batch, loader)
                    else:
                        prediction_pass.add(batch, loader, source.run_real_prediction(batch))
                        outlines += prediction_pass.outlines

        measurements = prediction_pass.finish(loaded.gather)
        if measurements is None:
            raise ValueError(NO_CASES)
        results, alarms = calibrator.bound_measured(measurements, is_test, prediction_pass.galleries)
        assert results is not None
        self._warn_of_skipped_hooks(loaded.model)
        for message in alarms:
            warn(message)
        return results, outlines

    def _measure_features(self, module: nn.Module, data: Any, kind: str) -> Measurements:
        """Measure unlabelled cases, and give the warnings that the calibration has not given already."""
        with self._reading(module, data, PREDICT_STEP, "features") as loaded:
            measurements = measure_features(loaded, self._settings, self._state, self._calibrator.passed_checks, kind)
        known_problems = self._state.usable_calibration(self._settings).notes
        for problem in measurements.evidence.all_problems():
            if problem not in known_problems:
                warn(problem.word_for(Interface.CALLBACK))
        self._warn_of_skipped_hooks(loaded.model)
        return measurements

    def _warn_of_skipped_hooks(self, model: Model) -> None:
        for message in describe_skipped_hooks(self._state.prepared_by, model.host.prepared_by):
            warn(message)

    @contextmanager
    def _reading(
        self, module: nn.Module, data: Any, step: str, description: str, is_predicting: bool = False
    ) -> Iterator[LoaderData]:
        """Hold the module ready for a pass at the stage of ``step``. The ``description`` is for the progress bar."""
        loop = StandaloneLoop(module, step, self._settings, self._calibrator.trainer_device, is_predicting)
        loaders = loop.find_loaders(data, *_SPLITS[step])

        def read_batches() -> Generator[tuple[int, Batch], None, None]:
            for index, loader in enumerate(loaders):
                for batch in loop.batches(loader, description, index):
                    yield index, batch

        gather_ranks = partial(gather, is_shared=any(map(is_sharded, loaders)))
        # Unless the generator is closed, an error's traceback keeps it alive, and the loader's workers with it.
        with loop.evaluating(), closing(read_batches()) as batches:
            yield LoaderData(loop.model, loaders, batches, gather_ranks)


def fit_on_loaders(
    state: State,
    settings: Settings,
    loop: StandaloneLoop,
    training: Sequence[Any],
    validation: Sequence[Any],
    history: DataHistory,
    is_shared: bool,
    limit: int = MAX_SAMPLES,
    batch_limits: tuple[float, float] = (math.inf, math.inf),
) -> State:
    """Return the state with new directions. This serves both ``fit_directions`` and the end of ``fit``.

    Args:
        state: The callback's state so far.
        settings: The callback's arguments.
        loop: Prepares the module and its batches.
        training: The training loaders, of which the first is read.
        validation: The validation loaders, of which ``layer="auto"`` reads the first.
        history: It is told which items trained the network and which chose the layer.
        is_shared: The ranks share the work.
        limit: The most training cases to read.
        batch_limits: The Trainer's limits on the training batches and the validation batches.
    """
    training_sample = LoaderSample(loop, training[0], limit, is_shared, batch_limits[0])
    validation_sample = None
    if validation and settings.layer == AUTO:
        max_rows = _MAX_VALIDATION_CASES if settings.case is None else _MAX_VALIDATION_ROWS
        validation_sample = LoaderSample(loop, validation[0], max_rows, is_shared, batch_limits[1])

    with loop.evaluating(), first_ranks_buffers(loop.module, is_shared):
        state = learn_directions(state, loop.model, settings, training_sample, validation_sample)

    history.trained.note(training)
    history.chosen = DrawnItems()
    if state.fallback_directions:  # only then did the validation cases choose
        history.chosen.note(validation[:1])
    return state
