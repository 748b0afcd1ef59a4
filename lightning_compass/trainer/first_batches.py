"""What the first batches of a fit reveal, so that a mistake does not wait for the last epoch.

The automatic route adds no pass for that. ``segment=`` at a layer is tried on one batch.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.measure.measurer import wrong_dimensions
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.size import Size
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.fitting import try_segment
from lightning_compass.model.guards.modes import check_batch_norms
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.spacing import prediction_spacing
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import leaves, tensors
from lightning_compass.model.isolation.profiling import check_profiler
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.layers import find_layer, has_step, has_weights, networks, never_runs
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.problems import ProblemError, warn
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.recipe import PREDICT_STEP, VALIDATION_STEP
from lightning_compass.trainer.standalone_loop import StandaloneLoop


class FirstBatches:
    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._settings = trainer, settings
        self._has_trained = self._has_validated = False
        self._watching = ExitStack()
        self._batch: Batch | None = None
        self._outputs: list[tuple[int, ...]] = []
        self._networks: list[nn.Module] = []
        self._layer: nn.Module | None = None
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
        if self._settings.layer is None or self._settings.segment is not None:
            return
        check_profiler()  # the end of fit runs the step
        if not self._follows_a_step and not has_step(self._module, VALIDATION_STEP):
            from lightning_compass.model.automatic import find_network

            find_network(RecipeDraft(), self._module)

    def before_training_step(self, batch: Any) -> None:
        is_first, self._has_trained = not self._has_trained, True
        if not is_first or len(leaves(self._trainer.train_dataloader)) > 1:
            return
        if self._settings.segment is not None:
            self._try_segment(batch)
        elif tensors(batch):
            self._watch_step(batch)

    def _try_segment(self, batch: Any) -> None:
        """Only if the end of fit will need it."""
        if self._settings.layer is not None:
            loader_pass = StandaloneLoop(self._module, VALIDATION_STEP, self._settings)
            with loader_pass.evaluating():
                try_segment(loader_pass.model, self._settings, StatedBatch(batch))

    def _watch_step(self, batch: Any) -> None:
        layer, self._batch = self._settings.layer, Batch(batch).snapshot()
        if layer == AUTO:
            self._batch.target(self._settings.target)
        if _is_compiled(self._module):
            return
        self._networks = networks(self._module)
        self._layer = None if layer in (None, AUTO) else find_layer(self._module, str(layer))
        self._has_seen_layer = self._layer is None
        watched = [*self._networks, *([] if self._layer is None else [self._layer])]
        self._watching.enter_context(intercepting(self._note_call, forwards_of=watched))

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
        if not is_first or self._settings.segment is not None or not tensors(values):
            return
        batch = Batch(values)
        for metric in self._settings.every_metric.values():
            try:
                prediction_spacing(metric, batch, batch.main_tensor.shape[2:])
            except ValueError as error:
                warn(f"If the calibration data is like the validation data, trainer.validate will fail: {error}")
                break

    def close(self) -> None:
        self._watching.close()

    def _check_output(self, batch: Batch, shape: tuple[int, ...]) -> None:
        channels, grid = shape[1], shape[2:]
        settings = self._settings.for_dims(len(grid))
        for name, metric in settings.every_metric.items():
            # A network that is trained on slices may still predict volumes, through a step or an inferer.
            has_steps = self._follows_a_step or has_step(self._module, VALIDATION_STEP)
            may_stack = has_steps or settings.case is not None or settings.inferer is not None
            is_volume = len(grid) == 3 and grid[2] > 1
            if (metric.spatial_dims == 2 and is_volume) or (
                metric.spatial_dims == 3 and len(grid) == 2 and not may_stack
            ):
                raise ProblemError(wrong_dimensions(name, shape))
            for region in metric.regions if not self._follows_a_step or settings.layer is not None else ():
                if channels > 1:
                    region.channels(channels)
        if settings.layer == AUTO and settings.forward is None:
            sizes = {name: each.for_training() for name, each in settings.metrics.items() if isinstance(each, Size)}
            spacings: dict[str, PixelSpacing] = {
                name: prediction_spacing(each, batch, grid) for name, each in sizes.items()
            }
            if sizes:
                blank = LogitMap(torch.empty(shape, device="meta"))  # only its shape is read
                prediction = BatchPrediction(blank, blank, batch=batch, rows=slice(None))
                prediction.read_truths(batch.target(settings.target), len(batch), slice(None)).truths(sizes, spacings)

    def _note_call(self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        self._has_seen_layer |= module is self._layer
        if module in self._networks and has_weights(module):
            self._outputs.append(tuple(output.shape) if isinstance(output, Tensor) else ())
        return output


def _is_compiled(module: nn.Module) -> bool:
    marks = ("_orig_mod", "_compiled_call_impl", "_compiler_ctx")
    return any(getattr(each, mark, None) is not None for each in module.modules() for mark in marks)
