"""Shifting the network for the rows of a prediction: at the probe, along a whole curve, or by a flip of the image."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor

from lightning_compass.measure.responses import probing
from lightning_compass.measure.responses.curves import Curve, LayerCurve, LogitCurve, PipelineCurve, Start
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.ruler import Ruler
from lightning_compass.measure.responses.views import View
from lightning_compass.metrics.maps import LabelMap, ScoreMap
from lightning_compass.model.network.jacobians import Jacobians, summed_jacobians
from lightning_compass.model.network.layers import Perturbation
from lightning_compass.model.network.names import LayerNames


class ImageChange(Protocol):
    def apply(self, image: Tensor) -> Tensor: ...


class Reruns(Protocol):
    """The same cases again, with something changed."""

    @property
    def names(self) -> LayerNames: ...

    def shifted_scores(self, layer: str, perturbation: Perturbation) -> ScoreMap: ...

    def mask_with_shifted_layer(self, layer: str, perturbation: Perturbation) -> ScoreMap | LabelMap: ...

    def mask_with_shifted_output(self, shift: Callable[[ScoreMap], Tensor]) -> ScoreMap | LabelMap: ...

    def scores_for(self, change: ImageChange) -> ScoreMap: ...

    def scores_with_gradient(self, rows: slice) -> ScoreMap | None:
        """``None`` if these rows must be taken one at a time."""


class Shifter:
    def __init__(
        self, reruns: Reruns, scores: ScoreMap, rulers: Mapping[str, Ruler], image_shape: torch.Size, is_direct: bool
    ) -> None:
        self._reruns, self._scores, self._rulers = reruns, scores, rulers
        self._image_shape, self._is_direct = image_shape, is_direct
        self._metrics = {name: ruler.metric for name, ruler in rulers.items()}
        self._jacobians: dict[tuple[str, str], Tensor] = {}

    def at_layer_probes(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Each metric's values ``(3, cases)``: unshifted, and with its layer moved down and up by the probe."""
        jobs = []
        for name, directions in choice.items():
            steps = torch.full((len(self._scores.values),), directions.probe, dtype=torch.float64)
            makers = [partial(self._shifted_scores, choice, name, sign * steps) for sign in (-1, 1)]
            jobs += [(self._rulers[name], make) for make in (partial(replace, self._scores), *makers)]
        values = probing.of_score_maps(jobs)
        return {name: torch.stack(values[3 * index : 3 * index + 3]) for index, name in enumerate(choice)}

    def curves(self, choice: Mapping[str, Directions], estimates: Mapping[str, Tensor]) -> dict[str, Curve]:
        curves: dict[str, Curve] = {}
        for name, ruler in self._rulers.items():
            directions = choice.get(name)
            scale = probing.PLAIN_PROBE if directions is None else directions.probe
            start = Start(estimates[name], *ruler.value_range, scale, ruler.metric.is_whole)
            if not self._is_direct:
                curves[name] = PipelineCurve(start, partial(self._through_pipeline, choice, name))
            elif directions is None or directions.layer is None:
                curves[name] = LogitCurve(start, ruler.on_scores, self._logits, ruler.grid)
            else:
                run = partial(self._shifted_logits, choice, name)
                curves[name] = LayerCurve(start, ruler.on_scores, self._logits, ruler.grid, run)
        return curves

    def scores_in_view(self, view: View) -> ScoreMap:
        scores = self._reruns.scores_for(view)
        return replace(scores, values=view.undo(scores.values))

    def jacobians(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Each metric's summed Jacobians at its own layer."""
        wanted = {name: str(each.layer) for name, each in choice.items() if each.layer is not None}
        if any((layer, name) not in self._jacobians for name, layer in wanted.items()):
            axes = {layer: choice[name].channel_axis for name, layer in wanted.items()}

            def of(rows: slice) -> Jacobians | None:
                run, shape = partial(self._reruns.scores_with_gradient, rows), self._image_shape
                return summed_jacobians(run, self._reruns.names, set(axes), self._metrics, axes, shape)

            whole, cases = of(slice(None)), range(len(self._scores.values))
            found = [of(slice(row, row + 1)) for row in cases] if whole is None else [whole]
            for name, layer in wanted.items():
                own = [each.by_layer[layer][name] for each in found if each and name in each.by_layer.get(layer, ())]
                if len(own) < len(found):
                    raise ValueError(
                        f"No gradient reaches the layer {layer!r}. Remove torch.no_grad() from the network."
                    )
                self._jacobians[layer, name] = torch.cat(own)
        return {name: self._jacobians[layer, name] for name, layer in wanted.items()}

    @cached_property
    def _logits(self) -> Tensor:
        return self._scores.logits()

    def _shift(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> tuple[str, Perturbation]:
        directions = choice[name]
        jacobians = self.jacobians(choice)[name] if len(directions.components) > 1 else None
        is_shared = jacobians is None and bool((steps == steps[0]).all())
        return str(directions.layer), layer_shift(directions, jacobians, steps[:1] if is_shared else steps)

    def _shifted_scores(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> ScoreMap:
        return self._reruns.shifted_scores(*self._shift(choice, name, steps))

    def _shifted_logits(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        return self._shifted_scores(choice, name, steps).logits()

    def _through_pipeline(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        if name in choice and choice[name].layer is not None:
            mask = self._reruns.mask_with_shifted_layer(*self._shift(choice, name, steps))
        else:
            region = self._metrics[name].regions[0]
            mask = self._reruns.mask_with_shifted_output(lambda each: each.region(region).shifted(each.logits(), steps))
        ruler = self._rulers[name]
        return ruler.metric.probe(ruler.masks_of(mask), ruler.grid)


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
