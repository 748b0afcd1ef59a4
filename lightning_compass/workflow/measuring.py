"""From a batch to each metric's response curve, by way of the step's own pass."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.conformal.guarantee import group_labels
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.spacing import logits_spacing
from lightning_compass.inputs.trees import cloned, plain
from lightning_compass.inputs.truth import read_truths
from lightning_compass.network.layers import Perturbation, find_layer, never_runs
from lightning_compass.network.patching import eager, own_pass
from lightning_compass.network.pipeline import ASK_FOR_FORWARD, Pipeline, check_dimensions
from lightning_compass.network.tap import Tap
from lightning_compass.perturbation.curves import Curve, LayerCurve, LogitCurve
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.jacobians import has_one_row_a_case, per_case, summed_jacobians
from lightning_compass.perturbation.views import View
from lightning_compass.workflow.settings import Settings

Autocast = Callable[[], AbstractContextManager[Any]]


class Measurer:
    """Lives for one loop. ``directions`` is empty, or holds every metric's for one layer."""

    def __init__(
        self,
        module: nn.Module,
        settings: Settings,
        directions: Mapping[str, Directions],
        autocast: Autocast,
        output_kind: str | None = None,
    ) -> None:
        self.module, self.settings, self.directions = module, settings, directions
        self.pipeline = Pipeline(module, settings.forward, output_kind)
        self._autocast = autocast
        self._own_output: Any = None
        first = next(iter(directions.values()), None)
        self.layer_name = None if first is None else first.layer
        if first is None or first.layer is None:
            self.tap = Tap(module)
        else:
            self.tap = Tap(module, find_layer(module, first.layer), first.trial())

    def each_part(self, batch: Batch, examine: Callable[["Cases"], Any]) -> list[Any]:
        """Apply ``examine`` to the batch: whole if the layer's rows can be told by case, else case by case."""
        with own_pass():
            try:
                cases = self._cases(batch, batch, slice(None))
                if self.tap.missed_the_step and self.settings.forward is None:
                    raise ValueError(
                        "The step gives the network something other than the batch's image (preprocessing or a sliding "
                        f"window, say), and calibration and prediction must share one pipeline. {ASK_FOR_FORWARD} If "
                        "a layer is named, then call compass.fit_directions(module, train_loader); do not retrain."
                    )
                if cases is not None:
                    return [examine(cases)]
                return [examine(self._single_case(batch, index)) for index in range(len(batch))]
            finally:
                self.tap.forget()

    def step(self, batch: Batch) -> Any:
        """Stand in for the user's step. `each_part` goes on from this output, however many windows it took."""
        self.tap.forget()
        with eager():
            self._own_output = self.tap.run(partial(self.output, batch))
        return self._own_output

    def output(self, batch: Batch) -> Any:
        with self._autocast():
            return self.pipeline.output(batch)

    def logits(self, batch: Batch, perturbation: Perturbation | None = None) -> Tensor:
        run = partial(self.output, batch)
        return self.pipeline.logits(run() if perturbation is None else self.tap.run_shifted(run, perturbation), batch)

    def _single_case(self, batch: Batch, index: int) -> "Cases":
        self.tap.forget()
        cases = self._cases(batch, batch.rows(slice(index, index + 1)), slice(index, index + 1))
        assert cases is not None
        return cases

    def _cases(self, whole: Batch, part: Batch, rows: slice) -> "Cases | None":
        output, self._own_output = self._own_output, None
        output = self.tap.run(partial(self.output, part)) if output is None else output
        logits = self.pipeline.logits(output, part, check=True)
        check_dimensions(self.settings.metrics, logits, part)
        if self.layer_name is None:
            return Cases(self, whole, part, rows, logits, None)
        if not (sums := self.tap.layer_sums):
            raise ValueError(never_runs(self.layer_name))
        return (
            Cases(self, whole, part, rows, logits, per_case(sums, len(part)))
            if has_one_row_a_case(sums, len(part))
            else None
        )


