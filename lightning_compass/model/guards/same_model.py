"""Making sure that a loop runs the model that was calibrated, since any other would get invalid intervals.

The weights are compared before the first batch, and the pipeline once that batch has been measured. A module that has
passed is remembered, so that serving one scan after another does not repeat the checks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.fold_networks import check_fold_networks
from lightning_compass.model.guards.same_pipeline import check_custom_metrics
from lightning_compass.model.guards.weights import check_weights
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.source import FunctionChecks, StepRun
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour
from lightning_compass.store.state import State


@dataclass
class _CleanRecord:
    """The record of one module that passed the checks.

    Attributes:
        subjects: The calibration and the functions that the checks were about.
        appearance: What could be seen of the module at the time.
        learned: What the source found out about the module, which its successor need not find again.
    """

    subjects: list[Any]
    appearance: list[Any]
    learned: Any


class PassedChecks:
    """The modules that have passed, which the callback keeps from one loop to the next without keeping them alive."""

    def __init__(self) -> None:
        self._by_module: WeakKeyDictionary[nn.Module, _CleanRecord] = WeakKeyDictionary()

    def recall(self, module: nn.Module, subjects: list[Any], appearance: list[Any]) -> _CleanRecord | None:
        """Return the module's record, if it looks as it did and the subjects are the very same objects."""
        record = self._by_module.get(module)
        if record is None or record.appearance != appearance:
            return None
        if list(map(id, record.subjects)) != list(map(id, subjects)):
            return None
        return record

    def remember(self, module: nn.Module, record: _CleanRecord) -> None:
        self._by_module[module] = record

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PassedChecks, ()  # a copy of the callback checks its modules anew


def no_network_error(what: str) -> ValueError:
    """Build the error for a calibration that did not come from the callback. ``what`` names it."""
    return ValueError(
        f"{what} was made from saved masks or arrays, so it has no fingerprint of the network's weights, and cannot "
        "serve the callback. Use it with Calibrator.load or lightning-compass predict, or run trainer.validate."
    )


def require_behaviour(state: State) -> Behaviour:
    """Return what the calibration recorded of its network, and refuse one that had none."""
    if state.behaviour is None:
        raise no_network_error("The calibration")
    return state.behaviour


class SameModelGuard:
    """Compares one loop's model with the calibrated one.

    Args:
        model: The user's module.
        settings: The callback's arguments.
        state: The state with the calibration.
        checks: The source's own checks, which can run the module.
        passed: The modules that passed in earlier loops.
    """

    def __init__(
        self, model: Model, settings: Settings, state: State, checks: FunctionChecks, passed: PassedChecks
    ) -> None:
        self._model = model
        self._metrics = settings.metrics
        self._fingerprint = state.usable_calibration(settings).weights_fingerprint
        self._behaviour = require_behaviour(state)
        self._checks = checks
        self._passed = passed
        metric_functions = [getattr(metric, "function", None) for metric in settings.metrics.values()]
        self._subjects = [self._behaviour, settings.forward, settings.inferer, *metric_functions]
        # This is set between the check of the weights and that of the pipeline.
        self._appearance_to_check: list[Any] | None = None
        self._warnings: dict[str, str] = {}

    @property
    def problems(self) -> list[Problem]:
        """The differences that may be harmless, which are warnings and not errors."""
        return [Problem(warning) for warning in self._warnings.values()]

    def check_weights(self) -> None:
        """Before the first batch, refuse other weights or another custom metric."""
        self._checks.check_module()
        appearance = self._checks.read_appearance()
        record = self._passed.recall(self._model.module, self._subjects, appearance)
        if record is not None:
            self._checks.reuse(record.learned)
            return

        if self._behaviour.fold_networks:
            check_fold_networks(self._behaviour.fold_networks, self._model.origin)
        else:
            check_weights(self._fingerprint, self._behaviour, self._model.origin)
        check_custom_metrics(self._metrics, self._behaviour)
        self._appearance_to_check = appearance

    def check_batch(self, batch: Batch, step_run: StepRun | None, predictions: Sequence[BatchPrediction]) -> None:
        """After a batch has been measured, refuse another pipeline, and note what only suggests one."""
        if self._appearance_to_check is not None:
            warning = self._checks.check_same_function(batch, self._behaviour)
            if warning:
                self._warnings["synthetic_case"] = warning
            else:
                record = _CleanRecord(self._subjects, self._appearance_to_check, self._checks.learned)
                self._passed.remember(self._model.module, record)
            self._appearance_to_check = None

        doubts = self._checks.find_doubts(self._behaviour, step_run, predictions)
        self._warnings = doubts | self._warnings  # the first warning on a subject stays
