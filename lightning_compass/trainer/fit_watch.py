"""What happens during and at the end of fit."""

from typing import Any

import torch

from lightning_compass.model.calibrating import DataHistory
from lightning_compass.model.guards.leakage import SeenCases
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import leaves
from lightning_compass.settings import Settings
from lightning_compass.store.recipe import VALIDATION_STEP
from lightning_compass.store.state import State
from lightning_compass.trainer.first_batches import FirstBatches
from lightning_compass.trainer.loops import find_loaders
from lightning_compass.trainer.ranks import gather
from lightning_compass.trainer.standalone_loop import StandaloneLoop
from lightning_compass.trainer.standalone_methods import fit_on_loaders


class FitWatch:
    """Runs no pass until the end. Before that it notes the cases that it meets, and checks the first batches."""

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._settings = trainer, settings
        self._trained_on = SeenCases(settings.case)
        # A monitor means that a checkpoint or the stopping point may be picked by the validation data.
        is_selecting = any(getattr(callback, "monitor", None) for callback in trainer.callbacks)
        self._selected_on = SeenCases(settings.case) if is_selecting else None
        self._batch_type = Batch if settings.segment is None else StatedBatch
        self.first_batches = FirstBatches(trainer, settings)

    def before_training_step(self, batch: Any) -> None:
        self._trained_on.note(self._batch_type(batch))
        self.first_batches.before_training_step(batch)

    def before_validation_step(self, batch: Any) -> None:
        if self._selected_on is not None:
            self._selected_on.note(self._batch_type(batch))
        self.first_batches.before_validation_step(batch)

    def note_seen_cases(self, state: State) -> None:
        state.trained_on = self._trained_on.added_to(state.trained_on)
        if self._selected_on is not None:
            state.selected_on = self._selected_on.added_to(state.selected_on)

    def finished(self, state: State, history: DataHistory) -> State:
        trainer, is_shared = self._trainer, self._trainer.world_size > 1
        self.note_seen_cases(state)
        seen = gather((state.trained_on, state.selected_on), is_shared)
        state.trained_on, state.selected_on = (torch.cat(each).unique() for each in zip(*seen, strict=True))
        training, loop = leaves(trainer.train_dataloader), trainer.fit_loop.epoch_loop.val_loop
        history.trained.note(training)
        if self._settings.layer is None or training[0] is None:
            return state
        validation = find_loaders(loop) if trainer.enable_validation else []
        limits = trainer.num_training_batches, (loop._max_batches or [torch.inf])[0]
        try:
            source = StandaloneLoop(trainer.lightning_module, VALIDATION_STEP, self._settings)
            return fit_on_loaders(
                state, self._settings, source, training, validation, history, is_shared, batch_limits=limits
            )
        except ValueError as error:
            advice = (
                "Training itself has finished: once this is mended, call compass.fit_directions(module, train_loader)."
            )
            raise ValueError(f"{error} {advice}") from error
