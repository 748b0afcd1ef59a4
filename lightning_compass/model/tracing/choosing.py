"""Offering the pipelines that a module has, best first.

On a calibration's first batch, `StepSource` tries these options in turn, and the first whose prediction can be measured
is calibrated. The order is:

1. ``forward=`` if the user gave it, and then no other rule.
2. What ``predict_step`` returns, and failing that its logits at their binarisation.
3. What ``validation_step`` does. If that is only to call the network on the image and make the usual mask, the call
   alone is the pipeline. Otherwise the step is followed to its binarisation.
4. The network, called on the image.

Options are generated one at a time, since most of them cost a run. Start at `PipelineChooser.generate_options`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch

from lightning_compass._fatal import raise_if_fatal
from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LOGITS, LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.trees import tensors
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.batch_layout import as_storable_path
from lightning_compass.model.tracing.caveats import Caveat
from lightning_compass.model.tracing.fallbacks import raise_unless_fallback_is_allowed
from lightning_compass.model.tracing.outputs import describe_output
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.traced_rows import NotAllRows, TracedRows
from lightning_compass.model.tracing.watching import StepCall
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import (
    ABOVE,
    EXIT,
    FIRST,
    FORWARD,
    IMAGE,
    LAST,
    PREDICT_STEP,
    VALIDATION_CALL,
    VALIDATION_STEP,
    LogitsLocation,
)

_SAMPLED_PIXELS = 4096
"""Two maps are compared at about this many pixels."""
_MAX_PROBABILITY_DIFFERENCE = 0.01
"""They agree if no probability there differs by more."""


@dataclass
class PipelineOption:
    """One pipeline that might be calibrated.

    Attributes:
        recipe: Its description, as far as that is known yet.
        trace: Its run on the first batch, if there has been one.
        warnings: What the user must be told if it is chosen.
        refusal: If not empty, why it is ruled out without being read.
        is_like_the_step: It is ``inferer=``, which gives the very logits that ``validation_step`` has.
        abandoned: The run of ``validation_step`` that could not be followed, if this is only a fallback from that.
    """

    recipe: RecipeDraft
    trace: StepTrace | None = None
    warnings: dict[Caveat, str] = field(default_factory=dict)
    refusal: str = ""
    is_like_the_step: bool = False
    abandoned: StepTrace | None = None


class PipelineChooser:
    """Works out a module's pipelines on one batch.

    Args:
        runner: Makes the runs.
        make_reader: Makes a reader for a recipe.
        batch: The loop's first batch.
        watched_validation: The Trainer's own run of ``validation_step`` on it, if there was one.
        is_training: It is a training batch, on which no step runs whole.

    Attributes:
        step_trace: The run of ``forward=`` or ``predict_step``, once there has been one.
        validation_location: Where ``validation_step`` has its logits, once that step has been considered.
    """

    def __init__(
        self,
        runner: StepRunner,
        make_reader: Callable[[RecipeDraft], TraceReader],
        batch: Batch,
        watched_validation: StepTrace | None,
        is_training: bool,
    ) -> None:
        self._runner = runner
        self._module = runner.model.module
        self._make_reader = make_reader
        self._batch = batch
        self._validation_trace = watched_validation
        self._is_training = is_training
        self.step_trace: StepTrace | None = None
        self.validation_location: LogitsLocation | None = None

    def generate_options(self) -> Iterator[PipelineOption]:
        """Yield the options, best first."""
        if self._runner.pipeline.forward is not None:
            yield from self._offer_step(FORWARD)
            return
        if has_step(self._module, PREDICT_STEP):
            yield from self._offer_step(PREDICT_STEP)

        validation = self._get_validation_trace()
        abandoned = None
        if validation is not None and validation.watcher.step_calls:
            yield from self._offer_validation(validation)
            abandoned = validation
        elif validation is not None and _has_failed_before_its_logits(validation):
            abandoned = validation
        yield PipelineOption(RecipeDraft(IMAGE), abandoned=abandoned)

    # forward= and predict_step.

    def _offer_step(self, rule: str) -> Iterator[PipelineOption]:
        """Yield the options under ``forward=`` or ``predict_step``."""
        trace = self._run_first(RecipeDraft(rule))
        self.step_trace = trace
        if not self._is_training:
            raise_unless_fallback_is_allowed(trace, is_first_batch=True)
        if trace.error is not None and not trace.tracer.binarisations:
            yield PipelineOption(RecipeDraft(rule), trace)  # which fails, and says why
            return
        if self._is_training:
            yield PipelineOption(_make_recipe_stopping_at(rule, LogitsLocation(FIRST)), trace)
            return

        refusal = self._find_refusal(trace)
        yield PipelineOption(RecipeDraft(rule), trace, refusal=refusal)
        if not refusal and (rule == PREDICT_STEP or trace.stopped_write):
            yield PipelineOption(_make_recipe_stopping_at(rule, self._find_location(trace)), trace)

    def _find_refusal(self, trace: StepTrace) -> str:
        """Return why a run of ``predict_step`` gives no prediction at all, or ``""`` if it may give one."""
        if trace.code != PREDICT_STEP:
            return ""
        if trace.has_skipped:
            return f"predict_step ran no network, and returned {describe_output(trace.output)}."
        if self._returns_features(trace):
            encoder = trace.watcher.called[-1]
            return f"predict_step returns the features of {encoder!r}, which the rest of the model has yet to decode."
        return ""

    def _returns_features(self, trace: StepTrace) -> bool:
        """Whether ``predict_step`` returns an encoder's features, which look much like logits.

        They are told by the rest of the model: the step leaves it out, and it turns them into other channels.
        """
        if any(binarisation.way != EXIT for binarisation in trace.tracer.binarisations):
            return False
        if not self._leaves_weights_unused(trace):
            return False
        full_trace = self._get_validation_trace()
        if full_trace is None or not full_trace.watcher.called:
            full_trace = self._try_run_on_image()
        if full_trace is None or not self._goes_further(full_trace, trace):
            return False
        logit_map = self._try_read_logits(full_trace, self._find_location(full_trace))
        if logit_map is None or logit_map.shape != self._batch.grid:
            return False
        return full_trace.watcher.last_channels != trace.watcher.last_channels

    def _leaves_weights_unused(self, trace: StepTrace) -> bool:
        """Whether a run called submodules, and the module has weights outside all of those."""
        called = set(trace.watcher.called)
        if called <= {""}:  # it called nothing, or only the module itself
            return False
        names = self._runner.known_networks.names
        used = [submodule for submodule in self._module.modules() if names.get_name(submodule) in called]
        used_weights: set[int] = set()
        for submodule in used:
            used_weights.update(map(id, submodule.parameters()))
        return bool(used) and any(id(weight) not in used_weights for weight in self._module.parameters())

    def _goes_further(self, full_trace: StepTrace, trace: StepTrace) -> bool:
        """Whether ``full_trace`` passes through the last network of ``trace``, and ends in one that it never called."""
        full_calls = full_trace.watcher.called
        if not full_calls or full_calls[-1] in trace.watcher.called:
            return False
        encoder = trace.watcher.called[-1]
        if encoder in full_calls and full_calls[-1] in full_trace.watcher.downstream:
            return True
        names = self._runner.known_networks.names
        for submodule in self._module.modules():  # it may call the encoder as a part of a larger network
            name = names.get_name(submodule)
            if name in full_calls and name != encoder and names.holds(submodule, encoder):
                return True
        return False

    # validation_step.

    def _offer_validation(self, trace: StepTrace) -> Iterator[PipelineOption]:
        """Yield the options that a run of ``validation_step`` shows, which has called some network."""
        location = LogitsLocation(FIRST) if self._is_training else self._find_location(trace)
        self.validation_location = location
        logit_map = self._try_read_logits(trace, location)
        first_call = trace.watcher.step_calls[0]
        on_image = RecipeDraft(IMAGE, network=first_call.name, image_path=self._find_image_path(first_call))
        image_trace = recast_as_run_on_image(trace, self._batch.with_image_at(on_image.image_path), first_call.name)
        unfinished = trace if _has_failed_before_its_logits(trace) else None

        # Equal values prove little: a clamp, or a prompt from an empty mask, may change the next batch.
        is_input_unchanged = all(origin.is_unchanged for origin in first_call.origins)
        if self._runner.pipeline.inferer is not None:
            yield from self._offer_inferer(trace, on_image, logit_map)
        elif image_trace is not None and is_input_unchanged:
            is_call_enough = logit_map is None or self._is_usual_mask_of_call(on_image, image_trace, logit_map)
            if is_call_enough:
                yield PipelineOption(on_image, image_trace, abandoned=unfinished)

        locations = [location]
        if location != LogitsLocation(LAST):
            locations.append(LogitsLocation(LAST))
        for stop in locations:
            recipe = _make_recipe_stopping_at(VALIDATION_STEP, stop)
            yield PipelineOption(recipe, trace, _warn_of_other_thresholds(trace, stop), abandoned=unfinished)

        # An earlier attempt may have written into this recipe.
        fresh_on_image = replace(on_image, output_kind=None, kind_at_binarisation=None, scales_up=None)
        yield PipelineOption(fresh_on_image, image_trace, abandoned=trace)

    def _find_image_path(self, call: StepCall) -> list[str | int] | None:
        """Return the path of the one map of the batch that the call's first tensor comes from, if there is one."""
        if not call.origins:
            return None
        for index, path in enumerate(self._batch.maps):
            if call.origins[0].batch_maps == {index}:
                return as_storable_path(path)
        return None

    def _offer_inferer(
        self, trace: StepTrace, on_image: RecipeDraft, step_logits: LogitMap | None
    ) -> Iterator[PipelineOption]:
        """Yield the option in which ``inferer=`` takes the place of the step's own windows, or goes round its call."""
        call = trace.watcher.step_calls[0]
        image = self._batch.with_image_at(on_image.image_path).main_tensor
        given = tensors((call.args, call.kwargs))
        if not given:
            return
        has_windows = given[0].shape[2:] != image.shape[2:]
        is_unchanged = call.origins[0].is_unchanged
        if has_windows and not is_unchanged:  # the step's preprocessing cannot be had for the whole image
            return
        is_only_the_image = len(call.args) == 1 and not call.kwargs and is_unchanged and given[0].dtype == image.dtype
        rule = IMAGE if is_only_the_image and trace.was_at_rest else VALIDATION_CALL
        recipe = replace(on_image, rule=rule, has_windows=has_windows)

        inferer_trace = self._runner.run_whole(recipe, self._batch, self._runner.make_recorded_calls(), trace.draws)
        option = PipelineOption(recipe, inferer_trace)
        parts = self._try_read_output(recipe, inferer_trace)
        if step_logits is not None and parts and not self._is_training:
            option.is_like_the_step = len(parts) == 1 and _are_identical(parts[0].logit_map, step_logits)
            if not _agree(parts[0].logit_map, step_logits):
                option.warnings[Caveat.INFERER_DIFFERS] = (
                    "inferer= gives other logits than validation_step does: look at its windows, overlap, mode and "
                    "flips. The intervals are about inferer=. Drop it to follow validation_step."
                )
        yield option

    def _is_usual_mask_of_call(self, recipe: RecipeDraft, image_trace: StepTrace, step_logits: LogitMap) -> bool:
        """Whether the step makes the usual mask of its one call's output, so that nothing of the step is needed."""
        parts = self._try_read_output(recipe, image_trace)
        threshold = step_logits.threshold
        usual_threshold = 0.0 if step_logits.kind == LOGITS else 0.5
        is_usual = threshold is None or (isinstance(threshold, float) and threshold == usual_threshold)
        if len(parts) != 1 or not is_usual:
            return False
        call_logits = parts[0].logit_map
        is_softmax = call_logits.channels > 1 and not self._make_reader(recipe).is_multi_label
        if not is_softmax:  # under a softmax, a threshold for each channel is another mask than the argmax
            step_logits = replace(step_logits, threshold=None)
        return _agree(call_logits, step_logits)

    # Running and reading, without touching any option's recipe.

    def _run_first(self, recipe: RecipeDraft) -> StepTrace:
        """Run a step of which nothing is known yet."""
        calls = self._runner.make_recorded_calls()
        if self._is_training:
            return self._runner.run_to_binarisation(recipe, self._batch, LogitsLocation(FIRST), calls)
        return self._runner.run_whole(recipe, self._batch, calls)

    def _get_validation_trace(self) -> StepTrace | None:
        """Return the run of ``validation_step``, making it if there has been none.

        ``None`` if there is no such step.
        """
        if self._validation_trace is None and has_step(self._module, VALIDATION_STEP):
            self._validation_trace = self._run_first(RecipeDraft(VALIDATION_STEP))
        return self._validation_trace

    def _try_run_on_image(self) -> StepTrace | None:
        try:
            return self._runner.run_whole(RecipeDraft(IMAGE), self._batch)
        except (ValueError, RuntimeError) as error:
            raise_if_fatal(error)
            return None

    def _find_location(self, trace: StepTrace) -> LogitsLocation:
        return self._make_reader(RecipeDraft(trace.code)).find_likely_location(trace)

    def _try_read_output(self, recipe: RecipeDraft, trace: StepTrace) -> list[TracedRows]:
        try:
            return self._make_reader(replace(recipe)).read_output(trace)
        except Unreadable:
            return []

    def _try_read_logits(self, trace: StepTrace, location: LogitsLocation) -> LogitMap | None:
        """Return the logits at a location for the first case at least, or ``None`` if they cannot be read."""
        try:
            return self._make_reader(RecipeDraft(trace.code)).read_logits(trace, location)[0].logit_map
        except NotAllRows as incomplete:
            if incomplete.found and incomplete.found[0].rows.start == 0:
                return incomplete.found[0].logit_map
            return None
        except Unreadable:
            return None


