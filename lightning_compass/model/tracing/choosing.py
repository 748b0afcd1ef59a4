"""The pipelines that a module offers, best first. The first whose prediction can be measured is calibrated."""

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
from lightning_compass.model.tracing.fallbacks import raise_unless_named_reason
from lightning_compass.model.tracing.outputs import describe
from lightning_compass.model.tracing.reading import NotAllRows, Reader, Reading
from lightning_compass.model.tracing.recipe import storable
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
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

_SAMPLES = 4096


@dataclass
class Option:
    """``run`` is its run on the first batch, if there has been one. ``refusal`` rules it out unread."""

    recipe: RecipeDraft
    run: StepTrace | None = None
    warnings: list[str] = field(default_factory=list)
    refusal: str = ""
    is_like_the_step: bool = False
    """``inferer=`` gives the very scores that ``validation_step`` has."""
    abandoned: StepTrace | None = None
    """The run of ``validation_step`` that could not be followed, if this option is only a fallback from it."""


class Chooser:
    """For one first batch. ``watched`` is the Trainer's ``validation_step`` on it. In training no step runs whole."""

    def __init__(
        self,
        runner: StepRunner,
        reader_for: Callable[[RecipeDraft], Reader],
        batch: Batch,
        watched: StepTrace | None,
        is_training: bool,
    ) -> None:
        self._runner, self._reader_for, self._batch = runner, reader_for, batch
        self._module, self._is_training = runner.model.module, is_training
        self._validation = watched
        self.step_run: StepTrace | None = None
        """The run of ``forward=`` or ``predict_step``."""
        self.validation_place: LogitsLocation | None = None

    def options(self) -> Iterator[Option]:
        if self._runner.pipeline.forward is not None:
            yield from self._of_step(FORWARD)
            return
        if has_step(self._module, PREDICT_STEP):
            yield from self._of_step(PREDICT_STEP)
        run = self._validation_run()
        if run is not None and run.watcher.step_calls:
            yield from self._of_validation(run)
        has_a_pipeline = run is not None and (bool(run.watcher.step_calls) or _has_failed_before_its_cut(run))
        yield Option(RecipeDraft(IMAGE), abandoned=run if has_a_pipeline else None)

    def _first_run(self, recipe: RecipeDraft) -> StepTrace:
        runner, calls = self._runner, self._runner.recorded_calls()
        if self._is_training:
            return runner.to_binarisation(recipe, self._batch, LogitsLocation(FIRST), calls)
        return runner.whole(recipe, self._batch, calls)

    def _of_step(self, rule: str) -> Iterator[Option]:
        self.step_run = run = self._first_run(RecipeDraft(rule))
        if not self._is_training:
            raise_unless_named_reason(run, is_first_batch=True)
        if run.error is not None and not run.tracer.cuts:
            yield Option(RecipeDraft(rule), run)  # which fails, and says why
            return
        if self._is_training:
            yield Option(RecipeDraft(rule, stops_at_binarisation=True, logits_location=LogitsLocation(FIRST)), run)
            return
        if run.has_skipped and rule == PREDICT_STEP:
            yield Option(
                RecipeDraft(rule), run, refusal=f"predict_step ran no network, and returned {describe(run.output)}."
            )
            return
        if features := self._returned_features(run):
            yield Option(RecipeDraft(rule), run, refusal=features)
            return
        yield Option(RecipeDraft(rule), run)
        if rule == PREDICT_STEP or run.write:
            yield Option(RecipeDraft(rule, stops_at_binarisation=True, logits_location=self._place_in(run)), run)

    def _returned_features(self, run: StepTrace) -> str:
        """Features are told by the rest of the model: the step leaves it out, and it turns them into other channels."""
        called, names = set(run.watcher.called), self._runner.known.names
        if run.code != PREDICT_STEP or any(each.way != EXIT for each in run.tracer.cuts) or called <= {""}:
            return ""
        used = [each for each in self._module.modules() if names.of(each) in called]
        used_weights = {id(weight) for each in used for weight in each.parameters()}
        if not used or all(id(weight) in used_weights for weight in self._module.parameters()):
            return ""
        other = self._validation_run()
        if other is None or not other.watcher.called:
            other = self._run_on_image()
        if other is None or not other.watcher.called or other.watcher.called[-1] in called:
            return ""
        outer = [each for each in self._module.modules() if names.of(each) in other.watcher.called]
        last = run.watcher.called[-1]
        passes_them_on = last in other.watcher.called and other.watcher.called[-1] in other.watcher.downstream
        if not passes_them_on and not any(names.holds(each, last) and names.of(each) != last for each in outer):
            return ""
        logit_map = self._logit_map(other, self._place_in(other))
        if (
            logit_map is None
            or logit_map.shape != self._batch.grid
            or other.watcher.last_channels == run.watcher.last_channels
        ):
            return ""
        return f"predict_step returns the features of {last!r}, which the rest of the model has yet to decode."

    def _run_on_image(self) -> StepTrace | None:
        try:
            return self._runner.whole(RecipeDraft(IMAGE), self._batch)
        except (ValueError, RuntimeError) as error:
            raise_if_fatal(error)
            return None

    def _validation_run(self) -> StepTrace | None:
        if self._validation is None and has_step(self._module, VALIDATION_STEP):
            self._validation = self._first_run(RecipeDraft(VALIDATION_STEP))
        return self._validation

    def _of_validation(self, run: StepTrace) -> Iterator[Option]:
        self.validation_place = place = LogitsLocation(FIRST) if self._is_training else self._place_in(run)
        logit_map, first = self._logit_map(run, place), run.watcher.step_calls[0]
        read = [
            path
            for index, path in enumerate(self._batch.maps)
            if first.origins[:1] and first.origins[0].inputs == {index}
        ]
        on_image = RecipeDraft(IMAGE, network=first.name, image_path=storable(read[0]) if read else None)
        as_call = as_run_on_image(run, self._batch.knowing_image(on_image.image_path), first.name)
        # Equal values prove little: a clamp, or a prompt from an empty mask, may change the next batch.
        is_unchanged = all(each.is_unchanged for each in first.origins)
        unfinished = run if _has_failed_before_its_cut(run) else None
        if self._runner.pipeline.inferer is not None:
            yield from self._of_inferer(run, on_image, logit_map)
        elif (
            as_call is not None
            and is_unchanged
            and (logit_map is None or self._is_the_output(on_image, as_call, logit_map))
        ):
            yield Option(on_image, as_call, abandoned=unfinished)
        for each in dict.fromkeys((place, LogitsLocation(LAST))):
            at_binarisation = RecipeDraft(VALIDATION_STEP, stops_at_binarisation=True, logits_location=each)
            yield Option(at_binarisation, run, _other_thresholds(run, each), abandoned=unfinished)
        yield Option(
            replace(on_image, output_kind=None, kind_at_binarisation=None, scales_up=None), as_call, abandoned=run
        )

    def _of_inferer(self, run: StepTrace, on_image: RecipeDraft, logit_map: LogitMap | None) -> Iterator[Option]:
        """The inferer takes the place of the step's own windows, or goes round its call."""
        first, image = run.watcher.step_calls[0], self._batch.knowing_image(on_image.image_path).main_tensor
        given = tensors((first.args, first.kwargs))
        if not given:
            return
        has_windows, is_unchanged = given[0].shape[2:] != image.shape[2:], first.origins[0].is_unchanged
        if has_windows and not is_unchanged:
            return
        is_plain = len(first.args) == 1 and not first.kwargs and is_unchanged and given[0].dtype == image.dtype
        recipe = replace(
            on_image, rule=IMAGE if is_plain and run.was_at_rest else VALIDATION_CALL, has_windows=has_windows
        )
        option = Option(recipe, self._runner.whole(recipe, self._batch, self._runner.recorded_calls(), run.draws))
        assert option.run is not None
        own = self._readings(recipe, option.run)
        if logit_map is not None and own and not self._is_training:
            option.is_like_the_step = len(own) == 1 and _are_equal(own[0].logit_map, logit_map)
            if not _agree(own[0].logit_map, logit_map):
                option.warnings.append(
                    "inferer= gives other scores than validation_step does: look at its windows, overlap, mode and "
                    "flips. The intervals are about inferer=. Drop it to follow validation_step."
                )
        yield option

    def _is_the_output(self, recipe: RecipeDraft, as_call: StepTrace, logit_map: LogitMap) -> bool:
        """Whether the step takes the usual mask of its one call, so that nothing of the step is needed."""
        own = self._readings(recipe, as_call)
        usual_level = 0.0 if logit_map.kind == LOGITS else 0.5
        is_usual = logit_map.level is None or (isinstance(logit_map.level, float) and logit_map.level == usual_level)
        if len(own) != 1 or not is_usual:
            return False
        is_softmax = own[0].logit_map.channels > 1 and not self._reader_for(recipe).is_multi_label
        return _agree(own[0].logit_map, logit_map if is_softmax else replace(logit_map, level=None))

    def _readings(self, recipe: RecipeDraft, run: StepTrace) -> list[Reading]:
        try:
            return self._reader_for(replace(recipe)).returned(run)
        except Unreadable:
            return []

    def _place_in(self, run: StepTrace) -> LogitsLocation:
        return self._reader_for(RecipeDraft(run.code)).likely_place(run)

    def _logit_map(self, run: StepTrace, place: LogitsLocation) -> LogitMap | None:
        """Of the first cases at least."""
        try:
            return self._reader_for(RecipeDraft(run.code)).scores_at(run, place)[0].logit_map
        except NotAllRows as some:
            return some.found[0].logit_map if some.found and some.found[0].rows.start == 0 else None
        except Unreadable:
            return None


