"""From a batch to the user's prediction, and to the same with the network shifted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._warnings import notice, warn
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import map_tensors, same_values
from lightning_compass.metrics.maps import ScoreMap
from lightning_compass.network.layers import Perturbation, has_step, never_runs
from lightning_compass.network.sandbox import sandboxed
from lightning_compass.network.tap import Tap
from lightning_compass.steps.kinds import KindReader
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.pipeline import Pipeline
from lightning_compass.steps.reading import NoPrediction, Prediction, PredictionReader
from lightning_compass.steps.recipe import FORWARD, IMAGE, PREDICT_STEP, VALIDATION_STEP
from lightning_compass.steps.watching import Purpose, Run

Change = Callable[[nn.Module, Any, list[Origin]], Any]


@dataclass
class Observation:
    """Some rows of a batch, while the tap remembers their pass. ``part`` is the batch of those rows alone."""

    observer: "Observer"
    batch: Batch
    part: Batch
    prediction: Prediction
    layer_sums: dict[str, Tensor]
    run: Run

    def shifted_scores(self, layer: str, perturbation: Perturbation) -> ScoreMap:
        """If the scores are one network call's own output, that call is replayed without the step around it."""
        known, scores = self.observer.is_bare_output, self.prediction.scores
        replay = partial(self.observer.tap.replay_only_call, layer, perturbation)
        if known.get(layer) and (bare := replay()) is not None and bare.shape == scores.values.shape:
            return replace(scores, values=bare, votes=())
        found = self._through_the_step(layer, perturbation)
        # The step goes first: it may swap weights in, and the first replay caches what the next convolution does.
        if layer not in known:
            is_fixed = not isinstance(found.level, Tensor)  # a level computed from the scores moves with them
            known[layer] = is_fixed and (bare := replay()) is not None and same_values(bare, found.values)
        return found

    def _through_the_step(self, layer: str, perturbation: Perturbation) -> ScoreMap:
        """The step runs again from memory, as far as its cut: post-processing is not repeated."""
        cuts, reader = self.prediction.cuts, self.observer.reader
        # A step that has swapped weights in must get to swap them back.
        stop_at = cuts.bit_length() if cuts and not self.run.trail.has_written_weights else None
        is_one_stitch = self.prediction.is_stitched and not self.run.cuts_before_last_call
        skims = is_one_stitch and all(layer in call.tapes for call in self.observer.tap.memory)
        purpose = Purpose("pipeline", repeats=True, shift=(layer, perturbation), stop_at=stop_at, skims=skims)
        run = self.observer.run(purpose, self.part)
        if stop_at is not None and len(run.trail.cuts) >= stop_at:
            found = reader.caught_scores(run, cuts, [self.prediction.map.shape], is_checked=False)
            if found is not None:
                return found[0]
        return reader.read(run, is_checked=False)[0].scores

    def shifted_prediction(self, shift: tuple[str, Perturbation] | None, change: Change | None = None) -> Prediction:
        """The whole pipeline, with a layer shifted or the networks' outputs changed."""
        run = self.observer.run(Purpose("pipeline", repeats=True, shift=shift, change=change), self.part)
        return self.observer.reader.read(run, is_checked=False)[0]


