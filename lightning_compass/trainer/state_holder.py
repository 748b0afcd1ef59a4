"""Holding the callback's state across files, checkpoints and processes."""

from pathlib import Path
from typing import Any

from lightning_compass._warnings import warn
from lightning_compass.conformal.results import Evaluation, Interval
from lightning_compass.guards.leakage import DrawnItems
from lightning_compass.guards.unchanged import PassedChecks
from lightning_compass.settings import Settings
from lightning_compass.store.state import State, refusal
from lightning_compass.store.storage import decode, encode, read_state, write_state
from lightning_compass.store.stored import from_plain, to_plain
from lightning_compass.trainer.handoff import Handoff, is_launched_worker
from lightning_compass.trainer.placement import Placement
from lightning_compass.workflow.bounding import Results
from lightning_compass.workflow.latest import Latest
from lightning_compass.workflow.pooling import History
from lightning_compass.workflow.reports import warnings_of


class StateHolder:
    def __init__(self) -> None:
        self.held_state = State()
        """The state without a look for a worker's, for hooks that run on every batch."""
        self._latest = Latest()
        self._warned: set[str] = set()
        self._handoff = Handoff()
        self.history = History(DrawnItems(), DrawnItems())
        self.passed_checks = PassedChecks()
        self.placement: Placement | None = None
        self.last_results: Results | None = None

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

    @property
    def latest(self) -> Latest:
        return Latest() if self.state.calibration is None else self._latest

    def evaluations(self) -> dict[str, Evaluation]:
        if not self.latest.evaluations:
            raise RuntimeError("There is no evaluation yet. Call trainer.validate, and then trainer.test.")
        return dict(self._latest.evaluations)

    def intervals(self) -> dict[str, Interval]:
        if not self.latest.intervals:
            raise RuntimeError("There are no intervals yet. Call trainer.validate, and then trainer.predict.")
        return dict(self._latest.intervals)

    def keep_results(self, results: Results | None, alarms: list[str], settings: Settings, is_test: bool) -> None:
        if is_test:
            self._latest = self._latest.after_test(results, alarms, settings.guarantee.is_grouped)
        else:
            self._latest = self._latest.after_prediction(results, alarms)

    def keep_calibration(self, state: State, settings: Settings) -> None:
        self._start_afresh(state)
        self.warn_of_problems(settings)

    def drop_calibration(self) -> None:
        if self.held_state.calibration is not None:
            self.held_state = self.held_state.without_calibration()

    def warn_of_problems(self, settings: Settings) -> None:
        """Give each warning once a calibration. A new alpha may bring new ones."""
        calibration = self.state.calibration
        for message in [] if calibration is None else warnings_of(calibration, settings):
            if message not in self._warned:
                self._warned.add(message)
                warn(message)

    def save(self, path: Path, settings: Settings) -> None:
        if self.state.calibration is None and not self.state.directions:
            raise RuntimeError("There is nothing to save yet. Call trainer.validate(module, calibration_loader) first.")
        write_state(path, to_plain(self.state, settings))

    def load(self, path: Path, settings: Settings) -> None:
        stored = from_plain(read_state(path))
        if stored.folder is not None:
            raise ValueError(f"{path} is about saved masks. Use it with lightning-compass predict, or calibrate here.")
        if mismatch := stored.mismatch(settings):
            raise refusal(mismatch)
        self._start_afresh(stored)
        _warn_of_other_promise(stored, settings)

    def restore(self, stored: State, settings: Settings) -> None:
        restored = self.state.restored(stored, settings)
        if restored.calibration is self.state.calibration:
            self.state = restored
        else:
            self._start_afresh(restored)
            _warn_of_other_promise(stored, settings)

    def return_to_parent(self, trainer: Any, settings: Settings) -> None:
        if is_launched_worker(trainer):
            self._handoff.send({"state": to_plain(self.state, settings), "latest": encode(self._latest)})

    def __getstate__(self) -> dict[str, Any]:
        state = self.state
        return vars(self) | {"held_state": state, "placement": None, "last_results": None}

    def _start_afresh(self, state: State) -> None:
        self.state, self._latest, self._warned = state, Latest(), set()


def _warn_of_other_promise(stored: State, settings: Settings) -> None:
    old = {"alpha": stored.alpha, "joint": stored.joint, "confidence": stored.confidence}
    new = {"alpha": settings.alpha, "joint": settings.guarantee.joint, "confidence": settings.guarantee.confidence}
    if stored.calibration is not None and (changed := [key for key in old if old[key] != new[key]]):
        before, now = (", ".join(f"{key}={values[key]}" for key in changed) for values in (old, new))
        warn(
            f"The calibration was saved with {before}. This callback's own {now} applies; set it if you want the other."
        )
