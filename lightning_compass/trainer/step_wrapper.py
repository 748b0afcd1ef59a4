"""Standing around the user's step for the length of a loop."""

from collections.abc import Callable, Mapping, MutableMapping
from copy import copy
from typing import Any

from torch import Tensor

from lightning_compass.conformal.results import Interval, Intervals, OutlineMasks, PendingIntervals
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import has_forward, has_step
from lightning_compass.model.passes import Pass
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.store.recipe import IMAGE, PREDICT_STEP
from lightning_compass.trainer.hosting import preparer
from lightning_compass.trainer.patch import Patch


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
        self._patches = [Patch(trainer.strategy, step, self._step)]
        if "16-true" in str(trainer.precision):
            self._patches.append(Patch(trainer.precision_plugin, "convert_input", self._convert_input))

    def before(self, batch: Any, index: int, loader: int) -> None:
        if batch is None:
            raise ValueError(
                "CompassCallback needs to see each batch. Let the step take `batch`, not `dataloader_iter`."
            )
        host = self._pass.model.host
        host.batch_index, host.loader_index = index, loader
        if self._is_first_batch:
            self._is_first_batch, host.prepared_by = False, preparer(self._trainer.datamodule, Batch(batch))

    def close(self) -> None:
        for patch in self._patches:
            patch.remove()

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # Only now have all hooks had their turn with the batch and the weights.
        values, running = args[0] if args else kwargs["batch"], self._pass
        batch, loader = Batch(values, self._unrounded).snapshot(), running.model.host.loader_index
        running.before_step(batch)
        if self._may_stand_in and isinstance(running, PredictionPass) and not self._default_step_suits(values):
            running.add(batch, loader, running.source.real_run(batch))
            return self._extend(running.output)
        run = None
        if self._name == PREDICT_STEP or running.source.can_read(self._name):
            with running.source.watching(self._name, values) as run:
                output = run.output = step(*args, **kwargs)
        else:
            output = step(*args, **kwargs)
        running.add(batch, loader, run)
        return self._extend(output)

    def _default_step_suits(self, values: Any) -> bool:
        """Lightning's own ``predict_step`` calls the module on the whole batch."""
        recipe, settings = self._pass.source.recipe, self._pass.settings
        is_plain = recipe.rule == IMAGE and settings.inferer is None and not recipe.scales_up
        return is_plain and isinstance(values, Tensor) and has_forward(self._trainer.lightning_module)

    def _convert_input(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        self._unrounded = batch
        return convert(batch)


def with_intervals(output: Any, intervals: Mapping[str, Interval] | PendingIntervals) -> Any:
    if not isinstance(output, Mapping):
        output = {"prediction": output}
    earlier = output.get("intervals", {})  # another CompassCallback's
    is_ours = isinstance(earlier, Mapping) and all(isinstance(each, Interval) for each in earlier.values())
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
