"""One run of a step or a pipeline, with its network calls watched, answered from memory or shifted."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import cloned, map_tensors, plain, tensors
from lightning_compass.network.calls import Call, Entry, network_state
from lightning_compass.network.interception import eager, wrapping, wrapping_calls
from lightning_compass.network.layers import Perturbation, summed_over_space
from lightning_compass.steps import origins as provenance
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.tracer import Tracer

if TYPE_CHECKING:
    from lightning_compass.network.tap import Tap

Forward = Callable[..., Any]


@dataclass(frozen=True)
class Purpose:
    """What a run is for.

    Attributes:
        name: Runs of one name make the same kind of calls.
        follows: Its scores are caught where they are cut.
        recalls: Calls that the previous run made with the same input are answered from memory.
        remembers: Its calls are kept; ``with_inputs`` if another step may make them again.
        repeats: It makes the remembered calls in their order, with ``shift`` added to a layer.
        change: Applied to each network's output.
        has_gradient: Autograd records it, whatever the step says.
        stop_at: It ends at this many cuts.
        skims: It only stitches windows until its last call, so nothing before that needs following.
    """

    name: str
    follows: bool = True
    recalls: bool = False
    remembers: bool = False
    with_inputs: bool = False
    repeats: bool = False
    shift: tuple[str, Perturbation] | None = None
    change: Callable[[nn.Module, Any, list[Origin]], Any] | None = None
    has_gradient: bool = False
    stop_at: int | None = None
    skims: bool = False


class Run:
    """A network is an outermost module that computes scores in one go. Its first call is followed operation by
    operation to find that out; later ones run unseen, at full speed."""

    def __init__(self, tap: "Tap", purpose: Purpose, batch: Batch) -> None:
        self.tap, self.purpose, self.batch = tap, purpose, batch
        self.trail = Tracer(tap.holdings, tap.weights, tap.is_multi_label)
        self.trail.keeps_scores, self.trail.keeps_gradient = purpose.follows, purpose.has_gradient
        self.trail.stop_at = purpose.stop_at
        self.output: Any = None
        self.entries: list[Entry] = []
        self.layer_sums: dict[str, list[Tensor]] = {name: [] for name in tap.layers}
        self.input_shapes: list[torch.Size] = []
        self.last_channels = self.cuts_before_last_call = 0
        self.has_missed = self.has_opened_a_network = False
        self._earlier = tap.memory if purpose.recalls or purpose.repeats else []
        self._doubts: list[Tensor] = []
        self._cursor = self._depth = self._stitches_in_calls = 0
        self._call: Call | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        tap, purpose = self.tap, self.purpose
        if purpose.remembers and not purpose.repeats:
            tap.start_remembering()
        self.trail.begin_with(self.batch.maps.values(), None if tap.has_weights else self.batch.main_tensor)
        with ExitStack() as stack:
            stack.enter_context(eager())
            for name, layer in tap.layers.items():
                stack.enter_context(wrapping([layer.module], partial(self._on_layer, name)))
            stack.enter_context(wrapping_calls(tap.watched_modules(purpose.name), self._on_call, tap.module))
            stack.enter_context(self.trail)
            yield
        self._earlier = []
        tap.has_written_weights |= self.trail.has_written_weights

    @property
    def stitches_windows(self) -> bool:
        """Whether the step itself, and not a module that it calls, adds outputs up in a buffer."""
        return self.trail.stitches > self._stitches_in_calls

    @property
    def has_recalled_wrongly(self) -> bool:
        """On a device, inputs are compared all at once afterwards, since each answer is a transfer."""
        return bool(self._doubts) and bool(torch.stack(self._doubts).any())

    def _on_layer(self, name: str, _: nn.Module, forward: Forward, *args: Any, **kwargs: Any) -> Any:
        output, purpose = forward(*args, **kwargs), self.purpose
        if purpose.shift is not None and purpose.shift[0] == name and not self.tap.is_replaying:
            output = purpose.shift[1].apply(output)
            for each in tensors(output) if self._call is None else ():
                self.trail.mark(each, self.trail.origin(each)._replace(is_shifted=True))
        elif not purpose.repeats and purpose.remembers:
            with self.trail.paused():
                total = summed_over_space(output, self.tap.layers[name].trial.channel_axis)
            (self.layer_sums if self._call is None else self._call.layer_sums).setdefault(name, []).append(total)
        return output

    def _on_call(self, module: nn.Module, forward: Forward, *args: Any, **kwargs: Any) -> Any:
        if self._call is not None:
            return forward(*args, **kwargs)
        if self.purpose.skims and (call := self._skimmed_call(module)) is not None and self.purpose.shift:
            with self._inside(call), self.trail.paused():
                return self.tap.replay(call, self.purpose.shift, partial(forward, *args, **kwargs))
        with self.trail.paused():
            origins = [self.trail.origin(each) for each in tensors((args, kwargs))]
            was_altered = self._depth == 0 and self.purpose.with_inputs and self._is_altered(module)
        self._depth, stitches = self._depth + 1, self.trail.stitches
        try:
            if module in self.tap.containers:
                output = forward(*args, **kwargs)
            else:
                output = self._network_call(module, forward, args, kwargs, origins)
        finally:
            self._depth -= 1
            self._stitches_in_calls += 0 if self._depth else self.trail.stitches - stitches
        if self._depth == 0 and self.purpose.with_inputs:
            with self.trail.paused():
                self.entries.append(self._entry(module, args, kwargs, origins, output, was_altered))
        return output

    def _skimmed_call(self, module: nn.Module) -> Call | None:
        call = self._earlier[self._cursor] if self._cursor < len(self._earlier) - 1 else None
        self.trail.is_asleep = call is not None and call.network is module
        self._cursor += self.trail.is_asleep
        return call if self.trail.is_asleep else None

    def _network_call(self, network: nn.Module, forward: Forward, args: Any, kwargs: Any, origins: list[Origin]) -> Any:
        trail, purpose = self.trail, self.purpose
        is_known = network in self.tap.profiles
        with ExitStack() as stack:
            with trail.paused():
                maps = [each for each in tensors((args, kwargs)) if each.ndim > 2]
                self.input_shapes += [plain(each).shape for each in maps[:1]]
                for each, origin in zip(tensors((args, kwargs)), origins, strict=True):
                    if origin.passes:  # the network may write to it unseen
                        self.tap.holdings.before_write(each)
                earlier = self._earlier_call(network, args, kwargs, origins) if is_known else None
                call = earlier or self.tap.new_call(network, args, kwargs, purpose)
            stack.enter_context(self._inside(call))
            if is_known:
                stack.enter_context(trail.paused())
            cuts = self.cuts_before_last_call = len(trail.cuts)
            output = self._output(call, earlier is not None, forward, args, kwargs)

        with trail.paused():
            if not is_known and not self._learn_profile(network, output, cuts):
                self._add_sums(call)
                return output
            if purpose.remembers and not purpose.repeats:
                self.tap.remember(call, output if earlier is None else None)
            self._add_sums(call)
            found = self._output_origins(network, output, origins)
            if purpose.change is not None:
                output = purpose.change(network, output, found)
            if purpose.has_gradient:  # the step may write to it, and the network may have saved it
                with torch.inference_mode(False), torch.enable_grad():
                    output = cloned(output)
            for each, origin in zip(tensors(output), found, strict=True):
                if origin.passes or not trail.knows(each):
                    trail.mark(each, origin)
            self.last_channels = next((each.shape[1] for each in tensors(output) if each.ndim > 3), self.last_channels)
        return output

    def _output(self, call: Call, is_earlier: bool, forward: Forward, args: Any, kwargs: Any) -> Any:
        shift = self.purpose.shift
        if self.purpose.has_gradient:
            with torch.inference_mode(False), torch.enable_grad(), self.tap.saving_weights():
                args, kwargs = map_tensors(lambda each: each.clone() if each.is_inference() else each, (args, kwargs))
                return forward(*args, **kwargs)
        if not is_earlier:
            return self.tap.record(call, lambda: forward(*args, **kwargs))
        if shift is None or not self.tap.holds(call.network, shift[0]):
            return call.recalled()
        if self.tap.layers[shift[0]].module is call.network:
            return shift[1].apply(call.recalled())
        return self.tap.replay(call, shift, lambda: forward(*args, **kwargs))

    def _earlier_call(self, network: nn.Module, args: Any, kwargs: Any, origins: list[Origin]) -> Call | None:
        calls = self._earlier
        if self.purpose.repeats:
            if self._cursor >= len(calls) or calls[self._cursor].network is not network:
                return None
            self._cursor += 1
            return None if any(each.is_shifted for each in origins) else calls[self._cursor - 1]
        if not calls or self.trail.has_written_weights or not self._is_as_remembered(network):
            return None
        for offset in range(len(calls)):
            index = (self._cursor + offset) % len(calls)
            doubts = self._doubts if offset == 0 and index > 0 and self.tap.may_defer else None
            if calls[index].network is network and calls[index].has_inputs(args, kwargs, doubts):
                self._cursor = index + 1
                return calls[index]
            if offset > 16 or not tensors(args)[:1] or not tensors(args)[0].is_cpu:
                break
        self.has_missed = True
        self._earlier = calls if len(calls) < 16 else []  # other windows will not match either
        return None

    def _is_as_remembered(self, network: nn.Module) -> bool:
        if network not in self.tap.steady and self.tap.states.get(network) == network_state(network):
            self.tap.steady.add(network)
        return network in self.tap.steady

    def _is_altered(self, module: nn.Module) -> bool:
        """At its first call in the step."""
        resting = self.tap.resting_states.pop(module, None)
        return self.trail.has_written_weights or (resting is not None and resting != network_state(module))

    @contextmanager
    def _inside(self, call: Call) -> Iterator[None]:
        self._call, self.trail.depth = call, self.trail.depth + 1
        try:
            yield
        finally:
            self._call, self.trail.depth = None, self.trail.depth - 1

    def _learn_profile(self, network: nn.Module, output: Any, cuts_before: int) -> bool:
        """Whether the module is a network, and not a container that cuts, stitches or merges the scores of others."""
        trail = self.trail
        found = [
            trail.origin(each) if trail.knows(each) else Origin(passes=1, is_continuous=each.is_floating_point())
            for each in tensors(output)
        ]
        if any(each.cuts >> cuts_before or each.is_stitched or each.votes for each in found if each.passes):
            self.tap.containers.add(network)
            self.has_opened_a_network = True
            return False
        del trail.cuts[cuts_before:]
        self.tap.profiles[network] = [
            Origin(passes=int(bool(each.passes)), is_continuous=each.is_continuous, kind=each.kind) for each in found
        ]
        return True

    def _output_origins(self, network: nn.Module, output: Any, inputs: list[Origin]) -> list[Origin]:
        shared, outputs, profile = provenance.combined(inputs), tensors(output), self.tap.profiles[network]
        if len(profile) != len(outputs):
            profile = [Origin(passes=1, is_continuous=each.is_floating_point()) for each in outputs]
        shift = self.purpose.shift
        own = shared._replace(
            passes=shared.passes or self.trail.new_pass(),
            is_shifted=shared.is_shifted or (shift is not None and self.tap.holds(network, shift[0])),
        )
        return [
            own._replace(is_continuous=each.is_continuous, kind=each.kind) if each.passes else shared
            for each in profile
        ]

    def _add_sums(self, call: Call) -> None:
        for name, sums in call.layer_sums.items():
            self.layer_sums[name] += sums

    def _entry(
        self, module: nn.Module, args: Any, kwargs: Any, origins: list[Origin], output: Any, was_altered: bool
    ) -> Entry:
        inputs = [pair for pair in zip(tensors((args, kwargs)), origins, strict=True) if pair[0].ndim > 2]
        outputs = [plain(each) for each in tensors(output) if each.ndim > 2 and self.trail.origin(each).passes]
        largest = max(outputs, key=lambda each: each.shape[-2:].numel(), default=None)
        return Entry(
            module,
            arguments=len(args) + 2 * len(kwargs),
            image=torch.empty(inputs[0][0].shape, dtype=inputs[0][0].dtype, device="meta") if inputs else None,
            image_origin=inputs[0][1] if inputs else None,
            output_shape=None if largest is None else tuple(largest.shape),
            output_origin=None if largest is None else self.trail.origin(largest),
            was_altered=was_altered,
        )
