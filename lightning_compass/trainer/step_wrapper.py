"""Standing around the user's step for the length of a loop, to hand each batch to a pass.

A callback's hooks come before and after a step, but cannot watch it or replace its output. So the strategy's method
that calls the step is wrapped, which leaves the user's module alone.
"""

from collections.abc import Callable
from typing import Any

from lightning_compass.model.calibrating import CalibrationPass
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.layers import has_step
from lightning_compass.model.predicting import PredictionPass
from lightning_compass.store.recipe import PREDICT_STEP
from lightning_compass.trainer.hosting import find_preparing_datamodule
from lightning_compass.trainer.patch import Patch


class StepWrapper:
    """Wraps one step of the Trainer's strategy, until it is closed.

    Args:
        trainer: The running Trainer.
        step: ``"validation_step"``, ``"test_step"`` or ``"predict_step"``.
        running_pass: It watches the step, and then measures the batch.
        extend_output: Given the step's output, returns the output to hand on.

    Attributes:
        latest_batch: The batch that was measured last, until the next one begins.
    """

    def __init__(
        self,
        trainer: Any,
        step: str,
        running_pass: CalibrationPass | PredictionPass,
        extend_output: Callable[[Any], Any],
    ) -> None:
        self.latest_batch: Batch | None = None
        self._trainer = trainer
        self._step_name = step
        self._pass = running_pass
        self._extend_output = extend_output
        self._unrounded_batch: Any = None
        self._is_first_batch = True

        # A module with no predict_step gets its prediction from us. Of two callbacks, only the inner one makes it.
        is_innermost = not isinstance(getattr(trainer.strategy, step), Patch)
        self._may_replace_step = step == PREDICT_STEP and is_innermost and not has_step(trainer.lightning_module, step)

        self._patches = [Patch(trainer.strategy, step, self._run_step)]
        if "16-true" in str(trainer.precision):
            self._patches.append(Patch(trainer.precision_plugin, "convert_input", self._convert_input))

    def before(self, batch: Any, index: int, loader: int) -> None:
        """Note which batch is coming. The callback's hook for the start of a batch calls this."""
        if batch is None:
            raise ValueError(
                "CompassCallback needs to see each batch. Let the step take `batch`, not `dataloader_iter`."
            )
        self.latest_batch = None
        host = self._pass.loop_measurer.model.host
        host.batch_index = index
        host.loader_index = loader
        if self._is_first_batch:
            self._is_first_batch = False
            host.prepared_by = find_preparing_datamodule(self._trainer.datamodule, host.batch_type(batch))

    def close(self) -> None:
        for patch in self._patches:
            patch.remove()

    def _run_step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run the step and measure its batch. Only now have all hooks had their turn with the batch and the weights."""
        running_pass = self._pass
        host = running_pass.loop_measurer.model.host
        source = running_pass.loop_measurer.source
        values = args[0] if args else kwargs["batch"]
        batch = host.batch_type(values, self._unrounded_batch)
        # The step may change the batch in place. If segment= runs in its stead, that gets a copy of its own.
        if not (self._may_replace_step and host.has_segment):
            batch = batch.snapshot()
        self.latest_batch = batch
        running_pass.before_step(batch)

        if self._may_replace_step and not source.suits_default_step(values):
            assert isinstance(running_pass, PredictionPass)
            running_pass.add(batch, host.loader_index, source.run_real_prediction(batch))
            return self._extend_output(running_pass.output)

        with source.around_step(self._step_name, values) as step_run:
            output = step(*args, **kwargs)
            if step_run is not None:
                step_run.output = output
        running_pass.add(batch, host.loader_index, step_run)
        return self._extend_output(output)

    def _convert_input(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        """Keep the batch from before it is rounded to 16 bits, which would spoil its spacings and truths."""
        self._unrounded_batch = batch
        return convert(batch)
