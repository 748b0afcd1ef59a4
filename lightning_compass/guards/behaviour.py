"""Whether the pipeline is still the function that was calibrated, judged by what it gives for a synthetic case.

Each network's own output is noted, and then replaced by a fixed pattern. So what follows the networks is compared
free of their rounding, and on a mask with islands of many sizes, whatever the network makes of the input.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_compass.guards.synthetic import blobs, synthetic_batch
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.trees import map_tensors, plain
from lightning_compass.measurement.measurer import Model, make_observer
from lightning_compass.metrics.custom import CustomMetric
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX
from lightning_compass.network.interception import unwatched
from lightning_compass.state.settings import Settings
from lightning_compass.steps.origins import Origin
from lightning_compass.steps.recipe import Recipe
from lightning_compass.steps.watching import Purpose, Run

_SIDES = {2: 64, 3: 32}
_SAMPLES, _MOST_NOTED = 64, 12
# By how far the arithmetic may differ: on one kind of device, across devices, and in half precision.
_NETWORK_TOLERANCES, _TAIL_TOLERANCES = (2e-3, 2e-2, 0.2), (5e-4, 2e-3, 2e-2)


@dataclass
class Behaviour:
    """``shape``, ``mean`` and ``spread`` describe the synthetic image, and the rest is what the pipeline gave for it.

    A part is ``None`` if the pipeline did not get that far, as a step that needs a real file's metadata does not.
    """

    shape: list[int]
    mean: list[float]
    spread: list[float]
    device: str = "cpu"
    is_half: bool = False
    network_rows: int = 0
    networks: Tensor | None = None
    scores: Tensor | None = None
    shares: Tensor | None = None
    custom_metrics: dict[str, Tensor] = field(default_factory=dict)


def first_behaviour(model: Model, settings: Settings, recipe: Recipe, batch: Batch, run: Run) -> Behaviour:
    """On a small input if the network takes one. ``run`` is the pipeline's on ``batch``."""
    image = plain(batch.main_tensor)
    grid = list(image.shape[2:] if image.ndim > 3 else image.shape[1:])
    channels = image.reshape(len(image), image.shape[1] if image.ndim > 3 else 1, -1)
    channels = channels[:, :, :: channels.shape[2] // 4096 | 1].transpose(0, 1).flatten(1).cpu().float()
    mean, spread = ([float(f"{each:.2g}") for each in part.tolist()] for part in (channels.mean(1), channels.std(1)))
    spread = [each or 1.0 for each in spread]
    small = [min(size, _SIDES.get(len(grid), size)) for size in grid]
    window = list(run.input_shapes[0][2:]) if run.input_shapes else []
    if len(window) == len(grid) and math.prod(window) < math.prod(grid) / 2 and len(run.input_shapes) > 1:
        small = [*window[:-1], math.ceil(1.75 * window[-1])]  # so that the overlap and the blending show
    found = _behaviour(model, settings, recipe, batch, Behaviour(small, mean, spread))
    if found.networks is None and found.scores is None and small != grid:
        found = _behaviour(model, settings, recipe, batch, Behaviour(grid, mean, spread))
    return found


def check_behaviour(model: Model, settings: Settings, recipe: Recipe, batch: Batch, stored: Behaviour) -> None:
    if batch.main_tensor.ndim - len(stored.shape) not in (1, 2):
        return  # the first real batch will be refused by name
    found = _behaviour(model, settings, recipe, batch, stored)
    if (change := _change(stored, found)) is None:
        return
    if _change(found, _behaviour(model, settings, recipe, batch, stored, seed=1)) is None:  # else the step is random
        raise RuntimeError(
            f"The pipeline is not the one that was calibrated: on a synthetic case, {change}. Its intervals would be "
            "invalid. Restore what has changed (an attribute, a buffer, forward=, a threshold, post-processing, or "
            "weights that a step swaps in), or run trainer.validate again."
        )


def _behaviour(
    model: Model, settings: Settings, recipe: Recipe, batch: Batch, form: Behaviour, seed: int = 0
) -> Behaviour:
    found = Behaviour(form.shape, form.mean, form.spread, batch.main_tensor.device.type, "16" in model.host.precision)
    found.custom_metrics = {
        name: torch.tensor(metric.on_test_masks(len(form.shape)), dtype=torch.float64)
        for name, metric in settings.metrics.items()
        if isinstance(metric, CustomMetric)
    }
    observer, notes = make_observer(model, settings, replace(recipe)), _NetworkNotes(recipe)
    with unwatched(), suppress(Exception):
        for _ in range(4):  # a module that turns out to hold networks is opened, and they are noted in the next run
            torch.default_generator.manual_seed(seed)
            case, notes = synthetic_batch(batch, form.shape, form.mean, form.spread), _NetworkNotes(recipe)
            run = observer.run(Purpose("pipeline", change=notes.replace), case)
            if not run.has_opened_a_network:
                break
        prediction = observer.reader.read(run, is_checked=False)[0]
        regions = [region for name in sorted(settings.metrics) for region in settings.metrics[name].regions][
            :_MOST_NOTED
        ]
        masks = torch.stack([prediction.map.mask(region)[0] for region in regions]).flatten(1).cpu().float()
        found.scores = _sampled(prediction.scores.sample(4 * _SAMPLES)[0].cpu().float().sigmoid(), 4 * _SAMPLES)
        found.shares = torch.cat([masks.mean(1), (masks * torch.linspace(0, 1, masks.shape[1])).mean(1)])
    if notes.samples:
        found.networks, found.network_rows = torch.stack(notes.samples).cpu().nan_to_num(0, 0, 0), notes.rows
        found.is_half |= notes.is_half
    return found


class _NetworkNotes:
    def __init__(self, recipe: Recipe) -> None:
        self._unknown_kind = recipe.cut_kind or recipe.output_kind
        self._rows_of: dict[nn.Module, int] = {}
        self.samples: list[Tensor] = []
        self.rows, self.is_half = 0, False

    def replace(self, network: nn.Module, output: Any, origins: list[Origin]) -> Any:
        """Row by row, since the number of windows in one call changes no result."""
        kinds, seen = iter(origins), self._rows_of.setdefault(network, 0)
        phase, is_first = list(self._rows_of).index(network), True

        def replaced(values: Tensor) -> Tensor:
            nonlocal is_first
            origin = next(kinds)
            if not origin.is_continuous or not 3 <= values.ndim <= 5 or not values.is_floating_point():
                return values
            if is_first:
                is_first, self.is_half = False, self.is_half or values.element_size() < 4
                self.rows, self._rows_of[network] = self.rows + len(values), seen + len(values)
                rows = plain(values)[: max(0, min(2 - seen, _MOST_NOTED - len(self.samples)))]
                self.samples += [_sampled(row.float(), _SAMPLES) for row in rows]
            pattern = _scores(values.shape if values.ndim > 3 else (0, 1, *values.shape[1:]), origin.kind, phase)
            if origin.kind is None and self._unknown_kind in (SIGMOID, SOFTMAX):
                pattern = pattern.sigmoid()
            return values.clone().copy_((pattern if values.ndim > 3 else pattern[0]).to(values.dtype).to(values.device))

        return map_tensors(replaced, output)


def _scores(shape: Sequence[int], kind: str | None, phase: int) -> Tensor:
    logits = 12 * blobs(shape[1], shape[2:], phase / 3) - 1.5
    if shape[1] > 1 and kind != SIGMOID:
        logits[:, 0] = 0
    return logits if kind in (LOGITS, None) else logits.softmax(1) if kind == SOFTMAX else logits.sigmoid()


def _sampled(values: Tensor, count: int) -> Tensor:
    """At places that share no period with the map's rows."""
    places = (torch.arange(count, dtype=torch.float64) * (math.sqrt(5) - 1) / 2 % 1 * values.numel()).long()
    return values.flatten()[places.to(values.device)]


def _change(old: Behaviour, new: Behaviour) -> str | None:
    level = 2 if old.is_half or new.is_half else int(old.device != "cpu" or new.device != "cpu")
    for name, values in old.custom_metrics.items():
        now = new.custom_metrics.get(name)
        if now is None or now.shape != values.shape or not torch.allclose(now, values, 1e-4, 1e-9, equal_nan=True):
            return f"the function of the metric {name!r} gives other values"
    if old.networks is not None and new.networks is not None:
        is_whole = old.scores is not None and new.scores is not None
        if is_whole and (old.network_rows != new.network_rows or old.networks.shape != new.networks.shape):
            return "the networks run a different number of times (other windows, flips or members)"
        for before, after in zip(old.networks, new.networks, strict=False):
            if (after - before).norm() > _NETWORK_TOLERANCES[level] * max(float(before.norm()), 1e-3):
                return "a network gives another output"
    if old.scores is not None and new.scores is not None and old.shares is not None and new.shares is not None:
        if (old.scores - new.scores).abs().mean() > _TAIL_TOLERANCES[level]:
            return "the scores, or the threshold at which they are cut, differ"
        if old.shares.shape != new.shares.shape or (old.shares - new.shares).abs().max() > _TAIL_TOLERANCES[level]:
            return "the mask is post-processed differently"
    return None
