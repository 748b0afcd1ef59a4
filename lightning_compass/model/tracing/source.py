"""Getting each batch's predictions from the user's step: which run to use, and what to do when it fails.

This is the top of the package. Start at `StepSource.measure`. On a calibration's first batch it tries the module's
pipelines until one can be measured, which fixes the recipe. For every later batch it follows that recipe, with the
Trainer's own run of the step if that will serve, and else with a run on the copy. If a later batch cannot be read to
its end, it falls back to the logits at the binarisation.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch

from lightning_compass._fatal import chaining_to, raise_if_fatal
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.host import START_HOOKS, find_user_hook
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.isolation.signals import keeping_interrupts
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.source import PredictionConsumer, T
from lightning_compass.model.tracing.batch_layout import as_storable_path, note_layout
from lightning_compass.model.tracing.caveats import Caveat, CaveatLog, list_sandbox_warnings
from lightning_compass.model.tracing.choosing import PipelineChooser, PipelineOption, recast_as_run_on_image
from lightning_compass.model.tracing.fallbacks import explain_early_end, raise_unless_fallback_is_allowed
from lightning_compass.model.tracing.guesses import (
    ASK_FOR_ONE_PER_CASE,
    UNMATCHED_ROWS_WARNING,
    NeverNegativeCheck,
    describe_choice_among_heads,
    has_unmatched_rows,
    is_seen_binarised,
)
from lightning_compass.model.tracing.labels_alone import has_labels_alone, read_label_predictions
from lightning_compass.model.tracing.outputs import find_candidates
from lightning_compass.model.tracing.perturbed_runs import SAVES_BUT_NEEDS_CURVES, CaseSkipped, RunsToBinarisation
from lightning_compass.model.tracing.pipeline import PREDICTING_RULES, find_network
from lightning_compass.model.tracing.predictions import PredictionBuilder
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.traced_rows import TracedRows
from lightning_compass.model.tracing.watching import unwrap_compiled
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import FIRST, IMAGE, LAST, PREDICT_STEP, RETURNED, VALIDATION_STEP, LogitsLocation


class StepSource:
    """The user's step as a source of predictions, for one loop.

    Args:
        runner: Makes or watches the runs.
        make_reader: Makes a reader for a recipe.
        recipe: A calibration's, or ``None`` to choose one on the first batch.
        needs_curves: Whether the exact ``m(b)`` will be asked for.
        needs_logits: Whether a label map alone will not do.
        perturbs_by_case: Whether each case will get a perturbation of its own.
        is_training: The batches are training batches, on which no step runs whole.

    Attributes:
        runs_to_binarisation: Makes further runs of the recipe that is being measured.
        trace: The latest batch's run, until `forget_batch`.
        parts: What was read of that run, until then.
        caveats: The warnings so far.
        awaits_step: ``predict_step`` has skipped every batch so far, so another rule stands in for now.
    """

    def __init__(
        self,
        runner: StepRunner,
        make_reader: Callable[[RecipeDraft], TraceReader],
        recipe: RecipeDraft | None,
        needs_curves: bool,
        needs_logits: bool,
        perturbs_by_case: bool,
        is_training: bool,
    ) -> None:
        self.runner = runner
        self._make_reader = make_reader
        self._is_calibrated = recipe is not None
        self._needs_curves = needs_curves
        self._needs_logits = needs_logits
        self._perturbs_by_case = perturbs_by_case
        self._is_training = is_training
        self.runs_to_binarisation = RunsToBinarisation(runner, make_reader(recipe or RecipeDraft()))

        # What the loop has shown so far.
        self.caveats = CaveatLog()
        self.awaits_step = False
        self._never_negative = NeverNegativeCheck()
        self._channels: int | None = None
        # Where validation_step has the very logits that inferer= gives, so that the Trainer's run of it will serve.
        self._inferers_location_in_step: LogitsLocation | None = None

        # The batch at hand.
        self.trace: StepTrace | None = None
        self.parts: list[TracedRows] = []
        self._changed_ahead: dict[ImageChange, list[LogitMap]] = {}

    @property
    def recipe(self) -> RecipeDraft:
        """The recipe that is being measured. Its rule is ``None`` until one has been chosen."""
        return self._reader.recipe

    @property
    def _reader(self) -> TraceReader:
        return self.runs_to_binarisation.reader

    def measure(self, batch: Batch, watched: StepTrace | None, take: PredictionConsumer[T]) -> T:
        """Hand the batch's predictions to ``take``, and return its result.

        Args:
            batch: The batch.
            watched: A run of the user's own on this batch, if there was one.
            take: Measures the predictions. If it raises `Unreadable`, it may be called again with another pipeline's.
        """
        if self.recipe.rule is None or (self.awaits_step and self._does_step_predict(batch)):
            return self._choose_and_measure(batch, watched, take)

        batch = batch.with_image_at(self.recipe.image_path)
        trace = self.trace or self._get_trace(batch, watched)
        self.trace = trace
        try:
            return take(self._generate_predictions(batch, trace))
        except Unreadable as error:
            recipe = self.recipe
            can_stop_earlier = recipe.rule in PREDICTING_RULES and not recipe.stops_at_binarisation
            if not can_stop_earlier or not recipe.has_logits:
                raise
            return self._measure_at_binarisation(batch, trace, take, error)

    def list_warnings(self) -> list[str]:
        """List where what has been measured is not, or may not be, the user's own pipeline."""
        return self.caveats.messages + self._never_negative.list_warnings() + list_sandbox_warnings(self.runner.sandbox)

    # The life of a batch and of the loop.

    @contextmanager
    def reporting_failures(self) -> Iterator[None]:
        """Surround our work on a batch, so that no interrupt is lost, and an error names a start hook that failed."""
        with keeping_interrupts(), chaining_to(self.runner.sandbox.hook_errors):
            yield

    def forget_batch(self) -> None:
        """Let go of the latest batch's run and logits."""
        self.trace = None
        self.parts = []
        self._changed_ahead = {}

    def end_batch(self, watched: StepTrace | None) -> None:
        """Free what was kept of the batch, also in a watched run that the caller still holds.

        Call this within `reporting_failures`: freeing a run calls finalisers, which would lose an interrupt.
        """
        self.forget_batch()
        if watched is not None:
            watched.tracer.origins.clear()
            watched.tracer.copy_on_write.clear()

    def close(self) -> None:
        """End the loop, and free the copy of the module."""
        with keeping_interrupts():
            self.forget_batch()
            self.runner.sandbox.close()

    # Beside the user's own runs.

    def can_use_run_of(self, step: str) -> bool:
        """Whether the Trainer's run of this step may save us one of our own."""
        module = self.runner.model.module
        rule = self.recipe.rule
        if step == PREDICT_STEP:
            return rule == PREDICT_STEP and self.trace is None
        if self.runner.pipeline.forward is not None:
            return False
        if any(find_user_hook(module, name) for name in START_HOOKS):  # only the copy has run those
            return False
        if rule is None:
            return step == VALIDATION_STEP and not has_step(module, PREDICT_STEP)
        if rule == step or self._inferers_location_in_step is not None:
            return True
        return rule == IMAGE and self.runner.pipeline.inferer is None

    def watching(self, step: str, values: Any) -> AbstractContextManager[StepTrace]:
        """Return the context for the Trainer's run of a step on the batch ``values``."""
        batch = Batch(values).in_new_containers().with_image_at(self.recipe.image_path)
        return self.runner.watching(step, batch, records=self.can_use_run_of(step))

    def run_ahead(self, batch: Batch, changes: Sequence[ImageChange]) -> None:
        """Make our runs of a batch before its real ``predict_step``, which may skip the cases from then on."""
        recipe = self.recipe
        location = recipe.logits_location
        if recipe.rule != PREDICT_STEP or location is None:
            return
        runs = self.runs_to_binarisation
        with suppress(CaseSkipped):
            self._changed_ahead = {change: runs.compute_changed_logits(batch, location, change) for change in changes}
        if recipe.stops_at_binarisation and location.way == LAST:
            # The real run goes on past the write, so its last logits may not be those that were calibrated.
            self.trace = self.runner.run_to_binarisation(recipe, batch, location, self.runner.make_recorded_calls())

    def run_real_prediction(self, batch: Batch) -> StepTrace | None:
        """Make the prediction itself, where Lightning does not. ``validation_step`` is never run for real."""
        if self.recipe.rule in (*PREDICTING_RULES, IMAGE):
            return self.runner.run_real(self.recipe, batch)
        return None

    def build_output(self, predictions: Sequence[BatchPrediction]) -> Any:
        """Build what ``predict`` returns for a module with no ``predict_step``.

        That is the pipeline's own output, or the network's, if it is on the grid that was measured. Otherwise it is
        the logits: one tensor, or a list if they differ in shape.
        """
        trace = self.trace
        assert trace is not None
        if self.recipe.rule != VALIDATION_STEP and not self.recipe.scales_up:
            return trace.output
        logit_maps = [prediction.logit_map for prediction in predictions if prediction.logit_map is not None]

        watcher = trace.watcher
        if watcher.step_call_count == 1 and watcher.step_calls[0].output is not None:
            output = watcher.step_calls[0].output.restore()
            for candidate in find_candidates(output, trace.batch, trace.tracer.origins):
                if candidate.values[0].shape[2:] == logit_maps[0].shape:
                    return output
        all_logits = [logit_map.values for logit_map in logit_maps]
        if len({logits.shape[1:] for logits in all_logits}) == 1:
            return torch.cat(all_logits)
        return all_logits

    # Choosing the pipeline.

    def _follow_recipe(self, recipe: RecipeDraft) -> None:
        self.runs_to_binarisation = RunsToBinarisation(self.runner, self._make_reader(recipe))

    def _does_step_predict(self, batch: Batch) -> bool:
        """Try whether ``predict_step`` predicts this batch, and does not skip it."""
        trace = self.runner.run_to_binarisation(RecipeDraft(PREDICT_STEP), batch, LogitsLocation(FIRST))
        return not trace.has_skipped

    def _choose_and_measure(self, batch: Batch, watched: StepTrace | None, take: PredictionConsumer[T]) -> T:
        """Measure the batch with the best pipeline that works, and keep that one's recipe."""
        if self.awaits_step:
            self.runner.sandbox.discard_copy()  # it has just seen this batch, and might skip it
        if watched is not None and watched.code != VALIDATION_STEP:
            watched = None
        chooser = PipelineChooser(self.runner, self._make_reader, batch, watched, self._is_training)

        failures: list[Exception] = []
        for option in chooser.generate_options():
            self.caveats = CaveatLog(option.warnings)
            self._never_negative = NeverNegativeCheck()
            self._channels = None
            if option.abandoned is not None and not self._is_training:
                raise_unless_fallback_is_allowed(option.abandoned, is_first_batch=True)
            try:
                result = self._measure_option(option, batch, take)
            except (ValueError, RuntimeError) as error:
                raise_if_fatal(error)
                is_fallback = bool(failures)
                failures.append(error)
                if isinstance(error, Unreadable) or (is_fallback and option.recipe.rule == IMAGE):
                    continue
                if is_fallback and chooser.step_trace is not None and chooser.step_trace.has_returned:
                    break  # the error may be the fallback's own, so the step's is told too
                raise
            self._settle_on(option, chooser, failures)
            return result
        raise _combine_failures(failures)

    def _measure_option(self, option: PipelineOption, batch: Batch, take: PredictionConsumer[T]) -> T:
        """Fill in an option's recipe from its run, and measure the batch by it."""
        if option.refusal:
            raise Unreadable(option.refusal)
        recipe = option.recipe
        self._follow_recipe(recipe)
        note_layout(recipe, batch.with_image_at(recipe.image_path))
        trace = option.trace or self._get_trace(batch, None)
        self.trace = trace

        if not recipe.stops_at_binarisation and trace.has_returned:
            if not self._needs_logits:
                recipe.has_logits = not has_labels_alone(trace, self._reader)
            if recipe.rule in PREDICTING_RULES and recipe.has_logits:
                chosen, rivals = self._reader.choose_output(trace)
                recipe.output_path = chosen.name
                self.caveats.note_rival_masks(recipe, chosen.name, [rival.name for rival in rivals])

        image_path = _find_other_image_path(batch, trace)
        if image_path is not None:
            note_layout(recipe, batch.with_image_at(image_path))
        trace.batch = trace.batch.with_image_at(recipe.image_path)
        return take(self._generate_predictions(batch.with_image_at(recipe.image_path), trace))

    def _settle_on(self, option: PipelineOption, chooser: PipelineChooser, failures: list[Exception]) -> None:
        """Note what follows from choosing this option, after better ones have ended in these ``failures``."""
        step_trace = chooser.step_trace
        self.awaits_step = step_trace is not None and step_trace.has_skipped and not self._is_training
        self._inferers_location_in_step = chooser.validation_location if option.is_like_the_step else None

        if failures and step_trace is not None:
            self.caveats.note_fallback(self.recipe, step_trace, failures[0])
        if option.abandoned is not None:
            self.caveats.note_abandoned_validation(self.recipe, option.abandoned)
        self.caveats.note_unused_inferer(self.recipe, self.runner.pipeline)
        if self.recipe.rule == IMAGE and is_seen_binarised(chooser.validation_location):
            self._never_negative.is_cleared = True  # validation_step makes the same mask of the same output
        elif self.trace is not None and self.parts and not self._is_training:
            message = describe_choice_among_heads(self.trace, self.parts[0])
            if message:
                self.caveats.add(Caveat.SEVERAL_HEADS, message)

    # Following the recipe.

    def _get_trace(self, batch: Batch, watched: StepTrace | None) -> StepTrace:
        """Return a run of the recipe on this batch: the watched one if that will serve, and else a new one of ours."""
        if watched is not None:
            trace = self._adapt_watched_trace(batch, watched)
            if trace is not None:
                return trace
        recipe = self.recipe
        calls = self.runner.make_recorded_calls()
        if recipe.stops_at_binarisation and recipe.logits_location is not None:
            return self.runner.run_to_binarisation(recipe, batch, recipe.logits_location, calls)
        return self.runner.run_whole(recipe, batch, calls)

    def _adapt_watched_trace(self, batch: Batch, watched: StepTrace) -> StepTrace | None:
        """Return the Trainer's run of a step as a run of the recipe, or ``None`` if it cannot stand for one."""
        recipe = self.recipe
        if watched.code == recipe.rule and (recipe.rule != VALIDATION_STEP or watched.watcher.called):
            return watched
        if self._inferers_location_in_step is not None:
            reader = self._make_reader(RecipeDraft(VALIDATION_STEP))
            (part,) = reader.read_logits(watched, self._inferers_location_in_step)
            return replace(watched, code=IMAGE, output=part.logit_map.values, is_whole_pipeline=False)
        if recipe.rule == IMAGE and self.runner.pipeline.inferer is None:
            network = unwrap_compiled(find_network(recipe, self.runner.model.module))
            return recast_as_run_on_image(watched, batch, self.runner.known_networks.names.get_name(network))
        return None

    def _measure_at_binarisation(
        self, batch: Batch, trace: StepTrace, take: PredictionConsumer[T], error: Unreadable
    ) -> T:
        """Measure a later batch at its binarisation, since its run was about to write or could not be read.

        A new calibration then keeps to the binarisation for all its cases. A stored one goes back to its own recipe.
        """
        raise_unless_fallback_is_allowed(trace, is_first_batch=self.runner.model.host.batch_index == 0)
        whole_recipe = self.recipe
        if self._is_calibrated and self._needs_curves and whole_recipe.is_post_processed and trace.stopped_write:
            raise ValueError(SAVES_BUT_NEEDS_CURVES.format(trace.stopped_write)) from None

        location = whole_recipe.logits_location
        if location is None or location.way == RETURNED:
            location = self._reader.find_likely_location(trace)
        self._follow_recipe(
            replace(whole_recipe, stops_at_binarisation=True, logits_location=location, output_kind=None)
        )
        try:
            result = take(self._generate_predictions(batch, trace))
        except Unreadable:
            raise trace.error or error from None

        if self._is_calibrated:
            self.caveats.note_departure(whole_recipe, trace, error)
            self._follow_recipe(whole_recipe)
        else:
            self.caveats.note_fallback(self.recipe, trace, error)
        return result

    def _generate_predictions(self, batch: Batch, trace: StepTrace) -> Iterator[BatchPrediction]:
        """Read a run by the recipe, and yield its predictions. A batch that the step skipped has none."""
        if trace.has_skipped and self.recipe.rule == PREDICT_STEP:
            return
        if not self.recipe.has_logits:
            if not trace.has_returned:
                raise Unreadable(explain_early_end(trace, self._is_calibrated)) from trace.error
            yield from read_label_predictions(batch, trace, self._reader)
            return

        runs = self.runs_to_binarisation
        builder = PredictionBuilder(runs, batch, trace, self._perturbs_by_case, self._changed_ahead)
        parts = builder.read(self._is_calibrated)
        self.parts = parts
        self._check_one_map_per_case(parts)
        self._learn_from_batch(trace, parts)
        yield from builder.generate_predictions(parts)

    def _check_one_map_per_case(self, parts: list[TracedRows]) -> None:
        """Refuse logits whose rows are not cases, or whose channels are prompts, and so vary in number."""
        for part in parts:
            cases = part.rows.stop - part.rows.start
            if len(part.logit_map.values) != cases or len(part.mask.values) != cases:
                raise Unreadable(
                    f"The network's outputs cannot be matched to the batch's cases. {ASK_FOR_ONE_PER_CASE}"
                )
            channels = part.logit_map.channels
            self._channels = self._channels or channels
            if channels != self._channels and not self.runner.trials and not self._is_training:
                raise Unreadable(
                    f"The logits have {self._channels} channel(s) for some cases and {channels} for "
                    f"others. {ASK_FOR_ONE_PER_CASE}"
                )

    def _learn_from_batch(self, trace: StepTrace, parts: list[TracedRows]) -> None:
        """Add what a batch shows to the warnings, and to a recipe that is still being found out."""
        if has_unmatched_rows(trace, parts):
            self.caveats.add(Caveat.UNMATCHED_ROWS, UNMATCHED_ROWS_WARNING)
        if self._is_calibrated or not parts:
            return
        recipe = self.recipe
        recipe.logits_location = recipe.logits_location or parts[0].location
        recipe.is_post_processed |= not all(part.is_direct for part in parts)
        if not self._reader.stated:
            self._never_negative.add(parts)


def _find_other_image_path(batch: Batch, trace: StepTrace) -> list[str | int] | None:
    """Return the path of the map that the network was seen to read, unless the keys already call that the image.

    Of several, a map of floats goes first, and then the largest.
    """
    indices = trace.watcher.collect_maps_read()
    if trace.tracer.binarisations:
        indices |= trace.tracer.binarisations[0].origin.batch_maps
    paths = [path for index, path in enumerate(batch.maps) if index in indices]
    if not paths or batch.image_path in paths:
        return None
    likeliest = max(paths, key=lambda path: (batch.maps[path].is_floating_point(), batch.maps[path].numel()))
    return as_storable_path(likeliest)


def _combine_failures(failures: list[Exception]) -> Exception:
    """Return the error for a module of which no pipeline can be measured: why the best failed, and why the last."""
    first = failures[0]
    last = failures[-1]
    if str(first) == str(last):
        return first
    return ValueError(f"{first} Nor can anything else be measured: {last}")
