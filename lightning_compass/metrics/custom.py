"""A user's own metric."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self, override

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.metrics.base import MaskMetric, MetricFailed, Spacing, Where, checked_where
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes, Region
from lightning_compass.problems import Problem

_LARGEST_TEST = 4096
_BOXES = ([(7, 9)], [(6, 10)], [(2, 6)], [(4, 6), (10, 12)])
"""Where the boxes of each mask start and stop along every axis, in sixteenths."""
_DEVIATIONS, _MOST_TEST_CHANNELS = 3, 4


class CustomMetric(MaskMetric):
    """Any number taken from one case's mask. It needs no gradient: the direction is the one that grows the region.

    Args:
        function: Takes a boolean mask ``(*spatial)`` on the CPU, and returns a number. Its name is the metric's name.
        classes: The channel to measure, or several for their union. By default, all but the background.
        unit: The unit of the number.
        limits: The least and greatest value that it can have.
        image: Also pass ``function`` the image ``(channels, *spatial)``, after the mask. ``True`` is the network's
            input; or give a batch key.
        spacing: Last, also pass ``function`` the millimetres per pixel along each axis. ``True`` reads them from
            the image's affine or the batch key ``"spacing"``; or give another key, a tuple for all, or a function.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for multi-label.
        ignore_index: The mask value of unlabelled pixels. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    >>> def height(mask):
    ...     return mask.any(dim=1).sum()
    >>> CustomMetric(height, unit="px").name
    'height'
    """

    _is_needed: Tensor | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        classes: Classes = None,
        *,
        unit: str,
        limits: tuple[float, float] = (0.0, math.inf),
        image: bool | str | int = False,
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
        self.reads_image = image is not False and image is not None
        self.image = None if isinstance(image, bool) else image
        self.is_physical = spacing is not False and spacing is not None
        self.spacing = None if isinstance(spacing, bool) else spacing
        self.where = checked_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = []
        for row, mask in enumerate(masks[0].cpu()):
            if self._is_needed is not None and not self._is_needed[row]:
                values.append(float(self.probe([mask[None]], grid.row(row))))
                continue
            try:
                values.append(self._of_case(mask, grid.row(row)))
            except Exception as error:
                raise_if_fatal(error)
                raise self._failure(row, mask, f"raised {type(error).__name__}: {error}") from error
            if not self._is_allowed(values[-1]):
                problem = f"returned {values[-1]}, which is not a finite number within its limits {self.limits}"
                raise self._failure(row, mask, problem)
        return torch.tensor(values, dtype=torch.float64)

    @override
    def probe(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = [self._tried(mask, grid.row(row)) for row, mask in enumerate(masks[0].cpu())]
        return torch.tensor([each if self._is_allowed(each) else math.nan for each in values], dtype=torch.float64)

    @override
    def failing_only_on(self, is_needed: Tensor) -> Self:
        lenient = copy(self)
        lenient._is_needed = is_needed if self._is_needed is None else is_needed & self._is_needed
        return lenient

    @override
    def for_training(self) -> Self:
        of_input = copy(self)
        of_input.image = None
        return of_input

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        """From how much it varies over a few boxes of ours."""
        if len(grid) > 1 and grid.image is None and bool((grid.axes == grid.axes[0]).all()):
            return self.scale(shape, grid.row(0)).expand(len(grid))
        masks = [_boxes(shape, places).expand(len(grid), *shape) for places in _BOXES]
        values = torch.stack([self.probe([mask], grid) for mask in masks])
        deviation = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0)
        if_constant = min(1.0, (self.limits[1] - self.limits[0]) / 10)
        return torch.where(deviation > 0, _DEVIATIONS * deviation, if_constant)

    @override
    def doubts(self, grid: Grid) -> Iterator[Problem]:
        if grid.is_sheared:
            yield Problem(
                f"The grid is sheared, as a tilted CT's is, and the metric {self.name!r} gets only step lengths. Their "
                "product is right, but distances are not. Use Diameter, Perimeter or Surface, or resample the scans."
            )

    @override
    def identity(self) -> dict[str, Any]:
        # A function is known by what it does: names repeat, and bytecode changes with the Python version.
        behaviour = [self._of_test_mask(dims) for dims in (2, 3)]
        identity = super().identity() | {"kind": "custom", "limits": repr(self.limits), "behaviour": behaviour}
        return identity | ({"image": self.image} if self.reads_image else {})

    def on_test_masks(self, dims: int) -> list[float]:
        """Its values for a blob and a speck, at sizes a tenth apart, which shows a changed size limit. NaN if it
        refuses one."""
        side = round(_LARGEST_TEST ** (1 / dims))
        order, grid = torch.arange(side**dims).view((side,) * dims), self._test_grid(side, [1.0] * dims)
        sizes = sorted({round(1.1**power) for power in range(int(math.log(_LARGEST_TEST - 300, 1.1)))})
        return [self._tried((order < size) | (order == side**dims - 1), grid) for size in sizes]

    def _of_case(self, mask: Tensor, grid: Grid) -> float:
        # Copies, since the function may write to what it gets.
        image = [grid.image[0].clone()] if self.reads_image and grid.image is not None else []
        spacing = [grid.spacing[0].clone()] if self.is_physical else []
        return float(self.function(mask.clone(), *image, *spacing))

    def _tried(self, mask: Tensor, grid: Grid) -> float:
        """On a mask of ours, which the function need not serve."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return self._of_case(mask, grid)
            except Exception as error:
                raise_if_fatal(error)
                return math.nan

    def _is_allowed(self, value: float) -> bool:
        return math.isfinite(value) and self.limits[0] <= value <= self.limits[1]

    def _failure(self, row: int, mask: Tensor, problem: str) -> MetricFailed:
        fill = "is empty" if not mask.any() else f"has {int(mask.sum())} pixels of {tuple(mask.shape)}"
        remedy = "Make it handle such masks (empty and full masks may occur), or pass wider limits=."
        return MetricFailed(row, f"the metric {self.name!r} {problem}. The mask {fill}", remedy)

    def _of_test_mask(self, dims: int) -> str:
        mask = torch.zeros((16,) * dims, dtype=torch.bool)
        mask[2:9, 3:13] = mask[9:12, 5:8] = mask[14, 1] = True
        if dims == 3:
            mask[..., 11:] = False
        try:
            return f"{self._of_case(mask, self._test_grid(16, [0.5, 0.75, 2.0][:dims])):.5g}"
        except Exception as error:  # the function may serve one shape only
            raise_if_fatal(error)
            return self.name

    def _test_grid(self, side: int, steps: list[float]) -> Grid:
        """With the fewest channels that the function takes."""
        shape, axes = (side,) * len(steps), torch.tensor([steps], dtype=torch.float64).diag_embed()
        image = (torch.arange(_MOST_TEST_CHANNELS * math.prod(shape)) * 37 % 101).float().view(1, -1, *shape)
        grids = [Grid(axes, image[:, : 1 + more]) for more in range(_MOST_TEST_CHANNELS if self.reads_image else 0)]
        taken = (grid for grid in grids if not math.isnan(self._tried(_boxes(shape, _BOXES[1]), grid)))
        return next(taken, Grid(axes, image[:, :1]))


def _boxes(shape: Sequence[int], places: Sequence[tuple[int, int]]) -> Tensor:
    mask = torch.zeros(tuple(shape), dtype=torch.bool)
    for start, stop in places:
        mask[tuple(slice(size * start // 16, math.ceil(size * stop / 16)) for size in shape)] = True
    return mask
