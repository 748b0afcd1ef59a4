"""A statistic of the image inside a structure."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self, override

from lightning_compass.metrics.base import Where
from lightning_compass.metrics.boxed import BoxedMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.region import Activation, Classes
from lightning_compass.problems import Problem, ProblemError

_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": lambda values: values.mean().clip(values.min(), values.max()),  # rounding may leave the range
    "median": np.median,
    "max": np.max,
    "sum": np.sum,
}
_NOT_PHYSICAL = ("", "1", "a.u.", "au", "arbitrary", "normalised", "normalized", "z", "sd", "fraction", "ratio", "fa")
_PIXELS_SAMPLED = 2**14


class Intensity(BoxedMetric):
    """A statistic of the image inside the mask, such as an organ's mean density or a lesion's greatest uptake.

    An empty mask has none. Such an estimate is NaN, with the image's whole range, and such a truth is missing.

    Args:
        statistic: ``"mean"``, ``"median"``, ``"max"`` or ``"sum"``. Pixels that are NaN are left out.
        image: The batch key (an index, for tuple batches) of the values to measure, on the mask's grid. By default
            the network's input, which is often normalised.
        channel: Which of the image's channels, if it has several.
        unit: The image's own unit, such as ``"HU"``. Nothing is converted.

    The other arguments are those of `Area`.

    >>> Intensity(1, statistic="max", image="pet", unit="SUV").name
    'intensity'
    """

    name = "intensity"
    limits = (-math.inf, math.inf)
    if_empty = math.nan
    reads_image = True

    def __init__(
        self,
        classes: Classes = None,
        *,
        statistic: Literal["mean", "median", "max", "maximum", "sum"] = "mean",
        image: str | int | None = None,
        channel: int | None = None,
        unit: str = "a.u.",
        activation: Activation = "softmax",
        ignore_index: int | None = None,
        where: Where = None,
    ) -> None:
        self.statistic = "max" if statistic == "maximum" else statistic
        if self.statistic not in _STATISTICS:
            raise ValueError(f"statistic={statistic!r} is unknown. Choose from {', '.join(map(repr, _STATISTICS))}.")
        if not isinstance(image, str | int | None):
            raise TypeError(f"image must be a batch key (an index, for tuple batches), not {type(image).__name__}.")
        self.image = None if isinstance(image, bool) else image
        self.channel, self.unit, self.adds_up = channel, unit, self.statistic == "sum"
        self._select(classes, activation, ignore_index, where)

    @override
    def part_of(self, image: Tensor) -> Tensor:
        channels = image.shape[1]
        if (self.channel is None and channels > 1) or (self.channel or 0) not in range(channels):
            finding = (
                f"Intensity measures one channel, and the image has {channels}. Give it channel=, counting from 0."
            )
            raise ProblemError(Problem(finding, callback="Or give it image='<batch key>'."))
        return image[:, self.channel or 0]

    @override
    def of_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        assert image is not None
        values = image[mask & np.isfinite(image)]
        return float(_STATISTICS[self.statistic](values)) if len(values) else math.nan

    @override
    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        assert grid.image is not None
        values = grid.image.flatten(1)
        values = values.nan_to_num(0, 0, 0) if self.adds_up else _filled(values)
        if not self.adds_up:
            return values.amin(1).double(), values.amax(1).double()
        lowest, highest = (each.sum(1, dtype=torch.float64) for each in (values.clamp(max=0), values.clamp(min=0)))
        return lowest * (1 + 1e-12), highest * (1 + 1e-12)  # whatever the order of adding

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        assert grid.image is not None
        sample = _sampled(grid.image)
        if self.adds_up:
            return sample.square().mean(1).sqrt() * math.prod(shape) / 256
        return 0.06 * (sample.amax(1) - sample.amin(1))

    @override
    def own_scale(self, value: Tensor, mask: Tensor, grid: Grid) -> Tensor:
        assert grid.image is not None
        if self.adds_up:
            return super().own_scale(value, mask, grid)
        inside = [image[own].double().numpy() for image, own in zip(grid.image, mask, strict=True)]
        return value.new_tensor([0.4 * each.std() if len(each) else 0 for each in inside]).nan_to_num(0, 0, 0)

    @override
    def hints(self, grid: Grid) -> Iterator[Problem]:
        assert grid.image is not None
        if self.unit.lower() not in _NOT_PHYSICAL and all(
            _looks_normalised(each, self.unit) for each in _sampled(grid.image)
        ):
            yield Problem(
                f"The image looks normalised, yet its intensity is reported in {self.unit}.",
                callback="Keep the raw values under another batch key, and give Intensity image='<that key>'; or use "
                "unit='a.u.'.",
                arrays="Give the raw values as the image, or use unit='a.u.'.",
                command="Give --images the raw scans.",
            )

    @override
    def for_training(self) -> Self:
        if self.image is None:
            return self
        of_input = copy(self)
        of_input.image, of_input.channel = None, 0
        return of_input

    @override
    def describe(self) -> str:
        return f"the {self.statistic} of " + ("the image" if self.image is None else f"batch[{self.image!r}]")

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"statistic": self.statistic, "image": self.image, "channel": self.channel or 0}


def _sampled(images: Tensor) -> Tensor:
    return _filled(images.flatten(1)[:, :: images[0].numel() // _PIXELS_SAMPLED | 1].double())


def _filled(rows: Tensor) -> Tensor:
    """With a row's median where it has no value, since 0 may lie far from the rest."""
    if rows.sum().isfinite():
        return rows
    rows = rows.nan_to_num(math.nan, math.nan, math.nan)
    return torch.where(rows.isnan(), rows.nanmedian(1, keepdim=True).values.nan_to_num(0), rows)


def _looks_normalised(values: Tensor, unit: str) -> bool:
    if len(values := values[values != 0]) < 2:  # the background is often left at 0
        return False
    largest, mean, spread = float(values.abs().max()), float(values.mean()), float(values.std())
    is_z_scored = abs(mean) < 0.2 and abs(spread - 1) < 0.2
    fills_a_byte = largest == 255 and bool(values.min() > 0)
    return is_z_scored or fills_a_byte or 0.25 < largest < 1.001 or (unit.upper() == "HU" and largest < 20)
