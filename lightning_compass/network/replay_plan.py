"""Finding the cheapest way to replay a network that gives the same output as a full pass."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.trees import cloned, map_tensors, nearly_equal, plain, tensors
from lightning_compass.network.interception import unwatched, wrapping
from lightning_compass.network.layers import Perturbation
from lightning_compass.network.recording import Plan, Recording


def plan_replay(root: nn.Module, layer: nn.Module, args: Any, kwargs: Any, trial: Perturbation) -> Plan | None:
    """Try replays of one case against a full pass shifted by ``trial``. ``None`` if none of them matches."""
    # Tensors made in inference mode have no version counter, and that is what reveals in-place operations.
    with unwatched(), torch.inference_mode(False), torch.no_grad():
        size = next((len(each) for each in tensors((args, kwargs)) if each.ndim), 0)
        args, kwargs = map_tensors(lambda t: plain(t)[:1] if t.ndim and len(t) == size else t, (args, kwargs))
        trial = cloned(trial)  # autograd refuses inference tensors

        def call() -> Any:
            return root.forward(*cloned(args), **cloned(kwargs))

        try:
            return _first_matching_plan(root, layer, call, trial)
        except Exception:  # full passes either work, or raise the network's real error
            return None


def _first_matching_plan(
    root: nn.Module, layer: nn.Module, call: Callable[[], Any], trial: Perturbation
) -> Plan | None:
    tape = Recording(root, layer, Plan(pushes=True))
    overwritten = tape.overwritten_entries(tape.record(call))
    # Every tape is recorded unshifted, and before the full pass, which leaves its own state in the network.
    if overwritten:
        tape = Recording(root, layer, Plan(overwritten, pushes=True))
        tape.record(call)
    with wrapping([layer], lambda _, forward, *args, **kwargs: trial.apply(forward(*args, **kwargs))):
        expected = call()

    def matches(plan: Plan) -> bool:
        tape.plan = plan
        try:
            return nearly_equal(tape.replay(call, trial), expected)
        except RuntimeError:  # such as a view of a placeholder
            return False

    if tape.has_follower:
        plan = Plan(overwritten, _unread_entries(tape, call, trial), pushes=True)
        if matches(plan):
            return _naming_modules(plan, tape)
        tape.entries.pop()
    lean = Plan(overwritten, _unread_entries(tape, call, trial))
    found = next((plan for plan in (lean, replace(lean, unread=frozenset())) if matches(plan)), None)
    return None if found is None else _naming_modules(found, tape)


def _naming_modules(plan: Plan, tape: Recording) -> Plan:
    return replace(plan, modules=tuple(dict.fromkeys(entry.module for entry in tape.entries)))


def _unread_entries(tape: Recording, call: Callable[[], Any], trial: Perturbation) -> frozenset[int]:
    """The entries from which autograd finds no path to the replay's output."""
    traced = Recording(tape.root, tape.layer, Plan(frozenset(range(len(tape.entries))), pushes=tape.has_follower))
    traced.layer_position = tape.layer_position
    traced.entries = [replace(entry, output=map_tensors(_as_leaf, entry.output)) for entry in tape.entries]
    try:
        # Only the graph is wanted, so nothing is saved for a backward pass.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
            output = traced.replay(call, trial)
    except RuntimeError:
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
