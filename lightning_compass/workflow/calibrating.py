"""Calibration: from labelled batches to scores."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._warnings import notice
from lightning_compass.conformal.calibration import Calibration, Preview
from lightning_compass.conformal.results import Scores
from lightning_compass.guards.behaviour import record_behaviour
from lightning_compass.guards.habits import add_habits, habits_of
from lightning_compass.guards.label_use import check_label_unused
from lightning_compass.guards.leakage import DrawnItems, leaks
from lightning_compass.guards.modes import check_batch_norms
from lightning_compass.guards.plausibility import doubts, partly_labelled, unlabelled_zeros
from lightning_compass.guards.preparation import other_inputs_than_training
from lightning_compass.guards.weights import WeightsBeforeStep
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import Cases, assemble, with_settled_masks
from lightning_compass.measurement.measurer import Choice
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.places import each_item_once, merged, repeats
from lightning_compass.measurement.readers import one_reading_each
from lightning_compass.measurement.rows import Bounds, CurveScores, Place, Rows, RowStore
from lightning_compass.measurement.unread import partial_cases, without_partial_cases
from lightning_compass.perturbation.probing import PLAIN_PROBE
from lightning_compass.perturbation.responses import LINEAR, PREVIEWED_CASES
from lightning_compass.perturbation.sweep import GRID
from lightning_compass.state.behaviour import Behaviour, Conventions
from lightning_compass.state.settings import Settings
from lightning_compass.state.state import State
from lightning_compass.steps.model import Model
from lightning_compass.steps.recipe import FORWARD, PREDICT_STEP, Recipe
from lightning_compass.steps.runner import Run
from lightning_compass.workflow.passes import Gather, Part, Pass


@dataclass
class History:
    """The items that this process has trained on and chosen a layer on, and what it has said already."""

    trained: DrawnItems
    chosen: DrawnItems
    has_announced_the_step: bool = False


@dataclass
class _RankResult:
    rows: list[Rows | None]
    rows_at_cut: list[Rows | None] | None
    recipe: Recipe
    awaits_step: bool
    skipped: int
    cut_short: set[str]
    warnings: list[str]
    weights_at_rest: str
    weights_fingerprint: str
    behaviour: Behaviour
    prepared_by: str
    spacing_sources: dict[str, set[str]]
    spacing_ranges: dict[str, Tensor]


class CalibrationPass(Pass):
    """Two things may turn out only later, so rows are kept both ways.

    If the layer was chosen on validation data, these may be the same cases: the choice made on training data is
    measured beside it. And the step may write on some later batch or another rank, after which all cases count as
    they are at the cut.
    """

    def __init__(self, model: Model, settings: Settings, state: State, loaders: Sequence[Any]) -> None:
        choices = state.usable_choices(settings)
        needs_curves = settings.needs_curves
        wanted = Wanted(
            truth=True,
            spreads=not needs_curves,
            curves=needs_curves,
            jacobians=settings.shift.kind == "jacobian",
            needs_shift_key=True,
        )
        super().__init__(model, settings, None, choices, wanted, loaders)
        check_batch_norms(model.module)
        self._state, self._loaders = state, loaders
        self._weights: WeightsBeforeStep | None = None
        self._start_afresh()
        self._previewed, self.is_on_every_rank = 0, True

    def finish(self, gather: Gather, history: History) -> State | None:
        """The state with the new calibration, or ``None`` if there were no cases."""
        measurer, state = self.measurer, self._state
        ranks: list[_RankResult] = gather(self._own_result())
        busy = [rank for rank in ranks if rank.rows[0] is not None]
        self.is_on_every_rank = len(busy) == len(ranks)
        busy = _on_one_pipeline(busy)
        if (everything := merged([rank.rows[0] for rank in busy])) is None:
            return None
        _check_ranks_agree(busy)
        if busy[0].recipe.rule == PREDICT_STEP and not history.has_announced_the_step:
            history.has_announced_the_step = True
            notice("calibration and test run your predict_step too, on a copy of the module that cannot write files.")
        if busy[0].recipe.fallback and not busy[0].recipe.is_fallback_told:
            notice(f"{busy[0].recipe.fallback} So the intervals are about {busy[0].recipe.describe()}.")
        codes = everything.identity.codes()
        has_chosen = len(self.stores) > 1 and (
            torch.isin(codes, state.chosen_on).any() or history.chosen.overlap(self._loaders)
        )
        if has_chosen:
            notice(
                "the calibration cases are among those that chose the layer, so the choice made on training cases is "
                "used. A separate calibration split may give narrower intervals."
            )
            everything = merged([rank.rows[1] for rank in busy]) or everything
        settings = self.settings.for_dims(3 if "volume" in everything.measurements else 2)
        choice = (
            dict(zip(settings.metrics, measurer.choices[int(has_chosen)].values(), strict=False))
            if settings.has_default_metric
            else measurer.choices[int(has_chosen)]
        )
        once = with_settled_masks(each_item_once(everything), is_calibration=True)
        _check_some_truth(once)
        rows, has_readers = one_reading_each(once)
        self._tell_of_added_scans(rows)
        partial = {each for rank in ranks for each in rank.cut_short}
        cases = assemble(without_partial_cases(rows, partial, keeps_places=False), settings, choice).labelled()
        calibration = _calibration(cases, settings, choice, busy, self.model.host.precision)
        calibration.has_readers, calibration.named_notes = has_readers, dict(unlabelled_zeros(cases, settings))
        calibration.notes += [
            *busy[0].warnings,
            *_skipped(sum(rank.skipped for rank in busy)),
            *leaks(codes, state.trained_on, state.selected_on, history.trained.overlap(self._loaders)),
            *_dependence(cases.rows, len(everything) - len(once if has_readers else rows), calibration.repeats),
            *partial_cases(rows, partial),
            *doubts(cases, settings),
            *partly_labelled(cases),
            *calibration.named_notes,
            *(other_inputs_than_training(state.training_inputs, rows, busy[0].prepared_by) if choice else ()),
        ]
        recipe = next((each.recipe for each in busy if each.recipe.output_kind or each.recipe.cut_kind), busy[0].recipe)
        return replace(
            state.without_stale_directions(settings),
            calibration=calibration,
            recipe=replace(recipe, is_post_processed=any(rank.recipe.is_post_processed for rank in busy)),
            behaviour=_joined_behaviour(busy),
            conventions=Conventions(),
            prepared_by=busy[0].prepared_by,
            uses_fallback=bool(has_chosen),
        )

    def _start_afresh(self) -> None:
        self.stores = [RowStore() for _ in self.stores]
        self._stores_at_cut: list[RowStore] | None = [RowStore() for _ in self.stores]
        self._behaviour, self._fingerprint = Behaviour(), ""
        self._checks_label_use = self._checks_independence = True
        self._was_awaiting_step = False

    def _own_result(self) -> _RankResult:
        source, measurer = self.source, self.measurer
        return _RankResult(
            [store.all() for store in self.stores],
            None if self._stores_at_cut is None else [store.all() for store in self._stores_at_cut],
            source.recipe,
            source.awaits_step,
            self.skipped,
            self._cut_short(),
            source.caveats.warnings + sorted(measurer.remarks),
            self._weights.fingerprint if self._weights else "",
            self._fingerprint,
            replace(self._behaviour, unchecked=self._behaviour.unchecked + self.unchecked),
            self.model.host.prepared_by,
            measurer.spacing_sources,
            measurer.spacing_ranges,
        )

    def _begin(self) -> None:
        self._weights = WeightsBeforeStep(self.model.origin)

    def _part(self, measured: MeasuredPrediction) -> Part:
        part = super()._part(measured)
        if measured.prediction.is_direct:
            part.rows_at_cut = part.rows
        elif (at_cut := measured.at_cut()) is not None:
            with suppress(ValueError):  # it matters only if the step does come to write
                part.rows_at_cut = [self._rows(at_cut, choice) for choice in self.measurer.choices]
        return part

    def _keep(self, batch: Batch, place: Place, parts: list[Part]) -> None:
        if self._was_awaiting_step and not self.source.awaits_step:  # those rows were measured by a stand-in rule
            self.skipped += len(self.stores[0].all() or ())
            self._start_afresh()
        self._was_awaiting_step = self.source.awaits_step
        super()._keep(batch, place, parts)
        for part in parts:
            if part.rows_at_cut is None or self._stores_at_cut is None:
                self._stores_at_cut = None
            else:
                for rows, store in zip(part.rows_at_cut, self._stores_at_cut, strict=True):
                    store.add(rows)

    def _check(self, batch: Batch, watched: Run | None, parts: list[Part]) -> None:
        source, behaviour = self.source, self._behaviour
        add_habits(behaviour.habits, habits_of(source))
        if not self._fingerprint and self._weights is not None:
            self._fingerprint = self._weights.calibrated_fingerprint(source.runner.stand_in.latest_module, behaviour)
            record_behaviour(source, batch, self.settings.metrics, behaviour)
        if self._checks_label_use:
            self._checks_label_use = not check_label_unused(source, batch, self.settings.regions)
        super()._check(batch, watched, parts)

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        rows = measured.rows(choice)
        if not self.settings.needs_curves:
            return rows
        is_previewed = rows.place.item < PREVIEWED_CASES
        is_previewed = is_previewed if self._previewed or is_previewed.any() else rows.place.row < PREVIEWED_CASES
        self._previewed += int(is_previewed.sum())
        for name, curve in measured.curves(choice).items():
            measurement, response = rows.measurements[name], self.settings.curve_response(name)
            assert measurement.truth is not None
            truth = measurement.truth
            is_missing = truth.value.isnan()
            scores = if_empty = Bounds(*response.scores(curve, torch.where(is_missing, curve.estimate, truth.value)))
            if truth.may_be_empty:
                if_empty = Bounds(*response.scores(curve, torch.where(is_missing, curve.estimate, truth.if_empty)))
            blank = curve.estimate[:, None].expand(-1, len(GRID))
            lower, upper, turns_at = response.preview(curve)[1:] if is_previewed.any() else (blank, blank, blank[:, 0])
            measurement.curve_scores = CurveScores(scores, if_empty, is_previewed, Bounds(lower, upper), turns_at)
        return rows


def _calibration(
    cases: Cases, settings: Settings, choice: Choice, ranks: list[_RankResult], precision: str
) -> Calibration:
    rows, scores, previews, notes = cases.rows, {}, {}, []
    for name, spread in cases.spreads.items():
        truth = cases.truths[name]
        curve = rows.measurements[name].curve_scores if name in rows.measurements else None
        if curve is None:
            (lower, upper), shown = LINEAR.scores(spread, truth), torch.arange(len(truth))
            betas, *preview = LINEAR.preview(spread)
        else:
            lower, upper, shown = curve.scores.lower, curve.scores.upper, curve.is_previewed.nonzero()[:, 0]
            betas = GRID * (choice[name].probe if name in choice else PLAIN_PROBE)
            preview = [each[shown] for each in (curve.preview.lower, curve.preview.upper, curve.turns_at)]
        lower, upper = (each.masked_fill(spread.estimate.isnan(), 0) for each in (lower, upper))  # the whole range
        is_below, is_above = (truth < spread.lowest) | ~truth.isfinite(), (truth > spread.highest) | ~truth.isfinite()
        lower, upper = lower.masked_fill(is_below, torch.inf), upper.masked_fill(is_above, torch.inf)
        is_missing = cases.missing[name]
        lower, upper = lower.masked_fill(is_missing, torch.nan), upper.masked_fill(is_missing, torch.nan)
        scores[name] = Scores(spread.estimate, truth, lower, upper, settings.units[name])
        previews[name] = Preview(
            shown,
            betas,
            preview[0],
            preview[1],
            spread.lowest[shown],
            spread.highest[shown],
            preview[2],
            spread.is_whole,
        )
        if count := int(((is_below | is_above) & ~is_missing).sum()):
            notes.append(_impossible(name, count, settings))
    is_named = rows.case_ids is not None
    codes = torch.stack([rows.identity.content, rows.identity.file], dim=1)
    return Calibration(
        made_with=settings.for_calibration(),
        conditions=settings.conditions(precision),
        weights_fingerprint=ranks[0].weights_fingerprint,
        scores=scores,
        previews=previews,
        groups=cases.groups,
        fingerprints=cases.as_new_cases().fingerprints,
        features=rows.features,
        shift_key=settings.shift.key,
        classes=rows.classes,
        notes=notes,
        repeats=[] if is_named else (repeats(codes) & (codes != BLANK).any(1)).nonzero()[:, 0].tolist(),
        spacings=_described_spacings(ranks),
    )


def _check_some_truth(rows: Rows) -> None:
    truths = [each.truth.value for each in rows.measurements.values() if each.truth is not None]
    if all(each.isnan().all() for each in (*truths, *rows.derived_truths.values())):
        raise ValueError(
            "No calibration case has a truth: each is None, NaN, wholly ignore_index or, for an intensity, empty. "
            "Check that target= returns the masks or the measured numbers."
        )


def _impossible(name: str, count: int, settings: Settings) -> str:
    if name in settings.derived:
        return (
            f"{count} true values of {name!r} are undefined or outside its limits {settings.derived[name].limits}, so "
            "no interval covers them. Widen limits=, guard the function's denominator, or check those cases' masks."
        )
    return (
        f"{count} true values of {name!r} lie outside what a mask can give, so no interval covers them. Check that the "
        f"measurements are in {settings.units[name]}."
    )


def _dependence(rows: Rows, dropped: int, repeated: list[int]) -> Iterator[str]:
    if dropped or repeated:
        yield (
            f"{dropped + len(repeated)} rows of the calibration data repeat others: the same item, file or image. Each "
            "case is counted once. Remove the duplicates from the loaders."
        )
    files = rows.identity.file
    shared = int((repeats(files) & (files != BLANK)).sum()) - len(repeated)
    if rows.case_ids is None and shared > 0:
        yield (
            f"{shared} calibration rows share their file with another, as slices or crops of one scan do. Those are "
            "not independent cases, so the intervals may cover less than they promise. Pass case='<batch key>'."
        )


def _skipped(rows: int) -> Iterator[str]:
    if rows:
        yield (
            f"The step skipped {rows} rows of the calibration data, which therefore do not count. Skip finished cases "
            "only when not lightning_compass.is_measuring()."
        )


def _on_one_pipeline(ranks: list[_RankResult]) -> list[_RankResult]:
    """The step's own if any rank saw it predict, and at the cut if it was stopped on any. That rank comes first."""
    ranks = [rank for rank in ranks if not rank.awaits_step] or ranks
    stopped = next((rank for rank in ranks if rank.recipe.stops_at_cut and rank.recipe.fallback), None)
    if stopped is None or stopped.recipe.rule not in (FORWARD, PREDICT_STEP):
        return ranks
    at_cut = []
    for rank in (stopped, *(each for each in ranks if each is not stopped)):
        if rank.rows_at_cut is None:
            raise ValueError(
                f"{stopped.recipe.fallback} Other cases had been measured on another grid than the cut's, so they "
                "cannot be calibrated together. Skip the saving when is_measuring(), or pass forward=."
            )
        at_cut.append(replace(rank, rows=rank.rows_at_cut))
    return at_cut


