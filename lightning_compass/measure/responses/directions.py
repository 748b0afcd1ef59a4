"""Learning in which direction a layer's output should be perturbed to change a metric (the paper's Algorithm 1).

For training case ``i``, let ``J_i`` be the gradient of a soft version of the metric with respect to the layer's
output, summed over space, so that it has one entry for each channel. The directions are the leading eigenvectors of::

    M = sum_i J_i J_i^T

``M`` is not centred, since it is the Jacobians themselves that are projected on the directions. `JacobianMoments`
accumulates it. `LogitStatistics` accumulates what the ``linear`` response needs besides: a probe and a floor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_compass.measure.responses.spread_model import SpreadModel

PROBE_SHARE = 0.5
"""The probe changes the logits near the boundary by this share of their median magnitude, and so follows the scale of
the network's own logits."""
FLOOR_SHARE = 0.25
"""The floor is this share of the training cases' median half-width at the probe. Without a floor, a case that the probe
leaves unchanged would have no interval at any beta."""
FLOOR_SIDE = 4
"""A floor is stored as a multiple of the metric's change for a box this many pixels wide, so it suits any spacing."""

_MAX_PROBE_RATIO = 1e4
"""A layer is refused if its probe would be more than this many times the magnitude of its output. Only rounding then
gets through to the logits, as when an instance norm cancels the perturbation."""


@dataclass
class Directions:
    """Where and how far the network is perturbed for one metric, as learned from the training cases.

    `CompassCallback.directions` holds one for each metric, after ``fit`` or `CompassCallback.fit_directions`. For each
    training case, the gradient of a soft version of the metric with respect to the layer's output is summed over space.
    The directions are the principal components of those vectors. At the logits there is nothing to choose, so there is
    one component, which is 1.

    Attributes:
        layer: The layer's name in ``module.named_modules()``, or ``None`` for the logits.
        channel_axis: The axis of the layer's output that holds its channels.
        components: The directions, as unit rows of a float32 tensor ``(n_components, channels)``. Each has the sign
            that raises the metric on average.
        explained_variance: Each component's share of the summed gradients' second moment, as a float32 tensor
            ``(n_components,)``.
        probe: The size of the perturbation from which the ``"linear"`` response takes a case's spread.
        floor: The least spread, as a multiple of the metric's change for a box four pixels wide.
        cases: How many training cases were used.
        is_plain: Whether ``layer="auto"`` kept the probe of ``layer=None``, on a floor from the image's size. The
            values of ``probe`` and ``floor`` then play no part in the spreads.
        spread_model: The factor on the spreads that ``layer="auto"`` learned for cases whose spread is too small or
            too large, or ``None``.
        follows_boundary: Whether, with that plain probe, an area or a volume has the whole default spread, which
            follows the mask's boundary, in place of the floor from the image's size.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> from torch.utils.data import DataLoader
        >>> from lightning_compass import CompassCallback
        >>> network = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 1, 1))
        >>> images = torch.randn(8, 1, 16, 16)
        >>> loader = DataLoader([{"image": image, "label": image > 0} for image in images], batch_size=4)
        >>> compass = CompassCallback(layer="0")
        >>> compass.fit_directions(network, loader)
        >>> directions = compass.directions["area"]
        >>> directions.layer, tuple(directions.components.shape), directions.cases
        ('0', (1, 4), 8)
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


DirectionsByMetric = Mapping[str, Directions]
"""Each metric's directions, by its name. It is empty with no training pass, and the logits then get the plain probe."""


