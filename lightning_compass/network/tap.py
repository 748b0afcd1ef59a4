"""What lasts from one run of a model to the next: its networks, and the memory of a batch's calls."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from lightning_compass._warnings import notice
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import cloned, nearly_equal, plain, tensors
from lightning_compass.network import calls
from lightning_compass.network.calls import Call, network_state
from lightning_compass.network.interception import unwatched
from lightning_compass.network.layers import Perturbation, has_forward, has_step, networks
from lightning_compass.network.recording import Plan, Recording
from lightning_compass.network.replay_plan import plan_replay
from lightning_compass.steps.held import Holdings, storage_of
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.tracer import Stop
from lightning_compass.steps.watching import Purpose, Run


@dataclass(frozen=True)
class TappedLayer:
    """``trial`` is a shift of the size that will be used, with which the replay is checked."""

    module: nn.Module
    trial: Perturbation


class Tap:
    """Lives for one loop over one model.

    Args:
        module: The whole model.
        layers: The layers to shift, by name.
        is_multi_label: Whether the channels of its scores are independent.
    """

    def __init__(
        self, module: nn.Module, layers: Mapping[str, TappedLayer] | None = None, is_multi_label: bool = False
    ) -> None:
        self.module, self.layers, self.is_multi_label = module, dict(layers or {}), is_multi_label
        self.holdings = Holdings()
        self.profiles: dict[nn.Module, list[Origin]] = {}
        """For each network, what is known of each tensor that it returns."""
        self.containers = {module} if _only_holds_networks(module) else set()
        self.memory: list[Call] = []
        self.states: dict[nn.Module, list[Any]] = {}
        """Each remembered network's state when it was called."""
        self.steady: set[nn.Module] = set()
        """Networks that one step was seen to call in the state that the other left them in."""
        self.resting_states: dict[nn.Module, list[Any]] = {}
        self.may_defer, self.is_replaying, self.has_written_weights = True, False, False
        self._weighted = [each for each in module.modules() if _has_weights(each) and has_forward(each)]
        self.has_weights = _has_weights(module)
        self.weights: dict[Any, bool] = {}
        self._purposes: set[str] = set()
        self._watched: dict[int, list[nn.Module]] = {}
        self._plans: dict[tuple[nn.Module, str], Plan | None] = {}
        self._holds: dict[tuple[nn.Module, str], bool] = {}
        self._checked_on_several_calls: set[str] = set()
        self._bytes, self._is_over_budget = 0, False

    def start(self, purpose: Purpose, batch: Batch) -> Run:
        if not self.weights:  # not earlier: callbacks may swap or move the weights once the loop has begun
            buffers = {storage_of(each): False for each in self.module.buffers()}
            self.weights = buffers | {storage_of(each): True for each in self.module.parameters()}
        return Run(self, purpose, batch)

    def run(self, purpose: Purpose, batch: Batch, function: Callable[[Any], Any]) -> Run:
        """Run ``function`` on a copy of the batch, since it may write to it and more runs follow."""
        if purpose.shift is not None and len(self.memory) > 1:
            self._check_first_of_several(*purpose.shift)
        run = self.start(purpose, batch.snapshot())
        with suppress(Stop), run.watching():
            run.output = function(run.batch)
        if not run.has_recalled_wrongly:
            return run
        self.may_defer = False
        self.forget()
        return self.run(purpose, batch, function)

    def saving_weights(self) -> AbstractContextManager[Any]:
        """A step that swaps weights in and out would take them from under the backward pass."""
        if not self.has_written_weights:
            return nullcontext()
        return saved_tensors_hooks(lambda each: each.detach().clone(), lambda each: each)

    def note_resting_states(self) -> None:
        self.resting_states = {each: network_state(each) for each in (self.module, *networks(self.module))}

    def watched_modules(self, purpose: str) -> list[nn.Module]:
        """At first all that have weights, since a step may call any part of a network. Later, those it may call."""
        if purpose not in self._purposes:
            self._purposes.add(purpose)
            return self._weighted
        known = {*self.profiles, *self.containers}
        if len(known) not in self._watched:
            inner = {part for network in self.profiles for part in network.modules()} - known
            self._watched[len(known)] = [each for each in self._weighted if each not in inner]
        return self._watched[len(known)]

    def holds(self, network: nn.Module, layer: str) -> bool:
        if (network, layer) not in self._holds:
            self._holds[network, layer] = any(each is self.layers[layer].module for each in network.modules())
        return self._holds[network, layer]

    def forget(self) -> None:
        self.memory, self.states = [], {}

    def start_remembering(self) -> None:
        self.memory, self._bytes, self._is_over_budget = [], 0, False

    def new_call(self, network: nn.Module, args: Any, kwargs: Any, purpose: Purpose) -> Call:
        call = Call(network)
        if not purpose.remembers or purpose.repeats or self._is_over_budget:
            return call
        if purpose.with_inputs or (self.layers and not self.memory):
            call.inputs = cloned((args, kwargs))
        if purpose.with_inputs and network not in self.steady and network not in self.states:
            self.states[network] = network_state(network)
        for name, layer in self.layers.items():
            if self.holds(network, name) and layer.module is not network:
                if (network, name) not in self._plans:
                    self._plans[network, name] = plan_replay(network, layer.module, args, kwargs, layer.trial)
                    if self._plans[network, name] is None:
                        self._fall_back(network, name)
                if (plan := self._plans[network, name]) is not None:
                    call.tapes[name] = Recording(network, layer.module, plan)
        return call

    def record(self, call: Call, forward: Callable[[], Any]) -> Any:
        for tape in call.tapes.values():
            forward = partial(tape.record, forward)
        output = forward()
        for layer in [name for name, tape in call.tapes.items() if not tape.follows_plan]:
            del call.tapes[layer]
            self._fall_back(call.network, layer)
        return output

    def remember(self, call: Call, output: Any) -> None:
        """``output`` is ``None`` for a call that is remembered already."""
        if self._is_over_budget:
            return
        if output is not None:
            call.keep(output, self.holdings)
        self.memory.append(call)
        self._bytes += call.bytes
        if len(self.memory) > 1 and self._bytes > calls.budget(self.memory[0], bool(self.layers)):
            self.memory, self._is_over_budget = [], True

    def replay(self, call: Call, shift: tuple[str, Perturbation], forward: Callable[[], Any]) -> Any:
        """The call's output with a layer shifted: from its tape if it has one."""
        if (tape := call.tapes.get(shift[0])) is None:
            return forward()
        self.is_replaying = True
        try:
            return tape.replay(forward, shift[1])
        finally:
            self.is_replaying = False

    def replay_only_call(self, layer: str, perturbation: Perturbation) -> Tensor | None:
        """The first tensor of the shifted output, if the batch made one call and that has a tape."""
        if len(self.memory) != 1 or layer not in (call := self.memory[0]).tapes or call.inputs is None:
            return None
        tape, (args, kwargs) = call.tapes[layer], cloned(call.inputs)
        with tape.conditions(), suppress(RuntimeError):
            return plain(tensors(tape.replay(lambda: call.network.forward(*args, **kwargs), perturbation))[0])
        return None

    def _check_first_of_several(self, layer: str, perturbation: Perturbation) -> None:
        """A network that keeps features in its attributes replays its latest call correctly, and no other."""
        first = self.memory[0]
        if layer in self._checked_on_several_calls or layer not in first.tapes or first.inputs is None:
            return
        self._checked_on_several_calls.add(layer)
        args, kwargs = cloned(first.inputs)
        unshifted = replace(perturbation, amounts=0 * perturbation.amounts[:1])
        expected: list[Tensor] = [each.tensor for each in first.held]
        output = None
        with unwatched(), suppress(RuntimeError), first.tapes[layer].conditions():
            output = first.tapes[layer].replay(lambda: first.network.forward(*args, **kwargs), unshifted)
        if not nearly_equal(tensors(output), expected):
            self._fall_back(first.network, layer)

    def _fall_back(self, network: nn.Module, layer: str) -> None:
        notice("replaying the layers after the tap does not match a full pass, so it uses full passes.")
        self._plans[network, layer] = None
        for call in self.memory:
            call.tapes.pop(layer, None)


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def _only_holds_networks(module: nn.Module) -> bool:
    """Whether it is the usual LightningModule, whose steps may go through its ``forward`` or round it."""
    layers = [each for each in networks(module) if _has_weights(each) and next(each.children(), None) is None]
    has_steps = any(has_step(module, f"{name}_step") for name in ("training", "validation", "predict"))
    return has_steps and len(layers) < 2 and next(module.parameters(False), None) is None
