"""Reading truths that come as arrays: masks in any of the usual encodings, or measured numbers."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import plain
from lightning_compass.measure.spacing import PixelSpacing, check_mask_spacing
from lightning_compass.measure.truths.mask_encoding import unclear_mask
from lightning_compass.measure.truths.masks import TrueMask, check_ignore_index, on_host, read_mask_beside, reading_key
from lightning_compass.measure.truths.truth import (
    Beside,
    TrueMasks,
    TruePixels,
    Truth,
    truth_from_masks,
    unlabelled_rows,
)
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Problem, Unreadable


class Surroundings(Protocol):
    """What a true mask is measured with."""

    def image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None: ...

    def spacing_of_truth(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None: ...


class TruthReader:
    """Reads the truths of rows that share one grid. Each mask is moved and read once, whatever the metrics.

    Args:
        found: The truths of a whole batch: masks, numbers, ``None``, or a mapping of metric names to those.
        cases: The size of that batch.
        rows: Those of its rows to read.
        surroundings: Of those rows.
        channels, shape: Of the prediction.
        is_open: A mask may hold more classes than ``channels``.
    """

    def __init__(
        self,
        found: Any,
        cases: int,
        rows: slice,
        surroundings: Surroundings,
        channels: int,
        shape: Sequence[int],
        is_open: bool = False,
    ) -> None:
        self._found, self._cases, self._rows, self._surroundings = found, cases, rows, surroundings
        self._channels, self._shape, self._is_open = channels, tuple(shape), is_open
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}
        self._masks: dict[Any, list[TrueMask]] = {}
        self._spacings: dict[Any, Tensor | None] = {}

    def truths(
        self,
        metrics: Mapping[str, MaskMetric],
        spacings: Mapping[str, PixelSpacing],
        beside: Beside | None = None,
    ) -> dict[str, Truth]:
        found = _unwrapped(self._found)
        if not isinstance(found, Mapping):
            self._check_one_serves_all(found, metrics)
        elif missing := [name for name in metrics if name not in found]:
            raise ValueError(
                f"target= returned a mapping with nothing for {missing}. Key it by the metrics' names, with None for a "
                "truth that is not known."
            )
        targets = {name: _unwrapped(found[name]) if isinstance(found, Mapping) else found for name in metrics}
        return {
            name: self._truth(targets[name], name, metric, spacings[name], beside) for name, metric in metrics.items()
        }

    @property
    def names(self) -> list[Any]:
        """The keys, if ``target=`` returned a mapping."""
        return list(found) if isinstance(found := _unwrapped(self._found), Mapping) else []

    def measured(self, name: str) -> Tensor:
        """The number that ``target=`` gives under a `Derived` metric's name."""
        values, is_missing = self._by_case(self._found[name])
        if values.ndim > 2:
            raise ValueError(f"The truth of {name!r} is a mask, but it is derived. Give a number a case, or nothing.")
        return _numbers(values, is_missing)[self._rows]

    def outline_masks(self, name: str, region: Region) -> TrueMasks:
        return self._true_masks(OUTLINE, region)

    def lesion_masks(self, region: Region) -> TrueMasks:
        return self._true_masks(LESIONS, region)

    def _true_masks(self, key: str, region: Region) -> TrueMasks:
        """``key`` is the argument that needs them, and their key in a mapping."""
        target, rows = _unwrapped(self._found), self._rows
        if isinstance(target, Mapping):
            if key not in target and len(target) > 1:
                raise unclear_mask(
                    f"{key}= needs the true masks.",
                    callback=f"Let target= return them under the key {key!r}.",
                    arrays=f"Give each under the key {key!r}.",
                )
            target = _unwrapped(target.get(key, next(iter(target.values()))))
        values, is_missing = self._by_case(target)
        if is_missing.all():
            return [None] * len(is_missing[rows]), []
        if values.ndim < 3:
            raise ValueError(f"{key}= needs true masks, and these are measured numbers. Give masks, or drop {key}=.")
        masks = self._read(id(target), values[rows], region)
        if masks[0].shape != self._shape:
            raise ValueError(
                f"{key}= compares pixels, but the mask is {masks[0].shape} and the prediction {self._shape}. Give "
                f"masks on the prediction's grid, or drop {key}=."
            )
        is_known = ~(is_missing[rows] | unlabelled_rows([masks], [region], None)[0])
        found = [
            TruePixels(mask.cutout(region), mask.ignored(region)) if known else None
            for mask, known in zip(masks, is_known.tolist(), strict=True)
        ]
        return found, [tuple(mask.observed_encodings) for mask in masks]

    def _by_case(self, target: Any) -> tuple[Tensor, Tensor]:
        """One entry a case, and which are ``None`` or wholly NaN. Another case's stands in the place of those."""
        if id(target) not in self._tensors:
            values, cases = _as_tensor(target, self._cases), self._cases
            if values.shape[:1] != (cases,) or (values.ndim == 2 and values.shape[1] != 1):
                raise unclear_mask(
                    f"The target has shape {tuple(values.shape)}, but the batch holds {cases} case(s).",
                    callback="Let target= return one mask, or one measured number, for each case.",
                )
            values = values.detach().cpu()
            is_missing = torch.zeros(cases, dtype=torch.bool)
            if values.is_floating_point() and any(each[(0,) * each.ndim].isnan() for each in values):
                is_missing = values.reshape(cases, -1).isnan().all(1)
                values = values[torch.where(is_missing, is_missing.byte().argmin(), torch.arange(cases))]
            self._tensors[id(target)] = values, is_missing
        return self._tensors[id(target)]

    def _check_one_serves_all(self, target: Any, metrics: Mapping[str, MaskMetric]) -> None:
        (target, is_missing), channels = self._by_case(target), self._channels
        if target.ndim < 3 and len(metrics) > 1 and not is_missing.all():
            raise unclear_mask(
                "One number a case cannot serve several metrics.",
                callback="Return a mapping of their names from target=.",
                arrays="Give each case's truth as a mapping of their names to numbers.",
            )
        regions = [region for metric in metrics.values() for region in metric.regions]
        named = {region.classes for region in regions if channels > 1 and not region.is_softmax(channels)}
        if len(named) > 1 and (target.ndim == len(self._shape) + 1 or target.shape[1:] == (1, *self._shape)):
            raise unclear_mask(
                "The metrics name several independent channels but the mask has one, so it is unclear which label "
                "each channel predicts.",
                callback="Let target= return a mask channel for each, or a mapping by metric.",
                arrays="Give truths with a channel for each, or as a mapping by metric.",
            )

    def _truth(self, target: Any, name: str, metric: MaskMetric, spacing: PixelSpacing, beside: Beside | None) -> Truth:
        values, is_missing = self._by_case(target)
        rows = self._rows
        if is_missing.all():
            return Truth.unknown(len(is_missing[rows]))
        if values.ndim < 3:
            return Truth.measured(_numbers(values, is_missing, metric.is_whole)[rows])

        masks = [self._read(id(target), values[rows], region) for region in metric.regions]
        shape = masks[0][0].shape
        axes = self._axes_of(target, shape, metric, spacing)
        grid = Grid(axes, self._surroundings.image_for(metric, shape), spacing.slice_axes)
        if beside is None or shape != self._shape:
            return truth_from_masks(metric, masks, grid, is_missing[rows], None)
        truth = truth_from_masks(metric, masks, grid, is_missing[rows], partial(beside.mask_of, name))
        if beside.overlaps is not None:
            truth.overlap = beside.overlaps.count(metric.regions[0], masks[0], metric.regions[0])
            truth.overlap[is_missing[rows]] = torch.nan
        return truth

    def _read(self, target: int, values: Tensor, region: Region) -> list[TrueMask]:
        check_ignore_index(region, self._channels)
        key = target, reading_key(region, self._channels, self._is_open)
        if key not in self._masks:
            masks = on_host(values, self._channels, self._shape)
            self._masks[key] = [read_mask_beside(mask, region, self._channels, self._is_open) for mask in masks]
        return self._masks[key]

    def _axes_of(self, target: Any, shape: tuple[int, ...], metric: MaskMetric, spacing: PixelSpacing) -> Tensor:
        own, key = None, (id(target), spacing.values.shape[1])
        if metric.is_physical:
            if key not in self._spacings:
                self._spacings[key] = self._surroundings.spacing_of_truth(target, shape, key[1])
            own = self._spacings[key]
        if shape == self._shape:
            check_mask_spacing(own, spacing)
            return spacing.axes
        if own is None:
            raise Unreadable(
                Problem(
                    f"The mask is {shape} and the prediction {self._shape}, so their pixels are not comparable.",
                    callback="Give calibration masks on the grid that the step returns, bring the prediction to "
                    "theirs, or use a physical unit and give both their own affine.",
                    arrays="Give both on one grid, or use a physical unit and give the truth as "
                    "Prediction(mask, affine=...).",
                )
            )
        return own


