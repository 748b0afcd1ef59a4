"""Computing each metric's Jacobian with respect to a layer's output, summed over space, on the automatic route.

A zero offset is added to each channel at every position. Its gradient is the Jacobian summed over space, so the full
Jacobian is never kept. ``model/segment/jacobians.py`` does the same under ``segment=``.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.layers import add_to_channels, find_channel_axis, get_features, sum_by_case
from lightning_compass.model.network.names import LayerNames

ByLayer = dict[str, dict[str, Tensor]]
"""Summed Jacobians ``(cases, channels)``, by layer and then by metric."""


@dataclass
class Jacobians:
    """What one differentiated run gives.

    Attributes:
        by_layer: The summed Jacobians. A layer that did not run is absent, and so is a metric under a layer that does
            not affect it.
        logit_map: The run's logits, detached.
        magnitudes: The size of each layer's output, against which a gradient is told from rounding.
    """

    by_layer: ByLayer
    logit_map: LogitMap
    magnitudes: dict[str, float]


class _ZeroOffsets:
    """An interceptor that adds a zero offset ``(rows, channels)`` to each of some layers' outputs.

    Attributes:
        by_layer: Each layer's offsets, by their number of rows. Activation checkpointing runs a layer again, and needs
            the same offset then.
        row_counts: For each layer, the number of rows in each of its calls.
        magnitudes: The largest value in the first row of each layer's output.
    """

    def __init__(
        self, names: LayerNames, layers: Collection[str], channel_axes: dict[str, int], image_shape: torch.Size
    ) -> None:
        self._names = names
        self._layers = layers
        self._channel_axes = channel_axes
        self._image_shape = image_shape
        self.by_layer: dict[str, dict[int, Tensor]] = {}
        self.row_counts: dict[str, list[int]] = {}
        self.magnitudes: dict[str, Tensor] = {}

    def __call__(self, layer: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        name = self._names.get_name(layer)
        output = forward(*args, **kwargs)
        if name is None or name not in self._layers:
            return output

        features = get_features(output)
        if name not in self._channel_axes:
            self._channel_axes[name] = find_channel_axis(layer, features, tuple(self._image_shape[2:]))
        axis = self._channel_axes[name]
        rows = len(features)
        self.magnitudes[name] = as_plain_tensor(features).detach()[0].abs().amax()
        self.row_counts.setdefault(name, []).append(rows)

        offsets = self.by_layer.setdefault(name, {})
        if rows not in offsets:
            offsets[rows] = torch.zeros(rows, features.shape[axis], device=features.device, requires_grad=True)
        return add_to_channels(output, offsets[rows], axis)

    def differentiate(self, total: Tensor, cases: int) -> dict[str, Tensor]:
        """Return the gradient of ``total`` as ``(cases, channels)``, for each layer that it reaches."""
        all_offsets: list[Tensor] = []
        for offsets in self.by_layer.values():
            all_offsets += offsets.values()
        _backward(total, all_offsets)

        by_layer = {}
        for layer, offsets in self.by_layer.items():
            gradients = [offset.grad for offset in offsets.values() if offset.grad is not None]
            if gradients:
                by_layer[layer] = sum_by_case(gradients, cases).cpu().double()
        for offset in all_offsets:
            offset.grad = None
        return by_layer


def compute_summed_jacobians(
    run: Callable[[], LogitMap | None],
    names: LayerNames,
    layers: Collection[str],
    metrics: Mapping[str, MaskMetric],
    channel_axes: dict[str, int],
    image_shape: torch.Size,
    turns: Mapping[str, Tensor] | None = None,
) -> Jacobians | None:
    """Compute the summed Jacobians with one forward pass, and at most one backward pass for each metric.

    Args:
        run: Runs the network on the cases, and returns their logits.
        names: The names of the model's modules.
        layers: Where to differentiate.
        metrics: What to differentiate.
        channel_axes: Each layer's channel axis. It is filled in for the layers that it lacks.
        image_shape: The shape of the batch's image.
        turns: For each metric, which cases it is differentiated on. Metrics whose cases do not overlap share a backward
            pass. By default each has all cases.

    Returns:
        ``None`` if the cases must be taken one at a time.
    """
    offsets = _ZeroOffsets(names, layers, channel_axes, image_shape)
    with torch.inference_mode(False), torch.enable_grad(), intercepting(offsets):
        logit_map = run()
        if logit_map is None:
            return None
        logits = logit_map.logits()
        cases = len(logits)
        if cases > 1 and any(counts != [cases] for counts in offsets.row_counts.values()):
            return None  # a sliding window mixes cases in one call

        if turns is None:
            turns = dict.fromkeys(metrics, torch.ones(cases, dtype=torch.bool))
        by_layer: ByLayer = {layer: {} for layer in offsets.by_layer}
        has_gradient = bool(by_layer) and logits.requires_grad
        groups = _group_disjoint_metrics(metrics, turns) if has_gradient else []
        for group in groups:
            values = [
                measure_soft_metric(metrics[name], logit_map, logits) * turns[name].to(logits.device) for name in group
            ]
            for layer, gradient in offsets.differentiate(torch.stack(values).sum(), cases).items():
                for name in group:
                    by_layer[layer][name] = gradient[turns[name]]

    magnitudes = {layer: float(magnitude) for layer, magnitude in offsets.magnitudes.items()}
    return Jacobians(by_layer, replace(logit_map, values=logit_map.values.detach()), magnitudes)


def measure_soft_metric(metric: MaskMetric, logit_map: LogitMap, logits: Tensor) -> Tensor:
    """Return each case's metric on its soft mask, which unlike the hard one has a gradient.

    ``logits`` is ``logit_map.logits()``, which several metrics share.
    """
    return metric.surrogate([logit_map.region(region).soft_mask(logits) for region in metric.regions])


def _group_disjoint_metrics(names: Iterable[str], turns: Mapping[str, Tensor]) -> list[list[str]]:
    """Group the metrics so that no two in a group have a case in common. A group needs one backward pass."""
    groups: list[list[str]] = []
    for name in names:
        if not turns[name].any():
            continue
        for group in groups:
            overlaps = any((turns[name] & turns[member]).any() for member in group)
            if not overlaps:
                group.append(name)
                break
        else:
            groups.append([name])
    return groups


def _backward(total: Tensor, offsets: list[Tensor]) -> None:
    # What a checkpoint recomputes must run in the interceptor's thread.
    with torch.autograd.set_multithreading_enabled(False):
        try:
            # Only for the offsets, so that no weight that a closure reaches gets a gradient.
            torch.autograd.backward(total, inputs=offsets, retain_graph=True)
        except RuntimeError as error:
            if "checkpoint" not in str(error).lower():
                raise
            for offset in offsets:  # a reentrant checkpoint refuses inputs=
                offset.grad = None
            torch.autograd.backward(total, retain_graph=True)
