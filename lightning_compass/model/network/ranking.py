"""Which layers are worth trying, and which of those tried is best."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from lightning_compass.measure.responses.directions import Directions
from lightning_compass.model.network.layers import has_weights
from lightning_compass.store.ranking import LayerScore

T = TypeVar("T")
_MOST_SCREENED = 12
_ENOUGH_VARIANCE = 0.9


class LayerSurvey:
    """Is told of each module that finishes in one run, and then proposes layers to screen."""

    def __init__(self) -> None:
        self._finished: list[tuple[nn.Module, float]] = []
        self._names: dict[nn.Module, str] = {}
        self._runs: Counter[nn.Module] = Counter()
        self._work = 0.0
        self._latest_output: Tensor | None = None

    def note(self, name: str, layer: nn.Module, args: Sequence[Any], output: Any) -> None:
        self._names[layer] = name
        self._work += _multiplications(layer, args, output)
        self._runs[layer] += 1
        if isinstance(output, Tensor) and output.is_floating_point() and output.ndim > 2:
            # A block and its last module hand on one tensor, and the block stands for both.
            if output is self._latest_output and self._finished[-1][0] in layer.modules():
                self._finished.pop()
            self._finished.append((layer, self._work))
            self._latest_output = output

    def candidates(self) -> dict[str, float]:
        """Blocks spread through the network, in the order that they finish, each with the share of work after it."""
        finished, runs = self._finished, self._runs
        # A sliding window runs everything once a window. A module that runs more often is shared between places.
        passes = min((runs[layer] for layer, _ in finished if has_weights(layer)), default=1)
        first_pass = finished[: math.ceil(len(finished) / passes)]
        total = first_pass[-1][1] if first_pass else 0
        costs = {layer: 1 - done / total for layer, done in first_pass if runs[layer] == passes and done < total}
        # Of layers with no work between them, the last has the skip connection merged in.
        layers = list({cost: layer for layer, cost in costs.items()}.values())
        stretches = [
            layers[len(layers) * i // _MOST_SCREENED : len(layers) * (i + 1) // _MOST_SCREENED]
            for i in range(_MOST_SCREENED)
        ]
        # In each stretch, the largest block is the least likely to lie on a side branch.
        chosen = [max(reversed(each), key=lambda layer: len(list(layer.modules()))) for each in stretches if each]
        return {self._names[layer]: costs[layer] for layer in chosen}


def shortlist(directions: Mapping[str, Mapping[str, Directions]], most: int) -> list[str]:
    """The layers to try: those whose Jacobians agree on a direction, spread over the depth of the network."""
    variances = {layer: explained_variance(each) for layer, each in directions.items() if channels(each) > 1}
    enough = min([_ENOUGH_VARIANCE, *sorted(variances.values())[-most:]])
    return _spread([layer for layer, variance in variances.items() if variance >= enough], most)


def by_the_papers_criteria(score: LayerScore) -> tuple[float, ...]:
    """A key to sort by: the most monotone, then the most variance. The logits follow any layer that is as monotone."""
    monotone = -1 if score.monotone is None else score.monotone
    # Rounding keeps the order the same on any number of devices.
    return -monotone, score.layer is None, -round(score.explained_variance, 5), score.replay_cost


def explained_variance(directions: Mapping[str, Directions]) -> float:
    return sum(float(each.explained_variance[0]) for each in directions.values()) / len(directions)


def channels(directions: Mapping[str, Directions]) -> int:
    return next(iter(directions.values())).components.shape[1]


def _spread(items: list[T], most: int) -> list[T]:
    return items if len(items) <= most else [items[round(i * (len(items) - 1) / (most - 1))] for i in range(most)]


def _multiplications(layer: nn.Module, args: Sequence[Any], output: Any) -> float:
    weight = getattr(layer, "weight", None)
    if not isinstance(weight, Tensor) or weight.ndim < 2 or not isinstance(output, Tensor):
        return 0
    positions = args[0] if getattr(layer, "transposed", False) and args else output
    return positions.numel() * weight.shape[1:].numel()
