"""Everything that is taken from one prediction. Each part is computed once."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_compass.measure.boundaries import EDGE_FACES, FACES, image_on_grid, measure_boundaries
from lightning_compass.measure.features import as_features, logit_marks, mask_marks, summed
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.lesions.finder import LesionFinder
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.planes import find_slice_axis
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.calculators import LogitCalculator, MetricCalculator
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.members import as_label_maps, disagreement
from lightning_compass.measure.responses.spreads import ProbedSpread, SpreadProber
from lightning_compass.measure.rows import Measurement, OutlineScores, Rows
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.overlap import OverlapCounter
from lightning_compass.measure.truths.truth import Beside, Truth, TruthSource
from lightning_compass.metrics.base import MaskMetric, MetricFailed
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.count import ObjectCount
from lightning_compass.metrics.counting import as_labels_if_quicker, count_regions
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size
from lightning_compass.problems import BadCase, Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_IN_MM = Diameter(unit="mm")
_TAKEN_FROM_THE_MASK = (
    "estimates",
    "outliners",
    "_outline_scores",
    "_labels",
    "_boundaries",
    "_shape_floors",
    "lesion_finder",
    "_lesions",
)


@dataclass(frozen=True)
class Wanted:
    """What a pass needs of each row. ``is_training`` forgives what training batches may lack."""

    truth: bool = False
    overlap: bool = False
    spreads: bool = True
    curves: bool = False
    traits: bool = False
    features: bool = True
    jacobians: bool = False
    lesions: bool = False
    groups: bool = True
    shift_key: str | int | None = None
    reads_shift_key: bool = True
    needs_shift_key: bool = False
    is_training: bool = False


class MeasuredPrediction:
    def __init__(
        self,
        prediction: PredictedRows,
        settings: Settings,
        wanted: Wanted,
        conventions: Conventions,
        fields: Rows,
        selections: Mapping[str, Tensor],
    ) -> None:
        self.prediction, self._settings, self._wanted, self._conventions = prediction, settings, wanted, conventions
        self._fields, self._selections = fields, selections
        self._map, self._logit_map = prediction.mask, prediction.logit_map
        if wanted.is_training and isinstance(self._map, LogitMap) and prediction.image is not None:
            self._map = _on_grid_of(self._map, prediction.image)
        self._metrics = {
            name: metric.failing_only_on(
                selections[name] if not wanted.is_training else torch.zeros_like(selections[name])
            )
            for name, metric in settings.metrics.items()
        }
        self._known_spacings: dict[Any, PixelSpacing] = {}
        self.spacings = {name: self._spacing_with_planes(metric) for name, metric in settings.metrics.items()}
        self._calculators = {name: self._calculator(name) for name in settings.metrics}
        self._spreads = None if self._logit_map is None else self._spreads_of(self._logit_map)
        self._network = None if self._spreads is None else self._spreads.network
        self._raw: dict[str, Tensor] = {}

    def at_binarisation(self) -> "MeasuredPrediction | None":
        """The same without the step's post-processing, if that keeps to the scores' grid. The spreads are shared."""
        if self._logit_map is None or self._spreads is None or self._logit_map.shape != self._map.shape:
            return None
        other = copy(self)
        for name in _TAKEN_FROM_THE_MASK:
            vars(other).pop(name, None)
        if self._settings.dice_metrics:  # no other truth depends on the predicted mask
            vars(other).pop("_truths", None)
        other.prediction, other._map = replace(self.prediction, mask=self._logit_map, is_direct=True), self._logit_map
        other._network = other.prediction.network(self._logit_map, self._spreads.calculators)
        return other

    def rows(self, choice: Mapping[str, Directions]) -> Rows:
        spreads, cases = self._spreads, len(self._fields)
        moves = spreads.moves(choice) if spreads is not None and self._wanted.spreads else {}
        unperturbed = {name: each.unperturbed for name, each in moves.items() if each.unperturbed is not None}
        self._raw |= {name: values for name, values in unperturbed.items() if not values.isnan().any()}
        modelled = [name for name in self._calculators if self._wanted.traits or _has_model(choice.get(name))]
        traits = {} if spreads is None else spreads.traits(modelled)
        no_moves, no_traits = ProbedSpread.none(cases), torch.empty(cases, 0, dtype=torch.float64)
        no_disagreement = torch.zeros(2, cases, dtype=torch.float64)
        pixels = torch.full((cases,), math.prod(self._map.shape), dtype=torch.float64)
        may_be_cropped = self.prediction.may_be_cropped
        measurements = {}
        for name, calculator in self._calculators.items():
            own = moves.get(name, no_moves)
            measurements[name] = Measurement(
                self.estimates[name],
                *(calculator.metric.widest_range(calculator.grid) if may_be_cropped else calculator.value_range),
                down=own.down,
                up=own.up,
                floor=own.floor,
                disagreement=self._disagreement.get(name, no_disagreement).T,
                boundary=self._boundaries[name],
                shape_floor=self._shape_floors.get(name, no_moves.floor),
                pixels=pixels,
                extent=pixels * calculator.pixel if isinstance(calculator.metric, Size) else pixels,
                traits=traits.get(name, no_traits),
                is_selected=self._selections[name],
                is_monotone=own.is_monotone,
                truth=self._truths.get(name),
            )
        derived = [name for name in self._settings.derived if name in self.target_keys]
        return replace(
            self._fields,
            features=self._fields.features | (self._features(choice) if self._wanted.features else {}),
            measurements=measurements,
            derived_truths={name: self._reader.measured(name) for name in derived},
            logit_marks=self._logit_marks,
            lacks_logits=torch.full((cases,), spreads is None),
            lacks_contrast=torch.full((cases,), self._image_under_mask is None),
            outlines=self._outline_scores,
            lesions=self._lesions,
        )

    @property
    def members(self) -> int:
        """How many other masks of each case widen its spreads."""
        if not self._conventions.counts_members:
            return 0
        return len(self.prediction.members) or (0 if self._spreads is None else len(self._spreads.votes))

    @property
    def target_keys(self) -> list[Any]:
        return self._reader.names if self._wanted.truth else []

    def curves(self, choice: Mapping[str, Directions]) -> dict[str, Curve]:
        assert self._network is not None
        return self._network.curves(choice, self.estimates)

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        found = dict(self._raw) if self._map is self._logit_map else {}
        with self._naming_the_case("prediction"):
            others = {name: each for name, each in self._calculators.items() if name not in found}
            return found | metric_values(self._map, others)

    @cached_property
    def outliners(self) -> dict[str, Outliner]:
        if not (regions := self._settings.outline_regions):
            return {}
        axes = None if self._conventions.outlines_in_pixels else self._known_axes()
        return {name: Outliner(self.prediction, region, axes) for name, region in regions.items()}

    @cached_property
    def lesion_finder(self) -> LesionFinder:
        return LesionFinder(self.prediction, self._settings, self._spacing_with_planes, self._axes_of_the_image())

    def doubts(self) -> Iterator[Problem]:
        return (each for calculator in self._calculators.values() for each in calculator.metric.doubts(calculator.grid))

    def hints(self) -> set[Problem]:
        return {each for calculator in self._calculators.values() for each in calculator.metric.hints(calculator.grid)}

    @contextmanager
    def _naming_the_case(self, mask: str) -> Iterator[None]:
        try:
            yield
        except MetricFailed as failure:
            names = self._fields.case_ids or self._fields.names
            case = repr(names[failure.row]) if names else f"number {self._fields.position.numbers([failure.row])}"
            message = f"For the {mask} of the case {case}, {failure.problem}. {failure.remedy}"
            raise BadCase(message) from failure.__cause__

    @property
    def _regions(self) -> list[Region]:
        """Each metric's first."""
        return [metric.regions[0] for metric in self._metrics.values()]

    @cached_property
    def _labels(self) -> LogitMap | LabelMap:
        """The mask, in the form that is quickest to read for all the regions."""
        return as_labels_if_quicker(self._map, self._regions)

    @cached_property
    def _image_under_mask(self) -> Tensor | None:
        if not self._conventions.uses_contrast:
            return None
        return image_on_grid(self.prediction.image_for_contrast, self._map)

    @cached_property
    def _boundaries(self) -> dict[str, Tensor]:
        boundaries = measure_boundaries(self._labels, self._regions, self._image_under_mask)
        if self.prediction.may_be_cropped:  # the edge of a box is not the scan's
            for boundary in boundaries:
                boundary[:, EDGE_FACES] = 0
        return dict(zip(self._metrics, boundaries, strict=True))

    @cached_property
    def _shape_floors(self) -> dict[str, Tensor]:
        """They are taken beside scores too, since a calibration may later be asked to do without those."""
        calculators = {
            name: calculator for name, calculator in self._calculators.items() if calculator.metric.has_shape_floor
        }
        pixels = _count_pixels(self._labels, list(calculators.values()))
        return {
            name: calculator.metric.shape_floor(
                self.estimates[name], self._boundaries[name][:, FACES], count, calculator.grid
            )
            for (name, calculator), count in zip(calculators.items(), pixels, strict=True)
        }

    @cached_property
    def _disagreement(self) -> dict[str, Tensor]:
        """Of the members that the user gave, or else of those that the step was seen to average."""
        if not self.members or not self._wanted.spreads:
            return {}
        if self.prediction.members:
            return disagreement(
                self._labels, as_label_maps(self.prediction.members, self._map.channels), self._calculators
            )
        assert self._spreads is not None
        return self._spreads.disagreement_of_votes

    @cached_property
    def _truths(self) -> dict[str, Truth]:
        if not self._wanted.truth:
            return {}

        def predicted(name: str, region: int) -> Tensor:
            return self._map.mask(self._calculators[name].regions_of(self._map)[region])

        needs_overlap = self._wanted.overlap or bool(self._settings.dice_metrics)
        overlaps = OverlapCounter(self._labels, self._regions) if needs_overlap else None
        with self._naming_the_case("true mask"):
            return self._reader.truths(self._metrics, self.spacings, Beside(predicted, overlaps))

    @cached_property
    def _outline_scores(self) -> dict[str, OutlineScores]:
        outline = self._settings.outline
        if outline is None or not self._wanted.truth or self._wanted.is_training:
            return {}
        scores = {}
        for name, region in self._settings.outline_regions.items():
            masks, observed_encodings = self._reader.outline_masks(name, region)
            scores[name] = self.outliners[name].scores(masks, outline.tolerance, observed_encodings)
        return scores

    @cached_property
    def _lesions(self) -> LesionRows | None:
        if self._settings.lesions is None or not self._wanted.lesions:
            return None
        return self.lesion_finder.rows(self._reader if self._wanted.truth else None)

    def _known_axes(self) -> Tensor | None:
        """A metric's spacing, or else the image's if it has one."""
        if stated := [self.spacings[name] for name, metric in self._metrics.items() if metric.is_physical]:
            return stated[0].axes
        return self._axes_of_the_image()

    def _axes_of_the_image(self) -> Tensor | None:
        try:
            return self.prediction.spacing(_IN_MM, self._map.shape).axes
        except ValueError:
            return None

    @cached_property
    def _reader(self) -> TruthSource:
        return replace(self.prediction, mask=self._map).truth_source(self._settings)

    @cached_property
    def _logit_marks(self) -> Tensor:
        may_be_compared = self._wanted.truth or self._settings.case is not None
        if not may_be_compared or (self.prediction.image is None and (self._fields.identity.image == BLANK).all()):
            return self._fields.logit_marks
        return mask_marks(self._map.values) if self._logit_map is None else logit_marks(self._logit_map, self._sums[0])

    def _features(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        layers = [choice[name].layer for name in sorted(choice) if choice[name].layer is not None]
        sums, image = self._sums
        features = {} if self.prediction.image is None else {"image": image}
        if layers and layers[0] in self.prediction.layer_sums:
            features["latent"] = self.prediction.layer_sums[str(layers[0])].cpu()
        else:
            # Summed logits alone say too little about a case, so the image's mean and spread join them.
            features["latent"] = torch.cat([sums, image, as_features(self.estimates)], dim=1)
        if self._wanted.jacobians and self._network is not None:
            jacobians = self._network.jacobians(choice)
            features["jacobian"] = torch.cat([jacobians[name] for name in sorted(jacobians)], dim=1).float()
        return features

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        if self._logit_map is None and self.prediction.image is None:
            nothing = torch.empty(len(self._fields), 0)
            return nothing, nothing
        return summed(self._logit_map, self.prediction.image, self._conventions)

    def _spacing(self, metric: MaskMetric, shape: tuple[int, ...]) -> PixelSpacing:
        key = shape, metric.is_physical, metric.spatial_dims, repr(metric.spacing)
        if key not in self._known_spacings:
            self._known_spacings[key] = self.prediction.spacing(metric, shape)
        return self._known_spacings[key]

    def _spacing_with_planes(self, metric: MaskMetric) -> PixelSpacing:
        """The prediction alone settles the plane of acquisition, for its truth too, since a new case has no truth."""
        shape = self._map.shape
        spacing = self._spacing(metric, shape)
        if not metric.in_plane or len(shape) < 3 or self._conventions.planes_cross_thickest_axis:
            return spacing
        axes = spacing.axes
        if 1 in shape and not self.prediction.may_be_cropped:  # a single slice is its own plane
            return spacing
        if not metric.is_physical and (in_millimetres := self._axes_of_the_image()) is not None:
            axes = in_millimetres
        if axes.shape[2] < 3:
            return spacing
        slice_axes = [
            find_slice_axis(axes[row].numpy(), self.prediction.affine(row, shape)) for row in range(len(axes))
        ]
        return replace(spacing, slice_axes=tuple(slice_axes))

    def _calculator(self, name: str) -> MetricCalculator:
        metric, shape = self._metrics[name], self._map.shape
        image = self.prediction.image_for(metric, shape)
        grid = self.spacings[name].grid
        return MetricCalculator(metric, grid if image is None else replace(grid, image=image), shape)

    def _spreads_of(self, logit_map: LogitMap) -> SpreadProber:
        image, calculators = self.prediction.image, {}
        is_on_image = image is not None and logit_map.shape == image.shape[2:] != self._map.shape
        for name, own in self._calculators.items():
            is_stated = is_on_image and "affine" in self.spacings[name].source
            axes = self._spacing(own.metric, logit_map.shape).axes if is_stated else None
            calculators[name] = LogitCalculator(own.metric, own.grid, own.shape, logit_map, axes)
        return SpreadProber(self.prediction, logit_map, calculators, self._settings, self._conventions)


def metric_values(prediction: LogitMap | LabelMap, calculators: Mapping[str, MetricCalculator]) -> dict[str, Tensor]:
    """The metrics of a prediction, with all sizes counted together."""
    sizes = {name: calculator for name, calculator in calculators.items() if isinstance(calculator.metric, Size)}
    values = {
        name: _metric_value(prediction, calculator) for name, calculator in calculators.items() if name not in sizes
    }
    for (name, calculator), count in zip(sizes.items(), _count_pixels(prediction, list(sizes.values())), strict=True):
        values[name] = count * calculator.pixel
    return values


def _count_pixels(prediction: LogitMap | LabelMap, calculators: list[MetricCalculator]) -> tuple[Tensor, ...]:
    """Those of each ruler's first region."""
    if not calculators:
        return ()
    regions = [calculator.regions_of(prediction)[0] for calculator in calculators]
    if isinstance(prediction, LabelMap):
        return prediction.counts(regions).double().unbind(1)
    return count_regions(prediction, regions)[0].cpu().double().unbind(1)


def _metric_value(prediction: LogitMap | LabelMap, calculator: MetricCalculator) -> Tensor:
    metric = calculator.metric
    if isinstance(metric, ObjectCount) and isinstance(prediction, LabelMap):
        return metric.count_numbers(prediction.values[:, 0])
    if isinstance(metric, BoxedMetric) and isinstance(prediction, LabelMap) and len(prediction.values) == 1:
        return metric.measure_cutout(prediction.cutout(metric.regions[0]), calculator.grid)
    return metric.measure(calculator.masks_of(prediction), calculator.grid)


def _on_grid_of(logit_map: LogitMap, image: Tensor) -> LogitMap:
    """Training masks lie on the image's grid, wherever the step makes its cut."""
    grid = tuple(image.shape[2:] if image.ndim > 3 else image.shape[1:])
    if logit_map.shape == grid or len(logit_map.shape) != len(grid):
        return logit_map
    return replace(logit_map, values=interpolate(logit_map.values, grid), votes=())


def _has_model(directions: Directions | None) -> bool:
    return directions is not None and directions.spread_model is not None
