"""The seam between a source of predictions and the measuring: all that may be asked of some predicted rows.

A network's batch and a user's arrays both stand behind it, so nothing after it knows of either.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.responses.views import View
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.reader import TruthReader
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.settings import Settings


class Network(Protocol):
    """What only the network behind a prediction can tell."""

    def at_layer_probes(self, choice: Choice) -> dict[str, Tensor]:
        """Each metric's values ``(3, cases)``: unshifted, and with its layer moved down and up by the probe."""

    def curves(self, choice: Choice, estimates: Mapping[str, Tensor]) -> dict[str, Curve]: ...

    def logits_in_view(self, view: View) -> LogitMap: ...

    def jacobians(self, choice: Choice) -> dict[str, Tensor]: ...


@dataclass
class PredictedRows(ABC):
    """Some rows that share a grid.

    Attributes:
        mask: What the estimate is taken from.
        scores: What a probe shifts, if there are any.
        is_direct: The mask is the scores, or their cut, with no post-processing.
        layer_sums: Each tapped layer's output, summed over space.
        members: Other label maps of the same cases that the user gave, each ``(cases, 1, *spatial)``.
    """

    mask: LogitMap | LabelMap
    logit_map: LogitMap | None
    is_direct: bool = True
    layer_sums: dict[str, Tensor] = field(default_factory=dict)
    members: tuple[Tensor, ...] = ()

    @property
    @abstractmethod
    def image(self) -> Tensor | None:
        """The network's input for these rows, if it is known."""

    @property
    def image_for_contrast(self) -> Tensor | None:
        """The image that was segmented, if that is certain. It may lie on another grid than the mask."""
        return self.image

    @abstractmethod
    def image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        """What the metric reads under masks of this shape, on the CPU; ``None`` if it reads no image."""

    @abstractmethod
    def spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        """That of a map of this shape; ones if the metric needs none. Raises ``ValueError`` if none is stated."""

    @abstractmethod
    def truth_source(self, settings: Settings) -> TruthSource: ...

    def affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        """That of one row's mask of this shape, if it is known."""
        return None

    @property
    def may_be_cropped(self) -> bool:
        """Whether the mask may be only a box around its content, so that the truth can reach beyond it."""
        return False

    @property
    def is_from_a_file(self) -> bool:
        return False

    def spacing_of_truth(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None:
        """The spacing that the true masks state themselves, if they do."""
        return None

    def network(self, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator]) -> Network | None:
        return None

    def read_truths(self, found: Any, cases: int, rows: slice) -> TruthReader:
        """For truths that come as arrays, with those of ``cases`` rows in all."""
        return TruthReader(found, cases, rows, self, self.mask.channels, self.mask.shape, self.has_open_classes)

    @property
    def has_open_classes(self) -> bool:
        """A map of labels with no scores does not say how many classes there are."""
        return self.logit_map is None and isinstance(self.mask, LabelMap) and self.mask.values.shape[1] == 1
