"""The user's code as a source of predictions."""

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
from lightning_compass.model.network.calls import RecordedCalls
from lightning_compass.model.network.layers import has_step, never_runs, per_case
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.source import PredictionConsumer, T
from lightning_compass.model.tracing.caveats import Caveats, problems_of_the_copy, why_not_whole
from lightning_compass.model.tracing.choosing import Chooser, Option, as_run_on_image
from lightning_compass.model.tracing.doubts import (
    NEVER_NEGATIVE,
    ONE_FOR_EACH_CASE,
    UNMATCHED,
    choice_among_outputs,
    guessed_logits,
    has_unmatched_rows,
    is_a_threshold,
)
from lightning_compass.model.tracing.fallbacks import raise_unless_named_reason
from lightning_compass.model.tracing.labels_alone import has_labels_alone, label_predictions
from lightning_compass.model.tracing.outputs import candidates_in
from lightning_compass.model.tracing.perturbed_runs import (
    SAVES_BUT_NEEDS_CURVES,
    PerturbedStepRuns,
    RunsToBinarisation,
    Skipped,
)
from lightning_compass.model.tracing.reading import NotAllRows, Reader, Reading, on_the_images_axes
from lightning_compass.model.tracing.recipe import find_network, note_layout, storable
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.problems import Unreadable
from lightning_compass.store.recipe import (
    FIRST,
    FORWARD,
    IMAGE,
    LAST,
    PREDICT_STEP,
    RETURNED,
    VALIDATION_STEP,
    LogitsLocation,
)

_STEP_RULES = (FORWARD, PREDICT_STEP)


