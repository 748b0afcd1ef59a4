"""Computing a metric from the others, such as an ejection fraction from two volumes.

It has no mask to perturb, so its spread is found by moving each of its inputs by that input's own spread.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

_STEP = 0.25
"""An input moves by this share of its spread, and the change is scaled up. That stays clear of a zero denominator."""
_SHARED_FLOOR = 0.05
"""Each side's spread gains this share of both, so that neither is 0."""
_MIN_FLOOR = 1e-6
"""The same as a share of the estimate, for a function that does not move at all."""


class Derived:
    """A function of the other metrics, calibrated as a metric in its own right.

    Where it is undefined for the estimates, as with 0/0, the estimate is NaN and the interval is the whole range. A
    truth that is undefined, or outside the limits, is never covered. Both give a warning. A calibration cannot store
    the function, so give it again after loading.

    Args:
        function: Its parameters name the other metrics. It gets one case's values, as scalar tensors. In a
            `Calibrator`, further parameters may name numeric columns of the table.
        unit: The unit of the result.
        limits: The least and the greatest value that it can have. Estimates and bounds are clipped to them.

    Examples:
        >>> from lightning_compass import Calibrator, Volume
        >>> metrics = {
        ...     "ed": Volume(unit="mL", where={"phase": "ed"}),
        ...     "es": Volume(unit="mL", where={"phase": "es"}),
        ...     "fraction": Derived(lambda ed, es: 100 * (1 - es / ed), unit="%", limits=(0, 100)),
        ... }
        >>> calibrator = Calibrator(metrics, case="patient")
    """

    name = "derived"

    def __init__(
        self, function: Callable[..., Any], *, unit: str = "", limits: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        if not callable(function):
            raise TypeError(f"Derived takes a function of the other metrics, not {function!r}.")
        if len(limits) != 2 or not limits[0] < limits[1]:
            raise ValueError(f"limits={limits!r} must be (least, greatest).")
        self.function = function
        self.unit = unit
        self.limits = (float(limits[0]), float(limits[1]))

    def inputs(self, known: Collection[str]) -> list[str]:
        """List the metrics that it reads, among those ``known``."""
        names = [name for name in inspect.signature(self.function).parameters if name in known]
        if not names:
            raise self.misnamed_error(known)
        return names

    def columns(self, known: Collection[str]) -> list[str]:
        """List its other parameters that have no default. They name columns of the table."""
        columns = []
        for parameter in inspect.signature(self.function).parameters.values():
            if parameter.name not in known and parameter.default is parameter.empty:
                columns.append(parameter.name)
        return columns

    def misnamed_error(self, known: Collection[str]) -> ValueError:
        return ValueError(
            f"The parameters of a Derived function must name other metrics, {list(known)}, but they are "
            f"{list(inspect.signature(self.function).parameters)}. Rename them, or the keys of metric=."
        )

    def values(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Apply the function to each case's inputs. The result is NaN where it has no value."""
        values = []
        for case in zip(*inputs.values(), strict=True):
            values.append(self._measure_case(dict(zip(inputs, case, strict=True))))
        return torch.tensor(values, dtype=torch.float64)

    def spreads(
        self, estimates: Mapping[str, Tensor], input_spreads: Mapping[str, tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Return how far it falls and rises when each input moves by its own spreads, which add in quadrature."""
        centre = self.values(estimates)
        squared_falls = torch.zeros_like(centre)
        squared_rises = torch.zeros_like(centre)
        for name, (down, up) in input_spreads.items():
            lowered = self.values({**estimates, name: estimates[name] - _STEP * down})
            raised = self.values({**estimates, name: estimates[name] + _STEP * up})
            changes = ((torch.stack([lowered, raised]) - centre) / _STEP).nan_to_num(0, 0, 0)
            squared_falls += changes.amin(0).clamp(max=0).square()
            squared_rises += changes.amax(0).clamp(min=0).square()
        falls = squared_falls.sqrt()
        rises = squared_rises.sqrt()
        floor = _SHARED_FLOOR * (falls + rises) + _MIN_FLOOR * centre.nan_to_num(0, 0, 0).abs().clamp(min=1)
        return falls + floor, rises + floor

    def identity(self, known: Collection[str]) -> dict[str, Any]:
        """Describe the metric in plain values. Its function is known by what it does, at a few scales."""
        names = sorted(self.inputs(known) + self.columns(known))
        scales = torch.tensor([0.7, 13.0, 170.0, 2300.0, 41000.0], dtype=torch.float64)
        trials = {name: torch.cat([scales / (1.3 + index), scales * (1.1 + index)]) for index, name in enumerate(names)}
        behaviour = [f"{value:.5g}" for value in self.values(trials).tolist()]
        return {"kind": "derived", "unit": self.unit, "limits": repr(self.limits), "of": names, "behaviour": behaviour}

    def _measure_case(self, inputs: Mapping[str, Tensor]) -> float:
        try:
            return float(self.function(**{name: value.clone() for name, value in inputs.items()}))
        except (ArithmeticError, ValueError):
            return math.nan
