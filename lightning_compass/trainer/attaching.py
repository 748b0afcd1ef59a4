"""Adding the intervals to what ``predict_step`` returns, without changing or hiding anything of the user's."""

import traceback
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from copy import copy
from typing import Any

from lightning_compass._fatal import add_note
from lightning_compass.conformal.joining import PendingIntervals
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.results import Interval, Intervals, OutlineMasks
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import CompassWarning, warn

_HOOKS_WITH_OUTPUTS = (
    "on_predict_batch_end",
    "on_predict_epoch_end",
    "on_predict_end",
    "write_on_batch_end",
    "write_on_epoch_end",
)
_ERRORS_ABOUT_A_VALUE = (TypeError, AttributeError, LookupError, ValueError, AssertionError, RuntimeError)


def attach_intervals(output: Any, intervals: Mapping[str, Interval] | PendingIntervals) -> MutableMapping[str, Any]:
    """Return a copy of the step's dict with ``"intervals"`` in it. Any other output goes under ``"prediction"``.

    If another `CompassCallback` has attached its intervals already, these join them.
    """
    if not isinstance(output, Mapping):
        output = {"prediction": output}
    earlier = output.get("intervals", {})
    if not _are_intervals(earlier):
        raise ValueError("predict_step's dict has the key 'intervals', which CompassCallback fills. Rename yours.")

    extended = copy(output) if isinstance(output, MutableMapping) else dict(output)
    if isinstance(intervals, PendingIntervals):
        extended["intervals"] = PendingIntervals(earlier, intervals.whole)
    elif isinstance(earlier, PendingIntervals):
        extended["intervals"] = PendingIntervals(earlier, [dict(intervals)])
    else:
        extended["intervals"] = Intervals({**earlier, **intervals})
    return extended


def _are_intervals(value: Any) -> bool:
    """Whether a callback of ours made this value. An empty mapping counts too."""
    if isinstance(value, PendingIntervals):
        return True
    if not isinstance(value, Mapping):
        return False
    return all(isinstance(entry, Interval | LesionIntervals) for entry in value.values())


def attach_outline(output: MutableMapping[str, Any], masks: OutlineMasks | None) -> None:
    """Add the outline to what `attach_intervals` returned."""
    if OUTLINE in output:
        raise ValueError(
            f"The prediction has the key {OUTLINE!r} already. Rename yours, and give one callback outline=."
        )
    output[OUTLINE] = masks


def explain_attached_output(error: BaseException) -> None:
    """If the error came from a hook that got a prediction with our intervals in it, say how to get the plain one."""
    if not isinstance(error, _ERRORS_ABOUT_A_VALUE):
        return
    hook_frame = None
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name in _HOOKS_WITH_OUTPUTS:
            hook_frame = frame
    if hook_frame is None:
        return
    if hook_frame.f_globals.get("__name__", "").startswith("lightning_compass."):  # IntervalWriter expects the dict
        return

    advice = (
        f"{hook_frame.f_code.co_name} failed, perhaps because CompassCallback hands on each output of predict_step in "
        "a dict, as {'prediction': ..., 'intervals': ...}, or adds 'intervals' to the step's own dict. To leave the "
        "output as it is, pass attach=False, and take the intervals from compass.predicted or an IntervalWriter."
    )
    add_note(error, advice)
    with suppress(CompassWarning):  # if warnings are errors, it must not take the place of the user's own
        warn(advice)
