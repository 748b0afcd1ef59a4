"""Seeing which networks a step calls, and telling the tracer what their outputs are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.model.inputs.trees import map_tensors, tensors
from lightning_compass.model.isolation.profiling import among_libraries
from lightning_compass.model.network.calls import Call, Calls
from lightning_compass.model.network.interception import Forward, eager, intercepting, unseen_by
from lightning_compass.model.network.layers import find_layer, has_step, has_weights, is_compiled_wrapper, networks
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import Plan
from lightning_compass.model.network.unwatched import untraced
from lightning_compass.model.tracing.held import Held
from lightning_compass.model.tracing.origins import Origin, combined
from lightning_compass.model.tracing.outputs import Head, heads_in
from lightning_compass.model.tracing.storages import StorageMap, storage_of
from lightning_compass.model.tracing.tracer import Tracer

Change = Callable[[Any, list[Origin]], Any]
"""Given a network's output and the origin of each tensor in it, returns the output to hand on."""
_MOST_NOTED = 8


class Networks:
    """What is known of a model's networks, by name.

    A network is an outermost module that computes scores in one go. Its first call is followed operation by operation
    to find that out; later ones run unseen, at full speed. A container cuts, stitches or merges the scores of others.
    """

    def __init__(self, model: nn.Module, layers: tuple[str, ...]) -> None:
        self.names, self.layers = LayerNames(layers), layers
        self.outputs: dict[str, list[Origin]] = {}
        self.containers = {""} if _only_holds_networks(model) else set()
        self.plans: dict[tuple[str, str], Plan | None] = {}
        """How to replay each network from each layer."""
        self._is_a_librarys: dict[str, bool] = {}
        self.weights: StorageMap[bool] = StorageMap()

    def running(self, name: str, network: nn.Module) -> AbstractContextManager[None]:
        """Watching for compiled writers slows Python down, and torch's and MONAI's own layers call none."""
        if name not in self._is_a_librarys:
            self._is_a_librarys[name] = all(map(_is_a_librarys, network.modules()))
        return among_libraries() if self._is_a_librarys[name] else nullcontext()

    def add(self, model: nn.Module) -> None:
        """The user's model, or a copy of it."""
        if self.names.of(model) is None:
            self.names.add(model)
        for buffer in model.buffers():
            self.weights[storage_of(buffer)] = False
        for parameter in model.parameters():
            self.weights[storage_of(parameter)] = True


