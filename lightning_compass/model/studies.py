"""Passes over unlabelled cases that give no calibrated interval.

`measure_features` serves ``adapt`` and ``shift_p_value``, `sweep_responses` serves ``sweep``, and `bound_at_betas`
serves ``intervals_at``. None of them runs inside a Trainer's loop, so each reads its batches itself.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.cases import assemble_cases
from lightning_compass.conformal.results import Interval
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.intervals import choose_linear_response
from lightning_compass.measure.responses.probing import PLAIN_PROBE
from lightning_compass.measure.responses.sweep import GRID, ResponseCurves, sweep
from lightning_compass.measure.rows import Bounds, Rows, RowStore
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.same_model import PassedChecks
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.loop_measurer import Gather, IndependenceCheck, LoopMeasurer, MeasuredBatch, MeasuredPart
from lightning_compass.model.positions import drop_repeated_items, merge_ranks
from lightning_compass.model.predicting import open_calibrated_measurer
from lightning_compass.model.routes import load_recipe
from lightning_compass.problems import warn
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

NO_CASES = "The loader is empty. Give it at least one case."
_PLOTTED_GRID = GRID[GRID <= 8]
"""The perturbations of a sweep, in probes."""

CurveReader = Callable[[str, Curve], Bounds]
"""Takes some numbers from a metric's curve, given the metric's name, while the network is at hand."""


@dataclass
class LoaderData:
    """A module and its data, for a pass outside a Trainer's loop.

    Attributes:
        model: The user's module, in evaluation mode.
        loaders: Its loaders.
        batches: Each batch of those loaders in turn, after the index of its loader. It can be read once.
        gather: Exchanges a value with the other ranks, if they share the work.
    """

    model: Model
    loaders: Sequence[Any]
    batches: Iterator[tuple[int, Batch]]
    gather: Gather


def measure_features(
    data: LoaderData, settings: Settings, state: State, passed: PassedChecks, kind: str
) -> Measurements:
    """Measure the features by which new cases are compared with the calibration's. ``kind`` is that of a `Shift`."""
    wanted = WantedFields(spreads=False, jacobians=kind == "jacobian", needs_shift_key=kind == "function")
    loop_measurer, guard = open_calibrated_measurer(data.model, settings, state, wanted, data.loaders, passed)
    independence = IndependenceCheck(loop_measurer)
    store = RowStore()

    def measure_part(prediction: BatchPrediction, measured: RowBuilder) -> MeasuredPart:
        return MeasuredPart(prediction, [measured.build_rows(loop_measurer.directions_by_metric)])

    def keep(measured: MeasuredBatch) -> None:
        _store_rows(store, measured)
        if measured.parts:
            guard.check_batch(measured.batch, None, measured.predictions)
            independence.check(measured.batch)

    with closing(loop_measurer.source):
        for loader, batch in data.batches:
            loop_measurer.begin(guard.check_weights)
            with loop_measurer.working_on_batch():
                keep(loop_measurer.measure(batch, loader, None, measure_part))

    rows = _gather_rows(store, data.gather)
    evidence = loop_measurer.collect_evidence(store.all())
    evidence.problems.update(guard.problems)
    return loop_measurer.as_measurements(rows, evidence)


def sweep_responses(data: LoaderData, settings: Settings, state: State) -> dict[str, ResponseCurves]:
    """Measure each row's metrics over a range of perturbations, as the paper's check of monotonicity does."""
    if len(settings.dice_metrics) == len(settings.metrics):
        raise ValueError("A Dice score cannot be measured without the truth, so it has no curve. Sweep an Area.")

    def read_curve(name: str, curve: Curve) -> Bounds:
        values = sweep(curve, _PLOTTED_GRID)[1]
        return Bounds(values, values)

    loop_measurer = _open_uncalibrated_measurer(data, settings, state, needs_curves=True)
    rows = _measure_uncalibrated(loop_measurer, data, read_curve)
    curves = {}
    for name, measurement in rows.measurements.items():
        if name in loop_measurer.settings.dice_metrics:
            continue
        assert measurement.curve_bounds is not None
        directions = loop_measurer.directions_by_metric.get(name)
        probe = PLAIN_PROBE if directions is None else directions.probe
        upwards = _PLOTTED_GRID * probe
        downwards = -upwards[1:].flip(0)
        steps = torch.cat([downwards, upwards])
        curves[name] = ResponseCurves(steps, measurement.curve_bounds.lower, loop_measurer.settings.units[name])
    return curves


