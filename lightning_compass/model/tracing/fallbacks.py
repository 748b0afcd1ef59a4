"""Deciding whether a lesser pipeline may be measured in place of the user's step, and saying why it was.

There are only three reasons for such a *fallback*:

1. The step is about to write.
2. What it returns cannot be read as a prediction.
3. It cannot take a calibration batch. That is, it fails on a loader's first batch with an error about the batch's
   form, as a step does that was written for batches with other fields.

Each gives a `CompassWarning`. Any other error is a fault, which a fallback would hide, so it reaches the user.

Learning directions measures no case, and a step that predicts volumes may well fail on training slices. So that pass
takes the best pipeline that runs, without a warning. Calibration chooses afresh.
"""

from lightning_compass._fatal import add_note, walk_causes
from lightning_compass.model.tracing.pipeline import ASK_FOR_SEGMENT
from lightning_compass.model.tracing.runner import StepTrace
from lightning_compass.store.recipe import FORWARD

ASK_NOT_TO_SAVE = (
    "Skip that when lightning_compass.is_measuring(), or state a prediction that does not save, with segment=."
)
"""The remedy for a run that was stopped before a write."""
_ERRORS_ABOUT_THE_BATCH = (
    TypeError,
    LookupError,
    AttributeError,
    ValueError,
    AssertionError,
    NotImplementedError,
    FileNotFoundError,
)
"""What code raises when a key, a field, a type or a case's file is not as it expects."""
_LIGHTNINGS_WORDS_FOR_NO_TRAINER = "not attached to a `Trainer`"
"""Lightning raises a plain ``RuntimeError`` for a step that needs a Trainer and has none, so only its text tells."""


def raise_unless_fallback_is_allowed(trace: StepTrace, is_first_batch: bool) -> None:
    """Raise the run's error, unless that is one of the three reasons. Call this before doing without the run."""
    if trace.error is None or trace.stopped_write:
        return
    if is_first_batch and _is_about_the_batch(trace.error):
        return
    note = (
        f"CompassCallback ran {trace.code} on its own copy of the module. If that part does not affect the mask, skip "
        "it when lightning_compass.is_measuring(), or state the prediction with segment=."
    )
    add_note(trace.error, note)
    raise trace.error


def _is_about_the_batch(error: Exception) -> bool:
    *_, root_cause = walk_causes(error)
    return isinstance(root_cause, _ERRORS_ABOUT_THE_BATCH) or _LIGHTNINGS_WORDS_FOR_NO_TRAINER in str(root_cause)


def describe_early_end(trace: StepTrace, is_calibrated: bool = False) -> str:
    """Say in a sentence why a run failed. ``is_calibrated`` says that its batch is not one of a calibration."""
    if trace.code == FORWARD:
        code = "forward="
    elif trace.code.endswith("step"):
        code = trace.code
    else:
        code = "The model"
    if trace.stopped_write:
        return f"{code} was about to {trace.stopped_write} while the callback was measuring, and was stopped there."
    which = "this" if is_calibrated else "a calibration"
    return f"{code} cannot take {which} batch ({type(trace.error).__name__}: {trace.error})."


def explain_early_end(trace: StepTrace, is_calibrated: bool) -> str:
    """Return `describe_early_end` followed by the remedy, as the message of an `Unreadable`."""
    remedy = ASK_NOT_TO_SAVE if trace.stopped_write else ASK_FOR_SEGMENT
    return f"{describe_early_end(trace, is_calibrated)} {remedy}"
