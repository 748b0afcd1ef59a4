"""Shifting the network for some observed rows: at the probe, along a whole curve, or by a flip of the image."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.inputs.trees import map_tensors, plain
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import LOGITS, SOFTMAX, ScoreMap
from lightning_compass.network.layers import Perturbation
from lightning_compass.perturbation import probing
from lightning_compass.perturbation.curves import Curve, LayerCurve, LogitCurve, PipelineCurve, Start, layer_shift
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.jacobians import summed_jacobians
from lightning_compass.perturbation.ruler import Ruler
from lightning_compass.perturbation.views import View
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.source import Observation


class Shifter:
    def __init__(
        self, observation: Observation, metrics: Mapping[str, MaskMetric], rulers: Mapping[str, Ruler]
    ) -> None:
        self._observation, self._metrics, self._rulers = observation, metrics, rulers
        self._scores = observation.prediction.scores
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
            start = Start(estimates[name], *ruler.metric.value_range(ruler.shape, ruler.spacing), scale)
            if not self._observation.prediction.is_direct:
                curves[name] = PipelineCurve(start, partial(self._through_pipeline, choice, name))
            elif directions is None or directions.layer is None:
                curves[name] = LogitCurve(start, ruler.on_scores, self._logits, ruler.spacing)
            else:
                run = partial(self._shifted_logits, choice, name)
                curves[name] = LayerCurve(start, ruler.on_scores, self._logits, ruler.spacing, run)
        return curves

    def scores_in_view(self, view: View) -> ScoreMap:
        # Half a batch at a time, since the step's own pass is still held in memory.
        batch, observer = self._observation.part, self._observation.observer
        half = (len(batch) + 1) // 2
        halves = [batch.rows(slice(start, start + half)) for start in range(0, len(batch), half)]
        found = [observer.scores_of(each.with_image(view.apply)) for each in halves]
        levels = [each.level for each in found if isinstance(each.level, Tensor)]
        values = view.undo(torch.cat([each.values for each in found]))
        return ScoreMap(values, found[0].kind, torch.cat(levels) if levels else found[0].level)

    def jacobians(self, choice: Mapping[str, Directions]) -> dict[str, Tensor]:
        """Each metric's summed Jacobians at its own layer."""
        wanted = {name: str(each.layer) for name, each in choice.items() if each.layer is not None}
        if any((layer, name) not in self._jacobians for name, layer in wanted.items()):
            observer, batch = self._observation.observer, self._observation.part
            layers = {layer: observer.tap.layers[layer].module for layer in wanted.values()}
            axes = {layer: choice[name].channel_axis for name, layer in wanted.items()}
            parts = partial(
                summed_jacobians,
                module=observer.tap.module,
                layers=layers,
                metrics=self._metrics,
                channel_axes=axes,
                image_shape=batch.main_tensor.shape,
            )
            whole = parts(partial(observer.scores_of, batch, has_gradient=True))
            rows = [batch.rows(slice(row, row + 1)) for row in range(len(batch))] if whole is None else []
            found = [parts(partial(observer.scores_of, each, has_gradient=True)) for each in rows] or [whole]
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
        return self._observation.shifted_scores(*self._shift(choice, name, steps))

    def _shifted_logits(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        return self._shifted_scores(choice, name, steps).logits()

    def _through_pipeline(self, choice: Mapping[str, Directions], name: str, steps: Tensor) -> Tensor:
        if name in choice and choice[name].layer is not None:
            prediction = self._observation.shifted_prediction(self._shift(choice, name, steps))
        else:
            prediction = self._observation.shifted_prediction(None, partial(self._shifted_output, name, steps))
        return self._rulers[name].of_prediction(prediction.map)

    def _shifted_output(self, name: str, steps: Tensor, network: nn.Module, output: Any, origins: list[Origin]) -> Any:
        """COMPASS-L before post-processing: the step is added to what the networks return."""
        kinds, channels = iter(origins), self._observation.run.last_channels

        def shifted(values: Tensor) -> Tensor:
            origin = next(kinds)
            if not origin.is_continuous or values.ndim < 4 or values.shape[1] != channels:
                return values
            scores = ScoreMap(plain(values), origin.kind or LOGITS)
            logits = scores.region(self._metrics[name].regions[0]).shifted(scores.logits(), steps)
            moved = (
                logits if scores.kind == LOGITS else logits.softmax(1) if scores.kind == SOFTMAX else logits.sigmoid()
            )
            return values.clone().copy_(moved)

        return map_tensors(shifted, output)
