"""The interface between a source of predictions and the measuring.

A network's batch and a user's arrays or files hold their spacing, image and truths in quite different ways. Each
source therefore implements `PredictedRows`, which is all that the measuring may ask of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.responses.members import View
from lightning_compass.measure.spacing import PixelSpacing
from lightning_compass.measure.truths.reader import TruthReader
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.settings import Settings


class PerturbableNetwork(Protocol):
    """What can only be learned by running the network behind a prediction again."""

    def at_layer_probes(self, directions_by_metric: DirectionsByMetric) -> dict[str, Tensor]:
        """Return each metric's values ``(3, cases)``: unperturbed, and with its layer probed downwards and upwards."""

    def curves(self, directions_by_metric: DirectionsByMetric, estimates: Mapping[str, Tensor]) -> dict[str, Curve]:
        """Return each metric's response curve, which starts at its estimates."""

    def logits_in_view(self, view: View) -> LogitMap:
        """Return the logits for a flipped or translated copy of the image, brought back to the image's own grid."""

    def jacobians(self, directions_by_metric: DirectionsByMetric) -> dict[str, Tensor]:
        """Return each metric's Jacobians at its layer, summed over space, as ``(cases, channels)``."""


@dataclass
class PredictedRows(ABC):
    """The predictions of some rows that share a grid: a part of a batch, or one mask of a given case.

    Attributes:
        mask: What the estimates are taken from: a label map, or logits that are binarised.
        logit_map: The logits or probabilities that a probe perturbs, if there are any.
        is_direct: Whether the mask is just the binarised logits, with no post-processing.
        layer_sums: The output of each layer in use, summed over space.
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
    def read_image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        """Return what the metric reads of the image under masks of this shape, on the CPU, or ``None`` if nothing."""

    @abstractmethod
    def find_spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        """Return the spacing with which the metric measures a map of this shape. It is ones for a metric in pixels.

        Raises:
            ValueError: If the metric needs a spacing and none is stated.
        """

    @abstractmethod
    def make_truth_source(self, settings: Settings) -> TruthSource:
        """Return the reader of these rows' truths."""

    def find_affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        """Return the affine of one row's mask of this shape, if it is known."""
        return None

    @property
    def may_be_cropped(self) -> bool:
        """Whether the mask may be only a box around its content, so that the truth can reach beyond it."""
        return False

    @property
    def is_from_a_file(self) -> bool:
        return False

    def find_truth_spacing(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None:
        """Return the `Grid.axes` that the true masks in ``target`` state themselves, if they do."""
        return None

    def make_network(
        self, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator]
    ) -> PerturbableNetwork | None:
        """Return a way to run the network again for these rows, or ``None`` if there is no network at hand."""
        return None

    def read_truths(self, target: Any, cases: int, rows: slice) -> TruthReader:
        """Make a reader of truths that come as arrays. ``target`` has ``cases`` entries, of which ``rows`` are ours."""
        return TruthReader(target, cases, rows, self, self.mask.channels, self.mask.shape, self.has_open_classes)

    @property
    def has_open_classes(self) -> bool:
        """Whether the number of classes is unknown, as it is for a label map that comes without logits."""
        return self.logit_map is None and isinstance(self.mask, LabelMap) and self.mask.values.shape[1] == 1
