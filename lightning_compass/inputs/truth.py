"""The true value of each metric, from masks or from measured numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._warnings import Unreadable
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.images import image_under
from lightning_compass.inputs.mask_encoding import Clue, Form, check_structure_survives, empty_clues
from lightning_compass.inputs.masks import TrueMask, check_ignore_index, classes_in, on_host, read_mask, reading_key
from lightning_compass.inputs.spacing import PixelSpacing, check_mask_spacing, stated_spacing
from lightning_compass.inputs.trees import plain
from lightning_compass.inputs.unlabelled import unlabelled_share
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.grid import Grid
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.metrics.region import Region
from lightning_compass.metrics.size import Size

_DOUBTFUL = (Form.SPECK, Form.FULL_OR_ALPHA)


@dataclass
class Truth:
    """One metric's true values, a row each, and NaN where there is none.

    A mask may turn out to be empty once the whole data set has been seen. ``if_empty`` is the value then.
    ``unlabelled`` is the share of the predicted structure that the mask says nothing about.
    """

    value: Tensor
    if_empty: Tensor
    clues: list[tuple[Clue, ...]]
    is_measured: Tensor
    unlabelled: Tensor

    @staticmethod
    def measured(numbers: Tensor) -> "Truth":
        count = len(numbers)
        return Truth(numbers, numbers, [()] * count, torch.ones(count, dtype=torch.bool), torch.zeros_like(numbers))

    @property
    def may_be_empty(self) -> bool:
        return any(clue.form in _DOUBTFUL for clues in self.clues for clue in clues)

    def turns_out_empty(self, is_whole_set: bool = False) -> Tensor:
        """Raises if the masks contradict each other."""
        seen = {clue for clues in set(self.clues) for clue in clues}
        if is_whole_set:
            check_structure_survives(seen)
        empty = empty_clues(seen)
        verdicts = {clues: _is_emptied(clues, empty) for clues in set(self.clues)}
        return torch.tensor([verdicts[clues] for clues in self.clues], dtype=torch.bool)


@dataclass
class TruePixels:
    """One case's structure, and the pixels that its mask says nothing about."""

    inside: np.ndarray
    ignored: np.ndarray | None