class Observer:
    """Lives for one loop.

    Args:
        shifts_by_case: Whether each case will get a shift of its own, as along a curve.
        is_lenient: For training batches, which a step for whole scans may refuse.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        tap: Tap,
        kinds: KindReader,
        highest_class: int,
        shifts_by_case: bool,
        is_lenient: bool,
    ) -> None:
        self.pipeline, self.tap, self.recipe = pipeline, tap, pipeline.recipe
        self.reader = PredictionReader(self.recipe, kinds, highest_class)
        self._shifts_by_case, self._is_lenient = shifts_by_case, is_lenient
        self._needs_replay = shifts_by_case or bool(tap.layers)
        self.is_bare_output: dict[str, bool] = {}
        self.may_have_saved = False
        """One of our own runs got as far as a step might write files."""

    @contextmanager
    def watching(self, step: str, batch: Batch) -> Iterator[Run]:
        """Around a step that the Trainer runs, whose batch is ``batch`` itself."""
        is_the_pipeline = step == PREDICT_STEP == self.recipe.rule
        if self.recipe.rule is None:
            self.tap.note_resting_states()
        self.tap.forget()
        purpose = Purpose(
            step,
            follows=step == PREDICT_STEP,
            remembers=self._needs_replay or not is_the_pipeline,
            with_inputs=not is_the_pipeline,
        )
        run = self.tap.start(purpose, batch)
        with run.watching():
            yield run
        if run.trail.has_written_weights and not is_the_pipeline:
            self.tap.forget()

    def run(self, purpose: Purpose, batch: Batch) -> Run:
        with self.pipeline.guarded():
            run = self.tap.run(purpose, batch.knowing_image(self.recipe.image_path), self.pipeline)
        self.may_have_saved |= run.trail.has_exported and run.output is not None
        return run

    def predict(self, batch: Batch, watched: Run | None = None) -> tuple[Run, list[Prediction]]:
        """The pipeline's run and its predictions. ``watched`` is the Trainer's step, if it has just run."""
        if self.recipe.rule is None:
            return self._first_prediction(batch, watched)
        if watched is not None and watched.purpose.name == PREDICT_STEP == self.recipe.rule:
            return watched, self.reader.read(watched)
        run = self.run(self._own_purpose(), batch)
        if run.has_missed and self.recipe.is_first_format and self.recipe.rule == IMAGE:
            raise ValueError(
                "The step gives the network something other than the batch's image, on which this calibration of "
                "format 1 was made. Run trainer.validate again, which now follows the step."
            )
        return run, self.reader.read(run)

    def observations(self, batch: Batch, run: Run, predictions: list[Prediction]) -> Iterator[Observation]:
        """The batch whole if the network's rows can be told by case, or that is not needed; else case by case."""
        cases = len(batch)
        # Windows mix cases, so their layer sums are not used: that would take a pass for each case.
        has_sums = bool(self.tap.layers) and (self.recipe.is_first_format or not predictions[0].is_stitched)
        needs_rows = has_sums or (self._shifts_by_case and (bool(self.tap.layers) or not predictions[0].is_direct))
        needs_rows |= bool(self.tap.layers) and len(predictions) > 1
        if len(predictions) == 1 and (not needs_rows or _has_a_row_a_case(run, batch)):
            yield Observation(self, batch, batch, predictions[0], self._layer_sums(run, cases, has_sums), run)
            return
        for index in range(cases):
            part, own = batch.rows(slice(index, index + 1)), predictions[index % len(predictions)].case(index)
            if needs_rows:
                self.tap.forget()
                run, (again,) = self.predict(part)
                own = replace(own, scores=again.scores, cuts=again.cuts)
            yield Observation(self, batch, part, own, self._layer_sums(run, 1, has_sums), run)

    def scores_of(self, batch: Batch, has_gradient: bool = False) -> ScoreMap:
        """From a full pass that leaves the memory alone."""
        run = self.run(Purpose("pipeline", has_gradient=has_gradient), batch)
        scores = [each.scores for each in self.reader.read(run, is_checked=has_gradient)]
        if len(scores) > 1:
            if len({each.values.shape for each in scores}) > 1:
                raise ValueError("The cases' scores differ in shape. Use a loader with batch_size=1.")
            return replace(scores[0], values=torch.cat([each.values for each in scores]), votes=())
        return scores[0]

    def _own_purpose(self) -> Purpose:
        return Purpose("pipeline", recalls=True, remembers=self._needs_replay)

    def _layer_sums(self, run: Run, cases: int, are_used: bool) -> dict[str, Tensor]:
        if missing := [name for name, sums in run.layer_sums.items() if not sums]:
            raise ValueError(never_runs(missing[0]))
        return {name: per_case(sums, cases) for name, sums in run.layer_sums.items() if are_used}

    def _first_prediction(self, batch: Batch, watched: Run | None) -> tuple[Run, list[Prediction]]:
        """Take the first rule that works: ``forward=``, ``predict_step``, or the call that validation makes."""
        recipe, module, found = self.recipe, self.pipeline.module, None
        if self.pipeline.forward is not None:
            recipe.rule = FORWARD
        elif has_step(module, PREDICT_STEP):
            found = self._try_predict_step(batch)
        if recipe.rule is None:
            self._follow_validation_step(batch, watched)
        if recipe.rule == VALIDATION_STEP:
            recipe.note_layout(batch.knowing_image(recipe.image_path))
        run, predictions = found or self.predict(batch)
        self._note_image(batch, run)
        recipe.note_layout(batch.knowing_image(recipe.image_path))
        return run, predictions

    def _try_predict_step(self, batch: Batch) -> tuple[Run, list[Prediction]] | None:
        self.recipe.rule, memory = PREDICT_STEP, (self.tap.memory, self.tap.states)
        try:
            run = self.run(self._own_purpose(), batch)
        except (MemoryError, torch.cuda.OutOfMemoryError, Warning):
            raise
        except Exception as error:
            reason = f"cannot take a calibration batch ({type(error).__name__}: {error})"
        else:
            try:
                found = run, self.reader.read(run, not_these=self._from_the_batch(batch, run))
            except NoPrediction:
                reason = "returns nothing that can be told for the prediction"
            else:
                if self.pipeline.inferer is not None and not self._is_lenient:
                    warn(
                        "inferer= is not used, since the module's predict_step gives the prediction. Drop one of them."
                    )
                return found
        if not self._is_lenient:
            notice(f"predict_step {reason}, so the network's own output is calibrated. predict checks that they agree.")
        self.recipe.rule = self.recipe.output_path = self.recipe.output_kind = self.recipe.cut_kind = None
        self.tap.memory, self.tap.states = memory
        return None

    def _from_the_batch(self, batch: Batch, run: Run) -> list[str]:
        """Arrays hide where they came from. Those that stay as they are when the scores are reversed are not ours."""
        guessed = {each.name: each for each in self.reader.candidates(run) if each.origins[0].is_guessed}
        if not guessed or not run.trail.has_exported_batch:
            return []
        other = self.run(Purpose("pipeline", change=_reversed_scores), batch)
        return [
            each.name
            for each in self.reader.candidates(other)
            if each.name in guessed and all(map(torch.equal, each.values, guessed[each.name].values))
        ]

    def _follow_validation_step(self, batch: Batch, watched: Run | None) -> None:
        module, has_inferer = self.pipeline.module, self.pipeline.inferer is not None
        if (watched is None or watched.purpose.name != VALIDATION_STEP) and has_step(module, VALIDATION_STEP):
            watched = self._run_validation_step(batch)
        entries, has_stitched = ([], False) if watched is None else (watched.entries, watched.stitches_windows)
        try:
            self.recipe.follow_validation_step(module, batch, entries, has_stitched, has_inferer)
        except ValueError:
            if not self._is_lenient:
                raise
            self.recipe.rule, self.recipe.has_windows = IMAGE, False

    def _run_validation_step(self, batch: Batch) -> Run | None:
        """Outside its own loop the step may fail, on a missing mask say, once it has made its call."""
        own = batch.snapshot()
        with sandboxed(self.pipeline.module), self.watching(VALIDATION_STEP, own) as run:
            try:
                with self.pipeline.host.autocast():
                    self.pipeline.step(VALIDATION_STEP, own)
            except (MemoryError, torch.cuda.OutOfMemoryError):
                raise
            except Exception:
                return run if run.entries else None
        return run

    def _note_image(self, batch: Batch, run: Run) -> None:
        """The batch's keys may not say which map is the image, but the network was seen to read it."""
        used = 0
        for each in self.reader.candidates(run, must_depend=False):
            used |= each.origins[0].inputs if each.origins[0].passes else 0
        read = [path for index, path in enumerate(batch.maps) if used >> index & 1]
        if read and batch.image_path not in read:
            largest = max(read, key=lambda path: (batch.maps[path].is_floating_point(), batch.maps[path].numel()))
            self.recipe.image_path = list(largest)


def per_case(runs: list[Tensor], cases: int) -> Tensor:
    """Add up a layer's rows, over all its runs."""
    return torch.cat(runs).sum(0, keepdim=True) if cases == 1 else torch.stack(runs).sum(0)


def _has_a_row_a_case(run: Run, batch: Batch) -> bool:
    """A sliding window mixes cases in one call. Flipped copies and ensembles do not."""
    cases, image = len(batch), batch.main_tensor.shape
    rows = {len(each) for sums in run.layer_sums.values() for each in sums} | {each[0] for each in run.input_shapes}
    is_whole = len(run.input_shapes) < 2 or sorted(run.input_shapes[0][2:]) == sorted(image[2:])
    return cases == 1 or (rows <= {cases} and is_whole and not (run.trail.stitches and len(run.input_shapes) > 1))


def _reversed_scores(network: nn.Module, output: Any, origins: list[Origin]) -> Any:
    kinds = iter(origins)
    return map_tensors(
        lambda each: (
            (-each if origin.kind in ("logits", None) else 1 - each) if (origin := next(kinds)).is_continuous else each
        ),
        output,
    )
