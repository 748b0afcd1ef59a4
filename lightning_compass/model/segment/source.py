"""Getting a pass's predictions from the user's ``segment=``.

It runs on their own module, with no copy, guard or tracer.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_compass.measure.one_prediction import WantedFields
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.stated import StatedBatch, StatedCase
from lightning_compass.model.network.interception import without_interceptors
from lightning_compass.model.network.jacobians import Jacobians
from lightning_compass.model.network.layers import (
    Perturbation,
    has_forward,
    is_compiled_wrapper,
    sum_over_space,
)
from lightning_compass.model.network.ranking import LayerSurvey
from lightning_compass.model.network.unwatched import untraced
from lightning_compass.model.randomness import RandomState, find_devices
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.model.segment.agreement import check_agreement
from lightning_compass.model.segment.calling import (
    Hook,
    SegmentCall,
    as_predictions,
    describe_unseen_layer,
    hooked,
    read_cases,
)
from lightning_compass.model.segment.jacobians import SummedJacobians
from lightning_compass.model.segment.perturbations import (
    CANNOT_PERTURB_LOGITS,
    BatchPerturbations,
    PerturbedSegmentRuns,
)
from lightning_compass.model.segment.predictions import StatedPrediction, group_alike_rows, stack_maps, stack_members
from lightning_compass.model.source import FunctionChecks, PredictionConsumer, Source, T
from lightning_compass.settings import Settings, strip_compile_prefix
from lightning_compass.store.recipe import PREDICT_STEP, SEGMENT


@dataclass
class SegmentRun:
    """One run on a batch, of ``segment`` or of the user's ``predict_step``.

    Attributes:
        draws: Where its random draws began, if another run may have to repeat them.
        output: What the step returned.
        layer_sums: For each call of each layer that will be perturbed, its output summed over space.
    """

    draws: RandomState | None = None
    output: Any = None
    layer_sums: dict[str, list[Tensor]] = field(default_factory=dict)


@dataclass
class SegmentedBatch:
    """The batch at hand, the ``run`` that gave its cases, and a ``call`` that repeats that run."""

    batch: StatedBatch
    run: SegmentRun
    call: SegmentCall


class SegmentSource(Source):
    """Calls ``segment`` once for each batch, and again for each perturbation of a layer.

    Args:
        model: The user's module, and its host.
        settings: The callback's settings.
        recipe: A calibration's, or ``None`` to fill one in on the first batch.
        trials: For each layer that will be perturbed, a perturbation of the size that will be used.
        wanted: What the pass measures.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        recipe: RecipeDraft | None,
        trials: Mapping[str, Perturbation],
        wanted: WantedFields,
    ) -> None:
        self._model = model
        self._settings = settings
        self._recipe = recipe or RecipeDraft(SEGMENT)
        self._trials = trials
        self._wanted = wanted
        self._is_first_batch = recipe is None
        self._has_compared_step = False
        self._latest: SegmentedBatch | None = None
        self.checks = FunctionChecks(model)

    @property
    @override
    def recipe(self) -> RecipeDraft:
        return self._recipe

    @property
    @override
    def can_perturb_logits(self) -> bool:
        return not self._recipe.is_post_processed

    @override
    @contextmanager
    def working(self) -> Iterator[None]:
        with without_interceptors(), untraced():  # another callback may be following the step around us
            yield

    @override
    def with_cases(self, batch: Batch, step_run: SegmentRun | None = None) -> StatedBatch:
        assert isinstance(batch, StatedBatch)
        if self._latest is None or self._latest.batch is not batch:
            self._latest = self._segment(batch, step_run)
        return batch

    @override
    def measure(self, batch: Batch, step_run: SegmentRun | None, take: PredictionConsumer[T]) -> T:
        self.with_cases(batch, step_run)
        return take(self._predictions())

    @override
    def end_batch(self, step_run: SegmentRun | None = None) -> None:
        if self._latest is not None:
            self._latest.batch.cases = None
        self._latest = None

    @override
    def close(self) -> None:
        self.end_batch()

    @override
    @contextmanager
    def around_step(self, step: str, values: Any) -> Iterator[SegmentRun | None]:
        if step != PREDICT_STEP:
            yield None
            return
        run = SegmentRun(RandomState.now(find_devices(self._model.module)))
        with hooked(self._model.module, self._summing_hooks(run)):
            yield run

    @override
    def run_real_prediction(self, batch: Batch) -> SegmentRun:
        """Return a run with no output yet.

        `with_cases` then calls ``segment``, which draws from the user's own streams.
        """
        return SegmentRun()

    @override
    def build_output(self, predictions: Sequence[BatchPrediction]) -> Any:
        return [case.prediction for case in self._cases]

    @override
    def inspect_training_batch(self, batch: Batch, check: Callable[[BatchPrediction], None]) -> None:
        self.with_cases(batch)
        for prediction in self._predictions():
            check(prediction)

    @override
    def find_candidate_layers(self, batch: Batch) -> dict[str, float]:
        survey = LayerSurvey()
        hooks = {}
        for full_name, layer in self._model.module.named_modules():
            name = strip_compile_prefix(full_name)
            if name and has_forward(layer) and not is_compiled_wrapper(layer):
                hooks[name] = partial(survey.note, name)
        self._call(hooks)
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
        summed = SummedJacobians(self._call, self._cases, layers, channel_axes)
        by_layer = {}
        if layers:
            by_layer = summed.compute({name: metric for name, metric in metrics.items() if turns[name].any()})
        for rows in group_alike_rows(self._cases):
            of_rows = {}
            for layer, by_metric in by_layer.items():
                of_rows[layer] = {name: jacobians[rows][turns[name][rows]] for name, jacobians in by_metric.items()}
            logit_map = stack_maps([case.logit_map for case in self._cases[rows] if case.logit_map is not None])
            yield rows, Jacobians(of_rows, logit_map, summed.magnitudes)

    @override
    def read_images(self, batch: Batch) -> Iterator[Tensor]:
        return (case.image for case in self._cases if case.image is not None)

    @cached_property
    def _seeds(self) -> Iterator[int]:
        """A seed for each batch, so that our runs leave the user's random streams alone and repeat no draws."""
        return count(RandomState.now().as_seed(self._model.host.name))

    @property
    def _cases(self) -> list[StatedCase]:
        assert self._latest is not None
        return self._latest.batch.cases or []

    @property
    def _call(self) -> SegmentCall:
        assert self._latest is not None
        return self._latest.call

    def _segment(self, batch: StatedBatch, step_run: SegmentRun | None) -> SegmentedBatch:
        """Give the batch its cases: those that the step returned if it did, and else those of ``segment``."""
        draws: int | RandomState | None = next(self._seeds) if step_run is None else step_run.draws
        call = SegmentCall(self._model, self._settings, batch.values, draws)
        if step_run is not None and (cases := self._cases_of_step(step_run, call)) is not None:
            run = step_run
        else:
            run = SegmentRun()
            if draws is None and self._trials:  # a real prediction, whose draws the perturbed runs must repeat
                draws = RandomState.now(find_devices(self._model.module))
            cases = call(self._summing_hooks(run))
        batch.set_cases(self._as_calibrated(cases))
        return SegmentedBatch(batch, run, replace(call, draws=draws))

    def _summing_hooks(self, run: SegmentRun) -> dict[str, Hook]:
        """Make hooks that note in ``run`` the output of each layer that will be perturbed, summed over space."""

        def note(name: str, layer: nn.Module, args: tuple[Any, ...], output: Any) -> None:
            run.layer_sums.setdefault(name, []).append(sum_over_space(output, self._trials[name].channel_axis))

        return {name: partial(note, name) for name in self._trials}

    def _cases_of_step(self, run: SegmentRun, call: SegmentCall) -> list[StatedCase] | None:
        """Return what ``predict_step`` returned, if that spares a call of ``segment``."""
        predictions = as_predictions(run.output)
        if predictions is None:
            return None
        cases = read_cases(predictions, self._settings, PREDICT_STEP)
        if not self._has_compared_step:
            check_agreement(cases, call(), is_half="16" in self._model.host.precision)
            self._has_compared_step = True
        has_features = all(_count_rows(run, layer) == len(cases) for layer in self._recipe.summed_layers)
        has_run_each_layer = run.layer_sums.keys() == self._trials.keys()
        return cases if has_features and has_run_each_layer else None

    def _as_calibrated(self, cases: list[StatedCase]) -> list[StatedCase]:
        """Refuse cases that bring other parts than the first did, or than the calibration's."""
        recipe = self._recipe
        recipe.parts = recipe.parts or cases[0].parts
        recipe.has_logits = recipe.parts.logit_channels > 0
        for case in cases:
            parts = case.parts
            if not recipe.parts.suits(parts):
                raise ValueError(
                    f"segment= gave a Prediction with {parts.describe()}, after others with {recipe.parts.describe()}, "
                    "so they cannot be compared. Give every case the same parts, in the calibration and after it."
                )
            recipe.is_post_processed |= case.logit_map is not None and case.mask is not case.logit_map
        if not recipe.has_logits and (self._settings.needs_network or self._wanted.is_training or self._wanted.curves):
            raise ValueError(
                "segment= gives masks alone, which have no logits to perturb. Give each Prediction its logits= or "
                "probabilities=; or leave layer and response out, and call neither fit_directions nor sweep."
            )
        if self._wanted.curves and not self._trials:
            return [_use_logits_as_mask(case, self._settings) for case in cases]
        return cases

    def _predictions(self) -> Iterator[StatedPrediction]:
        """Yield the batch's cases in groups that can be stacked."""
        assert self._latest is not None
        batch = self._latest.batch
        groups = list(group_alike_rows(self._cases))
        perturbations = BatchPerturbations(self._call, self._cases, self._trials, keeps_passes=len(groups) > 1)
        layer_sums = self._layer_sums(self._latest.run, perturbations)
        for rows in groups:
            cases = self._cases[rows]
            logit_maps = [case.logit_map for case in cases if case.logit_map is not None]
            logit_map = stack_maps(logit_maps) if logit_maps else None
            is_direct = cases[0].mask is cases[0].logit_map
            mask = logit_map if logit_map is not None and is_direct else stack_maps([case.mask for case in cases])
            own_sums = {layer: sums[rows] for layer, sums in layer_sums.items()}
            reruns = PerturbedSegmentRuns(perturbations, rows)
            yield StatedPrediction(
                mask,
                logit_map,
                is_direct,
                own_sums,
                stack_members(cases),
                batch=batch,
                rows=rows,
                reruns=reruns,
                cases=cases,
            )

    def _layer_sums(self, run: SegmentRun, perturbations: BatchPerturbations) -> dict[str, Tensor]:
        """Return the features by which cases are compared, for the layers that give each case one row."""
        cases = len(self._cases)
        for layer in self._trials:
            if layer not in run.layer_sums:
                raise ValueError(describe_unseen_layer(layer))
        if self._is_first_batch and not self._wanted.is_training:
            layers = [layer for layer in self._trials if _count_rows(run, layer) == cases]
            self._recipe.summed_layers = [layer for layer in layers if perturbations.has_row_per_case(layer)]
        self._is_first_batch = False
        sums = {}
        for layer in self._trials.keys() & set(self._recipe.summed_layers):
            rows = torch.cat(run.layer_sums[layer])
            if cases > 1 and len(rows) != cases:
                raise ValueError(
                    f"The layer {layer!r} gave one row for each case at first, and now {len(rows)} rows for {cases} "
                    "cases, so its features cannot be told by case. Use a loader with batch_size=1, or a layer that "
                    "runs once for each case."
                )
            sums[layer] = rows if cases > 1 else rows.sum(0, keepdim=True)
        return sums


def _count_rows(run: SegmentRun, layer: str) -> int:
    return sum(map(len, run.layer_sums.get(layer, [])))


def _use_logits_as_mask(case: StatedCase, settings: Settings) -> StatedCase:
    """Let a case's logits stand for its mask, as the exact responses at the logits need. The two must agree."""
    assert isinstance(case.logit_map, LogitMap)
    if case.mask is not case.logit_map:
        for region in settings.regions:
            if not torch.equal(case.mask.mask(region), case.logit_map.mask(case.logit_map.region(region))):
                raise ValueError(CANNOT_PERTURB_LOGITS)
    return replace(case, mask=case.logit_map)
