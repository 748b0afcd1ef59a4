"""Measuring the metrics with the network perturbed: at the probe, along a whole curve, or on a flipped image.

`Perturber` knows which perturbations the responses need. How the network is run again is left to a `PerturbedRuns`, of
which ``segment=`` and the automatic route have one each.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor

from lightning_compass.measure.responses import probing
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.curves import Curve, CurveStart, LayerCurve, LogitCurve, PipelineCurve
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.members import View
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.model.network.jacobians import ByLayer
from lightning_compass.model.network.layers import Perturbation


class ImageChange(Protocol):
    """A change of the network's input, such as a flip."""

    def apply(self, image: Tensor) -> Tensor: ...


class PerturbedRuns(Protocol):
    """Runs the same cases again, with something changed."""

    def perturbed_logits(self, layer: str, perturbation: Perturbation) -> LogitMap:
        """Return the logits with a layer perturbed."""

    def mask_with_perturbed_layer(self, layer: str, perturbation: Perturbation) -> LogitMap | LabelMap:
        """Return the final mask, after the user's post-processing, with a layer perturbed."""

    def mask_with_perturbed_output(self, perturb: Callable[[LogitMap], Tensor]) -> LogitMap | LabelMap:
        """Return the final mask, with the logits replaced by what ``perturb`` makes of them."""

    def logits_for(self, change: ImageChange) -> LogitMap:
        """Return the logits of the changed image."""

    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        """Return the summed Jacobians at the layers that are the keys of ``channel_axes``."""


class Perturber:
    """Measures the metrics of some cases under perturbations.

    In its methods, ``directions_by_metric`` holds each metric's directions, and ``steps`` says how far each case goes
    along its own.

    Args:
        reruns: Runs the cases again.
        logit_map: Their unperturbed logits.
        calculators: How to measure each metric.
        is_direct: The mask is the binarised logits, with no post-processing.
    """

    def __init__(
        self, reruns: PerturbedRuns, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator], is_direct: bool
    ) -> None:
        self._reruns = reruns
        self._logit_map = logit_map
        self._calculators = calculators
        self._is_direct = is_direct
        self._metrics = {name: calculator.metric for name, calculator in calculators.items()}
        self._jacobians: dict[tuple[str, str], Tensor] = {}

    def at_layer_probes(self, directions_by_metric: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Return each metric's values ``(3, cases)``: unperturbed, and with its layer probed down and up."""
        # The maps are made only as they are measured, since each may be large.
        jobs = []
        for name, directions in directions_by_metric.items():
            calculator = self._calculators[name]
            steps = torch.full((len(self._logit_map.values),), directions.probe, dtype=torch.float64)
            jobs.append((calculator, partial(replace, self._logit_map)))
            jobs.append((calculator, partial(self._perturb_logit_map, directions_by_metric, name, -steps)))
            jobs.append((calculator, partial(self._perturb_logit_map, directions_by_metric, name, steps)))
        values = probing.measure_logit_maps(jobs)
        return {name: torch.stack(values[3 * index : 3 * index + 3]) for index, name in enumerate(directions_by_metric)}

    def curves(
        self, directions_by_metric: Mapping[str, Directions], estimates: Mapping[str, Tensor]
    ) -> dict[str, Curve]:
        """Return each metric as a function of the step, which is the paper's ``m(b)``. Nothing is run yet."""
        curves: dict[str, Curve] = {}
        for name, calculator in self._calculators.items():
            directions = directions_by_metric.get(name)
            scale = probing.PLAIN_PROBE if directions is None else directions.probe
            start = CurveStart(estimates[name], *calculator.value_range, scale, calculator.metric.is_whole)
            if not self._is_direct:
                curves[name] = PipelineCurve(start, partial(self._measure_through_pipeline, directions_by_metric, name))
            elif directions is None or directions.layer is None:
                curves[name] = LogitCurve(start, calculator.on_logits, self._logits, calculator.grid)
            else:
                run = partial(self._perturb_logits, directions_by_metric, name)
                curves[name] = LayerCurve(start, calculator.on_logits, self._logits, calculator.grid, run)
        return curves

    def logits_in_view(self, view: View) -> LogitMap:
        """Return the logits of a flipped image, flipped back."""
        logit_map = self._reruns.logits_for(view)
        return replace(logit_map, values=view.undo(logit_map.values))

    def jacobians(self, directions_by_metric: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Return each metric's summed Jacobians ``(cases, channels)`` at its own layer. They are computed once."""
        layers = {
            name: directions.layer for name, directions in directions_by_metric.items() if directions.layer is not None
        }
        if any((layer, name) not in self._jacobians for name, layer in layers.items()):
            channel_axes = {layer: directions_by_metric[name].channel_axis for name, layer in layers.items()}
            by_layer = self._reruns.jacobians(self._metrics, channel_axes)
            for name, layer in layers.items():
                if name not in by_layer.get(layer, ()):
                    raise ValueError(
                        f"No gradient reaches the layer {layer!r}. Remove any detach() or torch.no_grad() between it "
                        "and the logits, or choose another layer."
                    )
                self._jacobians[layer, name] = by_layer[layer][name]
        return {name: self._jacobians[layer, name] for name, layer in layers.items()}

    @cached_property
    def _logits(self) -> Tensor:
        return self._logit_map.logits()

    def _plan(
        self, directions_by_metric: Mapping[str, Directions], name: str, steps: Tensor
    ) -> tuple[str, Perturbation]:
        """Return the metric's layer, and what to add to it."""
        directions = directions_by_metric[name]
        jacobians = None
        if len(directions.components) > 1:
            jacobians = self.jacobians(directions_by_metric)[name]
        elif (steps == steps[0]).all():
            steps = steps[:1]  # one perturbation serves all cases, whatever the layer's rows are
        return str(directions.layer), build_perturbation(directions, jacobians, steps)

    def _perturb_logit_map(self, directions_by_metric: Mapping[str, Directions], name: str, steps: Tensor) -> LogitMap:
        return self._reruns.perturbed_logits(*self._plan(directions_by_metric, name, steps))

    def _perturb_logits(self, directions_by_metric: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        return self._perturb_logit_map(directions_by_metric, name, steps).logits()

    def _measure_through_pipeline(
        self, directions_by_metric: Mapping[str, Directions], name: str, steps: Tensor
    ) -> Tensor:
        """Measure the metric after the user's post-processing of the perturbed prediction."""
        if name in directions_by_metric and directions_by_metric[name].layer is not None:
            mask = self._reruns.mask_with_perturbed_layer(*self._plan(directions_by_metric, name, steps))
        else:
            region = self._metrics[name].regions[0]
            mask = self._reruns.mask_with_perturbed_output(
                lambda logit_map: logit_map.region(region).perturbed(logit_map.logits(), steps)
            )
        calculator = self._calculators[name]
        return calculator.metric.probe(calculator.make_masks(mask), calculator.grid)


def build_perturbation(directions: Directions, jacobians: Tensor | None, steps: Tensor) -> Perturbation:
    """Build the perturbation that takes each case by its step along its direction.

    A case's direction is its summed Jacobian, projected on the components and scaled to length 1. With one component
    the direction is shared up to its sign, on which no response depends, so ``jacobians`` may be ``None``.
    """
    basis = directions.components
    coordinates = torch.eye(1, len(basis), dtype=torch.float64)
    if jacobians is not None:
        projected = jacobians @ basis.double().T
        length = projected.norm(dim=1, keepdim=True)
        coordinates = torch.where(length > 0, projected / length, coordinates)
    return Perturbation(basis, (steps[:, None] * coordinates).float(), directions.channel_axis)
