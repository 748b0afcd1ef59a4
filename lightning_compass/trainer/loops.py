"""The callback's part in one ``validate``, ``test`` or ``predict`` loop.

Each loop has a pass from `model/`, which a `StepWrapper` feeds with the Trainer's batches. When the loop ends, the
pass's cases go to the `Calibrator`, and the results are logged.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sized
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from typing_extensions import override

from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.joining import PendingIntervals
from lightning_compass.measure.outlines import join_outline_masks
from lightning_compass.model.calibrating import CalibrationPass
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import find_layer
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.problems import Problem, warn
from lightning_compass.report.logged import Logged, compute_calibration_logs, compute_evaluation_logs
from lightning_compass.settings import AUTO, Settings
from lightning_compass.trainer import logs
from lightning_compass.trainer.attaching import attach_intervals, attach_outline, explain_attached_output
from lightning_compass.trainer.calibration_file import CalibrationFile
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.hosting import build_host, copy_before_start_hooks
from lightning_compass.trainer.patch import Patch
from lightning_compass.trainer.ranks import gather
from lightning_compass.trainer.step_wrapper import StepWrapper

PassT = TypeVar("PassT", CalibrationPass, PredictionPass)


class Loop(ABC, Generic[PassT]):
    """What the three loops share.

    It lives from ``setup`` to ``teardown``, since a rank with no batches runs none of the hooks between. Such a rank
    never starts, but must still finish, because the others wait for it in the exchange.

    Args:
        trainer: The running Trainer.
        settings: The callback's arguments.
        calibrator: The callback's.
        file: The callback's ``calibration_file``.
        attaches: The callback's ``attach``.

    Attributes:
        step: The name of the step that the loop runs.
        results: Those of a test or a prediction, once it has finished.
        alarms: Its warnings. They are given at teardown, so that a filter that turns them into errors loses no results.
    """

    step: str

    def __init__(
        self, trainer: Any, settings: Settings, calibrator: CallbackCalibrator, file: CalibrationFile, attaches: bool
    ) -> None:
        self.results: Results | None = None
        self.alarms: list[str] = []
        self._trainer = trainer
        self._given_settings = settings
        self._calibrator = calibrator
        self._file = file
        self._attaches = attaches
        self._gather = partial(gather, is_shared=trainer.world_size > 1)
        self._wrapper: StepWrapper | None = None
        self._pass: PassT | None = None
        self._patches: list[Patch] = []
        self._is_finished = False

    def start(self) -> None:
        """Open the pass, and wrap the user's step."""
        self._pass = self._open_pass()
        self._wrapper = StepWrapper(self._trainer, self.step, self._pass, self._extend_output)

    def before_step(self, batch: Any, index: int, loader: int) -> None:
        if self._wrapper is not None:
            self._wrapper.before(batch, index, loader)

    def finish(self) -> None:
        """Exchange the ranks' cases and hand them to the calibrator. Only the first call does anything."""
        if not self._is_finished:
            self._is_finished = True
            with torch.inference_mode(False):
                self._finish()

    def after_hooks(self) -> None:
        """Do what must wait for teardown, when the module's own hooks have run too."""

    def explain(self, error: BaseException) -> None:
        """Tell the user what the callback may have to do with an error that has ended the loop."""

    @property
    def latest_batch(self) -> Batch | None:
        """The batch that was measured last, until the next one begins."""
        return None if self._wrapper is None else self._wrapper.latest_batch

    def close(self) -> None:
        """Remove every patch, and free the copy of the module."""
        for patch in self._patches:
            patch.remove()
        if self._wrapper is not None:
            self._wrapper.close()
        if self._pass is not None:
            source = self._pass.loop_measurer.source
            self._pass = self._wrapper = None  # the pass may hold a copy too
            source.close()

    @property
    def _settings(self) -> Settings:
        # Not in setup: a checkpoint, which says what the default metric was, is loaded after that.
        return self._calibrator.state.resolve_settings(self._given_settings)

    @abstractmethod
    def _open_pass(self) -> PassT: ...

    @abstractmethod
    def _finish(self) -> None: ...

    def _extend_output(self, output: Any) -> Any:
        """Return what is handed on in place of the step's output."""
        return output

    def _build_model(self) -> Model:
        module = self._trainer.lightning_module
        layer = self._given_settings.layer
        if layer not in (None, AUTO):
            find_layer(module, str(layer))  # a wrong name is the likelier cause of no directions
        host = build_host(self._trainer, self.step, self._given_settings, is_predicting=self.step == "predict_step")
        if host.has_segment:
            return Model(module, host)
        return Model(module, host, copy_before_start_hooks(module, self.step))

    def _log(self, values: Iterable[Logged], is_on_every_rank: bool) -> None:
        """Log the values, except on a rank with no batches, where Lightning would refuse them."""
        if self._wrapper is not None:
            self._patches += logs.log_values(self._trainer, values, is_on_every_rank)


