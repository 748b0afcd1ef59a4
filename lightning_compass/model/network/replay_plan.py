"""Finding the cheapest way to replay a network that gives the same output as a full pass."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import cloned, map_tensors, nearly_equal, tensors
from lightning_compass.model.network.interception import Forward, intercepting
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import Plan, Recording


def plan_replay(
    network: nn.Module, names: LayerNames, layer: str, args: Any, kwargs: Any, trial: Perturbation
) -> Plan | None:
    """Try replays of one case against a full pass shifted by ``trial``. ``None`` if none of them matches."""
    # Tensors made in inference mode have no version counter, and that is what reveals in-place operations.
    with torch.inference_mode(False), torch.no_grad():
        size = next((len(each) for each in tensors((args, kwargs)) if each.ndim), 0)
        inputs = map_tensors(lambda t: as_plain_tensor(t)[:1] if t.ndim and len(t) == size else t, (args, kwargs))
        try:
            return _first_matching_plan(network, names, layer, inputs, cloned(trial))
        except Exception as error:  # full passes either work, or raise the network's real error
            raise_if_fatal(error)
            return None


def _first_matching_plan(
    network: nn.Module, names: LayerNames, layer: str, inputs: Any, trial: Perturbation
) -> Plan | None:
    def call(inputs: Any = inputs) -> Any:
        args, kwargs = cloned(inputs)
        return network(*args, **kwargs)

    def shift(module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        return trial.apply(output) if names.of(module) == layer else output

    with intercepting(shift):
        expected = call()
    around = _holders(network, names, layer)
    outside = [each for each in network.modules() if each not in around]
    plan = Plan(frozenset(name for each in outside if (name := names.of(each))), pushes=True)
    recording = Recording(names, layer, plan)
    if overwritten := recording.overwritten_entries(recording.record(call)):
        plan = replace(plan, overwritten=overwritten)
        recording = Recording(names, layer, plan)
        recording.record(call)
    # A network that keeps features in its attributes would replay its latest call correctly, and no other.
    call(map_tensors(lambda each: each.flip(-1) / 2 if each.is_floating_point() and each.ndim > 2 else each, inputs))

    def matches(unread: frozenset[int]) -> bool:
        modules = frozenset(entry.name for entry in recording.entries)
        recording.plan = replace(plan, modules=modules, unread=unread, pushes=recording.has_follower)
        try:
            return nearly_equal(recording.replay(call, trial), expected)
        except RuntimeError as error:  # such as a view of a placeholder
            raise_if_fatal(error)
            return False

    if recording.has_follower:
        if matches(_unread_entries(recording, call, trial)):
            return recording.plan
        recording.entries.pop()
    return recording.plan if matches(_unread_entries(recording, call, trial)) or matches(frozenset()) else None


def _holders(module: nn.Module, names: LayerNames, layer: str) -> set[nn.Module]:
    """The modules that the layer lies inside."""
    inner = set[nn.Module]().union(*(_holders(child, names, layer) for child in module.children()))
    return inner | {module} if inner or layer in map(names.of, module.children()) else inner


def _unread_entries(recording: Recording, call: Callable[[], Any], trial: Perturbation) -> frozenset[int]:
    """The entries from which autograd finds no path to the replay's output."""
    everything = frozenset(range(len(recording.entries)))
    plan = Plan(recording.plan.modules, overwritten=everything, pushes=recording.has_follower)
    traced = Recording(recording.names, recording.layer, plan)
    traced.layer_position = recording.layer_position
    traced.entries = [replace(entry, output=map_tensors(_as_leaf, entry.output)) for entry in recording.entries]
    try:
        # Only the graph is wanted, so nothing is saved for a backward pass.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
            output = traced.replay(call, trial)
    except RuntimeError as error:
        raise_if_fatal(error)
        return frozenset()
    nodes = [each.grad_fn for each in tensors(output)]
    reached = set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in reached:
            reached.add(node)
            nodes.extend(parent for parent, _ in node.next_functions)
    read = {id(getattr(node, "variable", None)) for node in reached}
    return frozenset(
        index for index, entry in enumerate(traced.entries) if read.isdisjoint(map(id, tensors(entry.output)))
    )


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_() if tensor.is_floating_point() else tensor