@dataclass
class StepCall:
    """A call that the step made itself. ``output`` is kept of the first, on request, as it was then."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    origins: list[Origin]
    output: Any = None


class Watcher:
    """Lives for one run of a step.

    Attributes:
        step_calls: The first calls that the step made itself, of which there were ``step_call_count``.
        called: The network behind each call, and ``downstream`` those that were given another's output.
        input_shapes: The shape of each such call's first map.
        has_opened_a_container: A module that was taken for a network turned out to hold several.
        has_multiplied_rows: A network made several rows of what another had made of each case, as prompts do.
        last_heads: The outputs of the last network that gave several.
        has_label_before_call: The step had read the batch's mask before some call.
    """

    def __init__(
        self,
        known: Networks,
        tracer: Tracer,
        calls: Calls,
        change: Change | None = None,
        at_first_call: Callable[[], bool] | None = None,
    ) -> None:
        """``at_first_call`` says whether to keep the first call's output."""
        self._known, self._tracer, self._calls = known, tracer, calls
        self._change, self._at_first_call = change, at_first_call
        self._depth, self._is_in_network, self._is_learning, self._is_redirected = 0, False, False, False
        self._unfollowed = 0
        self.step_calls: list[StepCall] = []
        self.step_call_count = self.last_channels = self.cuts_before_last_call = 0
        self.called: list[str] = []
        self.downstream: set[str] = set()
        self.input_shapes: list[tuple[int, ...]] = []
        self.last_heads: list[Head] = []
        self.has_multiplied_rows = False
        self._upstream_rows = 0
        self._has_run_a_layer = False
        self.has_opened_a_container = self.has_label_before_call = False

    @property
    def is_past_the_layer(self) -> bool:
        """If one is tapped. A replay shifts it without running it."""
        return not self._known.layers or self._has_run_a_layer or self._calls.has_shifted

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        parts = [getattr(each, "_orig_mod", each) for each in networks(model)]
        layers = [find_layer(model, name) for name in self._known.layers]
        try:
            with eager(), intercepting(self._intercept, forwards_of=[model, *parts, *layers]), self._tracer:
                yield
        finally:  # these refer back to the run, whose tensors would then wait for the garbage collector
            self._at_first_call = self._tracer.has_arrived = None

    def _intercept(self, module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        name = self._known.names.of(module) if self._known.layers or not self._is_in_network else None
        if name in self._known.layers:
            forward = partial(self._through_layer, str(name), forward)
        if self._is_in_network:
            return self._inner_call(module, forward, args, kwargs) if self._is_learning else forward(*args, **kwargs)
        if self._unfollowed < self._calls.unfollowed and name in self._known.outputs:
            return self._unfollowed_call(Call(str(name), module, forward, args, kwargs, is_downstream=False))
        self._tracer.is_asleep &= self._unfollowed < self._calls.unfollowed
        if self._only_leads_to_the_step(module, name) or is_compiled_wrapper(module):
            return forward(*args, **kwargs)
        with untraced(self._tracer):
            given, is_weighted = tensors((args, kwargs)), has_weights(module)
            origins = [self._tracer.ledger.origin(each) for each in given]
            if is_weighted:
                self._tracer.note_label(origins)
            else:
                self._tracer.note_comparison(given, origins)
        if not is_weighted:
            return forward(*args, **kwargs)
        name = self._known.names.adopt(module) if name is None else name
        call = Call(name, module, forward, args, kwargs, is_downstream=any(each.members for each in origins))
        return self._step_call(call, origins) if self._depth == 0 else self._open_or_make(call, origins)

    def _unfollowed_call(self, call: Call) -> Any:
        self._unfollowed += 1
        self._is_in_network = self._tracer.is_asleep = True
        try:
            with self._at_full_speed(call):
                return self._calls.make(call)
        finally:
            self._is_in_network = False

    def _only_leads_to_the_step(self, module: nn.Module, name: str | None) -> bool:
        """DDP runs a step by calling its wrapper, which calls the model."""
        was_redirected = self._is_redirected
        self._is_redirected = isinstance(module, DistributedDataParallel) and self._known.names.of(module.module) == ""
        return self._is_redirected or (was_redirected and name == "")

    def _through_layer(self, name: str, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        is_all_seen = self._is_in_network and not self._is_learning and len(self._known.layers) == 1
        with unseen_by(self._intercept) if is_all_seen else nullcontext():
            output = forward(*args, **kwargs)
        self._has_run_a_layer = True
        with nullcontext() if not self._is_in_network else untraced(self._tracer):
            changed = self._calls.at_layer(name, output)
        return changed

    def _step_call(self, call: Call, origins: list[Origin]) -> Any:
        noted = StepCall(call.name, call.args, call.kwargs, origins)
        is_first, self.step_call_count = not self.step_calls, self.step_call_count + 1
        if len(self.step_calls) < _MOST_NOTED:
            self.step_calls.append(noted)
        keeps_output = is_first and self._at_first_call is not None and self._at_first_call()
        output = self._open_or_make(call, origins)
        if keeps_output:
            with untraced(self._tracer):
                noted.output = KeptOutput(output, self._tracer)
        return output

    def _open_or_make(self, call: Call, origins: list[Origin]) -> Any:
        self._depth += 1
        try:
            return call.make() if call.name in self._known.containers else self._network_call(call, origins)
        finally:
            self._depth -= 1

    def _network_call(self, call: Call, origins: list[Origin]) -> Any:
        tracer, is_known, cuts_before = self._tracer, call.name in self._known.outputs, len(self._tracer.cuts)
        with untraced(tracer):
            self._note_input(call, origins)
        self._is_in_network, self._is_learning = True, not is_known
        try:
            with tracer.inside_a_network(), self._at_full_speed(call) if is_known else nullcontext():
                output = self._calls.make(call)
        finally:
            self._is_in_network = self._is_learning = False
        with untraced(tracer):
            if not is_known and not self._learn(call.name, output, cuts_before):
                self.has_opened_a_container = True
                tracer.note_network_output(output)
                tracer.stop_if_arrived()
                return output
            return self._handed_on(call.name, output, origins)

    @contextmanager
    def _at_full_speed(self, call: Call) -> Iterator[None]:
        with (
            untraced(self._tracer),
            nullcontext() if self._known.layers else unseen_by(self._intercept),
            self._known.running(call.name, call.network),
        ):
            yield

    def _note_input(self, call: Call, origins: list[Origin]) -> None:
        given = tensors((call.args, call.kwargs))
        self.called.append(call.name)
        self.cuts_before_last_call = len(self._tracer.cuts)
        self.downstream |= {call.name} if call.is_downstream else set()
        self.input_shapes += [tuple(as_plain_tensor(each).shape) for each in given if each.ndim > 2][:1]
        rows = max((len(each) for each in given if each.ndim > 3), default=0)
        if call.is_downstream:
            self.has_multiplied_rows |= self._upstream_rows > 0 and rows > 1 and rows != self._upstream_rows
        else:
            self._upstream_rows = rows
        self.has_label_before_call |= self._tracer.has_read_label
        self._tracer.note_features(given, origins)
        for each, origin in zip(given, origins, strict=True):
            if origin.members:  # the network may write to it unseen
                self._tracer.holdings.before_write(each)

    def _inner_call(self, module: nn.Module, forward: Forward, args: Any, kwargs: Any) -> Any:
        """If the outer module turns out to be a container, so may those inside it."""
        name, cuts_before = self._known.names.of(module), len(self._tracer.cuts)
        output = forward(*args, **kwargs)
        if name is not None and module._modules and self._is_containers(output, cuts_before):
            self._known.containers.add(name)
        return output

    def _is_containers(self, output: Any, cuts_before: int) -> bool:
        with untraced(self._tracer):
            origins = [self._tracer.ledger.origin(each) for each in tensors(output) if self._tracer.ledger.knows(each)]
        return any(each.is_stitched or each.votes or max(each.cuts, default=-1) >= cuts_before for each in origins)

    def _learn(self, name: str, output: Any, cuts_before: int) -> bool:
        """Whether the module is a network."""
        if self._is_containers(output, cuts_before):
            self._known.containers.add(name)
            return False
        ledger = self._tracer.ledger
        del self._tracer.cuts[cuts_before:]
        found = [ledger.origin(each) if ledger.knows(each) else _unseen(each) for each in tensors(output)]
        self._known.outputs[name] = [each._replace(votes=()) for each in found]
        return True

    def _handed_on(self, name: str, output: Any, inputs: list[Origin]) -> Any:
        ledger, shared, forms = self._tracer.ledger, combined(inputs), self._known.outputs[name]
        if len(forms) != len(tensors(output)):
            forms = [_unseen(each) for each in tensors(output)]
        own = shared._replace(members=shared.members or ledger.new_member())
        origins = [_like(form, own) if form.members else shared for form in forms]
        output = output if self._change is None else self._change(output, origins)
        for each, origin in zip(tensors(output), origins, strict=True):
            if origin.members or not ledger.knows(each):
                ledger.mark(each, origin)
        self.last_channels = next((each.shape[1] for each in tensors(output) if each.ndim > 3), self.last_channels)
        if len(origins) > 1:
            self.last_heads = heads_in(output, self._tracer.batch, ledger)
        self._tracer.note_network_output(output)
        return output


class KeptOutput:
    """A call's output and the origins of its tensors, safe from what the step does to it afterwards."""

    def __init__(self, output: Any, tracer: Tracer) -> None:
        self._output, self._tracer = output, tracer
        self._held: list[tuple[Held, Origin]] = [
            (tracer.holdings.hold(each), tracer.ledger.origin(each)) for each in tensors(output)
        ]

    def restored(self) -> Any:
        held = iter(self._held)

        def restore(now: Tensor) -> Tensor:
            kept, origin = next(held)
            if kept.tensor is not now:
                self._tracer.ledger.mark(kept.tensor, origin)
            return kept.tensor

        return map_tensors(restore, self._output)


def _is_a_librarys(module: nn.Module) -> bool:
    is_changed = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module).__module__.startswith(("torch.nn.", "monai.networks.")) and not is_changed


def _unseen(output: Tensor) -> Origin:
    return Origin(members=frozenset((0,)), is_continuous=output.is_floating_point())


def _like(form: Origin, own: Origin) -> Origin:
    return own._replace(
        is_continuous=form.is_continuous,
        is_logits=form.is_continuous and not form.is_deviation,
        is_deviation=form.is_deviation,
        is_features=form.is_features,
        kind=form.kind,
    )


def _only_holds_networks(module: nn.Module) -> bool:
    """Whether it is the usual LightningModule, whose steps may go through its ``forward`` or round it."""
    layers = [each for each in networks(module) if has_weights(each) and next(each.children(), None) is None]
    has_steps = any(has_step(module, f"{name}_step") for name in ("training", "validation", "predict"))
    return has_steps and len(layers) < 2 and next(module.parameters(False), None) is None
