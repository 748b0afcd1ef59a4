"""Measuring one prediction: from its masks, logits and truths to its `Rows`.

A prediction here is a `PredictedRows`: one given mask, or the rows of a batch that share a grid. Start reading at
`RowBuilder.build_rows`, and at ``_measure_metric`` below it, which lists all that is kept of a metric. Most of those
values are cached properties further down. So each is computed only if the pass wants it, and only once however many
sets of directions the prediction is measured under.
"""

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
from lightning_compass.measure.features import (
    compute_logit_marks,
    compute_mask_marks,
    stack_estimates,
    summarise_inputs,
)
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.lesions.finder import LesionFinder
from lightning_compass.measure.lesions.records import LesionRows
from lightning_compass.measure.outlines import Outliner
from lightning_compass.measure.predicted import PerturbableNetwork, PredictedRows
from lightning_compass.measure.responses.calculators import (
    LogitCalculator,
    MetricCalculator,
    count_region_pixels,
    make_region_mask,
    measure_metrics,
)
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import Directions, DirectionsByMetric
from lightning_compass.measure.responses.members import as_label_maps, measure_disagreement
from lightning_compass.measure.responses.spreads import ProbedSpread, SpreadProber
from lightning_compass.measure.rows import MetricRows, OutlineScores, Rows
from lightning_compass.measure.spacing import PixelSpacing, find_slice_axis
from lightning_compass.measure.truths.overlap import OverlapCounter
from lightning_compass.measure.truths.truth import PredictedMasks, Truth, TruthSource
from lightning_compass.metrics.base import MaskMetric, MetricFailed
from lightning_compass.metrics.counting import as_labels_if_quicker
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size
from lightning_compass.problems import BadCase, Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_ANY_METRIC_IN_MM = Diameter(unit="mm")
"""A stand-in with which to ask a prediction for its own spacing: it is physical, and suits any number of axes."""
_CACHED_FROM_THE_MASK = (
    "estimates",
    "outliners",
    "_outline_scores",
    "_quickest_mask",
    "_boundaries",
    "_shape_floors",
    "lesion_finder",
    "_lesions",
)
"""The cached properties of `RowBuilder` that must be computed again when its mask is replaced."""


@dataclass(frozen=True)
class WantedFields:
    """Which fields of the rows a pass needs. The others are not computed.

    Attributes:
        truth: The true values, with the outlines' scores and the lesions' truths.
        overlap: The overlap of each predicted mask with the true one. A `Dice` metric gets it in any case.
        spreads: How far each metric changes at the probe, and how far the members disagree.
        curves: The response curves ``m(b)``, for which the source must be able to run the network again.
        traits: The inputs of a `SpreadModel`, also for metrics that have no such model yet.
        features: The numbers by which cases are compared with each other.
        jacobians: The summed Jacobians, as a further kind of features.
        lesions: Each lesion's numbers, if the settings have ``lesions``.
        groups: Each row's group, if the guarantee is by group.
        shift_key: The batch key to read in place of the `Shift`'s own.
        reads_shift_key: Whether that key is read at all.
        needs_shift_key: Whether a batch that lacks that key is an error.
        is_training: Whether these are training batches, which are forgiven what they may lack.
    """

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


