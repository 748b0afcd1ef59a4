"""Running some cases again on the copy: shifted, flipped, alone or with a gradient. All but one end at the cut."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.rows import take_rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX, LabelMap, LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import cloned, map_tensors, nearly_equal, tensors
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.network.calls import Calls, PerturbedCalls, RecordedCall, RecordedCalls
from lightning_compass.model.network.jacobians import ByLayer, Jacobians, summed_jacobians
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.names import LayerNames
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.randomness import RandomState
from lightning_compass.model.tracing.binarisations import joined
from lightning_compass.model.tracing.origins import Origin
from lightning_compass.model.tracing.reading import NotAllRows, Reader, Reading
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.watching import Change
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import LogitsLocation

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {SIGMOID: torch.sigmoid, SOFTMAX: lambda each: each.softmax(1)}
SAVES_BUT_NEEDS_CURVES = (
    "The step was about to {} while the callback was measuring. 'endpoint', 'envelope' and sweep repeat its "
    "post-processing for each shift, so they cannot be given safely. Skip the saving when "
    "lightning_compass.is_measuring(), or calibrate again."
)


class Skipped(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The step skips a case that it has just predicted, but this layer or response must run that case again. "
            "Skip finished cases only when not lightning_compass.is_measuring(), or use layer=None with the default "
            "response."
        )


class RunsToBinarisation:
    """Runs of one recipe as far as a place. ``replays_alone`` says of each layer whether a replay outside the step
    gives what the step's own call does."""

    def __init__(self, runner: StepRunner, reader: Reader) -> None:
        self.runner, self.reader = runner, reader
        self.replays_alone: dict[str, bool] = {}
        self._mixes_cases = False

    def run(
        self,
        batch: Batch,
        place: LogitsLocation,
        calls: Callable[[], Calls] = Calls,
        draws: int | RandomState | None = None,
    ) -> StepTrace:
        return self.unskipped(lambda: self.runner.to_binarisation(self.reader.recipe, batch, place, calls(), draws))

    def unskipped(self, make: Callable[[], StepTrace]) -> StepTrace:
        """The copy may remember that it has seen these cases, and a new one does not."""
        if (run := make()).has_skipped:
            self.runner.stand_in.discard()
            if (run := make()).has_skipped:
                raise Skipped
        return run

    def read(self, run: StepTrace, place: LogitsLocation, is_checked: bool = False) -> list[Reading]:
        try:
            return self.reader.scores_at(run, place, is_checked)
        except NotAllRows:
            raise
        except Unreadable:
            if run.error is not None:
                raise run.error from None
            raise

    def scores_by_row(self, batch: Batch, place: LogitsLocation) -> list[LogitMap]:
        try:
            readings = self.read(self.run(batch, place), place)
        except NotAllRows as some:
            if len(batch) == 1:
                raise
            readings = some.found
        known = {row: each.row(row).logit_map for each in readings for row in range(each.rows.start, each.rows.stop)}
        return [known.get(row) or self.scores_by_row(batch.row(row), place)[0] for row in range(len(batch))]

    def changed_logits(self, batch: Batch, place: LogitsLocation, change: ImageChange) -> list[LogitMap]:
        # Half a batch at a time, since the step's own pass is still held in memory.
        half = (len(batch) + 1) // 2
        halves = [batch.rows(slice(start, start + half)) for start in range(0, len(batch), half)]
        return [logit_map for each in halves for logit_map in self.scores_by_row(each.with_image(change.apply), place)]

    def jacobians(
        self,
        batch: Batch,
        place: LogitsLocation,
        layers: Sequence[str],
        metrics: Mapping[str, MaskMetric],
        channel_axes: dict[str, int],
        turns: Mapping[str, Tensor] | None = None,
    ) -> Iterator[tuple[slice, Jacobians]]:
        """Of the whole batch, or else of one case after another. The arguments are those of `summed_jacobians`."""

        def of(part: Batch, rows: slice) -> Jacobians | None:
            run = partial(self._scores_with_gradient, part, place, has_gradient=bool(layers))
            own_turns = None if turns is None else take_rows(turns, rows)
            names, shape = self.runner.known.names, part.main_tensor.shape
            return summed_jacobians(run, names, layers, metrics, channel_axes, shape, own_turns)

        if not self._mixes_cases and (whole := of(batch, slice(None))) is not None:
            yield slice(None), whole
            return
        self._mixes_cases = True
        for row in range(len(batch)):
            if (found := of(batch.row(row), slice(row, row + 1))) is not None:
                yield slice(row, row + 1), found

    def _scores_with_gradient(self, batch: Batch, place: LogitsLocation, has_gradient: bool) -> LogitMap | None:
        """``None`` if the cases must be taken one at a time."""
        run = self.run(batch, place, self.runner.differentiated_calls if has_gradient else Calls)
        try:
            return joined([replace(each.logit_map, member_masks=()) for each in self.read(run, place, is_checked=True)])
        except NotAllRows:
            if len(batch) == 1:
                raise
            return None


