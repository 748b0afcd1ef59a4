"""Recording one call of a network, so that only what follows the layer has to run again.

The outputs of the outermost modules that finish no later than the layer are recorded. In a replay the network's own
code runs, and those modules return their recorded outputs. Modules are known by name, so a call of the user's network
can be replayed on a copy of it.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import clone_tree, map_tensors, tensors
from lightning_compass.model.network.interception import Forward, intercepting, unseen_by
from lightning_compass.model.network.layers import Perturbation, broadcast_offsets, get_features
from lightning_compass.model.network.names import LayerNames

_AFFINE = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
    nn.Linear,
)
"""The modules through which a perturbation can be pushed, since they are linear up to a bias."""


@dataclass(frozen=True)
class ReplayPlan:
    """How to record a network. Outputs are known by their position in the recording.

    Attributes:
        modules: The names of the modules whose outputs are recorded, or at first of all that may be.
        overwritten: Outputs that a later in-place operation changes, which must be copied.
        unread: Outputs of which the replay needs the shape only.
        pushes: Whether the perturbation is pushed through the convolution that follows the layer, its *follower*, by
            ``conv(z + b d) = conv(z) + b (conv(d) - conv(0))``. The replay then skips that convolution too.
        pushed_bases: ``conv(d) - conv(0)`` for each basis, which is computed once.
    """

    modules: frozenset[str]
    overwritten: frozenset[int] = frozenset()
    unread: frozenset[int] = frozenset()
    pushes: bool = False
    pushed_bases: dict[Any, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, compare=False)


@dataclass
class RecordedOutput:
    """One module's output, with the version counters by which a later in-place change of it shows."""

    name: str
    output: Any
    versions: list[int]


class Recording:
    """The recorded outputs of one call, in order of finishing. The last is the layer's, or its follower's.

    Attributes:
        entries: The outputs.
        layer_position: The index of the layer's among them, once it has run.
    """

    def __init__(self, names: LayerNames, layer: str, plan: ReplayPlan) -> None:
        self.names = names
        self.layer = layer
        self.plan = plan
        self.entries: list[RecordedOutput] = []
        self.layer_position: int | None = None
        self._depth = 0  # how many planned modules are running, one inside another
        self._layer_output: Any = None  # kept until it is known whether the layer has a follower

    @property
    def has_follower(self) -> bool:
        return self.layer_position is not None and len(self.entries) > self.layer_position + 1

    @property
    def follows_plan(self) -> bool:
        """Whether the planned modules were recorded.

        If a step has swapped one, the plan may have left out its input.
        """
        return {entry.name for entry in self.entries} == self.plan.modules

    def record(self, call: Callable[[], Any]) -> Any:
        """Run ``call``, record the outputs up to the layer's, and return its result."""
        with intercepting(self._record_module):
            return call()

    def _record_module(self, module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        name = self.names.get_name(module)
        if name is None or name not in self.plan.modules:
            return forward(*args, **kwargs)
        if self.layer_position is not None:
            return self._record_if_follower(name, module, forward, args, kwargs)

        self._depth += 1
        with unseen_by(self._record_module) if name == self.layer else nullcontext():
            output = forward(*args, **kwargs)
        self._depth -= 1

        if name == self.layer:
            self.layer_position = len(self.entries)
            self._append(name, output)
            if self.plan.pushes:
                self._layer_output = output
        elif self._depth == 0 and self.layer_position is None:
            self._append(name, output)
        return output

    def _record_if_follower(
        self, name: str, module: nn.Module, forward: Forward, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Record the first module without children after the layer, if it is affine and takes the layer's output."""
        if self._layer_output is None or next(module.children(), None) is not None:
            return forward(*args, **kwargs)
        takes_layer_output = len(args) == 1 and not kwargs and args[0] is self._layer_output
        self._layer_output = None
        output = forward(*args, **kwargs)
        if takes_layer_output and type(module) in _AFFINE:
            self._append(name, output)
        return output

    def replay(self, call: Callable[[], Any], perturbation: Perturbation) -> Any:
        """Run ``call`` as if the layer's output were perturbed.

        The recorded modules return their outputs without running.
        """
        position = 0

        def on_call(module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
            nonlocal position
            name = self.names.get_name(module)
            if position == len(self.entries) or self.entries[position].name != name:
                output = forward(*args, **kwargs)
                return perturbation.apply(output) if name == self.layer else output

            index = position
            position += 1
            output = self.entries[index].output
            if index in self.plan.unread:
                return map_tensors(partial(_make_placeholder, writable=index in self.plan.overwritten), output)
            if index == self.layer_position:
                if output is get_features(output):
                    return perturbation.apply(output)
                output = perturbation.apply(output)
            elif self.has_follower and position == len(self.entries):
                return self._push_through_follower(output, forward, args[0], perturbation)
            return self._safe_copy(index, output)

        with intercepting(on_call):
            return call()

    def _append(self, name: str, output: Any) -> None:
        index = len(self.entries)
        versions = [] if torch.is_inference_mode_enabled() else _read_versions(output)
        if index in self.plan.unread:
            kept = map_tensors(_make_placeholder, output)
        else:
            kept = self._safe_copy(index, output)
        self.entries.append(RecordedOutput(name, kept, versions))

    def _safe_copy(self, index: int, output: Any) -> Any:
        """Copy an output's containers, since a list may be appended to, and its tensors only if they will change."""
        if index in self.plan.overwritten:
            return clone_tree(output)
        return map_tensors(lambda tensor: tensor, output)

    def find_overwritten_entries(self, output: Any) -> frozenset[int]:
        """Find the entries that have changed since recording, or that the caller gets in ``output`` and may change."""
        handed_out = _read_addresses(output)
        overwritten = set()
        for index, entry in enumerate(self.entries):
            has_changed = entry.versions != _read_versions(entry.output)
            if has_changed or handed_out & _read_addresses(entry.output):
                overwritten.add(index)
        return frozenset(overwritten)

    def _push_through_follower(
        self, output: Tensor, follower: Forward, features: Tensor, perturbation: Perturbation
    ) -> Tensor:
        """Return what the follower would give for perturbed ``features``, from its recorded ``output``."""
        basis = perturbation.basis
        _, effects = self.plan.pushed_bases.get(id(basis), (None, None))
        if effects is None or effects.shape[1:] != output.shape[1:]:
            basis_and_zero = torch.cat([basis, torch.zeros_like(basis[:1])])
            inputs = broadcast_offsets(basis_and_zero, features, perturbation.channel_axis)
            outputs = follower(inputs.expand(-1, *features.shape[1:]))
            effects = outputs[:-1] - outputs[-1]
            self.plan.pushed_bases[id(basis)] = (basis, effects)  # the basis is kept so that its id stays taken

        amounts = perturbation.amounts.to(output.dtype).to(output.device)
        for amount, effect in zip(amounts.T, effects, strict=True):
            output = output.addcmul(amount.view(-1, *[1] * effect.ndim), effect)
        return output


def _make_placeholder(tensor: Tensor, writable: bool = False) -> Tensor:
    """Return a tensor of the same shape that takes no memory. It holds NaN, so that any use of its values shows."""
    if not tensor.is_floating_point():
        return tensor
    blank = as_plain_tensor(tensor).new_full((), torch.nan).expand(tensor.shape)
    return blank.clone() if writable else blank


def _read_versions(output: Any) -> list[int]:
    """Return the counter of in-place changes of each tensor. One that was made in inference mode has none."""
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors(output)]


def _read_addresses(output: Any) -> set[int]:
    return {as_plain_tensor(tensor).untyped_storage().data_ptr() for tensor in tensors(output)}
