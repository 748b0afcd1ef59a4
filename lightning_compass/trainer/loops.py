"""The callback's part in one validate, test or predict loop."""

from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.joining import PendingIntervals
from lightning_compass.measure.outlines import joined_masks
from lightning_compass.model.calibrating import CalibrationPass
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import find_layer
from lightning_compass.model.passes import Pass
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.problems import Problem, warn
from lightning_compass.report import summary
from lightning_compass.settings import AUTO, Settings
from lightning_compass.trainer import logs
from lightning_compass.trainer.calibration_file import CalibrationFile
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.hosting import build_host, copy_before_start_hooks
from lightning_compass.trainer.patch import Patch
from lightning_compass.trainer.ranks import gather
from lightning_compass.trainer.step_wrapper import StepWrapper, tell_of_attach, with_intervals, with_outline


class Loop:
    """Lives from ``setup`` to ``teardown``, since a rank with no batches runs none of the hooks between."""

    step: str

    def __init__(
        self, trainer: Any, settings: Settings, calibrator: CallbackCalibrator, file: CalibrationFile, attaches: bool
    ) -> None:
        self._trainer, self._given_settings, self._calibrator = trainer, settings, calibrator
        self._file = file
        self._attaches = attaches
        self._gather = partial(gather, is_shared=trainer.world_size > 1)
        self._wrapper: StepWrapper | None = None
        self._pass: Any = None
        self._patches: list[Patch] = []
        self._is_finished = False
        self.alarms: list[str] = []
        """Given at teardown, so that a filter that turns warnings into errors loses no results."""

    def start(self) -> None:
        self._pass = self._new_pass()
        self._wrapper = StepWrapper(self._trainer, self.step, self._pass, self._extended)

    def before_step(self, batch: Any, index: int, loader: int) -> None:
        if self._wrapper is not None:
            self._wrapper.before(batch, index, loader)

    def finish(self) -> None:
        if not self._is_finished:
            self._is_finished = True
            with torch.inference_mode(False):
                self._finish()

    def after_hooks(self) -> None:
        """At teardown, once the loop has finished and the module's own hooks have run too."""

    def explain(self, error: BaseException) -> None:
        """Tell the user what the callback may have to do with an error that has ended the loop."""

    @property
    def latest_batch(self) -> Batch | None:
        """The batch that was measured last, until the next one begins."""
        return None if self._wrapper is None else self._wrapper.latest_batch

    def close(self) -> None:
        for patch in self._patches:
            patch.remove()
        if self._wrapper is not None:
            self._wrapper.close()
        if self._pass is not None:
            source = self._pass.source
            self._pass = self._wrapper = None  # the pass may hold a copy too
            source.close()

    @property
    def _settings(self) -> Settings:
        # Not in setup: a checkpoint, which says what the default metric was, is loaded after that.
        return self._calibrator.state.resolved(self._given_settings)

    def _new_pass(self) -> Pass:
        raise NotImplementedError

    def _finish(self) -> None:
        raise NotImplementedError

    def _extended(self, output: Any) -> Any:
        return output

    def _model(self) -> Model:
        module, layer = self._trainer.lightning_module, self._given_settings.layer
        if layer not in (None, AUTO):
            find_layer(module, str(layer))  # a wrong name is the likelier cause of no directions
        host = build_host(self._trainer, self.step, self._given_settings, is_predicting=self.step == "predict_step")
        return Model(module, host, None if host.has_segment else copy_before_start_hooks(module, self.step))

    def _log(self, values: Iterable[summary.Logged], is_on_every_rank: bool) -> None:
        if self._wrapper is not None:
            self._patches += logs.log_values(self._trainer, values, is_on_every_rank)