class RowBuilder:
    """Builds the `Rows` of one prediction, computing each ingredient on demand and only once.

    Args:
        prediction: The masks and any logits.
        settings: What to measure.
        wanted: Which fields of the rows to fill in.
        conventions: The details of measuring on which the calibration's scores rest.
        fields: The rows with the fields that need no measuring, such as their positions and groups.
        selections: For each metric, whether its ``where=`` picks each row.

    Attributes:
        spacings: The spacing that each metric is measured with.
    """

    def __init__(
        self,
        prediction: PredictedRows,
        settings: Settings,
        wanted: WantedFields,
        conventions: Conventions,
        fields: Rows,
        selections: Mapping[str, Tensor],
    ) -> None:
        self.prediction = prediction
        self._settings = settings
        self._wanted = wanted
        self._conventions = conventions
        self._fields = fields
        self._selections = selections

        self._logit_map = prediction.logit_map
        self._mask = prediction.mask
        if wanted.is_training and isinstance(self._mask, LogitMap) and prediction.image is not None:
            self._mask = _resize_to_image(self._mask, prediction.image)

        # A user's function may fail on a row whose value is not needed, and no training row's value is.
        self._metrics: dict[str, MaskMetric] = {}
        for name, metric in settings.metrics.items():
            is_needed = torch.zeros_like(selections[name]) if wanted.is_training else selections[name]
            self._metrics[name] = metric.failing_only_on(is_needed)

        self._cached_spacings: dict[Any, PixelSpacing] = {}
        self.spacings = {name: self._find_spacing_and_planes(metric) for name, metric in settings.metrics.items()}
        self._calculators = {name: self._make_calculator(name) for name in settings.metrics}

        self._prober: SpreadProber | None = None
        self._network: PerturbableNetwork | None = None
        if self._logit_map is not None:
            self._prober = self._make_prober(self._logit_map)
            self._network = self._prober.network
        self._unperturbed_values: dict[str, Tensor] = {}

    def build_rows(self, directions_by_metric: DirectionsByMetric) -> Rows:
        """Measure the prediction, and return all that is kept of it.

        Args:
            directions_by_metric: Each metric's directions, which say where and how far it is perturbed. A metric that
                has none gets the plain probe of the logits.
        """
        spreads = self._probe_spreads(directions_by_metric)
        traits = self._measure_traits(directions_by_metric)
        measurements = {}
        for name in self._calculators:
            measurements[name] = self._measure_metric(name, spreads.get(name), traits.get(name))

        derived_names = [name for name in self._settings.derived if name in self.target_keys]
        features = dict(self._fields.features)
        if self._wanted.features:
            features.update(self._compute_features(directions_by_metric))
        row_count = len(self._fields)
        return replace(
            self._fields,
            features=features,
            measurements=measurements,
            derived_truths={name: self._truth_source.read_derived_truth(name) for name in derived_names},
            logit_marks=self._logit_marks,
            lacks_logits=torch.full((row_count,), self._prober is None),
            lacks_contrast=torch.full((row_count,), self._image_under_mask is None),
            outlines=self._outline_scores,
            lesions=self._lesions,
        )

    def _measure_metric(self, name: str, spread: ProbedSpread | None, traits: Tensor | None) -> MetricRows:
        """Gather one metric's numbers. What was not wanted, or needs logits that are lacking, gets a neutral value."""
        row_count = len(self._fields)
        calculator = self._calculators[name]
        if spread is None:
            spread = ProbedSpread.without_logits(row_count)
        if traits is None:
            traits = torch.empty(row_count, 0, dtype=torch.float64)

        may_be_cropped = self.prediction.may_be_cropped
        estimate = self.estimates[name]
        if may_be_cropped:  # the true structure may reach beyond the mask's box
            lowest, highest = calculator.metric.widest_range(calculator.grid)
        else:
            lowest, highest = calculator.value_range
        pixels = torch.full((row_count,), math.prod(self._mask.shape), dtype=torch.float64)
        return MetricRows(
            estimate=estimate,
            lowest=lowest,
            highest=highest,
            down=spread.down,
            up=spread.up,
            floor=spread.floor,
            disagreement=self._disagreement.get(name, torch.zeros(2, row_count, dtype=torch.float64)).T,
            boundary=self._boundaries[name],
            shape_floor=self._shape_floors.get(name, torch.ones(row_count, dtype=torch.float64)),
            pixels=pixels,
            extent=pixels * calculator.pixel_size if isinstance(calculator.metric, Size) else pixels,
            traits=traits,
            is_selected=self._selections[name],
            is_monotone=spread.is_monotone,
            truth=self._truths.get(name),
        )

    def make_curves(self, directions_by_metric: DirectionsByMetric) -> dict[str, Curve]:
        """Return each metric's response curve ``m(b)``. Only a prediction with a network behind it has them."""
        assert self._network is not None
        return self._network.curves(directions_by_metric, self.estimates)

    def copy_at_binarisation(self) -> "RowBuilder | None":
        """Return a copy that measures the binarised logits, without the step's post-processing.

        The copy shares the spreads, which rest on the logits alone. There is none if the prediction has no logits, or
        if the post-processing has changed the grid.
        """
        if self._logit_map is None or self._prober is None or self._logit_map.shape != self._mask.shape:
            return None
        binarised = copy(self)
        for name in _CACHED_FROM_THE_MASK:
            vars(binarised).pop(name, None)
        if self._settings.dice_metrics:  # no other truth depends on the predicted mask
            vars(binarised).pop("_truths", None)
        binarised.prediction = replace(self.prediction, mask=self._logit_map, is_direct=True)
        binarised._mask = self._logit_map
        binarised._network = binarised.prediction.make_network(self._logit_map, self._prober.calculators)
        return binarised

    def find_doubts(self) -> Iterator[Problem]:
        """Yield the reasons why a metric's values on this grid may not be what the user means."""
        for calculator in self._calculators.values():
            yield from calculator.metric.find_doubts(calculator.grid)

    def find_hints(self) -> set[Problem]:
        """Return the doubts that one prediction may raise by chance, and that count only if most do."""
        hints: set[Problem] = set()
        for calculator in self._calculators.values():
            hints.update(calculator.metric.find_hints(calculator.grid))
        return hints

    # The estimates, and the ingredients of their spreads.

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """Each metric of the predicted masks, as ``(rows,)``."""
        known = {}
        if self._mask is self._logit_map:  # probing has measured the unperturbed logits, and here they are the mask
            known = dict(self._unperturbed_values)
        remaining = {name: calculator for name, calculator in self._calculators.items() if name not in known}
        with self._naming_the_case("prediction"):
            return known | measure_metrics(self._mask, remaining)

    @property
    def member_count(self) -> int:
        """How many other masks of each case widen its spreads."""
        if not self._conventions.counts_members:
            return 0
        if self.prediction.members:
            return len(self.prediction.members)
        if self._prober is None:
            return 0
        return len(self._prober.member_maps)

    def _probe_spreads(self, directions_by_metric: DirectionsByMetric) -> dict[str, ProbedSpread]:
        """Probe every metric, and keep its unperturbed value so that `estimates` need not compute it again."""
        if self._prober is None or not self._wanted.spreads:
            return {}
        spreads = self._prober.probe(directions_by_metric)
        for name, spread in spreads.items():
            if spread.unperturbed is not None and not spread.unperturbed.isnan().any():
                self._unperturbed_values[name] = spread.unperturbed
        return spreads

    def _measure_traits(self, directions_by_metric: DirectionsByMetric) -> dict[str, Tensor]:
        """Measure the inputs of the spread models, for the metrics that have one or may get one."""
        if self._prober is None:
            return {}
        names = [
            name
            for name in self._calculators
            if self._wanted.traits or _has_spread_model(directions_by_metric.get(name))
        ]
        return self._prober.measure_traits(names)

    @property
    def _first_regions(self) -> list[Region]:
        return [metric.regions[0] for metric in self._metrics.values()]

    @cached_property
    def _quickest_mask(self) -> LogitMap | LabelMap:
        """The mask, in the form that is quickest to read for all the regions."""
        return as_labels_if_quicker(self._mask, self._first_regions)

    @cached_property
    def _image_under_mask(self) -> Tensor | None:
        """The image from which the contrast is taken, if the contrast is used and the image lies on the mask's grid."""
        if not self._conventions.uses_contrast:
            return None
        return image_on_grid(self.prediction.image_for_contrast, self._mask)

    @cached_property
    def _boundaries(self) -> dict[str, Tensor]:
        """The boundary of each metric's first region, as `measure_boundaries` gives it."""
        boundaries = measure_boundaries(self._quickest_mask, self._first_regions, self._image_under_mask)
        if self.prediction.may_be_cropped:  # the edge of a box is not the scan's
            for boundary in boundaries:
                boundary[:, EDGE_FACES] = 0
        return dict(zip(self._metrics, boundaries, strict=True))

    @cached_property
    def _shape_floors(self) -> dict[str, Tensor]:
        """The floor that a mask alone gives, for each metric that has one.

        It is measured even where there are logits, since a calibration may later be asked to do without those.
        """
        names = [name for name, calculator in self._calculators.items() if calculator.metric.has_shape_floor]
        pixel_counts = count_region_pixels(self._quickest_mask, [self._calculators[name] for name in names])
        floors = {}
        for name, pixels in zip(names, pixel_counts, strict=True):
            calculator = self._calculators[name]
            faces = self._boundaries[name][:, FACES]
            floors[name] = calculator.metric.shape_floor(self.estimates[name], faces, pixels, calculator.grid)
        return floors

    @cached_property
    def _disagreement(self) -> dict[str, Tensor]:
        """How far the members disagree with the prediction on each metric, as ``(2, rows)``.

        The members are those that the user gave, or else the masks that the step was seen to average.
        """
        if not self.member_count or not self._wanted.spreads:
            return {}
        if self.prediction.members:
            members = as_label_maps(self.prediction.members, self._mask.channels)
            return measure_disagreement(self._quickest_mask, members, self._calculators)
        assert self._prober is not None
        return self._prober.disagreement_of_members

    # The truths.

    @property
    def target_keys(self) -> list[Any]:
        """The keys of the truths, if they are wanted and were given as a mapping by metric."""
        return self._truth_source.names if self._wanted.truth else []

    @cached_property
    def _truth_source(self) -> TruthSource:
        return replace(self.prediction, mask=self._mask).make_truth_source(self._settings)

    @cached_property
    def _truths(self) -> dict[str, Truth]:
        """Each metric's true values, if they are wanted."""
        if not self._wanted.truth:
            return {}
        overlaps = None
        if self._wanted.overlap or self._settings.dice_metrics:
            overlaps = OverlapCounter(self._quickest_mask, self._first_regions)
        predicted = PredictedMasks(self._make_region_mask, overlaps)
        with self._naming_the_case("true mask"):
            return self._truth_source.measure_truths(self._metrics, self.spacings, predicted)

    def _make_region_mask(self, name: str, region_index: int) -> Tensor:
        return make_region_mask(self._mask, self._metrics[name].regions[region_index])

    @contextmanager
    def _naming_the_case(self, mask_kind: str) -> Iterator[None]:
        """Turn the failure of a user's metric into a `BadCase` that says on which case and which mask it failed."""
        try:
            yield
        except MetricFailed as failure:
            names = self._fields.case_ids or self._fields.names
            case = repr(names[failure.row]) if names else f"number {self._fields.position.describe_rows([failure.row])}"
            message = f"For the {mask_kind} of the case {case}, {failure.problem}. {failure.remedy}"
            raise BadCase(message) from failure.__cause__

    # Outlines and lesions.

    @cached_property
    def outliners(self) -> dict[str, Outliner]:
        """The `Outliner` of each outlined region, by the region's name."""
        regions = self._settings.outline_regions
        if not regions:
            return {}
        axes = self._find_outline_axes()
        return {name: Outliner(self.prediction, region, axes) for name, region in regions.items()}

    @cached_property
    def _outline_scores(self) -> dict[str, OutlineScores]:
        """The scores of each outlined region, which need true masks."""
        outline = self._settings.outline
        if outline is None or not self._wanted.truth or self._wanted.is_training:
            return {}
        scores = {}
        for name, region in self._settings.outline_regions.items():
            masks, encodings = self._truth_source.read_outline_masks(name, region)
            scores[name] = self.outliners[name].compute_scores(masks, outline.tolerance, encodings)
        return scores

    @cached_property
    def lesion_finder(self) -> LesionFinder:
        return LesionFinder(self.prediction, self._settings, self._find_spacing_and_planes, self._find_image_axes())

    @cached_property
    def _lesions(self) -> LesionRows | None:
        if self._settings.lesions is None or not self._wanted.lesions:
            return None
        return self.lesion_finder.measure(self._truth_source if self._wanted.truth else None)

    # The numbers by which cases are compared and told apart.

    def _compute_features(self, directions_by_metric: DirectionsByMetric) -> dict[str, Tensor]:
        """Compute `Rows.features`. The latent ones come from the first perturbed layer, or else from the logits."""
        layers = [
            directions_by_metric[name].layer
            for name in sorted(directions_by_metric)
            if directions_by_metric[name].layer is not None
        ]
        logit_sums, moments = self._input_summary
        features = {}
        if self.prediction.image is not None:
            features["image"] = moments
        if layers and layers[0] in self.prediction.layer_sums:
            features["latent"] = self.prediction.layer_sums[str(layers[0])].cpu()
        else:
            # Summed logits alone say too little about a case, so the image's moments and the estimates join them.
            features["latent"] = torch.cat([logit_sums, moments, stack_estimates(self.estimates)], dim=1)
        if self._wanted.jacobians and self._network is not None:
            jacobians = self._network.jacobians(directions_by_metric)
            features["jacobian"] = torch.cat([jacobians[name] for name in sorted(jacobians)], dim=1).float()
        return features

    @cached_property
    def _input_summary(self) -> tuple[Tensor, Tensor]:
        """The logits summed over space, and the image's moments. What is absent has no columns."""
        if self._logit_map is None and self.prediction.image is None:
            nothing = torch.empty(len(self._fields), 0)
            return nothing, nothing
        return summarise_inputs(self._logit_map, self.prediction.image, self._conventions)

    @cached_property
    def _logit_marks(self) -> Tensor:
        """The marks that tell two prompts on one image apart. They stay NaN where no such rows would be compared."""
        may_be_compared = self._wanted.truth or self._settings.case is not None
        if not may_be_compared:
            return self._fields.logit_marks
        if self.prediction.image is None and (self._fields.identity.image == BLANK).all():
            return self._fields.logit_marks
        if self._logit_map is None:
            return compute_mask_marks(self._mask.values)
        logit_sums, _ = self._input_summary
        return compute_logit_marks(self._logit_map, logit_sums)

    # The grids that the metrics are measured on.

    def _make_calculator(self, name: str) -> MetricCalculator:
        metric = self._metrics[name]
        image = self.prediction.read_image_for(metric, self._mask.shape)
        grid = self.spacings[name].grid
        if image is not None:
            grid = replace(grid, image=image)
        return MetricCalculator(metric, grid, self._mask.shape)

    def _make_prober(self, logit_map: LogitMap) -> SpreadProber:
        """Make the prober of the logits, which may lie on another grid than the post-processed mask."""
        image = self.prediction.image
        only_logits_match_image = image is not None and logit_map.shape == image.shape[2:] != self._mask.shape
        calculators = {}
        for name, calculator in self._calculators.items():
            # An affine tells the spacing of the image's grid too. Numbers that the user stated are the mask's alone.
            # The word is looked for in the source, so a batch key that has it counts too. Stored scores depend on that.
            logit_axes = None
            if only_logits_match_image and "affine" in self.spacings[name].source:
                logit_axes = self._find_spacing(calculator.metric, logit_map.shape).axes
            calculators[name] = LogitCalculator(
                calculator.metric, calculator.grid, calculator.shape, logit_map, logit_axes
            )
        return SpreadProber(self.prediction, logit_map, calculators, self._settings, self._conventions)

    def _find_spacing(self, metric: MaskMetric, shape: tuple[int, ...]) -> PixelSpacing:
        """Ask the prediction for a spacing, once for all metrics that would get the same answer."""
        key = (shape, metric.is_physical, metric.spatial_dims, repr(metric.spacing))
        if key not in self._cached_spacings:
            self._cached_spacings[key] = self.prediction.find_spacing(metric, shape)
        return self._cached_spacings[key]

    def _find_spacing_and_planes(self, metric: MaskMetric) -> PixelSpacing:
        """Find a metric's spacing and, if it is measured within the slices, each row's plane of acquisition.

        The prediction alone settles the plane, for its truth too, since a new case has no truth.
        """
        shape = self._mask.shape
        spacing = self._find_spacing(metric, shape)
        if not metric.in_plane or len(shape) < 3 or self._conventions.planes_cross_thickest_axis:
            return spacing
        if 1 in shape and not self.prediction.may_be_cropped:  # a single slice is its own plane
            return spacing

        axes = spacing.axes
        if not metric.is_physical:  # a spacing of ones shows no plane
            image_axes = self._find_image_axes()
            if image_axes is not None:
                axes = image_axes
        if axes.shape[2] < 3:
            return spacing
        slice_axes = []
        for row in range(len(axes)):
            slice_axes.append(find_slice_axis(axes[row].numpy(), self.prediction.find_affine(row, shape)))
        return replace(spacing, slice_axes=tuple(slice_axes))

    def _find_outline_axes(self) -> Tensor | None:
        """Return the axes of the first physical metric, or else the image's. ``None`` means outlines in pixels."""
        if self._conventions.outlines_in_pixels:
            return None
        for name, metric in self._metrics.items():
            if metric.is_physical:
                return self.spacings[name].axes
        return self._find_image_axes()

    def _find_image_axes(self) -> Tensor | None:
        """Return the `Grid.axes` in millimetres that the prediction itself states, if it states any."""
        try:
            return self.prediction.find_spacing(_ANY_METRIC_IN_MM, self._mask.shape).axes
        except ValueError:
            return None


def _resize_to_image(logit_map: LogitMap, image: Tensor) -> LogitMap:
    """Resize logits to the image's grid. Training masks lie there, on whatever grid the step binarises."""
    image_shape = tuple(image.shape[2:] if image.ndim > 3 else image.shape[1:])
    if logit_map.shape == image_shape or len(logit_map.shape) != len(image_shape):
        return logit_map
    return replace(logit_map, values=interpolate(logit_map.values, image_shape), member_masks=())


def _has_spread_model(directions: Directions | None) -> bool:
    return directions is not None and directions.spread_model is not None