def bound_at_betas(data: LoaderData, settings: Settings, state: State, betas: Sequence[float]) -> dict[str, Interval]:
    """Return each case's uncalibrated intervals, with bounds of shape ``(cases, betas)``."""
    beta_values = torch.as_tensor(betas, dtype=torch.float64)
    if beta_values.ndim != 1 or not len(beta_values) or not (beta_values >= 0).all():
        raise ValueError(f"betas must be a list of numbers of at least 0, not {betas!r}.")

    def read_curve(name: str, curve: Curve) -> Bounds:
        return _bound_at(beta_values, loop_measurer.settings.curve_response(name), curve)

    loop_measurer = _open_uncalibrated_measurer(data, settings, state, needs_curves=settings.needs_curves)
    rows = _measure_uncalibrated(loop_measurer, data, read_curve if settings.needs_curves else None)
    cases = assemble_cases(rows, loop_measurer.settings, loop_measurer.directions_by_metric, loop_measurer.conventions)

    intervals = {}
    for name, inputs in cases.linear_inputs.items():
        if settings.needs_curves:
            bounds = cases.rows.measurements[name].curve_bounds
        else:
            bounds = _bound_at(beta_values, choose_linear_response(inputs), inputs)
        assert bounds is not None
        intervals[name] = Interval(
            inputs.estimate,
            bounds.lower,
            bounds.upper,
            loop_measurer.settings.units[name],
            case_ids=cases.rows.case_ids,
            is_dice=inputs.is_dice,
        )
    return intervals


def _bound_at(betas: Tensor, response: Any, subject: Any) -> Bounds:
    """Bound the cases of ``subject``, which is what the response reads, at each beta in turn."""
    lowers = []
    uppers = []
    for beta in betas:
        lower, upper = response.interval(subject, beta.repeat(len(subject.estimate), 2))
        lowers.append(lower)
        uppers.append(upper)
    return Bounds(torch.stack(lowers, dim=1), torch.stack(uppers, dim=1))


def _open_uncalibrated_measurer(data: LoaderData, settings: Settings, state: State, needs_curves: bool) -> LoopMeasurer:
    """Prepare a pass that needs no calibration, but keeps to its pipeline if there is one."""
    recipe = None
    conventions = None
    if state.recipe is not None and state.calibration is not None and not state.describe_mismatch(settings):
        recipe = load_recipe(state, data.model.module)
        conventions = state.conventions
    wanted = WantedFields(spreads=not needs_curves, curves=needs_curves, groups=False, reads_shift_key=False)
    choices = [state.usable_directions(settings)]
    return LoopMeasurer(data.model, settings, recipe, choices, wanted, data.loaders, conventions)


def _measure_uncalibrated(loop_measurer: LoopMeasurer, data: LoaderData, read_curve: CurveReader | None) -> Rows:
    """Measure all batches, and return all ranks' rows. What ``read_curve`` gives goes into their ``curve_bounds``."""

    def measure_part(prediction: BatchPrediction, measured: RowBuilder) -> MeasuredPart:
        rows = measured.build_rows(loop_measurer.directions_by_metric)
        if read_curve is not None:
            for name, curve in measured.make_curves(loop_measurer.directions_by_metric).items():
                rows.measurements[name].curve_bounds = read_curve(name, curve)
        return MeasuredPart(prediction, [rows])

    store = RowStore()
    with closing(loop_measurer.source):
        for loader, batch in data.batches:
            loop_measurer.begin()
            with loop_measurer.working_on_batch():
                _store_rows(store, loop_measurer.measure(batch, loader, None, measure_part))

    for message in loop_measurer.source.warnings():
        warn(message)
    return _gather_rows(store, data.gather)


def _store_rows(store: RowStore, measured: MeasuredBatch) -> None:
    for part in measured.parts:
        store.add(part.rows[0])


def _gather_rows(store: RowStore, gather: Gather) -> Rows:
    """Join all ranks' rows in data set order, and refuse a loader that gave none."""
    rows = merge_ranks(gather(store.all()))
    if rows is None:
        raise ValueError(NO_CASES)
    if rows.case_ids is not None:
        rows = drop_repeated_items(rows)
    return rows
