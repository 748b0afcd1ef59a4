"""``layer="auto"``: screening many layers by their Jacobians, and trying a few on the training cases."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.diagnostics import width_ratios
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.shift import Shift
from lightning_compass.inputs.batches import Batch
from lightning_compass.network.pipeline import Pipeline
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.ranking import (
    LayerScore,
    candidate_layers,
    channels,
    explained_variance,
    ranked,
    shortlist,
)
from lightning_compass.perturbation.responses import RESPONSES, Linear
from lightning_compass.perturbation.sweep import ResponseCurves, sweep
from lightning_compass.trainer.loader_pass import LoaderPass, TrainingSample
from lightning_compass.trainer.training_pass import TrainingSummary, training_pass
from lightning_compass.workflow.collectors import CalibrationCollector
from lightning_compass.workflow.measuring import Cases, Measurer
from lightning_compass.workflow.ranks import gather
from lightning_compass.workflow.settings import Settings

_TRIAL_CASES = 256
# A spread that gains nothing over split conformal prediction is noise, and a high floor drowns it.
_NO_GAIN, _RAISED_FLOOR = 0.98, 32
_SWEEP_GRID = torch.tensor([0, 0.5, 1, 2, 4, 6, 8], dtype=torch.float64)
# One quantile of a few hundred cases is too noisy to rank by, and the choice should not depend on alpha.
_ALPHAS = [each / 100 for each in range(5, 26)]


def choose_layer(
    module: nn.Module, loop: LoaderPass, sample: TrainingSample, settings: Settings
) -> tuple[TrainingSummary, list[LayerScore], dict[str, Directions]]:
    """The training pass over the candidate layers, their ranking, and the best one's directions."""
    costs: dict[str, float] = {}
    for batch in sample.batches(loop, "layers", cases=1):
        with loop.autocast():
            costs = candidate_layers(module, lambda batch=batch: Pipeline(module, settings.forward).output(batch))  # type: ignore[misc]
    costs = gather(costs, sample.is_shared)[0]
    summary = training_pass(module, loop, sample, settings, list(costs))
    screened = {
        layer: found
        for layer in costs
        if (found := summary.directions(layer, 1)) is not None and channels(found) >= settings.n_components
    }
    tried: dict[str | None, dict[str, Directions]] = {layer: screened[layer] for layer in shortlist(screened)}
    if settings.n_components == 1 and settings.shift.kind != "jacobian":
        tried[None] = summary.required_directions(None, 1)
    if not tried:
        raise ValueError("No layer with enough channels affects the logits. Use layer=None, with the other defaults.")

    results = dict(_trials(module, loop, sample, settings, tried))
    scores = [
        LayerScore(
            layer, channels(found), explained_variance(found), costs.get(layer or "", 0.0), *results.get(layer, ())
        )
        for layer, found in dict([*screened.items(), *tried.items()]).items()
    ]
    ranking = ranked(scores, by_width=isinstance(RESPONSES[settings.response], Linear))
    directions = summary.required_directions(ranking[0].layer, settings.n_components)
    if (ranking[0].width or 0) >= _NO_GAIN:
        directions = {name: replace(each, floor=_RAISED_FLOOR * each.floor) for name, each in directions.items()}
    return summary, ranking, directions


def _trials(
    module: nn.Module,
    loop: LoaderPass,
    sample: TrainingSample,
    settings: Settings,
    tried: Mapping[str | None, Mapping[str, Directions]],
) -> Iterator[tuple[str | None, tuple[float, float | None]]]:
    """Calibrate the linear response at each layer on training cases, and sweep a few of them."""
    settings = replace(settings, response="linear", guarantee=Guarantee(), shift=Shift())
    measurers = [Measurer(module, settings, directions, loop.autocast) for directions in tried.values()]
    collectors = [CalibrationCollector(measurer, [None]) for measurer in measurers]
    for batch in sample.batches(loop, "layers", _TRIAL_CASES):
        _share_one_pass(measurers, batch)
        for collector in collectors:
            collector.add(batch)

    cases = next(iter(next(iter(tried.values())).values())).cases
    monotone: list[list[Tensor]] = [[] for _ in tried]
    for batch in sample.batches(loop, "layers", min(32, max(4, cases // 20))):
        _share_one_pass(measurers, batch)
        for measurer, flags in zip(measurers, monotone, strict=True):
            flags += measurer.each_part(batch, _is_monotone)

    ranks = gather(monotone, sample.is_shared)
    for index, (layer, collector) in enumerate(zip(tried, collectors, strict=True)):
        calibration = collector.calibration(sample.is_shared, precision="")[0]
        flags = [each for rank in ranks for each in rank[index]]
        if calibration is None or not flags:
            raise ValueError(
                "layer='auto' reads the training data several times. Name a layer, or use a loader that allows it."
            )
        yield layer, (float(torch.cat(flags).double().mean()), _mean_width_ratio(calibration))


def _share_one_pass(measurers: list[Measurer], batch: Batch) -> None:
    with ExitStack() as stack:
        for measurer in measurers:
            stack.enter_context(measurer.tap.watching())
        measurers[0].output(batch)


def _is_monotone(cases: Cases) -> Tensor:
    return torch.cat([ResponseCurves(*sweep(curve, _SWEEP_GRID), "").is_monotone for curve in cases.curves.values()])


def _mean_width_ratio(calibration: Calibration) -> float | None:
    ratios = [ratio for alpha in _ALPHAS for ratio in width_ratios(calibration, alpha, Guarantee()).values()]
    ratios = [ratio for ratio in ratios if math.isfinite(ratio)]
    return sum(ratios) / len(ratios) if ratios else None
