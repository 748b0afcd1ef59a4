"""Measuring the image inside a structure, such as an organ's mean density.

A network's input is usually normalised, so a value in HU or SUV from it would be plausible and wrong. That is warned
of.
"""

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
"""Units that a normalised image may well have."""
_PIXELS_SAMPLED = 2**14


class Intensity(BoxedMetric):
    """A statistic of the image inside the mask, such as an organ's mean density or a lesion's greatest uptake.

    An empty mask has none. Such an estimate is NaN, with the image's whole range, and such a truth is missing. So the
    promise is about the cases that have the structure.

    Args:
        classes: The class to measure, or several for their union. By default it is all but the background.
        statistic: ``"mean"``, ``"median"``, ``"max"`` or ``"sum"``. Pixels that are NaN are left out.
        image: The batch key of the values to measure, ``(batch, channels, *spatial)`` on the mask's grid. By default it
            is the `Prediction`'s image, or the network's input, which is often normalised.
        channel: Which of the image's channels, if it has several.
        unit: The image's own unit, such as ``"HU"``. Nothing is converted.
        activation: How to read several channels: ``"softmax"``, or ``"sigmoid"`` for a multi-label network.
        ignore_index: The value of the unlabelled pixels in a true mask. They count as outside the structure.
        where: With ``case=``, the one row of a case to measure, such as ``{"phase": "ed"}``. Only a sum adds up over
            several.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Prediction
        >>> mask = np.pad(np.ones((4, 6), dtype=bool), 3)
        >>> case = Prediction(mask, image=np.where(mask, 60.0, -100.0)[None])
        >>> calibrator = Calibrator(Intensity(unit="HU"), alpha=0.5)
        >>> _ = calibrator.calibrate([case], [55.0])
        >>> round(calibrator.predict([case])["intensity"].estimate.item(), 1)
        60.0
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
        self.channel = channel
        self.unit = unit
        self.adds_up = self.statistic == "sum"
        self._select(classes, activation, ignore_index, where)

    @override
    def select_channels(self, image: Tensor) -> Tensor:
        channels = image.shape[1]
        if (self.channel is None and channels > 1) or (self.channel or 0) not in range(channels):
            finding = (
                f"Intensity measures one channel, and the image has {channels}. Give it channel=, counting from 0."
            )
            raise ProblemError(Problem(finding, callback="Or give it image='<batch key>'."))
        return image[:, self.channel or 0]

    @override
    def measure_box(self, mask: np.ndarray, axes: np.ndarray, image: np.ndarray | None) -> float:
        assert image is not None
        values = image[mask & np.isfinite(image)]
        if not len(values):
            return math.nan
        return float(_STATISTICS[self.statistic](values))

    @override
    def value_range(self, shape: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        assert grid.image is not None
        values = grid.image.flatten(1)
        if not self.adds_up:
            values = _fill_missing(values)
            return values.amin(1).double(), values.amax(1).double()
        values = values.nan_to_num(0, 0, 0)
        lowest = values.clamp(max=0).sum(1, dtype=torch.float64)
        highest = values.clamp(min=0).sum(1, dtype=torch.float64)
        return lowest * (1 + 1e-12), highest * (1 + 1e-12)  # whatever the order of adding

    @override
    def scale(self, shape: Sequence[int], grid: Grid) -> Tensor:
        assert grid.image is not None
        sample = _sample_pixels(grid.image)
        if self.adds_up:
            return sample.square().mean(1).sqrt() * math.prod(shape) / 256
        return 0.06 * (sample.amax(1) - sample.amin(1))

    @override
    def own_scale(self, value: Tensor, mask: Tensor, grid: Grid) -> Tensor:
        assert grid.image is not None
        if self.adds_up:
            return super().own_scale(value, mask, grid)
        # The more the image varies inside the structure, the more a wrong boundary changes the statistic.
        scales = []
        for image, case_mask in zip(grid.image, mask, strict=True):
            inside = image[case_mask].double().numpy()
            scales.append(0.4 * inside.std() if len(inside) else 0)
        return value.new_tensor(scales).nan_to_num(0, 0, 0)

    @override
    def find_hints(self, grid: Grid) -> Iterator[Problem]:
        assert grid.image is not None
        if self.unit.lower() in _NOT_PHYSICAL:
            return
        if all(_looks_normalised(values, self.unit) for values in _sample_pixels(grid.image)):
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
        of_input.image = None
        of_input.channel = 0
        return of_input

    @override
    def describe(self) -> str:
        if self.image is None:
            return f"the {self.statistic} of the image"
        return f"the {self.statistic} of batch[{self.image!r}]"

    @override
    def identity(self) -> dict[str, Any]:
        return super().identity() | {"statistic": self.statistic, "image": self.image, "channel": self.channel or 0}


def _sample_pixels(images: Tensor) -> Tensor:
    """Return some evenly spread pixels of each image, ``(cases, pixels)``."""
    step = images[0].numel() // _PIXELS_SAMPLED | 1  # an odd step does not keep to a few columns
    return _fill_missing(images.flatten(1)[:, ::step].double())


def _fill_missing(rows: Tensor) -> Tensor:
    """Put a row's median where it has no finite value, since 0 may lie far from the rest."""
    if rows.sum().isfinite():
        return rows
    rows = rows.nan_to_num(math.nan, math.nan, math.nan)
    return torch.where(rows.isnan(), rows.nanmedian(1, keepdim=True).values.nan_to_num(0), rows)


def _looks_normalised(values: Tensor, unit: str) -> bool:
    """Whether an image's values look standardised, or scaled to 1 or to 255."""
    values = values[values != 0]  # the background is often left at 0
    if len(values) < 2:
        return False
    largest = float(values.abs().max())
    is_standardised = abs(float(values.mean())) < 0.2 and abs(float(values.std()) - 1) < 0.2
    fills_a_byte = largest == 255 and bool(values.min() > 0)
    is_scaled_to_one = 0.25 < largest < 1.001
    is_too_small_for_ct = unit.upper() == "HU" and largest < 20
    return is_standardised or fills_a_byte or is_scaled_to_one or is_too_small_for_ct
