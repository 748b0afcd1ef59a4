"""Finding mistakes on the first batches of a fit, which would otherwise come to light only after the last epoch.

On the automatic route this only watches the first training step, and adds no pass. ``segment=`` at a layer is tried on
one batch.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.measure.measurer import describe_wrong_dimensions
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.metrics.size import Size
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.fitting import try_segment
from lightning_compass.model.guards.modes import check_batch_norms
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.spacing import find_prediction_spacing
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.inputs.trees import leaves, tensors
from lightning_compass.model.isolation.profiling import check_profiler
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.layers import describe_idle_layer, find_layer, find_networks, has_step, has_weights
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.problems import ProblemError, warn
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.recipe import PREDICT_STEP, VALIDATION_STEP
from lightning_compass.trainer.standalone_loop import StandaloneLoop


class FirstBatches:
    """Checks the callback's settings against the module, its first training batch and its first validation batch."""

    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer = trainer
        self._settings = settings
        self._has_trained = False
        self._has_validated = False
        self._watching = ExitStack()
        self._batch: Batch | None = None
        self._output_shapes: list[tuple[int, ...]] = []
        self._networks: list[nn.Module] = []
        self._layer: nn.Module | None = None
        self._has_seen_layer = True

    @property
    def _module(self) -> nn.Module:
        return self._trainer.lightning_module

    @property
    def _follows_a_step(self) -> bool:
        """Whether the prediction will be what ``forward=`` or ``predict_step`` returns."""
        return self._settings.forward is not None or has_step(self._module, PREDICT_STEP)

    def start(self) -> None:
        """Check the module itself. This cannot be done in ``setup``, where it may not have built its network yet."""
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
        """Start checking the first training batch, unless it is a mixture from several loaders."""
        if self._has_trained:
            return
        self._has_trained = True
        if len(leaves(self._trainer.train_dataloader)) > 1:
            return
        if self._settings.segment is not None:
            self._try_segment(batch)
        elif tensors(batch):
            self._watch_step(batch)

    def _try_segment(self, batch: Any) -> None:
        """Try ``segment=`` if the end of fit will need it."""
        if self._settings.layer is not None:
            loop = StandaloneLoop(self._module, VALIDATION_STEP, self._settings)
            with loop.evaluating():
                try_segment(loop.model, self._settings, StatedBatch(batch))

    def _watch_step(self, batch: Any) -> None:
        """Note, during the coming training step, the shapes that the networks return and whether the layer runs."""
        layer = self._settings.layer
        self._batch = Batch(batch).snapshot()
        if layer == AUTO:
            self._batch.target(self._settings.target)  # this raises if the batch has no masks to choose by
        if _is_compiled(self._module):
            return

        self._networks = find_networks(self._module)
        watched = list(self._networks)
        if layer not in (None, AUTO):
            self._layer = find_layer(self._module, str(layer))
            self._has_seen_layer = False
            watched.append(self._layer)
        self._watching.enter_context(intercepting(self._note_call, forwards_of=watched))

    def after_training_step(self) -> None:
        """Judge what the first training step showed."""
        batch = self._batch
        if batch is None:
            return
        self._batch = None
        self.close()

        # Only a single output on the image's grid is certain to be the logits.
        image_shape = tuple(batch.main_tensor.shape)
        if len(self._output_shapes) == 1 and len(image_shape) > 3 and self._output_shapes[0][2:] == image_shape[2:]:
            self._check_output(batch, self._output_shapes[0])
        if not self._has_seen_layer:
            problem = describe_idle_layer(str(self._settings.layer))
            warn(f"If it runs in evaluation mode only, ignore this; otherwise: {problem}")

    def before_validation_step(self, values: Any) -> None:
        """Warn if the first validation batch lacks a spacing that a metric needs."""
        if self._has_validated:
            return
        self._has_validated = True
        if self._settings.segment is not None or not tensors(values):
            return
        batch = Batch(values)
        for metric in self._settings.every_metric.values():
            try:
                find_prediction_spacing(metric, batch, batch.main_tensor.shape[2:])
            except ValueError as error:
                warn(f"If the calibration data is like the validation data, trainer.validate will fail: {error}")
                break

    def close(self) -> None:
        self._watching.close()

    def _check_output(self, batch: Batch, shape: tuple[int, ...]) -> None:
        """Refuse metrics that could not read logits of this shape, ``(batch, channels, *spatial)``."""
        channels = shape[1]
        grid = shape[2:]
        settings = self._settings.with_default_metric(len(grid))
        is_volume = len(grid) == 3 and grid[2] > 1
        # A network that is trained on slices may still predict volumes, through a step or an inferer.
        has_steps = self._follows_a_step or has_step(self._module, VALIDATION_STEP)
        may_stack = has_steps or settings.case is not None or settings.inferer is not None
        stays_flat = len(grid) == 2 and not may_stack
        reads_these_logits = not self._follows_a_step or settings.layer is not None

        for name, metric in settings.every_metric.items():
            if (metric.spatial_dims == 2 and is_volume) or (metric.spatial_dims == 3 and stays_flat):
                raise ProblemError(describe_wrong_dimensions(name, shape))
            if reads_these_logits and channels > 1:
                for region in metric.regions:
                    region.channels(channels)  # this raises if the class has no channel
        if settings.layer == AUTO and settings.forward is None:
            _check_masks(batch, shape, settings)

    def _note_call(self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        self._has_seen_layer |= module is self._layer
        if module in self._networks and has_weights(module):
            self._output_shapes.append(tuple(output.shape) if isinstance(output, Tensor) else ())
        return output


def _check_masks(batch: Batch, shape: tuple[int, ...], settings: Settings) -> None:
    """Read the batch's true masks as ``layer="auto"`` will at the end of fit, so that any error comes now."""
    sizes = {}
    spacings: dict[str, PixelSpacing] = {}
    for name, metric in settings.metrics.items():
        if isinstance(metric, Size):
            sizes[name] = metric.for_training()
            spacings[name] = find_prediction_spacing(sizes[name], batch, shape[2:])
    if not sizes:
        return
    blank = LogitMap(torch.empty(shape, device="meta"))  # only its shape is read
    prediction = BatchPrediction(blank, blank, batch=batch, rows=slice(None))
    prediction.read_truths(batch.target(settings.target), len(batch), slice(None)).measure_truths(sizes, spacings)


def _is_compiled(module: nn.Module) -> bool:
    """Whether any part is compiled, by the marks of ``torch.compile``, ``Module.compile`` and Lightning."""
    marks = ("_orig_mod", "_compiled_call_impl", "_compiler_ctx")
    for submodule in module.modules():
        if any(getattr(submodule, mark, None) is not None for mark in marks):
            return True
    return False
