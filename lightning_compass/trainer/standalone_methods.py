"""The callback's verbs that need no Trainer loop. They run the same passes as the loops do."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from torch import nn

from lightning_compass._progress import note_start
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.results import Interval, Intervals, OutlineMasks
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.outlines import joined_masks
from lightning_compass.measure.responses.sweep import ResponseCurves
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.calibrating import CalibrationPass
from lightning_compass.model.fitting import learn_directions
from lightning_compass.model.folds import FOLD_CONVENTIONS, FoldPool
from lightning_compass.model.guards.leakage import DrawnItems
from lightning_compass.model.guards.preparation import other_hooks_than_calibration
from lightning_compass.model.host import is_datamodule
from lightning_compass.model.passes import Gather, Pass
from lightning_compass.model.pooling import DataHistory
from lightning_compass.model.positions import as_loop_position, current_rank
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.model.studies import NO_CASES, BetaPass, SweepPass, UnlabelledPass
from lightning_compass.problems import Interface, warn
from lightning_compass.report.summary import Logged, evaluation_logs
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.recipe import PREDICT_STEP, VALIDATION_STEP
from lightning_compass.store.state import State
from lightning_compass.trainer.calibration_file import CalibrationFile
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.ranks import first_ranks_buffers, gather, is_sharded
from lightning_compass.trainer.standalone_loop import LoaderSample, StandaloneLoop

P = TypeVar("P", bound=Pass)
MAX_SAMPLES = 512
_MOST_VALIDATION_CASES, _MOST_VALIDATION_ROWS = 256, 16384
_SPLITS = {VALIDATION_STEP: ("val",), "test_step": ("test",), PREDICT_STEP: ("predict", "test", "val")}


class StandaloneMethods:
    """``data`` is a loader, several, or a DataModule."""

    def __init__(self, calibrator: CallbackCalibrator) -> None:
        self._calibrator, self._settings, self._state = calibrator, calibrator.settings, calibrator.state

    def fit_directions(self, module: nn.Module, data: Any, val_data: Any, limit: int) -> None:
        settings, source = (
            self._settings,
            StandaloneLoop(module, VALIDATION_STEP, self._settings, self._calibrator.trainer_device),
        )
        training, validation = source.loaders(data, "train"), []
        if val_data is not None:
            validation = source.loaders(val_data, "val")
        elif is_datamodule(data) and settings.layer == AUTO:
            validation = source.loaders(data, "val", is_optional=True)
        is_shared = is_sharded(training[0])
        if settings.layer == AUTO:
            note_start("choosing a layer, which takes several passes")
        self._calibrator.state = fit_on_loaders(
            self._state, settings, source, training, validation, self._calibrator.history, is_shared, limit
        )

    def calibrate(self, module: nn.Module, data: Any, file: CalibrationFile) -> None:
        running, exchange = self._run(CalibrationPass, module, data, VALIDATION_STEP, "calibration")
        if (pooled := running.finish(exchange, self._calibrator.history)) is None:
            raise ValueError(NO_CASES)
        self._calibrator.calibrate_pooled(pooled)
        self._calibrator.note_changed_buffers(running.changed_buffers())
        file.write_calibration()
        self._calibrator.warn_of_problems()

    def calibrate_folds(self, pairs: Iterable[tuple[nn.Module, Any]], file: CalibrationFile) -> None:
        folds, history = FoldPool(self._settings), self._calibrator.history
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(
                    "calibrate_folds takes a (module, loader) pair for each fold, in a list or a generator."
                )
            make = partial(CalibrationPass, conventions=FOLD_CONVENTIONS)
            running, exchange = self._run(make, pair[0], pair[1], VALIDATION_STEP, "calibration")
            folds.add(running.model.module, running.collected(exchange, history))
            del pair, running  # so that the next network can take this one's memory
            gc.collect()
        self._calibrator.calibrate_pooled(folds.pooled(history))
        file.write_calibration()
        self._calibrator.warn_of_problems()

    def predict(self, module: nn.Module, data: Any) -> Intervals:
        outlines: list[OutlineMasks | None] = []
        results = self._results(module, data, PREDICT_STEP, lambda running: outlines.extend(running.outlines))
        intervals = results.as_returned()
        if self._settings.outline is not None:
            place = as_loop_position(results.position)
            places = zip(place.rank.tolist(), place.row.tolist(), strict=True)
            intervals[OUTLINE] = joined_masks(
                [outlines[row] if rank == current_rank() else None for rank, row in places]
            )
        return intervals

    def test(self, module: nn.Module, data: Any) -> Iterator[Logged]:
        return evaluation_logs(self._results(module, data, "test_step"), self._settings)

    def adapt(self, module: nn.Module, data: Any) -> ShiftReport:
        self._calibrator.check_can_adapt()
        return self._calibrator.adapt_to_measured(self._new_cases(module, data, self._settings.shift.kind))

    def shift_p_value(self, module: nn.Module, data: Any) -> float:
        return self._calibrator.p_value_of_measured(self._new_cases(module, data, "latent"))

    def sweep(self, module: nn.Module, data: Any) -> dict[str, ResponseCurves]:
        running, exchange = self._run(SweepPass, module, data, PREDICT_STEP, "sweep")
        self._warn_of_caveats(running)
        return running.finish(exchange)

    def intervals_at(self, module: nn.Module, data: Any, betas: Sequence[float]) -> dict[str, Interval]:
        running, exchange = self._run(partial(BetaPass, betas=betas), module, data, PREDICT_STEP, "intervals")
        self._warn_of_caveats(running)
        return running.finish(exchange)

    def _results(
        self, module: nn.Module, data: Any, step: str, after_batch: Callable[[PredictionPass], None] | None = None
    ) -> Results:
        self._calibrator.warn_of_problems()
        is_test = step != PREDICT_STEP
        make = partial(PredictionPass, passed=self._calibrator.passed_checks, is_test=is_test)
        running, exchange = self._run(make, module, data, step, "intervals", not is_test, after_batch)
        if (measurements := running.finish(exchange)) is None:
            raise ValueError(NO_CASES)
        results, alarms = self._calibrator.bound_measured(measurements, is_test, running.galleries)
        assert results is not None
        self._warn_of_other_hooks(running)
        for message in alarms:
            warn(message)
        return results

    def _new_cases(self, module: nn.Module, data: Any, kind: str) -> Measurements:
        make = partial(UnlabelledPass, passed=self._calibrator.passed_checks, kind=kind)
        running, exchange = self._run(make, module, data, PREDICT_STEP, "features")
        measurements = running.finish(exchange)
        for problem in measurements.evidence.all_problems():
            if problem not in running.calibration.notes:
                warn(problem.worded(Interface.CALLBACK))
        self._warn_of_other_hooks(running)
        return measurements

    def _warn_of_caveats(self, finished: Pass) -> None:
        for message in finished.source.warnings():
            warn(message)

    def _warn_of_other_hooks(self, finished: Pass) -> None:
        for message in other_hooks_than_calibration(self._state.prepared_by, finished.model.host.prepared_by):
            warn(message)

    def _run(
        self,
        make: Callable[..., P],
        module: nn.Module,
        data: Any,
        step: str,
        description: str,
        is_predicting: bool = False,
        after_batch: Callable[[P], None] | None = None,
    ) -> tuple[P, Gather]:
        source = StandaloneLoop(module, step, self._settings, self._calibrator.trainer_device, is_predicting)
        loaders = source.loaders(data, *_SPLITS[step])
        with source.evaluating():
            running = make(source.model, self._settings, self._state, loaders)
            with closing(running.source):
                for index, loader in enumerate(loaders):
                    for batch in source.batches(loader, description, index):
                        running.before_step(batch)
                        running.add(batch, index, running.source.run_real_prediction(batch) if is_predicting else None)
                        if after_batch is not None:
                            after_batch(running)
        return running, partial(gather, is_shared=any(map(is_sharded, loaders)))


def fit_on_loaders(
    state: State,
    settings: Settings,
    source: StandaloneLoop,
    training: Sequence[Any],
    validation: Sequence[Any],
    history: DataHistory,
    is_shared: bool,
    limit: int = MAX_SAMPLES,
    batch_limits: tuple[float, float] = (math.inf, math.inf),
) -> State:
    sample, others = LoaderSample(source, training[0], limit, is_shared, batch_limits[0]), None
    if validation and settings.layer == AUTO:
        most = _MOST_VALIDATION_CASES if settings.case is None else _MOST_VALIDATION_ROWS
        others = LoaderSample(source, validation[0], most, is_shared, batch_limits[1])
    with source.evaluating(), first_ranks_buffers(source.module, is_shared):
        state = learn_directions(state, source.model, settings, sample, others)
    history.trained.note(training)
    history.chosen = DrawnItems()
    history.chosen.note(validation[:1] if state.fallback_directions else [])
    return state