def recast_as_run_on_image(trace: StepTrace, batch: Batch, network: str | None) -> StepTrace | None:
    """Return the trace of an evaluation step as one of the rule `IMAGE`, which saves a run, or ``None`` if it is none.

    It is one if the step made a single call, of this network, on the batch's image as it came.
    """
    if trace.watcher.step_call_count != 1 or not trace.was_at_rest or batch.image is None:
        return None
    (call,) = trace.watcher.step_calls
    if call.name != network or call.kwargs or len(call.args) != 1 or call.output is None:
        return None
    (given,) = call.args
    image = as_plain_tensor(batch.image)
    if not isinstance(given, torch.Tensor) or given.dtype != image.dtype or given.device != image.device:
        return None
    if not torch.equal(as_plain_tensor(given), image):
        return None
    return replace(trace, code=IMAGE, output=call.output.restore(), has_returned=True, stopped_write="", error=None)


def _make_recipe_stopping_at(rule: str, location: LogitsLocation) -> RecipeDraft:
    return RecipeDraft(rule, stops_at_binarisation=True, logits_location=location)


def _has_failed_before_its_logits(trace: StepTrace) -> bool:
    """Whether a run failed before it had binarised any logits, or compared them with the true mask."""
    return trace.has_failed and not trace.tracer.binarisations and trace.tracer.compared_logits is None


