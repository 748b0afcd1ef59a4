"""Calling the user's ``segment`` on their own module, with plain forward hooks on some of its layers."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from lightning_compass._fatal import add_note
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.stated import StatedCase
from lightning_compass.model.inputs.trees import clone_tree
from lightning_compass.model.isolation.binding import measuring
from lightning_compass.model.network.interception import eager
from lightning_compass.model.network.layers import add_to_channels, describe_idle_layer, find_layer, get_features
from lightning_compass.model.randomness import RandomState, drawing_from, find_devices
from lightning_compass.prediction import Prediction
from lightning_compass.settings import Settings

Hook = Callable[[nn.Module, tuple[Any, ...], Any], Any]
"""A forward hook. It gets a layer, its arguments and its output, and returns another output or ``None``."""

_HOW_IT_IS_CALLED = (
    "CompassCallback called segment(module, batch). For a method, pass the class's, such as MyModule.segment. With a "
    "layer, it also gets training batches."
)


@dataclass
class SegmentCall:
    """A call of ``segment`` on one batch, which can be repeated.

    Attributes:
        model: The user's module, and its host.
        settings: The callback's settings, which hold ``segment``.
        values: The batch. Each call gets a copy, which it may change.
        draws: The seed or the state from which random numbers are drawn, so that every call draws the same. ``None``
            uses the process's streams as they are, as a real prediction does.
    """

    model: Model
    settings: Settings
    values: Any
    draws: int | RandomState | None

    def __call__(self, hooks: Mapping[str, Hook] | None = None) -> list[StatedCase]:
        """Call ``segment`` with the ``hooks`` on the layers that they name, and return the batch's cases."""
        module = self.model.module
        segment = self.settings.segment
        assert segment is not None
        drawing = nullcontext() if self.draws is None else drawing_from(self.draws, find_devices(module))
        with hooked(module, hooks or {}), drawing, measuring(), self.model.host.autocast():
            try:
                returned = segment(module, clone_tree(self.values))
                if isinstance(returned, Iterator):
                    returned = list(returned)
            except Exception as error:
                add_note(error, _HOW_IT_IS_CALLED)
                raise

        predictions = as_predictions(returned)
        if predictions is None:
            raise TypeError(
                f"segment= returned {_describe(returned)}, and must return a Prediction for each case. Write "
                "Prediction.batch(logits=...) for arrays whose first axis is the batch, or a list of Predictions."
            )
        return read_cases(predictions, self.settings, "segment=")


def as_predictions(output: Any) -> list[Prediction] | None:
    """Return the output as a list, if it is a `Prediction`, or a list or a tuple of nothing else."""
    items = [output] if isinstance(output, Prediction) else output
    if isinstance(items, list | tuple) and items and all(isinstance(item, Prediction) for item in items):
        return list(items)
    return None


def read_cases(predictions: Iterable[Prediction], settings: Settings, code: str) -> list[StatedCase]:
    """Check the predictions and read their arrays. ``code`` names what returned them, for the error."""
    cases = []
    for index, prediction in enumerate(predictions):
        try:
            cases.append(StatedCase.of(prediction, settings))
        except ValueError as error:
            raise ValueError(
                f"The case at index {index} of what {code} returned cannot be measured. {error}"
            ) from error
    return cases


@contextmanager
def hooked(module: nn.Module, hooks: Mapping[str, Hook]) -> Iterator[None]:
    """Put each hook on the layer that it names. Other threads that use the module meanwhile are not affected."""
    own_thread = threading.get_ident()

    def in_own_thread(hook: Hook, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        return hook(layer, args, output) if threading.get_ident() == own_thread else None

    with ExitStack() as stack:
        for name, hook in hooks.items():
            layer = find_layer(module, name)
            if not isinstance(layer, torch.jit.ScriptModule):  # which takes no hooks, and so is never seen to run
                stack.enter_context(layer.register_forward_hook(partial(in_own_thread, hook)))
        if hooks:
            stack.enter_context(eager())  # a compiled graph calls no hooks
        yield


def describe_unseen_layer(layer: str) -> str:
    return (
        f"{describe_idle_layer(layer)} segment= must call it in its own thread, and as layer(x), not layer.forward(x)."
    )


class AddOffsets:
    """A hook that adds an offset to each channel of a layer's output, at every position.

    ``offsets`` is ``(cases, channels)``, or has one row for all cases. The layer's rows, over all its calls, take the
    cases' offsets in turn. That suits a plain batch, a loop over its cases, and flipped copies, but not sliding
    windows. So whoever gives each case its own offset must check the result.
    """

    def __init__(self, offsets: torch.Tensor, channel_axis: int) -> None:
        self._offsets = offsets
        self._channel_axis = channel_axis
        self._rows_seen = 0

    def __call__(self, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        offsets = self._offsets
        if len(offsets) > 1:
            rows = len(get_features(output))
            offsets = offsets[torch.arange(self._rows_seen, self._rows_seen + rows) % len(offsets)]
            self._rows_seen += rows
        return add_to_channels(output, offsets, self._channel_axis)


def _describe(returned: Any) -> str:
    if returned is None:
        return "None"
    if not isinstance(returned, list | tuple):
        return f"a {type(returned).__name__}"
    if not returned:
        return "an empty list"
    kinds = sorted({type(item).__name__ for item in returned})
    return f"a list of {' and '.join(kinds)}"
