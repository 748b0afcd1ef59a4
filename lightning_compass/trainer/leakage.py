"""Noticing calibration data that the network has already met."""

from collections.abc import Hashable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.fingerprints import BLANK, image_fingerprints
from lightning_compass.inputs.trees import tensors
from lightning_compass.trainer.loader_pass import drawn_indices

_MOST_NOTED = 512


class SeenImages:
    """The fingerprints of the first images that one fit trains or selects on."""

    def __init__(self) -> None:
        self._noted = 0

    def added_to(self, known: Tensor, batch: Any) -> Tensor:
        if self._noted >= _MOST_NOTED or not any(each.ndim > 2 for each in tensors(batch)):
            return known
        images = Batch(batch).main_tensor
        self._noted += len(images)
        return torch.cat([known, image_fingerprints(images)]).unique()


def selects_on_validation(trainer: Any) -> bool:
    """Whether a checkpoint or the stopping point may be picked by the validation data."""
    return any(getattr(callback, "monitor", None) for callback in trainer.callbacks)


class TrainedCases:
    """Which cases of which data sets a fit drew from. Unlike fingerprints, this sees through augmentation."""

    def __init__(self) -> None:
        self._indices: WeakKeyDictionary[Dataset, set[int]] = WeakKeyDictionary()

    def note(self, loaders: list[Any]) -> None:
        for dataset, indices in _sources(loaders):
            self._indices.setdefault(dataset, set()).update(indices)

    def overlap(self, loaders: list[Any]) -> bool:
        return any(self._indices.get(dataset, set()).intersection(indices) for dataset, indices in _sources(loaders))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return TrainedCases, ()  # the data sets of one process mean nothing in another


def leaks(fingerprints: Tensor, trained_on: Tensor, selected_on: Tensor, shares_dataset: bool) -> Iterator[str]:
    fingerprints = fingerprints[fingerprints != BLANK]
    if shares_dataset or torch.isin(fingerprints, trained_on).any():
        yield (
            "The calibration data includes training data. The network's errors there are too small, so the intervals "
            "will cover less than they promise. Calibrate on cases that were held out of training."
        )
    elif torch.isin(fingerprints, selected_on).any():
        yield (
            "The calibration data is the validation data that picked the checkpoint or stopped the training, so the "
            "intervals may cover less than they promise. Give trainer.validate a separate calibration split."
        )


def _sources(loaders: list[Any]) -> Iterator[tuple[Dataset, list[int]]]:
    for loader in loaders:
        indices, dataset = drawn_indices(loader) or [], getattr(loader, "dataset", None)
        while isinstance(dataset, Subset):
            indices, dataset = [int(dataset.indices[index]) for index in indices], dataset.dataset
        if isinstance(dataset, Dataset) and isinstance(dataset, Hashable):
            yield dataset, indices
