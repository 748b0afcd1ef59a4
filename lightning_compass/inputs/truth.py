"""The true value of each metric, from masks or from measured numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_compass.inputs.batches import Batch, default_target
from lightning_compass.inputs.masks import read_mask
from lightning_compass.inputs.spacing import affine_spacing
from lightning_compass.inputs.trees import plain
from lightning_compass.metrics.base import MaskMetric


def read_truths(
    batch: Batch,
    target: Callable[[Any], Any] | None,
    metrics: Mapping[str, MaskMetric],
    logits_shape: torch.Size,
    spacings: Mapping[str, Tensor],
) -> dict[str, Tensor]:
    found = batch.read(target or default_target)
    if isinstance(found, Mapping):
        if missing := [name for name in metrics if name not in found]:
            raise ValueError(f"target= returned a mapping with nothing for {missing}. Key it by the metrics' names.")
    elif len(metrics) > 1 and torch.as_tensor(found).ndim < 3:
        raise ValueError(
            "One number a case cannot serve several metrics. Return a mapping of their names from target=."
        )
    return {
        name: _truth(found[name] if isinstance(found, Mapping) else found, metric, logits_shape, spacings[name])
        for name, metric in metrics.items()
    }


def _truth(target: Any, metric: MaskMetric, logits_shape: torch.Size, spacing: Tensor) -> Tensor:
    target = target if isinstance(target, Tensor) else torch.as_tensor(target, dtype=torch.float64)
    values, cases = plain(target), logits_shape[0]
    if values.shape[:1] != (cases,) or (values.ndim == 2 and values.shape[1] != 1):
        raise ValueError(
            f"The target has shape {tuple(values.shape)}, but the logits hold {cases} case(s). Pass target= to return "
            "one mask, or one measured number, for each case."
        )
    if values.is_floating_point() and not torch.stack(values.aminmax()).isfinite().all():
        raise ValueError("The masks hold NaN or infinite values. Repair those cases, or leave them out of the loader.")
    if values.ndim < 3:
        return values.flatten().cpu().double()

    masks = [read_mask(values, region, logits_shape) for region in metric.regions]
    own_spacing = affine_spacing(target, len(logits_shape) - 2) if metric.is_physical else None
    if masks[0].shape[1:] == logits_shape[2:]:
        return metric.measure(masks, spacing)
    if own_spacing is None:
        raise ValueError(
            f"The mask is {tuple(masks[0].shape[1:])} and the logits {tuple(logits_shape[2:])}, so their pixels are "
            "not comparable. Bring them to one size, or use a physical unit and give the mask its own affine."
        )
    return metric.measure(masks, own_spacing)