def as_run_on_image(run: StepTrace, batch: Batch, network: str | None) -> StepTrace | None:
    """An evaluation step that makes one call, of this network on the batch's image as it came, is a run of `IMAGE`."""
    watcher = run.watcher
    if watcher.step_call_count != 1 or not run.was_at_rest or batch.image is None:
        return None
    (call,) = watcher.step_calls
    if call.name != network or call.kwargs or len(call.args) != 1 or call.output is None:
        return None
    given, image = call.args[0], as_plain_tensor(batch.image)
    if not isinstance(given, torch.Tensor) or (given.dtype, given.device) != (image.dtype, image.device):
        return None
    is_the_image = torch.equal(as_plain_tensor(given), image)
    return (
        replace(run, code=IMAGE, output=call.output.restored(), has_returned=True, write="", error=None)
        if is_the_image
        else None
    )


def _has_failed_before_its_cut(run: StepTrace) -> bool:
    return run.has_failed and not run.tracer.cuts and run.tracer.compared_logits is None


def _other_thresholds(run: StepTrace, place: LogitsLocation) -> list[str]:
    """A warning for a step that tries several, and not two that together make one mask."""
    cuts = {at: each for at, each in enumerate(run.tracer.cuts) if each.way == ABOVE and each.origin.is_logits}
    kinds = {each.origin.kind for each in cuts.values() if each.fixed_level == place.level}
    others = [
        each for at, each in cuts.items() if at not in run.tracer.compared_mask.cuts and each.origin.kind in kinds
    ]
    if place.way != ABOVE or place.level is None or {each.fixed_level for each in others} <= {None, place.level}:
        return []
    return [
        f"validation_step cuts its scores at several thresholds, and the intervals are about {place.level:g}. To "
        "choose, add a predict_step, or pass segment=lambda module, batch: Prediction.batch(<the masks>, logits=...)."
    ]


def _agree(first: LogitMap, second: LogitMap) -> bool:
    ours, theirs = first.sample_probabilities(_SAMPLES).cpu(), second.sample_probabilities(_SAMPLES).cpu()
    rows = min(len(ours), len(theirs))
    return ours.shape[1:] == theirs.shape[1:] and bool((ours[:rows] - theirs[:rows]).abs().max() <= 0.01)


def _are_equal(first: LogitMap, second: LogitMap) -> bool:
    is_alike = (first.kind, first.values.shape, first.values.device) == (
        second.kind,
        second.values.shape,
        second.values.device,
    )
    return is_alike and second.level is None and torch.equal(first.values, second.values)