class TruthReader:
    """Reads the truths of rows that share one grid. Each mask is moved and read once, whatever the metrics.

    With ``is_open``, a mask may hold more classes than ``channels``.
    """

    def __init__(
        self,
        batch: Batch,
        target: Callable[[Any], Any] | None,
        channels: int,
        shape: Sequence[int],
        is_open: bool = False,
    ) -> None:
        self._batch, self._channels, self._shape, self._is_open = batch, channels, tuple(shape), is_open
        self._found = batch.target(target)
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}
        self._masks: dict[Any, list[TrueMask]] = {}
        self._spacings: dict[Any, Tensor | None] = {}

    def truths(
        self,
        metrics: Mapping[str, MaskMetric],
        spacings: Mapping[str, PixelSpacing],
        rows: slice,
        predicted: Callable[[str, int], Tensor] | None = None,
    ) -> dict[str, Truth]:
        """``predicted`` gives the masks of a metric's n-th region, and is asked only where pixels are ignored."""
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
            name: self._truth(targets[name], metric, spacings[name], rows, predicted and partial(predicted, name))
            for name, metric in metrics.items()
        }

    @property
    def names(self) -> list[Any]:
        """The keys, if ``target=`` returned a mapping."""
        return list(found) if isinstance(found := _unwrapped(self._found), Mapping) else []

    def measured(self, name: str, rows: slice) -> Tensor:
        """The number that ``target=`` gives under a `Derived` metric's name."""
        values, is_missing = self._by_case(self._found[name])
        if values.ndim > 2:
            raise ValueError(f"target= gives a mask for {name!r}, which is derived. Give a number a case, or nothing.")
        return _numbers(values, is_missing)[rows]

    def outline_masks(self, region: Region, rows: slice) -> tuple[list[TruePixels | None], list[tuple[Clue, ...]]]:
        """``None`` for a case that has none. The clues are those of `Truth`."""
        target = _unwrapped(self._found)
        if isinstance(target, Mapping):
            if OUTLINE not in target and len(target) > 1:
                raise ValueError(f"outline= needs the true masks. Let target= return them under the key {OUTLINE!r}.")
            target = _unwrapped(target.get(OUTLINE, next(iter(target.values()))))
        values, is_missing = self._by_case(target)
        if is_missing.all():
            return [None] * len(is_missing[rows]), []
        if values.ndim < 3:
            raise ValueError("outline= needs true masks, and these are measured numbers. Give masks, or drop outline=.")
        masks = self._read(id(target), values[rows], region)
        if masks[0].shape != self._shape:
            raise ValueError(
                f"outline= compares pixels, but the mask is {masks[0].shape} and the prediction {self._shape}. Give "
                "masks on the grid that the step returns, or drop outline=."
            )
        is_known = ~(is_missing[rows] | _unlabelled([masks], [region], None)[0])
        found = [
            TruePixels(mask.mask(region), mask.ignored(region)) if known else None
            for mask, known in zip(masks, is_known.tolist(), strict=True)
        ]
        return found, [tuple(mask.clues) for mask in masks]

    def _by_case(self, target: Any) -> tuple[Tensor, Tensor]:
        """One entry a case, and which are ``None`` or wholly NaN. Another case's stands in the place of those."""
        if id(target) not in self._tensors:
            values, cases = _as_tensor(target, len(self._batch)), len(self._batch)
            if values.shape[:1] != (cases,) or (values.ndim == 2 and values.shape[1] != 1):
                raise ValueError(
                    f"The target has shape {tuple(values.shape)}, but the batch holds {cases} case(s). Pass target= to "
                    "return one mask, or one measured number, for each case."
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
            raise ValueError(
                "One number a case cannot serve several metrics. Return a mapping of their names from target=."
            )
        regions = [region for metric in metrics.values() for region in metric.regions]
        named = {region.classes for region in regions if channels > 1 and not region.is_softmax(channels)}
        if len(named) > 1 and (target.ndim == len(self._shape) + 1 or target.shape[1:] == (1, *self._shape)):
            raise ValueError(
                "The metrics name several independent channels but the mask has one, so it is unclear which label "
                "each channel predicts. Pass target= to return a mask channel for each, or a mapping by metric."
            )

    def _truth(
        self,
        target: Any,
        metric: MaskMetric,
        spacing: PixelSpacing,
        rows: slice,
        predicted: Callable[[int], Tensor] | None,
    ) -> Truth:
        values, is_missing = self._by_case(target)
        if is_missing.all():
            return Truth.measured(torch.full_like(is_missing[rows], torch.nan, dtype=torch.float64))
        if values.ndim < 3:
            return Truth.measured(_numbers(values, is_missing, metric.is_whole)[rows])

        masks = [self._read(id(target), values[rows], region) for region in metric.regions]
        shape = masks[0][0].shape
        grid = Grid(self._axes_of(target, shape, metric, spacing, rows), image_under(metric, self._batch, shape, rows))
        clues = [tuple(mask.clues) for mask in masks[0]]
        is_void, unlabelled = _unlabelled(masks, metric.regions, predicted if shape == self._shape else None)
        is_unknown = is_void | is_missing[rows]
        if isinstance(metric, Size):
            counts = torch.tensor([mask.count(metric.regions[0]) for mask in masks[0]], dtype=torch.float64)
            value, if_empty = counts * metric.pixel_size(grid), torch.zeros_like(counts)
        else:
            stacks = [
                torch.from_numpy(np.stack([mask.mask(region) for mask in of_region]))
                for region, of_region in zip(metric.regions, masks, strict=True)
            ]
            value = if_empty = metric.failing_only_on(~is_unknown).measure(stacks, grid)
            if any(clue.form in _DOUBTFUL for each in clues for clue in each):
                if_empty = metric.probe([torch.zeros_like(each) for each in stacks], grid)
        if metric.regions[0].classes == (0,) and metric.regions[0].is_softmax(self._channels):
            if_empty = metric.probe([torch.ones((len(grid), *shape), dtype=torch.bool)] * len(masks), grid)
        value, if_empty = (each.masked_fill(is_unknown, torch.nan) for each in (value, if_empty))
        return Truth(value, if_empty, clues, is_missing[rows], unlabelled)

    def _read(self, target: int, values: Tensor, region: Region) -> list[TrueMask]:
        check_ignore_index(region, self._channels)
        key = target, reading_key(region, self._channels), self._is_open and (region.classes or (0,))[-1] > 1
        if key not in self._masks:
            masks = on_host(values, self._channels, self._shape)
            counts = [classes_in(each, region, self._channels) if self._is_open else self._channels for each in masks]
            self._masks[key] = [read_mask(mask, region, count) for mask, count in zip(masks, counts, strict=True)]
        return self._masks[key]

    def _axes_of(
        self, target: Any, shape: tuple[int, ...], metric: MaskMetric, spacing: PixelSpacing, rows: slice
    ) -> Tensor:
        own, key = None, (id(target), spacing.values.shape[1])
        if metric.is_physical:
            if key not in self._spacings:
                self._spacings[key] = stated_spacing(self._batch.holder_of(target), shape, key[1])
            own = self._spacings[key]
        own = None if own is None else own[rows]
        if shape == self._shape:
            check_mask_spacing(own, spacing)
            return spacing.axes
        if own is None:
            raise Unreadable(
                f"The mask is {shape} and the prediction {self._shape}, so their pixels are not comparable. Give "
                "calibration masks on the grid that the step returns, or use a physical unit and give both their own "
                "affine."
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


def _unlabelled(
    masks: list[list[TrueMask]], regions: Sequence[Region], predicted: Callable[[int], Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Which rows are wholly ignored for some region, and the most of any region's prediction that is."""
    is_void, shares = torch.zeros(len(masks[0]), dtype=torch.bool), torch.zeros(len(masks[0]), dtype=torch.float64)
    for index, (region, of_region) in enumerate(zip(regions, masks, strict=True)):
        structures = None
        for row, mask in enumerate(of_region):
            if (ignored := mask.ignored(region)) is None or not ignored.any():
                continue
            is_void[row] |= bool(ignored.all())
            if predicted is not None:
                structures = predicted(index).cpu().numpy() if structures is None else structures
                shares[row] = max(float(shares[row]), unlabelled_share(structures[row], ignored, mask.mask(region)))
    return is_void, shares


def _unwrapped(target: Any) -> Any:
    return target["data"] if isinstance(target, Mapping) and {"data", "affine"} <= target.keys() else target


def _is_emptied(clues: tuple[Clue, ...], empty: set[Clue]) -> bool:
    """One faint channel among several does not empty the others."""
    found = [clue for clue in clues if clue in empty]
    others = [clue for clue in clues if clue not in empty and clue.form is not Form.ALPHA]
    return any(clue.form is Form.FULL_OR_ALPHA for clue in found) or (bool(found) and not others)
