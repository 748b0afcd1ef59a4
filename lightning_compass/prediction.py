"""The seam: all that is known of a prediction, whether a step made it or a file holds it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from lightning_compass.inputs.batches import Batch
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.network.layers import Perturbation
from lightning_compass.network.names import LayerNames


class ImageChange(Protocol):
    def apply(self, image: Tensor) -> Tensor: ...


class Reruns(Protocol):
    """The same cases again, with something changed."""

    @property
    def names(self) -> LayerNames: ...

    def shifted_scores(self, layer: str, perturbation: Perturbation) -> ScoreMap: ...

    def mask_with_shifted_layer(self, layer: str, perturbation: Perturbation) -> ScoreMap | LabelMap: ...

    def mask_with_shifted_output(self, shift: Callable[[ScoreMap], Tensor]) -> ScoreMap | LabelMap: ...

    def scores_for(self, change: ImageChange) -> ScoreMap: ...

    def scores_with_gradient(self, rows: slice) -> ScoreMap | None:
        """``None`` if these rows must be taken one at a time."""


@dataclass
class Prediction:
    """Some ``rows`` of a ``batch``, which share a grid.

    Attributes:
        mask: What the estimate is taken from.
        scores: What the spreads are taken from. Without them, all cases have one spread.
        geometry: The mask's `PixelSpacing`, or what may carry its affine.
        is_direct: The mask is the scores, or their cut, with no post-processing.
        layer_sums: Each tapped layer's output, summed over space.
        reruns: The way to shift a layer, if there is one.
    """

    batch: Batch
    rows: slice
    mask: ScoreMap | LabelMap
    scores: ScoreMap | None
    geometry: Any = None
    is_direct: bool = True
    layer_sums: dict[str, Tensor] = field(default_factory=dict)
    reruns: Reruns | None = None

    @property
    def image(self) -> Tensor:
        return self.batch.main_tensor[self.rows] if self.rows != slice(0, len(self.batch)) else self.batch.main_tensor
