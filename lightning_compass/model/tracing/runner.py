"""Running a step with the tracer on, and collecting what it showed in a `StepTrace`.

`StepRunner` has three kinds of run:

- `watching` and `run_real` are the user's own, on their own module. They are only watched, and may write.
- `run_whole` is ours. It runs in the `Sandbox`, to the step's end or to its first write.
- `run_to_binarisation` is ours too, and ends as soon as the first case's logits have been caught.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from torch import Tensor, nn

from lightning_compass._fatal import raise_if_fatal, walk_causes
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import tensors
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.network.calls import Call, Calls, DifferentiatedCalls, RecordedCalls
from lightning_compass.model.network.layers import Perturbation, has_weights
from lightning_compass.model.network.recording import ReplayPlan
from lightning_compass.model.network.replay_plan import plan_replay
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.randomness import RandomState
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.appearance import read_composition
from lightning_compass.model.tracing.batch_layout import add_blank_mask, find_label
from lightning_compass.model.tracing.binarisations import find_binarisations
from lightning_compass.model.tracing.pipeline import PREDICTING_RULES, VALIDATION_RULES, Pipeline
from lightning_compass.model.tracing.sandbox import Sandbox
from lightning_compass.model.tracing.shared_data import is_refused_write
from lightning_compass.model.tracing.tracer import ReachedBinarisation, Tracer
from lightning_compass.model.tracing.watching import CallWatcher, KnownNetworks, OutputChange
from lightning_compass.problems import notice
from lightning_compass.store.recipe import FIRST, LAST, PREDICT_STEP, RETURNED, VALIDATION_STEP, LogitsLocation

T = TypeVar("T")
_EVALUATION_CODES = (*VALIDATION_RULES, "test_step")
"""The values of `StepTrace.code` for an evaluation step, which compares its prediction with the true mask."""


@dataclass
class StepTrace:
    """What one run of a step showed.

    Attributes:
        code: The name of the step or the rule that ran.
        batch: The batch that it ran on.
        tracer: What was seen of its tensors.
        watcher: What was seen of its network calls.
        calls: What made those calls, and may have recorded them.
        draws: The seed or the state from which its random draws began, with which it can be repeated.
        has_networks: The module has weights. If not, its model may lie outside torch.
        output: What it returned.
        has_returned: It ran to its end. If not, it was about to write, raised an error or reached its binarisation.
        stopped_write: What it was about to do when it was stopped, in words that follow "was about to". It is empty if
            the run was not stopped before a write.
        error: The error that it raised.
        was_at_rest: At its first call, the networks were as the step had found them. Known of evaluation steps only.
        is_whole_pipeline: It made the pipeline's calls and no others.
    """

    code: str
    batch: Batch
    tracer: Tracer
    watcher: CallWatcher
    calls: Calls
    draws: int | RandomState
    has_networks: bool
    output: Any = None
    has_returned: bool = False
    stopped_write: str = ""
    error: Exception | None = None
    was_at_rest: bool = False
    is_whole_pipeline: bool = True

    @property
    def has_failed(self) -> bool:
        """Whether it was stopped before a write, or raised an error."""
        return bool(self.stopped_write) or self.error is not None

    @property
    def has_skipped(self) -> bool:
        """Whether it predicted nothing, as a step does with a case that it has finished before.

        Such a step returns ``None``. A ``predict_step`` may also return a path, or the mask that it saved then.
        """
        if not self.has_returned or self.watcher.called or self.tracer.binarisations:
            return False
        if self.output is None:
            return True
        if self.code != PREDICT_STEP:
            return False
        for tensor in tensors(self.output):
            origin = self.tracer.origins.look_up(tensor)
            if origin.network_calls or origin.batch_maps or not self.has_networks:
                return False
        return True

    @property
    def layer_sums(self) -> dict[str, list[Tensor]]:
        """For each layer that was recorded, its output in each call, summed over space."""
        if isinstance(self.calls, RecordedCalls):
            return self.calls.layer_sums
        return {}


class StepRunner:
    """Makes or watches the runs of one loop. It interprets none of them, which is the `TraceReader`'s job.

    Args:
        model: The user's module and its loop.
        pipeline: Calls the user's code.
        known_networks: What is known of the module's networks. Each run adds to it.
        trials: For each layer that will be perturbed, a perturbation of the size that will be used.
        keeps_outputs: Whether the networks' outputs will be perturbed before the step's post-processing.
        is_multi_label: The user said that channels are independent.

    Attributes:
        sandbox: Where our own runs happen.
        swaps_weights: Some run has written to the module's weights, as a step does that loads each fold's in turn.
    """

    def __init__(
        self,
        model: Model,
        pipeline: Pipeline,
        known_networks: KnownNetworks,
        trials: Mapping[str, Perturbation],
        keeps_outputs: bool,
        is_multi_label: bool,
    ) -> None:
        self.model = model
        self.pipeline = pipeline
        self.known_networks = known_networks
        self.trials = trials
        self.sandbox = Sandbox(model, known_networks)
        self.swaps_weights = False
        self._keeps_outputs = keeps_outputs
        self._is_multi_label = is_multi_label
        self._has_met_the_module = False

    @property
    def is_half_precision(self) -> bool:
        """Whether the loop computes in 16 bits."""
        return "16" in self.model.host.precision

    def reuse(self, known_networks: KnownNetworks) -> None:
        """Take over what an earlier loop learned of the same module, with the same calibration."""
        self.known_networks = known_networks
        self.sandbox.known_networks = known_networks

    # The user's own runs.

    @contextmanager
    def watching(self, code: str, batch: Batch, records: bool) -> Iterator[StepTrace]:
        """Trace a run that the caller makes on the user's own module. The caller sets the trace's ``output``.

        Args:
            code: The name of the step or the rule that will run.
            batch: What it will get.
            records: Whether to record the network calls, so that they can be replayed with a perturbation.
        """
        if records and self.trials:
            self.sandbox.get_copy()  # the copy must be made before the step has changed anything
        calls = self.make_recorded_calls() if records else Calls()
        trace = self._start_trace(code, self.model.module, batch, calls, RandomState.now(self.sandbox.devices))
        with trace.watcher.watching(self.model.module):
            yield trace
        trace.has_returned = True
        self.sandbox.guard.awaits_first_prediction = False
        self.swaps_weights |= trace.tracer.has_written_weights

    def run_real(self, recipe: RecipeDraft, batch: Batch) -> StepTrace:
        """Make a real prediction on the user's own module, where no Trainer makes it."""
        with self.watching(str(recipe.rule), batch.snapshot(), records=True) as trace:
            trace.output = self.pipeline.run(recipe, self.model.module, trace.batch.in_new_containers())
        return trace

    # Our runs, on the copy.

    def run_whole(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        calls: Calls | None = None,
        draws: int | RandomState | None = None,
        change_output: OutputChange | None = None,
    ) -> StepTrace:
        """Run the pipeline on the copy, to its end or to its first write.

        An error in ``predict_step`` or ``validation_step`` is kept in the trace, since another pipeline may be measured
        instead. One under any other rule is raised.

        Args:
            recipe: Says which code to run.
            batch: The batch, which the run will not change.
            calls: Makes the network calls. By default they are made as they come.
            draws: Where the random draws begin. By default the run gets a new seed.
            change_output: Is applied to each network's output before the step gets it.
        """
        return self._run_on_copy(recipe, batch, calls or Calls(), draws, change_output, stop_at=None)

    def run_to_binarisation(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        location: LogitsLocation,
        calls: Calls | None = None,
        draws: int | RandomState | None = None,
    ) -> StepTrace:
        """Run as `run_whole` does, but only as far as the first case's logits at this location."""
        stop_at = partial(_has_arrived, location, batch)
        return self._run_on_copy(recipe, batch, calls or Calls(), draws, None, stop_at)

    def run_network(self, name: str, network: nn.Module, function: Callable[[], T], draws: int | RandomState = 0) -> T:
        """Run a function that calls one of the copy's networks, and nothing else of the user's. It is not traced."""

        def run() -> T:
            with self.known_networks.running(name, network):
                return function()

        return self.sandbox.run(run, draws)

    def find_in_copy(self, name: str) -> nn.Module | None:
        """Return the copy's submodule of this name."""
        for submodule in self.sandbox.get_copy().modules():
            if self.known_networks.names.get_name(submodule) == name:
                return submodule
        return None

    def make_recorded_calls(self) -> Calls:
        """Return the `Calls` for a run that may be repeated with a perturbation. If none will be, they are plain."""
        if not self.trials and not self._keeps_outputs:
            return Calls()
        return RecordedCalls(self.known_networks.names, self.trials, self._get_replay_plan, self._keeps_outputs)

    def make_differentiated_calls(self) -> Calls:
        """Return the `Calls` for a run whose logits will be differentiated by a layer's output."""
        self.sandbox.get_copy().requires_grad_(False)  # autograd then records only what follows the layer
        return DifferentiatedCalls(self.swaps_weights)

    def _run_on_copy(
        self,
        recipe: RecipeDraft,
        batch: Batch,
        calls: Calls,
        draws: int | RandomState | None,
        change_output: OutputChange | None,
        stop_at: Callable[[Tracer, CallWatcher], bool] | None,
    ) -> StepTrace:
        """Make one of our runs, which ends early once ``stop_at`` says so. `run_whole` has the other arguments."""
        module = self.sandbox.get_copy()
        batch = batch.with_image_at(recipe.image_path)
        if recipe.rule in VALIDATION_RULES:
            batch = add_blank_mask(batch, recipe)
        if draws is None:
            draws = self.sandbox.take_seed()
        trace = self._start_trace(str(recipe.rule), module, batch.snapshot(), calls, draws, change_output, stop_at)
        composition_before = read_composition(module)
        guard = self.sandbox.guard
        stops_before = len(guard.stopped)

        self._run_and_note_ending(recipe, module, trace)

        if len(guard.stopped) > stops_before:  # also if the step swallowed the stop, or one of its threads met it
            trace.stopped_write = guard.stopped[stops_before]
            trace.has_returned = False
        has_written_weights = trace.tracer.has_written_weights
        self.swaps_weights |= has_written_weights
        if not trace.has_returned and (has_written_weights or read_composition(module) != composition_before):
            self.sandbox.discard_copy()  # the step did not get to swap back what it had swapped in
        return trace

    def _run_and_note_ending(self, recipe: RecipeDraft, module: nn.Module, trace: StepTrace) -> None:
        """Run the pipeline in the sandbox, and write into the trace how it ended."""

        def run_step() -> Any:
            if recipe.rule in PREDICTING_RULES:
                self.pipeline.run_batch_hook(module, trace.batch)
            with trace.watcher.watching(module):
                return self.pipeline.run(recipe, module, trace.batch.in_new_containers())

        try:
            trace.output = self.sandbox.run(run_step, trace.draws)
            trace.has_returned = True
        except ReachedBinarisation:
            pass
        except WriteStopped as stop:  # it may be an earlier run's, from a job that this one has waited for
            trace.stopped_write = str(stop)
        except Exception as error:
            raise_if_fatal(error)
            if any(map(is_refused_write, walk_causes(error))):
                trace.stopped_write = "change the DataModule's data, or give it to code that may (give that a copy)"
            elif isinstance(error, Warning) or recipe.rule not in (PREDICT_STEP, VALIDATION_STEP):
                self.sandbox.discard_copy()
                raise
            else:
                trace.error = error

    def _start_trace(
        self,
        code: str,
        module: nn.Module,
        batch: Batch,
        calls: Calls,
        draws: int | RandomState,
        change_output: OutputChange | None = None,
        stop_at: Callable[[Tracer, CallWatcher], bool] | None = None,
    ) -> StepTrace:
        """Set up the tracer and the watcher for a run of ``module``, which is the user's own or the copy."""
        if not self._has_met_the_module:  # not earlier: callbacks may swap or move the weights once a loop has begun
            self._has_met_the_module = True
            self.known_networks.add(self.model.module)

        is_evaluation = code in _EVALUATION_CODES
        label = find_label(batch) if is_evaluation else None
        if not isinstance(label, Tensor):
            label = None
        keeps_gradient = isinstance(calls, DifferentiatedCalls)
        tracer = Tracer(batch, self.known_networks.weights, self._is_multi_label, label, keeps_gradient)
        if not has_weights(module):  # the image stands for the network's output, as a saved map does
            tracer.take_as_logits(batch.main_tensor)

        watcher = CallWatcher(self.known_networks, tracer, calls, change_output)
        trace = StepTrace(code, batch, tracer, watcher, calls, draws, has_weights(self.model.module))
        if stop_at is not None:
            tracer.has_arrived = partial(stop_at, tracer, watcher)
        if is_evaluation:
            composition = read_composition(module, with_own_attributes=True)
            watcher.at_first_call = partial(_note_whether_at_rest, trace, module, composition)
        return trace

    def _get_replay_plan(self, call: Call, layer: str) -> ReplayPlan | None:
        """Return how to replay this network from the layer, working that out the first time."""
        known = self.known_networks
        key = (call.name, layer)
        if key not in known.plans:
            if layer != call.name and known.names.holds(call.network, layer):
                known.plans[key] = self._make_replay_plan(call, layer)
            else:
                known.plans[key] = None
        return known.plans[key]

    def _make_replay_plan(self, call: Call, layer: str) -> ReplayPlan | None:
        """Try a replay on the copy, hidden from the run that is in the middle of this call."""
        plan = None
        with unwatched():
            network = self.find_in_copy(call.name)
            if network is not None:
                names = self.known_networks.names
                make_plan = partial(plan_replay, network, names, layer, call.args, call.kwargs, self.trials[layer])
                with suppress(WriteStopped):
                    plan = self.run_network(call.name, network, make_plan)
        if plan is None:
            notice("replaying the network from the layer on does not match a full pass, so it uses full passes.")
        return plan


def _has_arrived(location: LogitsLocation, batch: Batch, tracer: Tracer, watcher: CallWatcher) -> bool:
    """Whether a run has all the logits at this location, for the case that it has just binarised."""
    if location.way in (FIRST, LAST) and tracer.compared_logits is not None:
        return True
    if location.way in (RETURNED, LAST) or not tracer.binarisations or not watcher.is_past_the_layer:
        return False
    case = tracer.binarisations[-1].origin.case or 0
    return bool(find_binarisations(location, tracer.binarisations, case, batch.grid))


def _note_whether_at_rest(trace: StepTrace, module: nn.Module, composition_at_start: list[Any]) -> None:
    """Note whether the step has left the module alone so far. If not, calling the network without it would differ."""
    if trace.tracer.has_written_weights:
        trace.was_at_rest = False
    else:
        trace.was_at_rest = read_composition(module, with_own_attributes=True) == composition_at_start
