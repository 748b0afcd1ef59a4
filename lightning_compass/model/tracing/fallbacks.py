"""The only reasons for which a lesser pipeline is measured in place of the user's step.

1. The step is about to write.
2. What it returns cannot be read as a prediction.
3. It cannot take a calibration batch. That is, it fails on a loader's first batch with an error about the batch's
   form, as a step does that was written for batches with other fields.

Each gives a `CompassWarning`. Any other error is a fault, which a fallback would hide, so it reaches the user.

Learning directions measures no case, and a step that predicts volumes may well fail on training slices. So that pass
takes the best pipeline that runs, without a warning. Calibration chooses afresh.
"""

from lightning_compass._fatal import add_note, walk_causes
from lightning_compass.model.tracing.runner import StepTrace

# What code raises when a key, a field, a type or a case's file is not as it expects.
_ERRORS_ABOUT_THE_BATCH = (
    TypeError,
    LookupError,
    AttributeError,
    ValueError,
    AssertionError,
    NotImplementedError,
    FileNotFoundError,
)
_LIGHTNINGS_WORDS_FOR_NO_TRAINER = "not attached to a `Trainer`"


def raise_unless_named_reason(run: StepTrace, is_first_batch: bool) -> None:
    """Call this before doing without ``run``. It raises the run's error, unless that is one of the reasons."""
    if run.error is None or run.write:
        return
    if is_first_batch and _is_about_the_batch(run.error):
        return
    note = (
        f"CompassCallback ran {run.code} on its own copy of the module. If that part does not affect the mask, skip it "
        "when lightning_compass.is_measuring(), or state the prediction with segment=."
    )
    add_note(run.error, note)
    raise run.error


def _is_about_the_batch(error: Exception) -> bool:
    *_, root_cause = walk_causes(error)
    return isinstance(root_cause, _ERRORS_ABOUT_THE_BATCH) or _LIGHTNINGS_WORDS_FOR_NO_TRAINER in str(root_cause)
