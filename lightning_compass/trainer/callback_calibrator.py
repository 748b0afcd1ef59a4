"""The callback's `Calibrator`, whose state also travels in checkpoints and between processes."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from typing_extensions import override

from lightning_compass._replacing import can_write
from lightning_compass.calibrator import Calibrator
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.weights import ShiftReport
from lightning_compass.measure.measurements import Measurements
from lightning_compass.model.guards.leakage import DrawnItems
from lightning_compass.model.guards.passed import PassedChecks
from lightning_compass.model.places import own_rank
from lightning_compass.model.pooling import History, Pooled
from lightning_compass.model.predicting import not_about_a_network
from lightning_compass.problems import Shell, notice, warn
from lightning_compass.report.latest import Latest
from lightning_compass.settings import NetworkArguments, Settings
from lightning_compass.store.state import State, refusal
from lightning_compass.store.storage import decode, encode, read_state
from lightning_compass.store.stored import from_plain, to_plain
from lightning_compass.trainer.handoff import Handoff, is_launched_worker
from lightning_compass.trainer.placement import Placement


class _OnTheCallback:
    """An argument that the callback holds, so that it can be read and changed on either."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, calibrator: "CallbackCalibrator | None", owner: type) -> Any:
        return self if calibrator is None else getattr(calibrator.callback, self._name)

    def __set__(self, calibrator: "CallbackCalibrator", value: Any) -> None:
        setattr(calibrator.callback, self._name, value)