class Cases:
    """Some ``rows`` of a batch, while the tap remembers their pass."""

    def __init__(
        self, measurer: Measurer, whole: Batch, part: Batch, rows: slice, logits: Tensor, layer_sums: Tensor | None
    ) -> None:
        self.rows = rows
        self._measurer, self._settings = measurer, measurer.settings
        self.batch, self._part = whole, part
        self._logits_shape = torch.Size([len(whole), *logits.shape[1:]])
        self._spacings = {
            name: logits_spacing(metric, whole, logits.shape[2:]) for name, metric in self._settings.metrics.items()
        }
        self._layer_sums = layer_sums
        self._logits = logits if layer_sums is None else None
        # Nothing that a curve holds refers back to this object, so a batch's tensors are freed with it.
        in_view = cache(partial(_logits_in_view, measurer, part))
        self.curves = {name: self._curve(name, logits, in_view) for name in self._settings.metrics}

    def truths(self) -> dict[str, Tensor]:
        settings = self._settings
        truths = read_truths(self.batch, settings.target, settings.metrics, self._logits_shape, self._spacings)
        return {name: truth[self.rows] for name, truth in truths.items()}

    def groups(self) -> list[str]:
        key = self._settings.guarantee.group
        values = None if key is None else self.batch.labels(key, "the group")[self.rows]
        return group_labels(self._settings.guarantee, values, next(iter(self.curves.values())).estimate)

    def features(self, kind: str) -> Tensor:
        if kind == "jacobian":
            return torch.cat([self._jacobians[name] for name in sorted(self._jacobians)], dim=1).float()
        if self._layer_sums is not None:
            return self._layer_sums.cpu()
        # Summed logits alone say too little about a case, so the image's mean and spread join them.
        assert self._logits is not None
        image = plain(self._part.main_tensor)
        image = image.reshape(
            len(image), image.shape[1] if image.shape[2:] == self._logits.shape[2:] else 1, -1
        ).float()
        mean = image.mean(2)
        spread = (image.norm(dim=2).square() / image.shape[2] - mean.square()).clamp(min=0).sqrt()
        parts = [self._logits.flatten(2).sum(2), mean, spread]
        parts += [self.curves[name].estimate[:, None] for name in sorted(self.curves)]
        return torch.cat([each.cpu().float() for each in parts], dim=1)

    def _curve(self, name: str, logits: Tensor, in_view: Callable[[View], Tensor]) -> Curve:
        metric, directions = self._settings.metrics[name], self._measurer.directions.get(name)
        spacing = self._spacings[name][self.rows]
        if directions is None or directions.layer is None:
            return LogitCurve(metric, logits, spacing, in_view, directions)
        jacobians = self._jacobians[name] if len(directions.components) > 1 else None
        return LayerCurve(
            metric, logits, spacing, in_view, directions, partial(self._measurer.logits, self._part), jacobians
        )

    @cached_property
    def _jacobians(self) -> dict[str, Tensor]:
        measurer, name = self._measurer, self._measurer.layer_name
        assert name is not None
        found = summed_jacobians(
            lambda: measurer.logits(Batch(cloned(self._part.values))),  # autograd refuses inference tensors
            measurer.module,
            {name: find_layer(measurer.module, name)},
            self._settings.metrics,
            {name: next(iter(measurer.directions.values())).channel_axis},
            self._part.main_tensor.shape,
        )
        if found is None or len(found.by_layer[name]) < len(self._settings.metrics):
            raise ValueError(f"No gradient reaches the layer {name!r}. Remove torch.no_grad() from the forward pass.")
        return found.by_layer[name]


def _logits_in_view(measurer: Measurer, batch: Batch, view: View) -> Tensor:
    # Half a batch at a time, since the step's own pass is still held in memory.
    half = (len(batch) + 1) // 2
    halves = (batch.rows(slice(start, start + half)) for start in range(0, len(batch), half))
    return view.undo(torch.cat([measurer.logits(each.with_image(view.apply)) for each in halves]))
