"""Standing around the user's step for the length of a loop."""

from collections.abc import Callable, Mapping, MutableMapping
from copy import copy
from typing import Any

from torch import Tensor

from lightning_compass.conformal.results import Interval
from lightning_compass.inputs.batches import Batch
from lightning_compass.network.patching import Patch
from lightning_compass.workflow.measuring import Measurer


class StepWrapper:
    """Wraps the strategy's step, which leaves the module alone and, unlike a hook, can replace the step's output.

    Args:
        trainer: The running Trainer.
        step: ``"validation_step"``, ``"test_step"`` or ``"predict_step"``.
        measurer: Its tap watches the step.
        after: Called with the batch, the loader's index and the step's output; returns the output to hand on.
    """

    def __init__(self, trainer: Any, step: str, measurer: Measurer, after: Callable[[Batch, int, Any], Any]) -> None:
        self._measurer, self._after = measurer, after
        is_innermost = not isinstance(getattr(trainer.strategy, step), Patch)  # of two callbacks, one stands in
        self._has_default_step = (
            step == "predict_step" and is_innermost and _is_lightnings_own(trainer.lightning_module.predict_step)
        )
        self._unrounded: Any = None
        self._current: tuple[Batch, int] | None = None
        self._patches = [Patch(trainer.strategy, step, self._step)]
        if "16-true" in str(trainer.precision):
            self._patches.append(Patch(trainer.precision_plugin, "convert_input", self._convert_input))

    def before(self, batch: Any, loader: int) -> None:
        if batch is None:
            raise ValueError(
                "CompassCallback needs to see each batch. Let the step take `batch`, not `dataloader_iter`."
            )
        self._current = Batch(batch, self._unrounded).snapshot(), loader
        self._measurer.pipeline.check(self._current[0])

    def close(self) -> None:
        for patch in self._patches:
            patch.remove()
        self._measurer.tap.forget()

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        assert self._current is not None
        (batch, loader), self._current = self._current, None
        # Lightning's own predict_step calls the module on the whole batch, which suits a bare tensor only.
        if self._has_default_step and (self._measurer.settings.forward or not isinstance(batch.values, Tensor)):
            return self._after(batch, loader, self._measurer.step(batch))
        with self._measurer.tap.watching():
            output = step(*args, **kwargs)
        return self._after(batch, loader, output)

    def _convert_input(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        self._unrounded = batch
        return convert(batch)


def with_intervals(output: Any, intervals: Mapping[str, Interval]) -> Any:
    if not isinstance(output, Mapping):
        return {"prediction": output, "intervals": dict(intervals)}
    earlier = output.get("intervals", {})  # another CompassCallback's
    if not isinstance(earlier, Mapping) or not all(isinstance(each, Interval) for each in earlier.values()):
        raise ValueError("predict_step's dict has the key 'intervals', which CompassCallback fills. Rename yours.")
    extended = copy(output) if isinstance(output, MutableMapping) else dict(output)
    extended["intervals"] = {**earlier, **intervals}
    return extended


def _is_lightnings_own(method: Any) -> bool:
    return str(getattr(method, "__module__", "")).endswith("core.module")
