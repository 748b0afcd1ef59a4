"""The one way from a batch to the user's prediction, which calibration and prediction share."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.batches import IMAGE_KEYS, Batch
from lightning_compass.inputs.trees import cloned, replaced, tensors
from lightning_compass.network.interception import wrapping_calls
from lightning_compass.network.sandbox import sandboxed
from lightning_compass.steps.recipe import ASK_FOR_FORWARD, FORWARD, IMAGE, PREDICT_STEP, VALIDATION_STEP, Recipe

Forward = Callable[[Any, Any], Any]


@dataclass
class Host:
    """What the loop around the model provides: its precision, and the stage that a step expects to run in."""

    autocast: Callable[[], AbstractContextManager[Any]] = nullcontext
    stage_of: Callable[[str], AbstractContextManager[Any]] = lambda step: nullcontext()
    precision: str = "32-true"
    prepared_by: str = ""
    """The DataModule whose transfer hooks change the images, if one does."""
    batch_index: int = 0
    loader_index: int = 0


@dataclass
class Pipeline:
    module: nn.Module
    forward: Forward | None
    inferer: Callable[..., Any] | None
    host: Host
    recipe: Recipe = field(default_factory=Recipe)

    def __call__(self, batch: Batch) -> Any:
        with self.host.autocast():
            if self.recipe.rule == FORWARD:
                assert self.forward is not None
                return self.forward(self.module, batch.values)
            if self.recipe.rule == IMAGE:
                return self._on_image(batch)
            return self.step(PREDICT_STEP, batch) if self.recipe.rule == PREDICT_STEP else self._validation_call(batch)

    def guarded(self) -> AbstractContextManager[Any]:
        """To put around a run, which leaves the module as it was if it runs a step."""
        return nullcontext() if self.recipe.rule in (FORWARD, IMAGE) else sandboxed(self.module)

    def step(self, name: str, batch: Batch) -> Any:
        step, host = getattr(self.module, name), self.host
        parameters = inspect.signature(step).parameters
        kinds = [each.kind for each in parameters.values() if each.kind not in (each.VAR_KEYWORD, each.KEYWORD_ONLY)]
        takes = 2 if inspect.Parameter.VAR_POSITIONAL in kinds and len(kinds) < 3 else len(kinds)
        with host.stage_of(name):
            return step(*(batch.values, host.batch_index, host.loader_index)[:takes])

    def _on_image(self, batch: Batch) -> Any:
        if (image := batch.image) is None:
            raise ValueError(
                f"Cannot tell which part of the batch ({batch.describe()}) is the image. Put it first in a tuple, or "
                f"under one of the keys {IMAGE_KEYS}. Or: {ASK_FOR_FORWARD}"
            )
        network = self.recipe.find_network(self.module)
        dtype = next((each.dtype for each in self.module.parameters() if each.is_floating_point()), None)
        # Integers stay as they are: a network may scale them, and not floats.
        image = image.to(dtype) if dtype and image.is_floating_point() and image.dtype != dtype else image
        try:
            return network(image) if self.inferer is None else self.inferer(image, network)
        except (TypeError, RuntimeError) as error:
            if isinstance(error, torch.cuda.OutOfMemoryError):
                raise
            raise RuntimeError(f"Calling the model on the batch's image failed ({error}). {ASK_FOR_FORWARD}") from error

    def _validation_call(self, batch: Batch) -> Any:
        """Run ``validation_step`` as far as its call of the network, with a blank mask if the batch has none."""
        recipe = self.recipe
        outputs: list[Any] = []

        def on_call(_: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if len(outputs) != recipe.call:
                outputs.append(None)
                return forward(*args, **kwargs)
            given = next(each for each in tensors((args, kwargs)) if each.ndim > 2)

            def predict(image: Tensor) -> Any:
                own_args, own_kwargs = replaced((args, kwargs), given, image)
                return forward(*own_args, **own_kwargs)

            image = batch.main_tensor.to(given.dtype) if recipe.has_windows else given
            outputs.append(predict(image) if self.inferer is None else self.inferer(image, predict))
            if not recipe.must_finish:
                raise _Reached
            return forward(*args, **kwargs) if recipe.has_windows else cloned(outputs[-1])

        with wrapping_calls([recipe.find_network(self.module)], on_call, self.module), suppress(_Reached):
            self.step(VALIDATION_STEP, _with_blank_target(batch, recipe))
        if len(outputs) <= recipe.call:
            raise ValueError("validation_step no longer makes the call that was calibrated. Calibrate again.")
        return outputs[recipe.call]


class _Reached(BaseException):
    """Ends ``validation_step`` before its loss and its metrics."""


def _with_blank_target(batch: Batch, recipe: Recipe) -> Batch:
    values, image = batch.values, batch.main_tensor
    if not recipe.target_path or not recipe.image_path:
        return batch
    if isinstance(values, Tensor):
        values = [values] if recipe.fields else _nested(recipe.image_path, values)
    blank = _nested(recipe.target_path[1:], torch.zeros_like(image[:, :1]))
    key = recipe.target_path[0]
    if isinstance(values, Mapping):
        return Batch({key: blank, **values})
    if isinstance(key, int) and len(values) < recipe.fields:
        return Batch([*values[:key], blank, *values[key:]])
    return Batch(values)


def _nested(path: list[str | int], leaf: Tensor) -> Any:
    return {path[0]: _nested(path[1:], leaf)} if path else leaf
