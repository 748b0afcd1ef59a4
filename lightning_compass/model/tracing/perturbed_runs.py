"""Running some cases again on the copy: perturbed, flipped, alone or with a gradient.

A spread says how a metric answers a perturbation, so the cases must be run again. Where possible the network is only
replayed from the perturbed layer on, and the run ends at the binarisation. Only the exact curve ``m(b)`` of a
post-processed mask needs the whole step.

`RunsToBinarisation` makes such runs for a whole loop. `PerturbedStepRuns` is what the core is handed with one
prediction.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.rows import take_rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX, LabelMap, LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import are_nearly_equal, clone_tree, map_tensors, tensors
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.network.calls import Calls, PerturbedCalls, RecordedCall, RecordedCalls
from lightning_compass.model.network.jacobians import ByLayer, Jacobians, compute_summed_jacobians
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.perturbing import ImageChange, PerturbedRuns
from lightning_compass.model.randomness import RandomState
from lightning_compass.model.tracing.binarisations import join_logit_maps
from lightning_compass.model.tracing.origins import Origin
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.traced_rows import NotAllRows, TracedRows, split_by_row
from lightning_compass.model.tracing.watching import OutputChange
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import LogitsLocation

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    SIGMOID: torch.sigmoid,
    SOFTMAX: lambda logits: logits.softmax(1),
}
"""For each kind of probabilities, how they are made from logits."""
_MAX_ROUNDING = 1e-6
"""A step's logits count as the network's own output, perhaps activated, if no value differs by more."""
SAVES_BUT_NEEDS_CURVES = (
    "The step was about to {} while the callback was measuring. 'endpoint', 'envelope' and sweep repeat its "
    "post-processing for each perturbation, so they cannot be given safely. Skip the saving when "
    "lightning_compass.is_measuring(), or calibrate again."
)
"""An error's message, to be filled in with `StepTrace.stopped_write`."""


class CaseSkipped(ValueError):
    """The step will not run a case again, as one does that finds its own earlier result on disk."""

    def __init__(self) -> None:
        super().__init__(
            "The step skips a case that it has just predicted, but this layer or response must run that case again. "
            "Skip finished cases only when not lightning_compass.is_measuring(), or use layer=None with the default "
            "response."
        )


class RunsToBinarisation:
    """Runs the reader's recipe as far as a location, and reads the logits there.

    Attributes:
        replays_alone: For each layer that has been tried, whether a replay outside the step gives what the step's own
            call does.
    """

    def __init__(self, runner: StepRunner, reader: TraceReader) -> None:
        self.runner = runner
        self.reader = reader
        self.replays_alone: dict[str, bool] = {}
        self._differentiates_by_case = False

    def run(
        self,
        batch: Batch,
        location: LogitsLocation,
        make_calls: Callable[[], Calls] = Calls,
        draws: int | RandomState | None = None,
    ) -> StepTrace:
        """Run as `StepRunner.run_to_binarisation` does, but without accepting a skip. Each attempt gets new calls."""
        return self.run_unskipped(
            lambda: self.runner.run_to_binarisation(self.reader.recipe, batch, location, make_calls(), draws)
        )

    def run_unskipped(self, make_run: Callable[[], StepTrace]) -> StepTrace:
        """Make a run, and if the step skips it, make it again on a new copy, which remembers no cases.

        Raises:
            CaseSkipped: The new copy skips it too.
        """
        trace = make_run()
        if not trace.has_skipped:
            return trace
        self.runner.sandbox.discard_copy()
        trace = make_run()
        if trace.has_skipped:
            raise CaseSkipped
        return trace

    def read(self, trace: StepTrace, location: LogitsLocation, is_checked: bool = False) -> list[TracedRows]:
        """Read a run's logits. If it failed before it had any, raise its own error."""
        try:
            return self.reader.read_logits(trace, location, is_checked)
        except NotAllRows:
            raise
        except Unreadable:
            if trace.error is not None:
                raise trace.error from None
            raise

    def compute_logits_by_row(self, batch: Batch, location: LogitsLocation) -> list[LogitMap]:
        """Return each row's logits. The rows that a run of the whole batch does not reach are run alone."""
        try:
            parts = self.read(self.run(batch, location), location)
        except NotAllRows as incomplete:
            if len(batch) == 1:
                raise
            parts = incomplete.found
        reached = split_by_row(parts)
        logit_maps = []
        for row in range(len(batch)):
            if row in reached:
                logit_maps.append(reached[row].logit_map)
            else:
                logit_maps += self.compute_logits_by_row(batch.row(row), location)
        return logit_maps

    def compute_changed_logits(self, batch: Batch, location: LogitsLocation, change: ImageChange) -> list[LogitMap]:
        """Return each row's logits for a changed image, such as a flipped one."""
        # Half a batch at a time, since the step's own pass is still held in memory.
        half = (len(batch) + 1) // 2
        logit_maps = []
        for start in range(0, len(batch), half):
            changed = batch.rows(slice(start, start + half)).with_image(change.apply)
            logit_maps += self.compute_logits_by_row(changed, location)
        return logit_maps

    def compute_jacobians(
        self,
        batch: Batch,
        location: LogitsLocation,
        layers: Sequence[str],
        metrics: Mapping[str, MaskMetric],
        channel_axes: dict[str, int],
        turns: Mapping[str, Tensor] | None = None,
    ) -> Iterator[tuple[slice, Jacobians]]:
        """Yield the summed Jacobians of the whole batch, or else of one case after another, after their rows.

        Once a whole batch has failed, later ones are not tried. The other arguments are those of
        `compute_summed_jacobians`.
        """

        def differentiate(part: Batch, rows: slice) -> Jacobians | None:
            compute_logits = partial(self._compute_joined_logits, part, location, has_gradient=bool(layers))
            part_turns = None if turns is None else take_rows(turns, rows)
            names = self.runner.known_networks.names
            image_shape = part.main_tensor.shape
            return compute_summed_jacobians(
                compute_logits, names, layers, metrics, channel_axes, image_shape, part_turns
            )

        if not self._differentiates_by_case:
            jacobians = differentiate(batch, slice(None))
            if jacobians is not None:
                yield slice(None), jacobians
                return
        self._differentiates_by_case = True
        for row in range(len(batch)):
            rows = slice(row, row + 1)
            jacobians = differentiate(batch.row(row), rows)
            if jacobians is not None:
                yield rows, jacobians

    def _compute_joined_logits(self, batch: Batch, location: LogitsLocation, has_gradient: bool) -> LogitMap | None:
        """Return one map for the batch, or ``None`` if its cases must be taken one at a time."""
        make_calls = self.runner.make_differentiated_calls if has_gradient else Calls
        trace = self.run(batch, location, make_calls)
        try:
            parts = self.read(trace, location, is_checked=True)
        except NotAllRows:
            if len(batch) == 1:
                raise
            return None
        return join_logit_maps([replace(part.logit_map, member_masks=()) for part in parts])


