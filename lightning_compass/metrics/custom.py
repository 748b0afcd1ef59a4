"""A user's own metric."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass.metrics.base import MaskMetric, Spacing, Where, checked_where
from lightning_compass.metrics.region import Activation, Classes, Region

_LARGEST_TEST = 4096


class CustomMetric(MaskMetric):
    """Any number taken from one case's mask. It needs no gradient: the direction is the one that grows the region.

    Args:
        function: Takes a boolean mask ``(*spatial)`` on the CPU, which may be empty or full, and returns a number.
            Its name is the metric's name.
        classes: The channel to measure, or several for their union. By default, all but the background.
        unit: The unit of the number.
        limits: The least and greatest value that it can have.
        spacing: Also pass ``function`` the millimetres per pixel along each axis. ``True`` reads them from the
            image's affine or the batch key ``"spacing"``; or give another key, a tuple for all cases, or a function.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for multi-label.
        ignore_index: The mask value of unlabelled pixels. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    >>> def height(mask):
    ...     return mask.any(dim=1).sum()
    >>> CustomMetric(height, unit="px").name
    'height'
    """

    def __init__(
        self,
        function: Callable[..., Any],
        classes: Classes = None,
        *,
        unit: str,
        limits: tuple[float, float] = (0.0, math.inf),
        spacing: bool | Spacing = False,
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"CustomMetric takes a function of the mask, not {function!r}.")
        if len(limits) != 2 or not limits[0] < limits[1]:
            raise ValueError(f"limits={limits!r} must be (least, greatest).")
        name = getattr(function, "__name__", "")
        self.name = name if name.isidentifier() else "custom"
        self.function = function
        self.unit = unit
        self.limits = (float(limits[0]), float(limits[1]))
        self.is_physical = spacing is not False and spacing is not None
        self.spacing = None if isinstance(spacing, bool) else spacing
        self.where = checked_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)

    @override
    def measure(self, masks: Sequence[Tensor], spacing: Tensor) -> Tensor:
        values = [self._of_case(mask, steps) for mask, steps in zip(masks[0].cpu(), spacing, strict=True)]
        for value in values:
            if not (math.isfinite(value) and self.limits[0] <= value <= self.limits[1]):
                raise ValueError(
                    f"The metric {self.name!r} returned {value}, which is not a finite number within its limits "
                    f"{self.limits}. Make it handle empty and full masks, or pass wider limits=."
                )
        return torch.tensor(values, dtype=torch.float64)

    @override
    def identity(self) -> dict[str, Any]:
        # A function is known by what it does: names repeat, and bytecode changes with the Python version.
        behaviour = [self._of_test_mask(dims) for dims in (2, 3)]
        return super().identity() | {"kind": "custom", "limits": repr(self.limits), "behaviour": behaviour}

    def on_test_masks(self, dims: int) -> list[float]:
        """Its values for a blob and a speck, at sizes a tenth apart, which shows a changed size limit. NaN if it
        refuses one."""
        side = round(_LARGEST_TEST ** (1 / dims))
        order, found = torch.arange(side**dims).view((side,) * dims), []
        for size in sorted({round(1.1**power) for power in range(int(math.log(_LARGEST_TEST - 300, 1.1)))}):
            mask = (order < size) | (order == side**dims - 1)
            try:
                found.append(self._of_case(mask, torch.ones(dims, dtype=torch.float64)))
            except Exception:  # the function may serve one shape only
                found.append(math.nan)
        return found

    def _of_case(self, mask: Tensor, spacing: Tensor) -> float:
        return float(self.function(mask, spacing) if self.is_physical else self.function(mask))

    def _of_test_mask(self, dims: int) -> str:
        mask = torch.zeros((16,) * dims, dtype=torch.bool)
        mask[2:9, 3:13] = mask[9:12, 5:8] = mask[14, 1] = True
        if dims == 3:
            mask[..., 11:] = False
        try:
            return f"{self._of_case(mask, torch.tensor([0.5, 0.75, 2.0][:dims], dtype=torch.float64)):.5g}"
        except Exception:  # the function may serve one shape only
            return self.name
