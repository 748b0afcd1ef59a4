"""Saying where the measured pipeline is not, or may not be, the user's own."""

from collections.abc import Iterable, Iterator, Sequence

from lightning_compass.model.isolation.guard import START_THREADS_EARLY
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.recipe import ASK_FOR_SEGMENT
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.stand_in import StandIn
from lightning_compass.store.recipe import FORWARD, PREDICT_STEP, VALIDATION_STEP

_REMEDIES = "Skip that when lightning_compass.is_measuring(), or state a prediction that does not save, with segment=."


class Caveats:
    """``warnings`` go with a calibration, or to the end of the loop that uses one."""

    def __init__(self, warnings: Sequence[str] = ()) -> None:
        self.warnings = list(warnings)

    def fall_back(self, recipe: RecipeDraft, run: StepTrace, error: Exception) -> None:
        """``recipe`` is measured, since ``run`` of the user's own step ended in ``error``."""
        recipe.fallback_reason = str(error) if run.has_returned else why_not_whole(run, with_remedy=False)
        recipe.is_fallback_told = run.error is None or bool(run.write)
        if run.write:
            remedy = _REMEDIES if recipe.rule != FORWARD else "Skip that when lightning_compass.is_measuring()."
            self._add(
                f"{recipe.fallback_reason} So all cases are measured by {recipe.describe()}, without any "
                f"post-processing that follows. {remedy}"
            )
        else:
            self._add(_about_another_mask(recipe.fallback_reason, recipe))

    def leave_validation_step(self, recipe: RecipeDraft, run: StepTrace) -> None:
        """``recipe`` is measured, since ``run`` of ``validation_step`` could not be followed to its cut."""
        if run.has_failed:
            reason = why_not_whole(run, with_remedy=False)
        else:
            reason = "The scores in validation_step cannot be read."
        self._add(_about_another_mask(reason, recipe))

    def depart_from(self, calibrated: RecipeDraft, run: StepTrace, error: Exception) -> None:
        """A batch had to be measured at the cut, though whole runs were calibrated."""
        if calibrated.is_post_processed or not run.write:
            reason = str(error) if run.has_returned else why_not_whole(run, is_calibrated=True)
            self._add(
                f"{reason} Some cases were therefore measured at the step's cut, but the calibration is about "
                f"{calibrated.describe()}. If those differ, their intervals are not valid: mend the step, or "
                "calibrate again."
            )

    def note_guess(self, recipe: RecipeDraft, chosen: str, others: Sequence[str]) -> None:
        if others:
            code = "forward=" if recipe.rule == FORWARD else recipe.rule
            self._add(
                f"{code} returns several masks or maps ({', '.join([chosen, *others])}), and the intervals are about "
                f"{chosen!r}. To choose, return that one alone under the key 'prediction', or state it with segment=."
            )

    def note_unused(self, recipe: RecipeDraft, runner: StepRunner) -> None:
        if runner.pipeline.inferer is not None and recipe.rule in (PREDICT_STEP, VALIDATION_STEP):
            self._add(f"inferer= is not used, since the module's {recipe.rule} gives the prediction. Drop it.")

    def add_all(self, messages: Iterable[str]) -> None:
        self.warnings += [message for message in messages if message not in self.warnings]

    def _add(self, message: str) -> None:
        if not any(_gist(message) == _gist(known) for known in self.warnings):
            self.warnings.append(message)


def problems_of_the_copy(stand_in: StandIn) -> Iterator[str]:
    """Warnings about what our runs left undone, whichever pipeline was measured."""
    if stand_in.hook_problem:
        yield (
            f"{stand_in.hook_problem} on the callback's copy of the module, and ended there. If the rest of that hook "
            f"affects the mask, the intervals are about another. {_REMEDIES}"
        )
    if stand_in.guard.stopped_threads:
        yield (
            f"A thread that your code started was about to {stand_in.guard.stopped_threads[0]} while the callback was "
            "measuring, and was ended there. If it was meant to last, real predictions will lack it. Skip the saving "
            f"when lightning_compass.is_measuring(). {START_THREADS_EARLY}"
        )


def _gist(message: str) -> str:
    """Its end, since the start may name one batch's file. The advice that many share is left out."""
    return message.removesuffix(ASK_FOR_SEGMENT)[-80:]


def _about_another_mask(reason: str, recipe: RecipeDraft) -> str:
    return (
        f"{reason} So the intervals are about {recipe.describe()}, which may not be the step's own mask. "
        f"{ASK_FOR_SEGMENT}"
    )


def why_not_whole(run: StepTrace, with_remedy: bool = True, is_calibrated: bool = False) -> str:
    code = "forward=" if run.code == FORWARD else run.code if run.code.endswith("step") else "The model"
    if run.write:
        reason = f"{code} was about to {run.write} while the callback was measuring, and was stopped there."
        return f"{reason} {_REMEDIES}" if with_remedy else reason
    which = "this" if is_calibrated else "a calibration"
    reason = f"{code} cannot take {which} batch ({type(run.error).__name__}: {run.error})."
    return f"{reason} {ASK_FOR_SEGMENT}" if with_remedy else reason
