"""The pass over the training data that gives the directions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from lightning_compass.measure.features import image_moments
from lightning_compass.measure.responses.directions import Directions, JacobianMoments, LogitStatistics
from lightning_compass.measure.responses.probing import logit_statistics
from lightning_compass.measure.rows import selected
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import identity_of
from lightning_compass.model.network.jacobians import Jacobians
from lightning_compass.model.network.layers import never_runs
from lightning_compass.model.source import Source
from lightning_compass.settings import Settings

_FEWEST_FOR_A_TURN = 4
NO_CASES = (
    "The training loader gave no cases. Call compass.fit_directions(module, loader) with one that can be read again."
)


class CaseSample(Protocol):
    """Some cases of a loader, shared between the ranks. ``size`` is ``None`` if it is not known beforehand."""

    size: int | None
    is_complete: bool
    rank: int
    ranks: int

    def batches(self, description: str, cases: float = math.inf) -> Iterator[Batch]: ...

    def gather(self, value: Any) -> list[Any]: ...


@dataclass
class TrainingSummary:
    """What the ranks add up. ``moments`` is keyed by layer and metric."""

    logits: dict[str, list[LogitStatistics]] = field(default_factory=dict)
    moments: dict[tuple[str, str], JacobianMoments] = field(default_factory=dict)
    channel_axes: dict[str, int] = field(default_factory=dict)
    codes: list[Tensor] = field(default_factory=list)
    image_moments: list[Tensor] = field(default_factory=list)

    def add(self, other: "TrainingSummary") -> None:
        for name, parts in other.logits.items():
            self.logits.setdefault(name, []).extend(parts)
        for key, moments in other.moments.items():
            self.moments[key] = self.moments[key] + moments if key in self.moments else moments
        self.channel_axes |= other.channel_axes
        self.codes += other.codes
        self.image_moments += other.image_moments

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


def run_training_pass(
    source: Source,
    measurer: BatchMeasurer,
    sample: CaseSample,
    layers: Sequence[str],
    cases: float = math.inf,
    takes_turns: bool = False,
) -> TrainingSummary:
    """With ``takes_turns`` each case serves only some of the metrics, so that they share backward passes."""
    own, seen = TrainingSummary(), 0
    for batch in sample.batches("directions", cases):
        if not seen:
            source.inspect_training_batch(batch, measurer.check)
        batch = source.with_cases(batch)
        metrics, key = measurer.settings.metrics, measurer.settings.case
        case_ids = batch.labels(key, "the case") if key is not None and batch.has(key) else None
        own.codes.append(identity_of(batch, case_ids).codes())
        own.image_moments += [image_moments(images, images.ndim > 3).cpu() for images in source.read_images(batch)]

        positions = sample.rank + sample.ranks * torch.arange(seen, seen + len(batch))
        seen += len(batch)
        groups = min(len(metrics), int(min(sample.size or 0, cases)) // _FEWEST_FOR_A_TURN) if takes_turns else 1
        turns = {name: (positions - index) % max(groups, 1) == 0 for index, name in enumerate(metrics)}
        for rows, found in source.compute_jacobians(batch, layers, metrics, own.channel_axes, turns):
            own.add(_summary(found, measurer.settings, selected(turns, rows)))
        source.end_batch()

    total = TrainingSummary()
    for each in sample.gather(own):
        total.add(each)
    if not total.logits:
        raise ValueError(NO_CASES)
    measurer.settings = measurer.settings.for_dims(3 if "volume" in total.logits else 2)  # on a rank with no cases
    return total


def _summary(found: Jacobians, settings: Settings, turns: Mapping[str, Tensor]) -> TrainingSummary:
    summary = TrainingSummary()
    for name, metric in settings.metrics.items():
        rows = turns[name].nonzero()[:, 0].tolist()
        parts = [found.logit_map] if turns[name].all() else [found.logit_map.rows(slice(row, row + 1)) for row in rows]
        summary.logits[name] = [logit_statistics(logit_map, metric) for logit_map in parts]
    for layer, by_metric in found.by_layer.items():
        for name, jacobians in by_metric.items():
            summary.moments[layer, name] = JacobianMoments.of(jacobians, found.magnitudes[layer])
    return summary
