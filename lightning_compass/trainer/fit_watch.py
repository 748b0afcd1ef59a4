"""The callback's part in ``fit``, which must not slow the training or change it.

While training runs it only notes which cases it meets, so that they can be recognised if they turn up in calibration.
The directions are learned once, at the end.
"""

from typing import Any

import torch

from lightning_compass.model.guards.leakage import SeenCases
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import leaves
from lightning_compass.model.pooling import DataHistory
from lightning_compass.settings import Settings
from lightning_compass.store.recipe import VALIDATION_STEP
from lightning_compass.store.state import State
from lightning_compass.trainer.first_batches import FirstBatches
from lightning_compass.trainer.loops import find_loaders
from lightning_compass.trainer.ranks import gather
from lightning_compass.trainer.standalone_loop import StandaloneLoop
from lightning_compass.trainer.standalone_methods import fit_on_loaders


class FitWatch:
    """Lives for one ``fit``. It notes the cases, checks the first batches, and at the end learns the directions."""

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer = trainer
        self._settings = settings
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
        """Add the cases that this rank has met so far to the state."""
        state.trained_on = self._trained_on.add_to(state.trained_on)
        if self._selected_on is not None:
            state.selected_on = self._selected_on.add_to(state.selected_on)

    def finish(self, state: State, history: DataHistory) -> State:
        """Return the state with every rank's seen cases and, if there is a layer, with its directions."""
        trainer = self._trainer
        is_shared = trainer.world_size > 1
        self.note_seen_cases(state)
        seen_by_rank = gather((state.trained_on, state.selected_on), is_shared)
        state.trained_on = torch.cat([trained_on for trained_on, _ in seen_by_rank]).unique()
        state.selected_on = torch.cat([selected_on for _, selected_on in seen_by_rank]).unique()

        training = leaves(trainer.train_dataloader)
        history.trained.note(training)
        if self._settings.layer is None or training[0] is None:
            return state

        validation_loop = trainer.fit_loop.epoch_loop.val_loop
        validation = find_loaders(validation_loop) if trainer.enable_validation else []
        validation_limits = validation_loop._max_batches or [torch.inf]
        limits = (trainer.num_training_batches, validation_limits[0])
        try:
            loop = StandaloneLoop(trainer.lightning_module, VALIDATION_STEP, self._settings)
            return fit_on_loaders(
                state, self._settings, loop, training, validation, history, is_shared, batch_limits=limits
            )
        except ValueError as error:
            advice = (
                "Training itself has finished: once this is mended, call compass.fit_directions(module, train_loader)."
            )
            raise ValueError(f"{error} {advice}") from error
