"""The response curve ``m(b)``: a batch's metric after ``b`` times a direction has been added to the logits or a layer.

A `Curve` evaluates ``m`` for all cases of a batch at once, each at a step ``b`` of its own. The subclasses differ in
how much must run again for a new step:

- `LogitCurve` (COMPASS-L) only binarises the same logits at another threshold.
- `LayerCurve` (COMPASS-J) runs the network from the perturbed layer on.
- `PipelineCurve` also repeats the step's post-processing, after either kind of perturbation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.counting import round_down
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.size import Size


@dataclass
class CurveStart:
    """What is known of a curve before anything is perturbed.

    Attributes:
        estimate: Each case's ``m(0)``.
        lowest: The least value that each case's metric can have.
        highest: The greatest such value.
        scale: A typical step, which all cases share. Grids of steps are multiples of it.
        is_whole: Whether the metric takes only whole numbers.
    """

    estimate: Tensor
    lowest: Tensor
    highest: Tensor
    scale: float
    is_whole: bool = False


class Curve(ABC):
    """One metric's ``m(b)`` for the cases of a batch, with the attributes of its `CurveStart`.

    Steps and values are float64 tensors on the CPU, with the shape ``(cases,)``.
    """

    def __init__(self, start: CurveStart) -> None:
        self.estimate = start.estimate
        self.lowest = start.lowest
        self.highest = start.highest
        self.scale = start.scale
        self.is_whole = start.is_whole
        self._values_by_step: dict[float, Tensor] = {}

    @abstractmethod
    def _evaluate(self, steps: Tensor) -> Tensor:
        """Measure the perturbed masks. The value is NaN for a mask that has none."""

    def at(self, steps: Tensor) -> Tensor:
        """Evaluate each case at its own step.

        A step may leave a mask that has no value, such as an empty one for a mean intensity. The curve has then
        reached the end of the metric's range on that side.
        """
        values = self._evaluate(steps)
        has_run_out = values.isnan() & (steps != 0)
        range_end = torch.where(steps < 0, self.lowest, self.highest)
        return torch.where(has_run_out, range_end, values)

    def at_all(self, step: float) -> Tensor:
        """Evaluate all cases at one step. The result is cached, since grids of steps are visited repeatedly."""
        if step == 0:
            return self.estimate
        if step not in self._values_by_step:
            self._values_by_step[step] = self.at(torch.full_like(self.estimate, step))
        return self._values_by_step[step]

    @property
    def is_exact(self) -> bool:
        """Whether the curve is known to rise throughout, and its scores have a closed form."""
        return False

    def compute_exact_scores(self, truth: Tensor) -> Tensor | None:
        """Return the size of the smallest step that reaches each truth, or ``None`` unless the curve `is_exact`."""
        return None

    def shortfall(self, truth: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the function whose root the search for a score looks for.

        Returns:
            How far each case's step falls short of its truth, and whether it reaches the truth.
        """
        values = self.at(steps) if steps.any() else self.estimate
        towards_truth = torch.where(truth > self.estimate, 1, -1)
        remaining = towards_truth * (truth - values)
        return remaining, remaining <= 0


class PipelineCurve(Curve):
    """The curve of a mask that is post-processed. ``measure`` runs the user's whole step at the given steps."""

    def __init__(self, start: CurveStart, measure: Callable[[Tensor], Tensor]) -> None:
        super().__init__(start)
        self._measure = measure

    @override
    def _evaluate(self, steps: Tensor) -> Tensor:
        return self._measure(steps) if steps.any() else self.estimate


class DirectCurve(Curve):
    """The curve of a mask that is just its binarised logits, so that only the perturbed logits are needed."""

    def __init__(self, start: CurveStart, metric: MaskMetric, logits: Tensor, grid: Grid) -> None:
        super().__init__(start)
        self._metric = metric
        self._logits = logits
        self._grid = grid

    @abstractmethod
    def logits_at(self, steps: Tensor) -> Tensor:
        """Return the logits ``(cases, channels, *spatial)`` with each case perturbed by its step."""

    @override
    def _evaluate(self, steps: Tensor) -> Tensor:
        return self._metric.measure_logits(self.logits_at(steps), self._grid)

    @override
    def shortfall(self, truth: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """For a size, measure the shortfall in logits, at the pixel whose flip would bring the size to the truth.

        A size changes in jumps and can flood the image, which would mislead a secant search. The margin of that
        deciding pixel is nearly linear in the step.
        """
        if not isinstance(self._metric, Size):
            return super().shortfall(truth, steps)
        must_grow = truth > self.estimate
        margin = self._metric.regions[0].margin(self.logits_at(steps))
        deciding_margin = self._metric.deciding_margin(margin, self._grid, truth, must_grow)
        remaining = torch.where(must_grow, -deciding_margin, deciding_margin)
        is_in_mask = deciding_margin > 0
        return remaining, is_in_mask == must_grow


class LogitCurve(DirectCurve):
    """COMPASS-L: the step is added to the logits of the metric's first region.

    That raises every pixel's margin by the step. So a size can only grow with it, and the step that reaches a truth is
    read off the deciding pixel's margin, with no search.
    """

    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        if not steps.any():
            return self._logits
        return self._metric.regions[0].perturbed(self._logits, steps)

    @override
    def _evaluate(self, steps: Tensor) -> Tensor:
        return measure_perturbed(self._metric, self._logits, self._grid, steps)

    @property
    @override
    def is_exact(self) -> bool:
        return isinstance(self._metric, Size)

    @override
    def compute_exact_scores(self, truth: Tensor) -> Tensor | None:
        if not self.is_exact:
            return None
        steps, _ = self.shortfall(truth, torch.zeros_like(truth))
        # A pixel joins the mask only once its margin is above zero, so growing takes the next float.
        steps = torch.where(truth > self.estimate, steps.nextafter(steps.new_tensor(torch.inf)), steps)
        return steps.masked_fill(truth == self.estimate, 0).clamp(min=0)


class LayerCurve(DirectCurve):
    """COMPASS-J: ``run`` returns the network's logits with a layer's output perturbed by each case's step."""

    def __init__(
        self, start: CurveStart, metric: MaskMetric, logits: Tensor, grid: Grid, run: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(start, metric, logits, grid)
        self._run = run

    @override
    def logits_at(self, steps: Tensor) -> Tensor:
        return self._run(steps) if steps.any() else self._logits


def measure_perturbed(metric: MaskMetric, logits: Tensor, grid: Grid, steps: Tensor) -> Tensor:
    """Measure the metric with each case's step added to the logits of its first region."""
    region = metric.regions[0]
    if len(metric.regions) > 1:  # under a softmax the other regions change too
        if steps.any():
            logits = region.perturbed(logits, steps)
        return metric.measure_logits(logits, grid)

    # Adding a step to the margin is the same as lowering the threshold, which needs no copy of the logits.
    thresholds = round_down(-steps, logits.dtype).to(logits.device)
    spatial_ones = [1] * (logits.ndim - 2)
    return metric.probe([region.margin(logits) > thresholds.view(-1, *spatial_ones)], grid)
