"""Checking that the metrics can read a prediction, and gathering what the predictions of a pass show.

Given cases and the callback's batches both come through here, as `PredictedRows`. For each prediction the caller runs
`PredictionMeasurer.check`, gets a `RowBuilder` from `PredictionMeasurer.make_row_builder`, takes its rows, and then
calls `PredictionMeasurer.note_evidence`.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Rows
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.maps import SIGMOID, LabelMap, LogitMap, count_dims
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.problems import Problem, ProblemError, Unreadable
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_MAX_SOFTMAX_ERROR = 0.05
"""How far from 1 the channels of a softmax may sum, on average over the pixels."""
_NOT_A_SOFTMAX = Problem(
    "The probabilities do not sum to one, so they are not a softmax, yet each pixel is given to the likeliest class. "
    "If the channels are independent, pass activation='sigmoid' to the metric."
)
_LESIONS_IN_SLICES = Problem(
    "lesions= cannot serve slices: with case= and 2D masks, one lesion would be cut into a part for each slice. Give "
    "whole volumes. If each mask is a whole picture of its own, say so with Lesions(Area()), and measure no Volume."
)


class PredictionMeasurer:
    """Checks and measures the predictions of one pass, and keeps the evidence that they leave.

    Attributes:
        settings: What to measure. The first prediction settles the default metric in them.
        choices: The sets of directions under which each prediction is measured. There are several when layers are
            compared.
        wanted: Which fields of the rows the pass needs.
        conventions: The details of measuring on which the calibration's scores rest.
        evidence: What the predictions have shown so far.
    """

    def __init__(
        self, settings: Settings, choices: Sequence[DirectionsByMetric], wanted: WantedFields, conventions: Conventions
    ) -> None:
        self.settings = settings
        self.choices = list(choices)
        self.wanted = wanted
        self.conventions = conventions
        self.evidence = Evidence()
        self._checked_forms: set[tuple[object, ...]] = set()

    def check(self, prediction: PredictedRows) -> None:
        """Pick the default metric, and refuse metrics that cannot read the prediction.

        Predictions of the same type, channels and shape are checked only once.
        """
        mask = prediction.mask
        form = (type(mask), mask.channels, *mask.shape)
        if form in self._checked_forms:
            return
        dims = count_dims(mask.shape)
        if self.settings.has_default_metric and not self._checked_forms:
            self._pick_default_metric(dims)

        self._check_dimensions(mask)
        if self.wanted.lesions:
            self._check_lesions(prediction)
        self._check_classes(mask)
        if _fails_to_sum_to_one(mask) and any(region.is_softmax(mask.channels) for region in self.settings.regions):
            self.evidence.problems.add(_NOT_A_SOFTMAX)
        self.evidence.has_volumes |= dims == 3
        self._checked_forms.add(form)

    def make_row_builder(self, prediction: PredictedRows, fields: Rows, selections: Mapping[str, Tensor]) -> RowBuilder:
        """Return the object that measures a checked prediction on demand.

        Args:
            prediction: The prediction.
            fields: Its rows with the fields that need no measuring, such as their positions and groups.
            selections: For each metric, whether its ``where=`` picks each row.
        """
        return RowBuilder(prediction, self.settings, self.wanted, self.conventions, fields, selections)

    def note_evidence(self, measured: RowBuilder) -> None:
        """Add to the evidence what a prediction showed while it was measured."""
        evidence = self.evidence
        evidence.note_spacings(measured.spacings)
        if self.wanted.lesions and self.settings.lesions is not None:
            evidence.note_spacings(measured.lesion_finder.spacings)
        evidence.problems.update(measured.find_doubts())
        evidence.hints.update(measured.find_hints())
        evidence.predictions += 1
        evidence.members = max(evidence.members, measured.member_count)

    def _pick_default_metric(self, dims: int) -> None:
        """Settle on an area in 2D or a volume in 3D, and file any directions under that metric's name."""
        self.settings = self.settings.with_default_metric(dims)
        self.choices = [
            dict(zip(self.settings.metrics, directions_by_metric.values(), strict=False))
            for directions_by_metric in self.choices
        ]

    def _check_dimensions(self, mask: LogitMap | LabelMap) -> None:
        """Raise if a metric needs another number of spatial axes. A 3D metric may take slices that add up."""
        dims = count_dims(mask.shape)
        for name, metric in self.settings.metrics.items():
            takes_slices = (self.settings.case is not None and metric.adds_up) or self.wanted.is_training
            takes_either = metric.spatial_dims is None or (takes_slices and metric.spatial_dims == 3)
            accepted = (2, 3) if takes_either else (metric.spatial_dims,)
            if dims not in accepted and len(mask.shape) not in accepted:
                raise Unreadable(describe_wrong_dimensions(name, (len(mask.values), mask.channels, *mask.shape)))

    def _check_classes(self, mask: LogitMap | LabelMap) -> None:
        """Raise if the metrics name classes that cannot be found in the mask."""
        is_plain_logits = isinstance(mask, LogitMap) and mask.threshold is None
        if mask.channels > 1 or is_plain_logits:
            for region in self.settings.regions:
                region.channels(mask.channels)  # which raises if the classes do not fit the channels

        is_one_structure = isinstance(mask, LabelMap) and mask.is_binary and mask.values.shape[1] == 1
        if is_one_structure and mask.channels > 2:
            named_classes = {region.classes for region in self.settings.regions}
            if len(named_classes) > 1:
                raise Unreadable(
                    "The prediction is one binary mask, but the metrics name several classes, so it is unclear which "
                    "it holds. Give the label map, or measure one structure."
                )

    def _check_lesions(self, prediction: PredictedRows) -> None:
        """Raise if the masks may be slices, or if the lesions' metrics or ``min_size`` have the wrong dimensions."""
        settings = self.settings
        if settings.lesions is None:
            return
        mask = prediction.mask
        stated = settings.lesions.stated_metrics
        is_flat = len(mask.shape) == 2 or (1 in mask.shape and not prediction.may_be_cropped)
        # Only the user knows whether a patient's pictures are slices. An Area for the lesions says that they are not.
        has_areas = any(isinstance(metric, Area) for metric in stated.values())
        has_volumes = any(isinstance(metric, Volume) for metric in settings.every_metric.values())
        may_be_slices = has_volumes or not has_areas
        if settings.case is not None and is_flat and may_be_slices:
            raise ProblemError(_LESIONS_IN_SLICES)

        metrics = {f"{LESIONS}/{name}": metric for name, metric in stated.items()}
        for name, metric in (metrics | {"min_size": settings.lesions.as_count()}).items():
            if metric.spatial_dims not in (None, count_dims(mask.shape), len(mask.shape)):
                raise ProblemError(describe_wrong_dimensions(name, (len(mask.values), mask.channels, *mask.shape)))


