"""Standing around the user's step for the length of a loop."""

import traceback
from collections.abc import Callable, Mapping, MutableMapping
from contextlib import suppress
from copy import copy
from typing import Any

from lightning_compass._fatal import add_note
from lightning_compass.conformal.joining import PendingIntervals
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.results import Interval, Intervals, OutlineMasks
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.passes import Pass
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.problems import CompassWarning, warn
from lightning_compass.store.recipe import PREDICT_STEP
from lightning_compass.trainer.hosting import find_preparing_datamodule
from lightning_compass.trainer.patch import Patch

_HOOKS_WITH_OUTPUTS = (
    "on_predict_batch_end",
    "on_predict_epoch_end",
    "on_predict_end",
    "write_on_batch_end",
    "write_on_epoch_end",
)


class StepWrapper:
    """Wraps the strategy's step, which leaves the module alone and, unlike a hook, can replace the step's output.

    Args:
        trainer: The running Trainer.
        step: ``"validation_step"``, ``"test_step"`` or ``"predict_step"``.
        running: It watches the step, and then measures the batch.
        extend: Given the step's output, returns the output to hand on.
    """

    def __init__(self, trainer: Any, step: str, running: Pass, extend: Callable[[Any], Any]) -> None:
        self._trainer, self._name, self._pass, self._extend = trainer, step, running, extend
        is_innermost = not isinstance(getattr(trainer.strategy, step), Patch)  # of two callbacks, one stands in
        self._may_stand_in = step == PREDICT_STEP and is_innermost and not has_step(trainer.lightning_module, step)
        self._unrounded: Any = None
        self._is_first_batch = True
        self.latest_batch: Batch | None = None
        self._patches = [Patch(trainer.strategy, step, self._step)]
        if "16-true" in str(trainer.precision):
            self._patches.append(Patch(trainer.precision_plugin, "convert_input", self._convert_input))

    def before(self, batch: Any, index: int, loader: int) -> None:
        if batch is None:
            raise ValueError(
                "CompassCallback needs to see each batch. Let the step take `batch`, not `dataloader_iter`."
            )
        self.latest_batch = None
        host = self._pass.model.host
        host.batch_index, host.loader_index = index, loader
        if self._is_first_batch:
            self._is_first_batch, host.prepared_by = (
                False,
                find_preparing_datamodule(self._trainer.datamodule, host.batch_type(batch)),
            )

    def close(self) -> None:
        for patch in self._patches:
            patch.remove()

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # Only now have all hooks had their turn with the batch and the weights.
        values, running = args[0] if args else kwargs["batch"], self._pass
        host = running.model.host
        batch = host.batch_type(values, self._unrounded)
        if not (self._may_stand_in and host.has_segment):  # else no step runs, and segment gets a copy of its own
            batch = batch.snapshot()
        self.latest_batch = batch
        running.before_step(batch)
        source = running.source
        if self._may_stand_in and isinstance(running, PredictionPass) and not source.suits_default_step(values):
            running.add(batch, host.loader_index, source.run_real_prediction(batch))
            return self._extend(running.output)
        with source.around_step(self._name, values) as run:
            output = step(*args, **kwargs)
            if run is not None:
                run.output = output
        running.add(batch, host.loader_index, run)
        return self._extend(output)

    def _convert_input(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        self._unrounded = batch
        return convert(batch)


def tell_of_attach(error: BaseException) -> None:
    """If the error came from code that got a prediction with our intervals in it, say how to get the plain one."""
    is_about_a_value = isinstance(
        error, TypeError | AttributeError | LookupError | ValueError | AssertionError | RuntimeError
    )
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    hooks = [frame for frame in frames if frame.f_code.co_name in _HOOKS_WITH_OUTPUTS]
    if not is_about_a_value or not hooks:
        return
    if hooks[-1].f_globals.get("__name__", "").startswith("lightning_compass."):  # IntervalWriter expects the dict
        return
    advice = (
        f"{hooks[-1].f_code.co_name} failed, perhaps because CompassCallback hands on each output of predict_step in a "
        "dict, as {'prediction': ..., 'intervals': ...}, or adds 'intervals' to the step's own dict. To leave the "
        "output as it is, pass attach=False, and take the intervals from compass.predicted or an IntervalWriter."
    )
    add_note(error, advice)
    with suppress(CompassWarning):  # if warnings are errors, it must not take the place of the user's own
        warn(advice)


def with_intervals(output: Any, intervals: Mapping[str, Interval] | PendingIntervals) -> Any:
    if not isinstance(output, Mapping):
        output = {"prediction": output}
    earlier = output.get("intervals", {})  # another CompassCallback's
    is_ours = isinstance(earlier, Mapping) and all(
        isinstance(each, Interval | LesionIntervals) for each in earlier.values()
    )
    if not is_ours and not isinstance(earlier, PendingIntervals):
        raise ValueError("predict_step's dict has the key 'intervals', which CompassCallback fills. Rename yours.")
    extended = copy(output) if isinstance(output, MutableMapping) else dict(output)
    if isinstance(intervals, PendingIntervals):
        extended["intervals"] = PendingIntervals(earlier, intervals.whole)
    elif isinstance(earlier, PendingIntervals):
        extended["intervals"] = PendingIntervals(earlier, [dict(intervals)])
    else:
        extended["intervals"] = Intervals({**earlier, **intervals})
    return extended


def with_outline(output: MutableMapping[str, Any], masks: OutlineMasks | None) -> Any:
    """For what `with_intervals` returned."""
    if OUTLINE in output:
        raise ValueError(
            f"The prediction has the key {OUTLINE!r} already. Rename yours, and give one callback outline=."
        )
    output[OUTLINE] = masks
    return output
