"""What happens during and at the end of fit."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_compass._warnings import warn
from lightning_compass.inputs.batches import Batch, default_target
from lightning_compass.inputs.trees import leaves
from lightning_compass.network.layers import find_layer, never_runs
from lightning_compass.network.patching import Patch
from lightning_compass.network.pipeline import Pipeline
from lightning_compass.trainer.layer_choice import choose_layer
from lightning_compass.trainer.leakage import SeenImages, TrainedCases, selects_on_validation
from lightning_compass.trainer.loader_pass import LoaderPass, TrainingSample
from lightning_compass.trainer.setup_checks import check_cases_are_independent
from lightning_compass.trainer.training_pass import training_pass
from lightning_compass.workflow.ranks import first_ranks_buffers, gather
from lightning_compass.workflow.settings import AUTO, Settings
from lightning_compass.workflow.state import State

MAX_SAMPLES = 512


def with_directions(state: State, module: nn.Module, sample: TrainingSample, settings: Settings) -> State:
    """The state with new directions, and without the calibration that rested on the old ones."""
    loop = LoaderPass(module)
    module = loop.module
    with loop.evaluating(), first_ranks_buffers(module, sample.is_shared):
        if settings.layer == AUTO:
            summary, ranking, directions = choose_layer(module, loop, sample, settings)
        else:
            summary = training_pass(module, loop, sample, settings, [] if settings.layer is None else [settings.layer])
            ranking, directions = [], summary.required_directions(settings.layer, settings.n_components)
    return replace(
        state,
        fitted_with=settings.for_directions(),
        directions=directions,
        ranking=ranking,
        trained_on=torch.cat([state.trained_on, *summary.fingerprints]).unique(),
        calibration=None,
    )


class FitWatch:
    """Runs no pass until the end. Before that it notes images, and looks for what would spoil the pass at the end."""

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._settings = trainer, settings
        self._trained_on = SeenImages()
        self._selected_on = SeenImages() if selects_on_validation(trainer) else None
        self._is_first_batch = True
        self._unseen_layer: Patch | None = None

    def start(self) -> None:
        """Not in ``setup``, where the module may not have built its network yet."""
        module, layer = self._trainer.lightning_module, self._settings.layer
        check_cases_are_independent(module)
        if layer is not None:
            Pipeline(module, self._settings.forward)
        if layer is not None and layer != AUTO:
            find_layer(module, layer)

    def before_training_step(self, state: State, batch: Any) -> None:
        state.calibration = None  # the weights are about to change
        state.trained_on = self._trained_on.added_to(state.trained_on, batch)
        if self._is_first_batch and self._settings.layer is not None:
            self._check_first_batch(batch)
        self._is_first_batch = False

    def after_training_step(self) -> None:
        if self._unseen_layer is not None:
            self.close()
            warn(f"If it runs in evaluation mode only, ignore this; otherwise: {never_runs(str(self._settings.layer))}")

    def before_validation_step(self, state: State, batch: Any) -> None:
        if self._selected_on is not None:
            state.selected_on = self._selected_on.added_to(state.selected_on, batch)

    def finished(self, state: State, trained_cases: TrainedCases) -> State:
        trainer, is_shared = self._trainer, self._trainer.world_size > 1
        seen = gather((state.trained_on, state.selected_on), is_shared)
        state.trained_on, state.selected_on = (torch.cat(each).unique() for each in zip(*seen, strict=True))
        trained_cases.note(leaves(trainer.train_dataloader))
        loader = leaves(trainer.train_dataloader)[0]
        if self._settings.layer is None or loader is None:
            return state
        sample = TrainingSample(loader, MAX_SAMPLES, is_shared, trainer.num_training_batches)
        try:
            return with_directions(state, trainer.lightning_module, sample, self._settings)
        except ValueError as error:
            advice = (
                "Training itself has finished: once this is mended, call compass.fit_directions(module, train_loader)."
            )
            raise ValueError(f"{error} {advice}") from error

    def close(self) -> None:
        if self._unseen_layer is not None:
            self._unseen_layer.remove()
            self._unseen_layer = None

    def _check_first_batch(self, batch: Any) -> None:
        module, layer = self._trainer.lightning_module, self._settings.layer
        if len(leaves(self._trainer.train_dataloader)) > 1:
            return
        Pipeline(module, self._settings.forward).check(Batch(batch))
        if layer == AUTO:
            (self._settings.target or default_target)(batch)
        elif layer is not None and not _is_compiled(module):
            self._unseen_layer = Patch(find_layer(module, layer), "forward", self._see_layer)

    def _see_layer(self, forward: Any, *args: Any, **kwargs: Any) -> Any:
        self.close()
        return forward(*args, **kwargs)


def _is_compiled(module: nn.Module) -> bool:
    marks = ("_orig_mod", "_compiled_call_impl", "_compiler_ctx")
    return any(getattr(each, mark, None) is not None for each in module.modules() for mark in marks)
