"""What the first batches of a fit reveal, so that a mistake does not wait for the last epoch. No pass is added."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn

from lightning_compass._warnings import warn
from lightning_compass.guards.weights import check_batch_norms
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.spacing import PixelSpacing, prediction_spacing
from lightning_compass.inputs.trees import leaves, tensors
from lightning_compass.inputs.truth import TruthReader
from lightning_compass.measurement.measurer import Model, make_observer, wrong_dimensions
from lightning_compass.metrics.size import Size
from lightning_compass.network.interception import Patch, wrapping
from lightning_compass.network.layers import find_layer, has_step, networks, never_runs
from lightning_compass.state.settings import AUTO, Settings
from lightning_compass.steps.pipeline import Host
from lightning_compass.steps.recipe import PREDICT_STEP, VALIDATION_STEP, Recipe


class FirstBatches:
    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._settings = trainer, settings
        self._has_trained = self._has_validated = False
        self._watching = ExitStack()
        self._batch: Batch | None = None
        self._outputs: list[tuple[int, ...]] = []
        self._has_seen_layer = True

    @property
    def _module(self) -> nn.Module:
        return self._trainer.lightning_module

    @property
    def _follows_a_step(self) -> bool:
        return self._settings.forward is not None or has_step(self._module, PREDICT_STEP)

    def start(self) -> None:
        """Not in ``setup``, where the module may not have built its network yet."""
        check_batch_norms(self._module)
        if self._settings.layer not in (None, AUTO):
            find_layer(self._module, str(self._settings.layer))
        if (
            self._settings.layer is not None
            and not self._follows_a_step
            and not has_step(self._module, VALIDATION_STEP)
        ):
            Recipe().find_network(self._module)

    def before_training_step(self, batch: Any) -> None:
        is_first, self._has_trained = not self._has_trained, True
        if not is_first or len(leaves(self._trainer.train_dataloader)) > 1 or not tensors(batch):
            return
        layer, self._batch = self._settings.layer, Batch(batch).snapshot()
        if layer == AUTO:
            self._batch.target(self._settings.target)
        if _is_compiled(self._module):
            return
        self._watching.enter_context(wrapping(networks(self._module), self._note_output))
        if layer not in (None, AUTO):
            self._has_seen_layer = False
            self._watching.enter_context(wrapping([find_layer(self._module, str(layer))], self._note_layer))

    def after_training_step(self) -> None:
        if self._batch is None:
            return
        batch, self._batch = self._batch, None
        self.close()
        image = tuple(batch.main_tensor.shape)
        if len(self._outputs) == 1 and len(image) > 3 and self._outputs[0][2:] == image[2:]:
            self._check_output(batch, self._outputs[0])
        if not self._has_seen_layer:
            warn(f"If it runs in evaluation mode only, ignore this; otherwise: {never_runs(str(self._settings.layer))}")

    def before_validation_step(self, values: Any) -> None:
        is_first, self._has_validated = not self._has_validated, True
        if not is_first or not tensors(values):
            return
        batch = Batch(values)
        for metric in self._settings.metrics.values():
            try:
                prediction_spacing(metric, batch, batch.main_tensor.shape[2:])
            except ValueError as error:
                warn(f"If the calibration data is like the validation data, trainer.validate will fail: {error}")
                break
        if not self._follows_a_step and not _is_compiled(self._module):
            self._watching.callback(Patch(self._trainer.strategy, VALIDATION_STEP, self._watch_validation).remove)

    def close(self) -> None:
        self._watching.close()

    def _watch_validation(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """With no ``predict_step``, this is the step that calibration will have to follow."""
        self.close()
        batch = Batch(args[0])
        observer = make_observer(Model(self._module, Host()), self._settings, Recipe())
        with observer.watching(VALIDATION_STEP, batch) as run:
            output = step(*args, **kwargs)
        has_inferer = self._settings.inferer is not None
        observer.recipe.follow_validation_step(self._module, batch, run.entries, run.stitches_windows, has_inferer)
        return output

    def _check_output(self, batch: Batch, shape: tuple[int, ...]) -> None:
        channels, grid = shape[1], shape[2:]
        settings = self._settings.for_dims(len(grid))
        for name, metric in settings.metrics.items():
            # A network that is trained on slices may still predict volumes, through a step or an inferer.
            may_stack = self._follows_a_step or settings.case is not None or settings.inferer is not None
            is_volume = len(grid) == 3 and grid[2] > 1
            if (metric.spatial_dims == 2 and is_volume) or (
                metric.spatial_dims == 3 and len(grid) == 2 and not may_stack
            ):
                raise ValueError(wrong_dimensions(name, shape))
            for region in metric.regions if not self._follows_a_step or settings.layer is not None else ():
                if channels > 1:
                    region.channels(channels)
        if settings.layer == AUTO and settings.forward is None:
            sizes = {name: each.as_count() for name, each in settings.metrics.items() if isinstance(each, Size)}
            spacings: dict[str, PixelSpacing] = {
                name: prediction_spacing(each, batch, grid) for name, each in sizes.items()
            }
            if sizes:
                TruthReader(batch, settings.target, channels, grid).truths(sizes, spacings, slice(None))

    def _note_output(self, network: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        if next(network.parameters(), None) is not None:
            self._outputs.append(tuple(output.shape) if isinstance(output, Tensor) else ())
        return output

    def _note_layer(self, _: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._has_seen_layer = True
        return forward(*args, **kwargs)


def _is_compiled(module: nn.Module) -> bool:
    marks = ("_orig_mod", "_compiled_call_impl", "_compiler_ctx")
    return any(getattr(each, mark, None) is not None for each in module.modules() for mark in marks)