class PerturbedStepRuns(PerturbedRuns):
    """Runs the rows of one prediction again with something changed, and with the random draws that they first had.

    Args:
        runs: Makes the runs.
        batch: Those rows, as a batch of their own.
        trace: The run in which their network calls were recorded.
        part: What was read of them.
        changed_ahead: Their logits by row, for each change of the image that has been run already.
    """

    def __init__(
        self,
        runs: RunsToBinarisation,
        batch: Batch,
        trace: StepTrace,
        part: TracedRows,
        changed_ahead: dict[ImageChange, list[LogitMap]],
    ) -> None:
        self._runs = runs
        self._runner = runs.runner
        self._batch = batch
        self._trace = trace
        self._location = part.location
        self._logit_map = part.logit_map
        self._is_stitched = part.is_stitched
        self._changed_ahead = changed_ahead
        self._recorded: list[RecordedCall] = []
        if isinstance(trace.calls, RecordedCalls):
            self._recorded = trace.calls.recorded

    @override
    def perturbed_logits(self, layer: str, perturbation: Perturbation) -> LogitMap:
        """Return the logits with a layer perturbed. If they are one call's own output, only that call is replayed."""
        if self.can_replay_without_step(layer):
            assert self._activation is not None
            output = self._replay_only_call(layer, perturbation)
            values = self._activation(as_plain_tensor(tensors(output)[0]))
            return replace(self._logit_map, values=values, member_masks=())

        make_calls = partial(self._make_calls_to_binarisation, layer, perturbation)
        trace = self._runs.run(self._batch, self._location, make_calls, self._trace.draws)
        (part,) = self._runs.read(trace, self._location)
        if isinstance(part.logit_map.threshold, Tensor):
            return part.logit_map
        return replace(part.logit_map, threshold=self._logit_map.threshold)

    @override
    def mask_with_perturbed_layer(self, layer: str, perturbation: Perturbation) -> LogitMap | LabelMap:
        """Return the step's own mask, post-processing included, with a layer perturbed."""
        return self._run_whole_step(partial(self._make_perturbed_calls, layer, perturbation), None)

    @override
    def mask_with_perturbed_output(self, perturb: Callable[[LogitMap], Tensor]) -> LogitMap | LabelMap:
        """Return the step's own mask when ``perturb`` gives new logits for what the networks return.

        This is the paper's COMPASS-L, applied before the step's post-processing.
        """

        def perturb_tensor(values: Tensor, origin: Origin) -> Tensor:
            if not origin.is_continuous or values.ndim < 4 or values.shape[1] != self._trace.watcher.last_channels:
                return values
            perturbed = perturb(LogitMap(as_plain_tensor(values), origin.kind or LOGITS))
            if origin.kind in _ACTIVATIONS:
                perturbed = _ACTIVATIONS[origin.kind](perturbed)
            return values.clone().copy_(perturbed)  # which keeps the output's class and dtype

        def perturb_output(output: Any, origins: list[Origin]) -> Any:
            remaining = iter(origins)
            return map_tensors(lambda values: perturb_tensor(values, next(remaining)), output)

        make_calls = partial(PerturbedCalls, self._runner.known_networks.names, self._recorded)
        return self._run_whole_step(make_calls, perturb_output)

    @override
    def logits_for(self, change: ImageChange) -> LogitMap:
        """Return the logits for a changed image, such as a flipped one."""
        by_row = self._changed_ahead.get(change)
        if not by_row:
            by_row = self._runs.compute_changed_logits(self._batch, self._location, change)
        logit_map = join_logit_maps([replace(row, member_masks=()) for row in by_row])
        if logit_map is not None:
            return logit_map
        if len({row.values.shape for row in by_row}) > 1:
            raise ValueError("The cases' logits differ in shape. Use a loader with batch_size=1.")
        # Each case has a threshold of its own, so all are brought to logits that are zero there.
        return LogitMap(torch.cat([row.logits() for row in by_row]), LOGITS, 0.0)

    @override
    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        """Return the summed Jacobians by layer and metric. One is left out unless all the rows have it."""
        layers = list(channel_axes)
        by_rows = self._runs.compute_jacobians(self._batch, self._location, layers, metrics, dict(channel_axes))
        parts = [jacobians.by_layer for _, jacobians in by_rows]
        joined: ByLayer = {}
        for layer in layers:
            joined[layer] = {}
            for name in metrics:
                if all(name in part.get(layer, ()) for part in parts):
                    joined[layer][name] = torch.cat([part[layer][name] for part in parts])
        return joined

    def can_replay_without_step(self, layer: str) -> bool:
        """Whether the perturbed logits can be had by replaying the run's only call, with no step round it."""
        if self._activation is None or layer not in self._recorded[0].recordings:
            return False
        replays_alone = self._runs.replays_alone
        if layer not in replays_alone:  # it is tried once, since the step may change the network for its own duration
            trial = self._runner.trials[layer]
            no_perturbation = replace(trial, amounts=0 * trial.amounts)
            try:
                output = self._replay_only_call(layer, no_perturbation)
                replays_alone[layer] = are_nearly_equal(output, self._recorded[0].output)
            except (RuntimeError, WriteStopped) as error:
                raise_if_fatal(error)
                replays_alone[layer] = False
        return replays_alone[layer]

    @cached_property
    def _activation(self) -> Callable[[Tensor], Tensor] | None:
        """The function that makes the logits of the output of the run's only call, if they are no more than that."""
        if len(self._recorded) != 1 or self._runner.swaps_weights or isinstance(self._logit_map.threshold, Tensor):
            return None
        outputs = tensors(self._recorded[0].output)
        if not outputs:
            return None
        output = as_plain_tensor(outputs[0])
        values = self._logit_map.values
        if output.shape != values.shape or output.dtype != values.dtype or output.device != values.device:
            return None

        if _are_close(output, values):
            return as_plain_tensor
        activation = _ACTIVATIONS.get(self._logit_map.kind)
        if activation is not None and _are_close(activation(output), values):
            return activation
        return None

    def _replay_only_call(self, layer: str, perturbation: Perturbation) -> Any:
        """Replay the recorded call on the copy's network, and return its output."""
        call = self._recorded[0]
        recording = call.recordings[layer]
        network = self._runner.find_in_copy(call.name)
        assert network is not None
        args, kwargs = clone_tree(call.inputs)  # the network may write to them, in ways that torch does not count

        def replay() -> Any:
            with self._runner.model.host.autocast():
                return recording.replay(lambda: network(*args, **kwargs), perturbation)

        return self._runner.run_network(call.name, network, replay, self._trace.draws)

    def _make_perturbed_calls(self, layer: str, perturbation: Perturbation) -> Calls:
        names = self._runner.known_networks.names
        return PerturbedCalls(names, self._recorded, layer, perturbation, self._runner.swaps_weights)

    def _make_calls_to_binarisation(self, layer: str, perturbation: Perturbation) -> Calls:
        """Make the perturbed calls for a run that ends at the binarisation.

        Windows are only added up until the last of them, so the tracer can sleep till then.
        """
        calls = self._make_perturbed_calls(layer, perturbation)
        watcher = self._trace.watcher
        is_one_stitch = self._is_stitched and not watcher.binarisations_before_last_call and not watcher.downstream
        if is_one_stitch and not self._runner.swaps_weights:
            calls.unfollowed = max(len(self._recorded) - 1, 0)
        return calls

    def _run_whole_step(
        self, make_calls: Callable[[], Calls], change_output: OutputChange | None
    ) -> LogitMap | LabelMap:
        """Run the step to its end, and return its mask."""
        reader = self._runs.reader
        trace = self._runs.run_unskipped(
            lambda: self._runner.run_whole(reader.recipe, self._batch, make_calls(), self._trace.draws, change_output)
        )
        if trace.stopped_write:
            raise ValueError(SAVES_BUT_NEEDS_CURVES.format(trace.stopped_write))
        if trace.error is not None:
            raise trace.error
        return reader.read_output(trace, is_checked=False)[0].mask


def _are_close(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs_().max() <= _MAX_ROUNDING)
