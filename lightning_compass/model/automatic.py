"""Getting predictions by the automatic route, on which the user's own steps are followed to find them.

`tracing/` does that work, and its ``__init__.py`` explains how. This is the only module that imports it. It fits a
`StepSource` and its guards to the `Source` and `FunctionChecks` that a pass asks for, and hands on the few helpers that
others need. It is itself imported only when it is needed, which with ``segment=`` is never.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

from torch import Tensor, nn
from typing_extensions import override

from lightning_compass.measure.one_prediction import WantedFields
from lightning_compass.measure.responses.members import list_views
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.same_pipeline import add_step_constants
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.jacobians import Jacobians
from lightning_compass.model.network.layers import Perturbation, has_forward, has_step
from lightning_compass.model.network.perturbing import ImageChange
from lightning_compass.model.network.ranking import LayerSurvey
from lightning_compass.model.network.unwatched import unwatched
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.source import FunctionChecks, PredictionConsumer, Source, T
from lightning_compass.model.tracing.appearance import read_appearance
from lightning_compass.model.tracing.caveats import list_sandbox_warnings
from lightning_compass.model.tracing.copying import Copier, collect_leftovers
from lightning_compass.model.tracing.guards.agreement import describe_disagreement
from lightning_compass.model.tracing.guards.batch_dependence import check_batch_independence
from lightning_compass.model.tracing.guards.behaviour import check_behaviour, record_behaviour
from lightning_compass.model.tracing.guards.label_use import check_label_unused
from lightning_compass.model.tracing.guards.step_constants import (
    check_step_constants,
    list_unchecked_threshold,
    observe_step_constants,
)
from lightning_compass.model.tracing.pipeline import Pipeline, adapt_recipe_to_module, find_network
from lightning_compass.model.tracing.reading import TraceReader
from lightning_compass.model.tracing.runner import StepRunner, StepTrace
from lightning_compass.model.tracing.source import StepSource
from lightning_compass.model.tracing.watching import KnownNetworks
from lightning_compass.settings import AUTO, Settings
from lightning_compass.store.behaviour import Behaviour
from lightning_compass.store.recipe import IMAGE, PREDICT_STEP, VALIDATION_CALL, VALIDATION_STEP

__all__ = ["AutomaticSource", "Copier", "adapt_recipe_to_module", "collect_leftovers", "find_network"]


class AutomaticSource(Source):
    """A `StepSource` and its guards, as a pass sees them. `Source` explains the methods.

    Args:
        model: The user's module and its loop.
        settings: The callback's settings.
        recipe: A calibration's recipe, or ``None`` to choose one on the first batch.
        trials: For each layer that will be perturbed, a perturbation of the size that will be used.
        wanted: What the pass will ask of each prediction.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        recipe: RecipeDraft | None,
        trials: Mapping[str, Perturbation],
        wanted: WantedFields,
    ) -> None:
        layers = list(trials)
        if settings.layer not in (None, AUTO, *layers):
            layers.append(str(settings.layer))
        runner = StepRunner(
            model,
            Pipeline(settings.forward, settings.inferer, model.host),
            KnownNetworks(model.module, tuple(layers)),
            trials,
            keeps_outputs=wanted.curves,
            is_multi_label=settings.is_multi_label,
        )
        self._model = model
        self._settings = settings
        self._steps = StepSource(
            runner,
            partial(_make_reader, settings=settings),
            recipe,
            needs_curves=wanted.curves,
            perturbs_by_case=wanted.curves or settings.n_components > 1,
            needs_logits=settings.needs_network or wanted.is_training,
            is_training=wanted.is_training,
        )
        self.checks = _StepChecks(model, settings, self._steps)

    @property
    @override
    def recipe(self) -> RecipeDraft:
        return self._steps.recipe

    @property
    @override
    def awaits_step(self) -> bool:
        return self._steps.awaits_step

    @override
    @contextmanager
    def working(self) -> Iterator[None]:
        with self._steps.reporting_failures(), unwatched():
            yield

    @override
    def with_cases(self, batch: Batch, step_run: StepTrace | None = None) -> Batch:
        return batch.with_image_at(self.recipe.image_path)

    @override
    def measure(self, batch: Batch, step_run: StepTrace | None, take: PredictionConsumer[T]) -> T:
        return self._steps.measure(batch, step_run, take)

    @override
    def end_batch(self, step_run: StepTrace | None = None) -> None:
        self._steps.end_batch(step_run)

    @override
    def close(self) -> None:
        self._steps.close()

    @override
    def warnings(self) -> list[str]:
        return self._steps.list_warnings()

    @override
    def around_step(self, step: str, values: Any) -> AbstractContextManager[StepTrace | None]:
        # A real predict_step is always watched, since its mask is compared with a pipeline measured in its place.
        if step == PREDICT_STEP or self._steps.can_use_run_of(step):
            return self._steps.watching(step, values)
        return nullcontext()

    @override
    def run_real_prediction(self, batch: Batch) -> StepTrace | None:
        return self._steps.run_real_prediction(batch)

    @override
    def build_output(self, predictions: Sequence[BatchPrediction]) -> Any:
        return self._steps.build_output(predictions)

    @override
    def suits_default_step(self, values: Any) -> bool:
        is_only_a_call = self.recipe.rule == IMAGE and self._settings.inferer is None and not self.recipe.scales_up
        return is_only_a_call and isinstance(values, Tensor) and has_forward(self._model.module)

    @override
    def before_prediction(self, batch: Batch) -> None:
        with self.working():
            batch = self.with_cases(batch)
            changes: Sequence[ImageChange] = []
            if self._settings.response == "tta":
                changes = list_views(len(batch.grid))
            self._steps.run_ahead(batch, changes)

    @override
    def inspect_training_batch(self, batch: Batch, check: Callable[[BatchPrediction], None]) -> None:
        if self.recipe.rule is not None:
            return

        def check_all(predictions: Iterator[BatchPrediction]) -> None:
            for prediction in predictions:
                check(prediction)

        # Two rows show how the step treats a batch, and more would only cost time.
        self._steps.measure(batch.rows(slice(2)), None, check_all)
        self._steps.forget_batch()

    @override
    def find_candidate_layers(self, batch: Batch) -> dict[str, float]:
        survey = LayerSurvey()

        def note_layer(layer: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            output = forward(*args, **kwargs)
            name = self._steps.runner.known_networks.names.get_name(layer)
            if name and not name.startswith("<"):  # neither the whole model, nor a network from outside it
                survey.note(name, layer, args, output)
            return output

        assert self.recipe.logits_location is not None
        with intercepting(note_layer):
            self._steps.runs_to_binarisation.run(batch, self.recipe.logits_location)
        return survey.candidates()

    @override
    def compute_jacobians(
        self,
        batch: Batch,
        layers: Sequence[str],
        metrics: Mapping[str, MaskMetric],
        channel_axes: dict[str, int],
        turns: Mapping[str, Tensor],
    ) -> Iterator[tuple[slice, Jacobians]]:
        assert self.recipe.logits_location is not None
        runs = self._steps.runs_to_binarisation
        return runs.compute_jacobians(batch, self.recipe.logits_location, layers, metrics, channel_axes, turns)

    @override
    def read_images(self, batch: Batch) -> Iterator[Tensor]:
        yield batch.main_tensor

    @override
    def fitting_warnings(self) -> list[str]:
        return list_sandbox_warnings(self._steps.runner.sandbox)


class _StepChecks(FunctionChecks):
    """The checks of `tracing/guards/`, which run the step on the copy. `FunctionChecks` explains the methods."""

    def __init__(self, model: Model, settings: Settings, steps: StepSource) -> None:
        super().__init__(model)
        self._settings = settings
        self._steps = steps
        # These two checks go on from batch to batch until they have an answer.
        self._checks_label_use = True
        self._checks_agreement = True
        self._step_reader = _make_reader(RecipeDraft(PREDICT_STEP, scales_up=bool(steps.recipe.scales_up)), settings)
        self.learned = steps.runner.known_networks

    @property
    @override
    def latest_copy(self) -> nn.Module | None:
        return self._steps.runner.sandbox.latest_copy

    @override
    def check_independence(self, batch: Batch) -> str:
        return check_batch_independence(self._steps, batch, self._settings.regions)

    @override
    def record(self, batch: Batch, behaviour: Behaviour, is_first: bool) -> None:
        add_step_constants(behaviour.step_constants, observe_step_constants(self._steps))
        if is_first:
            record_behaviour(self._steps, batch, behaviour)
        if is_first or self._checks_label_use:
            self._checks_label_use = not check_label_unused(self._steps, batch, self._settings.regions)

    @override
    def list_unchecked(self) -> list[str]:
        return list_unchecked_threshold(self._steps.recipe)

    @override
    def check_module(self) -> None:
        recipe = self._steps.recipe
        step = VALIDATION_STEP if recipe.rule == VALIDATION_CALL else recipe.rule
        if step in (PREDICT_STEP, VALIDATION_STEP) and not has_step(self._model.module, step):
            raise RuntimeError(
                f"The calibration is about {recipe.describe()}, and this module has no {step}. Use the module that "
                "was calibrated, or calibrate this one."
            )

    @override
    def read_appearance(self) -> list[Any]:
        return read_appearance(self._model.module, self._model.host.precision)

    @override
    def reuse(self, learned: KnownNetworks) -> None:
        self.learned = learned
        self._steps.runner.reuse(learned)

    @override
    def check_same_function(self, batch: Batch, stored: Behaviour) -> str:
        reason = check_behaviour(self._steps, batch, stored)
        if reason:
            return (
                f"The synthetic case of the calibration could not be run again, since {reason}. If the pipeline "
                "has changed, its intervals are invalid: run trainer.validate again."
            )
        return ""

    @override
    def find_doubts(
        self, stored: Behaviour, step_run: StepTrace | None, predictions: Sequence[BatchPrediction]
    ) -> dict[str, str]:
        doubts = {}
        if step_run is not None:
            message = self._describe_disagreement(step_run, predictions)
            if message:
                doubts["agreement"] = message
        changes = check_step_constants(stored, self._steps)
        if changes:
            doubts["step_constants"] = changes[0]
        return doubts

    def _describe_disagreement(self, step_run: StepTrace, predictions: Sequence[BatchPrediction]) -> str:
        """Return a warning if ``predict_step`` gave another mask than the pipeline that is measured in its place."""
        recipe = self._steps.recipe
        is_measured_itself = recipe.rule == PREDICT_STEP and not recipe.stops_at_binarisation
        if not self._checks_agreement or step_run.code != PREDICT_STEP or is_measured_itself:
            return ""
        masks = [prediction.mask for prediction in predictions]
        message = describe_disagreement(step_run, self._step_reader, masks, recipe, self._settings.regions)
        self._checks_agreement = not message
        return message


def _make_reader(recipe: RecipeDraft, settings: Settings) -> TraceReader:
    return TraceReader(recipe, settings.output, settings.is_multi_label, settings.highest_class)