def _joined_behaviour(ranks: list[_RankResult]) -> Behaviour:
    habits: dict[str, str] = {}
    add_habits(habits, (pair for rank in ranks for pair in rank.behaviour.habits.items()))
    return replace(ranks[0].behaviour, habits=habits)


def _check_ranks_agree(ranks: list[_RankResult]) -> None:
    if len({rank.weights_at_rest for rank in ranks}) > 1:
        raise RuntimeError("The processes hold different weights. Load the same checkpoint in each of them.")
    whole = [rank.recipe for rank in ranks if not rank.recipe.stops_at_cut]
    kinds, paths = {each.output_kind for each in whole} - {None}, {each.output_path for each in whole}
    if len(kinds) > 1 or len(paths) > 1 or len({rank.recipe.rule for rank in ranks}) > 1:
        raise RuntimeError("The processes read the model's output differently. State it with output= or forward=.")


def _described_spacings(ranks: list[_RankResult]) -> dict[str, str]:
    described = {}
    for name in ranks[0].spacing_sources:
        sources = sorted({source for rank in ranks for source in rank.spacing_sources[name]})
        ends = torch.cat([rank.spacing_ranges[name] for rank in ranks]).aminmax(dim=0)
        least, most = (" x ".join(f"{each:.4g}" for each in end.tolist()) for end in ends)
        described[name] = f"from {' and '.join(sources)}: {least if least == most else f'{least} to {most}'} mm"
    return described
