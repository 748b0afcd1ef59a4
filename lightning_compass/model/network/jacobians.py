"""Spatially summed Jacobians of the metrics with respect to layers' outputs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.model.network.interception import intercepting
from lightning_compass.model.network.layers import add_to_channels, features_of, find_channel_axis, per_case
from lightning_compass.model.network.names import LayerNames

ByLayer = dict[str, dict[str, Tensor]]
"""Summed Jacobians ``(cases, channels)``, by layer and then by metric."""


@dataclass
class Jacobians:
    """``by_layer[layer][metric]`` is ``(cases, channels)``. A layer that did not run is absent, and a metric that
    it does not affect is absent under it. ``magnitudes`` holds the size of each layer's output."""

    by_layer: ByLayer
    logit_map: LogitMap
    magnitudes: dict[str, float]


def summed_jacobians(
    run: Callable[[], LogitMap | None],
    names: LayerNames,
    layers: Collection[str],
    metrics: Mapping[str, MaskMetric],
    channel_axes: dict[str, int],
    image_shape: torch.Size,
    turns: Mapping[str, Tensor] | None = None,
) -> Jacobians | None:
    """One forward pass, and one backward pass for each metric. ``None`` if cases must be taken one at a time.

    The gradient of an offset added at every position is the Jacobian summed over space, so the full Jacobian is never
    kept. ``channel_axes`` is filled in for layers that it lacks. ``turns`` gives each metric some of the cases, and
    metrics whose cases do not overlap then share a backward pass.
    """
    offsets: dict[str, dict[int, Tensor]] = {}  # by layer and rows; activation checkpointing needs the same ones again
    runs: dict[str, list[Tensor]] = {}
    magnitudes: dict[str, Tensor] = {}

    def add_offset(layer: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        name, output = names.of(layer), forward(*args, **kwargs)
        if name is None or name not in layers:
            return output
        features = features_of(output)
        if name not in channel_axes:
            channel_axes[name] = find_channel_axis(layer, features, tuple(image_shape[2:]))
        magnitudes[name] = as_plain_tensor(features).detach()[0].abs().amax()
        blank = torch.zeros(len(features), features.shape[channel_axes[name]], device=features.device)
        offset = offsets.setdefault(name, {}).setdefault(len(features), blank.requires_grad_())
        runs.setdefault(name, []).append(offset)
        return add_to_channels(output, offset, channel_axes[name])

    with torch.inference_mode(False), torch.enable_grad(), intercepting(add_offset):
        if (logit_map := run()) is None:
            return None
        logits = logit_map.logits()
        cases = len(logits)
        if cases > 1 and any([len(each) for each in own] != [cases] for own in runs.values()):
            return None  # a sliding window mixes cases in one call
        served = {name: torch.ones(cases, dtype=torch.bool) if turns is None else turns[name] for name in metrics}
        shared = _sharing_a_pass(served) if offsets and logits.requires_grad else []
        by_layer: ByLayer = {name: {} for name in offsets}
        for group in shared:
            total = torch.stack(
                [soft_metric(metrics[name], logit_map, logits) * served[name].to(logits.device) for name in group]
            ).sum()
            _backward(total, [offset for own in offsets.values() for offset in own.values()])
            for layer, own in offsets.items():
                if found := [offset.grad for offset in own.values() if offset.grad is not None]:
                    rows = per_case(found, cases).cpu().double()
                    by_layer[layer] |= {name: rows[served[name]] for name in group}
                for offset in own.values():
                    offset.grad = None
    sizes = {name: float(each) for name, each in magnitudes.items()}
    return Jacobians(by_layer, replace(logit_map, values=logit_map.values.detach()), sizes)


def soft_metric(metric: MaskMetric, logit_map: LogitMap, logits: Tensor) -> Tensor:
    """Each case's metric on its soft mask, which unlike the hard one has a gradient. ``logits`` are the scores'."""
    return metric.surrogate([logit_map.region(region).soft_mask(logits) for region in metric.regions])


def _sharing_a_pass(served: Mapping[str, Tensor]) -> list[list[str]]:
    groups: list[list[str]] = []
    for name in (name for name, rows in served.items() if rows.any()):
        free = (group for group in groups if not any((served[name] & served[other]).any() for other in group))
        if (group := next(free, None)) is None:
            groups.append(group := [])
        group.append(name)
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
