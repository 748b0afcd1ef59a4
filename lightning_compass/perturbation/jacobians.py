"""Spatially summed Jacobians of the metrics with respect to layers' outputs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.trees import plain
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.network.layers import add_to_channels, features_of, find_channel_axis
from lightning_compass.network.patching import own_pass, wrapping


@dataclass
class Jacobians:
    """``by_layer[layer][metric]`` is ``(cases, channels)``. A layer that did not run is absent, and a metric that
    it does not affect is absent under it. ``magnitudes`` holds the size of each layer's output."""

    by_layer: dict[str, dict[str, Tensor]]
    logits: Tensor
    magnitudes: dict[str, float]


def summed_jacobians(
    run: Callable[[], Tensor],
    module: nn.Module,
    layers: Mapping[str, nn.Module],
    metrics: Mapping[str, MaskMetric],
    channel_axes: dict[str, int],
    image_shape: torch.Size,
) -> Jacobians | None:
    """One forward pass, and one backward pass for each metric. ``None`` if cases must be taken one at a time.

    The gradient of an offset added at every position is the Jacobian summed over space, so the full Jacobian is never
    kept. ``channel_axes`` is filled in for layers that it lacks.
    """
    names = {layer: name for name, layer in layers.items()}
    offsets: dict[str, dict[int, Tensor]] = {}  # by layer and rows; activation checkpointing needs the same ones again
    runs: dict[str, list[Tensor]] = {}
    magnitudes: dict[str, Tensor] = {}

    def add_offset(layer: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        name, output = names[layer], forward(*args, **kwargs)
        features = features_of(output)
        if name not in channel_axes:
            channel_axes[name] = find_channel_axis(layer, features, tuple(image_shape[2:]))
        magnitudes[name] = plain(features).detach()[0].abs().amax()
        blank = torch.zeros(len(features), features.shape[channel_axes[name]], device=features.device)
        offset = offsets.setdefault(name, {}).setdefault(len(features), blank.requires_grad_())
        runs.setdefault(name, []).append(offset)
        return add_to_channels(output, offset, channel_axes[name])

    with own_pass(), torch.inference_mode(False), torch.enable_grad(), _frozen(module), wrapping(names, add_offset):
        logits = run()
        if not all(has_one_row_a_case(each, len(logits)) for each in runs.values()):
            return None
        by_layer: dict[str, dict[str, Tensor]] = {name: {} for name in offsets}
        for index, (metric_name, metric) in enumerate(metrics.items() if offsets and logits.requires_grad else (), 1):
            total = metric.surrogate([region.soft_mask(logits) for region in metric.regions]).sum()
            # A reentrant checkpoint refuses autograd.grad, and what it recomputes must run in the patches' thread.
            with torch.autograd.set_multithreading_enabled(False):
                total.backward(retain_graph=index < len(metrics))
            for name, own in offsets.items():
                if found := [offset.grad for offset in own.values() if offset.grad is not None]:
                    by_layer[name][metric_name] = per_case(found, len(logits)).cpu().double()
                for offset in own.values():
                    offset.grad = None
    return Jacobians(by_layer, logits.detach(), {name: float(each) for name, each in magnitudes.items()})


def has_one_row_a_case(runs: list[Tensor], cases: int) -> bool:
    """Whether the rows of a layer's runs can be told by case. A sliding window mixes cases in one call."""
    return cases == 1 or [len(each) for each in runs] == [cases]


def per_case(runs: list[Tensor], cases: int) -> Tensor:
    return torch.cat(runs).sum(0, keepdim=True) if cases == 1 else runs[0]


@contextmanager
def _frozen(module: nn.Module) -> Iterator[None]:
    """With no gradient wanted for the weights, autograd records only what follows the layer."""
    trainable = [each for each in module.parameters() if each.requires_grad]
    try:
        for each in trainable:
            each.requires_grad_(False)
        yield
    finally:
        for each in trainable:
            each.requires_grad_(True)
