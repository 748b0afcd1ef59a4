"""Prediction and testing: from batches to intervals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._warnings import notice, warn
from lightning_compass.conformal.calibration import Calibration, split_cp_bounds
from lightning_compass.conformal.diagnostics import too_few, undercoverage
from lightning_compass.conformal.guarantee import check_weighting_allowed
from lightning_compass.conformal.quantiles import cases_needed
from lightning_compass.conformal.results import Evaluation, Interval
from lightning_compass.conformal.shift import check_same_function, new_weights
from lightning_compass.guards.agreement import AgreementCheck
from lightning_compass.guards.behaviour import check_behaviour
from lightning_compass.guards.weights import check_weights
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import Cases, assemble, with_settled_masks
from lightning_compass.measurement.measurer import Choice, Model
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.places import each_item_once, merged, repeats
from lightning_compass.measurement.rows import Bounds, Place, Rows, joined, selected
from lightning_compass.network.layers import has_step
from lightning_compass.perturbation.responses import CURVE_RESPONSES, LINEAR
from lightning_compass.state.settings import Settings, differences
from lightning_compass.state.state import State
from lightning_compass.steps.reading import Prediction
from lightning_compass.steps.recipe import IMAGE, PREDICT_STEP, VALIDATION_STEP
from lightning_compass.steps.watching import Purpose, Run
from lightning_compass.workflow.passes import Gather, Pass

_UNDERCOVERAGE_RISK = 0.005
_STEADY_CASES = 50


@dataclass
class Results:
    """A loop's cases, from all ranks, in data set order or that of their ids."""

    intervals: dict[str, Interval]
    place: Place
    groups: list[str]
    truths: dict[str, Tensor]
    split_cp: dict[str, Bounds]
    is_on_every_rank: bool

    def evaluations(self, is_grouped: bool) -> dict[str, Evaluation]:
        groups = self.groups if is_grouped else None
        return {name: Evaluation(each, self.truths[name], groups) for name, each in self.intervals.items()}


class CalibratedPass(Pass):
    """A pass that relies on a calibration, and so first checks that it still holds."""

    def __init__(self, model: Model, settings: Settings, state: State, wanted: Wanted, loaders: Sequence[Any]) -> None:
        self.calibration, self._state = state.usable_calibration(settings), state
        assert state.recipe is not None
        super().__init__(model, settings, replace(state.recipe), [state.usable_directions(settings)], wanted, loaders)

    def _begin(self, batch: Batch) -> None:
        check_weights(self.calibration.weights_fingerprint, self.model.module)
        if self.recipe.rule in (PREDICT_STEP, VALIDATION_STEP) and not has_step(self.model.module, self.recipe.rule):
            raise RuntimeError(
                f"The calibration is about {self.recipe.describe()}, and this module has no {self.recipe.rule}. Use "
                "the module that was calibrated, or calibrate this one."
            )
        if self._state.behaviour is not None:
            check_behaviour(self.model, self.settings, self.recipe, batch, self._state.behaviour)


