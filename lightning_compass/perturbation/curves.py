"""``m(b)``: a batch's metric after ``b`` times the direction is added to the logits (COMPASS-L) or a layer (-J)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.size import Size
from lightning_compass.network.layers import Perturbation
from lightning_compass.network.tap import MEMORY_BUDGET
from lightning_compass.perturbation.directions import FLOOR_SIDE, PROBE_SHARE, Directions, LogitStatistics
from lightning_compass.perturbation.views import View, views

# With no training pass: a probe of this many logits, less if that would flood the case, and a floor of a box this
# share of the image wide.
_OWN_PROBE, _OWN_PROBE_SHARE, _OWN_FLOOR_SHARE = 3.5, 0.6, 1 / 16
_VALUES_FOR_MEDIAN = 2048


class Curve(ABC):
    """Steps and values are float64 tensors on the CPU, one a case."""

    def __init__(
        self,
        metric: MaskMetric,
        logits: Tensor,
        spacing: Tensor,
        in_view: Callable[[View], Tensor] | None,
        directions: Directions | None,
    ) -> None:
        self.metric, self._spacing, self._in_view, self._directions = metric, spacing, in_view, directions
        self._shape = logits.shape[2:]
        self._known: dict[float, Tensor] = {}
        self.estimate = metric.of_logits(logits, spacing)
        self.lowest, self.highest = metric.value_range(self._shape, spacing)
        self.scale = _OWN_PROBE if directions is None else directions.probe
        """A typical step. It is the same for all cases, and fixed before calibration."""

    @abstractmethod
    def logits_at(self, steps: Tensor) -> Tensor: ...

    def at(self, steps: Tensor) -> Tensor:
        return self.metric.of_logits(self.logits_at(steps), self._spacing)

    def at_all(self, step: float) -> Tensor:
        if step not in self._known:
            self._known[step] = self.at(torch.full_like(self.estimate, step)) if step else self.estimate
        return self._known[step]

    @cached_property
    def at_probe(self) -> list[Tensor]:
        return self._probed()

    def _probed(self) -> list[Tensor]:
        return [self.at_all(-self.scale), self.at_all(self.scale)]

    @cached_property
    def in_views(self) -> list[list[Tensor]]:
        """For each view, the metric of its mask, and of that mask's union and intersection with the prediction."""
        assert self._in_view is not None
        own, found = self.metric.masks(self.logits_at(torch.zeros_like(self.estimate))), []
        for view in views(len(self._shape)):
            other = self.metric.masks(self._in_view(view))
            variants = other, list(map(torch.logical_or, own, other)), list(map(torch.logical_and, own, other))
            found.append([self.metric.measure(masks, self._spacing) for masks in variants])
        return found

    @cached_property
    def floor(self) -> Tensor:
        if self._directions is not None:
            return self._directions.floor * self.metric.small_change(self._shape, self._spacing, FLOOR_SIDE)
        side = math.ceil(_OWN_FLOOR_SHARE * math.prod(self._shape) ** (1 / len(self._shape)) - 1e-9)
        return self.metric.small_change(self._shape, self._spacing, side)

    def exact_scores(self, truth: Tensor) -> Tensor | None:
        """The smallest step that reaches each truth, where `is_exact`."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether the curve is known to rise throughout, and its scores have a closed form."""
        return False

    def shortfall(self, truth: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """How far each step falls short of the truth, and whether it arrives."""
        grows = truth > self.estimate
        if not isinstance(self.metric, Size):
            short = torch.where(grows, 1, -1) * (truth - (self.at(steps) if steps.any() else self.estimate))
            return short, short <= 0
        # A size moves in jumps and floods, but the margin of its deciding pixel is nearly linear in the step.
        margin = self.metric.regions[0].margin(self.logits_at(steps))
        deciding = self.metric.deciding_margin(margin, self._spacing, truth, grows)
        return torch.where(grows, -deciding, deciding), (deciding > 0) == grows


class LogitCurve(Curve):
    def __init__(
        self,
        metric: MaskMetric,
        logits: Tensor,
        spacing: Tensor,
        in_view: Callable[[View], Tensor] | None = None,
        directions: Directions | None = None,
    ) -> None:
        super().__init__(metric, logits, spacing, in_view, directions)
        self._logits = logits
        self._margin = metric.regions[0].margin(logits)

    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        return self.metric.regions[0].shifted(self._logits, steps) if steps.any() else self._logits

    @override
    def at(self, steps: Tensor) -> Tensor:
        if len(self.metric.regions) > 1:
            return super().at(steps)
        # Rounding the cut down makes `margin > cut` exactly `margin + step > 0`.
        cut = (-steps).to(self._margin.dtype)
        cut = torch.where(cut > -steps, cut.nextafter(cut.new_tensor(-torch.inf)), cut)
        mask = self._margin > cut.to(self._margin.device).view(-1, *[1] * len(self._shape))
        return self.metric.measure([mask], self._spacing)

    @override
    def _probed(self) -> list[Tensor]:
        if self._directions is not None:
            return super()._probed()
        probe = (_OWN_PROBE_SHARE * self._magnitudes()).clamp(max=_OWN_PROBE)
        return [self.at(-probe), self.at(probe)]

    @property
    @override
    def is_exact(self) -> bool:
        return isinstance(self.metric, Size)

    @override
    def exact_scores(self, truth: Tensor) -> Tensor | None:
        if not self.is_exact:
            return None
        steps = self.shortfall(truth, torch.zeros_like(truth))[0]
        # A pixel joins the mask only once its margin is above zero, so growing takes the next float.
        steps = torch.where(truth > self.estimate, steps.nextafter(steps.new_tensor(torch.inf)), steps)
        return steps.masked_fill(truth == self.estimate, 0)

    def statistics(self) -> LogitStatistics:
        """This batch's part of the training pass."""
        magnitudes = self._magnitudes()
        moved = torch.stack([self.at(-PROBE_SHARE * magnitudes), self.estimate, self.at(PROBE_SHARE * magnitudes)])
        half_widths = (
            (moved.amax(0) - moved.amin(0)) / 2 / self.metric.small_change(self._shape, self._spacing, FLOOR_SIDE)
        )
        with torch.enable_grad():
            steps = torch.zeros(len(magnitudes), requires_grad=True)
            logits = self.metric.regions[0].shifted(self._logits, steps)
            total = self.metric.surrogate([region.soft_mask(logits) for region in self.metric.regions]).sum()
            (slopes,) = torch.autograd.grad(total, steps)
        return LogitStatistics(float(slopes.double().square().sum()), magnitudes.tolist(), half_widths.tolist())

    def _magnitudes(self) -> Tensor:
        rows = self._margin.flatten(1)
        return rows[:, :: rows.shape[1] // _VALUES_FOR_MEDIAN | 1].abs().median(1).values.cpu().double()


class LayerCurve(Curve):
    """
    Args:
        run: Gives the logits with the layer shifted, or unshifted for ``None``.
        jacobians: Each case's summed Jacobian. With one component the direction is shared up to its sign, on which
            no response depends, so they are not needed.
    """

    def __init__(
        self,
        metric: MaskMetric,
        logits: Tensor,
        spacing: Tensor,
        in_view: Callable[[View], Tensor],
        directions: Directions,
        run: Callable[[Perturbation | None], Tensor],
        jacobians: Tensor | None,
    ) -> None:
        super().__init__(metric, logits, spacing, in_view, directions)
        self._run, self._basis, self._axis = run, directions.components, directions.channel_axis
        self._logits = logits if logits.nbytes <= MEMORY_BUDGET / 4 else None
        self._coordinates = torch.eye(1, len(self._basis), dtype=torch.float64)
        if jacobians is not None:
            projected = jacobians @ self._basis.double().T
            length = projected.norm(dim=1, keepdim=True)
            self._coordinates = torch.where(length > 0, projected / length, self._coordinates)

    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        if not steps.any():
            return self._run(None) if self._logits is None else self._logits
        return self._run(Perturbation(self._basis, (steps[:, None] * self._coordinates).float(), self._axis))
