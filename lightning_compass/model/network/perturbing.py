"""Shifting the network for the rows of a prediction: at the probe, along a whole curve, or by a flip of the image."""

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
    def apply(self, image: Tensor) -> Tensor: ...


class PerturbedRuns(Protocol):
    """The same cases again, with something changed."""

    def perturbed_logits(self, layer: str, perturbation: Perturbation) -> LogitMap: ...

    def mask_with_perturbed_layer(self, layer: str, perturbation: Perturbation) -> LogitMap | LabelMap: ...

    def mask_with_perturbed_output(self, shift: Callable[[LogitMap], Tensor]) -> LogitMap | LabelMap: ...

    def scores_for(self, change: ImageChange) -> LogitMap: ...

    def jacobians(self, metrics: Mapping[str, MaskMetric], channel_axes: Mapping[str, int]) -> ByLayer:
        """At each of the layers that are the keys of ``channel_axes``."""


class Perturber:
    def __init__(
        self, reruns: PerturbedRuns, logit_map: LogitMap, calculators: Mapping[str, LogitCalculator], is_direct: bool
    ) -> None:
        self._reruns, self._logit_map, self._calculators = reruns, logit_map, calculators
        self._is_direct = is_direct
        self._metrics = {name: calculator.metric for name, calculator in calculators.items()}
        self._jacobians: dict[tuple[str, str], Tensor] = {}

    def at_layer_probes(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Each metric's values ``(3, cases)``: unshifted, and with its layer moved down and up by the probe."""
        jobs = []
        for name, directions in choice.items():
            steps = torch.full((len(self._logit_map.values),), directions.probe, dtype=torch.float64)
            makers = [partial(self._perturbed_logit_map, choice, name, sign * steps) for sign in (-1, 1)]
            jobs += [(self._calculators[name], make) for make in (partial(replace, self._logit_map), *makers)]
        values = probing.measure_logit_maps(jobs)
        return {name: torch.stack(values[3 * index : 3 * index + 3]) for index, name in enumerate(choice)}

    def curves(self, choice: Mapping[str, Directions], estimates: Mapping[str, Tensor]) -> dict[str, Curve]:
        curves: dict[str, Curve] = {}
        for name, calculator in self._calculators.items():
            directions = choice.get(name)
            scale = probing.PLAIN_PROBE if directions is None else directions.probe
            start = CurveStart(estimates[name], *calculator.value_range, scale, calculator.metric.is_whole)
            if not self._is_direct:
                curves[name] = PipelineCurve(start, partial(self._through_pipeline, choice, name))
            elif directions is None or directions.layer is None:
                curves[name] = LogitCurve(start, calculator.on_logits, self._logits, calculator.grid)
            else:
                run = partial(self._perturbed_logits, choice, name)
                curves[name] = LayerCurve(start, calculator.on_logits, self._logits, calculator.grid, run)
        return curves

    def logits_in_view(self, view: View) -> LogitMap:
        logit_map = self._reruns.scores_for(view)
        return replace(logit_map, values=view.undo(logit_map.values))

    def jacobians(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Each metric's summed Jacobians at its own layer."""
        wanted = {name: str(each.layer) for name, each in choice.items() if each.layer is not None}
        if any((layer, name) not in self._jacobians for name, layer in wanted.items()):
            axes = {layer: choice[name].channel_axis for name, layer in wanted.items()}
            by_layer = self._reruns.jacobians(self._metrics, axes)
            for name, layer in wanted.items():
                if name not in by_layer.get(layer, ()):
                    raise ValueError(
                        f"No gradient reaches the layer {layer!r}. Remove any detach() or torch.no_grad() between it "
                        "and the scores, or choose another layer."
                    )
                self._jacobians[layer, name] = by_layer[layer][name]
        return {name: self._jacobians[layer, name] for name, layer in wanted.items()}

    @cached_property
    def _logits(self) -> Tensor:
        return self._logit_map.logits()

    def _shift(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> tuple[str, Perturbation]:
        directions = choice[name]
        jacobians = self.jacobians(choice)[name] if len(directions.components) > 1 else None
        is_shared = jacobians is None and bool((steps == steps[0]).all())
        return str(directions.layer), layer_shift(directions, jacobians, steps[:1] if is_shared else steps)

    def _perturbed_logit_map(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> LogitMap:
        return self._reruns.perturbed_logits(*self._shift(choice, name, steps))

    def _perturbed_logits(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        return self._perturbed_logit_map(choice, name, steps).logits()

    def _through_pipeline(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        if name in choice and choice[name].layer is not None:
            mask = self._reruns.mask_with_perturbed_layer(*self._shift(choice, name, steps))
        else:
            region = self._metrics[name].regions[0]
            mask = self._reruns.mask_with_perturbed_output(
                lambda each: each.region(region).perturbed(each.logits(), steps)
            )
        calculator = self._calculators[name]
        return calculator.metric.probe(calculator.make_masks(mask), calculator.grid)


def layer_shift(directions: Directions, jacobians: Tensor | None, steps: Tensor) -> Perturbation:
    """Each case's step along its direction.

    With one component the direction is shared up to its sign, on which no response depends, so the cases' summed
    ``jacobians`` are not needed.
    """
    basis = directions.components
    coordinates = torch.eye(1, len(basis), dtype=torch.float64)
    if jacobians is not None:
        projected = jacobians @ basis.double().T
        length = projected.norm(dim=1, keepdim=True)
        coordinates = torch.where(length > 0, projected / length, coordinates)
    return Perturbation(basis, (steps[:, None] * coordinates).float(), directions.channel_axis)
