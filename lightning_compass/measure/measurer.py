"""From predictions to their `Rows`, whatever their source."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_compass.measure.measurements import Evidence
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Rows
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.maps import SIGMOID, LabelMap, LogitMap, count_dims
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.problems import Problem, ProblemError, Unreadable
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_NOT_A_SOFTMAX = Problem(
    "The probabilities do not sum to one, so they are not a softmax, yet each pixel is given to the likeliest class. "
    "If the channels are independent, pass activation='sigmoid' to the metric."
)
_LESIONS_IN_SLICES = Problem(
    "lesions= cannot serve slices: with case= and 2D masks, one lesion would be cut into a part for each slice. Give "
    "whole volumes. If each mask is a whole picture of its own, say so with Lesions(Area()), and measure no Volume."
)


class Measurer:
    """Lives for one pass, and measures each prediction under every one of the ``choices``."""

    def __init__(self, settings: Settings, choices: Sequence[Choice], wanted: Wanted, conventions: Conventions) -> None:
        self.settings, self.choices, self.wanted, self.conventions = settings, list(choices), wanted, conventions
        self.evidence = Evidence()
        self._checked_forms: set[tuple[object, ...]] = set()

    def check(self, prediction: PredictedRows) -> None:
        """Pick the default metric, and refuse metrics that cannot read the prediction."""
        mask = prediction.mask
        shape, channels = mask.shape, mask.channels
        if (form := (type(mask), channels, *shape)) in self._checked_forms:
            return
        dims = count_dims(shape)
        if self.settings.has_default_metric and not self._checked_forms:
            self.settings = self.settings.for_dims(dims)
            self.choices = [dict(zip(self.settings.metrics, choice.values(), strict=False)) for choice in self.choices]
        for name, metric in self.settings.metrics.items():
            takes_slices = (self.settings.case is not None and metric.adds_up) or self.wanted.is_training
            takes_either = metric.spatial_dims is None or (takes_slices and metric.spatial_dims == 3)
            expected = (2, 3) if takes_either else (metric.spatial_dims,)
            if dims not in expected and len(shape) not in expected:
                raise Unreadable(wrong_dimensions(name, (len(mask.values), channels, *shape)))
        if self.wanted.lesions:
            self._check_lesions(prediction)
        if channels > 1 or (isinstance(mask, LogitMap) and mask.level is None):
            for region in self.settings.regions:
                region.channels(channels)
        is_one_structure = isinstance(mask, LabelMap) and mask.is_binary and mask.values.shape[1] == 1
        if is_one_structure and channels > 2 and len({region.classes for region in self.settings.regions}) > 1:
            raise Unreadable(
                "The prediction is one binary mask, but the metrics name several classes, so it is unclear which it "
                "holds. Give the label map, or measure one structure."
            )
        if _are_not_a_softmax(mask) and any(region.is_softmax(channels) for region in self.settings.regions):
            self.evidence.problems.add(_NOT_A_SOFTMAX)
        self.evidence.has_volumes |= dims == 3
        self._checked_forms.add(form)

    def _check_lesions(self, prediction: PredictedRows) -> None:
        settings, mask = self.settings, prediction.mask
        if settings.lesions is None:
            return
        stated = settings.lesions.stated_metrics
        is_flat = len(mask.shape) == 2 or (1 in mask.shape and not prediction.may_be_cropped)
        # Only the user knows whether a patient's pictures are slices. An Area for the lesions says that they are not.
        has_areas = any(isinstance(metric, Area) for metric in stated.values())
        has_volumes = any(isinstance(metric, Volume) for metric in settings.every_metric.values())
        if settings.case is not None and is_flat and (has_volumes or not has_areas):
            raise ProblemError(_LESIONS_IN_SLICES)
        by_name = {f"{LESIONS}/{name}": metric for name, metric in stated.items()}
        for name, metric in (by_name | {"min_size": settings.lesions.as_count()}).items():
            if metric.spatial_dims not in (None, count_dims(mask.shape), len(mask.shape)):
                raise ProblemError(wrong_dimensions(name, (len(mask.values), mask.channels, *mask.shape)))

    def measure(self, prediction: PredictedRows, fields: Rows, selections: Mapping[str, Tensor]) -> MeasuredPrediction:
        """``fields`` are the rows before measuring, and ``selections`` say which of them each ``where=`` picks."""
        return MeasuredPrediction(prediction, self.settings, self.wanted, self.conventions, fields, selections)

    def note(self, measured: MeasuredPrediction) -> None:
        """Add to the evidence what a prediction showed once it was measured."""
        evidence = self.evidence
        evidence.note_spacings(measured.spacings)
        if self.wanted.lesions and self.settings.lesions is not None:
            evidence.note_spacings(measured.lesion_finder.spacings)
        evidence.problems.update(measured.doubts())
        evidence.hints.update(measured.hints())
        evidence.predictions += 1
        evidence.members = max(evidence.members, measured.members)


def _are_not_a_softmax(mask: LogitMap | LabelMap) -> bool:
    if not isinstance(mask, LogitMap) or mask.kind != SIGMOID or mask.channels == 1 or mask.level is not None:
        return False
    return float((mask.values.detach().sum(1, dtype=torch.float32) - 1).abs().mean()) > 0.05


def wrong_dimensions(name: str, shape: Sequence[int]) -> Problem:
    """``shape`` is ``(batch, channels, *spatial)``."""
    return Problem(
        f"The metric {name!r} cannot read a prediction with the spatial shape {tuple(shape[2:])}. Area takes two axes, "
        "and so does Perimeter. Surface and Volume take three, and Volume slices with case=. A min_size is an "
        "area in 2D and a volume in 3D.",
        callback=f"The logits have the shape {tuple(shape)}, read as (batch, channels, *spatial). Choose another "
        "metric, or let segment= give each case's mask as (*spatial) and its scores as (channels, *spatial).",
        arrays="A mask is (*spatial), and scores are (channels, *spatial). Choose another metric, or reshape them.",
    )
