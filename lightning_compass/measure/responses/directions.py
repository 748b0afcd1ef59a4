"""The metric's sensitive directions in a layer: the paper's Algorithm 1, with the probe and floor of `linear`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_compass.measure.responses.spread_model import SpreadModel

PROBE_SHARE = 0.5
"""The probe moves the logits near the boundary by this share of the logits' median magnitude."""
FLOOR_SHARE = 0.25
"""The floor is this share of the median half-width at the probe."""
FLOOR_SIDE = 4
"""A stored floor is a multiple of the metric's change for a box this wide, so it carries over to any spacing."""

_CANCELLED = 1e4


@dataclass
class Directions:
    """What the training pass learned for one metric.

    Attributes:
        layer: The layer's name, or ``None`` for the logits.
        channel_axis: Where the layer's output has its channels.
        components: Unit rows ``(n_components, channels)``, turned so that they raise the metric on average.
        explained_variance: Each one's share of the summed Jacobians' second moment.
        probe: The step at which the ``linear`` response measures its spread.
        floor: The least spread, in the metric's change for a box four pixels wide.
        cases: How many training cases were used.
        is_plain: ``"auto"`` kept the probe of ``layer=None``, on a floor from the image's size.
        spread_model: What ``"auto"`` learned about the cases whose spread is too small or too large, if anything.
        follows_boundary: With that plain probe, a size has the whole default spread, and so not that floor.
    """

    layer: str | None
    channel_axis: int
    components: Tensor
    explained_variance: Tensor
    probe: float
    floor: float
    cases: int
    is_plain: bool = False
    spread_model: SpreadModel | None = None
    follows_boundary: bool = False


Choice = Mapping[str, Directions]
"""Each metric's directions; empty for the plain logits."""


@dataclass
class LogitStatistics:
    """How one metric answers a shift of the logits, over the training cases."""

    squared_slopes: float = 0.0
    magnitudes: list[float] = field(default_factory=list)
    half_widths: list[float] = field(default_factory=list)

    @staticmethod
    def merged(parts: Sequence["LogitStatistics"]) -> "LogitStatistics":
        return LogitStatistics(
            sum(part.squared_slopes for part in parts),
            [each for part in parts for each in part.magnitudes],
            [each for part in parts for each in part.half_widths],
        )

    def directions(self) -> Directions:
        moved = [each for each in self.half_widths if each > 0]  # empty patches say nothing about the scale
        floor = FLOOR_SHARE * _median(moved) if moved else 1.0
        probe = PROBE_SHARE * _median(self.magnitudes) or 1.0
        return Directions(None, 1, torch.ones(1, 1), torch.ones(1), probe, floor, len(self.magnitudes))


@dataclass
class JacobianMoments:
    """The sum and the uncentred second moment of summed Jacobians, which stream in ``C x C`` memory and add up."""

    total: Tensor
    second: Tensor
    magnitude: float

    @staticmethod
    def of(jacobians: Tensor, magnitude: float) -> "JacobianMoments":
        return JacobianMoments(jacobians.sum(0), jacobians.T @ jacobians, magnitude)

    def __add__(self, other: "JacobianMoments") -> "JacobianMoments":
        return JacobianMoments(
            self.total + other.total, self.second + other.second, max(self.magnitude, other.magnitude)
        )

    def directions(
        self, layer: str, channel_axis: int, n_components: int, logits: LogitStatistics
    ) -> Directions | None:
        """The principal components, or ``None`` if a shift of the layer does nothing."""
        if not self.second.isfinite().all():
            raise ValueError(f"The gradients at the layer {layer!r} are NaN or infinite. Try full precision.")
        variances, vectors = torch.linalg.eigh(self.second)
        variances, vectors = variances.flip(0).clamp(min=0), vectors.flip(1).T[:n_components]
        if variances[0] == 0 or logits.squared_slopes == 0:
            return None
        of_logits = logits.directions()
        # The top eigenvalue is the summed squared slope along the first component, so no second pass is needed to
        # find the step that does to the metric what the probe does at the logits.
        probe = of_logits.probe * float(logits.squared_slopes / variances[0]) ** 0.5
        if probe > _CANCELLED * self.magnitude > 0:  # only rounding gets through, as after an instance norm
            return None
        vectors = vectors * torch.where(vectors @ self.total < 0, -1, 1)[:, None]
        explained = variances[:n_components] / variances.sum()
        return Directions(
            layer, channel_axis, vectors.float(), explained.float(), probe, of_logits.floor, of_logits.cases
        )


def _median(values: Sequence[float]) -> float:
    return float(torch.tensor(values, dtype=torch.float64).median())