class StepSource:
    """Lives for one loop.

    Args:
        recipe: A calibration's, or ``None`` to choose one on the first batch.
        needs_curves: Whether the exact ``m(b)`` will be asked for.
        needs_logits: Whether a label map alone will not do.
        perturbs_by_case: Whether each case will get a shift of its own.
        is_training: For training batches, on which no step runs whole.

    Attributes:
        run, readings: The latest batch's, until `forget`.
        awaits_step: ``predict_step`` has skipped every batch so far, so another rule stands in for now.
    """

    def __init__(
        self,
        runner: StepRunner,
        reader_for: Callable[[RecipeDraft], Reader],
        recipe: RecipeDraft | None,
        needs_curves: bool,
        needs_logits: bool,
        perturbs_by_case: bool,
        is_training: bool,
    ) -> None:
        self.runner, self._reader_for, self._is_stored = runner, reader_for, recipe is not None
        self._needs_curves, self._perturbs_by_case, self._is_training = needs_curves, perturbs_by_case, is_training
        self._needs_logits = needs_logits
        self.caveats, self.awaits_step = Caveats(), False
        self._step_like_inferer: LogitsLocation | None = None
        self._has_guessed_logits = self._may_be_logits = False
        self._channels: int | None = None
        self._use(recipe or RecipeDraft())
        self.forget()

    @property
    def recipe(self) -> RecipeDraft:
        return self.cut_runs.reader.recipe

    def forget(self) -> None:
        self.run: StepTrace | None = None
        self.readings: list[Reading] = []
        self._changed: dict[ImageChange, list[LogitMap]] = {}

    def close(self) -> None:
        """The loop has ended, so the copy of the module is freed."""
        with keeping_interrupts():
            self.forget()
            self.runner.stand_in.close()

    def end_batch(self, watched: StepTrace | None) -> None:
        """Call it within `reporting_failures`: freeing a run calls finalisers, which would lose an interrupt."""
        self.forget()
        if watched is not None:
            watched.tracer.ledger.clear()
            watched.tracer.holdings.clear()

    @contextmanager
    def reporting_failures(self) -> Iterator[None]:
        """Around our work on a batch: no interrupt is lost, and an error names a start hook that failed before it."""
        with keeping_interrupts(), chaining_to(self.runner.stand_in.hook_errors):
            yield

    def warnings(self) -> list[str]:
        """Where what has been measured is not, or may not be, the user's own pipeline."""
        never_negative = [NEVER_NEGATIVE] if self._has_guessed_logits and not self._may_be_logits else []
        return [*self.caveats.warnings, *never_negative, *problems_of_the_copy(self.runner.stand_in)]

    def can_read(self, step: str) -> bool:
        """Whether the Trainer's run of this step may save us one of our own."""
        module, rule = self.runner.model.module, self.recipe.rule
        if step == PREDICT_STEP:
            return rule == PREDICT_STEP and self.run is None
        if self.runner.pipeline.forward is not None or any(find_user_hook(module, name) for name in START_HOOKS):
            return False
        if rule is None:
            return step == VALIDATION_STEP and not has_step(module, PREDICT_STEP)
        return (
            rule == step
            or self._step_like_inferer is not None
            or (rule == IMAGE and self.runner.pipeline.inferer is None)
        )

    def watching(self, step: str, values: Any) -> AbstractContextManager[StepTrace]:
        batch = Batch(values).in_new_containers().knowing_image(self.recipe.image_path)
        return self.runner.watching(step, batch, self.can_read(step))

    def run_ahead(self, batch: Batch, changes: Sequence[ImageChange]) -> None:
        """Before a real ``predict_step``, which may skip a case from then on."""
        recipe = self.recipe
        if recipe.rule != PREDICT_STEP or recipe.logits_location is None:
            return
        with suppress(Skipped):
            self._changed = {
                change: self.cut_runs.changed_logits(batch, recipe.logits_location, change) for change in changes
            }
        if recipe.stops_at_binarisation and recipe.logits_location.way == LAST:  # the real run goes on past the write
            self.run = self.runner.to_binarisation(recipe, batch, recipe.logits_location, self.runner.recorded_calls())

    def real_run(self, batch: Batch) -> StepTrace | None:
        """The prediction itself, where Lightning does not make it. ``validation_step`` is never run for real."""
        return self.runner.real(self.recipe, batch) if self.recipe.rule in (*_STEP_RULES, IMAGE) else None

    def measure(self, batch: Batch, watched: StepTrace | None, take: PredictionConsumer[T]) -> T:
        """``watched`` is a run of the user's own on this batch."""
        if self.recipe.rule is None or (self.awaits_step and self._step_predicts(batch)):
            return self._measure_first(batch, watched, take)
        batch = batch.knowing_image(self.recipe.image_path)
        self.run = run = self.run or self._run_for(batch, watched)
        try:
            return take(self._predictions(batch, run))
        except Unreadable as error:
            if self.recipe.rule not in _STEP_RULES or self.recipe.stops_at_binarisation or not self.recipe.has_logits:
                raise
            return self._measure_at_binarisation(batch, run, take, error)

    def output(self, predictions: Sequence[BatchPrediction]) -> Any:
        """What ``predict`` returns for a module with no ``predict_step``."""
        run = self.run
        assert run is not None
        if self.recipe.rule != VALIDATION_STEP and not self.recipe.scales_up:
            return run.output
        logit_map = [each.logit_map for each in predictions if each.logit_map is not None]
        if run.watcher.step_call_count == 1 and (kept := run.watcher.step_calls[0].output) is not None:
            found = candidates_in(output := kept.restored(), run.batch, run.tracer.ledger)
            if any(each.values[0].shape[2:] == logit_map[0].shape for each in found):
                return output
        values = [each.values for each in logit_map]
        return torch.cat(values) if len({each.shape[1:] for each in values}) == 1 else values

    def _use(self, recipe: RecipeDraft) -> None:
        self.cut_runs = RunsToBinarisation(self.runner, self._reader_for(recipe))

    def _step_predicts(self, batch: Batch) -> bool:
        return not self.runner.to_binarisation(RecipeDraft(PREDICT_STEP), batch, LogitsLocation(FIRST)).has_skipped

    def _measure_first(self, batch: Batch, watched: StepTrace | None, take: PredictionConsumer[T]) -> T:
        if self.awaits_step:
            self.runner.stand_in.discard()
        is_validation = watched is not None and watched.code == VALIDATION_STEP
        chooser = Chooser(self.runner, self._reader_for, batch, watched if is_validation else None, self._is_training)
        failures: list[Exception] = []
        for option in chooser.options():
            self.caveats = Caveats(option.warnings)
            self._has_guessed_logits = self._may_be_logits = False
            self._channels = None
            if option.abandoned is not None and not self._is_training:
                raise_unless_named_reason(option.abandoned, is_first_batch=True)
            try:
                result = self._try(option, batch, take)
            except (ValueError, RuntimeError) as error:
                raise_if_fatal(error)
                failures.append(error)
                if isinstance(error, Unreadable) or (len(failures) > 1 and option.recipe.rule == IMAGE):
                    continue
                if len(failures) > 1 and chooser.step_run is not None and chooser.step_run.has_returned:
                    break  # it may be the fallback's own, so the step's is told too
                raise
            step_run = chooser.step_run
            self.awaits_step = step_run is not None and step_run.has_skipped and not self._is_training
            if failures and step_run is not None:
                self.caveats.fall_back(self.recipe, step_run, failures[0])
            if option.abandoned is not None:
                self.caveats.leave_validation_step(self.recipe, option.abandoned)
            self.caveats.note_unused(self.recipe, self.runner)
            if self.recipe.rule == IMAGE and is_a_threshold(chooser.validation_place):
                self._may_be_logits = True  # validation_step makes the same mask of the same output
            elif self.run is not None and self.readings and not self._is_training:
                self.caveats.add_all(choice_among_outputs(self.run, self.readings[0]))
            self._step_like_inferer = chooser.validation_place if option.is_like_the_step else None
            return result
        raise _all_failed(failures)

    def _try(self, option: Option, batch: Batch, take: PredictionConsumer[T]) -> T:
        if option.refusal:
            raise Unreadable(option.refusal)
        self._use(recipe := option.recipe)
        note_layout(recipe, batch.knowing_image(recipe.image_path))
        self.run = run = option.run or self._run_for(batch, None)
        reader, is_whole = self.cut_runs.reader, not recipe.stops_at_binarisation and run.has_returned
        if is_whole and not self._needs_logits:
            recipe.has_logits = not has_labels_alone(run, reader)
        if recipe.rule in _STEP_RULES and is_whole and recipe.has_logits:
            chosen, others = reader.choose(run)
            recipe.output_path = chosen.name
            self.caveats.note_guess(recipe, chosen.name, [each.name for each in others])
        if (path := _image_read(batch, run)) is not None:
            note_layout(recipe, batch.knowing_image(path))
        run.batch = run.batch.knowing_image(recipe.image_path)
        return take(self._predictions(batch.knowing_image(recipe.image_path), run))

    def _measure_at_binarisation(
        self, batch: Batch, run: StepTrace, take: PredictionConsumer[T], error: Unreadable
    ) -> T:
        """A later batch writes, or cannot be read. A new calibration then measures all its cases at the cut."""
        raise_unless_named_reason(run, is_first_batch=self.runner.model.host.batch_index == 0)
        whole = self.recipe
        if self._is_stored and self._needs_curves and whole.is_post_processed and run.write:
            raise ValueError(SAVES_BUT_NEEDS_CURVES.format(run.write)) from None
        has_cut = whole.logits_location is not None and whole.logits_location.way != RETURNED
        place = whole.logits_location if has_cut else self.cut_runs.reader.likely_place(run)
        self._use(replace(whole, stops_at_binarisation=True, logits_location=place, output_kind=None))
        try:
            result = take(self._predictions(batch, run))
        except Unreadable:
            raise run.error or error from None
        if self._is_stored:
            self.caveats.depart_from(whole, run, error)
            self._use(whole)
        else:
            self.caveats.fall_back(self.recipe, run, error)
        return result

    def _run_for(self, batch: Batch, watched: StepTrace | None) -> StepTrace:
        recipe, runner = self.recipe, self.runner
        if watched is not None:
            if watched.code == recipe.rule and (recipe.rule != VALIDATION_STEP or watched.watcher.called):
                return watched
            if self._step_like_inferer is not None:
                (reading,) = self._reader_for(RecipeDraft(VALIDATION_STEP)).scores_at(watched, self._step_like_inferer)
                return replace(watched, code=IMAGE, output=reading.logit_map.values, is_whole_pipeline=False)
            if recipe.rule == IMAGE and runner.pipeline.inferer is None:
                network = find_network(recipe, runner.model.module)
                name = runner.known.names.of(getattr(network, "_orig_mod", network))
                if (as_call := as_run_on_image(watched, batch, name)) is not None:
                    return as_call
        if recipe.stops_at_binarisation and recipe.logits_location is not None:
            return runner.to_binarisation(recipe, batch, recipe.logits_location, runner.recorded_calls())
        return runner.whole(recipe, batch, runner.recorded_calls())

    def _read(self, batch: Batch, run: StepTrace) -> list[Reading]:
        """At the cut, rows that the run did not reach are left out."""
        recipe, reader = self.recipe, self.cut_runs.reader
        if recipe.stops_at_binarisation:
            assert recipe.logits_location is not None
            try:
                return reader.scores_at(run, recipe.logits_location, is_checked=True)
            except NotAllRows as some:
                if len(batch) == 1:
                    raise
                return some.found
            except Unreadable:
                if run.has_returned or not run.has_failed:
                    return reader.scores_at(run, reader.likely_place(run), is_checked=True)
                raise Unreadable(why_not_whole(run, is_calibrated=self._is_stored)) from run.error
        if not run.has_returned:
            raise Unreadable(why_not_whole(run, is_calibrated=self._is_stored)) from run.error
        try:
            return reader.returned(run)
        except NotAllRows as some:
            if len(batch) == 1:
                raise
            alone = [self._alone(batch, row, some.place)[1] for row in range(len(batch))]
            return reader.returned(run, logit_map=[replace(each, is_cut_by_case=True) for each in alone])

    def _predictions(self, batch: Batch, run: StepTrace) -> Iterator[BatchPrediction]:
        """The batch whole if the network's rows can be told by case, or that is not needed; else case by case."""
        if run.has_skipped and self.recipe.rule == PREDICT_STEP:
            return
        if not self.recipe.has_logits:
            if not run.has_returned:
                raise Unreadable(why_not_whole(run, is_calibrated=self._is_stored)) from run.error
            yield from label_predictions(batch, run, self.cut_runs.reader)
            return
        self.readings = readings = self._read(batch, run)
        self._check_one_map_a_case(readings)
        self._note(readings)
        self._note_doubts(run, readings)
        is_whole = len(readings) == 1 and readings[0].rows == slice(0, len(batch))
        if is_whole and not self._needs_each_row(batch, run, readings[0]):
            yield self._prediction(batch, batch, run, readings[0])
            return
        for row in range(len(batch)):
            own = next((each.row(row) for each in readings if each.rows.start <= row < each.rows.stop), None)
            own_run = run
            if own is None:
                assert self.recipe.logits_location is not None
                try:
                    own_run, own = self._alone(batch, row, self.recipe.logits_location)
                except Skipped:
                    continue
            elif self.runner.trials or (self._perturbs_by_case and not own.is_direct):
                own_run, again = self._alone(batch, row, own.place)
                own = replace(own, logit_map=again.logit_map, place=again.place)
            yield self._prediction(batch, batch.row(row), own_run, own)

    def _alone(self, batch: Batch, row: int, place: LogitsLocation) -> tuple[StepTrace, Reading]:
        run = self.cut_runs.run(batch.row(row), place, self.runner.recorded_calls)
        return run, replace(self.cut_runs.read(run, place, is_checked=True)[0], rows=slice(row, row + 1))

    def _needs_each_row(self, batch: Batch, run: StepTrace, reading: Reading) -> bool:
        layers = self.runner.trials
        if len(batch) == 1 or not (layers or (self._perturbs_by_case and not reading.is_direct)):
            return False
        if reading.is_cut_by_case and layers:
            reruns = PerturbedStepRuns(self.cut_runs, batch, run, reading, {})
            if not all(reruns.needs_no_step(layer) for layer in layers):
                return True
        return (self._sums_layers(reading) or self._perturbs_by_case) and not _has_a_row_a_case(run, batch, reading)

    def _sums_layers(self, reading: Reading) -> bool:
        return bool(self.runner.trials) and (self.recipe.sums_windows or not reading.is_stitched)

    def _prediction(self, batch: Batch, part: Batch, run: StepTrace, reading: Reading) -> BatchPrediction:
        by_call = run.calls.layer_sums if isinstance(run.calls, RecordedCalls) else {}
        if missing := [name for name, each in by_call.items() if not each]:
            raise Unreadable(never_runs(missing[0]))
        sums = {name: per_case(each, len(part)) for name, each in by_call.items() if self._sums_layers(reading)}
        is_run_ahead = reading.place == self.recipe.logits_location
        changed = {change: rows[reading.rows] for change, rows in self._changed.items() if is_run_ahead}
        reruns = PerturbedStepRuns(self.cut_runs, part, run, reading, changed)
        mask = on_the_images_axes(reading, batch.grid).mask if self.recipe.stops_at_binarisation else reading.mask
        return BatchPrediction(
            mask,
            reading.logit_map,
            reading.is_direct,
            sums,
            batch=batch,
            rows=reading.rows,
            geometry=reading.geometry,
            reruns=reruns,
        )

    def _check_one_map_a_case(self, readings: list[Reading]) -> None:
        for reading in readings:
            if {len(reading.logit_map.values), len(reading.mask.values)} != {reading.rows.stop - reading.rows.start}:
                raise Unreadable(f"The network's outputs cannot be matched to the batch's cases. {ONE_FOR_EACH_CASE}")
            self._channels = self._channels or reading.logit_map.channels
            if reading.logit_map.channels != self._channels and not (self.runner.trials or self._is_training):
                raise Unreadable(
                    f"The scores have {self._channels} channel(s) for some cases and {reading.logit_map.channels} for "
                    f"others. {ONE_FOR_EACH_CASE}"
                )

    def _note_doubts(self, run: StepTrace, readings: list[Reading]) -> None:
        if has_unmatched_rows(run, readings):
            self.caveats.add_all([UNMATCHED])
        # One new case may well be all structure, so only a whole calibration can show that values are never negative.
        if not (self._is_stored or self._may_be_logits or self.cut_runs.reader.stated):
            logits = guessed_logits(readings)
            self._has_guessed_logits |= bool(logits)
            self._may_be_logits = any(bool(each.values.amin() < 0) for each in logits)

    def _note(self, readings: list[Reading]) -> None:
        recipe = self.recipe
        if readings and not self._is_stored:
            recipe.logits_location = recipe.logits_location or readings[0].place
            recipe.is_post_processed |= not all(each.is_direct for each in readings)


