"""Calling the user's code that a recipe's rule names.

Calibration and prediction must get their predictions in the same way, so every run that the callback makes itself goes
through `Pipeline`. It only makes the call. Watching it, and keeping it from doing harm, is up to `runner.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.model.host import BATCH_HOOK, Host, call_with_indices, find_user_hook
from lightning_compass.model.inputs.batches import IMAGE_KEYS, Batch
from lightning_compass.model.inputs.trees import clone_tree, replace_tensor, tensors
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.layers import find_networks, has_forward, has_step, named_layers
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.watching import unwrap_compiled
from lightning_compass.store.recipe import (
    FORWARD,
    IMAGE,
    LAST,
    PREDICT_STEP,
    SEGMENT_LINE,
    VALIDATION_CALL,
    VALIDATION_STEP,
    LogitsLocation,
)

ASK_FOR_SEGMENT = f"State the prediction, as in {SEGMENT_LINE}."
"""The remedy at the end of most messages about a step that cannot be followed."""
PREDICTING_RULES = (FORWARD, PREDICT_STEP)
"""The rules whose code the user wrote to return a prediction, which may be a post-processed mask."""
VALIDATION_RULES = (VALIDATION_STEP, VALIDATION_CALL)
"""The rules that run ``validation_step``, which expects a true mask in its batch."""


class _ReachedCall(BaseException):
    """Ends ``validation_step`` before its loss and its metrics, in the same way as `ReachedBinarisation`."""


@dataclass
class Pipeline:
    """The way from a batch to the user's prediction, under any rule.

    Attributes:
        forward: The user's ``forward=``, which takes the module and the batch.
        inferer: The user's ``inferer=``, which takes the image and the network.
        host: What the running loop provides.
    """

    forward: Callable[[Any, Any], Any] | None
    inferer: Callable[..., Any] | None
    host: Host

    def run(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        """Run the code of the recipe's rule in the loop's precision, and return its output."""
        with self.host.autocast():
            if recipe.rule == FORWARD:
                assert self.forward is not None
                return self.forward(module, batch.values)
            if recipe.rule == IMAGE:
                return self._run_on_image(recipe, module, batch)
            if recipe.rule in (PREDICT_STEP, VALIDATION_STEP):
                return self._run_step(module, recipe.rule, batch)
            return self._run_validation_call(recipe, module, batch)

    def run_batch_hook(self, module: nn.Module, batch: Batch) -> None:
        """Run ``on_predict_batch_start`` on a copy of the module, as Lightning would before the step."""
        hook = find_user_hook(module, BATCH_HOOK)
        if hook is None:
            return
        with self.host.stage_of(module, PREDICT_STEP):
            values = batch.values
            if self.host.is_predicting:  # the real hook has had its turn with the batch, and must not change it twice
                values = clone_tree(values)
            call_with_indices(hook, self.host, values)

    def _run_step(self, module: nn.Module, name: str, batch: Batch) -> Any:
        with self.host.stage_of(module, name):
            return call_with_indices(getattr(module, name), self.host, batch.values)

    def _run_on_image(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        """Call the network on the batch's image, through the inferer if there is one."""
        image = batch.image
        if image is None:
            raise ValueError(
                f"Cannot tell which part of the batch ({batch.describe()}) is the image. Put it first in a tuple, or "
                f"under one of the keys {IMAGE_KEYS}. Or: {ASK_FOR_SEGMENT}"
            )
        network = find_network(recipe, module)
        image = _cast_like_weights(image, module)
        try:
            if self.inferer is None:
                return network(image)
            return self.inferer(image, network)
        except (TypeError, RuntimeError) as error:
            raise_if_fatal(error)
            raise RuntimeError(f"Calling the model on the batch's image failed ({error}). {ASK_FOR_SEGMENT}") from error

    def _run_validation_call(self, recipe: RecipeDraft, module: nn.Module, batch: Batch) -> Any:
        """Run ``validation_step`` as far as its call of the network, which goes through the inferer if there is one."""
        network = unwrap_compiled(find_network(recipe, module))
        outputs: list[Any] = []  # with None for each call before the wanted one

        def on_call(called: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if called is not network:
                return forward(*args, **kwargs)
            if len(outputs) != recipe.call:
                outputs.append(None)
                return forward(*args, **kwargs)
            given_image = next(tensor for tensor in tensors((args, kwargs)) if tensor.ndim > 2)

            def predict(image: Tensor) -> Any:
                new_args, new_kwargs = replace_tensor((args, kwargs), given_image, image)
                return forward(*new_args, **new_kwargs)

            image = given_image
            if recipe.has_windows:  # the step has given the network only its first window
                image = batch.main_tensor.to(given_image.dtype)
            if self.inferer is None:
                outputs.append(predict(image))
            else:
                outputs.append(self.inferer(image, predict))
            raise _ReachedCall

        with intercepting(on_call, forwards_of=[network]), suppress(_ReachedCall):
            self._run_step(module, VALIDATION_STEP, batch)
        if len(outputs) <= recipe.call:
            raise ValueError("validation_step no longer makes the call that was calibrated. Calibrate again.")
        return outputs[recipe.call]


def _cast_like_weights(image: Tensor, module: nn.Module) -> Tensor:
    """Give a float image the dtype of the module's weights. Integers stay: a network may scale them, and not floats."""
    for parameter in module.parameters():
        if parameter.is_floating_point():
            if image.is_floating_point() and image.dtype != parameter.dtype:
                return image.to(parameter.dtype)
            break
    return image


def find_network(recipe: RecipeDraft, module: nn.Module) -> nn.Module:
    """Return the submodule that the recipe names, or else the module if it has a ``forward``, or its only network."""
    if recipe.network:
        layers = named_layers(module)
        if recipe.network not in layers:
            raise ValueError(f"The calibration ran {recipe.network!r}, which this module lacks. Calibrate again.")
        return layers[recipe.network]
    if has_forward(module):
        return module
    candidates = find_networks(module)
    if len(candidates) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method, and {len(candidates)} submodules that could be the "
            f"network. {ASK_FOR_SEGMENT}"
        )
    return candidates[0]


def adapt_recipe_to_module(recipe: RecipeDraft, module: nn.Module) -> RecipeDraft:
    """Adapt the recipe of pooled folds to the module that predicts with them.

    That module may average the folds' networks in code of its own. So it may have other steps than a fold had, and
    whether its output holds logits or probabilities is learned anew.
    """
    has_network = not recipe.network or recipe.network in named_layers(module)
    rule = _choose_rule_for_module(recipe, module, has_network)
    adapted = replace(recipe, rule=rule, output_kind=None, kind_at_binarisation=None)
    if not has_network:
        adapted.network = None
    if rule == recipe.rule:
        return adapted
    if rule == VALIDATION_STEP:
        return replace(adapted, stops_at_binarisation=True, logits_location=LogitsLocation(LAST), output_path=None)
    return replace(adapted, stops_at_binarisation=False, logits_location=None, output_path=None)


def _choose_rule_for_module(recipe: RecipeDraft, module: nn.Module, has_network: bool) -> str | None:
    """Return the rule nearest to the folds' that the module can follow."""
    if recipe.rule == FORWARD:
        return FORWARD
    gave_up_predict_step = recipe.rule != PREDICT_STEP and bool(recipe.fallback_reason)
    if has_step(module, PREDICT_STEP) and not gave_up_predict_step:
        return PREDICT_STEP
    if recipe.rule == PREDICT_STEP or not has_step(module, VALIDATION_STEP):
        return IMAGE
    if recipe.rule == VALIDATION_CALL and not has_network:
        return VALIDATION_STEP
    return recipe.rule
