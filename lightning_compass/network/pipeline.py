"""The one way from a batch to logits, which calibration and prediction share."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.batches import IMAGE_KEYS, Batch
from lightning_compass.inputs.trees import plain, tensors
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.network.layers import has_forward, networks

Forward = Callable[[Any, Any], Any]
_LOGITS_KEYS = ("logits", "logit", "seg_logits", "out", "output", "seg", "segmentation", "pred", "preds", "prediction")
ASK_FOR_FORWARD = (
    "Pass forward=lambda module, batch: ... to CompassCallback, returning the logits as your step computes them."
)


class Pipeline:
    """
    Args:
        module: The model.
        forward: The user's function, or ``None`` to call the model on the image.
        output_kind: ``"logits"``, ``"sigmoid"`` or ``"softmax"``, or ``None`` to learn it from the first batch.
    """

    def __init__(self, module: nn.Module, forward: Forward | None, output_kind: str | None = None) -> None:
        self.output_kind = output_kind
        self._module, self._forward = module, forward
        self._network = module if forward is not None or has_forward(module) else _only_network(module)
        self._dtype = next((each.dtype for each in module.parameters() if each.is_floating_point()), None)

    def check(self, batch: Batch) -> None:
        if self._forward is None and batch.image is None:
            raise ValueError(
                f"Cannot tell which part of the batch ({batch.describe()}) is the image. Put it first in a tuple, or "
                f"under one of the keys {IMAGE_KEYS}. Or: {ASK_FOR_FORWARD}"
            )

    def output(self, batch: Batch) -> Any:
        # The image is copied because a pass may change it in place, and more passes follow.
        if self._forward is not None:
            return self._forward(self._module, batch.with_image(lambda image: image.clone()).values)
        self.check(batch)
        image = batch.main_tensor
        # Integers stay as they are: a network may scale them, and not floats.
        image = image.to(self._dtype if self._dtype and image.is_floating_point() else image.dtype, copy=True)
        try:
            return self._network(image)
        except (TypeError, RuntimeError) as error:
            if isinstance(error, torch.cuda.OutOfMemoryError):
                raise
            raise RuntimeError(f"Calling the model on the batch's image failed ({error}). {ASK_FOR_FORWARD}") from error

    def logits(self, output: Any, batch: Batch, check: bool = False) -> Tensor:
        """``(batch, channels, *spatial)`` in at least float32. ``check`` is for the unshifted pass."""
        values = plain(_segmentation(output))
        if not values.is_floating_point():
            raise ValueError(f"The model returns {values.dtype} labels, not logits. {ASK_FOR_FORWARD}")
        values = values if values.dtype == torch.float64 else values.float()
        if values.ndim == 3 or values.shape[1:] == batch.main_tensor.shape[2:]:
            values = values[:, None]
        if check:
            self._check_values(values, len(batch))
        if self.output_kind == "logits":
            return values
        limits = torch.finfo(values.dtype)
        values = values.clamp(limits.tiny, 1 - limits.eps)
        return values.log() if self.output_kind == "softmax" else values.log() - (-values).log1p()

    def _check_values(self, values: Tensor, cases: int) -> None:
        if len(values) != cases:
            raise ValueError(f"The model gave {len(values)} outputs for {cases} images. {ASK_FOR_FORWARD}")
        low, high = (float(each) for each in values.detach().aminmax())
        if not -torch.inf < low <= high < torch.inf:
            raise ValueError(
                "The logits hold NaN or infinite values. Check the images and the weights, and for overflow in half "
                "precision."
            )
        is_in_unit_range = low >= 0 and high <= 1.001
        if self.output_kind is None:
            self.output_kind = _kind_of_probabilities(values.detach()) if is_in_unit_range and high > 0 else "logits"
        if self.output_kind != "logits" and not is_in_unit_range:
            raise ValueError(
                f"The model's output lay in 0..1 and was read as probabilities, but now it spans {low:.3g} to "
                f"{high:.3g}. Make the model, or forward=, give one kind of output, and calibrate again."
            )


def check_dimensions(metrics: Mapping[str, MaskMetric], logits: Tensor, batch: Batch) -> None:
    for name, metric in metrics.items():
        dims = logits.ndim - 2
        is_stack_of_heads = batch.main_tensor.ndim > 3 and logits.shape[3:] == batch.main_tensor.shape[2:]
        if is_stack_of_heads or dims not in ((2, 3) if metric.spatial_dims is None else (metric.spatial_dims,)):
            raise ValueError(
                f"The metric {name!r} cannot read logits of shape {tuple(logits.shape)}. Area takes (batch, channels, "
                "height, width) and Volume (batch, channels, *three axes). Choose the other, or pass forward=."
            )
        is_last = (
            logits.shape[2:] != batch.main_tensor.shape[-dims:] and logits.shape[1:-1] == batch.main_tensor.shape[2:]
        )
        if is_last:
            raise ValueError(
                f"The logits {tuple(logits.shape)} have their channels last. Move them to axis 1 in forward=."
            )


def _segmentation(output: Any) -> Tensor:
    """The main head: the first of the largest maps, or in a mapping the one with a telling key."""
    if isinstance(output, Mapping):
        named = [output[key] for key in _LOGITS_KEYS if key in output and _maps(output[key])]
        if named:
            return _segmentation(named[0])
    maps = _maps(output)
    largest = [each for each in maps if each.shape[-2:].numel() == max(other.shape[-2:].numel() for other in maps)]
    if not largest or len({each.shape for each in largest}) > 1 or (len(largest) > 1 and isinstance(output, Mapping)):
        shapes = [tuple(each.shape) for each in tensors(output)]
        raise ValueError(
            f"Cannot tell which of the model's outputs (shapes {shapes}) are the logits. {ASK_FOR_FORWARD}"
        )
    return largest[0]


def _maps(output: Any) -> list[Tensor]:
    return [each for each in tensors(output) if each.ndim > 2]


def _kind_of_probabilities(values: Tensor) -> str:
    if ((values == 0) | (values == 1)).all():
        raise ValueError(f"The model returns a hard mask, which cannot be shifted. {ASK_FOR_FORWARD}")
    return "softmax" if values.shape[1] > 1 and (values.sum(1) - 1).abs().max() < 0.02 else "sigmoid"


def _only_network(module: nn.Module) -> nn.Module:
    found = networks(module)
    if len(found) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method, and {len(found)} submodules that could be the network. "
            + ASK_FOR_FORWARD
        )
    return found[0]
