"""Making a metric of the user's own function.

Nothing is known of that function, so it is tried on made-up masks: to find a scale for its floor, and to know it again
after a calibration has been loaded. Those masks are part of the stored format.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self, override

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.metrics.base import MaskMetric, MetricFailed, Spacing, Where, parse_where
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes, Region
from lightning_compass.problems import Problem

_LARGEST_TEST = 4096
"""The pixels of the array in which `CustomMetric.on_test_masks` tries the function."""
_BOXES = ([(7, 9)], [(6, 10)], [(2, 6)], [(4, 6), (10, 12)])
"""Where the boxes of each mask start and stop along every axis, in sixteenths."""
_DEVIATIONS = 3
"""The scale is so many standard deviations of the function's values on those masks."""
_MAX_TEST_CHANNELS = 4

_HOW_IT_IS_CALLED = (
    "Make it handle such masks (empty and full masks may occur). It gets a boolean torch tensor, of which "
    "mask.numpy() makes an array."
)
_KEEP_WITHIN_LIMITS = "Make it handle such masks (empty and full masks may occur), or pass wider limits=."


class CustomMetric(MaskMetric):
    """Any number that your own function takes from one case's mask. It needs no gradient.

    The function is also called on masks of ours, on which it may fail. If it fails on a case's own, the error names the
    case. A calibration cannot store it, so give it again after loading.

    Args:
        function: Takes a boolean tensor ``(*spatial)`` on the CPU, and returns a number. Its name is the metric's name.
        classes: The class to measure, or several for their union. By default it is all but the background.
        unit: The unit of the number.
        limits: The least and the greatest value that it can have.
        image: Also pass ``function`` the image ``(channels, *spatial)``, after the mask. ``True`` is the `Prediction`'s
            image or the network's input. Or give a batch key.
        spacing: Last, also pass ``function`` the millimetres per pixel along each axis. ``True`` finds them as `Area`
            does by default. Or give a key, a tuple or a function.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> case = Prediction(np.pad(np.ones((4, 6), dtype=bool), 3), spacing=(0.5, 0.5))
        >>> def height(mask):
        ...     return mask.any(dim=1).sum()
        >>> calibrator = Calibrator(CustomMetric(height, unit="px"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [5])
        >>> round(calibrator.predict([case])["height"].estimate.item(), 1)
        4.0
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
        self.where = parse_where(where)
        self.regions = (Region.of(classes, activation, ignore_index),)

    @override
    def measure(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = []
        for row, mask in enumerate(masks[0].cpu()):
            if self._is_needed is not None and not self._is_needed[row]:
                values.append(float(self.probe([mask[None]], grid.row(row))))
                continue
            try:
                values.append(self._measure_case(mask, grid.row(row)))
            except Exception as error:
                raise_if_fatal(error)
                raise self._failure(row, mask, f"raised {type(error).__name__}: {error}", _HOW_IT_IS_CALLED) from error
            if not self._is_allowed(values[-1]):
                problem = f"returned {values[-1]}, which is not a finite number within its limits {self.limits}"
                raise self._failure(row, mask, problem, _KEEP_WITHIN_LIMITS)
        return torch.tensor(values, dtype=torch.float64)

    @override
    def probe(self, masks: Sequence[Tensor], grid: Grid) -> Tensor:
        values = []
        for row, mask in enumerate(masks[0].cpu()):
            value = self._try_case(mask, grid.row(row))
            values.append(value if self._is_allowed(value) else math.nan)
        return torch.tensor(values, dtype=torch.float64)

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
        """Take the scale from how much the function varies over a few boxes of ours."""
        if len(grid) > 1 and grid.image is None and bool((grid.axes == grid.axes[0]).all()):
            return self.scale(shape, grid.row(0)).expand(len(grid))
        masks = [_draw_boxes(shape, extents).expand(len(grid), *shape) for extents in _BOXES]
        values = torch.stack([self.probe([mask], grid) for mask in masks])
        deviation = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0)
        if_constant = min(1.0, (self.limits[1] - self.limits[0]) / 10)
        return torch.where(deviation > 0, _DEVIATIONS * deviation, if_constant)

    @override
    def find_doubts(self, grid: Grid) -> Iterator[Problem]:
        if grid.is_sheared:
            yield Problem(
                f"The grid is sheared, as a tilted CT's is, and the metric {self.name!r} gets only step lengths. Their "
                "product is right, but distances are not. Use Diameter, Perimeter or Surface, or resample the scans."
            )

    @override
    def identity(self) -> dict[str, Any]:
        # A function is known by what it does: names repeat, and bytecode changes with the Python version.
        behaviour = [self._measure_test_mask(dims) for dims in (2, 3)]
        identity = super().identity() | {"kind": "custom", "limits": repr(self.limits), "behaviour": behaviour}
        if self.reads_image:
            identity["image"] = self.image
        return identity

    def on_test_masks(self, dims: int) -> list[float]:
        """Return its values for a blob beside a speck, at sizes a tenth apart, which shows a changed size limit.

        A value is NaN if the function refuses that mask.
        """
        side = round(_LARGEST_TEST ** (1 / dims))
        pixel_numbers = torch.arange(side**dims).view((side,) * dims)
        speck = pixel_numbers == side**dims - 1
        grid = self._make_test_grid(side, [1.0] * dims)
        size_count = int(math.log(_LARGEST_TEST - 300, 1.1))  # the largest blob stays clear of the speck
        sizes = sorted({round(1.1**power) for power in range(size_count)})
        return [self._try_case((pixel_numbers < size) | speck, grid) for size in sizes]

    def _measure_case(self, mask: Tensor, grid: Grid) -> float:
        """Call the function on copies, since it may write to what it gets."""
        arguments = [mask.clone()]
        if self.reads_image and grid.image is not None:
            arguments.append(grid.image[0].clone())
        if self.is_physical:
            arguments.append(grid.spacing[0].clone())
        return float(self.function(*arguments))

    def _try_case(self, mask: Tensor, grid: Grid) -> float:
        """Call the function on a mask of ours, which it need not serve, and return NaN if it fails."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return self._measure_case(mask, grid)
            except Exception as error:
                raise_if_fatal(error)
                return math.nan

    def _is_allowed(self, value: float) -> bool:
        return math.isfinite(value) and self.limits[0] <= value <= self.limits[1]

    def _failure(self, row: int, mask: Tensor, problem: str, remedy: str) -> MetricFailed:
        fill = "is empty" if not mask.any() else f"has {int(mask.sum())} pixels of {tuple(mask.shape)}"
        return MetricFailed(row, f"the metric {self.name!r} {problem}. The mask {fill}", remedy)

    def _measure_test_mask(self, dims: int) -> str:
        """Return, as text, its value for one irregular mask with so many axes."""
        mask = torch.zeros((16,) * dims, dtype=torch.bool)
        mask[2:9, 3:13] = mask[9:12, 5:8] = mask[14, 1] = True
        if dims == 3:
            mask[..., 11:] = False
        try:
            return f"{self._measure_case(mask, self._make_test_grid(16, [0.5, 0.75, 2.0][:dims])):.5g}"
        except Exception as error:  # the function may serve one shape only
            raise_if_fatal(error)
            return self.name

    def _make_test_grid(self, side: int, steps: list[float]) -> Grid:
        """Make a grid with these steps, and a patterned image with the fewest channels that the function takes."""
        shape = (side,) * len(steps)
        axes = torch.tensor([steps], dtype=torch.float64).diag_embed()
        pattern = torch.arange(_MAX_TEST_CHANNELS * math.prod(shape)) * 37 % 101
        image = pattern.float().view(1, -1, *shape)
        if self.reads_image:
            for channels in range(1, _MAX_TEST_CHANNELS + 1):
                grid = Grid(axes, image[:, :channels])
                if not math.isnan(self._try_case(_draw_boxes(shape, _BOXES[1]), grid)):
                    return grid
        return Grid(axes, image[:, :1])


def _draw_boxes(shape: Sequence[int], extents: Sequence[tuple[int, int]]) -> Tensor:
    mask = torch.zeros(tuple(shape), dtype=torch.bool)
    for start, stop in extents:
        mask[tuple(slice(size * start // 16, math.ceil(size * stop / 16)) for size in shape)] = True
    return mask
