"""The callback: thin hooks, and the few methods that users call."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn
from typing_extensions import override

from lightning_compass.conformal.guarantee import Guarantee, check_weighting_allowed
from lightning_compass.conformal.quantiles import Alpha, checked_alpha
from lightning_compass.conformal.results import Evaluation, Interval, Scores
from lightning_compass.conformal.shift import Shift, adapted, check_stored
from lightning_compass.conformal.two_sample import two_sample_p_value
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.ranking import Ranking
from lightning_compass.perturbation.sweep import ResponseCurves
from lightning_compass.trainer import loader_verbs, logs
from lightning_compass.trainer.callback_base import Callback
from lightning_compass.trainer.fit_watch import MAX_SAMPLES, FitWatch, with_directions
from lightning_compass.trainer.leakage import TrainedCases
from lightning_compass.trainer.loader_pass import TrainingSample
from lightning_compass.trainer.loops import CalibrationLoop, Loop, PredictionLoop, TestLoop
from lightning_compass.trainer.setup_checks import check_checkpoint, check_setup
from lightning_compass.trainer.state_holder import StateHolder
from lightning_compass.workflow.ranks import from_first_rank, is_sharded
from lightning_compass.workflow.settings import Settings
from lightning_compass.workflow.state import State

_LOOPS: dict[str, type[Loop]] = {"validate": CalibrationLoop, "test": TestLoop, "predict": PredictionLoop}


class CompassCallback(Callback):
    """Conformal intervals for numbers taken from segmentation masks (COMPASS, arXiv 2509.22240).

    ``fit`` ends by learning the metric's sensitive directions, ``validate`` calibrates, ``test`` logs coverage and
    width, and ``predict`` adds ``"intervals"`` to each batch's output.

    Args:
        layer: ``None`` shifts the logits (COMPASS-L) and needs no ``fit``. A name from ``module.named_modules()``
            shifts that layer (COMPASS-J). ``"auto"`` picks one at the end of ``fit``.
        metric: A metric, or a mapping of names to metrics. By default ``Area()``.
        alpha: The miss rate, or a pair of them for the lower and the upper bound. ``None`` in a pair gives a
            one-sided bound. It can be changed after calibration.
        response: ``"linear"``, the paper's ``"endpoint"`` or ``"envelope"``, or ``"tta"``, which is narrower than
            ``"linear"`` for three more forward passes.
        n_components: How many principal components of the Jacobians to keep.
        forward: ``forward(module, batch)`` returns the logits. By default the module is called on the batch's image.
        target: ``target(batch)`` returns the masks or measured numbers, or a mapping of metric names to them.
        guarantee: A stronger promise: by group, joint, or with a confidence level.
        shift: How `adapt` weighs cases.

    >>> compass = CompassCallback(layer="net.model.1", alpha=0.1)
    >>> compass.alpha = (0.05, 0.05)
    """

    def __init__(
        self,
        layer: str | None = None,
        metric: MaskMetric | Mapping[str, MaskMetric] | None = None,
        alpha: Alpha = 0.1,
        response: str = "linear",
        n_components: int = 1,
        *,
        forward: Callable[[Any, Any], Any] | None = None,
        target: Callable[[Any], Any] | None = None,
        guarantee: Guarantee | None = None,
        shift: Shift | None = None,
    ) -> None:
        self.layer, self.metric, self.alpha = layer, metric, alpha
        self.response, self.n_components = response, n_components
        self.forward, self.target = forward, target
        self.guarantee, self.shift = guarantee, shift
        Settings.of(self)
        self._holder = StateHolder()
        self._trained_cases = TrainedCases()
        self._fit: FitWatch | None = None
        self._loop: Loop | None = None

    @property
    def alpha(self) -> Alpha:
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: Alpha) -> None:
        self._alpha = checked_alpha(alpha)

    @property
    def beta(self) -> dict[str, float | tuple[float, float]]:
        """Each metric's threshold, a pair if ``alpha`` is. Under groups or weights, the calibration cases' median."""
        return logs.typical_betas(self._state.usable_calibration(self._settings), self._settings)

    @property
    def scores(self) -> dict[str, Scores]:
        """Each metric's calibration cases."""
        return dict(self._state.usable_calibration(self._settings).scores)

    @property
    def directions(self) -> dict[str, Directions]:
        """What the training pass learned for each metric, with the layer and the explained variance."""
        return dict(self._state.usable_directions(self._settings))

    @property
    def ranking(self) -> Ranking:
        """The layers that ``layer="auto"`` weighed, best first; otherwise empty."""
        return Ranking(self._state.ranking)

    @property
    def evaluation(self) -> dict[str, Evaluation]:
        """Each metric's intervals and truths in the latest ``trainer.test``."""
        return self._holder.evaluations()

    def fit_directions(self, module: nn.Module, loader: Iterable[Any], max_samples: int = MAX_SAMPLES) -> None:
        """Do what the end of ``fit`` does, for a network trained earlier. Give it training data; calibrate after."""
        sample = TrainingSample(loader, max_samples, is_sharded(loader))
        self._trained_cases.note([loader])
        self._holder.state = with_directions(self._state, module, sample, self._settings)

    def adapt(self, module: nn.Module, loader: Iterable[Any]) -> ShiftReport:
        """Weigh the calibration for data like the unlabelled cases in ``loader``, replacing any earlier weights."""
        settings = self._settings
        calibration = self._state.usable_calibration(settings)
        check_weighting_allowed(settings.guarantee)
        check_stored(calibration, settings.shift)
        new = loader_verbs.new_cases(self._state, settings, module, loader, settings.shift.kind)
        self._state.calibration = calibration = adapted(
            calibration, settings.shift, new, settings.alpha, settings.guarantee
        )
        self._holder.warn_of_problems(settings)
        assert calibration.shift_report is not None
        return calibration.shift_report

    def undo_adapt(self) -> None:
        """Go back to equal weights."""
        if self._state.calibration is not None:
            self._state.calibration = replace(self._state.calibration, weighting=None, shift_report=None)

    def shift_p_value(self, module: nn.Module, loader: Iterable[Any]) -> float:
        """Test whether the unlabelled cases in ``loader`` look like the calibration cases. Small means they do not."""
        new = loader_verbs.new_cases(self._state, self._settings, module, loader, "latent")
        calibration = self._state.usable_calibration(self._settings)
        return two_sample_p_value(calibration.features["latent"], new.features["latent"])

    def sweep(self, module: nn.Module, loader: Iterable[Any]) -> dict[str, ResponseCurves]:
        """Each case's metric over a range of shifts: the paper's monotonicity check."""
        return loader_verbs.response_curves(self._state, self._settings, module, loader)

    def intervals_at(self, module: nn.Module, loader: Iterable[Any], betas: Sequence[float]) -> dict[str, Interval]:
        """Uncalibrated intervals, with bounds of shape ``(cases, betas)``, for studies that resplit one pass."""
        return loader_verbs.intervals_at(self._state, self._settings, module, loader, betas)

    def summary(self) -> str:
        """A few lines to print about the calibration, with its warnings."""
        layer = next((each.layer for each in self.directions.values()), None)
        return logs.summary(self._state.usable_calibration(self._settings), self._settings, layer)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the directions and the calibration to a JSON file, which is replaced only by a whole one."""
        self._holder.save(Path(path), self._settings)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Read what `save` wrote. The callback must have the same layer, metrics and response."""
        self._holder.load(Path(path), self._settings)

    @property
    @override
    def state_key(self) -> str:
        settings = self._settings
        return "CompassCallback" + repr(
            {"layer": settings.layer, "metrics": sorted(settings.metrics), "response": settings.response}
        )

    @override
    def state_dict(self) -> dict[str, Any]:
        return self._state.to_plain(self._settings)

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._holder.restore(State.from_plain(state_dict), self._settings)

    @override
    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn == "predict" and self._state.calibration is None:
            check_checkpoint(checkpoint, self.state_key)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        check_setup(trainer, [each._settings for each in trainer.callbacks if isinstance(each, CompassCallback)])
        # Only rank 0 need have loaded or adapted the state: nodes may share no disk.
        self._holder.state = from_first_rank(self._state) if trainer.world_size > 1 else self._state
        self._fit = FitWatch(trainer, self._settings) if stage == "fit" else None
        self._loop = None if stage == "fit" else _LOOPS[getattr(stage, "value", stage)](trainer, self._settings)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._finish_loop()
        self._close()
        if stage != "predict":
            self._holder.return_to_parent(trainer, self._settings)

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._close()

    @override
    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self._fit is not None:
            self._fit.start()

    @override
    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._fit is not None:
            self._fit.before_training_step(self._holder.held_state, batch)

    @override
    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._fit is not None:
            self._fit.after_training_step()

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._fit is not None:
            fit, self._fit = self._fit, None
            self._holder.state = fit.finished(self._state, self._trained_cases)

    @override
    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._loop is not None:
            self._loop.start(self._state)

    @override
    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._loop is not None:
            self._loop.before_step(batch, dataloader_idx)
        elif self._fit is not None:
            self._fit.before_validation_step(self._holder.held_state, batch)

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish_loop()

    @override
    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_validation_start(trainer, pl_module)
        self._holder.warn_of_problems(self._settings)

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start
    on_test_epoch_end = on_validation_epoch_end
    on_predict_start = on_test_start

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None, "_loop": None}

    @property
    def _settings(self) -> Settings:
        return Settings.of(self)

    @property
    def _state(self) -> State:
        return self._holder.state

    def _finish_loop(self) -> None:
        loop = self._loop
        if loop is None or loop.is_finished:
            return
        if isinstance(loop, TestLoop):
            self._holder.keep_evaluations(loop.finish(self._state))
        elif isinstance(loop, CalibrationLoop) and (calibration := loop.finish(self._state, self._trained_cases)):
            self._holder.keep_calibration(calibration, loop.settings)

    def _close(self) -> None:
        for running in (self._fit, self._loop):
            if running is not None:
                running.close()
        self._fit = self._loop = None
