"""The callback's part in one validate, test or predict loop."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._warnings import warn
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import check_weighting_allowed
from lightning_compass.conformal.results import Evaluation
from lightning_compass.conformal.shift import check_same_function
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.fingerprints import weights_fingerprint
from lightning_compass.network.layers import find_layer
from lightning_compass.trainer import logs
from lightning_compass.trainer.leakage import TrainedCases, leaks
from lightning_compass.trainer.setup_checks import check_cases_are_independent, check_evaluation_mode
from lightning_compass.trainer.step_wrapper import StepWrapper, with_intervals
from lightning_compass.workflow.collectors import CalibrationCollector, Predictor, TestCollector
from lightning_compass.workflow.measuring import Measurer
from lightning_compass.workflow.ranks import gather, merged_cases
from lightning_compass.workflow.settings import AUTO, Settings, differences
from lightning_compass.workflow.state import State


class Loop:
    """Lives from ``setup`` to ``teardown``, since a rank with no batches runs none of the hooks between."""

    step: str

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._module, self.settings = trainer, trainer.lightning_module, settings
        self._watch: StepWrapper | None = None
        self._is_first_batch = True
        self.is_finished = False

    def start(self, state: State) -> None:
        self._state = state
        self._watch = StepWrapper(self._trainer, self.step, self._prepare(), self._after_step)

    def before_step(self, batch: Any, loader: int) -> None:
        if self._watch is None:
            return
        if self._is_first_batch:
            # Not earlier: a weight averaging callback swaps the weights after the loop has started.
            self._is_first_batch = False
            check_evaluation_mode(self._module)
            self._check_weights()
        self._watch.before(batch, loader)

    def close(self) -> None:
        if self._watch is not None:
            self._watch.close()

    def _prepare(self) -> Measurer:
        raise NotImplementedError

    def _check_weights(self) -> None:
        raise NotImplementedError

    def _after_step(self, batch: Batch, loader: int, output: Any) -> Any:
        raise NotImplementedError

    def _measurer(self, output_kind: str | None = None) -> Measurer:
        if self.settings.layer not in (None, AUTO):
            find_layer(self._module, str(self.settings.layer))  # a wrong name is the likelier cause of no directions
        directions = self._state.usable_directions(self.settings)
        return Measurer(
            self._module, self.settings, directions, self._trainer.precision_plugin.forward_context, output_kind
        )

    def _log(self, values: Iterable[tuple[str, Tensor]], is_on_every_rank: bool) -> None:
        # The ranks agree already. Syncing only quiets Lightning's advice to do so.
        for key, value in values if self._watch is not None else ():
            self._module.log(key, float(value), sync_dist=is_on_every_rank, add_dataloader_idx=False)


class CalibrationLoop(Loop):
    step = "validation_step"
    _collector: CalibrationCollector | None = None

    def finish(self, state: State, trained_cases: TrainedCases) -> Calibration | None:
        self.is_finished = True
        trainer = self._trainer
        collector = self._collector or CalibrationCollector(
            Measurer(self._module, self.settings, {}, torch.no_grad), []
        )
        with torch.inference_mode(False):
            calibration, is_on_every_rank = collector.calibration(trainer.world_size > 1, str(trainer.precision))
        if calibration is None:
            warn("trainer.validate met no cases, so nothing was calibrated. Check the loader and limit_val_batches.")
            return None
        loaders = _loaders(trainer.validate_loop)
        shares_dataset = trained_cases.overlap(loaders)
        calibration.notes += leaks(calibration.fingerprints, state.trained_on, state.selected_on, shares_dataset)
        calibration.notes += self._cut_short(loaders, len(calibration.groups))
        self._log(logs.calibration_logs(calibration, self.settings), is_on_every_rank)
        return calibration

    def _prepare(self) -> Measurer:
        self._collector = CalibrationCollector(self._measurer(), _loaders(self._trainer.validate_loop))
        check_cases_are_independent(self._module)
        return self._collector.measurer

    def _check_weights(self) -> None:
        assert self._collector is not None
        self._collector.weights_fingerprint = weights_fingerprint(self._module)

    def _after_step(self, batch: Batch, loader: int, output: Any) -> Any:
        assert self._collector is not None
        self._collector.add(batch, loader)
        return output

    def _cut_short(self, loaders: list[Any], cases: int) -> Iterator[str]:
        loop = self._trainer.validate_loop
        for loader, limit in zip(loaders, loop.max_batches, strict=False):
            if limit < _length(loader) and loop.batch_progress.current.ready >= limit:
                yield (
                    f"limit_val_batches or fast_dev_run cut the calibration short, at {cases} cases. Unless the loader "
                    "is in random order they may not be typical. Calibrate with a Trainer that has no such limit."
                )
                return


class PredictionLoop(Loop):
    step = "predict_step"

    def _prepare(self) -> Measurer:
        self._calibration = checked_calibration(self._state, self.settings)
        conditions = self.settings.conditions(str(self._trainer.precision))
        if changes := differences(self._calibration.conditions, conditions):
            warn(f"The calibration was made under other conditions ({changes}). If the logits differ, calibrate again.")
        self._predictor = Predictor(self._measurer(self._calibration.output_kind), self._calibration)
        return self._predictor.measurer

    def _check_weights(self) -> None:
        check_weights(self._calibration, self._module)

    def _after_step(self, batch: Batch, loader: int, output: Any) -> Any:
        return with_intervals(output, self._predictor.intervals(batch))


class TestLoop(PredictionLoop):
    step = "test_step"
    _collector: TestCollector | None = None

    def start(self, state: State) -> None:
        if state.calibration is None:
            warn("The callback is not calibrated, so this test logs no coverage. Call trainer.validate first.")
        else:
            super().start(state)

    def finish(self, state: State) -> dict[str, Evaluation]:
        self.is_finished = True
        if state.calibration is None:
            return {}
        ranks = gather({} if self._collector is None else self._collector.own_cases(), self._trainer.world_size > 1)
        with torch.inference_mode(False):
            cases = merged_cases(ranks)
        evaluations = logs.evaluations(cases, self.settings) if cases else {}
        if evaluations:
            self._log(logs.test_logs(evaluations, cases, self.settings.guarantee.joint), all(ranks))
            logs.log_figures(self._trainer, evaluations)
        return evaluations

    def _prepare(self) -> Measurer:
        measurer = super()._prepare()
        self._collector = TestCollector(self._predictor, _loaders(self._trainer.test_loop))
        return measurer

    def _after_step(self, batch: Batch, loader: int, output: Any) -> Any:
        assert self._collector is not None
        self._collector.add(batch, loader)
        return output


def checked_calibration(state: State, settings: Settings) -> Calibration:
    calibration = state.usable_calibration(settings)
    if calibration.weighting is not None:
        check_weighting_allowed(settings.guarantee)
        check_same_function(calibration, settings.shift)
    return calibration


def check_weights(calibration: Calibration, module: nn.Module) -> None:
    if weights_fingerprint(module) != calibration.weights_fingerprint:
        raise RuntimeError(
            "The calibration belongs to other weights, so its intervals would be invalid. Load the weights that were "
            "calibrated (the averaged ones, if a callback averages them; in the same precision), or run "
            "trainer.validate again."
        )


def _loaders(loop: Any) -> list[Any]:
    # After a fit, trainer.val_dataloaders gives the fit's loaders even inside trainer.validate.
    return [] if loop._combined_loader is None else list(loop._combined_loader.flattened)


def _length(loader: Any) -> float:
    try:
        return len(loader) if isinstance(loader, Sized) else torch.inf
    except TypeError:  # a DataLoader over a stream
        return torch.inf
