"""Presenting a network's prediction for some rows of a batch in the form that the core measures.

The core asks a `PredictedRows` for an image, a spacing or a truth, and knows nothing of batches. `BatchPrediction`
answers by looking those up in the batch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from typing_extensions import override

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.images import read_image_under
from lightning_compass.model.inputs.spacing import find_prediction_affine, find_prediction_spacing, read_stated_spacing
from lightning_compass.model.network.perturbing import PerturbedRuns, Perturber
from lightning_compass.settings import Settings


@dataclass(kw_only=True)
class BatchPrediction(PredictedRows):
    """The prediction for some rows of a batch, which share a grid.

    Attributes:
        batch: The whole batch.
        rows: Which of its rows these are.
        geometry: The tensor as the step had it, which may carry the mask's affine.
        reruns: The way to run these rows again with a layer perturbed, if there is one.
    """

    batch: Batch
    rows: slice
    geometry: Any = None
    reruns: PerturbedRuns | None = None

    @property
    @override
    def image(self) -> Tensor | None:
        return as_plain_tensor(self.batch.main_tensor)[self.rows]

    @property
    @override
    def image_for_contrast(self) -> Tensor | None:
        # Where the batch does not say which its image is, the likeliest tensor might be the true mask.
        if self.batch.image_path is None:
            return None
        return self.image

    @override
    def read_image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        return read_image_under(metric, self.batch, shape, self.rows)

    @override
    def find_spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        spacing = find_prediction_spacing(metric, self.batch, shape, self.geometry)
        return replace(spacing, axes=spacing.axes[self.rows])

    @override
    def find_affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        case = range(len(self.batch))[self.rows][row]
        return find_prediction_affine(self.batch, case, shape, self.geometry)

    @override
    def make_truth_source(self, settings: Settings) -> TruthSource:
        return self.read_truths(self.batch.target(settings.target), len(self.batch), self.rows)

    @override
    def find_truth_spacing(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None:
        spacing = read_stated_spacing(self.batch.find_holder(target), shape, axes)
        if spacing is None:
            return None
        return spacing[self.rows]

    @override
    def make_network(self, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator]) -> Perturber | None:
        if self.reruns is None:
            return None
        return Perturber(self.reruns, logit_map, calculators, self.is_direct)