class PredictionPass(CalibratedPass):
    def __init__(self, model: Model, settings: Settings, state: State, loaders: Sequence[Any], is_test: bool) -> None:
        weighting = state.usable_calibration(settings).weighting
        kind = None if weighting is None else weighting.kind
        wanted = Wanted(
            truth=is_test,
            spreads=not settings.needs_curves,
            curves=settings.needs_curves,
            jacobians=kind == "jacobian",
            shift_key=state.usable_calibration(settings).shift_key if kind == "class" else None,
            needs_shift_key=kind == "function",
            reads_shift_key=kind in ("class", "function"),
        )
        super().__init__(model, settings, state, wanted, loaders)
        if weighting is not None:
            check_weighting_allowed(settings.guarantee)
            check_same_function(self.calibration, settings.shift)
        conditions = settings.conditions(model.host.precision)
        stored = (
            self.calibration.conditions
            if state.behaviour is None
            else {"precision": self.calibration.conditions["precision"]}
        )
        if changes := differences(stored, conditions):
            warn(f"The calibration was made under other conditions ({changes}). If the logits differ, calibrate again.")
        if self.recipe.is_first_format and self.recipe.rule == IMAGE and has_step(model.module, PREDICT_STEP):
            notice(
                "this calibration, of format 1, is about the module's logits. Calibrate again to follow predict_step."
            )
        self._is_test, self._known_groups = is_test, set(self.calibration.group_sizes)
        self._agreement = AgreementCheck(self.measurer)
        self._latest: list[Rows] = []

    def latest_intervals(self) -> dict[str, Interval]:
        """Those of the batch that was added last, whose rows are whole cases."""
        return self._intervals(assemble(joined(self._latest), self.settings, self.measurer.choices[0]))

    def finish(self, gather: Gather) -> Results | None:
        ranks = gather(self.stores[0].all())
        if (rows := merged(ranks)) is None:
            return None
        rows = rows if rows.case_ids is None else each_item_once(rows)
        cases = assemble(with_settled_masks(rows, is_calibration=False), self.settings, self.measurer.choices[0])
        margins = self._betas(cases, split_cp=True) if self._is_test else {}
        split_cp = {
            name: Bounds(*split_cp_bounds(spread.estimate, margins[name], spread.lowest, spread.highest))
            for name, spread in cases.spreads.items()
            if margins
        }
        self._cases = cases
        is_on_every_rank = all(each is not None for each in ranks)
        return Results(self._intervals(cases), cases.rows.place, cases.groups, cases.truths, split_cp, is_on_every_rank)

    def alarms(self, results: Results) -> Iterator[str]:
        """What the finished loop says about the guarantee."""
        calibration, settings, rows = self.calibration, self.settings, self._cases.rows
        is_new = ~(repeats(rows.identity.content ^ rows.identity.case) & (rows.identity.content != BLANK))
        has_reference = calibration.weighting is None or bool(calibration.adapted_to)  # format 1 did not keep it
        features, groups = (
            selected((rows.features), is_new.nonzero()[:, 0]),
            selected(results.groups, is_new.nonzero()[:, 0]),
        )
        if has_reference and calibration.novelty_among(groups).sounds_alarm(features):
            yield _unlike(calibration, settings, next(iter(results.intervals.values())))
        report = calibration.shift_report
        calibrated = sum(calibration.group_sizes.values()) if report is None else report.effective_sample_size
        for name, truth in results.truths.items():
            covered, risk = results.intervals[name].covers(truth)[is_new], _UNDERCOVERAGE_RISK / len(results.truths)
            if message := undercoverage(name, int(covered.sum()), len(covered), calibrated, settings.alpha, risk):
                yield message
        for name in settings.derived:
            if count := int(results.intervals[name].estimate.isnan().sum()):
                yield (
                    f"{name!r} is undefined for {count} case(s), as with a zero denominator. Their estimate is NaN and "
                    "their interval the whole range. Check those predictions."
                )

    def _take(self, parts: Iterator[MeasuredPrediction]) -> None:
        self._latest = [self._rows(part, self.measurer.choices[0]) for part in parts]
        for rows in self._latest:
            self.stores[0].add(rows)

    def _rows(self, part: MeasuredPrediction, choice: Choice) -> Rows:
        rows = part.rows(choice)
        if self.settings.needs_curves:
            betas = self._betas(assemble(rows, self.settings, choice))
            for name, curve in part.curves(choice).items():
                bounds = CURVE_RESPONSES[self.settings.response].interval(curve, betas[name])
                rows.measurements[name].curve_bounds = Bounds(*bounds)
        return rows

    def _after(self, batch: Batch, run: Run, watched: Run | None, predictions: list[Prediction]) -> None:
        if watched is None or watched.purpose.name != PREDICT_STEP:
            return
        if watched is run and self.observer.may_have_saved:
            # The step may write files, and they must not end up holding a shifted prediction.
            if len(self._latest) > 1:
                self.observer.tap.forget()
            self.observer.run(Purpose("pipeline", repeats=True), batch)
        elif self.recipe.rule in (IMAGE, VALIDATION_STEP) and not self.recipe.is_first_format:
            self._agreement.check(watched, predictions)

    def _intervals(self, cases: Cases) -> dict[str, Interval]:
        settings, rows = self.settings, cases.rows
        betas: Mapping[str, Tensor] = {} if settings.needs_curves else self._betas(cases)
        typicality, intervals = self.calibration.novelty().typicality(rows.features), {}
        for name, spread in cases.spreads.items():
            bounds = rows.measurements[name].curve_bounds if settings.needs_curves else None
            lower, upper = LINEAR.interval(spread, betas[name]) if bounds is None else (bounds.lower, bounds.upper)
            intervals[name] = Interval(
                spread.estimate, lower, upper, settings.units[name], settings.alpha, typicality, rows.case_ids
            )
        return intervals

    def _betas(self, cases: Cases, split_cp: bool = False) -> dict[str, Tensor]:
        settings, weighting = self.settings, self.calibration.weighting
        for group in sorted(set(cases.groups) - self._known_groups):
            self._known_groups.add(group)
            warn(too_few(group, 0, cases_needed(settings.alpha, settings.guarantee.confidence)))
        weights = None if weighting is None else new_weights(weighting, settings.shift, cases.as_new_cases())
        return self.calibration.betas(settings.alpha, settings.guarantee, cases.groups, weights, split_cp)


def _unlike(calibration: Calibration, settings: Settings, interval: Interval) -> str:
    assert interval.typicality is not None
    needed, is_adapted = cases_needed(settings.alpha, settings.guarantee.confidence), bool(calibration.adapted_to)
    share = float((interval.typicality <= 0.05).to(torch.float64).mean())
    weigh = "" if settings.guarantee.confidence else f"call compass.adapt{' again' * is_adapted} on them, or "
    reference = "those adapted to" if is_adapted else "the calibration cases"
    return (
        f"These {len(interval.typicality)} cases are unlike {reference} ({share:.0%} have a typicality of 0.05 or "
        "less), so the intervals may cover less than they promise. Check that the preprocessing is the same. If it "
        f"is, {weigh}label some and calibrate on those: at least {needed}, and about {max(_STEADY_CASES, 2 * needed)} "
        "for steady coverage."
    )