def _has_a_row_a_case(run: StepTrace, batch: Batch, reading: Reading) -> bool:
    """A sliding window mixes cases in one call. Flipped copies and ensembles do not."""
    shapes, sums = run.watcher.input_shapes, run.calls.layer_sums if isinstance(run.calls, RecordedCalls) else {}
    rows = {len(each) for own in sums.values() for each in own} | {each[0] for each in shapes}
    is_whole = len(shapes) < 2 or (
        sorted(shapes[0][2:]) == sorted(batch.main_tensor.shape[2:]) and not reading.is_stitched
    )
    return rows <= {len(batch)} and is_whole


def _image_read(batch: Batch, run: StepTrace) -> list[str | int] | None:
    """The batch's keys may not say which map is the image, but the network was seen to read it."""
    used = {index for call in run.watcher.step_calls for origin in call.origins for index in origin.inputs}
    used |= {index for cut in run.tracer.cuts[:1] for index in cut.origin.inputs}
    read = [path for index, path in enumerate(batch.maps) if index in used]
    if not read or batch.image_path in read:
        return None
    return storable(max(read, key=lambda path: (batch.maps[path].is_floating_point(), batch.maps[path].numel())))


def _all_failed(failures: list[Exception]) -> Exception:
    first, last = failures[0], failures[-1]
    return first if str(first) == str(last) else ValueError(f"{first} Nor can anything else be measured: {last}")
