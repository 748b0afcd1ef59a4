"""A network's prediction for some rows of a batch, as the core asks for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from typing_extensions import override

from lightning_compass._tensors import plain
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.images import image_under
from lightning_compass.model.inputs.spacing import prediction_affine, prediction_spacing, stated_spacing
from lightning_compass.model.network.perturbing import PerturbedRuns, Perturber
from lightning_compass.settings import Settings


@dataclass(kw_only=True)
class BatchPrediction(PredictedRows):
    """Some ``rows`` of a ``batch``.

    Attributes:
        geometry: What may carry the mask's affine.
        reruns: The way to shift a layer, if there is one.
    """

    batch: Batch
    rows: slice
    geometry: Any = None
    reruns: PerturbedRuns | None = None

    @property
    @override
    def image(self) -> Tensor | None:
        return plain(self.batch.main_tensor)[self.rows]

    @property
    @override
    def image_for_contrast(self) -> Tensor | None:
        """Where the batch does not say which its image is, the likeliest tensor might be the true mask."""
        return None if self.batch.image_path is None else self.image

    @override
    def image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        return image_under(metric, self.batch, shape, self.rows)

    @override
    def spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        found = prediction_spacing(metric, self.batch, shape, self.geometry)
        return replace(found, axes=found.axes[self.rows])

    @override
    def affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        case = range(len(self.batch))[self.rows][row]
        return prediction_affine(self.batch, case, shape, self.geometry)

    @override
    def truth_source(self, settings: Settings) -> TruthSource:
        return self.read_truths(self.batch.target(settings.target), len(self.batch), self.rows)

    @override
    def spacing_of_truth(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None:
        found = stated_spacing(self.batch.holder_of(target), shape, axes)
        return None if found is None else found[self.rows]

    @override
    def network(self, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator]) -> Perturber | None:
        if self.reruns is None:
            return None
        return Perturber(self.reruns, logit_map, calculators, self.is_direct)
