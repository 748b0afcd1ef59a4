"""Seeing which networks a step calls, and telling the tracer what their outputs are.

Following every operation inside a network would be slow, and would teach nothing new after the first time. So the
`CallWatcher` intercepts the step's calls of modules, and sorts those with weights into two kinds:

- A *network* is an outermost module that computes logits in one go. Its first call is followed operation by operation,
  to find that out and to learn what it returns. Later calls run unseen, at full speed, and their outputs get origins
  like the first one's.
- A *container* binarises, stitches or merges the logits of others, as a LightningModule or an ensemble may. It is
  always followed, and the networks are found inside it.

What has been learned is kept from run to run in `KnownNetworks`. Start at `CallWatcher._intercept`.
"""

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
from lightning_compass.model.network.layers import find_layer, find_networks, has_step, has_weights, is_compiled_wrapper
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.recording import ReplayPlan
from lightning_compass.model.network.unwatched import untraced
from lightning_compass.model.tracing.origins import Origin, combine_origins
from lightning_compass.model.tracing.outputs import Head, find_heads
from lightning_compass.model.tracing.storages import StorageMap, get_storage
from lightning_compass.model.tracing.tracer import Tracer

OutputChange = Callable[[Any, list[Origin]], Any]
"""Given a network's output and the origin of each tensor in it, returns the output that the step is to get."""
_MAX_NOTED_CALLS = 8
"""Each noted call keeps its arguments alive, and a sliding window makes hundreds."""


class KnownNetworks:
    """What is known of a module's networks. It goes by their names, so it holds for the module and for its copies.

    Attributes:
        names: The names of the submodules. The module itself has the empty name.
        layers: The names of the layers that will be perturbed.
        output_origins: For each network, the origins of the tensors that its first call returned.
        containers: The names of the modules that turned out to be containers.
        plans: How to replay a network from a layer, by the names of the two, or ``None`` if it cannot be done.
        weights: The storages of the parameters (``True``) and of the buffers (``False``).
    """

    def __init__(self, model: nn.Module, layers: tuple[str, ...]) -> None:
        self.names = LayerNames(layers)
        self.layers = layers
        self.output_origins: dict[str, list[Origin]] = {}
        self.containers: set[str] = set()
        if _only_holds_networks(model):
            self.containers.add("")
        self.plans: dict[tuple[str, str], ReplayPlan | None] = {}
        self.weights: StorageMap[bool] = StorageMap()
        self._is_all_library_code: dict[str, bool] = {}

    def add(self, model: nn.Module) -> None:
        """Learn the names and the weights of the user's module, or of a copy of it."""
        if self.names.get_name(model) is None:
            self.names.add(model)
        for buffer in model.buffers():
            self.weights[get_storage(buffer)] = False
        for parameter in model.parameters():
            self.weights[get_storage(parameter)] = True

    def running(self, name: str, network: nn.Module) -> AbstractContextManager[None]:
        """Return the context for a call of this network, which relaxes the write guard if that is safe.

        Watching for compiled writers slows Python down, and torch's and MONAI's own layers call none.
        """
        if name not in self._is_all_library_code:
            self._is_all_library_code[name] = all(map(_is_library_code, network.modules()))
        if self._is_all_library_code[name]:
            return among_libraries()
        return nullcontext()


class KeptOutput:
    """A call's output and the origins of its tensors, safe from what the step does to it afterwards."""

    def __init__(self, output: Any, tracer: Tracer) -> None:
        self._output = output
        self._tracer = tracer
        self._held = [(tracer.copy_on_write.hold(tensor), tracer.origins.look_up(tensor)) for tensor in tensors(output)]

    def restore(self) -> Any:
        """Return the output as the call gave it."""
        remaining = iter(self._held)

        def restore_tensor(tensor: Tensor) -> Tensor:
            held, origin = next(remaining)
            if held.tensor is not tensor:  # it is a copy, which the tracer has not seen
                self._tracer.origins.mark(held.tensor, origin)
            return held.tensor

        return map_tensors(restore_tensor, self._output)


@dataclass
class StepCall:
    """A call of a network or a container that the step made itself, and not through a container.

    Attributes:
        name: The name of the module that was called.
        args: The call's positional arguments.
        kwargs: Its keyword arguments.
        origins: The origins of the tensors among those.
        output: What it returned. This is kept only of the first call of an evaluation step.
    """

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    origins: list[Origin]
    output: KeptOutput | None = None


