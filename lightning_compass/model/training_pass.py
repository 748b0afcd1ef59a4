"""The pass over training cases that gives the directions: the paper's Algorithm 1.

For each case it takes the Jacobian of each metric with respect to each layer's output, summed over space. Only the
moments of those Jacobians are kept, so memory does not grow with the cases, and ranks can simply add theirs up.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from lightning_compass.measure.features import compute_image_moments
from lightning_compass.measure.responses.directions import Directions, JacobianMoments, LogitStatistics
from lightning_compass.measure.responses.probing import gather_logit_statistics
from lightning_compass.measure.rows import take_rows
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.identity import identify_rows
from lightning_compass.model.network.jacobians import Jacobians
from lightning_compass.model.network.layers import describe_idle_layer
from lightning_compass.model.source import Source
from lightning_compass.settings import Settings

_MIN_CASES_FOR_A_METRIC = 4
"""Where the metrics take turns, each still gets this many cases."""
NO_CASES = (
    "The training loader gave no cases. Call compass.fit_directions(module, loader) with one that can be read again."
)


class CaseSample(Protocol):
    """Some cases of a loader, shared between the ranks. They can be read several times.

    Attributes:
        size: Their number, or ``None`` if that is not known beforehand.
        is_complete: They are all that the loader has.
        rank: This process's rank.
        ranks: The number of processes that share them.
    """

    size: int | None
    is_complete: bool
    rank: int
    ranks: int

    def batches(self, description: str, cases: float = math.inf) -> Iterator[Batch]:
        """Yield this rank's share of the first ``cases`` cases. The ``description`` is for the progress bar."""

    def gather(self, value: Any) -> list[Any]:
        """Exchange this rank's value for every rank's."""


@dataclass
class TrainingSummary:
    """What some training cases showed. Those of batches, and of ranks, add up.

    Attributes:
        logits: By metric, how it answers a perturbation of the logits.
        moments: By layer and metric, the moments of the summed Jacobians.
        channel_axes: By layer, the axis of its output that has the channels. A layer that never ran is absent.
        codes: The codes by which these cases are known again.
        image_moments: The means and standard deviations of their images.
    """

    logits: dict[str, list[LogitStatistics]] = field(default_factory=dict)
    moments: dict[tuple[str, str], JacobianMoments] = field(default_factory=dict)
    channel_axes: dict[str, int] = field(default_factory=dict)
    codes: list[Tensor] = field(default_factory=list)
    image_moments: list[Tensor] = field(default_factory=list)

    def add(self, other: "TrainingSummary") -> None:
        """Add the other cases to these."""
        for name, parts in other.logits.items():
            self.logits.setdefault(name, []).extend(parts)
        for key, moments in other.moments.items():
            if key in self.moments:
                moments = self.moments[key] + moments
            self.moments[key] = moments
        self.channel_axes |= other.channel_axes
        self.codes += other.codes
        self.image_moments += other.image_moments

    def find_directions(self, layer: str | None, n_components: int) -> dict[str, Directions] | None:
        """Return every metric's directions in the layer, or ``None`` if one of them does not respond to it."""
        by_metric = {}
        for name, parts in self.logits.items():
            logits = LogitStatistics.merged(parts)
            if layer is None:
                by_metric[name] = logits.compute_directions()
            elif (layer, name) in self.moments:
                directions = self.moments[layer, name].compute_directions(
                    layer, self.channel_axes[layer], n_components, logits
                )
                if directions is not None:
                    by_metric[name] = directions
        if len(by_metric) < len(self.logits):
            return None
        return by_metric

    def require_directions(self, layer: str | None, n_components: int) -> dict[str, Directions]:
        """Return every metric's directions in the layer, or raise an error that says why there are none."""
        if layer is not None and layer not in self.channel_axes:
            raise ValueError(describe_idle_layer(layer))
        by_metric = self.find_directions(layer, n_components)
        if by_metric is None:
            raise ValueError(
                f"The layer {layer!r} does not affect the logits: it feeds another head, no gradient reaches it "
                "(detach, no_grad, a checkpoint with use_reentrant=True), or a normalisation after it cancels the "
                "perturbation. Choose another, or layer='auto'."
            )
        channels = next(iter(by_metric.values())).components.shape[1]
        if channels < n_components:
            raise ValueError(
                f"The layer {layer!r} has {channels} channel(s), so n_components can be {channels} at most."
            )
        return by_metric


