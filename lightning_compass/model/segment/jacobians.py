"""Computing each case's Jacobian of the metric with respect to a layer's output, summed over space.

A zero offset is added to each channel at every position. Its gradient is the Jacobian summed over space, so the full
Jacobian is never kept. The principal components of these sums over the training cases are the paper's directions.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.inputs.stated import StatedCase
from lightning_compass.model.network.jacobians import ByLayer, measure_soft_metric
from lightning_compass.model.network.layers import find_channel_axis, get_features
from lightning_compass.model.segment.calling import AddOffsets, SegmentCall, describe_unseen_layer, hooked

_KEEP_THE_GRADIENT = (
    "A layer's directions need the gradient of the logits that segment= returns. Give each Prediction the network's "
    "own tensor, made outside torch.inference_mode() and a checkpoint with use_reentrant=True, and call detach() only "
    "on what is post-processed. Or use layer=None, which needs no gradient."
)
_ABOUT_AUTOGRAD = re.compile(r"requires grad|inplace|inference tensor|checkpoint|graph leaves", re.IGNORECASE)


class SummedJacobians:
    """Calls ``segment`` once under autograd. Each metric then takes backward passes, which leave the weights alone.

    Args:
        call: ``segment`` on the batch.
        cases: What it gave without a gradient.
        layers: Where to differentiate.
        channel_axes: Is filled in for the layers that it lacks.

    Attributes:
        magnitudes: The size of each layer's output, against which a gradient is told from rounding.
    """

    def __init__(
        self, call: SegmentCall, cases: list[StatedCase], layers: Collection[str], channel_axes: dict[str, int]
    ) -> None:
        self._cases = cases
        self._channel_axes = channel_axes
        self._offsets: dict[str, Tensor] = {}
        self._adders: dict[str, AddOffsets] = {}
        self._call = call
        self.magnitudes: dict[str, float] = {}
        self._hooks = {name: partial(self._add_zeros, name) for name in layers}

    def compute(self, metrics: Mapping[str, MaskMetric]) -> ByLayer:
        """Return the summed Jacobians of the metrics. A metric that a layer does not affect is absent under it."""
        by_layer: ByLayer = {layer: {} for layer in self._hooks}
        with _under_autograd(), hooked(self._call.model.module, self._hooks):  # a checkpoint reruns its hooks
            logit_maps = [_read_logits_with_gradient(case) for case in self._call()]
            self._check(logit_maps)
            for name, metric in metrics.items():
                values = torch.cat(
                    [measure_soft_metric(metric, logit_map, logit_map.logits()) for logit_map in logit_maps]
                )
                for layer, jacobians in self._by_case(values).items():
                    by_layer[layer][name] = jacobians
        return by_layer

    def _add_zeros(self, name: str, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        # A step that was written for inference runs under no_grad, which puts its own setting back when it ends.
        torch.set_grad_enabled(True)
        features = get_features(output)
        if name not in self._channel_axes:
            self._channel_axes[name] = find_channel_axis(layer, features, self._cases[0].mask.shape)
        if name not in self._offsets:
            axis = self._channel_axes[name]
            self._offsets[name] = torch.zeros(len(self._cases), features.shape[axis], requires_grad=True)
            self._adders[name] = AddOffsets(self._offsets[name], axis)
            self.magnitudes[name] = float(as_plain_tensor(features).detach()[0].abs().amax())
        return self._adders[name](layer, args, output)

    def _check(self, logit_maps: list[LogitMap]) -> None:
        for layer in self._hooks:
            if layer not in self._offsets:
                raise ValueError(describe_unseen_layer(layer))
        if not any(logit_map.values.requires_grad for logit_map in logit_maps):
            raise ValueError(f"No gradient reaches the logits. {_KEEP_THE_GRADIENT}")

    def _by_case(self, values: Tensor) -> dict[str, Tensor]:
        """Return the gradient of each case's value, as ``(cases, channels)`` by layer.

        If each case depends on its own row of offsets alone, the gradient of the values' sum holds them all. Weighing
        the cases then scales each row by its case's weight, which shows whether that is so.
        """
        together = self._gradient(values.sum())
        if len(values) == 1:
            return together
        weights = torch.linspace(1, 2, len(values), dtype=torch.float64)
        weighed = self._gradient((values * weights.to(values.dtype).to(values.device)).sum())
        if all(_are_close(weighed[layer], weights[:, None] * rows) for layer, rows in together.items()):
            return together

        # The layer's rows are not the cases, so each case takes a backward pass of its own.
        one_by_one = [self._gradient(value) for value in values]
        by_layer = {}
        for layer in together:
            by_layer[layer] = torch.stack([gradient[layer].sum(0) for gradient in one_by_one])
        return by_layer

    def _gradient(self, value: Tensor) -> dict[str, Tensor]:
        gradients = torch.autograd.grad(value, list(self._offsets.values()), retain_graph=True, allow_unused=True)
        pairs = zip(self._offsets, gradients, strict=True)
        return {layer: gradient.double() for layer, gradient in pairs if gradient is not None}


@contextmanager
def _under_autograd() -> Iterator[None]:
    """Turn autograd on, and reword its errors. The backward pass stays in this thread, to which the hooks are bound."""
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
            yield
    except RuntimeError as error:
        if not _ABOUT_AUTOGRAD.search(str(error)):
            raise
        raise ValueError(f"{_KEEP_THE_GRADIENT} torch says: {error}") from error


def _read_logits_with_gradient(case: StatedCase) -> LogitMap:
    """Read the logits again from the user's own tensor, since checking a prediction detaches its arrays."""
    assert case.logit_map is not None
    given = case.prediction.probabilities if case.prediction.logits is None else case.prediction.logits
    if not isinstance(given, Tensor) or not given.requires_grad:
        return case.logit_map
    return LogitMap(as_plain_tensor(given)[None], case.logit_map.kind)


def _are_close(found: Tensor, expected: Tensor) -> bool:
    """Compare row by row, up to rounding.

    A row that is all rounding, as behind a normalisation, is judged by the largest.
    """
    sizes = expected.norm(dim=1)
    return bool(((found - expected).norm(dim=1) <= 1e-3 * sizes + 1e-6 * sizes.max()).all())