def _fails_to_sum_to_one(mask: LogitMap | LabelMap) -> bool:
    """Return whether the mask is several channels of probabilities, with no threshold, that are not a softmax."""
    if not isinstance(mask, LogitMap) or mask.kind != SIGMOID:
        return False
    if mask.channels == 1 or mask.threshold is not None:
        return False
    sums = mask.values.detach().sum(1, dtype=torch.float32)
    return float((sums - 1).abs().mean()) > _MAX_SOFTMAX_ERROR


def describe_wrong_dimensions(name: str, shape: Sequence[int]) -> Problem:
    """Describe a metric that cannot read a prediction whose ``shape`` is ``(batch, channels, *spatial)``."""
    return Problem(
        f"The metric {name!r} cannot read a prediction with the spatial shape {tuple(shape[2:])}. Area takes two axes, "
        "and so does Perimeter. Surface and Volume take three, and Volume slices with case=. A min_size is an "
        "area in 2D and a volume in 3D.",
        callback=f"The logits have the shape {tuple(shape)}, read as (batch, channels, *spatial). Choose another "
        "metric, or let segment= give each case's mask as (*spatial) and its logits as (channels, *spatial).",
        arrays="A mask is (*spatial), and logits are (channels, *spatial). Choose another metric, or reshape them.",
    )