def run_training_pass(
    source: Source,
    measurer: BatchMeasurer,
    sample: CaseSample,
    layers: Sequence[str],
    cases: float = math.inf,
    takes_turns: bool = False,
) -> TrainingSummary:
    """Take the Jacobians of some training cases, and add up what all ranks found.

    Args:
        source: Runs the network.
        measurer: Holds the metrics, and settles the default one on the first batch.
        sample: The cases.
        layers: The layers to differentiate by. The logits always are.
        cases: How many of the sample to use at most.
        takes_turns: Each case serves only some of the metrics, so that one backward pass serves them all.
    """
    summary = TrainingSummary()
    rows_so_far = 0
    for batch in sample.batches("directions", cases):
        if not rows_so_far:
            source.inspect_training_batch(batch, measurer.check)
        batch = source.with_cases(batch)
        settings = measurer.settings
        _note_cases(summary, source, batch, settings.case)

        # A case's position in the whole sample decides its turn, so the number of ranks makes no difference.
        positions = sample.rank + sample.ranks * torch.arange(rows_so_far, rows_so_far + len(batch))
        rows_so_far += len(batch)
        period = 1
        if takes_turns:
            sample_size = int(min(sample.size or 0, cases))
            period = max(min(len(settings.metrics), sample_size // _MIN_CASES_FOR_A_METRIC), 1)
        turns = {name: (positions - index) % period == 0 for index, name in enumerate(settings.metrics)}

        for rows, jacobians in source.compute_jacobians(batch, layers, settings.metrics, summary.channel_axes, turns):
            summary.add(_summarise_jacobians(jacobians, settings, take_rows(turns, rows)))
        source.end_batch()

    total = TrainingSummary()
    for ranks_summary in sample.gather(summary):
        total.add(ranks_summary)
    if not total.logits:
        raise ValueError(NO_CASES)
    # A rank with no cases has not settled the default metric.
    measurer.settings = measurer.settings.with_default_metric(3 if "volume" in total.logits else 2)
    return total


def _note_cases(summary: TrainingSummary, source: Source, batch: Batch, case_key: str | int | None) -> None:
    """Keep what will show whether the calibration has the same cases, or images on another scale."""
    case_ids = None
    if case_key is not None and batch.has(case_key):
        case_ids = batch.read_labels(case_key, "the case")
    summary.codes.append(identify_rows(batch, case_ids).codes())
    for images in source.read_images(batch):
        summary.image_moments.append(compute_image_moments(images, images.ndim > 3).cpu())


def _summarise_jacobians(jacobians: Jacobians, settings: Settings, turns: Mapping[str, Tensor]) -> TrainingSummary:
    """Reduce some rows' Jacobians and logits to what is kept. ``turns`` says which rows serve each metric."""
    summary = TrainingSummary()
    for name, metric in settings.metrics.items():
        if turns[name].all():
            logit_maps = [jacobians.logit_map]
        else:
            rows = turns[name].nonzero()[:, 0].tolist()
            logit_maps = [jacobians.logit_map.rows(slice(row, row + 1)) for row in rows]
        summary.logits[name] = [gather_logit_statistics(logit_map, metric) for logit_map in logit_maps]
    for layer, by_metric in jacobians.by_layer.items():
        for name, summed in by_metric.items():
            summary.moments[layer, name] = JacobianMoments.of(summed, jacobians.magnitudes[layer])
    return summary
