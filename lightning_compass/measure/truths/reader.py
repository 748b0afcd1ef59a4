"""Reading truths that come as arrays: masks in any of the usual encodings, or measured numbers.

The truths of a batch are called its *target*, after the callback's ``target=``. A target has an entry for each case,
and is told apart by its axes: up to two make it a number for each case, and more a mask. It may also be a mapping from
metric names to such targets. ``None`` or NaN stands for a truth that is not known.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.spacing import PixelSpacing, check_mask_spacing
from lightning_compass.measure.truths.mask_encoding import make_unclear_mask_error
from lightning_compass.measure.truths.masks import (
    TrueMask,
    check_ignore_index,
    make_reading_key,
    masks_to_numpy,
    read_mask_for_prediction,
)
from lightning_compass.measure.truths.truth import (
    PredictedMasks,
    TrueMasks,
    TruePixels,
    Truth,
    measure_true_masks,
    measure_unlabelled,
)
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.lesions import LESIONS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.problems import Problem, Unreadable


class TrueMaskContext(Protocol):
    """The part of `PredictedRows` that measuring a true mask needs: its image and its spacing."""

    def read_image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None: ...

    def find_truth_spacing(self, target: Any, shape: Sequence[int], axes: int) -> Tensor | None: ...


class TruthReader:
    """The `TruthSource` for arrays. Each mask is brought to the CPU and read once, however many metrics there are.

    Args:
        target: The truths of a whole batch: masks, numbers, ``None``, or a mapping of metric names to those.
        case_count: The size of that batch.
        rows: The rows of it to read, which share one grid.
        context: Gives the image and the true masks' spacing for those rows.
        channels: The number of the prediction's channels.
        shape: The prediction's spatial shape.
        has_open_classes: Whether a mask may hold more classes than ``channels``.
    """

    def __init__(
        self,
        target: Any,
        case_count: int,
        rows: slice,
        context: TrueMaskContext,
        channels: int,
        shape: Sequence[int],
        has_open_classes: bool = False,
    ) -> None:
        self._target = target
        self._case_count = case_count
        self._rows = rows
        self._context = context
        self._channels = channels
        self._shape = tuple(shape)
        self._has_open_classes = has_open_classes
        # These caches are keyed by the id of a target, since several metrics may share one.
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}
        self._masks: dict[Any, list[TrueMask]] = {}
        self._stated_axes: dict[Any, Tensor | None] = {}

    @property
    def names(self) -> list[Any]:
        """The target's keys, if it is a mapping by metric."""
        target = _unwrap_torchio(self._target)
        return list(target) if isinstance(target, Mapping) else []

    def measure_truths(
        self,
        metrics: Mapping[str, MaskMetric],
        spacings: Mapping[str, PixelSpacing],
        predicted: PredictedMasks | None = None,
    ) -> dict[str, Truth]:
        """Return each metric's true values, from its own entry of a mapping or else from the one target."""
        target = _unwrap_torchio(self._target)
        if isinstance(target, Mapping):
            missing = [name for name in metrics if name not in target]
            if missing:
                raise ValueError(
                    f"target= returned a mapping with nothing for {missing}. Key it by the metrics' names, with None "
                    "for a truth that is not known."
                )
            targets = {name: _unwrap_torchio(target[name]) for name in metrics}
        else:
            self._check_one_serves_all(target, metrics)
            targets = dict.fromkeys(metrics, target)

        truths = {}
        for name, metric in metrics.items():
            truths[name] = self._measure_truth(targets[name], name, metric, spacings[name], predicted)
        return truths

    def read_derived_truth(self, name: str) -> Tensor:
        """Return the numbers that the target has under a `Derived` metric's name."""
        values, is_missing = self._read_target(self._target[name])
        if values.ndim > 2:
            raise ValueError(f"The truth of {name!r} is a mask, but it is derived. Give a number a case, or nothing.")
        return _read_numbers(values, is_missing)[self._rows]

    def read_outline_masks(self, name: str, region: Region) -> TrueMasks:
        return self._read_pixels(OUTLINE, region)

    def read_lesion_masks(self, region: Region) -> TrueMasks:
        return self._read_pixels(LESIONS, region)

    def _measure_truth(
        self, target: Any, name: str, metric: MaskMetric, spacing: PixelSpacing, predicted: PredictedMasks | None
    ) -> Truth:
        """Take one metric's true values from its target: as they are if they are numbers, and else by measuring."""
        values, is_missing = self._read_target(target)
        rows = self._rows
        if is_missing.all():
            return Truth.unknown(len(is_missing[rows]))
        if values.ndim < 3:
            return Truth.measured(_read_numbers(values, is_missing, metric.is_whole)[rows])

        masks = [self._read_masks(id(target), values[rows], region) for region in metric.regions]
        shape = masks[0][0].shape
        axes = self._find_axes(target, shape, metric, spacing)
        grid = Grid(axes, self._context.read_image_for(metric, shape), spacing.slice_axes)
        if predicted is None or shape != self._shape:  # their pixels cannot be compared
            return measure_true_masks(metric, masks, grid, is_missing[rows], None)

        truth = measure_true_masks(metric, masks, grid, is_missing[rows], partial(predicted.make_mask, name))
        if predicted.overlaps is not None:
            truth.overlap = predicted.overlaps.count(metric.regions[0], masks[0], metric.regions[0])
            truth.overlap[is_missing[rows]] = torch.nan
        return truth

    def _read_pixels(self, key: str, region: Region) -> TrueMasks:
        """Read a region's true pixels. ``key`` is the argument that needs them, and also their key in a mapping."""
        target = self._find_mask_target(key)
        values, is_missing = self._read_target(target)
        rows = self._rows
        if is_missing.all():
            return TrueMasks.unknown(len(is_missing[rows]))
        if values.ndim < 3:
            raise ValueError(f"{key}= needs true masks, and these are measured numbers. Give masks, or drop {key}=.")
        masks = self._read_masks(id(target), values[rows], region)
        if masks[0].shape != self._shape:
            raise ValueError(
                f"{key}= compares pixels, but the mask is {masks[0].shape} and the prediction {self._shape}. Give "
                f"masks on the prediction's grid, or drop {key}=."
            )

        is_wholly_ignored, _ = measure_unlabelled([masks], [region], None)
        lacks_truth = is_missing[rows] | is_wholly_ignored
        pixels: list[TruePixels | None] = []
        for mask, is_unknown in zip(masks, lacks_truth.tolist(), strict=True):
            if is_unknown:
                pixels.append(None)
            else:
                pixels.append(TruePixels(mask.make_cutout(region), mask.find_ignored(region)))
        return TrueMasks(pixels, [tuple(mask.observed_encodings) for mask in masks])

    def _find_mask_target(self, key: str) -> Any:
        """Return the target that holds the masks for ``key``. In a mapping, that is its own entry or the only one."""
        target = _unwrap_torchio(self._target)
        if not isinstance(target, Mapping):
            return target
        if key not in target and len(target) > 1:
            raise make_unclear_mask_error(
                f"{key}= needs the true masks.",
                callback=f"Let target= return them under the key {key!r}.",
                arrays=f"Give each under the key {key!r}.",
            )
        first_entry = next(iter(target.values()))
        return _unwrap_torchio(target.get(key, first_entry))

    def _read_target(self, target: Any) -> tuple[Tensor, Tensor]:
        """Bring a target to the CPU.

        Returns:
            Its entries for the whole batch, and whether each is missing: ``None``, or wholly NaN. A missing entry is
            replaced by another case's, so that all can be read alike.
        """
        if id(target) in self._tensors:
            return self._tensors[id(target)]
        case_count = self._case_count
        values = _as_tensor(target, case_count)
        if values.shape[:1] != (case_count,) or (values.ndim == 2 and values.shape[1] != 1):
            raise make_unclear_mask_error(
                f"The target has shape {tuple(values.shape)}, but the batch holds {case_count} case(s).",
                callback="Let target= return one mask, or one measured number, for each case.",
            )
        values = values.detach().cpu()

        is_missing = torch.zeros(case_count, dtype=torch.bool)
        # An entry that is wholly NaN starts with NaN, so most batches need no pass over their masks.
        if values.is_floating_point() and any(entry[(0,) * entry.ndim].isnan() for entry in values):
            is_missing = values.reshape(case_count, -1).isnan().all(1)
            first_known = is_missing.byte().argmin()
            values = values[torch.where(is_missing, first_known, torch.arange(case_count))]
        self._tensors[id(target)] = (values, is_missing)
        return values, is_missing

    def _check_one_serves_all(self, target: Any, metrics: Mapping[str, MaskMetric]) -> None:
        """Raise if a target that is not a mapping cannot give every metric its own truth."""
        values, is_missing = self._read_target(target)
        if values.ndim < 3 and len(metrics) > 1 and not is_missing.all():
            raise make_unclear_mask_error(
                "One number a case cannot serve several metrics.",
                callback="Return a mapping of their names from target=.",
                arrays="Give each case's truth as a mapping of their names to numbers.",
            )

        independent_classes = set()
        for metric in metrics.values():
            for region in metric.regions:
                if self._channels > 1 and not region.is_softmax(self._channels):
                    independent_classes.add(region.classes)
        has_one_channel = values.ndim == len(self._shape) + 1 or values.shape[1:] == (1, *self._shape)
        if len(independent_classes) > 1 and has_one_channel:
            raise make_unclear_mask_error(
                "The metrics name several independent channels but the mask has one, so it is unclear which label "
                "each channel predicts.",
                callback="Let target= return a mask channel for each, or a mapping by metric.",
                arrays="Give truths with a channel for each, or as a mapping by metric.",
            )

    def _read_masks(self, target_id: int, values: Tensor, region: Region) -> list[TrueMask]:
        """Interpret each row's mask, once for all regions that read it alike."""
        check_ignore_index(region, self._channels)
        key = (target_id, make_reading_key(region, self._channels, self._has_open_classes))
        if key not in self._masks:
            masks = []
            for mask in masks_to_numpy(values, self._channels, self._shape):
                masks.append(read_mask_for_prediction(mask, region, self._channels, self._has_open_classes))
            self._masks[key] = masks
        return self._masks[key]

    def _find_axes(self, target: Any, shape: tuple[int, ...], metric: MaskMetric, spacing: PixelSpacing) -> Tensor:
        """Return the axes for true masks of this shape: the prediction's if they have its shape, and else their own."""
        stated_axes = None
        if metric.is_physical:
            axis_count = spacing.values.shape[1]
            key = (id(target), axis_count)
            if key not in self._stated_axes:
                self._stated_axes[key] = self._context.find_truth_spacing(target, shape, axis_count)
            stated_axes = self._stated_axes[key]

        if shape == self._shape:
            check_mask_spacing(stated_axes, spacing)
            return spacing.axes
        if stated_axes is None:
            raise Unreadable(
                Problem(
                    f"The mask is {shape} and the prediction {self._shape}, so their pixels are not comparable.",
                    callback="Give calibration masks on the grid that the step returns, bring the prediction to "
                    "theirs, or use a physical unit and give both their own affine.",
                    arrays="Give both on one grid, or use a physical unit and give the truth as "
                    "Prediction(mask, affine=...).",
                )
            )
        return stated_axes


