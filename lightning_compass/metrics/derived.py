"""A number computed from the other metrics."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

_STEP = 0.25
_SHARED_FLOOR, _LEAST_FLOOR = 0.05, 1e-6


class Derived:
    """A function of the other metrics, calibrated as a metric in its own right.

    Where it is undefined for the estimates, as with 0/0, the estimate is NaN and the interval is the whole range.

    Args:
        function: Its parameters name the other metrics. It gets one case's values, as scalar tensors. In a
            `Calibrator`, further parameters may name numeric columns of the table.
        unit: The unit of the result.
        limits: The least and greatest value that it can have. Estimates and bounds are cut to them.

    >>> Derived(lambda ed, es: 100 * (1 - es / ed), unit="%", limits=(0, 100)).inputs(["ed", "es"])
    ['ed', 'es']
    """

    name = "derived"

    def __init__(
        self, function: Callable[..., Any], *, unit: str = "", limits: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        if not callable(function):
            raise TypeError(f"Derived takes a function of the other metrics, not {function!r}.")
        if len(limits) != 2 or not limits[0] < limits[1]:
            raise ValueError(f"limits={limits!r} must be (least, greatest).")
        self.function, self.unit, self.limits = function, unit, (float(limits[0]), float(limits[1]))

    def inputs(self, known: Collection[str]) -> list[str]:
        """The metrics that it reads, among those ``known``."""
        names = [name for name in inspect.signature(self.function).parameters if name in known]
        if not names:
            raise self.misnamed(known)
        return names

    def columns(self, known: Collection[str]) -> list[str]:
        """Its other parameters that have no default. They name columns of the table."""
        parameters = inspect.signature(self.function).parameters.values()
        return [each.name for each in parameters if each.name not in known and each.default is each.empty]

    def misnamed(self, known: Collection[str]) -> ValueError:
        return ValueError(
            f"The parameters of a Derived function must name other metrics, {list(known)}, but they are "
            f"{list(inspect.signature(self.function).parameters)}. Rename them, or the keys of metric=."
        )

    def values(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """One value a case, NaN where the function has none."""
        cases = [dict(zip(inputs, values, strict=True)) for values in zip(*inputs.values(), strict=True)]
        return torch.tensor([self._of_case(case) for case in cases], dtype=torch.float64)

    def spreads(
        self, estimates: Mapping[str, Tensor], moves: Mapping[str, tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """How far it falls and rises when each input moves by its own spreads. The moves add as independent ones."""
        centre = self.values(estimates)
        falls, rises = torch.zeros_like(centre), torch.zeros_like(centre)
        for name, (down, up) in moves.items():
            # A short step, scaled up, stays clear of a zero denominator.
            ends = [self.values({**estimates, name: estimates[name] + _STEP * move}) for move in (-down, up)]
            changes = ((torch.stack(ends) - centre) / _STEP).nan_to_num(0, 0, 0)
            falls += changes.amin(0).clamp(max=0).square()
            rises += changes.amax(0).clamp(min=0).square()
        falls, rises = falls.sqrt(), rises.sqrt()
        floor = _SHARED_FLOOR * (falls + rises) + _LEAST_FLOOR * centre.nan_to_num(0, 0, 0).abs().clamp(min=1)
        return falls + floor, rises + floor

    def identity(self, known: Collection[str]) -> dict[str, Any]:
        """A function is known by what it does, at a few scales."""
        names = sorted(self.inputs(known) + self.columns(known))
        scales = torch.tensor([0.7, 13.0, 170.0, 2300.0, 41000.0], dtype=torch.float64)
        trials = {name: torch.cat([scales / (1.3 + index), scales * (1.1 + index)]) for index, name in enumerate(names)}
        behaviour = [f"{each:.5g}" for each in self.values(trials).tolist()]
        return {"kind": "derived", "unit": self.unit, "limits": repr(self.limits), "of": names, "behaviour": behaviour}

    def _of_case(self, inputs: Mapping[str, Tensor]) -> float:
        try:
            return float(self.function(**{name: each.clone() for name, each in inputs.items()}))
        except (ArithmeticError, ValueError):
            return math.nan
