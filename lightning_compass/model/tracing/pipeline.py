"""The one way from a batch to the user's prediction, which calibration and prediction share."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.model.host import BATCH_HOOK, Host, call_with_indices, find_user_hook
from lightning_compass.model.inputs.batches import IMAGE_KEYS, Batch
from lightning_compass.model.inputs.trees import attribute_names, cloned, replaced, replaced_at, tensors
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.recipe import ASK_FOR_SEGMENT, find_network
from lightning_compass.store.recipe import FORWARD, IMAGE, PREDICT_STEP, VALIDATION_STEP

Forward = Callable[[Any, Any], Any]


@dataclass
class Pipeline:
    forward: Forward | None
    inferer: Callable[..., Any] | None
    host: Host

    def __call__(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        with self.host.autocast():
            if recipe.rule == FORWARD:
                assert self.forward is not None
                return self.forward(module, batch.values)
            if recipe.rule == IMAGE:
                return self._on_image(recipe, module, batch)
            if recipe.rule in (PREDICT_STEP, VALIDATION_STEP):
                return self._step(module, recipe.rule, batch)
            return self._validation_call(recipe, module, batch)

    def start_batch(self, module: nn.Module, batch: Batch) -> None:
        """On a copy of the module. In a real prediction the hook has had its turn with the batch already."""
        if (hook := find_user_hook(module, BATCH_HOOK)) is not None:
            with self.host.stage_of(module, PREDICT_STEP):
                call_with_indices(hook, self.host, cloned(batch.values) if self.host.is_predicting else batch.values)

    def _step(self, module: nn.Module, name: str, batch: Batch) -> Any:
        with self.host.stage_of(module, name):
            return call_with_indices(getattr(module, name), self.host, batch.values)

    def _on_image(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        if (image := batch.image) is None:
            raise ValueError(
                f"Cannot tell which part of the batch ({batch.describe()}) is the image. Put it first in a tuple, or "
                f"under one of the keys {IMAGE_KEYS}. Or: {ASK_FOR_SEGMENT}"
            )
        network = find_network(recipe, module)
        dtype = next((each.dtype for each in module.parameters() if each.is_floating_point()), None)
        # Integers stay as they are: a network may scale them, and not floats.
        image = image.to(dtype) if dtype and image.is_floating_point() and image.dtype != dtype else image
        try:
            return network(image) if self.inferer is None else self.inferer(image, network)
        except (TypeError, RuntimeError) as error:
            raise_if_fatal(error)
            raise RuntimeError(f"Calling the model on the batch's image failed ({error}). {ASK_FOR_SEGMENT}") from error

    def _validation_call(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        """Run ``validation_step`` as far as its call of the network, which goes through the inferer if there is one."""
        network, outputs = find_network(recipe, module), list[Any]()
        network = getattr(network, "_orig_mod", network)

        def on_call(called: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if called is not network:
                return forward(*args, **kwargs)
            if len(outputs) != recipe.call:
                outputs.append(None)
                return forward(*args, **kwargs)
            given = next(each for each in tensors((args, kwargs)) if each.ndim > 2)

            def predict(image: Tensor) -> Any:
                own_args, own_kwargs = replaced((args, kwargs), given, image)
                return forward(*own_args, **own_kwargs)

            image = batch.main_tensor.to(given.dtype) if recipe.has_windows else given
            outputs.append(predict(image) if self.inferer is None else self.inferer(image, predict))
            raise _ReachedCall

        with intercepting(on_call, forwards_of=[network]), suppress(_ReachedCall):
            self._step(module, VALIDATION_STEP, batch)
        if len(outputs) <= recipe.call:
            raise ValueError("validation_step no longer makes the call that was calibrated. Calibrate again.")
        return outputs[recipe.call]


class _ReachedCall(BaseException):
    """Ends ``validation_step`` before its loss and its metrics."""


def with_a_mask(batch: Batch, recipe: RecipeDraft) -> Batch:
    """An unlabelled batch gets a blank mask where the calibration's had theirs, for ``validation_step`` to read."""
    values = batch.values
    if not recipe.target_path or not recipe.image_path:
        return batch
    if isinstance(values, Tensor):
        values = [values] if recipe.batch_fields else _nested(recipe.image_path, values)
    key = recipe.target_path[0]
    if isinstance(values, Mapping) and key not in values:
        values = {**values, key: _nested(recipe.target_path[1:], blank_mask(batch, recipe))}
    elif isinstance(values, list | tuple) and isinstance(key, int) and len(values) < recipe.batch_fields:
        values = [*values[:key], _nested(recipe.target_path[1:], blank_mask(batch, recipe)), *values[key:]]
    elif attribute_names(values) and getattr(values, str(key), None) is None:
        values = replaced_at(values, (key,), _nested(recipe.target_path[1:], blank_mask(batch, recipe)))
    return Batch(values).knowing_image(recipe.image_path) if values is not batch.values else batch


def blank_mask(batch: Batch, recipe: RecipeDraft) -> Tensor:
    image, form = batch.main_tensor, recipe.mask_form
    if form is None:
        return torch.zeros_like(image[:, :1])
    return image.new_zeros((len(image), *form.before, *batch.grid, *form.after), dtype=getattr(torch, form.dtype))


def _nested(path: list[str | int], leaf: Tensor) -> Any:
    return {path[0]: _nested(path[1:], leaf)} if path else leaf