class CalibrationLoop(Loop[CalibrationPass]):
    """Calibrates in ``trainer.validate``."""

    step = "validation_step"
    _has_calibrated = False

    @override
    def after_hooks(self) -> None:
        if not self._has_calibrated:
            return
        if self._pass is not None:
            self._calibrator.note_changed_buffers(self._pass.find_changed_buffers())
        if not self._trainer.fast_dev_run:  # a trial run must not replace a real calibration
            self._file.write_calibration()
        self._calibrator.warn_of_problems()

    @override
    def _open_pass(self) -> CalibrationPass:
        self._file.supply_directions()
        loaders = find_loaders(self._trainer.validate_loop)
        return CalibrationPass(self._build_model(), self._settings, self._calibrator.state, loaders)

    @override
    def _finish(self) -> None:
        calibration_pass = self._pass or self._open_pass()
        cases = calibration_pass.finish(self._gather, self._calibrator.history)
        if cases is None:
            warn("trainer.validate met no cases, so nothing was calibrated. Check the loader and limit_val_batches.")
            return
        if self._has_hit_batch_limit():
            problem = Problem(
                f"limit_val_batches or fast_dev_run cut the calibration short, at {len(cases.measurements)} cases. "
                "Unless the loader is in random order they may not be typical. Calibrate with a Trainer that has no "
                "such limit."
            )
            cases.measurements.evidence.caveats.add(problem)
        calibration = self._calibrator.calibrate_pooled(cases)
        self._has_calibrated = True
        self._log(compute_calibration_logs(calibration, self._given_settings), calibration_pass.is_on_every_rank)
        self._calibrator.warn_of_problems()

    def _has_hit_batch_limit(self) -> bool:
        loop = self._trainer.validate_loop
        for loader, limit in zip(find_loaders(loop), loop.max_batches, strict=False):
            if limit < _count_batches(loader) and loop.batch_progress.current.ready >= limit:
                return True
        return False


class TestLoop(Loop[PredictionPass]):
    """Logs coverage and width in ``trainer.test``. With no calibration, the user's test runs without it."""

    step = "test_step"

    @override
    def start(self) -> None:
        self._file.supply_calibration()
        if self._calibrator.state.calibration is not None:
            super().start()
            return
        missing = self._file.about_missing_calibration()
        warn(f"{missing}The callback is not calibrated, so this test logs no coverage. Call trainer.validate first.")

    @override
    def _open_pass(self) -> PredictionPass:
        calibrator = self._calibrator
        loaders = find_loaders(self._trainer.test_loop)
        return PredictionPass(
            self._build_model(), self._settings, calibrator.state, loaders, calibrator.passed_checks, is_test=True
        )

    @override
    def _finish(self) -> None:
        self._file.supply_calibration()  # a rank with no batches has not started
        if self._calibrator.state.calibration is None:
            return
        test_pass = self._pass or self._open_pass()
        measurements = test_pass.finish(self._gather)
        self.results, self.alarms = self._calibrator.bound_measured(measurements, True, test_pass.galleries)
        if self.results is not None:
            self._log(compute_evaluation_logs(self.results, self._given_settings), test_pass.is_on_every_rank)
            logs.log_figures(self._trainer, self.results.build_evaluations(self._given_settings.guarantee.is_grouped))


class PredictionLoop(Loop[PredictionPass]):
    """Attaches intervals to each batch's output in ``trainer.predict``."""

    step = "predict_step"

    @override
    def start(self) -> None:
        # With case=, a case spans batches. Each output then refers to this list, which is filled when the loop ends.
        self._final_intervals: list[Any] = []
        super().start()

    @override
    def explain(self, error: BaseException) -> None:
        if self._attaches:
            explain_attached_output(error)

    @override
    def _open_pass(self) -> PredictionPass:
        self._file.require_calibration()
        settings = self._settings
        if not self._attaches:
            settings = replace(settings, outline=None)  # nobody would get the masks
        calibrator = self._calibrator
        loaders = find_loaders(self._trainer.predict_loop)
        return PredictionPass(
            self._build_model(), settings, calibrator.state, loaders, calibrator.passed_checks, is_test=False
        )

    @override
    def _extend_output(self, output: Any) -> Any:
        if not self._attaches:
            return output
        assert self._pass is not None
        if self._given_settings.case is None:
            output = attach_intervals(output, self._pass.bound_latest_batch())
        else:
            output = attach_intervals(output, PendingIntervals({}, self._final_intervals))
        if self._given_settings.outline is not None:
            attach_outline(output, join_outline_masks(self._pass.outlines))
        return output

    @override
    def _finish(self) -> None:
        prediction_pass = self._pass or self._open_pass()
        measurements = prediction_pass.finish(self._gather)
        self.results, self.alarms = self._calibrator.bound_measured(measurements, False, prediction_pass.galleries)
        if self.results is not None and self._wrapper is not None:
            self._final_intervals.append(self.results.as_returned())


def find_loaders(loop: Any) -> list[Any]:
    """Return the loaders of one of Lightning's loops.

    ``trainer.val_dataloaders`` will not do: after a fit, it gives the fit's loaders even inside ``trainer.validate``.
    """
    if loop._combined_loader is None:
        return []
    return list(loop._combined_loader.flattened)


def _count_batches(loader: Any) -> float:
    try:
        return len(loader) if isinstance(loader, Sized) else torch.inf
    except TypeError:  # a DataLoader over a stream
        return torch.inf
