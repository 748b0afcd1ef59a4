"""From a batch to its `Rows`, by way of the user's own prediction."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import Identity
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.rows import Place, Rows, selected
from lightning_compass.metrics.size import Size
from lightning_compass.network.layers import find_layer
from lightning_compass.network.tap import Tap, TappedLayer
from lightning_compass.perturbation.directions import Directions
from lightning_compass.state.settings import Settings
from lightning_compass.steps.kinds import KindReader
from lightning_compass.steps.pipeline import Host, Pipeline
from lightning_compass.steps.reading import Prediction
from lightning_compass.steps.recipe import Recipe
from lightning_compass.steps.source import Observer
from lightning_compass.steps.watching import Run

Choice = Mapping[str, Directions]
"""Each metric's directions; empty for the plain logits."""


@dataclass
class Model:
    """A module, with the loop that it runs in."""

    module: nn.Module
    host: Host


def make_observer(
    model: Model, settings: Settings, recipe: Recipe, choices: Sequence[Choice] = (), wanted: Wanted | None = None
) -> Observer:
    wanted = wanted or Wanted()
    regions = [region for metric in settings.metrics.values() for region in metric.regions]
    is_multi_label = any(region.activation == "sigmoid" for region in regions)
    layers = {
        each.layer: TappedLayer(find_layer(model.module, each.layer), each.trial())
        for choice in choices
        for each in choice.values()
        if each.layer is not None
    }
    return Observer(
        Pipeline(model.module, settings.forward, settings.inferer, model.host, recipe),
        Tap(model.module, layers, is_multi_label),
        KindReader(recipe, settings.output, is_multi_label),
        highest_class=max((region.classes or (0,))[-1] for region in regions),
        shifts_by_case=wanted.curves or settings.n_components > 1,
        is_lenient=wanted.is_training,
    )


class Measurer:
    """Lives for one loop, and measures each batch under every one of the ``choices``."""

    def __init__(
        self, model: Model, settings: Settings, recipe: Recipe, choices: Sequence[Choice], wanted: Wanted
    ) -> None:
        self.model, self.settings, self.choices, self.wanted = model, settings, list(choices), wanted
        self.observer = make_observer(model, settings, recipe, choices, wanted)
        self.spacing_sources: dict[str, set[str]] = {}
        self.spacing_ranges: dict[str, Tensor] = {}
        self._checked_shapes: set[tuple[int, ...]] = set()

    def parts(
        self, batch: Batch, place: Place, run: Run, predictions: list[Prediction]
    ) -> Iterator[MeasuredPrediction]:
        """The batch, whole or case by case. Each part is valid until the next is asked for."""
        self.check(predictions[0])
        fields = self._fields(batch, place)
        selections = {name: self._selection(batch, metric.where) for name, metric in self.settings.metrics.items()}
        for observation in self.observer.observations(batch, run, predictions):
            rows = observation.prediction.rows
            own = (
                (fields, selections)
                if rows == slice(0, len(batch))
                else (selected(fields, rows), selected(selections, rows))
            )
            measured = MeasuredPrediction(observation, self.settings, self.wanted, *own)
            self._note_spacing(measured)
            yield measured

    def check(self, prediction: Prediction) -> None:
        """Pick the default metric, and refuse metrics that cannot read the prediction."""
        shape, channels = prediction.map.shape, prediction.map.channels
        if (channels, *shape) in self._checked_shapes:
            return
        dims = 2 if shape[2:] == (1,) else len(shape)
        if self.settings.has_default_metric and not self._checked_shapes:
            self.settings = self.settings.for_dims(dims)
            self.choices = [dict(zip(self.settings.metrics, choice.values(), strict=False)) for choice in self.choices]
        self._checked_shapes.add((channels, *shape))
        takes_slices = self.settings.case is not None or self.wanted.is_training
        for name, metric in self.settings.metrics.items():
            expected = (
                (2, 3)
                if metric.spatial_dims is None or (takes_slices and metric.spatial_dims == 3)
                else (metric.spatial_dims,)
            )
            if dims not in expected and len(shape) not in expected:
                raise ValueError(wrong_dimensions(name, (len(prediction.map.values), channels, *shape)))
            for region in metric.regions if channels > 1 or prediction.map is prediction.scores else ():
                region.channels(channels)
        regions = {region.classes for metric in self.settings.metrics.values() for region in metric.regions}
        if (
            getattr(prediction.map, "is_binary", False)
            and prediction.map.values.shape[1] == 1
            and channels > 2
            and len(regions) > 1
        ):
            raise ValueError(
                "predict_step returns one binary mask, but the metrics name several classes, so it is unclear which "
                "it holds. Return the label map, or measure one structure."
            )

    def counting_pixels(self) -> None:
        """For training patches, which need no spacing."""
        metrics = {
            name: each.as_count() if isinstance(each, Size) else each for name, each in self.settings.metrics.items()
        }
        self.settings = replace(self.settings, metrics=metrics)

    def _fields(self, batch: Batch, place: Place) -> Rows:
        settings, is_training = self.settings, self.wanted.is_training
        has_cases = settings.case is not None and (not is_training or batch.has(settings.case))
        ids = batch.labels(settings.case, "the case") if has_cases and settings.case is not None else None
        group = settings.guarantee.group
        groups = None if group is None or not self.wanted.groups else batch.labels(group, "the group")
        rows = Rows(place, Identity.of(batch, ids), ids, groups, None, {}, {})
        key = settings.shift.key if self.wanted.shift_key is None else self.wanted.shift_key
        if key is not None and self.wanted.reads_shift_key and (self.wanted.needs_shift_key or batch.has(key)):
            purpose = "what the weights are computed from"
            values = batch.field(key, purpose)
            if isinstance(values, Tensor):
                rows.features["key"] = values.as_subclass(Tensor).cpu().double()
            if not isinstance(values, Tensor) or values.numel() == len(batch):
                rows.classes = batch.labels(key, purpose)
        return rows

    def _selection(self, batch: Batch, where: Mapping[str | int, list[str]]) -> Tensor:
        is_selected = torch.ones(len(batch), dtype=torch.bool)
        for key, values in where.items():
            if batch.has(key) or not self.wanted.is_training:
                is_selected &= torch.tensor([each in values for each in batch.labels(key, "what where= selects by")])
        return is_selected

    def _note_spacing(self, measured: MeasuredPrediction) -> None:
        for name, spacing in measured.spacings.items():
            if spacing.source:
                self.spacing_sources.setdefault(name, set()).add(spacing.source)
                seen = torch.cat([self.spacing_ranges.get(name, spacing.values), spacing.values])
                self.spacing_ranges[name] = torch.stack(seen.aminmax(dim=0))


def wrong_dimensions(name: str, shape: Sequence[int]) -> str:
    return (
        f"The metric {name!r} cannot read logits of shape {tuple(shape)}. Area takes (batch, channels, height, width) "
        "and Volume (batch, channels, *three axes), or slices with case=. Choose the other, or pass forward=."
    )
