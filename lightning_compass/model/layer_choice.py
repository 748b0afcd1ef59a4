"""``layer="auto"``: screening many layers by their Jacobians, and trying a few on cases with masks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.conformal.cases import assemble, with_settled_masks
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.shift import Shift
from lightning_compass.measure.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measure.responses.directions import Choice, Directions
from lightning_compass.measure.responses.sweep import is_monotone, sweep
from lightning_compass.measure.rows import Rows
from lightning_compass.metrics.size import Size
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.host import Model
from lightning_compass.model.judging import MIN_JUDGED_CASES, Judgement, compute_required_gain, judge
from lightning_compass.model.network.ranking import (
    by_the_papers_criteria,
    channels,
    explained_variance,
    shortlist,
)
from lightning_compass.model.passes import Pass
from lightning_compass.model.positions import merge_ranks
from lightning_compass.model.source import Source
from lightning_compass.model.training_pass import CaseSample, TrainingSummary, run_training_pass
from lightning_compass.store.ranking import LayerScore

_SCREENED_CASES, _TRAINING_CASES, _SWEPT_CASES = 96, 256, 16
_MOST_TRIED, _MOST_SWEPT, _MOST_REPLAY_COST, _MOST_GAIN = 3, 6, 0.35, 0.22
_SWEEP_GRID = torch.tensor([0, 0.5, 1, 2, 4, 6, 8], dtype=torch.float64)


@dataclass
class Chosen:
    directions: dict[str, Directions]
    ranking: list[LayerScore]
    codes: Tensor


class LayerChooser:
    """Screens on training cases. `choose` may then be called with those, and with validation cases."""

    def __init__(self, model: Model, source: Source, measurer: BatchMeasurer, training: CaseSample) -> None:
        self._model = model
        self._prefers_default: dict[str, bool] = {}
        self._source, self._measurer, self._costs = source, measurer, _replay_costs(source, measurer, training)
        settings = measurer.settings
        self._needs_a_layer = settings.n_components > 1 or settings.shift.kind == "jacobian"
        self._needs_a_layer |= settings.needs_curves and not all(training.gather(source.can_perturb_logits))
        is_open = self._needs_a_layer or settings.needs_curves
        affordable = [layer for layer, cost in self._costs.items() if is_open or cost <= _MOST_REPLAY_COST]
        cases = math.inf if is_open else _SCREENED_CASES
        self.summary: TrainingSummary = run_training_pass(
            source, measurer, training, list(self._costs), cases, takes_turns=True
        )
        self._screened: dict[str | None, dict[str, Directions]] = {
            layer: found
            for layer in self._costs
            if (found := self.summary.directions(layer, 1)) is not None and channels(found) >= settings.n_components
        }
        layers = {layer: self._screened[layer] for layer in affordable if layer in self._screened}
        self._tried: list[str | None] = [*shortlist(layers, _MOST_SWEPT if settings.needs_curves else _MOST_TRIED)]
        if not self._needs_a_layer:
            self._screened[None] = self.summary.required_directions(None, 1)
            self._tried.append(None)
        if not self._tried:
            raise ValueError(
                "No layer with enough channels affects the logits. Use layer=None, with the other defaults."
            )

    def choose(self, sample: CaseSample, is_training: bool) -> Chosen:
        settings = self._measurer.settings
        can_judge = (sample.size is None or sample.size >= MIN_JUDGED_CASES) and (
            settings.case is None or sample.is_complete
        )
        tried, cases = self._tried, min(sample.size or _TRAINING_CASES, _TRAINING_CASES)
        if not self._needs_a_layer and not settings.needs_curves:  # a layer that could not win is not worth its passes
            gains = {
                layer: compute_required_gain(cases, self._costs[layer], is_training)
                for layer in tried
                if layer is not None
            }
            tried = [*(layer for layer, gain in gains.items() if can_judge and gain <= _MOST_GAIN), None]
        # All are judged against the plain probe on its low floor, which follows large errors better than the default.
        at_logits = self.summary.required_directions(None, 1)
        plain_probe = {name: replace(each, is_plain=True) for name, each in at_logits.items()}
        choices: list[Choice] = [{}, plain_probe, *(self._screened[layer] for layer in tried)]
        default, plain, *candidates = self._trial(sample, choices, is_training)
        verdicts: dict[str | None, dict[str, Judgement]] = {}
        for layer, rows in zip(tried, candidates, strict=True):
            cost = self._costs.get(layer or "", 0.0)
            verdicts[layer] = (
                {
                    name: judge(each, plain.measurements[name], cost, is_training)
                    for name, each in rows.measurements.items()
                }
                if len(plain)
                else {}
            )
        monotone = {layer: _monotone_share(rows) for layer, rows in zip(tried, candidates, strict=True)}
        if settings.needs_curves:
            return self._by_the_paper(sample, verdicts, plain)

        can_judge = can_judge and len(plain) >= MIN_JUDGED_CASES
        directions = {}
        for name in settings.metrics:
            options = {
                layer: each[name] for layer, each in verdicts.items() if each and (can_judge or self._needs_a_layer)
            }
            directions[name], verdict = self._best(name, options, plain, is_training)
            if not self._needs_a_layer and isinstance(settings.metrics[name], Size):
                at_default = Judgement(math.nan, math.nan, math.inf)
                if len(plain):
                    at_default = judge(default.measurements[name], plain.measurements[name], 0, is_training)
                if self._takes_default(name, at_default, verdict if can_judge else None):
                    model = at_default.model if can_judge else None
                    directions[name] = replace(plain_probe[name], follows_boundary=True, spread_model=model)
                    verdict = at_default
            if verdict is not None and directions[name].layer is None:
                verdicts[None][name] = verdict
        ranking = self._ranking(verdicts, monotone)
        used = [each.layer for each in directions.values()]
        ranking.sort(key=lambda each: (-used.count(each.layer), _mean_loss(verdicts.get(each.layer))))
        return Chosen(directions, ranking, plain.identity.codes())

    def _takes_default(self, name: str, at_default: Judgement, best: Judgement | None) -> bool:
        """Whether a size gets the default spread in place of the ``best`` other, which is ``None`` for too few cases.

        Where these cases cannot tell, the training cases' answer stands. If those could not either, it is yes, since
        the low floor of the others fails on tiny structures.
        """
        if best is not None and not math.isnan(at_default.width):
            self._prefers_default[name] = round(at_default.loss, 5) < round(best.loss, 5)
        return self._prefers_default.get(name, True)

    def _best(
        self, name: str, options: Mapping[str | None, Judgement], plain: Rows, is_training: bool
    ) -> tuple[Directions, Judgement | None]:
        layer = min(options, key=lambda each: round(options[each].loss, 5), default=self._tried[-1])
        best, is_plain = options.get(layer), False
        if not self._needs_a_layer:
            measurement = plain.measurements[name]
            at_plain = judge(measurement, measurement, 0, is_training) if len(plain) else None
            if best is None or at_plain is None or at_plain.loss <= best.loss:
                layer, is_plain = None, True
                best = at_plain if best is not None or at_plain is None else replace(at_plain, model=None)
        found = self.summary.required_directions(layer, self._measurer.settings.n_components)[name]
        return replace(found, is_plain=is_plain, spread_model=None if best is None else best.model), best

    def _by_the_paper(
        self, sample: CaseSample, verdicts: Mapping[str | None, Mapping[str, Judgement]], plain: Rows
    ) -> Chosen:
        choices = [self._screened[layer] for layer in verdicts]
        swept = self._trial(sample, choices, is_training=True, sweeps=True)
        ranking = self._ranking(verdicts, dict(zip(verdicts, map(_monotone_share, swept), strict=True)))
        ranking.sort(key=by_the_papers_criteria)
        directions = self.summary.required_directions(ranking[0].layer, self._measurer.settings.n_components)
        return Chosen(directions, ranking, plain.identity.codes())

    def _ranking(
        self, verdicts: Mapping[str | None, Mapping[str, Judgement]], monotone: Mapping[str | None, float | None]
    ) -> list[LayerScore]:
        def mean(layer: str | None, field: str) -> float | None:
            values = [getattr(each, field) for each in verdicts.get(layer, {}).values()]
            values = [each for each in values if math.isfinite(each)]
            return sum(values) / len(values) if values else None

        return [
            LayerScore(
                layer,
                channels(found),
                explained_variance(found),
                self._costs.get(layer or "", 0.0),
                monotone.get(layer),
                mean(layer, "width"),
                mean(layer, "interval_score"),
            )
            for layer, found in self._screened.items()
        ]

    def _trial(
        self, sample: CaseSample, choices: Sequence[Choice], is_training: bool, sweeps: bool = False
    ) -> list[Rows]:
        """Each choice's cases, from one pass."""
        measurer = self._measurer
        settings = replace(
            measurer.settings,
            response="tta" if measurer.settings.response == "tta" else "linear",
            guarantee=Guarantee(),
            shift=Shift(),
            derived={},
            outline=None,
            units={name: each.unit for name, each in measurer.settings.metrics.items()},
            has_default_metric=False,
        )
        recipe = replace(self._source.recipe) if is_training and self._source.recipe.rule else None
        wanted = Wanted(truth=not sweeps, spreads=not sweeps, curves=sweeps, traits=not sweeps, is_training=True)
        trial = _Trial(self._model, settings, recipe, choices, wanted, [None])
        trial.measurer.use_training_metrics()
        most = _SWEPT_CASES if sweeps else _TRAINING_CASES if is_training and settings.case is None else math.inf
        for batch in sample.batches("layers", most):
            trial.add(batch)
        ranks = sample.gather([store.all() for store in trial.stores])
        found = [merge_ranks([rank[index] for rank in ranks]) for index in range(len(choices))]
        if any(rows is None for rows in found):
            raise ValueError("layer='auto' reads its data several times. Name a layer, or use a loader that allows it.")
        if sweeps:
            return [rows for rows in found if rows is not None]
        conventions = trial.measurer.conventions
        return [
            assemble(with_settled_masks(rows, is_training), trial.settings, choice, conventions, is_lenient=True).rows
            for rows, choice in zip(found, choices, strict=True)
            if rows is not None
        ]


class _Trial(Pass):
    checks_batches = False

    def _rows(self, measured: MeasuredPrediction, choice: Choice) -> Rows:
        rows = measured.rows(choice)
        for name, curve in measured.curves(choice).items() if self.measurer.wanted.curves else ():
            rows.measurements[name].is_monotone = is_monotone(sweep(curve, _SWEEP_GRID)[1])
        return rows


def _replay_costs(source: Source, measurer: BatchMeasurer, training: CaseSample) -> dict[str, float]:
    costs: dict[str, float] = {}
    for batch in training.batches("layers", cases=training.ranks):
        source.inspect_training_batch(batch, measurer.check)
        costs = source.find_candidate_layers(batch)
        source.end_batch()
    return training.gather(costs)[0]


def _monotone_share(rows: Rows) -> float | None:
    return (
        float(torch.cat([each.is_monotone for each in rows.measurements.values()]).double().mean())
        if len(rows)
        else None
    )


def _mean_loss(verdicts: Mapping[str, Judgement] | None) -> float:
    return round(sum(each.loss for each in verdicts.values()) / len(verdicts), 5) if verdicts else math.inf