class CallbackCalibrator(Calibrator):
    """Users get it as ``compass.calibrator``. What it adds to `Calibrator` is internal.

    Attributes:
        callback: It holds the arguments.
        held_state: The state without a look for a worker's, for hooks that run on every batch.
        before_file: If the calibration was read from the ``calibration_file``, the state that it replaced.
        last_results: Those of the latest loop, for `IntervalWriter`.
    """

    _shell = Shell.CALLBACK
    before_file: State | None
    metric: Any = _OnTheCallback()
    alpha: Any = _OnTheCallback()
    guarantee: Any = _OnTheCallback()
    shift: Any = _OnTheCallback()
    case: Any = _OnTheCallback()
    outline: Any = _OnTheCallback()

    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self.held_state = State()
        self.history = History(DrawnItems(), DrawnItems())
        self.passed_checks = PassedChecks()
        self.placement: Placement | None = None
        self.last_results: Results | None = None
        self._handoff = Handoff()
        super().__init__(
            self.metric, self.alpha, guarantee=self.guarantee, shift=self.shift, case=self.case, outline=self.outline
        )

    @classmethod
    @override
    def load(cls, *arguments: Any, **options: Any) -> Any:
        raise TypeError("Use compass.load(path) for the callback, or Calibrator.load(path) for a new calibrator.")

    @property
    def state(self) -> State:
        if (payload := self._handoff.receive()) is not None:
            self.held_state = from_plain(payload["state"])
            self._latest = decode(Latest, payload["latest"])
        return self.held_state

    @state.setter
    def state(self, state: State) -> None:
        self._handoff.receive()  # whatever a worker left is older
        self.held_state = state

    _state = state

    @property
    def settings(self) -> Settings:
        return self._settings

    def unresolved_settings(self) -> Settings:
        """Before the state has said which the default metric is."""
        return self._given_settings()

    def calibrate_pooled(self, pooled: Pooled) -> Calibration:
        """The caller then calls `warn_of_problems`, once nothing is left that a raised warning would lose."""
        calibration = self._calibrate(pooled.measurements, pooled.state)
        calibration.weights_fingerprint = pooled.weights_fingerprint
        calibration.conditions = pooled.conditions
        return calibration

    def bound_measured(self, measurements: Measurements | None, is_test: bool) -> tuple[Results | None, list[str]]:
        """The results of a test or a prediction, and the warnings that the caller is to give."""
        results = None if measurements is None else self._bound(measurements, is_test)
        return results, self._keep_results(results, is_test)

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
        self._take(from_plain(read_state(path)), path)

    def _take(self, stored: State, path: Path) -> None:
        if stored.calibration is not None and stored.recipe is None:
            raise not_about_a_network(str(path))
        settings = self._settings
        if mismatch := stored.mismatch(settings):
            raise refusal(mismatch)
        self._start_afresh(stored)
        _warn_of_other_promise(stored, settings)

    def restore(self, stored: State) -> None:
        settings = self._settings
        own = self.state
        # The file is read before a checkpoint is loaded, but is meant only for a callback that has no calibration.
        if self.before_file is not None and stored.calibration is not None and not stored.mismatch(settings):
            own = self.before_file
        restored = own.restored(stored, settings)
        if restored.calibration is self.state.calibration:
            self.state = restored
        else:
            self._start_afresh(restored)
            _warn_of_other_promise(stored, settings)

    def note_changed_buffers(self, names: list[str]) -> None:
        if self.state.behaviour is not None:
            self.state.behaviour.changed_buffers = names

    # The calibration_file. Only rank 0 reads it in a Trainer's loop, and only rank 0 writes it.

    @property
    def _file(self) -> Path | None:
        path = self.callback.calibration_file
        return None if path is None else Path(path)

    def prepare_for(self, stage: str) -> None:
        """At the set-up of a Trainer's loop."""
        if stage == "validate":
            self.prepare_to_calibrate()
        elif stage == "fit":
            self._put_file_aside()
            self._check_can_write()
        else:
            self.read_file_if_uncalibrated()

    def prepare_to_calibrate(self) -> None:
        """Refuse a file that cannot be written, and take from it the directions that a layer lacks."""
        self._put_file_aside()
        self._check_can_write()
        settings = self._settings
        if self._file is not None and self._file.exists() and settings.layer is not None and not self.state.directions:
            stored = from_plain(read_state(self._file))
            self.state = self.state.restored(stored.without_calibration(), settings)

    def read_file_if_uncalibrated(self) -> None:
        if self._file is not None and self.state.calibration is None and self._file.exists():
            stored = from_plain(read_state(self._file))
            if stored.calibration is not None:
                before = self.state
                self._take(stored, self._file)
                self.before_file = before

    def about_missing_file(self) -> str:
        """A sentence to put before the news that there is no calibration."""
        if self._file is None:
            return ""
        finding = "holds no calibration" if self._file.exists() else "does not exist"
        return f"The calibration_file {self._file} {finding}. "

    def check_file_was_found(self) -> None:
        if self._file is not None and self.state.calibration is None:
            raise RuntimeError(
                f"{self.about_missing_file()}The callback is not calibrated: run validate with this calibration_file "
                "first."
            )

    def write_file(self) -> None:
        if self._file is not None and own_rank() == 0:
            self.save(self._file)

    def write_directions(self) -> None:
        """At the end of fit, so that a later program can calibrate. A calibration in the file is never lost to that."""
        if self._file is None or self._settings.layer is None or not self.state.directions or own_rank() != 0:
            return
        try:
            holds_more = self._file.exists() and read_state(self._file).get("calibration") is not None
        except ValueError:
            holds_more = True
        if holds_more:
            notice(
                f"{self._file} is in use, so it does not get the new directions until validate runs in this program. "
                "To calibrate in another, give each training its own calibration_file."
            )
        else:
            self.save(self._file)

    def _put_file_aside(self) -> None:
        """Newer directions, and the record of the training cases, must not give way to those of a stale file."""
        if self.before_file is not None:
            self._start_afresh(self.before_file)

    def _check_can_write(self) -> None:
        if self._file is not None and own_rank() == 0 and not can_write(self._file):
            raise ValueError(
                f"The calibration_file {self._file} cannot be written. Give a file name in a writable folder, and no "
                "link to a read-only file."
            )

    def return_to_parent(self, trainer: Any) -> None:
        if is_launched_worker(trainer):
            self._handoff.send({"state": to_plain(self.state, self._settings), "latest": encode(self._latest)})

    def __getstate__(self) -> dict[str, Any]:
        state = self.state
        return vars(self) | {"held_state": state, "placement": None, "last_results": None}

    @override
    def _start_afresh(self, state: State) -> None:
        super()._start_afresh(state)
        self.before_file = None

    @override
    def _network_arguments(self) -> NetworkArguments:
        return NetworkArguments(**{each.name: getattr(self.callback, each.name) for each in fields(NetworkArguments)})

    @override
    def _given_settings(self) -> Settings:
        settings = super()._given_settings()
        for derived in settings.derived.values():
            if derived.columns(settings.units):  # a batch is no table
                raise derived.misnamed(settings.units)
        return settings


def _warn_of_other_promise(stored: State, settings: Settings) -> None:
    old = {"alpha": stored.alpha, "joint": stored.joint, "confidence": stored.confidence}
    new = {"alpha": settings.alpha, "joint": settings.guarantee.joint, "confidence": settings.guarantee.confidence}
    if stored.calibration is not None and (changed := [key for key in old if old[key] != new[key]]):
        before, now = (", ".join(f"{key}={values[key]}" for key in changed) for values in (old, new))
        warn(
            f"The calibration was saved with {before}. This callback's own {now} applies; set it if you want the other."
        )