def _warn_of_other_thresholds(trace: StepTrace, location: LogitsLocation) -> dict[Caveat, str]:
    """Return a warning if the step tries several thresholds. Two that together make one mask do not count."""
    if location.way != ABOVE or location.threshold is None:
        return {}
    thresholdings = {}
    kinds_at_location = set()
    for index, binarisation in enumerate(trace.tracer.binarisations):
        if binarisation.way == ABOVE and binarisation.origin.is_logits:
            thresholdings[index] = binarisation
            if binarisation.fixed_threshold == location.threshold:
                kinds_at_location.add(binarisation.origin.kind)

    other_thresholds = set()
    for index, binarisation in thresholdings.items():
        is_part_of_the_mask = index in trace.tracer.compared_mask.binarisations
        if not is_part_of_the_mask and binarisation.origin.kind in kinds_at_location:
            other_thresholds.add(binarisation.fixed_threshold)
    if other_thresholds <= {None, location.threshold}:
        return {}
    message = (
        "validation_step binarises its logits at several thresholds, and the intervals are about "
        f"{location.threshold:g}. To choose, add a predict_step, or pass "
        "segment=lambda module, batch: Prediction.batch(<the masks>, logits=...)."
    )
    return {Caveat.SEVERAL_THRESHOLDS: message}


def _agree(first: LogitMap, second: LogitMap) -> bool:
    """Whether two maps give nearly the same probabilities, in the rows that both have."""
    first_sample = first.sample_probabilities(_SAMPLED_PIXELS).cpu()
    second_sample = second.sample_probabilities(_SAMPLED_PIXELS).cpu()
    if first_sample.shape[1:] != second_sample.shape[1:]:
        return False
    rows = min(len(first_sample), len(second_sample))
    return bool((first_sample[:rows] - second_sample[:rows]).abs().max() <= _MAX_PROBABILITY_DIFFERENCE)


def _are_identical(inferer_logits: LogitMap, step_logits: LogitMap) -> bool:
    """Whether the step has exactly the inferer's logits, and binarises them in the usual way."""
    if inferer_logits.kind != step_logits.kind or step_logits.threshold is not None:
        return False
    first = inferer_logits.values
    second = step_logits.values
    return first.shape == second.shape and first.device == second.device and torch.equal(first, second)
