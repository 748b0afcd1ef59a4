"""Passes over unlabelled cases: their features for `adapt`, and their responses for plots and resplitting."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.cases import Cases, assemble
from lightning_compass.conformal.results import Interval
from lightning_compass.measure.measurements import Measurements
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.responses.curves import Curve
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.responses.intervals import response_for
from lightning_compass.measure.responses.probing import PLAIN_PROBE
from lightning_compass.measure.responses.sweep import GRID, ResponseCurves, sweep
from lightning_compass.measure.rows import Bounds, Rows
from lightning_compass.model.guards.passed import PassedChecks
from lightning_compass.model.host import Model
from lightning_compass.model.passes import Gather, Pass
from lightning_compass.model.positions import drop_repeated_items, merge_ranks
from lightning_compass.model.predicting import CalibratedPass
from lightning_compass.model.routes import load_recipe
from lightning_compass.settings import Settings
from lightning_compass.store.state import State

NO_CASES = "The loader is empty. Give it at least one case."
_PLOTTED_GRID = GRID[GRID <= 8]


class UnlabelledPass(CalibratedPass):
    def __init__(
        self, model: Model, settings: Settings, state: State, loaders: Sequence[Any], passed: PassedChecks, kind: str
    ) -> None:
        wanted = Wanted(spreads=False, jacobians=kind == "jacobian", needs_shift_key=kind == "function")
        super().__init__(model, settings, state, wanted, loaders, passed)

    def finish(self, gather: Gather) -> Measurements:
        return self.as_measurements(all_rows(self, gather), self.evidence())


class _StudyPass(Pass):
    """Needs no calibration, but keeps to its pipeline if there is one. ``read`` takes numbers from a curve."""

    checks_batches = False

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        loaders: Sequence[Any],
        read: Callable[[str, Curve], Bounds] | None,
    ) -> None:
        is_current = state.recipe is not None and state.calibration is not None and not state.mismatch(settings)
        recipe, conventions = (load_recipe(state, model.module), state.conventions) if is_current else (None, None)
        wanted = Wanted(spreads=read is None, curves=read is not None, groups=False, reads_shift_key=False)
        super().__init__(model, settings, recipe, [state.usable_directions(settings)], wanted, loaders, conventions)
        self._read = read

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        rows = measured.rows(choice)
        if self._read is not None:
            for name, curve in measured.curves(choice).items():
                rows.measurements[name].curve_bounds = self._read(name, curve)
        return rows


class SweepPass(_StudyPass):
    def __init__(self, model: Model, settings: Settings, state: State, loaders: Sequence[Any]) -> None:
        if len(settings.dice_metrics) == len(settings.metrics):
            raise ValueError("A Dice score cannot be measured without the truth, so it has no curve. Sweep an Area.")

        def read(name: str, curve: Curve) -> Bounds:
            values = sweep(curve, _PLOTTED_GRID)[1]
            return Bounds(values, values)

        super().__init__(model, settings, state, loaders, read)

    def finish(self, gather: Gather) -> dict[str, ResponseCurves]:
        rows, choice, curves = all_rows(self, gather), self.measurer.choices[0], {}
        for name, each in rows.measurements.items():
            if name in self.settings.dice_metrics:
                continue
            assert each.curve_bounds is not None
            sizes = _PLOTTED_GRID * (choice[name].probe if name in choice else PLAIN_PROBE)
            steps = torch.cat([-sizes[1:].flip(0), sizes])
            curves[name] = ResponseCurves(steps, each.curve_bounds.lower, self.settings.units[name])
        return curves


class BetaPass(_StudyPass):
    def __init__(
        self, model: Model, settings: Settings, state: State, loaders: Sequence[Any], betas: Sequence[float]
    ) -> None:
        self._sizes = torch.as_tensor(betas, dtype=torch.float64)
        if self._sizes.ndim != 1 or not len(self._sizes) or not (self._sizes >= 0).all():
            raise ValueError(f"betas must be a list of numbers of at least 0, not {betas!r}.")
        super().__init__(model, settings, state, loaders, self._curve_bounds if settings.needs_curves else None)

    def finish(self, gather: Gather) -> dict[str, Interval]:
        cases, intervals = all_cases(self, gather), {}
        for name, spread in cases.spreads.items():
            bounds = (
                cases.rows.measurements[name].curve_bounds if self._read else self._bounds(response_for(spread), spread)
            )
            assert bounds is not None
            unit = self.settings.units[name]
            intervals[name] = Interval(
                spread.estimate, bounds.lower, bounds.upper, unit, case_ids=cases.rows.case_ids, is_dice=spread.is_dice
            )
        return intervals

    def _curve_bounds(self, name: str, curve: Curve) -> Bounds:
        return self._bounds(self.settings.curve_response(name), curve)

    def _bounds(self, response: Any, subject: Any) -> Bounds:
        found: list[tuple[Tensor, Tensor]] = [
            response.interval(subject, size.repeat(len(subject.estimate), 2)) for size in self._sizes
        ]
        return Bounds(*(torch.stack(side, dim=1) for side in zip(*found, strict=True)))


def all_rows(finished: Pass, gather: Gather) -> Rows:
    if (rows := merge_ranks(gather(finished.stores[0].all()))) is None:
        raise ValueError(NO_CASES)
    return rows if rows.case_ids is None else drop_repeated_items(rows)


def all_cases(finished: Pass, gather: Gather) -> Cases:
    return assemble(
        all_rows(finished, gather), finished.settings, finished.measurer.choices[0], finished.measurer.conventions
    )
