"""``m(b)``: a batch's metric after ``b`` times the direction is added to the logits (COMPASS-L) or a layer (-J)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.counting import rounded_down
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.size import Size


@dataclass
class Start:
    """Where a curve starts: each case's estimate and range, and a typical step that all cases share."""

    estimate: Tensor
    lowest: Tensor
    highest: Tensor
    scale: float
    is_whole: bool = False


class Curve(ABC):
    """Steps and values are float64 tensors on the CPU, one a case."""

    def __init__(self, start: Start) -> None:
        self.estimate, self.lowest, self.highest, self.scale = start.estimate, start.lowest, start.highest, start.scale
        self.is_whole = start.is_whole
        self._known: dict[float, Tensor] = {}

    @abstractmethod
    def _at(self, steps: Tensor) -> Tensor: ...

    def at(self, steps: Tensor) -> Tensor:
        """Where a step leaves a mask that has no value, such as an empty one, the curve has reached its end."""
        values = self._at(steps)
        return torch.where(values.isnan() & (steps != 0), torch.where(steps < 0, self.lowest, self.highest), values)

    def at_all(self, step: float) -> Tensor:
        if step not in self._known:
            self._known[step] = self.at(torch.full_like(self.estimate, step)) if step else self.estimate
        return self._known[step]

    def exact_scores(self, truth: Tensor) -> Tensor | None:
        """The smallest step that reaches each truth, where `is_exact`."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether the curve is known to rise throughout, and its scores have a closed form."""
        return False

    def shortfall(self, truth: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """How far each step falls short of the truth, and whether it arrives."""
        values = self.at(steps) if steps.any() else self.estimate
        short = torch.where(truth > self.estimate, 1, -1) * (truth - values)
        return short, short <= 0


class PipelineCurve(Curve):
    """For a step that post-processes its mask: ``measure`` runs the whole of it at each step."""

    def __init__(self, start: Start, measure: Callable[[Tensor], Tensor]) -> None:
        super().__init__(start)
        self._measure = measure

    @override
    def _at(self, steps: Tensor) -> Tensor:
        return self._measure(steps) if steps.any() else self.estimate


class DirectCurve(Curve):
    """For a prediction that is the cut of its logits."""

    def __init__(self, start: Start, metric: MaskMetric, logits: Tensor, grid: Grid) -> None:
        super().__init__(start)
        self._metric, self._logits, self._grid = metric, logits, grid

    @abstractmethod
    def logits_at(self, steps: Tensor) -> Tensor: ...

    @override
    def _at(self, steps: Tensor) -> Tensor:
        return self._metric.of_logits(self.logits_at(steps), self._grid)

    @override
    def shortfall(self, truth: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(self._metric, Size):
            return super().shortfall(truth, steps)
        # A size moves in jumps and floods, but the margin of its deciding pixel is nearly linear in the step.
        grows, margin = truth > self.estimate, self._metric.regions[0].margin(self.logits_at(steps))
        deciding = self._metric.deciding_margin(margin, self._grid, truth, grows)
        return torch.where(grows, -deciding, deciding), (deciding > 0) == grows


class LogitCurve(DirectCurve):
    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        return self._metric.regions[0].perturbed(self._logits, steps) if steps.any() else self._logits

    @override
    def _at(self, steps: Tensor) -> Tensor:
        return perturbed_value(self._metric, self._logits, self._grid, steps)

    @property
    @override
    def is_exact(self) -> bool:
        return isinstance(self._metric, Size)

    @override
    def exact_scores(self, truth: Tensor) -> Tensor | None:
        if not self.is_exact:
            return None
        steps = self.shortfall(truth, torch.zeros_like(truth))[0]
        # A pixel joins the mask only once its margin is above zero, so growing takes the next float.
        steps = torch.where(truth > self.estimate, steps.nextafter(steps.new_tensor(torch.inf)), steps)
        return steps.masked_fill(truth == self.estimate, 0).clamp(min=0)


class LayerCurve(DirectCurve):
    """``run`` gives the logits with the layer shifted by each case's step."""

    def __init__(
        self, start: Start, metric: MaskMetric, logits: Tensor, grid: Grid, run: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(start, metric, logits, grid)
        self._run = run

    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        return self._run(steps) if steps.any() else self._logits


def perturbed_value(metric: MaskMetric, logits: Tensor, grid: Grid, steps: Tensor) -> Tensor:
    """The metric with each case's step added to its first region's logits."""
    if len(metric.regions) > 1:
        return metric.of_logits(metric.regions[0].perturbed(logits, steps) if steps.any() else logits, grid)
    cuts = rounded_down(-steps, logits.dtype).to(logits.device).view(-1, *[1] * (logits.ndim - 2))
    return metric.probe([metric.regions[0].margin(logits) > cuts], grid)
