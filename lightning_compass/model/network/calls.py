"""What becomes of the network calls in one run: they are made as they come, recorded, shifted or differentiated."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from typing_extensions import override

from lightning_compass.model.inputs.trees import byte_count, cloned, map_tensors
from lightning_compass.model.network.interception import Forward
from lightning_compass.model.network.layers import Perturbation, summed_over_space
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import Plan, Recording

MEMORY_BUDGET = 1280 * 2**20
"""Bytes recorded for a batch that calls the network several times, as a sliding window does."""


@dataclass
class Call:
    """A step's call of a network. ``is_downstream`` says that its input comes from a network too."""

    name: str
    network: nn.Module
    forward: Forward
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    is_downstream: bool

    def make(self) -> Any:
        return self.forward(*self.args, **self.kwargs)


@dataclass
class RecordedCall:
    """``inputs`` are kept of a run's first call only, and ``output`` only if some shift will leave it as it is."""

    name: str
    inputs: Any = None
    output: Any = None
    recordings: dict[str, Recording] = field(default_factory=dict)


class Calls:
    """Makes each call as it comes. Nothing need be followed until the step has made ``unfollowed`` of them."""

    unfollowed = 0
    has_shifted = False

    def make(self, call: Call) -> Any:
        return call.make()

    def at_layer(self, name: str, output: Any) -> Any:
        return output


class RecordedCalls(Calls):
    """Keeps what a replay needs, and the layers' outputs summed over space. Past the budget it keeps no calls.

    Args:
        trials: For each layer, a shift of the size that will be used.
        plan_for: How to record a call up to a layer, or ``None`` if it cannot be replayed.
        keeps_outputs: Whether the outputs themselves will be shifted.
    """

    def __init__(
        self,
        names: LayerNames,
        trials: Mapping[str, Perturbation],
        plan_for: Callable[[Call, str], Plan | None],
        keeps_outputs: bool,
    ) -> None:
        self._names, self._trials, self._plan_for, self._keeps_outputs = names, trials, plan_for, keeps_outputs
        self.recorded: list[RecordedCall] = []
        self.layer_sums: dict[str, list[Tensor]] = {name: [] for name in trials}
        self._bytes = 0

    @override
    def make(self, call: Call) -> Any:
        if self._bytes > MEMORY_BUDGET:
            self.recorded = []
            return call.make()
        is_first = not self.recorded
        kept = RecordedCall(call.name, cloned((call.args, call.kwargs)) if is_first else None)
        plans = {layer: self._plan_for(call, layer) for layer in self._trials}
        recordings = {layer: Recording(self._names, layer, plan) for layer, plan in plans.items() if plan}
        make: Callable[[], Any] = call.make
        for recording in recordings.values():
            make = partial(recording.record, make)
        output = make()
        kept.recordings = {layer: each for layer, each in recordings.items() if each.follows_plan}
        if is_first or self._keeps_outputs or len(kept.recordings) < len(plans):
            kept.output = cloned(output)
        self.recorded.append(kept)
        entries = [entry.output for each in kept.recordings.values() for entry in each.entries]
        self._bytes += 0 if is_first else byte_count([kept.output, entries])
        return output

    @override
    def at_layer(self, name: str, output: Any) -> Any:
        if name in self._trials:
            self.layer_sums[name].append(summed_over_space(output, self._trials[name].channel_axis))
        return output


class PerturbedCalls(Calls):
    """Repeats a recorded run with a layer shifted, or with ``layer=None`` as it was.

    A call is made in full if it is not the one that was recorded next, or if the shift may have changed its input.
    """

    def __init__(
        self,
        names: LayerNames,
        recorded: list[RecordedCall],
        layer: str | None = None,
        perturbation: Perturbation | None = None,
        swaps_weights: bool = False,
    ) -> None:
        self._swaps_weights = swaps_weights
        self._names, self._layer, self._perturbation = names, layer, perturbation
        self._remaining = iter(recorded)
        self._is_replaying = False

    @override
    def make(self, call: Call) -> Any:
        kept = next(self._remaining, None)
        if kept is None or kept.name != call.name:
            self._remaining = iter(())
            return call.make()
        if call.is_downstream and self.has_shifted:
            return call.make()
        if self._layer in kept.recordings:
            return self._replay(kept.recordings[self._layer], call)
        if kept.output is None:
            return call.make()
        if self._layer == call.name:
            return self.at_layer(call.name, cloned(kept.output))
        is_unaffected = self._layer is None or not self._names.holds(call.network, self._layer)
        return cloned(kept.output) if is_unaffected else call.make()

    @override
    def at_layer(self, name: str, output: Any) -> Any:
        if name != self._layer or self._perturbation is None or self._is_replaying:
            return output
        self.has_shifted = True
        return self._perturbation.apply(output)

    def _replay(self, recording: Recording, call: Call) -> Any:
        assert self._perturbation is not None
        self.has_shifted = self._is_replaying = True
        if self._swaps_weights:
            recording.plan.pushed_bases.clear()
        try:
            return recording.replay(call.make, self._perturbation)
        finally:
            self._is_replaying = False


class DifferentiatedCalls(Calls):
    """Makes each call under autograd, whatever the step says.

    A step that ``swaps_weights`` would take them from under the backward pass, which then needs its own copies.
    """

    def __init__(self, swaps_weights: bool) -> None:
        self._swaps_weights = swaps_weights

    @override
    def make(self, call: Call) -> Any:
        copying = saved_tensors_hooks(lambda each: each.detach().clone(), lambda each: each)
        with torch.inference_mode(False), torch.enable_grad(), copying if self._swaps_weights else nullcontext():
            inputs = call.args, call.kwargs
            args, kwargs = map_tensors(lambda each: each.clone() if each.is_inference() else each, inputs)
            return cloned(call.forward(*args, **kwargs))  # the step may write to what the network has saved
