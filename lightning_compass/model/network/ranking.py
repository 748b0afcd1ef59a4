"""Narrowing a network's layers down for ``layer="auto"``.

`LayerSurvey` proposes about a dozen layers from one run. `shortlist` keeps those whose Jacobians agree on a direction.
``model/layer_choice.py`` tries them.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from lightning_compass.measure.responses.directions import Directions
from lightning_compass.model.network.layers import has_weights
from lightning_compass.store.ranking import LayerScore

T = TypeVar("T")

_MAX_SCREENED = 12
"""The most layers whose Jacobians are computed."""

_ENOUGH_VARIANCE = 0.9
"""A layer is worth trying if its first component explains this share of its Jacobians' variance."""


class LayerSurvey:
    """Is told of each module that finishes in one run, and then proposes layers to screen.

    It counts multiplications as it goes, since a perturbation costs the work that comes after its layer.
    """

    def __init__(self) -> None:
        self._finished: list[tuple[nn.Module, float]] = []
        self._names: dict[nn.Module, str] = {}
        self._runs: Counter[nn.Module] = Counter()
        self._work = 0.0
        self._latest_output: Tensor | None = None

    def note(self, name: str, layer: nn.Module, args: Sequence[Any], output: Any) -> None:
        """Note that a module has finished. After ``name``, the arguments are those of a forward hook."""
        self._names[layer] = name
        self._work += _count_multiplications(layer, args, output)
        self._runs[layer] += 1
        if isinstance(output, Tensor) and output.is_floating_point() and output.ndim > 2:
            # A block and its last module hand on one tensor, and the block stands for both.
            if output is self._latest_output and self._finished[-1][0] in layer.modules():
                self._finished.pop()
            self._finished.append((layer, self._work))
            self._latest_output = output

    def candidates(self) -> dict[str, float]:
        """Return blocks from all depths, in the order that they finish, each with the share of work after it."""
        costs = self._compute_costs()
        # Of layers with no work between them, the last has the skip connection merged in.
        last_by_cost = {cost: layer for layer, cost in costs.items()}
        layers = list(last_by_cost.values())

        candidates = {}
        for index in range(_MAX_SCREENED):
            start = len(layers) * index // _MAX_SCREENED
            stop = len(layers) * (index + 1) // _MAX_SCREENED
            if start < stop:
                # In each stretch, the largest block is the least likely to lie on a side branch.
                largest = max(reversed(layers[start:stop]), key=lambda layer: len(list(layer.modules())))
                candidates[self._names[largest]] = costs[largest]
        return candidates

    def _compute_costs(self) -> dict[nn.Module, float]:
        """Return the share of a pass's work that follows each layer, for the layers that run once in a pass."""
        # A sliding window runs everything once for each window. A module that runs more often is used in two places.
        passes = min((self._runs[layer] for layer, _ in self._finished if has_weights(layer)), default=1)
        first_pass = self._finished[: math.ceil(len(self._finished) / passes)]
        if not first_pass:
            return {}

        _, total_work = first_pass[-1]
        costs = {}
        for layer, work_done in first_pass:
            if self._runs[layer] == passes and work_done < total_work:
                costs[layer] = 1 - work_done / total_work
        return costs


def shortlist(directions: Mapping[str, Mapping[str, Directions]], most: int) -> list[str]:
    """Choose at most ``most`` layers to try, from all depths, among those whose Jacobians agree on a direction.

    ``directions`` is by layer and then by metric. If too few layers reach `_ENOUGH_VARIANCE`, the best ones are taken.
    """
    variances = {}
    for layer, by_metric in directions.items():
        if count_channels(by_metric) > 1:
            variances[layer] = average_explained_variance(by_metric)
    best_variances = sorted(variances.values())[-most:]
    enough = min([_ENOUGH_VARIANCE, *best_variances])
    return _pick_evenly([layer for layer, variance in variances.items() if variance >= enough], most)


def rank_by_papers_criteria(score: LayerScore) -> tuple[float, ...]:
    """Return a key to sort by: the most monotone first, then the most variance.

    The logits come after any layer that is as monotone.
    """
    monotone = -1 if score.monotone is None else score.monotone
    # Rounding keeps the order the same on any number of devices.
    return -monotone, score.layer is None, -round(score.explained_variance, 5), score.replay_cost


def average_explained_variance(directions: Mapping[str, Directions]) -> float:
    """Return the share of the Jacobians' variance in their first component, averaged over the metrics."""
    return sum(float(of_metric.explained_variance[0]) for of_metric in directions.values()) / len(directions)


def count_channels(directions: Mapping[str, Directions]) -> int:
    return next(iter(directions.values())).components.shape[1]


def _pick_evenly(items: list[T], most: int) -> list[T]:
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / (most - 1))] for index in range(most)]


def _count_multiplications(layer: nn.Module, args: Sequence[Any], output: Any) -> float:
    """Estimate the multiplications of a convolution or a linear layer. Other modules count as free."""
    weight = getattr(layer, "weight", None)
    if not isinstance(weight, Tensor) or weight.ndim < 2 or not isinstance(output, Tensor):
        return 0
    positions = args[0] if getattr(layer, "transposed", False) and args else output
    return positions.numel() * weight.shape[1:].numel()
