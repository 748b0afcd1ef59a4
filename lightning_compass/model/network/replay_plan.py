"""Finding the cheapest way to replay a network that gives the same output as a full pass.

A replay is right only if the network keeps no state outside its modules' outputs, which cannot be known beforehand. So
each plan is tried on one case against a full pass, from the cheapest to the most cautious.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import are_nearly_equal, clone_tree, map_tensors, tensors
from lightning_compass.model.network.interception import Forward, intercepting
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import Recording, ReplayPlan


def plan_replay(
    network: nn.Module, names: LayerNames, layer: str, args: Any, kwargs: Any, trial: Perturbation
) -> ReplayPlan | None:
    """Return the first plan whose replay matches a full pass perturbed by ``trial``, or ``None`` if none does."""
    # Tensors made in inference mode have no version counter, and that is what reveals in-place operations.
    with torch.inference_mode(False), torch.no_grad():
        inputs = _take_first_case((args, kwargs))
        try:
            return _find_matching_plan(network, names, layer, inputs, clone_tree(trial))
        except Exception as error:  # full passes either work, or raise the network's real error
            raise_if_fatal(error)
            return None


def _take_first_case(inputs: Any) -> Any:
    """Keep the first row of each tensor that is as long as the first one, which is taken for the batch."""
    lengths = [len(tensor) for tensor in tensors(inputs) if tensor.ndim]

    def take_first_row(tensor: Tensor) -> Tensor:
        if tensor.ndim and len(tensor) == lengths[0]:
            return as_plain_tensor(tensor)[:1]
        return tensor

    return map_tensors(take_first_row, inputs)


def _find_matching_plan(
    network: nn.Module, names: LayerNames, layer: str, inputs: Any, trial: Perturbation
) -> ReplayPlan | None:
    def call(inputs: Any = inputs) -> Any:
        args, kwargs = clone_tree(inputs)
        return network(*args, **kwargs)

    def perturb(module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        return trial.apply(output) if names.get_name(module) == layer else output

    with intercepting(perturb):
        expected = call()

    recording = _record_everything(network, names, layer, call)
    # A network that keeps features in its attributes would replay its latest call correctly, and no other.
    call(map_tensors(_alter_image, inputs))

    def matches(unread: frozenset[int]) -> bool:
        modules = frozenset(entry.name for entry in recording.entries)
        recording.plan = replace(recording.plan, modules=modules, unread=unread, pushes=recording.has_follower)
        try:
            return are_nearly_equal(recording.replay(call, trial), expected)
        except RuntimeError as error:  # such as a view of a placeholder
            raise_if_fatal(error)
            return False

    if recording.has_follower:
        if matches(_find_unread_entries(recording, call, trial)):
            return recording.plan
        recording.entries.pop()  # try again without pushing the perturbation through the follower
    if matches(_find_unread_entries(recording, call, trial)) or matches(unread=frozenset()):
        return recording.plan
    return None


def _record_everything(network: nn.Module, names: LayerNames, layer: str, call: Callable[[], Any]) -> Recording:
    """Record all that finishes before the layer. If something is then overwritten, record again with copies of it."""
    holders = _find_holders(network, names, layer)
    modules = set()
    for module in network.modules():
        if module not in holders and (name := names.get_name(module)):
            modules.add(name)
    plan = ReplayPlan(frozenset(modules), pushes=True)

    recording = Recording(names, layer, plan)
    output = recording.record(call)
    if overwritten := recording.find_overwritten_entries(output):
        recording = Recording(names, layer, replace(plan, overwritten=overwritten))
        recording.record(call)
    return recording


def _alter_image(tensor: Tensor) -> Tensor:
    if tensor.is_floating_point() and tensor.ndim > 2:
        return tensor.flip(-1) / 2
    return tensor


def _find_holders(module: nn.Module, names: LayerNames, layer: str) -> set[nn.Module]:
    """Find the modules that the layer lies inside. They must run in a replay."""
    holders: set[nn.Module] = set()
    for child in module.children():
        holders |= _find_holders(child, names, layer)
    if holders or any(names.get_name(child) == layer for child in module.children()):
        holders.add(module)
    return holders


def _find_unread_entries(recording: Recording, call: Callable[[], Any], trial: Perturbation) -> frozenset[int]:
    """Find the entries from which autograd finds no path to the replay's output. They need not be kept."""
    everything = frozenset(range(len(recording.entries)))
    plan = ReplayPlan(recording.plan.modules, overwritten=everything, pushes=recording.has_follower)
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

    read_ids = _find_leaves_behind(output)
    unread = set()
    for index, entry in enumerate(traced.entries):
        if read_ids.isdisjoint(map(id, tensors(entry.output))):
            unread.add(index)
    return frozenset(unread)


def _find_leaves_behind(output: Any) -> set[int]:
    """Return the ids of the tensors at which autograd's graph of ``output`` begins."""
    pending = [tensor.grad_fn for tensor in tensors(output)]
    reached = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in reached:
            reached.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
    return {id(getattr(node, "variable", None)) for node in reached}


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_() if tensor.is_floating_point() else tensor
