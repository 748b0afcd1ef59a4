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
from lightning_compass.model.inputs.trees import cloned, map_tensors, tensors
from lightning_compass.model.network.interception import Forward, intercepting, unseen_by
from lightning_compass.model.network.layers import Perturbation, along_channels, features_of
from lightning_compass.model.network.names import LayerNames

_AFFINE = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
    nn.Linear,
)


@dataclass(frozen=True)
class Plan:
    """How to record a network. Outputs are known by their position in the recording.

    Attributes:
        modules: The names of the modules whose outputs are recorded, or at first of all that may be.
        overwritten: Outputs that a later in-place operation changes, which must be copied.
        unread: Outputs of which the replay needs the shape only.
        pushes: Whether the shift is pushed through the convolution that follows the layer, by
            ``conv(z + b d) = conv(z) + b (conv(d) - conv(0))``.
    """

    modules: frozenset[str]
    overwritten: frozenset[int] = frozenset()
    unread: frozenset[int] = frozenset()
    pushes: bool = False
    pushed_bases: dict[Any, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, compare=False)


@dataclass
class RecordedOutput:
    name: str
    output: Any
    versions: list[int]


class Recording:
    """The outputs in order of finishing. The layer's is the last, or is followed by the convolution's."""

    def __init__(self, names: LayerNames, layer: str, plan: Plan) -> None:
        self.names, self.layer, self.plan = names, layer, plan
        self.entries: list[RecordedOutput] = []
        self.layer_position: int | None = None

    @property
    def has_follower(self) -> bool:
        return self.layer_position is not None and len(self.entries) > self.layer_position + 1

    @property
    def follows_plan(self) -> bool:
        """It does not if a step has swapped a module, whose input the plan may have left out."""
        return {entry.name for entry in self.entries} == self.plan.modules

    def record(self, call: Callable[[], Any]) -> Any:
        depth = 0
        unclaimed: list[Any] = []  # the layer's output, until the next leaf module runs

        def on_call(module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
            nonlocal depth
            name = self.names.of(module)
            if name is None or name not in self.plan.modules:
                return forward(*args, **kwargs)
            if self.layer_position is not None:
                if not unclaimed or next(module.children(), None) is not None:
                    return forward(*args, **kwargs)
                is_direct = unclaimed.pop() is (args[0] if len(args) == 1 and not kwargs else None)
                output = forward(*args, **kwargs)
                if is_direct and type(module) in _AFFINE:
                    self._append(name, output)
                return output
            depth += 1
            with unseen_by(on_call) if name == self.layer else nullcontext():
                output = forward(*args, **kwargs)
            depth -= 1
            if name == self.layer:
                self.layer_position = len(self.entries)
                self._append(name, output)
                if self.plan.pushes:
                    unclaimed.append(output)
            elif depth == 0 and self.layer_position is None:
                self._append(name, output)
            return output

        with intercepting(on_call):
            return call()

    def replay(self, call: Callable[[], Any], perturbation: Perturbation) -> Any:
        """Run ``call`` as if the layer's output were shifted."""
        position = 0

        def on_call(module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
            nonlocal position
            name = self.names.of(module)
            if position == len(self.entries) or self.entries[position].name != name:
                output = forward(*args, **kwargs)
                return perturbation.apply(output) if name == self.layer else output
            index, position = position, position + 1
            output = self.entries[index].output
            if index in self.plan.unread:
                return map_tensors(partial(_placeholder, writable=index in self.plan.overwritten), output)
            if index == self.layer_position:
                if output is features_of(output):
                    return perturbation.apply(output)
                output = perturbation.apply(output)
            elif self.has_follower and position == len(self.entries):
                return self._pushed(output, forward, args[0], perturbation)
            return self._safe_copy(index, output)

        with intercepting(on_call):
            return call()

    def _append(self, name: str, output: Any) -> None:
        index = len(self.entries)
        versions = [] if torch.is_inference_mode_enabled() else [_version(each) for each in tensors(output)]
        kept = map_tensors(_placeholder, output) if index in self.plan.unread else self._safe_copy(index, output)
        self.entries.append(RecordedOutput(name, kept, versions))

    def _safe_copy(self, index: int, output: Any) -> Any:
        """New containers always, since a list may be appended to; new tensors only where needed."""
        return cloned(output) if index in self.plan.overwritten else map_tensors(lambda each: each, output)

    def overwritten_entries(self, output: Any) -> frozenset[int]:
        """The entries changed since they were recorded, and those that the caller gets and so may change."""
        handed_out = {_address(each) for each in tensors(output)}
        return frozenset(
            index
            for index, entry in enumerate(self.entries)
            if entry.versions != [_version(each) for each in tensors(entry.output)]
            or handed_out.intersection(map(_address, tensors(entry.output)))
        )

    def _pushed(self, output: Tensor, forward: Callable[..., Tensor], features: Tensor, shift: Perturbation) -> Tensor:
        known = self.plan.pushed_bases.get(id(shift.basis))
        if known is None or known[1].shape[1:] != output.shape[1:]:
            rows = torch.cat([shift.basis, torch.zeros_like(shift.basis[:1])])
            images = forward(along_channels(rows, features, shift.channel_axis).expand(-1, *features.shape[1:]))
            # The basis is kept so that its id stays taken.
            known = self.plan.pushed_bases[id(shift.basis)] = shift.basis, images[:-1] - images[-1]
        amounts = shift.amounts.to(output.dtype).to(output.device)
        for amount, image in zip(amounts.T, known[1], strict=True):
            output = output.addcmul(amount.view(-1, *[1] * image.ndim), image)
        return output


def _placeholder(tensor: Tensor, writable: bool = False) -> Tensor:
    """The same shape in no memory. NaN makes any use of the values show."""
    if not tensor.is_floating_point():
        return tensor
    blank = as_plain_tensor(tensor).new_full((), torch.nan).expand(tensor.shape)
    return blank.clone() if writable else blank


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _address(tensor: Tensor) -> int:
    return as_plain_tensor(tensor).untyped_storage().data_ptr()
