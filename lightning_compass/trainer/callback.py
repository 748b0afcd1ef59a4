"""The callback: thin hooks, and the few methods that users call."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

from torch import nn
from typing_extensions import override

from lightning_compass.calibrator import Calibrator
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import Alpha, checked_alpha
from lightning_compass.conformal.results import Evaluations, Interval, Intervals, Scores
from lightning_compass.conformal.shift import Shift
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.sweep import ResponseCurves
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.lesions import Lesions
from lightning_compass.metrics.outline import Outline
from lightning_compass.problems import warn
from lightning_compass.report.thresholds import Threshold
from lightning_compass.report.validation.columns import By
from lightning_compass.settings import Settings
from lightning_compass.store.ranking import Ranking
from lightning_compass.store.state import State
from lightning_compass.store.stored import from_plain, to_plain
from lightning_compass.trainer.calibration_file import CalibrationFile
from lightning_compass.trainer.callback_base import Callback
from lightning_compass.trainer.callback_calibrator import CallbackCalibrator
from lightning_compass.trainer.devices import TrainerDevice
from lightning_compass.trainer.fit_watch import FitWatch
from lightning_compass.trainer.loops import CalibrationLoop, Loop, PredictionLoop, TestLoop
from lightning_compass.trainer.ranks import broadcast_from_first_rank
from lightning_compass.trainer.setup_checks import (
    check_checkpoint,
    check_own_files,
    check_setup,
    import_if_path,
    lend_forward,
    take_back_forward,
)
from lightning_compass.trainer.standalone_methods import MAX_SAMPLES, StandaloneMethods

_LOOPS: dict[str, type[Loop]] = {"validate": CalibrationLoop, "test": TestLoop, "predict": PredictionLoop}


class CompassCallback(Callback):
    """Conformal intervals for numbers taken from segmentation masks (COMPASS, arXiv 2509.22240).

    ``fit`` ends by learning the metric's sensitive directions, ``validate`` calibrates, ``test`` logs coverage and
    width, and ``predict`` adds ``"intervals"`` to each batch's output.

    Args:
        layer: ``None`` shifts the logits (COMPASS-L) and needs no ``fit``. A name from ``module.named_modules()``
            shifts that layer (COMPASS-J). ``"auto"`` picks one at the end of ``fit``.
        metric: A metric, or a mapping of names to metrics. By default ``Area()`` for 2D predictions and
            ``Volume()`` for 3D ones.
        alpha: The miss rate, or a pair of them for the lower and the upper bound. ``None`` in a pair gives a
            one-sided bound. It can be changed after calibration.
        response: ``"linear"``, the paper's ``"endpoint"`` or ``"envelope"``, or ``"tta"``, which is narrower than
            ``"linear"`` for three more forward passes.
        n_components: How many principal components of the Jacobians to keep.
        segment: ``segment(module, batch)`` returns a `Prediction` for each case. It is called on your own module,
            several times a batch at a layer, so it must not save. In a configuration file, give its import path. By
            default the callback works the prediction out from ``predict_step`` or, without one, ``validation_step``.
        forward: ``forward(module, batch)`` returns a mask, logits or whatever a ``predict_step`` may. It is followed
            on a copy of the module, as a step is.
        target: ``target(batch)`` returns the masks or measured numbers, or a mapping of metric names to them. It may
            be an import path too.
        guarantee: A stronger promise: by group, joint, or with a confidence level.
        shift: How `adapt` weighs cases.
        inferer: A MONAI ``Inferer``, for a module that has no ``predict_step``.
        case: A batch key (an index, for tuple batches). All rows with one value of it are a single case.
        output: ``"logits"``, ``"probabilities"`` or ``"labels"``, if the callback should not work out which it is.
        attach: Whether ``predict`` adds the intervals to each batch's output. They are in `predicted` either way.
        outline: Also learn an inner and an outer mask, which ``predict`` adds as ``"outline"``.
        lesions: Also give each lesion an interval. The intervals gain ``"lesions"`` and ``"missed_lesions"``.
        calibration_file: ``validate`` writes the calibration there, and ``test`` and ``predict`` read it if they have
            none. With a layer, it also carries the directions from ``fit`` to ``validate``.

    >>> compass = CompassCallback(layer="net.model.1", alpha=0.1)
    >>> compass.alpha = (0.05, 0.05)
    """

    def __init__(
        self,
        layer: str | None = None,
        metric: MaskMetric | Mapping[str, MaskMetric | Derived] | None = None,
        alpha: Alpha = 0.1,
        response: str = "linear",
        n_components: int = 1,
        *,
        segment: Callable[[Any, Any], Any] | str | None = None,
        forward: Callable[[Any, Any], Any] | None = None,
        target: Callable[[Any], Any] | str | None = None,
        guarantee: Guarantee | None = None,
        shift: Shift | None = None,
        inferer: Callable[..., Any] | None = None,
        case: str | int | None = None,
        output: Literal["logits", "probabilities", "labels"] | None = None,
        attach: bool = True,
        outline: Outline | None = None,
        lesions: Lesions | None = None,
        calibration_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self.layer, self.response, self.n_components = layer, response, n_components
        self.segment = import_if_path(segment, "segment")
        self.target = import_if_path(target, "target")
        self.forward, self.inferer = forward, inferer
        self.calibration_file = calibration_file
        self.output, self.attach = output, attach
        self.metric, self.alpha, self.guarantee = metric, alpha, guarantee
        self.shift, self.case, self.outline = shift, case, outline
        self.lesions = lesions
        self._core = CallbackCalibrator(self)
        self._fit: FitWatch | None = None
        self._loop: Loop | None = None
        self._file: CalibrationFile | None = None

    @property
    def alpha(self) -> Alpha:
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: Alpha) -> None:
        self._alpha = checked_alpha(alpha)

    @property
    def calibrator(self) -> Calibrator:
        """The core that holds this callback's calibration. At the logits it also takes plain predictions."""
        return self._calibrator

    @property
    def beta(self) -> dict[str, float | tuple[float, float]]:
        """Each metric's threshold, a pair if ``alpha`` is. Under groups or weights, the calibration cases' median."""
        return self._calibrator.beta

    @property
    def scores(self) -> dict[str, Scores]:
        """Each metric's calibration cases: those that have a truth for it."""
        return self._calibrator.scores

    @property
    def directions(self) -> dict[str, Directions]:
        """What the training pass learned for each metric, with the layer and the explained variance."""
        return dict(self._state.usable_directions(self._settings))

    @property
    def ranking(self) -> Ranking:
        """The layers that ``layer="auto"`` weighed, best first; otherwise empty."""
        return Ranking(self._state.ranking_in_use)

    @property
    def evaluation(self) -> Evaluations:
        """Each metric's `Evaluation` in the latest ``trainer.test``, and any ``"lesions"``. It has ``to_pandas()``."""
        return self._calibrator.evaluation

    @property
    def predicted(self) -> Intervals:
        """Each metric's intervals in the latest ``predict``, from all processes, in data set order."""
        return self._calibrator.predicted

    def fit_directions(
        self, module: nn.Module, loader: Any, max_samples: int = MAX_SAMPLES, *, val_loader: Any = None
    ) -> None:
        """Do what the end of ``fit`` does, for a network trained earlier. Give it training data; calibrate after.

        ``layer="auto"`` chooses better with a ``val_loader``. Here and below, a DataModule may stand for a loader.
        """
        self._verbs.fit_directions(module, loader, val_loader, max_samples)

    def calibrate(self, module: nn.Module, loader: Any) -> None:
        """What ``trainer.validate`` does, for any module, with no Trainer."""
        file = CalibrationFile(self._calibrator, will_write=True)
        file.supply_directions()
        self._verbs.calibrate(module, loader, file)

    def calibrate_folds(self, folds: Iterable[tuple[nn.Module, Any]]) -> None:
        """One calibration from each fold's network on its own held-out cases. Its promise is approximate.

        It then serves any of those networks, or a module that averages them. A generator may load them one by one.
        """
        file = CalibrationFile(self._calibrator, will_write=True)
        file.supply_directions()
        self._verbs.calibrate_folds(folds, file)

    def test(self, module: nn.Module, loader: Any) -> dict[str, float]:
        """What ``trainer.test`` does, with no Trainer and no ``test_step``. Returns the values that it would log."""
        with self._calibrated():
            return {key + suffix: value for key, suffix, value in self._verbs.test(module, loader)}

    def predict(self, module: nn.Module, loader: Any) -> Intervals:
        """An `Interval` for each metric, and any ``"outline"`` or ``"lesions"``, for any module, with no Trainer."""
        with self._calibrated():
            return self._verbs.predict(module, loader)

    def adapt(self, module: nn.Module, loader: Any) -> ShiftReport:
        """Weigh the calibration for data like the unlabelled cases in ``loader``, replacing any earlier weights."""
        with self._calibrated():
            return self._verbs.adapt(module, loader)

    def undo_adapt(self) -> None:
        """Go back to equal weights."""
        self._calibrator.undo_adapt()

    def shift_p_value(self, module: nn.Module, loader: Any) -> float:
        """Test whether the unlabelled cases in ``loader`` look like the calibration cases. Small means they do not."""
        with self._calibrated():
            return self._verbs.shift_p_value(module, loader)

    def sweep(self, module: nn.Module, loader: Any) -> dict[str, ResponseCurves]:
        """Each row's metric over a range of shifts: the paper's monotonicity check."""
        return self._verbs.sweep(module, loader)

    def intervals_at(self, module: nn.Module, loader: Any, betas: Sequence[float]) -> dict[str, Interval]:
        """Uncalibrated intervals, with bounds of shape ``(cases, betas)``, for studies that resplit one pass."""
        return self._verbs.intervals_at(module, loader, betas)

    def summary(self, *, by: By = None, threshold: Threshold = None) -> str:
        """Some lines to print about the calibration, with its warnings. After a test, they go on to its validation.

        Args:
            by: Also give the test's coverage and width by some columns, as in ``{"site": values}``. The values are in
                the order of the tested cases, or in a mapping from their names.
            threshold: Also count the cases whose whole interval lay above or below this number, and those for which
                that was wrong. A mapping gives some metrics a threshold each.
        """
        return self._calibrator.summary(by=by, threshold=threshold)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cohort: bool = False,
        ids: Sequence[Any] | None = None,
        by: By = None,
        threshold: Threshold = None,
    ) -> None:
        """Write one HTML file about the calibration, and the latest test and prediction.

        Args:
            path: The file, which is replaced only by a whole one.
            cohort: Add each metric's `cohort_mean`, if the predicted cases are a sample of the population.
            ids: The names of the predicted cases. By default their ``case=`` ids, their files or their numbers.
            by: As in `summary`.
            threshold: As in `summary`. The predicted cases get their verdicts too.
        """
        self._calibrator.report(path, cohort=cohort, ids=ids, by=by, threshold=threshold)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the directions and the calibration to a JSON file, which is replaced only by a whole one."""
        self._calibrator.save(path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Read what `save` wrote. The callback must have the same layer, metrics and response."""
        self._calibrator.load_in_place(Path(path))

    @property
    @override
    def state_key(self) -> str:
        self._calibrator.trainer_device = (
            TrainerDevice.of_new_trainer() or self._calibrator.trainer_device
        )  # which asks for this key
        settings = self._calibrator.unresolved_settings()  # the key must not change once the default metric is known
        return "CompassCallback" + repr(
            {"layer": settings.layer, "metrics": sorted(settings.units), "response": settings.response}
        )

    @override
    def state_dict(self) -> dict[str, Any]:
        if self._fit is not None:
            self._fit.note_seen_cases(self._state)
        return to_plain(self._state, self._settings)

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._calibrator.restore(from_plain(state_dict))

    @override
    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        has_file = self._file is not None and self._file.has_calibration
        if trainer.state.fn == "predict" and self._state.calibration is None and not has_file:
            check_checkpoint(checkpoint, self.state_key)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        take_back_forward(pl_module)
        compasses = [each for each in trainer.callbacks if isinstance(each, CompassCallback)]
        check_setup(trainer, [each._calibrator.unresolved_settings() for each in compasses])
        check_own_files([each.calibration_file for each in compasses])
        is_shared = trainer.world_size > 1
        if is_shared:  # only rank 0 need have loaded or adapted the state: nodes may share no disk
            self._calibrator.state = broadcast_from_first_rank(self._state)
        stage = getattr(stage, "value", stage)
        self._file = CalibrationFile(self._calibrator, stage in ("fit", "validate"), is_shared)
        self._fit = FitWatch(trainer, self._settings) if stage == "fit" else None
        kind = _LOOPS.get(stage)
        self._loop = None if kind is None else kind(trainer, self._settings, self._calibrator, self._file, self.attach)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        loop = self._loop
        try:
            self._finished_results()
            if loop is not None:
                loop.after_hooks()
        finally:
            self._close()
        self._calibrator.return_to_parent(trainer)
        for message in loop.alarms if loop is not None and trainer.is_global_zero else ():
            warn(message)

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        take_back_forward(pl_module)
        if self._file is not None:
            self._file.withdraw_calibration()
        if self._loop is not None:
            self._loop.explain(exception)
        self._close()

    @override
    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self._fit is not None:
            self._fit.first_batches.start()

    @override
    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._fit is not None:
            self._calibrator.drop_calibration()  # the weights are about to change
            self._fit.before_training_step(batch)

    @override
    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._fit is not None:
            self._fit.first_batches.after_training_step()

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._fit is not None:
            fit, self._fit = self._fit, None
            fit.first_batches.close()
            self._calibrator.state = fit.finished(self._state, self._calibrator.history)
            if self._file is not None and not trainer.fast_dev_run:
                self._file.write_directions()

    @override
    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._loop is not None:
            self._loop.start()

    @override
    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._loop is not None:
            self._loop.before_step(batch, batch_idx, dataloader_idx)
        elif self._fit is not None:
            self._fit.before_validation_step(batch)

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._finished_results()

    @override
    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_validation_start(trainer, pl_module)
        self._calibrator.warn_of_problems()

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start
    on_test_epoch_end = on_validation_epoch_end
    on_predict_start = on_test_start

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning hands each callback the module's `log` just before it refuses a module with no `forward`.
        if name == "log":
            lend_forward(getattr(value, "__self__", None))
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None, "_loop": None, "_file": None}

    @property
    def _calibrator(self) -> CallbackCalibrator:
        self._core.callback = self  # a shallow copy of the callback shares the state, and has its own arguments
        return self._core

    @property
    def _settings(self) -> Settings:
        return self._calibrator.settings

    @property
    def _state(self) -> State:
        return self._calibrator.state

    @property
    def _verbs(self) -> StandaloneMethods:
        return StandaloneMethods(self._calibrator)

    def _calibrated(self) -> AbstractContextManager[None]:
        return CalibrationFile(self._calibrator, will_write=False).calibrated()

    def _finished_results(self) -> Results | None:
        """End the running loop, if it has not ended yet. `IntervalWriter` may be torn down before this callback."""
        if self._loop is not None:
            self._loop.finish()
            self._calibrator.last_results = getattr(self._loop, "results", None)
        return self._calibrator.last_results

    def _close(self) -> None:
        if self._fit is not None:
            self._fit.note_seen_cases(self._calibrator.held_state)
            self._fit.first_batches.close()
        if self._loop is not None:
            self._loop.close()
        self._fit = self._loop = self._file = None