class CallWatcher:
    """Follows the calls of modules in one run of a step, as the `Tracer` follows its tensors.

    Args:
        known: What is known of the networks. This run adds to it.
        tracer: The run's tracer.
        calls: Makes each network call, and may record, replay or differentiate it.
        change_output: Is applied to each network's output before the step gets it.

    Attributes:
        at_first_call: Is called just before the step's first call, if the runner sets it. That call's output is then
            kept.
        step_calls: The first few calls that the step made itself.
        step_call_count: How many it made in all.
        called: The network's name for each network call, also inside containers.
        downstream: The names of the networks that were given another's output.
        input_shapes: The shape of the first map that each network call was given.
        binarisations_before_last_call: How many binarisations came before the last network call.
        last_channels: The number of channels in the last map that a network returned.
        last_heads: The outputs of the last network that gave several.
        has_opened_a_container: A module that was taken for a network turned out to be a container, so the calls
            inside it are missing from these lists.
        has_multiplied_rows: A network made several rows of what another had made of each case, as prompts do.
        has_label_before_call: The step had read the true mask before some network call.
    """

    def __init__(
        self,
        known: KnownNetworks,
        tracer: Tracer,
        calls: Calls,
        change_output: OutputChange | None = None,
    ) -> None:
        self._known = known
        self._tracer = tracer
        self._calls = calls
        self._change_output = change_output
        self.at_first_call: Callable[[], None] | None = None

        self._depth = 0  # how many containers and networks the step is inside
        self._is_in_network = False
        self._is_learning = False  # it is that network's first call
        self._has_entered_ddp = False  # the module that was called last is DDP's wrapper round the user's
        self._has_run_a_layer = False
        self._unfollowed_count = 0
        self._upstream_rows = 0  # of the input to the last network that was given no other's output

        self.step_calls: list[StepCall] = []
        self.step_call_count = 0
        self.called: list[str] = []
        self.downstream: set[str] = set()
        self.input_shapes: list[tuple[int, ...]] = []
        self.binarisations_before_last_call = 0
        self.last_channels = 0
        self.last_heads: list[Head] = []
        self.has_opened_a_container = False
        self.has_multiplied_rows = False
        self.has_label_before_call = False

    @property
    def is_past_the_layer(self) -> bool:
        """Whether the run has passed the layer to be perturbed, if there is one.

        A replay does so without running it.
        """
        return not self._known.layers or self._has_run_a_layer or self._calls.has_perturbed

    def collect_maps_read(self) -> set[int]:
        """Return the indices of the batch's maps on which the arguments of the `step_calls` depend."""
        indices: set[int] = set()
        for call in self.step_calls:
            for origin in call.origins:
                indices |= origin.batch_maps
        return indices

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        """Switch on this watcher and its tracer, for a step of ``model``."""
        uncompiled_networks = [unwrap_compiled(network) for network in find_networks(model)]
        layers = [find_layer(model, name) for name in self._known.layers]
        watched_modules = [model, *uncompiled_networks, *layers]
        try:
            with eager(), intercepting(self._intercept, forwards_of=watched_modules), self._tracer:
                yield
        finally:
            # These refer back to the run, whose tensors would then wait for the garbage collector.
            self.at_first_call = None
            self._tracer.has_arrived = None

    def _intercept(self, module: nn.Module, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        """Make one call of any module, at any depth, in the way that suits what the module is."""
        name = None
        if self._known.layers or not self._is_in_network:
            name = self._known.names.get_name(module)
        if name in self._known.layers:
            forward = partial(self._call_layer, str(name), forward)
        if self._is_in_network:
            if self._is_learning:
                return self._call_while_learning(module, forward, args, kwargs)
            return forward(*args, **kwargs)

        if self._unfollowed_count >= self._calls.unfollowed:
            self._tracer.is_asleep = False
        elif name in self._known.output_origins:
            return self._call_unfollowed(Call(str(name), module, forward, args, kwargs, is_downstream=False))
        if self._only_leads_to_the_step(module, name) or is_compiled_wrapper(module):
            return forward(*args, **kwargs)

        with untraced(self._tracer):
            given = tensors((args, kwargs))
            is_weighted = has_weights(module)
            origins = [self._tracer.origins.look_up(tensor) for tensor in given]
            if is_weighted:
                self._tracer.note_label(origins)
            else:  # it may be a loss or a metric
                self._tracer.note_comparison(given, origins)
        if not is_weighted:
            return forward(*args, **kwargs)

        if name is None:
            name = self._known.names.adopt(module)
        is_downstream = any(origin.network_calls for origin in origins)
        call = Call(name, module, forward, args, kwargs, is_downstream)
        if self._depth == 0:
            return self._call_from_step(call, origins)
        return self._call_container_or_network(call, origins)

    def _only_leads_to_the_step(self, module: nn.Module, name: str | None) -> bool:
        """Whether this is one of the two calls by which DDP runs a step: of its wrapper, and then of the model."""
        follows_ddp = self._has_entered_ddp
        is_ddp = isinstance(module, DistributedDataParallel) and self._known.names.get_name(module.module) == ""
        self._has_entered_ddp = is_ddp
        return is_ddp or (follows_ddp and name == "")

    def _call_layer(self, name: str, forward: Forward, /, *args: Any, **kwargs: Any) -> Any:
        """Call a layer that is to be perturbed, and hand its output to the run's `Calls`."""
        has_nothing_inside = self._is_in_network and not self._is_learning and len(self._known.layers) == 1
        if has_nothing_inside:
            with unseen_by(self._intercept):
                output = forward(*args, **kwargs)
        else:
            output = forward(*args, **kwargs)
        self._has_run_a_layer = True
        if not self._is_in_network:
            return self._calls.at_layer(name, output)
        with untraced(self._tracer):
            return self._calls.at_layer(name, output)

    def _call_unfollowed(self, call: Call) -> Any:
        """Make one of the first `Calls.unfollowed` network calls, and leave the tracer asleep after it."""
        self._unfollowed_count += 1
        self._is_in_network = True
        self._tracer.is_asleep = True
        try:
            with self._at_full_speed(call):
                return self._calls.make(call)
        finally:
            self._is_in_network = False

    def _call_from_step(self, call: Call, origins: list[Origin]) -> Any:
        """Note a call that the step makes itself, and make it."""
        step_call = StepCall(call.name, call.args, call.kwargs, origins)
        is_first = not self.step_calls
        self.step_call_count += 1
        if len(self.step_calls) < _MAX_NOTED_CALLS:
            self.step_calls.append(step_call)
        if not is_first or self.at_first_call is None:
            return self._call_container_or_network(call, origins)

        self.at_first_call()
        output = self._call_container_or_network(call, origins)
        with untraced(self._tracer):
            step_call.output = KeptOutput(output, self._tracer)
        return output

    def _call_container_or_network(self, call: Call, origins: list[Origin]) -> Any:
        """Call a module with weights. A known container is simply run, so that the calls inside it are seen."""
        self._depth += 1
        try:
            if call.name in self._known.containers:
                return call.make()
            return self._call_network(call, origins)
        finally:
            self._depth -= 1

    def _call_network(self, call: Call, origins: list[Origin]) -> Any:
        """Call a network, or a new module that is taken for one until its output shows that it is a container."""
        tracer = self._tracer
        is_known = call.name in self._known.output_origins
        binarisations_before = len(tracer.binarisations)
        with untraced(tracer):
            self._note_input(call, origins)

        self._is_in_network = True
        self._is_learning = not is_known
        speed = self._at_full_speed(call) if is_known else nullcontext()
        try:
            with tracer.inside_a_network(), speed:
                output = self._calls.make(call)
        finally:
            self._is_in_network = False
            self._is_learning = False

        with untraced(tracer):
            if not is_known:
                if self._is_a_containers_output(output, binarisations_before):
                    self._known.containers.add(call.name)
                    self.has_opened_a_container = True
                    tracer.last_logits = output
                    tracer.stop_if_arrived()
                    return output
                del tracer.binarisations[binarisations_before:]  # they were the network's own business
                self._learn_output(call.name, output)
            return self._hand_on_output(call.name, output, origins)

    @contextmanager
    def _at_full_speed(self, call: Call) -> Iterator[None]:
        """Switch off the tracer, and this watcher too unless it has a layer to find inside the network."""
        watcher_state = nullcontext() if self._known.layers else unseen_by(self._intercept)
        with untraced(self._tracer), watcher_state, self._known.running(call.name, call.network):
            yield

    def _note_input(self, call: Call, origins: list[Origin]) -> None:
        """Note what a network is about to be given."""
        given = tensors((call.args, call.kwargs))
        self.called.append(call.name)
        self.binarisations_before_last_call = len(self._tracer.binarisations)
        for tensor in given:
            if tensor.ndim > 2:
                self.input_shapes.append(tuple(as_plain_tensor(tensor).shape))
                break

        rows = max((len(tensor) for tensor in given if tensor.ndim > 3), default=0)
        if call.is_downstream:
            self.downstream.add(call.name)
            self.has_multiplied_rows |= self._upstream_rows > 0 and rows > 1 and rows != self._upstream_rows
        else:
            self._upstream_rows = rows

        self.has_label_before_call |= self._tracer.has_read_label
        self._tracer.note_features(given, origins)
        for tensor, origin in zip(given, origins, strict=True):
            if origin.network_calls:  # the network may write to it unseen
                self._tracer.copy_on_write.copy_before_write(tensor)

    def _call_while_learning(self, module: nn.Module, forward: Forward, args: Any, kwargs: Any) -> Any:
        """Call a part of a new module. If the outer module turns out to be a container, so may those inside it."""
        name = self._known.names.get_name(module)
        binarisations_before = len(self._tracer.binarisations)
        output = forward(*args, **kwargs)
        if name is not None and module._modules and self._is_a_containers_output(output, binarisations_before):
            self._known.containers.add(name)
        return output

    def _is_a_containers_output(self, output: Any, binarisations_before: int) -> bool:
        """Whether some of the output is stitched, merged from members, or was binarised during this call."""
        table = self._tracer.origins
        with untraced(self._tracer):
            origins = [table.look_up(tensor) for tensor in tensors(output) if table.knows(tensor)]
        for origin in origins:
            if (
                origin.is_stitched
                or origin.member_masks
                or max(origin.binarisations, default=-1) >= binarisations_before
            ):
                return True
        return False

    def _learn_output(self, name: str, output: Any) -> None:
        """Remember what a network's first call returned, for the calls that will not be followed."""
        table = self._tracer.origins
        origins = []
        for tensor in tensors(output):
            if table.knows(tensor):
                origins.append(table.look_up(tensor)._replace(member_masks=()))
            else:
                origins.append(_assume_origin(tensor))
        self._known.output_origins[name] = origins

    def _hand_on_output(self, name: str, output: Any, input_origins: list[Origin]) -> Any:
        """Apply any change to a network's output, mark it with its origins, and return it for the step."""
        table = self._tracer.origins
        origins = self._derive_output_origins(name, output, input_origins)
        if self._change_output is not None:
            output = self._change_output(output, origins)

        returned = tensors(output)
        for tensor, origin in zip(returned, origins, strict=True):
            if origin.network_calls or not table.knows(tensor):
                table.mark(tensor, origin)
        for tensor in returned:
            if tensor.ndim > 3:
                self.last_channels = tensor.shape[1]
                break
        if len(origins) > 1:
            self.last_heads = find_heads(output, self._tracer.batch, table)
        self._tracer.last_logits = output
        return output

    def _derive_output_origins(self, name: str, output: Any, input_origins: list[Origin]) -> list[Origin]:
        """Return an origin for each tensor of the output: it depends on this call's inputs, and is like the first's."""
        first_origins = self._known.output_origins[name]
        if len(first_origins) != len(tensors(output)):
            first_origins = [_assume_origin(tensor) for tensor in tensors(output)]
        of_inputs = combine_origins(input_origins)
        network_calls = of_inputs.network_calls or self._tracer.origins.number_new_call()

        origins = []
        for first in first_origins:
            if not first.network_calls:  # the network only passed it through
                origins.append(of_inputs)
                continue
            origin = of_inputs._replace(
                network_calls=network_calls,
                is_continuous=first.is_continuous,
                is_logits=first.is_continuous and not first.is_deviation,
                is_deviation=first.is_deviation,
                is_features=first.is_features,
                kind=first.kind,
            )
            origins.append(origin)
        return origins


def unwrap_compiled(network: nn.Module) -> nn.Module:
    """Return the module inside ``torch.compile``'s wrapper, which is the one whose calls are seen, or else itself."""
    return getattr(network, "_orig_mod", network)


def _assume_origin(output: Tensor) -> Origin:
    """Return the origin of a network's output whose making the tracer did not see."""
    return Origin(network_calls=frozenset((0,)), is_continuous=output.is_floating_point())


def _is_library_code(module: nn.Module) -> bool:
    """Whether the module is one of torch's or MONAI's, with no hook or other ``forward`` put on it."""
    is_changed = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module).__module__.startswith(("torch.nn.", "monai.networks.")) and not is_changed


def _only_holds_networks(module: nn.Module) -> bool:
    """Whether it is the usual LightningModule, whose steps may go through its ``forward`` or round it.

    One with parameters of its own, or with several bare layers, may be a network itself.
    """
    bare_layers = [part for part in find_networks(module) if has_weights(part) and not list(part.children())]
    has_steps = any(has_step(module, f"{stage}_step") for stage in ("training", "validation", "predict"))
    return has_steps and len(bare_layers) < 2 and not list(module.parameters(recurse=False))
