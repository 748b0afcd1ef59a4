"""Deciding what becomes of the network calls in one run of a step.

A step may call its networks many times, as a sliding window or an ensemble does. Each call is handed to the run's
`Calls`, which makes it as it comes, or in a subclass records it, replays it with a layer perturbed, or differentiates
it.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from typing_extensions import override

from lightning_compass.model.inputs.trees import clone_tree, count_storage_bytes, map_tensors
from lightning_compass.model.network.interception import Forward
from lightning_compass.model.network.layers import Perturbation, sum_over_space
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import Recording, ReplayPlan

MEMORY_BUDGET = 1280 * 2**20
"""The most bytes that are recorded for a batch that calls the network several times, as a sliding window does."""


@dataclass
class Call:
    """A step's call of a network, which has yet to be made.

    Attributes:
        name: The network's name in `LayerNames`.
        network: The module that is called.
        forward: The function that runs it.
        args: The call's positional arguments.
        kwargs: Its keyword arguments.
        is_downstream: Its input comes from a network too, as in a cascade.
    """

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
    """What is kept of one call.

    Attributes:
        name: The network's name.
        inputs: Its arguments. They are kept of a run's first call only.
        output: Its output. It is kept only if some perturbation will leave it as it is.
        recordings: For each layer, what a replay from that layer needs.
    """

    name: str
    inputs: Any = None
    output: Any = None
    recordings: dict[str, Recording] = field(default_factory=dict)


class Calls:
    """Makes each call as it comes.

    Attributes:
        unfollowed: How many calls the step may make before anything need be followed.
        has_perturbed: Whether a layer has been perturbed in this run.
    """

    unfollowed = 0
    has_perturbed = False

    def make(self, call: Call) -> Any:
        """Return what the network is to give the step."""
        return call.make()

    def at_layer(self, name: str, output: Any) -> Any:
        """Return what a layer is to hand on, given its ``output``."""
        return output


class RecordedCalls(Calls):
    """Keeps what a replay needs, and the layers' outputs summed over space. Past `MEMORY_BUDGET` it keeps no calls.

    Args:
        names: The names of the model's modules.
        trials: For each layer, a perturbation of the size that will be used.
        plan_for: Says how to record a call up to a layer, or gives ``None`` if it cannot be replayed.
        keeps_outputs: Whether the outputs themselves will be perturbed.
    """

    def __init__(
        self,
        names: LayerNames,
        trials: Mapping[str, Perturbation],
        plan_for: Callable[[Call, str], ReplayPlan | None],
        keeps_outputs: bool,
    ) -> None:
        self._names = names
        self._trials = trials
        self._plan_for = plan_for
        self._keeps_outputs = keeps_outputs
        self.recorded: list[RecordedCall] = []
        self.layer_sums: dict[str, list[Tensor]] = {name: [] for name in trials}
        self._bytes = 0

    @override
    def make(self, call: Call) -> Any:
        if self._bytes > MEMORY_BUDGET:
            self.recorded = []
            return call.make()

        is_first = not self.recorded
        kept = RecordedCall(call.name)
        if is_first:
            kept.inputs = clone_tree((call.args, call.kwargs))

        # The recordings wrap one another, so that a single call fills them all.
        recordings = []
        make: Callable[[], Any] = call.make
        for layer in self._trials:
            if plan := self._plan_for(call, layer):
                recordings.append(Recording(self._names, layer, plan))
                make = partial(recordings[-1].record, make)
        output = make()

        kept.recordings = {recording.layer: recording for recording in recordings if recording.follows_plan}
        if is_first or self._keeps_outputs or len(kept.recordings) < len(self._trials):
            kept.output = clone_tree(output)
        self.recorded.append(kept)
        if not is_first:
            self._bytes += _count_kept_bytes(kept)
        return output

    @override
    def at_layer(self, name: str, output: Any) -> Any:
        if name in self._trials:
            self.layer_sums[name].append(sum_over_space(output, self._trials[name].channel_axis))
        return output


def _count_kept_bytes(call: RecordedCall) -> int:
    outputs = [call.output]
    for recording in call.recordings.values():
        outputs += [entry.output for entry in recording.entries]
    return count_storage_bytes(outputs)


class PerturbedCalls(Calls):
    """Repeats a recorded run with a layer perturbed, or with ``layer=None`` as it was.

    A call is made in full if it is not the one that was recorded next, or if the perturbation may have changed its
    input.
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
        self._names = names
        self._layer = layer
        self._perturbation = perturbation
        self._remaining = iter(recorded)
        self._is_replaying = False

    @override
    def make(self, call: Call) -> Any:
        kept = next(self._remaining, None)
        if kept is None or kept.name != call.name:
            self._remaining = iter(())
            return call.make()
        if call.is_downstream and self.has_perturbed:
            return call.make()
        if self._layer in kept.recordings:
            return self._replay(kept.recordings[self._layer], call)
        if kept.output is None:
            return call.make()
        if self._layer == call.name:
            return self.at_layer(call.name, clone_tree(kept.output))
        if self._layer is not None and self._names.holds(call.network, self._layer):
            return call.make()
        return clone_tree(kept.output)

    @override
    def at_layer(self, name: str, output: Any) -> Any:
        if name != self._layer or self._perturbation is None or self._is_replaying:
            return output
        self.has_perturbed = True
        return self._perturbation.apply(output)

    def _replay(self, recording: Recording, call: Call) -> Any:
        assert self._perturbation is not None
        self.has_perturbed = True
        self._is_replaying = True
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
        saving: AbstractContextManager[Any] = nullcontext()
        if self._swaps_weights:
            saving = saved_tensors_hooks(lambda tensor: tensor.detach().clone(), lambda tensor: tensor)
        with torch.inference_mode(False), torch.enable_grad(), saving:
            args, kwargs = map_tensors(_leave_inference_mode, (call.args, call.kwargs))
            return clone_tree(call.forward(*args, **kwargs))  # the step may write to what the network has saved


def _leave_inference_mode(tensor: Tensor) -> Tensor:
    """Autograd cannot use a tensor that was made in inference mode, but it can use a copy."""
    return tensor.clone() if tensor.is_inference() else tensor
