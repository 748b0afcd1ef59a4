"""Evaluating a response curve on a fixed grid of steps, and checking that it is monotone (the paper's Algorithm 2).

The ``endpoint`` response is valid only as far as a case's curve is monotone, so calibration sweeps its first cases. The
``envelope`` response is taken on the same grid, and `ResponseCurves` shows a sweep to the user.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.measure.responses.curves import Curve

GRID = torch.tensor([0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 16, 64, 1024, 16384], dtype=torch.float64)
"""The step sizes, in units of the curve's scale. They are dense around the probe, and end with a few long strides so
that the envelope can reach a badly missed truth."""

_TOLERANCE = 0.002
"""The share of its span by which a monotone curve may turn back. A few pixels that flip back merit no warning."""


@dataclass
class ResponseCurves:
    """How one metric of each case changes as the network is perturbed towards a smaller and a larger structure.

    `CompassCallback.sweep` returns one for each metric, and `plots.plot_responses` draws it. A case with a steep curve
    is one that the network is unsure of. Check `is_monotone` before you rely on ``response="endpoint"``, whose
    guarantee needs monotone curves.

    Attributes:
        steps: The signed sizes of the perturbation in rising order, as a float64 tensor ``(steps,)``. The middle one is
            0, which leaves the network as it is.
        values: The metric of each case at each step, as a float64 tensor ``(cases, steps)``.
        unit: The metric's unit.

    Examples:
        >>> import torch
        >>> from lightning_compass import ResponseCurves
        >>> steps = torch.tensor([-1.0, 0.0, 1.0])
        >>> values = torch.tensor([[80.0, 100.0, 130.0], [90.0, 100.0, 95.0]])
        >>> ResponseCurves(steps, values, unit="px").is_monotone
        tensor([ True, False])
    """

    steps: Tensor
    values: Tensor
    unit: str

    @property
    def is_monotone(self) -> Tensor:
        """Whether each case's curve only rises or only falls, to within 0.2% of its span, as booleans ``(cases,)``."""
        return is_monotone(self.values)


def sweep(curve: Curve, grid: Tensor = GRID) -> tuple[Tensor, Tensor]:
    """Evaluate a curve at the step sizes of a grid that starts at 0, in both directions.

    Returns:
        The signed steps in rising order, and the values there as ``(cases, steps)``.
    """
    sizes = curve.scale * grid
    steps = torch.cat([-sizes[1:].flip(0), sizes])
    return steps, torch.stack([curve.at_all(step) for step in steps.tolist()], dim=1)


def find_turning_points(steps: Tensor, values: Tensor) -> Tensor:
    """Find the step size up to which each case of a sweep is monotone. It is infinite if the case is so throughout."""
    middle = len(steps) // 2
    turns_at = torch.full((len(values),), torch.inf, dtype=torch.float64)
    for radius in range(middle, 0, -1):  # inwards, so that the smallest window in which a case turns has the last word
        window = values[:, middle - radius : middle + radius + 1]
        turns_at[~is_monotone(window)] = steps[middle + radius - 1]
    return turns_at


def is_monotone(values: Tensor) -> Tensor:
    """Return whether each row of ``values`` only rises or only falls, to within a small share of its span."""
    largest_fall = (values.cummax(1).values - values).amax(1)
    largest_rise = (values - values.cummin(1).values).amax(1)
    return torch.minimum(largest_fall, largest_rise) <= _TOLERANCE * (values.amax(1) - values.amin(1))