@dataclass
class LogitStatistics:
    """How one metric responds to a perturbation of the logits, over some training cases.

    Attributes:
        squared_slopes: The sum over the cases of the soft metric's squared derivative with respect to the step.
        magnitudes: Each case's median absolute margin, which is the scale of its logits.
        half_widths: Each case's mean of the metric's fall and rise at its probe, in the unit of `Directions.floor`.
    """

    squared_slopes: float = 0.0
    magnitudes: list[float] = field(default_factory=list)
    half_widths: list[float] = field(default_factory=list)

    @staticmethod
    def merged(parts: Sequence["LogitStatistics"]) -> "LogitStatistics":
        """Combine the statistics of several batches or processes."""
        whole = LogitStatistics(squared_slopes=sum(part.squared_slopes for part in parts))
        for part in parts:
            whole.magnitudes.extend(part.magnitudes)
            whole.half_widths.extend(part.half_widths)
        return whole

    def compute_directions(self) -> Directions:
        """Return the directions for perturbing the logits themselves, with the learned probe and floor."""
        # An empty patch has a half-width of 0, and says nothing about the scale.
        half_widths = [half_width for half_width in self.half_widths if half_width > 0]
        floor = FLOOR_SHARE * _compute_median(half_widths) if half_widths else 1.0
        probe = PROBE_SHARE * _compute_median(self.magnitudes)
        if probe == 0:
            probe = 1.0
        return Directions(
            layer=None,
            channel_axis=1,
            components=torch.ones(1, 1),
            explained_variance=torch.ones(1),
            probe=probe,
            floor=floor,
            cases=len(self.magnitudes),
        )


@dataclass
class JacobianMoments:
    """Running sums of one metric's summed Jacobians ``J_i`` at one layer.

    They take ``channels x channels`` memory however many cases there are, and those of batches or processes add up.

    Attributes:
        total: ``sum_i J_i``, as ``(channels,)``.
        second: ``sum_i J_i J_i^T``, as ``(channels, channels)``.
        magnitude: The largest absolute value seen in the layer's output, by which a probe is judged too large.
    """

    total: Tensor
    second: Tensor
    magnitude: float

    @staticmethod
    def of(jacobians: Tensor, magnitude: float) -> "JacobianMoments":
        """Make the moments of one batch's summed Jacobians, which are ``(cases, channels)``."""
        return JacobianMoments(jacobians.sum(0), jacobians.T @ jacobians, magnitude)

    def __add__(self, other: "JacobianMoments") -> "JacobianMoments":
        return JacobianMoments(
            self.total + other.total, self.second + other.second, max(self.magnitude, other.magnitude)
        )

    def compute_directions(
        self, layer: str, channel_axis: int, n_components: int, logits: LogitStatistics
    ) -> Directions | None:
        """Compute the principal components, and the probe that does at this layer what the logits' probe does there.

        The largest eigenvalue is the summed squared slope of the metric along the first component. So the matching
        probe needs no second pass::

            probe = the logits' probe * sqrt(the logits' squared slopes / the largest eigenvalue)

        Returns:
            The directions, or ``None`` if perturbing the layer does nothing to the metric.
        """
        if not self.second.isfinite().all():
            raise ValueError(f"The gradients at the layer {layer!r} are NaN or infinite. Try full precision.")
        eigenvalues, eigenvectors = torch.linalg.eigh(self.second)  # in rising order
        variances = eigenvalues.flip(0).clamp(min=0)
        components = eigenvectors.flip(1).T[:n_components]
        if variances[0] == 0 or logits.squared_slopes == 0:
            return None

        at_logits = logits.compute_directions()
        probe = at_logits.probe * float(logits.squared_slopes / variances[0]) ** 0.5
        if probe > _MAX_PROBE_RATIO * self.magnitude > 0:
            return None
        signs = torch.where(components @ self.total < 0, -1, 1)  # so that a positive step raises the metric
        return Directions(
            layer=layer,
            channel_axis=channel_axis,
            components=(components * signs[:, None]).float(),
            explained_variance=(variances[:n_components] / variances.sum()).float(),
            probe=probe,
            floor=at_logits.floor,
            cases=at_logits.cases,
        )


def _compute_median(values: Sequence[float]) -> float:
    return float(torch.tensor(values, dtype=torch.float64).median())
