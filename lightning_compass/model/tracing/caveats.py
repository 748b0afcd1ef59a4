"""Collecting the warnings that say where the measured pipeline is not, or may not be, the user's own.

The intervals are valid for whichever pipeline was calibrated, so a fallback or a wrong guess raises no error. But the
user must learn of it, once: the same cause tends to recur on every batch. The warnings go with a calibration, or are
given at the end of the loop that uses one.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto

from lightning_compass.model.isolation.guard import START_THREADS_EARLY
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.tracing.fallbacks import ASK_NOT_TO_SAVE, describe_early_end
from lightning_compass.model.tracing.pipeline import ASK_FOR_SEGMENT, Pipeline
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.model.tracing.sandbox import Sandbox
from lightning_compass.store.recipe import FORWARD, PREDICT_STEP, VALIDATION_STEP


class Caveat(Enum):
    """The subjects of the warnings. A loop gives at most one warning about each."""

    STOPPED_BEFORE_WRITE = auto()
    """The step was about to write, so its post-processing is not measured."""
    STEP_NOT_MEASURED = auto()
    """The step failed or could not be read, so a lesser pipeline is measured."""
    UNLIKE_CALIBRATION = auto()
    """Some cases were measured at the binarisation, though the step's output was calibrated."""
    SEVERAL_MASKS = auto()
    """The step returns several masks, of which one was chosen."""
    SEVERAL_HEADS = auto()
    """The network has several outputs, and nothing showed which are the logits."""
    SEVERAL_THRESHOLDS = auto()
    """``validation_step`` tries several thresholds, of which one was chosen."""
    UNMATCHED_ROWS = auto()
    """The network's rows may not be the batch's cases."""
    INFERER_UNUSED = auto()
    """``inferer=`` was given, but a step gives the prediction."""
    INFERER_DIFFERS = auto()
    """``inferer=`` gives other logits than ``validation_step``."""


class CaveatLog:
    """One loop's warnings, in the order in which they arose.

    Of several about one `Caveat` the first is kept. Their texts may differ, as when each names its own batch's file.
    """

    def __init__(self, messages: Mapping[Caveat, str] | None = None) -> None:
        self._messages = dict(messages or {})

    @property
    def messages(self) -> list[str]:
        return list(self._messages.values())

    def add(self, caveat: Caveat, message: str) -> None:
        self._messages.setdefault(caveat, message)

    def note_fallback(self, recipe: RecipeDraft, trace: StepTrace, error: Exception) -> None:
        """Warn that ``recipe`` is measured since the user's step gave ``error``, and write why into the recipe."""
        recipe.fallback_reason = str(error) if trace.has_returned else describe_early_end(trace)
        recipe.is_fallback_told = trace.error is None or bool(trace.stopped_write)
        if not trace.stopped_write:
            self._note_step_not_measured(recipe.fallback_reason, recipe)
            return
        remedy = ASK_NOT_TO_SAVE
        if recipe.rule == FORWARD:
            remedy = "Skip that when lightning_compass.is_measuring()."
        self.add(
            Caveat.STOPPED_BEFORE_WRITE,
            f"{recipe.fallback_reason} So all cases are measured by {recipe.describe()}, without any "
            f"post-processing that follows. {remedy}",
        )

    def note_abandoned_validation(self, recipe: RecipeDraft, trace: StepTrace) -> None:
        """Warn that ``recipe`` is measured since this run of ``validation_step`` could not be followed to its mask."""
        if trace.has_failed:
            reason = describe_early_end(trace)
        else:
            reason = "The logits in validation_step cannot be read."
        self._note_step_not_measured(reason, recipe)

    def note_departure(self, calibrated: RecipeDraft, trace: StepTrace, error: Exception) -> None:
        """Warn that a batch had to be measured at the binarisation, though whole runs were ``calibrated``."""
        if trace.stopped_write and not calibrated.is_post_processed:
            return  # the rest of the step would not have changed the mask
        reason = str(error) if trace.has_returned else describe_early_end(trace, is_calibrated=True)
        self.add(
            Caveat.UNLIKE_CALIBRATION,
            f"{reason} Some cases were therefore measured at the step's binarisation, but the calibration is about "
            f"{calibrated.describe()}. If those differ, their intervals are not valid: mend the step, or "
            "calibrate again.",
        )

    def note_rival_masks(self, recipe: RecipeDraft, chosen: str, rivals: Sequence[str]) -> None:
        """Warn if the step returns other masks that might have been meant. The arguments are their names."""
        if not rivals:
            return
        code = "forward=" if recipe.rule == FORWARD else recipe.rule
        self.add(
            Caveat.SEVERAL_MASKS,
            f"{code} returns several masks or maps ({', '.join([chosen, *rivals])}), and the intervals are about "
            f"{chosen!r}. To choose, return that one alone under the key 'prediction', or state it with segment=.",
        )

    def note_unused_inferer(self, recipe: RecipeDraft, pipeline: Pipeline) -> None:
        """Warn if the user gave ``inferer=`` and the recipe has no use for it."""
        if pipeline.inferer is not None and recipe.rule in (PREDICT_STEP, VALIDATION_STEP):
            self.add(
                Caveat.INFERER_UNUSED,
                f"inferer= is not used, since the module's {recipe.rule} gives the prediction. Drop it.",
            )

    def _note_step_not_measured(self, reason: str, recipe: RecipeDraft) -> None:
        self.add(
            Caveat.STEP_NOT_MEASURED,
            f"{reason} So the intervals are about {recipe.describe()}, which may not be the step's own mask. "
            f"{ASK_FOR_SEGMENT}",
        )


def list_sandbox_warnings(sandbox: Sandbox) -> list[str]:
    """List the warnings about what our runs left undone, which hold whichever pipeline was measured."""
    messages = []
    if sandbox.hook_problem:
        messages.append(
            f"{sandbox.hook_problem} on the callback's copy of the module, and ended there. If the rest of that hook "
            f"affects the mask, the intervals are about another. {ASK_NOT_TO_SAVE}"
        )
    if sandbox.guard.stopped_threads:
        messages.append(
            f"A thread that your code started was about to {sandbox.guard.stopped_threads[0]} while the callback was "
            "measuring, and was ended there. If it was meant to last, real predictions will lack it. Skip the saving "
            f"when lightning_compass.is_measuring(). {START_THREADS_EARLY}"
        )
    return messages