def _as_tensor(target: Any, case_count: int) -> Tensor:
    """Convert a target to one tensor. ``None`` becomes NaN, for the whole batch or for one case in a list."""
    if isinstance(target, Tensor):
        return as_plain_tensor(target)
    if target is None:
        return torch.full((case_count,), torch.nan)
    is_a_list = isinstance(target, list | tuple) or (isinstance(target, np.ndarray) and target.dtype == object)
    if not is_a_list:
        return torch.as_tensor(np.asarray(target))

    entries = list(target)
    known = {}
    for row, entry in enumerate(entries):
        if not _is_missing(entry):
            known[row] = entry
    if len(known) == len(entries):
        return torch.as_tensor(np.asarray(entries))

    tensors = {row: _as_tensor(entry, case_count).cpu().double() for row, entry in known.items()}
    shape = next(iter(tensors.values())).shape if tensors else ()
    unknown = torch.full(shape, torch.nan, dtype=torch.float64)
    return torch.stack([tensors.get(row, unknown) for row in range(len(entries))])


def _is_missing(entry: Any) -> bool:
    """Return whether an entry of a list is ``None``, NaN, or pandas' missing value."""
    return entry is None or (isinstance(entry, float) and math.isnan(entry)) or type(entry).__name__ == "NAType"


def _read_numbers(values: Tensor, is_missing: Tensor, are_whole: bool = False) -> Tensor:
    """Check measured numbers, and return them as float64 ``(cases,)`` with NaN for the missing ones."""
    if values.isinf().any():
        raise ValueError("The measured values hold infinities. Repair those cases, or give NaN for a missing value.")
    numbers = values.flatten().double().masked_fill(is_missing, torch.nan)
    if are_whole:
        fractional = numbers[numbers.frac().abs() > 0]
        if len(fractional):
            raise ValueError(
                f"A Count has whole-number bounds, so its truth cannot be {fractional[0]:g}. Give one reader's count "
                "in place of their mean, or round it."
            )
    return numbers


def _unwrap_torchio(target: Any) -> Any:
    """Take the tensor out of a collated TorchIO image, which is a mapping but not one by metric."""
    if isinstance(target, Mapping) and {"data", "affine"} <= target.keys():
        return target["data"]
    return target
