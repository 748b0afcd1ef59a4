"""The cases that ``segment`` gave for a batch, as the measuring asks for them.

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
        return _joined(images) if images else None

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
            return metric.read_image(
                _joined([read_image_array(image, tuple(shape)) for image in images[self.rows]]), shape
            )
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
            if (axes := make_scan(case.prediction, no_pixels, _SOURCE).axes) is None:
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
        own = [self._own_truths(column) for column in columns]
        found = dict(zip(truths, own, strict=True)) if is_by_metric else own[0]
        return self.read_truths(found, len(self.cases), slice(None))

    def _own_truths(self, column: Any) -> Any:
        if column is None:
            return None
        self._check_has_each_case(column, "The target")
        own = column[self.rows]
        if isinstance(own, Tensor):
            return as_plain_tensor(own)
        own = [as_plain_tensor(truth).detach().cpu() if isinstance(truth, Tensor) else truth for truth in own]
        if len(shapes := {tuple(truth.shape) for truth in own if getattr(truth, "ndim", 0) > 1}) > 1:
            raise ValueError(
                f"Predictions of the shape {self.mask.shape} have true masks of the shapes {sorted(shapes)}. Give "
                "each case one mask on its prediction's grid, such as masks.any(0) for several objects."
            )
        return torch.stack(own) if all(isinstance(truth, Tensor) for truth in own) else own

    def _check_has_each_case(self, column: Any, what: str) -> None:
        if len(column) != len(self.batch):
            raise ValueError(
                f"{what} holds {len(column)} case(s), and segment= returned {len(self.batch)} Prediction(s). Let both "
                "give one for each case, in the same order. Prediction.batch(...) makes them from a batch's arrays."
            )


def alike_rows(cases: list[StatedCase]) -> Iterator[slice]:
    """The runs of neighbouring cases that can be stacked."""
    start = 0
    for _, run in groupby(cases, _form):
        count = len(list(run))
        yield slice(start, start + count)
        start += count


def stacked(maps: Sequence[M]) -> M:
    """One map with the rows of several that are alike."""
    return replace(maps[0], values=_joined([each.values for each in maps]))


def stacked_members(cases: Sequence[StatedCase]) -> tuple[Tensor, ...]:
    by_member = zip(*(case.members for case in cases), strict=True)
    return tuple(map(_joined, by_member))


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def _form(case: StatedCase) -> list[Any]:
    """All that cases must share to be stacked."""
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