class PerturbedStepRuns:
    """For the rows of one ``reading``, which are ``batch`` and were recorded in ``run``.

    ``changed`` has their scores for any change of the image that was run ahead.
    """

    def __init__(
        self,
        runs: RunsToBinarisation,
        batch: Batch,
        run: StepTrace,
        reading: Reading,
        changed: dict[ImageChange, list[LogitMap]],
    ) -> None:
        self._runs, self._runner, self._batch, self._run = runs, runs.runner, batch, run
        self._place, self._logit_map, self._changed = reading.place, reading.logit_map, changed
        self._is_stitched = reading.is_stitched
        self._recorded = run.calls.recorded if isinstance(run.calls, RecordedCalls) else []

    @property
    def names(self) -> LayerNames:
        return self._runner.known.names

    def perturbed_logits(self, layer: str, perturbation: Perturbation) -> LogitMap:
        """If the scores are one call's own output, that call is replayed without the step around it."""
        if self.needs_no_step(layer):
            assert self._activation is not None
            values = self._activation(as_plain_tensor(tensors(self._replayed(layer, perturbation))[0]))
            return replace(self._logit_map, values=values, member_masks=())
        run = self._runs.run(self._batch, self._place, lambda: self._stitched(layer, perturbation), self._run.draws)
        (logit_map,) = (each.logit_map for each in self._runs.read(run, self._place))
        return logit_map if isinstance(logit_map.level, Tensor) else replace(logit_map, level=self._logit_map.level)

    def mask_with_perturbed_layer(self, layer: str, perturbation: Perturbation) -> LogitMap | LabelMap:
        return self._whole(lambda: self._perturbed(layer, perturbation), None)

    def mask_with_perturbed_output(self, shift: Callable[[LogitMap], Tensor]) -> LogitMap | LabelMap:
        """COMPASS-L before post-processing: ``shift`` gives new logits for what the networks return."""

        def change(output: Any, origins: list[Origin]) -> Any:
            remaining = iter(origins)
            return map_tensors(lambda values: perturbed(values, next(remaining)), output)

        def perturbed(values: Tensor, origin: Origin) -> Tensor:
            if not origin.is_continuous or values.ndim < 4 or values.shape[1] != self._run.watcher.last_channels:
                return values
            logits = shift(LogitMap(as_plain_tensor(values), origin.kind or LOGITS))
            return values.clone().copy_(_ACTIVATIONS[origin.kind](logits) if origin.kind in _ACTIVATIONS else logits)

        return self._whole(lambda: PerturbedCalls(self.names, self._recorded), change)

    def scores_for(self, change: ImageChange) -> LogitMap:
        rows = self._changed.get(change) or self._runs.changed_logits(self._batch, self._place, change)
        return _as_one_map(rows)

    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        found = self._runs.jacobians(self._batch, self._place, list(channel_axes), metrics, dict(channel_axes))
        parts = [jacobians.by_layer for _, jacobians in found]
        return {
            layer: {
                name: torch.cat([part[layer][name] for part in parts])
                for name in metrics
                if all(name in part.get(layer, ()) for part in parts)
            }
            for layer in channel_axes
        }

    def needs_no_step(self, layer: str) -> bool:
        if self._activation is None or layer not in self._recorded[0].recordings:
            return False
        known = self._runs.replays_alone
        if layer not in known:  # the step may change the network for its own duration
            unperturbed = replace(trial := self._runner.trials[layer], amounts=0 * trial.amounts)
            try:
                known[layer] = nearly_equal(self._replayed(layer, unperturbed), self._recorded[0].output)
            except (RuntimeError, WriteStopped) as error:
                raise_if_fatal(error)
                known[layer] = False
        return known[layer]

    @cached_property
    def _activation(self) -> Callable[[Tensor], Tensor] | None:
        """What makes the scores of the output of the run's only call, if they are no more than that."""
        logit_map = self._logit_map
        if len(self._recorded) != 1 or self._runner.swaps_weights or isinstance(logit_map.level, Tensor):
            return None
        output = next(map(as_plain_tensor, tensors(self._recorded[0].output)), None)
        if output is None or output.shape != logit_map.values.shape or output.dtype != logit_map.values.dtype:
            return None
        for activation in (as_plain_tensor, _ACTIVATIONS.get(logit_map.kind)):
            if (
                activation
                and output.device == logit_map.values.device
                and _is_close(activation(output), logit_map.values)
            ):
                return activation
        return None

    def _replayed(self, layer: str, perturbation: Perturbation) -> Any:
        call: RecordedCall = self._recorded[0]
        recording = call.recordings[layer]
        network = self._runner.counterpart(call.name)
        assert network is not None
        args, kwargs = cloned(call.inputs)  # the network may write to them, in ways that torch does not count

        def replay() -> Any:
            with self._runner.model.host.autocast():
                return recording.replay(lambda: network(*args, **kwargs), perturbation)

        return self._runner.on_network(call.name, network, replay, self._run.draws)

    def _perturbed(self, layer: str, perturbation: Perturbation) -> Calls:
        return PerturbedCalls(self.names, self._recorded, layer, perturbation, self._runner.swaps_weights)

    def _stitched(self, layer: str, perturbation: Perturbation) -> Calls:
        """Windows are only added up until the last of them, so the tracer can sleep till then."""
        calls, watcher = self._perturbed(layer, perturbation), self._run.watcher
        is_one_stitch = self._is_stitched and not watcher.cuts_before_last_call and not watcher.downstream
        if is_one_stitch and not self._runner.swaps_weights:
            calls.unfollowed = max(len(self._recorded) - 1, 0)
        return calls

    def _whole(self, calls: Callable[[], Calls], change: Change | None) -> LogitMap | LabelMap:
        reader = self._runs.reader
        run = self._runs.unskipped(
            lambda: self._runner.whole(reader.recipe, self._batch, calls(), self._run.draws, change)
        )
        if run.write:
            raise ValueError(SAVES_BUT_NEEDS_CURVES.format(run.write))
        if run.error is not None:
            raise run.error
        return reader.returned(run, is_checked=False)[0].mask


def _is_close(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs_().max() <= 1e-6)


def _as_one_map(rows: Sequence[LogitMap]) -> LogitMap:
    if (whole := joined([replace(each, member_masks=()) for each in rows])) is not None:
        return whole
    if len({each.values.shape for each in rows}) > 1:
        raise ValueError("The cases' scores differ in shape. Use a loader with batch_size=1.")
    return LogitMap(torch.cat([each.logits() for each in rows]), LOGITS, 0.0)
