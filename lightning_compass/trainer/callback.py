"""The callback that users add to their Trainer.

Its hooks and methods are thin. The work is done by a `Loop` or a `FitWatch` while the Trainer runs, by
`StandaloneMethods` when there is no Trainer, and by the `Calibrator` for all statistics.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch
import pytorch_lightning
from torch import nn
from typing_extensions import override

from lightning_compass.calibrator import Calibrator
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.quantiles import Alpha, parse_alpha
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

_LOOPS: dict[str, type[Loop[Any]]] = {"validate": CalibrationLoop, "test": TestLoop, "predict": PredictionLoop}


class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """A base class that the Trainers of both Lightning packages accept.

    ``lightning`` installs ``pytorch_lightning`` too, as a copy whose classes are unrelated to its own.
    """


class CompassCallback(Callback):
    """A Lightning callback that gives conformal intervals for numbers taken from segmentation masks.

    ``fit`` ends by learning the metric's sensitive directions, ``validate`` calibrates, ``test`` logs coverage and
    width, and ``predict`` adds ``"intervals"`` to each batch's output. The methods `calibrate`, `test` and `predict` do
    the same for any ``nn.Module``, with no Trainer. Wherever a method takes a loader, it also takes several, or a
    DataModule.

    A batch holds images of shape ``(batch, channels, *spatial)``, and for calibration and test their true masks. Every
    result is a float64 tensor on the CPU, with one row for each case.

    Args:
        layer: Where the network is perturbed. ``None`` is the logits (COMPASS-L), which needs no ``fit``. A name from
            ``module.named_modules()`` is that layer (COMPASS-J). ``"auto"`` chooses at the end of ``fit``.
        metric: What to measure: a metric, or a mapping from names to metrics. By default it is ``Area()`` for 2D
            predictions and ``Volume()`` for 3D ones.
        alpha: The share of cases that an interval may miss, so 0.1 gives 90% intervals. A pair gives the shares below
            the lower and above the upper bound, and ``None`` in a pair leaves that side open.
        response: How an interval grows. ``"linear"`` stretches a spread. ``"tta"`` adds flipped copies of the image to
            that, which is narrower for three more forward passes. ``"endpoint"`` and ``"envelope"`` are the paper's.
        n_components: How many principal components of a layer's Jacobians to keep. With more than one, each case gets
            its own direction, for a backward pass in every batch.
        segment: A function ``segment(module, batch)`` that returns a `Prediction` for each case, or its import path. It
            is called on your own module, several times a batch at a layer, so it must not save. Without it, the
            callback works the prediction out from ``predict_step`` or, if there is none, from ``validation_step``.
        forward: A function ``forward(module, batch)`` that returns a mask, logits or whatever a ``predict_step`` may.
            It is followed on a copy of the module, as a step is.
        target: A function ``target(batch)``, or its import path, that returns the true masks or measured numbers, or a
            mapping from metric names to them. ``None`` or NaN stands for a case with no truth. Without it, the masks
            are looked for in the batch.
        guarantee: A stronger promise: by group, joint over the metrics, or with a confidence level.
        shift: How `adapt` weighs cases for another population.
        inferer: A MONAI ``Inferer``, such as a sliding window, for a module that has no ``predict_step``.
        case: A batch key, or an index for tuple batches. All rows with one value of it are a single case, such as a
            patient's slices.
        output: ``"logits"``, ``"probabilities"`` or ``"labels"``, if the callback should not work out which of them the
            model returns.
        attach: Whether ``predict`` adds the intervals to each batch's output. They are in `predicted` either way.
        outline: Also calibrate an inner and an outer mask, which ``predict`` adds as ``"outline"``.
        lesions: Also give each lesion an interval. The intervals gain ``"lesions"`` and ``"missed_lesions"``.
        calibration_file: A file to which ``validate`` writes the calibration, and from which ``test`` and ``predict``
            read it if they have none. With a layer, it also carries the directions from ``fit`` to ``validate``.

    Examples:
        Here the network returns its input, and the images are the logits of noisy discs.

        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> distance = torch.hypot(*torch.meshgrid(*[torch.arange(-16.0, 16.0)] * 2, indexing="ij"))
        >>> def make_batch(cases):
        ...     radius = 5 + 6 * torch.rand(cases, 1, 1, 1)
        ...     predicted_radius = radius + 0.5 * torch.randn(cases, 1, 1, 1)
        ...     return {"image": predicted_radius - distance, "label": distance < radius}
        >>> network = torch.nn.Identity()
        >>> compass = CompassCallback(alpha=0.1)
        >>> compass.calibrate(network, [make_batch(100)])
        >>> area = compass.predict(network, [make_batch(5)])["area"]
        >>> area.lower.shape, area.unit
        (torch.Size([5]), 'px')
        >>> bool((area.lower < area.estimate).all() and (area.estimate < area.upper).all())
        True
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
        self.layer = layer
        self.metric = metric
        self.alpha = alpha
        self.response = response
        self.n_components = n_components
        self.segment = import_if_path(segment, "segment")
        self.target = import_if_path(target, "target")
        self.forward = forward
        self.guarantee = guarantee
        self.shift = shift
        self.inferer = inferer
        self.case = case
        self.output = output
        self.attach = attach
        self.outline = outline
        self.lesions = lesions
        self.calibration_file = calibration_file
        self._core = CallbackCalibrator(self)
        self._fit: FitWatch | None = None
        self._loop: Loop[Any] | None = None
        self._file: CalibrationFile | None = None

    @property
    def alpha(self) -> Alpha:
        """The miss rate. Setting it takes effect at once, with no new pass over the calibration data."""
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: Alpha) -> None:
        self._alpha = parse_alpha(alpha)

    @property
    def calibrator(self) -> Calibrator:
        """The `Calibrator` that holds this callback's calibration. At the logits it also takes plain predictions."""
        return self._calibrator

    @property
    def beta(self) -> dict[str, float | tuple[float, float]]:
        """Each metric's calibrated multiplier, as in `Calibrator.beta`."""
        return self._calibrator.beta

    @property
    def scores(self) -> dict[str, Scores]:
        """Each metric's `Scores`, of the calibration cases that have a truth for it."""
        return self._calibrator.scores

    @property
    def directions(self) -> dict[str, Directions]:
        """Each metric's `Directions`: what the training pass learned, with the layer and the explained variance."""
        return dict(self._state.usable_directions(self._settings))

    @property
    def ranking(self) -> Ranking:
        """A `LayerScore` for each layer that ``layer="auto"`` weighed, best first. The list prints as a table."""
        return Ranking(self._state.ranking_in_use)

    @property
    def evaluation(self) -> Evaluations:
        """Each metric's `Evaluation` in the latest test, and any ``"lesions"``. The dict has ``to_pandas()``."""
        return self._calibrator.evaluation

    @property
    def predicted(self) -> Intervals:
        """Each metric's `Interval` in the latest prediction, with all processes' cases in data set order."""
        return self._calibrator.predicted

    def fit_directions(
        self, module: nn.Module, loader: Any, max_samples: int = MAX_SAMPLES, *, val_loader: Any = None
    ) -> None:
        """Learn the directions for a network that was trained earlier, as the end of ``fit`` does.

        Any calibration is discarded, since it rested on the old directions.

        Args:
            module: The trained network or LightningModule.
            loader: Its training data. ``layer="auto"`` needs the masks too.
            max_samples: The most training cases to use.
            val_loader: Validation data, on which ``layer="auto"`` chooses better. It must not be the calibration data.
        """
        self._standalone.fit_directions(module, loader, val_loader, max_samples)

    def calibrate(self, module: nn.Module, loader: Any) -> None:
        """Calibrate with no Trainer, as ``trainer.validate`` does.

        Args:
            module: The trained network or LightningModule.
            loader: Labelled cases that the network has never seen.
        """
        file = CalibrationFile(self._calibrator, will_write=True)
        file.supply_directions()
        self._standalone.calibrate(module, loader, file)

    def calibrate_folds(self, folds: Iterable[tuple[nn.Module, Any]]) -> None:
        """Make one calibration from the folds of a cross-validation. Its promise is approximate.

        It then serves any of those networks, or a module that averages them.

        Args:
            folds: A ``(module, loader)`` pair for each fold, with that fold's network and its held-out cases. A
                generator may load the networks one by one.
        """
        file = CalibrationFile(self._calibrator, will_write=True)
        file.supply_directions()
        self._standalone.calibrate_folds(folds, file)

    def test(self, module: nn.Module, loader: Any) -> dict[str, float]:
        """Measure coverage and width with no Trainer and no ``test_step``, as ``trainer.test`` does.

        Args:
            module: The calibrated module.
            loader: Labelled cases that neither trained nor calibrated.

        Returns:
            The values that ``trainer.test`` would log, under keys such as ``"compass/area/coverage"``.
        """
        with self._calibrated():
            return {key + suffix: value for key, suffix, value in self._standalone.test(module, loader)}

    def predict(self, module: nn.Module, loader: Any) -> Intervals:
        """Predict with no Trainer, running the module's prediction hooks as ``trainer.predict`` does.

        Args:
            module: The calibrated module.
            loader: The new cases. A list of batches will do.

        Returns:
            A dict with an `Interval` for each metric, and any ``"outline"`` or ``"lesions"``.
        """
        with self._calibrated():
            return self._standalone.predict(module, loader)

    def adapt(self, module: nn.Module, loader: Any) -> ShiftReport:
        """Weigh the calibration cases so that they resemble another population, replacing any earlier weights.

        Args:
            module: The calibrated module.
            loader: Unlabelled cases of the new population.

        Returns:
            How far apart the populations are, and what the weights cost.
        """
        with self._calibrated():
            return self._standalone.adapt(module, loader)

    def undo_adapt(self) -> None:
        """Go back to equal weights."""
        self._calibrator.undo_adapt()

    def shift_p_value(self, module: nn.Module, loader: Any) -> float:
        """Test whether new cases look like the calibration cases.

        Args:
            module: The calibrated module.
            loader: Unlabelled cases.

        Returns:
            A p-value. A small one says that they do not.
        """
        with self._calibrated():
            return self._standalone.shift_p_value(module, loader)

    def sweep(self, module: nn.Module, loader: Any) -> dict[str, ResponseCurves]:
        """Measure each row over a range of perturbations, which is the paper's check of monotonicity.

        Args:
            module: The network or LightningModule. It needs no calibration.
            loader: Some cases, which need no labels.

        Returns:
            Each metric's curves.
        """
        return self._standalone.sweep(module, loader)

    def intervals_at(self, module: nn.Module, loader: Any, betas: Sequence[float]) -> dict[str, Interval]:
        """Give uncalibrated intervals at many betas, for studies that resplit the cases of one pass.

        Args:
            module: The network or LightningModule. It needs no calibration.
            loader: Some cases, which need no labels.
            betas: The multipliers, each at least 0.

        Returns:
            Each metric's `Interval`, with bounds of shape ``(cases, betas)``.
        """
        return self._standalone.intervals_at(module, loader, betas)

    def summary(self, *, by: By = None, threshold: Threshold = None) -> str:
        """Describe the calibration and its warnings in some lines to print, and after a test its validation too.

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
        """Write the directions and the calibration to a JSON file.

        Args:
            path: The file, which is replaced only by a whole one.
        """
        self._calibrator.save(path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Read what `save` wrote. The callback must have the same layer, metrics and response as the one that saved.

        Args:
            path: The file.
        """
        self._calibrator.load_in_place(Path(path))

    @property
    @override
    def state_key(self) -> str:
        # A new Trainer asks for this key, which is our only chance to learn its device: see `of_new_trainer`.
        trainer_device = TrainerDevice.of_new_trainer()
        if trainer_device is not None:
            self._calibrator.trainer_device = trainer_device

        settings = self._calibrator.unresolved_settings()  # the key must not change once the default metric is known
        arguments = {"layer": settings.layer, "metrics": sorted(settings.units), "response": settings.response}
        return f"CompassCallback{arguments!r}"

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
        compasses = [callback for callback in trainer.callbacks if isinstance(callback, CompassCallback)]
        check_setup(trainer, [callback._calibrator.unresolved_settings() for callback in compasses])
        check_own_files([callback.calibration_file for callback in compasses])
        is_shared = trainer.world_size > 1
        if is_shared:  # only rank 0 need have loaded or adapted the state: nodes may share no disk
            self._calibrator.state = broadcast_from_first_rank(self._state)
        stage = getattr(stage, "value", stage)
        will_write = stage in ("fit", "validate")
        self._file = CalibrationFile(self._calibrator, will_write, is_shared)
        self._fit = FitWatch(trainer, self._settings) if stage == "fit" else None
        self._loop = None
        if stage in _LOOPS:
            self._loop = _LOOPS[stage](trainer, self._settings, self._calibrator, self._file, self.attach)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        loop = self._loop
        try:
            self._finish_loop()
            if loop is not None:
                loop.after_hooks()
        finally:
            self._close()
        self._calibrator.return_to_parent(trainer)
        if loop is not None and trainer.is_global_zero:
            for message in loop.alarms:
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
            fit = self._fit
            self._fit = None
            fit.first_batches.close()
            self._calibrator.state = fit.finish(self._state, self._calibrator.history)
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
        self._finish_loop()

    @override
    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_validation_start(trainer, pl_module)
        self._calibrator.warn_of_problems()

    # The running `Loop` knows which loop it is, so the three share their hooks.
    on_test_batch_start = on_predict_batch_start = on_validation_batch_start
    on_test_epoch_end = on_validation_epoch_end
    on_predict_start = on_test_start

    def __setattr__(self, name: str, value: Any) -> None:
        # `lend_forward` explains this trick.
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
    def _standalone(self) -> StandaloneMethods:
        return StandaloneMethods(self._calibrator)

    def _calibrated(self) -> AbstractContextManager[None]:
        return CalibrationFile(self._calibrator, will_write=False).calibrated()

    def _finish_loop(self) -> Results | None:
        """End the running loop if it has not ended yet, and return its results.

        `IntervalWriter` calls this too, since it may be torn down before this callback.
        """
        if self._loop is not None:
            self._loop.finish()
            self._calibrator.last_results = self._loop.results
        return self._calibrator.last_results

    def _close(self) -> None:
        if self._fit is not None:
            self._fit.note_seen_cases(self._calibrator.held_state)
            self._fit.first_batches.close()
        if self._loop is not None:
            self._loop.close()
        self._fit = self._loop = self._file = None
