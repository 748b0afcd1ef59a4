"""Everything that is taken from one prediction. Each part is computed once."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass.inputs.identity import file_names
from lightning_compass.inputs.images import image_under
from lightning_compass.inputs.spacing import PixelSpacing, prediction_spacing
from lightning_compass.inputs.trees import plain
from lightning_compass.inputs.truth import Truth, TruthReader
from lightning_compass.measurement.readers import score_marks
from lightning_compass.measurement.rows import Measurement, Rows
from lightning_compass.metrics.base import MetricFailed
from lightning_compass.metrics.counting import count_regions
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.maps import LOGITS, LabelMap, ScoreMap
from lightning_compass.metrics.size import Size
from lightning_compass.perturbation import jumpy, probing
from lightning_compass.perturbation.curves import Curve
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.ruler import Ruler
from lightning_compass.perturbation.shifting import Shifter
from lightning_compass.perturbation.spread_model import traits_of
from lightning_compass.perturbation.views import views
from lightning_compass.prediction import Prediction
from lightning_compass.state.behaviour import Conventions
from lightning_compass.state.settings import Settings

_VIEW_WEIGHT, _VOTE_WEIGHT = 0.5, 2.0


@dataclass(frozen=True)
class Wanted:
    """What a pass needs of each row. ``is_training`` forgives what training batches may lack."""

    truth: bool = False
    spreads: bool = True
    curves: bool = False
    traits: bool = False
    jacobians: bool = False
    groups: bool = True
    shift_key: str | int | None = None
    reads_shift_key: bool = True
    needs_shift_key: bool = False
    is_training: bool = False


class MeasuredPrediction:
    def __init__(
        self,
        prediction: Prediction,
        settings: Settings,
        wanted: Wanted,
        conventions: Conventions,
        fields: Rows,
        selections: Mapping[str, Tensor],
    ) -> None:
        self.prediction, self._settings, self._wanted, self._conventions = prediction, settings, wanted, conventions
        self._fields, self._selections = fields, selections
        self._map, self._scores = prediction.mask, prediction.scores
        if wanted.is_training and isinstance(self._map, ScoreMap):
            self._map = _on_grid(self._map, prediction.batch.grid)
        self._known_spacings: dict[Any, PixelSpacing] = {}
        self.spacings = {name: self._spacing(name, self._map.shape) for name in settings.metrics}
        self._rulers = {name: self._ruler(name) for name in settings.metrics}
        self._shifter = Shifter(prediction, settings.metrics, self._rulers)
        self._raw: dict[str, Tensor] = {}
        self._traits: dict[str, Tensor] = {}
        self._probes: dict[int, tuple[dict[str, Tensor], dict[str, Tensor]]] = {}

    def at_cut(self) -> "MeasuredPrediction | None":
        """The same without the step's post-processing, if that keeps to the scores' grid. The spreads are shared."""
        if self._scores.shape != self._map.shape:
            return None
        other = copy(self)
        vars(other).pop("estimates", None)
        other.prediction, other._map = replace(self.prediction, mask=self._scores, is_direct=True), self._scores
        other._shifter = Shifter(other.prediction, self._settings.metrics, self._rulers)
        return other

    def rows(self, choice: Mapping[str, Directions]) -> Rows:
        if id(choice) not in self._probes:
            self._probes[id(choice)] = self._probed(choice) if self._wanted.spreads else ({}, {})
        probed, floors = self._probes[id(choice)]
        self._raw |= {name: values[0] for name, values in probed.items() if not values[0].isnan().any()}
        traits = self._traits_for(
            [name for name in self._rulers if self._wanted.traits or _has_model(choice.get(name))]
        )
        measurements = {}
        for name, ruler in self._rulers.items():
            estimate = self.estimates[name]
            values = probed.get(name, estimate.expand(3, -1))
            moves = probing.distances(values) + self._widening.get(name, 0)
            if name in floors:
                moves, floor = moves.mean(0).expand(2, -1), floors[name]
            else:
                floor = probing.floor_of(ruler, choice.get(name)) if name in probed else torch.ones_like(estimate)
            measurements[name] = Measurement(
                estimate,
                *ruler.value_range,
                down=moves[0],
                up=moves[1],
                floor=floor,
                pixels=torch.full_like(estimate, math.prod(ruler.shape)),
                traits=traits.get(name, estimate.new_empty(len(estimate), 0)),
                is_selected=self._selections[name],
                is_monotone=(values[1] - values[0]) * (values[2] - values[0]) <= 0,
                truth=self._truths.get(name),
            )
        derived = [name for name in self._settings.derived if name in self.target_keys]
        return replace(
            self._fields,
            features=self._fields.features | self._features(choice),
            measurements=measurements,
            derived_truths={name: self._reader.measured(name, self.prediction.rows) for name in derived},
            score_marks=self._score_marks,
        )

    @property
    def target_keys(self) -> list[Any]:
        return self._reader.names if self._wanted.truth else []

    def curves(self, choice: Mapping[str, Directions]) -> dict[str, Curve]:
        return self._shifter.curves(choice, self.estimates)

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        found = dict(self._raw) if self._map is self._scores else {}
        with self._naming_the_case("prediction"):
            others = {name: each for name, each in self._rulers.items() if name not in found}
            return found | metric_values(self._map, others)

    def doubts(self) -> Iterator[str]:
        return (each for ruler in self._rulers.values() for each in ruler.metric.doubts(ruler.grid))

    def _probed(self, choice: Mapping[str, Directions]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Each metric's values at its shifts, and the floors of those that jump."""
        at_layers = {name: each for name, each in choice.items() if each.layer is not None}
        at_logits = {name: each for name, each in choice.items() if each.layer is None}
        steps = probing.logit_probes(self._scores, self._rulers, at_logits, self._conventions.caps_volume_probe)
        values, floors = {}, {}
        for name, ruler in self._rulers.items():
            if not (ruler.metric.has_one_sided_spreads or self._conventions.spreads_all_as_sizes):
                values[name], floors[name] = jumpy.at_shifts(ruler, steps[name])
        smooth = {name: ruler for name, ruler in self._rulers.items() if name not in values and name not in at_layers}
        values |= probing.at_logit_probes(self._scores, smooth, steps)
        return values | self._shifter.at_layer_probes(at_layers), floors

    @contextmanager
    def _naming_the_case(self, mask: str) -> Iterator[None]:
        try:
            yield
        except MetricFailed as failure:
            names = self._fields.case_ids or (file_names(self.prediction.batch) or [])[self.prediction.rows]
            case = repr(names[failure.row]) if names else f"number {int(self._fields.place.item[failure.row])}"
            message = f"For the {mask} of the case {case}, {failure.problem}. {failure.remedy}"
            raise ValueError(message) from failure.__cause__

    @cached_property
    def _widening(self) -> dict[str, Tensor]:
        """What the spreads gain from flipped copies of the image, and from the members of the step's ensemble."""
        scores, parts = self._scores, []
        if not self._wanted.spreads:
            return {}
        votes = [
            each for each in scores.votes if tuple(each.shape[2:]) == scores.shape and len(each) == len(scores.values)
        ]
        if votes:
            channels = [each.shape[1] if each.shape[1] > 1 else self._map.channels for each in votes]
            members = [
                LabelMap(each, count, each.dtype == torch.bool) for each, count in zip(votes, channels, strict=True)
            ]
            parts.append((_VOTE_WEIGHT, probing.disagreement(scores, members, self._rulers)))
        if self._settings.response == "tta":
            image_dims = self.prediction.batch.main_tensor.ndim - 2
            copies = [self._shifter.scores_in_view(view) for view in views(min(len(scores.shape), max(image_dims, 2)))]
            parts.append((_VIEW_WEIGHT, probing.disagreement(scores, copies, self._rulers)))
        return {
            name: torch.stack([weight * each[name] for weight, each in parts]).sum(0) for name in self._rulers if parts
        }

    @cached_property
    def _truths(self) -> dict[str, Truth]:
        if not self._wanted.truth:
            return {}

        def predicted(name: str) -> Tensor:
            return self._map.mask(self._rulers[name].regions_of(self._map)[0])

        with self._naming_the_case("true mask"):
            return self._reader.truths(self._settings.metrics, self.spacings, self.prediction.rows, predicted)

    @cached_property
    def _reader(self) -> TruthReader:
        return TruthReader(self.prediction.batch, self._settings.target, self._map.channels, self._map.shape)

    @cached_property
    def _score_marks(self) -> Tensor:
        may_have_readers = self._wanted.truth or self._settings.case is not None
        return score_marks(self._scores, self._sums[0]) if may_have_readers else self._fields.score_marks

    def _traits_for(self, names: list[str]) -> dict[str, Tensor]:
        if new := [name for name in names if name not in self._traits]:
            found = torch.stack([traits_of(self._scores, self._rulers[name].on_scores.regions[0]) for name in new])
            self._traits |= dict(zip(new, found.cpu().double(), strict=True))
        return {name: self._traits[name] for name in names}

    def _features(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        layers = [choice[name].layer for name in sorted(choice) if choice[name].layer is not None]
        sums, image = self._sums
        features = {"image": image}
        if layers and self.prediction.layer_sums:
            features["latent"] = self.prediction.layer_sums[str(layers[0])].cpu()
        else:
            # Summed logits alone say too little about a case, so the image's mean and spread join them.
            estimates = [self.estimates[name][:, None].float().nan_to_num(0) for name in sorted(self.estimates)]
            features["latent"] = torch.cat([sums, image, *estimates], dim=1)
        if self._wanted.jacobians:
            jacobians = self._shifter.jacobians(choice)
            features["jacobian"] = torch.cat([jacobians[name] for name in sorted(jacobians)], dim=1).float()
        return features

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        """The logits summed over space; and the mean and spread of the image's channels."""
        scores, image = self._scores, plain(self.prediction.batch.main_tensor)[self.prediction.rows]
        axes = tuple(range(2, scores.values.ndim))
        if scores.kind == LOGITS and scores.level is None and scores.values.dtype == torch.float32:
            sums = scores.values.sum(axes)
        else:
            sums = torch.stack([each.sum(axes) for each in scores.chunks()]).sum(0).float()
        has_channels = image.shape[2:] == scores.shape if self._conventions.channels_need_the_grid else image.ndim > 3
        found = torch.cat([sums.to(image.device), image_moments(image, has_channels)], dim=1).cpu().nan_to_num(0, 0, 0)
        return found[:, : sums.shape[1]], found[:, sums.shape[1] :]

    def _spacing(self, name: str, shape: tuple[int, ...]) -> PixelSpacing:
        metric = self._settings.metrics[name]
        key = shape, metric.is_physical, metric.spatial_dims, repr(metric.spacing)
        if key not in self._known_spacings:
            found = prediction_spacing(metric, self.prediction.batch, shape, self.prediction.geometry)
            self._known_spacings[key] = replace(found, axes=found.axes[self.prediction.rows])
        return self._known_spacings[key]

    def _ruler(self, name: str) -> Ruler:
        spacing, scores = self.spacings[name], self._scores
        metric, shape = self._settings.metrics[name], self._map.shape
        image = image_under(metric, self.prediction.batch, shape, self.prediction.rows)
        ruler = partial(Ruler, metric, Grid(spacing.axes, image), shape, scores)
        is_on_image = scores.shape == self.prediction.batch.main_tensor.shape[2:] != self._map.shape
        return ruler(self._spacing(name, scores.shape).axes) if is_on_image and "affine" in spacing.source else ruler()


def metric_values(prediction: ScoreMap | LabelMap, rulers: Mapping[str, Ruler]) -> dict[str, Tensor]:
    """The metrics of a prediction, with all sizes counted together."""
    sizes = {name: ruler.metric for name, ruler in rulers.items() if isinstance(ruler.metric, Size)}
    others = {name: ruler for name, ruler in rulers.items() if name not in sizes}
    values = {name: ruler.metric.measure(ruler.masks_of(prediction), ruler.grid) for name, ruler in others.items()}
    if sizes:
        regions = [rulers[name].regions_of(prediction)[0] for name in sizes]
        counts = (
            prediction.counts(regions)
            if isinstance(prediction, LabelMap)
            else count_regions(prediction, regions)[0].cpu()
        )
        for index, (name, metric) in enumerate(sizes.items()):
            values[name] = counts[:, index] * metric.pixel_size(rulers[name].grid)
    return values


def image_moments(image: Tensor, has_channels: bool) -> Tensor:
    """Each channel's mean, and then each one's spread."""
    image = plain(image).reshape(len(image), image.shape[1] if has_channels else 1, -1).float()
    mean = image.mean(2)
    return torch.cat([mean, (image.norm(dim=2).square() / image.shape[2] - mean.square()).clamp(min=0).sqrt()], dim=1)


def _on_grid(scores: ScoreMap, grid: tuple[int, ...]) -> ScoreMap:
    """Training masks lie on the image's grid, wherever the step makes its cut."""
    if scores.shape == grid or len(scores.shape) != len(grid):
        return scores
    return replace(scores, values=interpolate(scores.values, grid), votes=())


def _has_model(directions: Directions | None) -> bool:
    return directions is not None and directions.spread_model is not None
