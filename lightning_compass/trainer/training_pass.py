"""The pass over the training data that gives the directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.fingerprints import image_fingerprints
from lightning_compass.network.layers import find_layer, never_runs
from lightning_compass.network.pipeline import Pipeline, check_dimensions
from lightning_compass.perturbation.curves import LogitCurve
from lightning_compass.perturbation.directions import Directions, JacobianMoments, LogitStatistics
from lightning_compass.perturbation.jacobians import summed_jacobians
from lightning_compass.trainer.loader_pass import LoaderPass, TrainingSample
from lightning_compass.workflow.ranks import gather
from lightning_compass.workflow.settings import Settings

NO_CASES = (
    "The training loader gave no cases. Call compass.fit_directions(module, loader) with one that can be read again."
)


@dataclass
class TrainingSummary:
    """What the ranks add up. ``moments`` is keyed by layer and metric."""

    logits: dict[str, list[LogitStatistics]] = field(default_factory=dict)
    moments: dict[tuple[str, str], JacobianMoments] = field(default_factory=dict)
    channel_axes: dict[str, int] = field(default_factory=dict)
    fingerprints: list[Tensor] = field(default_factory=list)

    def add(self, other: "TrainingSummary") -> None:
        for name, parts in other.logits.items():
            self.logits.setdefault(name, []).extend(parts)
        for key, moments in other.moments.items():
            self.moments[key] = self.moments[key] + moments if key in self.moments else moments
        self.channel_axes |= other.channel_axes
        self.fingerprints += other.fingerprints

    def directions(self, layer: str | None, n_components: int) -> dict[str, Directions] | None:
        """Every metric's directions in the layer, or ``None`` if one of them does not respond to it."""
        found = {}
        for name, parts in self.logits.items():
            logits = LogitStatistics.merged(parts)
            if layer is None:
                found[name] = logits.directions()
            elif (layer, name) in self.moments and (
                each := self.moments[layer, name].directions(layer, self.channel_axes[layer], n_components, logits)
            ):
                found[name] = each
        return found if len(found) == len(self.logits) else None

    def required_directions(self, layer: str | None, n_components: int) -> dict[str, Directions]:
        if layer is not None and layer not in self.channel_axes:
            raise ValueError(never_runs(layer))
        if (found := self.directions(layer, n_components)) is None:
            raise ValueError(
                f"The layer {layer!r} does not affect the logits: it feeds another head, no gradient reaches it "
                "(detach, no_grad, a checkpoint with use_reentrant=True), or a normalisation after it cancels the "
                "shift. Choose another, or layer='auto'."
            )
        if (channels := next(iter(found.values())).components.shape[1]) < n_components:
            raise ValueError(
                f"The layer {layer!r} has {channels} channel(s), so n_components can be {channels} at most."
            )
        return found


def training_pass(
    module: nn.Module, loop: LoaderPass, sample: TrainingSample, settings: Settings, layer_names: Sequence[str]
) -> TrainingSummary:
    pipeline = Pipeline(module, settings.forward)
    layers = {name: find_layer(module, name) for name in layer_names}
    own = TrainingSummary()

    def add(batch: Batch) -> bool:
        def run() -> Tensor:
            with loop.autocast():
                output = pipeline.output(batch)
            logits = pipeline.logits(output, batch, check=True)
            check_dimensions(settings.metrics, logits, batch)
            return logits

        found = summed_jacobians(run, module, layers, settings.metrics, own.channel_axes, batch.main_tensor.shape)
        if found is not None:
            own.add(_summary(found.by_layer, found.magnitudes, found.logits, settings))
        return found is not None

    is_whole = True
    for batch in sample.batches(loop, "directions"):
        own.fingerprints.append(image_fingerprints(batch.main_tensor))
        if not (is_whole := is_whole and add(batch)):
            for index in range(len(batch)):
                add(batch.rows(slice(index, index + 1)))

    total = TrainingSummary()
    for each in gather(own, sample.is_shared):
        total.add(each)
    if not total.logits:
        raise ValueError(NO_CASES)
    return total


def _summary(
    jacobians: Mapping[str, Mapping[str, Tensor]], magnitudes: Mapping[str, float], logits: Tensor, settings: Settings
) -> TrainingSummary:
    # The floor is stored free of units, so training patches need no spacing.
    spacing = torch.ones(len(logits), logits.ndim - 2, dtype=torch.float64)
    return TrainingSummary(
        {name: [LogitCurve(metric, logits, spacing).statistics()] for name, metric in settings.metrics.items()},
        {
            (layer, name): JacobianMoments.of(rows, magnitudes[layer])
            for layer, by_metric in jacobians.items()
            for name, rows in by_metric.items()
        },
    )
