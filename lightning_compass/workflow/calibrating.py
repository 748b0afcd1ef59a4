"""Calibration: from labelled batches to scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass._warnings import notice
from lightning_compass.conformal.calibration import Calibration, Preview
from lightning_compass.conformal.results import Scores
from lightning_compass.guards.behaviour import Behaviour, first_behaviour
from lightning_compass.guards.leakage import DrawnItems, leaks
from lightning_compass.guards.plausibility import doubts
from lightning_compass.guards.preparation import other_inputs_than_training
from lightning_compass.guards.weights import check_batch_norms, weights_fingerprint
from lightning_compass.inputs.batches import Batch
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import Cases, assemble, with_settled_masks
from lightning_compass.measurement.measurer import Choice, Model
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.places import each_item_once, merged, repeats
from lightning_compass.measurement.rows import Bounds, CurveScores, Rows
from lightning_compass.perturbation.probing import PLAIN_PROBE
from lightning_compass.perturbation.responses import CURVE_RESPONSES, LINEAR, PREVIEWED_CASES
from lightning_compass.perturbation.sweep import GRID
from lightning_compass.state.settings import Settings
from lightning_compass.state.state import State
from lightning_compass.steps.reading import Prediction
from lightning_compass.steps.recipe import PREDICT_STEP, Recipe
from lightning_compass.steps.watching import Run
from lightning_compass.workflow.passes import Gather, Pass


@dataclass
class History:
    """The items that this process has trained on and chosen a layer on, and what it has said already."""

    trained: DrawnItems
    chosen: DrawnItems
    has_announced_the_step: bool = False


@dataclass
class _RankResult:
    rows: list[Rows | None]
    weights_fingerprint: str
    recipe: Recipe
    behaviour: Behaviour | None
    prepared_by: str
    spacing_sources: dict[str, set[str]]
    spacing_ranges: dict[str, Tensor]


class CalibrationPass(Pass):
    """If the layer was chosen on validation data, the choice made on training data is measured beside it, since these
    may turn out to be the same cases."""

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
        super().__init__(model, settings, Recipe(), choices, wanted, loaders)
        check_batch_norms(model.module)
        self._state, self._loaders = state, loaders
        self._fingerprint, self._previewed = "", 0
        self._behaviour: Behaviour | None = None
        self.is_on_every_rank = True

    def finish(self, gather: Gather, history: History) -> State | None:
        """The state with the new calibration, or ``None`` if there were no cases."""
        measurer, state = self.measurer, self._state
        own = _RankResult(
            [store.all() for store in self.stores],
            self._fingerprint,
            self.recipe,
            self._behaviour,
            self.model.host.prepared_by,
            measurer.spacing_sources,
            measurer.spacing_ranges,
        )
        ranks: list[_RankResult] = gather(own)
        busy = [rank for rank in ranks if rank.rows[0] is not None]
        self.is_on_every_rank = len(busy) == len(ranks)
        if (everything := merged([rank.rows[0] for rank in busy])) is None:
            return None
        _check_ranks_agree(busy)
        if busy[0].recipe.rule == PREDICT_STEP and not history.has_announced_the_step:
            history.has_announced_the_step = True
            notice(
                "calibration and test run your predict_step too, so that the intervals are about what it returns. "
                "The module's attributes, metrics and logs are left as they were; files that it writes are written."
            )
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
        rows = each_item_once(everything)
        cases = assemble(with_settled_masks(rows, is_calibration=True), settings, choice)
        calibration = _calibration(cases, settings, choice, busy, self.model.host.precision)
        calibration.notes += [
            *leaks(codes, state.trained_on, state.selected_on, history.trained.overlap(self._loaders)),
            *_dependence(cases.rows, len(everything) - len(rows), calibration.repeats),
            *doubts(cases, settings),
            *(other_inputs_than_training(state.training_inputs, rows, busy[0].prepared_by) if choice else ()),
        ]
        return replace(
            state.without_stale_directions(settings),
            calibration=calibration,
            recipe=next(
                (rank.recipe for rank in busy if rank.recipe.output_kind or rank.recipe.cut_kind), busy[0].recipe
            ),
            behaviour=busy[0].behaviour,
            prepared_by=busy[0].prepared_by,
            uses_fallback=bool(has_chosen),
        )

    def _begin(self, batch: Batch) -> None:
        self._fingerprint = weights_fingerprint(self.model.module)

    def _after(self, batch: Batch, run: Run, watched: Run | None, predictions: list[Prediction]) -> None:
        if self._behaviour is None:
            self.observer.tap.forget()
            self._behaviour = first_behaviour(self.model, self.settings, self.recipe, batch, run)

    def _rows(self, part: MeasuredPrediction, choice: Choice) -> Rows:
        rows = part.rows(choice)
        if not self.settings.needs_curves:
            return rows
        response, is_previewed = CURVE_RESPONSES[self.settings.response], rows.place.item < PREVIEWED_CASES
        is_previewed = is_previewed if self._previewed or is_previewed.any() else rows.place.row < PREVIEWED_CASES
        self._previewed += int(is_previewed.sum())
        for name, curve in part.curves(choice).items():
            measurement = rows.measurements[name]
            assert measurement.truth is not None
            truth = measurement.truth
            scores = if_empty = Bounds(*response.scores(curve, truth.value))
            if truth.may_be_empty:
                if_empty = Bounds(*response.scores(curve, truth.if_empty))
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
        is_below, is_above = (truth < spread.lowest) | ~truth.isfinite(), (truth > spread.highest) | ~truth.isfinite()
        lower, upper = lower.masked_fill(is_below, torch.inf), upper.masked_fill(is_above, torch.inf)
        scores[name] = Scores(spread.estimate, truth, lower, upper, settings.units[name])
        previews[name] = Preview(
            shown, betas, preview[0], preview[1], spread.lowest[shown], spread.highest[shown], preview[2]
        )
        if count := int((is_below | is_above).sum()):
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


def _check_ranks_agree(ranks: list[_RankResult]) -> None:
    if len({rank.weights_fingerprint for rank in ranks}) > 1:
        raise RuntimeError("The processes hold different weights. Load the same checkpoint in each of them.")
    kinds = {rank.recipe.output_kind for rank in ranks} - {None}
    if len(kinds) > 1 or len({(rank.recipe.rule, rank.recipe.output_path) for rank in ranks}) > 1:
        raise RuntimeError("The processes read the model's output differently. State it with output= or forward=.")


def _described_spacings(ranks: list[_RankResult]) -> dict[str, str]:
    described = {}
    for name in ranks[0].spacing_sources:
        sources = sorted({source for rank in ranks for source in rank.spacing_sources[name]})
        ends = torch.cat([rank.spacing_ranges[name] for rank in ranks]).aminmax(dim=0)
        least, most = (" x ".join(f"{each:.4g}" for each in end.tolist()) for end in ends)
        described[name] = f"from {' and '.join(sources)}: {least if least == most else f'{least} to {most}'} mm"
    return described
