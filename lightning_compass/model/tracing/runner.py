"""The kinds of run: the user's own, which we watch; and ours, whole or as far as the cut."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal, walk_causes
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import tensors
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.network.calls import Call, Calls, DifferentiatedCalls, RecordedCalls
from lightning_compass.model.network.layers import Perturbation, has_weights
from lightning_compass.model.network.recording import Plan
from lightning_compass.model.network.replay_plan import plan_replay
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.randomness import RandomState
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.binarisations import cuts_at
from lightning_compass.model.tracing.pipeline import Pipeline, with_a_mask
from lightning_compass.model.tracing.recipe import label_of
from lightning_compass.model.tracing.shared_data import is_refused_write
from lightning_compass.model.tracing.stand_in import StandIn, structure
from lightning_compass.model.tracing.tracer import ReachedBinarisation, Tracer
from lightning_compass.model.tracing.watching import Change, Networks, Watcher
from lightning_compass.problems import notice
from lightning_compass.store.recipe import (
    FIRST,
    FORWARD,
    LAST,
    PREDICT_STEP,
    RETURNED,
    VALIDATION_CALL,
    VALIDATION_STEP,
    LogitsLocation,
)

T = TypeVar("T")


@dataclass
class StepTrace:
    """What one run of a step showed.

    Attributes:
        code: The step or the rule that ran.
        draws: Where its random draws began.
        has_networks: The module has weights. If not, its model may lie outside torch.
        has_returned: It ran to its end. If not, it was about to ``write``, raised an ``error`` or reached its cut.
        was_at_rest: At its first call, the networks were as the step had found them. Known of evaluation steps.
        is_whole_pipeline: It made the pipeline's calls and no others.
    """

    code: str
    batch: Batch
    tracer: Tracer
    watcher: Watcher
    calls: Calls
    draws: int | RandomState
    has_networks: bool
    output: Any = None
    has_returned: bool = False
    write: str = ""
    error: Exception | None = None
    was_at_rest: bool = False
    is_whole_pipeline: bool = True

    @property
    def has_failed(self) -> bool:
        """It was stopped before a write, or raised an error."""
        return bool(self.write) or self.error is not None

    @property
    def has_skipped(self) -> bool:
        """As a step does with a case that it has finished before. It may return a path, or the saved mask."""
        if not self.has_returned or self.watcher.called or self.tracer.cuts:
            return False
        origins = map(self.tracer.ledger.origin, tensors(self.output))
        has_new_map = any(each.members or each.inputs or not self.has_networks for each in origins)
        return self.output is None or (self.code == PREDICT_STEP and not has_new_map)


class StepRunner:
    """Lives for one loop.

    Args:
        trials: For each layer that will be shifted, a shift of the size that will be used.
        keeps_outputs: Whether the networks' outputs will be shifted before the step's post-processing.
    """

    def __init__(
        self,
        model: Model,
        pipeline: Pipeline,
        known: Networks,
        trials: Mapping[str, Perturbation],
        keeps_outputs: bool,
        is_multi_label: bool,
    ) -> None:
        self.model, self.pipeline, self.known, self.trials = model, pipeline, known, trials
        self.stand_in = StandIn(model, known)
        self._keeps_outputs, self._is_multi_label = keeps_outputs, is_multi_label
        self._has_met_the_module = self.swaps_weights = False

    def reuse(self, known: Networks) -> None:
        """What an earlier loop learned of the same module, with the same calibration."""
        self.known = self.stand_in.known = known

    @contextmanager
    def watching(self, code: str, batch: Batch, records: bool) -> Iterator[StepTrace]:
        """Around the user's own run on their own module. The caller sets the run's ``output``."""
        if records and self.trials:
            _ = self.stand_in.module  # before the step has changed anything
        calls = self.recorded_calls() if records else Calls()
        run = self._new_run(code, self.model.module, batch, calls, RandomState.now(self.stand_in.devices))
        with run.watcher.watching(self.model.module):
            yield run
        run.has_returned = True
        self.stand_in.guard.awaits_first_prediction = False
        self.swaps_weights |= run.tracer.has_written_weights

    def real(self, recipe: RecipeDraft, batch: Batch) -> StepTrace:
        """A real prediction, where no Trainer runs one."""
        with self.watching(str(recipe.rule), batch.snapshot(), records=True) as run:
            run.output = self.pipeline(recipe, self.model.module, run.batch.in_new_containers())
        return run

    def whole(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        calls: Calls | None = None,
        draws: int | RandomState | None = None,
        change: Change | None = None,
    ) -> StepTrace:
        """Our run of the pipeline to its end, or to its first write."""
        return self._own_run(recipe, batch, calls or Calls(), draws, change, None)

    def to_binarisation(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        place: LogitsLocation,
        calls: Calls | None = None,
        draws: int | RandomState | None = None,
    ) -> StepTrace:
        """Our run as far as the first case's scores."""

        def has_arrived(tracer: Tracer, watcher: Watcher) -> bool:
            if place.way in (FIRST, LAST) and tracer.compared_logits is not None:
                return True
            if place.way in (RETURNED, LAST) or not tracer.cuts or not watcher.is_past_the_layer:
                return False
            return bool(cuts_at(place, tracer.cuts, tracer.cuts[-1].origin.case or 0, batch.grid))

        return self._own_run(recipe, batch, calls or Calls(), draws, None, has_arrived)

    def recorded_calls(self) -> Calls:
        if not self.trials and not self._keeps_outputs:
            return Calls()
        return RecordedCalls(self.known.names, self.trials, self._plan_for, self._keeps_outputs)

    def differentiated_calls(self) -> Calls:
        self.stand_in.module.requires_grad_(False)  # autograd then records only what follows the layer
        return DifferentiatedCalls(self.swaps_weights)

    def counterpart(self, name: str) -> nn.Module | None:
        """The copy's submodule of this name."""
        return next((each for each in self.stand_in.module.modules() if self.known.names.of(each) == name), None)

    def on_network(self, name: str, network: nn.Module, function: Callable[[], T], draws: int | RandomState = 0) -> T:
        """Our run of a function that calls one of the copy's networks, and nothing else of the user's."""

        def run() -> T:
            with self.known.running(name, network):
                return function()

        return self.stand_in.run(run, draws)

    def _own_run(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        calls: Calls,
        draws: int | RandomState | None,
        change: Change | None,
        has_arrived: Callable[[Tracer, Watcher], bool] | None,
    ) -> StepTrace:
        module, guard = self.stand_in.module, self.stand_in.guard
        batch = batch.knowing_image(recipe.image_path)
        batch = with_a_mask(batch, recipe) if recipe.rule in (VALIDATION_STEP, VALIDATION_CALL) else batch
        draws = self.stand_in.next_seed() if draws is None else draws
        run = self._new_run(str(recipe.rule), module, batch.snapshot(), calls, draws, change, has_arrived)
        before, stops_before = structure(module), len(guard.stopped)

        def step() -> Any:
            if recipe.rule in (PREDICT_STEP, FORWARD):
                self.pipeline.start_batch(module, run.batch)
            with run.watcher.watching(module):
                return self.pipeline(recipe, module, run.batch.in_new_containers())

        try:
            run.output, run.has_returned = self.stand_in.run(step, draws), True
        except ReachedBinarisation:
            pass
        except WriteStopped as stop:  # it may be an earlier run's, from a job that this one has waited for
            run.write = str(stop)
        except Exception as error:
            raise_if_fatal(error)
            if any(map(is_refused_write, walk_causes(error))):
                run.write = "change the DataModule's data, or give it to code that may (give that a copy)"
            elif isinstance(error, Warning) or recipe.rule not in (PREDICT_STEP, VALIDATION_STEP):
                self.stand_in.discard()
                raise
            else:
                run.error = error
        if len(guard.stopped) > stops_before:  # also if the step swallowed the stop, or one of its threads met it
            run.write, run.has_returned = guard.stopped[stops_before], False
        self.swaps_weights |= run.tracer.has_written_weights
        if not run.has_returned and (run.tracer.has_written_weights or structure(module) != before):
            self.stand_in.discard()  # the step did not get to swap back what it had swapped in
        return run

    def _new_run(
        self,
        code: str,
        module: nn.Module,
        batch: Batch,
        calls: Calls,
        draws: int | RandomState,
        change: Change | None = None,
        has_arrived: Callable[[Tracer, Watcher], bool] | None = None,
    ) -> StepTrace:
        if not self._has_met_the_module:  # not earlier: callbacks may swap or move the weights once a loop has begun
            self._has_met_the_module = True
            self.known.add(self.model.module)
        is_evaluation = code in (VALIDATION_STEP, VALIDATION_CALL, "test_step")
        label = label_of(batch) if is_evaluation else None
        tracer = Tracer(
            batch,
            self.known.weights,
            self._is_multi_label,
            label if isinstance(label, Tensor) else None,
            None if has_arrived is None else lambda tracer: has_arrived(tracer, watcher),
            keeps_gradient=isinstance(calls, DifferentiatedCalls),
        )
        if not has_weights(module):  # the image stands for the network's output, as a saved map does
            tracer.take_as_logits(batch.main_tensor)
        at_rest = structure(module, with_own_attributes=True) if is_evaluation else None

        def at_first_call() -> bool:
            run.was_at_rest = not tracer.has_written_weights and structure(module, with_own_attributes=True) == at_rest
            return True

        watcher = Watcher(self.known, tracer, calls, change, at_first_call if is_evaluation else None)
        run = StepTrace(code, batch, tracer, watcher, calls, draws, has_weights(self.model.module))
        return run

    def _plan_for(self, call: Call, layer: str) -> Plan | None:
        key = call.name, layer
        if key not in self.known.plans:
            is_inside = layer != call.name and self.known.names.holds(call.network, layer)
            self.known.plans[key] = self._new_plan(call, layer) if is_inside else None
        return self.known.plans[key]

    def _new_plan(self, call: Call, layer: str) -> Plan | None:
        plan = None
        with unwatched():
            if (network := self.counterpart(call.name)) is not None:
                arguments = network, self.known.names, layer, call.args, call.kwargs, self.trials[layer]
                with suppress(WriteStopped):
                    plan = self.on_network(call.name, network, lambda: plan_replay(*arguments))
        if plan is None:
            notice("replaying the layers after the tap does not match a full pass, so it uses full passes.")
        return plan
