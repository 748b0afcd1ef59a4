"""Joining the callback to the core.

A `CallbackCalibrator` adds no statistics to `Calibrator`. It takes its arguments from the callback and its cases from a
pass, and lets its state travel in checkpoints and between processes.
"""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass.calibrator import Calibrator
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.measurements import Measurements
from lightning_compass.model.guards.leakage import DrawnItems
from lightning_compass.model.guards.same_model import PassedChecks, no_network_error
from lightning_compass.model.guards.weights import warning_of_changed_buffers
from lightning_compass.model.pooling import DataHistory, PooledCases
from lightning_compass.problems import Interface, Problem, warn
from lightning_compass.report.latest import Latest
from lightning_compass.report.pictures.gallery import KeptCases
from lightning_compass.settings import NetworkArguments, Settings
from lightning_compass.store.state import State, mismatch_error
from lightning_compass.store.storage import decode, encode, read_state
from lightning_compass.store.stored import from_plain, to_plain
from lightning_compass.trainer.devices import TrainerDevice
from lightning_compass.trainer.handoff import Handoff, is_launched_worker


class _OnTheCallback:
    """A descriptor for an argument that the callback holds, so that it can be read and changed on either object."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, calibrator: "CallbackCalibrator | None", owner: type) -> Any:
        return self if calibrator is None else getattr(calibrator.callback, self._name)

    def __set__(self, calibrator: "CallbackCalibrator", value: Any) -> None:
        setattr(calibrator.callback, self._name, value)


class CallbackCalibrator(Calibrator):
    """The callback's `Calibrator`, which users get as ``compass.calibrator``. What it adds to that class is internal.

    Attributes:
        callback: It holds the arguments.
        held_state: The state without a look for a worker's, for hooks that run on every batch.
        history: The data that this process has trained on or chosen a layer on.
        passed_checks: The modules that are known to be the calibrated one.
        trainer_device: Where the callback's Trainer runs, if it has been given to one.
        last_results: Those of the latest loop, for `IntervalWriter`.
    """

    _interface = Interface.CALLBACK
    metric: Any = _OnTheCallback()
    alpha: Any = _OnTheCallback()
    guarantee: Any = _OnTheCallback()
    shift: Any = _OnTheCallback()
    case: Any = _OnTheCallback()
    outline: Any = _OnTheCallback()
    lesions: Any = _OnTheCallback()

    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self.held_state = State()
        self.history = DataHistory(DrawnItems(), DrawnItems())
        self.passed_checks = PassedChecks()
        self.trainer_device: TrainerDevice | None = None
        self.last_results: Results | None = None
        self._handoff = Handoff()
        super().__init__(
            self.metric,
            self.alpha,
            guarantee=self.guarantee,
            shift=self.shift,
            case=self.case,
            outline=self.outline,
            lesions=self.lesions,
        )

    @classmethod
    @override
    def load(cls, *arguments: Any, **options: Any) -> Any:
        raise TypeError("Use compass.load(path) for the callback, or Calibrator.load(path) for a new calibrator.")

    @property
    def state(self) -> State:
        """All that has been learned. Reading it first collects whatever a spawned or forked worker has left."""
        payload = self._handoff.receive()
        if payload is not None:
            self.held_state = from_plain(payload["state"])
            self._latest = decode(Latest, payload["latest"])
        return self.held_state

    @state.setter
    def state(self, state: State) -> None:
        self._handoff.receive()  # whatever a worker left is older
        self.held_state = state

    _state = state  # the base class reads and writes it under this name

    @property
    def settings(self) -> Settings:
        return self._settings

    def unresolved_settings(self) -> Settings:
        """Return the settings as they are before the state has said which the default metric is."""
        return self._given_settings()

    def calibrate_pooled(self, pooled: PooledCases) -> Calibration:
        """Calibrate on a pass's cases.

        Call `warn_of_problems` later, once nothing is left that a raised warning would lose.
        """
        calibration = self._calibrate(pooled.measurements, pooled.state)
        calibration.weights_fingerprint = pooled.weights_fingerprint
        calibration.conditions = pooled.conditions
        return calibration

    def bound_measured(
        self, measurements: Measurements | None, is_test: bool, galleries: Sequence[KeptCases]
    ) -> tuple[Results | None, list[str]]:
        """Bound the cases of a test or a prediction.

        Return the results, and the warnings that the caller is to give.
        """
        results = None if measurements is None else self._bound(measurements, is_test)
        return results, self._keep_results(results, is_test, galleries)

    def check_can_adapt(self) -> None:
        self._check_can_adapt()

    def adapt_to_measured(self, measurements: Measurements) -> ShiftReport:
        return self._adapt(measurements)

    def p_value_of_measured(self, measurements: Measurements) -> float:
        return self._shift_p_value(measurements)

    def warn_of_problems(self) -> None:
        self._warn_of_problems()

    def drop_calibration(self) -> None:
        if self.held_state.calibration is not None:
            self.held_state = self.held_state.without_calibration()

    def load_in_place(self, path: Path) -> None:
        self.take(from_plain(read_state(path)), path)

    def take(self, stored: State, path: Path) -> None:
        """Replace the state by what was read from ``path``."""
        if stored.calibration is not None and stored.recipe is None:
            raise no_network_error(str(path))
        settings = self._settings
        mismatch = stored.describe_mismatch(settings)
        if mismatch:
            raise mismatch_error(mismatch)
        self._start_afresh(stored)
        _warn_of_other_promise(stored, settings)

    def restore(self, stored: State) -> None:
        """Take a checkpoint's state, unless the callback holds something newer."""
        settings = self._settings
        restored = self.state.merge_checkpoint(stored, settings)
        if restored.calibration is self.state.calibration:
            self.state = restored
        else:
            self._start_afresh(restored)
            _warn_of_other_promise(stored, settings)

    def note_changed_buffers(self, names: list[str]) -> None:
        """Note the buffers that changed while the calibration was made. Call `warn_of_problems` afterwards."""
        behaviour = self.state.behaviour
        calibration = self.state.calibration
        if not names or behaviour is None or calibration is None:
            return
        behaviour.changed_buffers = names
        if self._settings.segment is not None:  # no trace shows whether it reads them, and not all are fingerprinted
            calibration.notes.append(Problem(warning_of_changed_buffers(names)))

    def return_to_parent(self, trainer: Any) -> None:
        """In a spawned or forked worker, leave the state for the process that launched it."""
        if is_launched_worker(trainer):
            self._handoff.send({"state": to_plain(self.state, self._settings), "latest": encode(self._latest)})

    def __getstate__(self) -> dict[str, Any]:
        state = self.state
        return vars(self) | {"held_state": state, "trainer_device": None, "last_results": None}

    @override
    def _network_arguments(self) -> NetworkArguments:
        return NetworkArguments(
            **{field.name: getattr(self.callback, field.name) for field in fields(NetworkArguments)}
        )

    @override
    def _given_settings(self) -> Settings:
        settings = super()._given_settings()
        for derived in settings.derived.values():
            if derived.columns(settings.units):  # a batch is no table
                raise derived.misnamed_error(settings.units)
        return settings


def _warn_of_other_promise(stored: State, settings: Settings) -> None:
    """Warn if a loaded calibration was saved with another ``alpha``, ``joint`` or ``confidence``."""
    if stored.calibration is None:
        return
    old = {"alpha": stored.alpha, "joint": stored.joint, "confidence": stored.confidence}
    new = {"alpha": settings.alpha, "joint": settings.guarantee.joint, "confidence": settings.guarantee.confidence}
    changed = [key for key in old if old[key] != new[key]]
    if not changed:
        return
    before = ", ".join(f"{key}={old[key]}" for key in changed)
    now = ", ".join(f"{key}={new[key]}" for key in changed)
    warn(f"The calibration was saved with {before}. This callback's own {now} applies; set it if you want the other.")