def _as_tensor(target: Any, cases: int) -> Tensor:
    """``None`` for the batch becomes NaN, and so does ``None`` or NaN for a case in a list."""
    if isinstance(target, Tensor):
        return plain(target)
    if target is None:
        return torch.full((cases,), torch.nan)
    is_a_list = isinstance(target, list | tuple) or (isinstance(target, np.ndarray) and target.dtype == object)
    if is_a_list:
        target = [None if _is_not_a_number(each) else each for each in target]
    if not is_a_list or all(each is not None for each in target):
        return torch.as_tensor(np.asarray(list(target) if is_a_list else target))
    items = [None if each is None else _as_tensor(each, cases).cpu().double() for each in target]
    blank = torch.full(next((each.shape for each in items if each is not None), ()), torch.nan, dtype=torch.float64)
    return torch.stack([blank if each is None else each for each in items])


def _is_not_a_number(value: Any) -> bool:
    return (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"  # pandas'


def _numbers(values: Tensor, is_missing: Tensor, are_whole: bool = False) -> Tensor:
    if values.isinf().any():
        raise ValueError("The measured values hold infinities. Repair those cases, or give NaN for a missing value.")
    numbers = values.flatten().double().masked_fill(is_missing, torch.nan)
    if are_whole and len(odd := numbers[numbers.frac().abs() > 0]):
        raise ValueError(
            f"A Count has whole-number bounds, so its truth cannot be {odd[0]:g}. Give one reader's count in place of "
            "their mean, or round it."
        )
    return numbers


def _unwrapped(target: Any) -> Any:
    return target["data"] if isinstance(target, Mapping) and {"data", "affine"} <= target.keys() else target
