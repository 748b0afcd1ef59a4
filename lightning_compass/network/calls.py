"""A step's calls of its networks, and the memory of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from lightning_compass.inputs.trees import byte_count, map_tensors, plain, same_values, tensors
from lightning_compass.network.recording import Recording
from lightning_compass.steps.held import Held, Holdings
from lightning_compass.steps.origins import Origin

MEMORY_BUDGET = 160 * 2**20
"""Bytes kept for a batch that calls the network several times, as a sliding window does. Beyond it, passes are full."""
_FEW_CLASSES = 4


def budget(first: "Call", has_layers: bool) -> int:
    """At a layer each metric would otherwise cost two full passes. Few classes leave memory to spare."""
    channels = max((each.tensor.shape[1] for each in first.held if each.tensor.ndim > 2), default=0)
    return MEMORY_BUDGET * (8 if has_layers else 3 if channels <= _FEW_CLASSES else 1)


@dataclass
class Call:
    """``inputs`` is kept only where another step may make the same call, and ``output`` only within the budget."""

    network: nn.Module
    inputs: Any = None
    output: Any = None
    held: list[Held] = field(default_factory=list)
    tapes: dict[str, Recording] = field(default_factory=dict)
    layer_sums: dict[str, list[Tensor]] = field(default_factory=dict)

    def keep(self, output: Any, holdings: Holdings) -> None:
        """Keep the output's form, with aliases that a later write copies first."""
        self.held = [holdings.hold(plain(each).detach()) for each in tensors(output)]
        self.output = map_tensors(_Form, output)

    def recalled(self, may_share: bool = False) -> Any:
        """The output again. Memory that the user's code still refers to is copied, as the next step may write to it."""
        held = iter(self.held)

        def restored(form: Any) -> Tensor:
            own = next(held)
            return form.around(own.tensor.detach() if may_share or own.is_only_user else own.tensor.clone())

        return map_tensors(restored, self.output, _Form)

    @property
    def bytes(self) -> int:
        taped = [entry.output for tape in self.tapes.values() for entry in tape.entries]
        return byte_count([self.inputs, [each.tensor for each in self.held], taped])

    def has_inputs(self, args: Any, kwargs: Any, doubts: list[Tensor] | None) -> bool:
        is_alike = self.inputs is not None and list(self.inputs[1]) == list(kwargs)
        return is_alike and same_values(self.inputs, (args, kwargs), doubts)


@dataclass(eq=False)
class Entry:
    """A call that the step made itself. ``image`` has the shape and type of its first map, and no memory."""

    module: nn.Module
    arguments: int
    image: Tensor | None
    image_origin: Origin | None
    output_shape: tuple[int, ...] | None
    output_origin: Origin | None
    was_altered: bool


def network_state(network: nn.Module) -> list[Any]:
    """What a step could change for its own duration, besides writing to the weights."""
    state: list[Any] = []
    for each in network.modules():
        state += [id(each), *(value for value in vars(each).values() if isinstance(value, int | float | str))]
        state += map(id, _own_tensors(each))
    return state


def _own_tensors(module: nn.Module) -> Iterable[Any]:
    return (*module._parameters.values(), *module._buffers.values())


class _Form:
    """A tensor's class and attributes, such as a ``MetaTensor``'s metadata, without its memory."""

    def __init__(self, tensor: Tensor) -> None:
        self._kind, self._attributes = type(tensor), dict(vars(tensor))

    def around(self, tensor: Tensor) -> Tensor:
        if self._kind is not Tensor:
            tensor = tensor.as_subclass(self._kind)
            vars(tensor).update({name: _shallow(value) for name, value in self._attributes.items()})
        return tensor


def _shallow(value: Any) -> Any:
    return value.copy() if isinstance(value, dict | list) else value
