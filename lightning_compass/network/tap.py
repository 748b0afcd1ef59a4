"""Reusing the network calls that the user's step has made."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from lightning_compass.inputs.trees import byte_count, cloned, nearly_equal, same_values
from lightning_compass.network.layers import Perturbation, ancestors, networks, summed_over_space
from lightning_compass.network.patching import eager, wrapping
from lightning_compass.network.replay_plan import plan_replay
from lightning_compass.network.tape import Plan, Tape

_log = logging.getLogger("lightning.pytorch.lightning_compass")

MEMORY_BUDGET = 32 * 2**20
"""Bytes kept for a batch that calls the network several times, as a sliding window does. Beyond it, passes are full."""


@dataclass
class _Call:
    root: nn.Module
    inputs: Any
    output: Any
    tape: Tape | None
    layer_sums: list[Tensor]
    bytes: int


class Tap:
    """Remembers a batch's outermost network calls, and answers a later call with the same input from memory.

    Args:
        module: The whole model.
        layer: The layer to shift, or ``None`` if only the output is wanted.
        trial: A shift of the size that will be used, with which the replay is checked.
    """

    def __init__(self, module: nn.Module, layer: nn.Module | None = None, trial: Perturbation | None = None) -> None:
        self._layer, self._trial = layer, trial
        self._roots = [module, *networks(module)] if layer is None else ancestors(module, layer)
        self._plans: dict[nn.Module, Plan | None] = {}
        self._is_checked_on_several_calls = False
        self._is_inside = False
        self.forget()

    def forget(self) -> None:
        self._calls: list[_Call] = []
        self._is_over_budget = False
        self._cursor = 0
        self.layer_sums: list[Tensor] = []
        """After `run`: the layer's output summed over space, once for each time that it ran."""
        self.missed_the_step = False
        """After `run`: the step called the network, but not with the input that the pipeline gave it."""

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Remember the calls made inside, without changing their results."""
        self.forget()
        with eager(), wrapping(self._roots, partial(self._outermost, self._watch)):
            yield

    def run(self, pipeline: Callable[[], Any]) -> Any:
        """The pipeline's output, with no network call that has been made already."""
        self.layer_sums = []
        with wrapping(self._roots, partial(self._outermost, partial(self._recall, bool(self._calls)))):
            return pipeline()

    def run_shifted(self, pipeline: Callable[[], Any], perturbation: Perturbation) -> Any:
        """The pipeline's output with the layer shifted."""
        if len(self._calls) > 1 and not self._is_checked_on_several_calls:
            self._check_first_of_several(perturbation)
        with wrapping(self._roots, partial(self._outermost, partial(self._shift, perturbation))):
            return pipeline()

    def _outermost(
        self, handle: Callable[..., Any], root: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        # If the step called the inner network itself, that is the call to wait for.
        is_around = bool(self._calls) and self._calls[0].root is not root and self._calls[0].root in root.modules()
        if self._is_inside or (is_around and handle != self._watch):
            return forward(*args, **kwargs)
        self._is_inside = True
        try:
            return handle(root, args, kwargs)
        finally:
            self._is_inside = False

    def _watch(self, root: nn.Module, args: Any, kwargs: Any) -> Any:
        return self._record(root, args, kwargs)[0]

    def _recall(self, has_watched: bool, root: nn.Module, args: Any, kwargs: Any) -> Any:
        if (call := self._find(root, args, kwargs)) is not None:
            output, sums = cloned(call.output), call.layer_sums
        else:
            self.missed_the_step |= has_watched
            output, sums = self._record(root, args, kwargs)
        self.layer_sums += sums
        return output

    def _shift(self, perturbation: Perturbation, root: nn.Module, args: Any, kwargs: Any) -> Any:
        call = self._find(root, args, kwargs)
        if call is not None and call.tape is not None:
            return call.tape.replay(lambda: root.forward(*args, **kwargs), perturbation)
        with self._on_layer(perturbation.apply):
            return root.forward(*args, **kwargs)

    def _record(self, root: nn.Module, args: Any, kwargs: Any) -> tuple[Any, list[Tensor]]:
        if self._calls and sum(call.bytes for call in self._calls) + self._calls[-1].bytes > MEMORY_BUDGET:
            self._is_over_budget = True
            self._calls = [replace(self._calls[0], tape=None)]
        inputs = None if self._is_over_budget else cloned((args, kwargs))
        tape = None if self._is_over_budget else self._new_tape(root, args, kwargs)
        sums = []

        def add_sum(output: Any) -> Any:
            assert self._trial is not None
            sums.append(summed_over_space(output, self._trial.channel_axis))
            return output

        with self._on_layer(add_sum):
            output = tape.record(lambda: root.forward(*args, **kwargs)) if tape else root.forward(*args, **kwargs)
        if not self._is_over_budget:
            size = byte_count([inputs, output, [entry.output for entry in tape.entries] if tape else None])
            self._calls.append(_Call(root, inputs, cloned(output), tape, sums, size))
        return output, sums

    def _new_tape(self, root: nn.Module, args: Any, kwargs: Any) -> Tape | None:
        if self._layer is None or self._trial is None:
            return None
        if root not in self._plans:
            self._plans[root] = plan_replay(root, self._layer, args, kwargs, self._trial)
            if self._plans[root] is None:
                self._fall_back(root)
        plan = self._plans[root]
        return None if plan is None else Tape(root, self._layer, plan)

    def _check_first_of_several(self, perturbation: Perturbation) -> None:
        """A network that keeps features in its attributes replays its latest call correctly, and no other."""
        self._is_checked_on_several_calls = True
        first = self._calls[0]
        if first.tape is not None:
            args, kwargs = cloned(first.inputs)
            unshifted = replace(perturbation, amounts=0 * perturbation.amounts[:1])
            try:
                output = first.tape.replay(lambda: first.root.forward(*args, **kwargs), unshifted)
            except RuntimeError:
                output = None
            if not nearly_equal(output, first.output):
                self._fall_back(first.root)

    def _fall_back(self, root: nn.Module) -> None:
        _log.info("COMPASS: replaying the layers after the tap does not match a full pass, so it uses full passes.")
        self._plans[root] = None
        self._calls = [replace(call, tape=None) for call in self._calls]

    def _find(self, root: nn.Module, args: Any, kwargs: Any) -> _Call | None:
        for offset in range(len(self._calls)):
            index = (self._cursor + offset) % len(self._calls)
            call = self._calls[index]
            if call.root is root and list(call.inputs[1]) == list(kwargs) and same_values(call.inputs, (args, kwargs)):
                self._cursor = index + 1
                return call
        return None

    @contextmanager
    def _on_layer(self, change: Callable[[Any], Any]) -> Iterator[None]:
        layers = [] if self._layer is None else [self._layer]
        with wrapping(layers, lambda _, forward, *args, **kwargs: change(forward(*args, **kwargs))):
            yield
