"""The response on a fixed grid, and the monotonicity check of the paper's Algorithm 2."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_compass.measure.responses.curves import Curve

GRID = torch.tensor([0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 16, 64, 1024, 16384], dtype=torch.float64)
"""Step sizes, in units of the curve's scale."""

# A few pixels that flip back are not worth a warning.
_TOLERANCE = 0.002


@dataclass
class ResponseCurves:
    """One metric of each case, ``values`` of shape ``(cases, steps)``, at the rising, signed ``steps``."""

    steps: Tensor
    values: Tensor
    unit: str

    @property
    def is_monotone(self) -> Tensor:
        """For each case, whether it only rises or only falls, to within 0.2% of its span."""
        return is_monotone(self.values)


def sweep(curve: Curve, grid: Tensor = GRID) -> tuple[Tensor, Tensor]:
    """The signed steps of a grid that starts at 0, and the values there."""
    sizes = curve.scale * grid
    steps = torch.cat([-sizes[1:].flip(0), sizes])
    return steps, torch.stack([curve.at_all(step) for step in steps.tolist()], dim=1)


def turning_points(steps: Tensor, values: Tensor) -> Tensor:
    """The step size up to which each case is seen to be monotone; infinite if it is throughout."""
    middle = len(steps) // 2
    turns_at = torch.full((len(values),), torch.inf, dtype=torch.float64)
    for radius in range(middle, 0, -1):
        turns_at[~is_monotone(values[:, middle - radius : middle + radius + 1])] = steps[middle + radius - 1]
    return turns_at


def is_monotone(values: Tensor) -> Tensor:
    fall = (values.cummax(1).values - values).amax(1)
    rise = (values - values.cummin(1).values).amax(1)
    return torch.minimum(fall, rise) <= _TOLERANCE * (values.amax(1) - values.amin(1))