class CalibrationLoop(Loop):
    step = "validation_step"
    _has_calibrated = False

    def after_hooks(self) -> None:
        if not self._has_calibrated:
            return
        if self._pass is not None:
            self._calibrator.note_changed_buffers(self._pass.changed_buffers())
        if not self._trainer.fast_dev_run:  # a trial run must not replace a real calibration
            self._file.write_calibration()
        self._calibrator.warn_of_problems()

    def _new_pass(self) -> CalibrationPass:
        self._file.supply_directions()
        return CalibrationPass(
            self._model(), self._settings, self._calibrator.state, find_loaders(self._trainer.validate_loop)
        )

    def _finish(self) -> None:
        running: CalibrationPass = self._pass or self._new_pass()
        if (pooled := running.finish(self._gather, self._calibrator.history)) is None:
            warn("trainer.validate met no cases, so nothing was calibrated. Check the loader and limit_val_batches.")
            return
        pooled.measurements.evidence.caveats.update(self._cut_short(len(pooled.measurements)))
        calibration = self._calibrator.calibrate_pooled(pooled)
        self._has_calibrated = True
        self._log(summary.calibration_logs(calibration, self._given_settings), running.is_on_every_rank)
        self._calibrator.warn_of_problems()

    def _cut_short(self, cases: int) -> Iterator[Problem]:
        loop = self._trainer.validate_loop
        for loader, limit in zip(find_loaders(loop), loop.max_batches, strict=False):
            if limit < _length(loader) and loop.batch_progress.current.ready >= limit:
                yield Problem(
                    f"limit_val_batches or fast_dev_run cut the calibration short, at {cases} cases. Unless the loader "
                    "is in random order they may not be typical. Calibrate with a Trainer that has no such limit."
                )
                return


class PredictionLoop(Loop):
    step = "predict_step"
    results: Results | None = None

    def start(self) -> None:
        self._whole: list[Any] = []
        super().start()

    def _new_pass(self) -> PredictionPass:
        self._file.require_calibration()
        loop, is_test = (
            (self._trainer.predict_loop, False) if self.step == "predict_step" else (self._trainer.test_loop, True)
        )
        calibrator, settings = self._calibrator, self._settings
        settings = settings if is_test or self._attaches else replace(settings, outline=None)
        return PredictionPass(
            self._model(), settings, calibrator.state, find_loaders(loop), calibrator.passed_checks, is_test
        )

    def explain(self, error: BaseException) -> None:
        if self._attaches and self.step == "predict_step":
            tell_of_attach(error)

    def _extended(self, output: Any) -> Any:
        if not self._attaches:
            return output
        is_whole = self._given_settings.case is None
        output = with_intervals(
            output, self._pass.latest_intervals() if is_whole else PendingIntervals({}, self._whole)
        )
        return (
            output if self._given_settings.outline is None else with_outline(output, joined_masks(self._pass.outlines))
        )

    def _finish(self) -> None:
        running: PredictionPass = self._pass or self._new_pass()
        measurements = running.finish(self._gather)
        is_test = self.step == "test_step"
        self.results, self.alarms = self._calibrator.bound_measured(measurements, is_test, running.galleries)
        if self.results is not None:
            self._report(self.results, running.is_on_every_rank)

    def _report(self, results: Results, is_on_every_rank: bool) -> None:
        if self._wrapper is not None:
            self._whole.append(results.as_returned())


class TestLoop(PredictionLoop):
    step = "test_step"

    def start(self) -> None:
        self._file.supply_calibration()
        if self._calibrator.state.calibration is None:
            missing = self._file.about_missing_calibration()
            warn(
                f"{missing}The callback is not calibrated, so this test logs no coverage. Call trainer.validate first."
            )
        else:
            super().start()

    def _extended(self, output: Any) -> Any:
        return output

    def _finish(self) -> None:
        self._file.supply_calibration()  # a rank with no batches has not started
        if self._calibrator.state.calibration is not None:
            super()._finish()

    def _report(self, results: Results, is_on_every_rank: bool) -> None:
        self._log(summary.evaluation_logs(results, self._given_settings), is_on_every_rank)
        logs.log_figures(self._trainer, results.evaluations(self._given_settings.guarantee.is_grouped))


def find_loaders(loop: Any) -> list[Any]:
    # After a fit, trainer.val_dataloaders gives the fit's loaders even inside trainer.validate.
    return [] if loop._combined_loader is None else list(loop._combined_loader.flattened)


def _length(loader: Any) -> float:
    try:
        return len(loader) if isinstance(loader, Sized) else torch.inf
    except TypeError:  # a DataLoader over a stream
        return torch.inf
