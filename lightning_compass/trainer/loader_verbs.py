"""The callback's passes over a loader that need no Trainer loop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn

from lightning_compass.conformal.results import Interval
from lightning_compass.conformal.shift import NewCases
from lightning_compass.perturbation.responses import RESPONSES
from lightning_compass.perturbation.sweep import GRID, ResponseCurves, sweep
from lightning_compass.trainer.loader_pass import LoaderPass
from lightning_compass.trainer.loops import check_weights
from lightning_compass.workflow.collectors import Collector, UnlabelledCollector, intervals_in
from lightning_compass.workflow.measuring import Cases, Measurer
from lightning_compass.workflow.ranks import Columns, is_sharded
from lightning_compass.workflow.settings import Settings
from lightning_compass.workflow.state import State

C = TypeVar("C", bound=Collector)
_PLOTTED_GRID = GRID[GRID <= 8]


def new_cases(state: State, settings: Settings, module: nn.Module, loader: Iterable[Any], kind: str) -> NewCases:
    check_weights(state.usable_calibration(settings), LoaderPass(module).module)
    collector = _collect(
        state, settings, module, loader, lambda measurer: UnlabelledCollector(measurer, [loader], kind)
    )
    return collector.new_cases(is_sharded(loader))


def response_curves(
    state: State, settings: Settings, module: nn.Module, loader: Iterable[Any]
) -> dict[str, ResponseCurves]:
    def examine(cases: Cases) -> Columns:
        columns: Columns = {}
        for name, curve in cases.curves.items():
            steps, values = sweep(curve, _PLOTTED_GRID)
            columns |= {(name, "steps"): steps.expand_as(values), (name, "values"): values}
        return columns

    found = _columns(state, settings, module, loader, examine)
    return {
        name: ResponseCurves(found[name, "steps"][0], found[name, "values"], metric.unit)
        for name, metric in settings.metrics.items()
    }


def intervals_at(
    state: State, settings: Settings, module: nn.Module, loader: Iterable[Any], betas: Sequence[float]
) -> dict[str, Interval]:
    sizes = torch.as_tensor(betas, dtype=torch.float64)
    if sizes.ndim != 1 or not len(sizes) or not (sizes >= 0).all():
        raise ValueError(f"betas must be a list of numbers of at least 0, not {betas!r}.")

    def examine(cases: Cases) -> Columns:
        columns: Columns = {}
        for name, curve in cases.curves.items():
            bounds = [
                RESPONSES[settings.response].interval(curve, size.repeat(len(curve.estimate), 2)) for size in sizes
            ]
            lower, upper = (torch.stack(side, dim=1) for side in zip(*bounds, strict=True))
            columns |= {(name, "estimate"): curve.estimate, (name, "lower"): lower, (name, "upper"): upper}
        return columns

    found = intervals_in(_columns(state, settings, module, loader, examine), settings)
    return {name: replace(each, alpha=None) for name, each in found.items()}


class _FunctionCollector(Collector):
    def __init__(self, measurer: Measurer, loader: Iterable[Any], examine: Callable[[Cases], Columns]) -> None:
        super().__init__(measurer, [loader])
        self._examine = examine

    def columns(self, cases: Cases, places: Columns) -> Columns:
        return self._examine(cases)


def _columns(
    state: State, settings: Settings, module: nn.Module, loader: Iterable[Any], examine: Callable[[Cases], Columns]
) -> Columns:
    collector = _collect(
        state, settings, module, loader, lambda measurer: _FunctionCollector(measurer, loader, examine)
    )
    return collector.merged(is_sharded(loader))


def _collect(
    state: State, settings: Settings, module: nn.Module, loader: Iterable[Any], make: Callable[[Measurer], C]
) -> C:
    loop = LoaderPass(module)
    output_kind = None if state.calibration is None else state.calibration.output_kind
    with loop.evaluating():
        collector = make(Measurer(loop.module, settings, state.usable_directions(settings), loop.autocast, output_kind))
        for batch in loop.batches(loader, "pass"):
            collector.add(batch)
    return collector
