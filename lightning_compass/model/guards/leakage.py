"""Noticing calibration data that the network, or the choice of layer, has already met."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from lightning_compass.measure.identity import BLANK, case_codes, image_fingerprints
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import file_codes, file_names
from lightning_compass.model.inputs.recognition import possible_image_codes
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.positions import find_underlying_item

_MOST_FINGERPRINTS = 512


class SeenCases:
    """The codes of the files and ids that a fit meets, and of its first images."""

    def __init__(self, case: str | int | None) -> None:
        self._case, self._images = case, 0
        self._codes: set[int] = set()

    def note(self, batch: Batch) -> None:
        is_stated = isinstance(batch, StatedBatch)
        if not is_stated and not batch.maps:
            return
        if self._case is not None and batch.has(self._case):
            self._codes.update(case_codes(batch.labels(self._case, "the case")).tolist())
        self._codes.update(file_codes(file_names(batch) or []).tolist())
        if self._images >= _MOST_FINGERPRINTS:
            return
        if isinstance(batch, StatedBatch):
            codes = list(possible_image_codes(batch))
        else:
            codes = image_fingerprints(batch.main_tensor).tolist()
        self._images += max(len(codes), 1)
        self._codes.update(codes)

    def added_to(self, known: Tensor) -> Tensor:
        return torch.cat([known, torch.tensor(list(self._codes - {BLANK}), dtype=torch.int64)]).unique()


class DrawnItems:
    """Which items of which data sets some loaders drew from. Unlike fingerprints, this sees through augmentation."""

    def __init__(self) -> None:
        self._indices: WeakKeyDictionary[Dataset, set[int]] = WeakKeyDictionary()

    def note(self, loaders: Sequence[Any]) -> None:
        for dataset, index in _sources(loaders):
            self._indices.setdefault(dataset, set()).add(index)

    def overlap(self, loaders: Sequence[Any]) -> bool:
        return bool(self._indices) and any(
            index in self._indices.get(dataset, ()) for dataset, index in _sources(loaders)
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DrawnItems, ()  # the data sets of one process mean nothing in another


def describe_leaks(codes: Tensor, trained_on: Tensor, selected_on: Tensor, shares_dataset: bool) -> Iterator[str]:
    if shares_dataset or torch.isin(codes, trained_on).any():
        yield (
            "The calibration data includes training data: the same images, files or cases. The network's errors there "
            "are too small, so the intervals will cover less than they promise. Calibrate on cases that were held out "
            "of training."
        )
    elif torch.isin(codes, selected_on).any():
        yield (
            "The calibration data is the validation data that picked the checkpoint or stopped the training, so the "
            "intervals may cover less than they promise. Give trainer.validate a separate calibration split."
        )


def find_drawn_indices(loader: Any) -> list[int] | None:
    """The part of the data set that a loader draws from, if that is certain: the rest may be calibration data."""
    is_plain = getattr(type(loader), "__iter__", None) is DataLoader.__iter__
    if not is_plain or type(loader.batch_sampler) is not BatchSampler:
        return None
    sampler: Any = loader.batch_sampler.sampler
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)  # Lightning's DistributedSamplerWrapper
    if type(sampler) is SubsetRandomSampler:
        return [int(index) for index in sampler.indices]
    if type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler):
        source: Any = sampler.dataset if type(sampler) is DistributedSampler else sampler.data_source
        return list(range(len(source)))
    return None


def _sources(loaders: Sequence[Any]) -> Iterator[tuple[Dataset, int]]:
    for loader in loaders:
        for index in find_drawn_indices(loader) or ():
            dataset, own = find_underlying_item(loader.dataset, index)
            if isinstance(dataset, Dataset) and isinstance(dataset, Hashable):
                yield dataset, own
