"""Noticing calibration data that the network, or the choice of layer, has already met.

A network's errors on its training cases are too small, so intervals calibrated on them cover too seldom. Cases are
known again in two ways. `SeenCases` keeps codes of their files, ids and images, which are stored and so outlive the
process. `DrawnItems` keeps their indices in the data set, which sees through augmentation.
"""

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

from lightning_compass.measure.identity import BLANK, hash_case_ids, hash_images
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import hash_file_names, read_file_names
from lightning_compass.model.inputs.recognition import hash_possible_images
from lightning_compass.model.inputs.stated import StatedBatch
from lightning_compass.model.positions import find_underlying_item

_MAX_FINGERPRINTS = 512
"""Hashing images costs training time, so only the first of a fit are hashed."""


class SeenCases:
    """The codes of the files and ids that a fit meets, and of its first images. ``case`` is the callback's."""

    def __init__(self, case: str | int | None) -> None:
        self._case = case
        self._image_count = 0
        self._codes: set[int] = set()

    def note(self, batch: Batch) -> None:
        """Add the cases of one batch."""
        if not isinstance(batch, StatedBatch) and not batch.maps:
            return
        if self._case is not None and batch.has(self._case):
            self._codes.update(hash_case_ids(batch.read_labels(self._case, "the case")).tolist())
        self._codes.update(hash_file_names(read_file_names(batch) or []).tolist())

        if self._image_count >= _MAX_FINGERPRINTS:
            return
        if isinstance(batch, StatedBatch):
            codes = list(hash_possible_images(batch))
        else:
            codes = hash_images(batch.main_tensor).tolist()
        self._image_count += max(len(codes), 1)
        self._codes.update(codes)

    def add_to(self, known: Tensor) -> Tensor:
        """Return the ``known`` codes together with these, each once."""
        codes = torch.tensor(list(self._codes - {BLANK}), dtype=torch.int64)
        return torch.cat([known, codes]).unique()


class DrawnItems:
    """Which items of which data sets some loaders drew from. Unlike fingerprints, this sees through augmentation."""

    def __init__(self) -> None:
        self._indices: WeakKeyDictionary[Dataset, set[int]] = WeakKeyDictionary()

    def note(self, loaders: Sequence[Any]) -> None:
        """Add every item that these loaders draw from."""
        for dataset, index in _find_drawn_items(loaders):
            self._indices.setdefault(dataset, set()).add(index)

    def overlaps(self, loaders: Sequence[Any]) -> bool:
        """Whether these loaders draw from any item that has been noted."""
        if not self._indices:
            return False
        return any(index in self._indices.get(dataset, ()) for dataset, index in _find_drawn_items(loaders))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DrawnItems, ()  # the data sets of one process mean nothing in another


def describe_leaks(codes: Tensor, trained_on: Tensor, selected_on: Tensor, shares_training_items: bool) -> list[str]:
    """Return a warning if the calibration's ``codes`` are among those that trained the network or selected it."""
    if shares_training_items or torch.isin(codes, trained_on).any():
        return [
            "The calibration data includes training data: the same images, files or cases. The network's errors there "
            "are too small, so the intervals will cover less than they promise. Calibrate on cases that were held out "
            "of training."
        ]
    if torch.isin(codes, selected_on).any():
        return [
            "The calibration data is the validation data that picked the checkpoint or stopped the training, so the "
            "intervals may cover less than they promise. Give trainer.validate a separate calibration split."
        ]
    return []


def find_drawn_indices(loader: Any) -> list[int] | None:
    """Return the indices in the data set that a loader draws from, or ``None`` if they are not certain.

    The whole data set is no safe answer, since the rest of it may be the calibration data.
    """
    is_plain = getattr(type(loader), "__iter__", None) is DataLoader.__iter__
    if not is_plain or type(loader.batch_sampler) is not BatchSampler:
        return None
    sampler: Any = loader.batch_sampler.sampler
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)  # Lightning's DistributedSamplerWrapper
    if type(sampler) is SubsetRandomSampler:
        return [int(index) for index in sampler.indices]
    if type(sampler) is DistributedSampler:
        dataset: Any = sampler.dataset
        return list(range(len(dataset)))
    if type(sampler) in (SequentialSampler, RandomSampler):
        return list(range(len(sampler.data_source)))
    return None


def _find_drawn_items(loaders: Sequence[Any]) -> Iterator[tuple[Dataset, int]]:
    """Yield the data set and the index behind each item that the loaders are certain to draw from."""
    for loader in loaders:
        for index in find_drawn_indices(loader) or ():
            dataset, underlying_index = find_underlying_item(loader.dataset, index)
            if isinstance(dataset, Dataset) and isinstance(dataset, Hashable):
                yield dataset, underlying_index
