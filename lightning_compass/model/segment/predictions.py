"""Presenting the cases that ``segment`` gave for a batch as ``measure/`` asks for them.

Neighbours that are alike in size are measured together, which is far quicker than one by one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.measure.given.arrays import make_scan, read_image_array
from lightning_compass.measure.spacing import PixelSpacing, make_spacing
from lightning_compass.measure.truths.truth import TruthSource
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.inputs.stated import StatedCase
from lightning_compass.settings import Settings

M = TypeVar("M", bound=LogitMap | LabelMap)
_SOURCE = "the predictions"


@dataclass(kw_only=True)
class StatedPrediction(BatchPrediction):
    """Some ``cases`` of one size. Their image and spacing are the user's, and none is looked for in the batch."""

    cases: list[StatedCase]

    @cached_property
    @override
    def image(self) -> Tensor | None:
        images = [case.image for case in self.cases if case.image is not None]
        return _concatenate(images) if images else None

    @property
    @override
    def image_for_contrast(self) -> Tensor | None:
        return self.image

    @override
    def read_image_for(self, metric: MaskMetric, shape: Sequence[int]) -> Tensor | None:
        if not metric.reads_image:
            return None
        if metric.image is not None:
            column = self.batch.field(metric.image, "the image to measure")
            images = column["data"] if isinstance(column, Mapping) else column  # TorchIO's
            self._check_has_each_case(images, f"batch[{metric.image!r}]")
            arrays = [read_image_array(image, tuple(shape)) for image in images[self.rows]]
            return metric.read_image(_concatenate(arrays), shape)
        if self.image is None:
            raise ValueError(
                f"The metric {metric.name!r} is measured on the image. Give each Prediction its image=, or give the "
                "metric image='<batch key>'."
            )
        return metric.read_image(self.image, shape)

    @override
    def find_spacing(self, metric: MaskMetric, shape: Sequence[int]) -> PixelSpacing:
        if not metric.is_physical or metric.spacing is not None:
            return super().find_spacing(metric, shape)
        no_pixels = np.broadcast_to(False, tuple(shape))
        spacings = []
        for case in self.cases:
            axes = make_scan(case.prediction, no_pixels, _SOURCE).axes
            if axes is None:
                raise ValueError(
                    f"The unit {metric.unit} needs a pixel spacing, and a Prediction states none. Give it spacing= or "
                    "affine=, such as affine=batch['image'].affine if it lies on that image's grid; give the metric "
                    "spacing='<batch key>'; or measure in pixels."
                )
            spacings.append(make_spacing(metric, axes, shape, _SOURCE).axes)
        return PixelSpacing(torch.cat(spacings), _SOURCE)

    @override
    def find_affine(self, row: int, shape: Sequence[int]) -> np.ndarray | None:
        return make_scan(self.cases[row].prediction, np.broadcast_to(False, tuple(shape)), _SOURCE).affine

    @override
    def make_truth_source(self, settings: Settings) -> TruthSource:
        truths = self.batch.target(settings.target)
        is_by_metric = isinstance(truths, Mapping) and not {"data", "affine"} <= truths.keys()
        columns = list(truths.values()) if is_by_metric else [truths]
        if not any(isinstance(column, list | tuple) for column in columns):
            for column in columns:  # the truths' reader counts them too, but would blame target=
                if getattr(column, "ndim", 0) > 0:
                    self._check_has_each_case(column, "The target")
            return self.read_truths(truths, len(self.batch), self.rows)
        # Masks in a list may differ in size, so those of these cases are taken out first.
        if is_by_metric:
            own_truths = {name: self._take_own_truths(column) for name, column in truths.items()}
        else:
            own_truths = self._take_own_truths(truths)
        return self.read_truths(own_truths, len(self.cases), slice(None))

    def _take_own_truths(self, column: Any) -> Any:
        """Return these cases' part of a column of truths, stacked if they are tensors."""
        if column is None:
            return None
        self._check_has_each_case(column, "The target")
        selected = column[self.rows]
        if isinstance(selected, Tensor):
            return as_plain_tensor(selected)

        truths = []
        for truth in selected:
            if isinstance(truth, Tensor):
                truth = as_plain_tensor(truth).detach().cpu()
            truths.append(truth)
        shapes = {tuple(truth.shape) for truth in truths if getattr(truth, "ndim", 0) > 1}
        if len(shapes) > 1:
            raise ValueError(
                f"Predictions of the shape {self.mask.shape} have true masks of the shapes {sorted(shapes)}. Give "
                "each case one mask on its prediction's grid, such as masks.any(0) for several objects."
            )
        if all(isinstance(truth, Tensor) for truth in truths):
            return torch.stack(truths)
        return truths

    def _check_has_each_case(self, column: Any, what: str) -> None:
        if len(column) != len(self.batch):
            raise ValueError(
                f"{what} holds {len(column)} case(s), and segment= returned {len(self.batch)} Prediction(s). Let both "
                "give one for each case, in the same order. Prediction.batch(...) makes them from a batch's arrays."
            )


def group_alike_rows(cases: list[StatedCase]) -> Iterator[slice]:
    """Yield the runs of neighbouring cases that can be stacked."""
    start = 0
    for _, run in groupby(cases, _describe_form):
        count = len(list(run))
        yield slice(start, start + count)
        start += count


def stack_maps(maps: Sequence[M]) -> M:
    """Join maps that are alike into one with all their rows."""
    return replace(maps[0], values=_concatenate([one_map.values for one_map in maps]))


def stack_members(cases: Sequence[StatedCase]) -> tuple[Tensor, ...]:
    """Return one tensor for each member of the ensemble, with a row for each case."""
    by_member = zip(*(case.members for case in cases), strict=True)
    return tuple(map(_concatenate, by_member))


def _concatenate(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def _describe_form(case: StatedCase) -> list[Any]:
    """List all that cases must share to be stacked."""
    form: list[Any] = []
    arrays = [case.mask.values, *case.members]
    if isinstance(case.mask, LabelMap):
        form += [case.mask.channels, case.mask.is_binary]
    if case.logit_map is not None:
        form.append(case.logit_map.kind)
        arrays.append(case.logit_map.values)
    if case.image is not None:
        arrays.append(case.image)
    return form + [(array.shape, array.dtype, array.device) for array in arrays]
