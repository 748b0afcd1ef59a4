"""Choosing, for ``layer="auto"``, where each metric is perturbed and how its spread is found.

Trying a layer takes passes through the network, so the choice has two stages:

1. *Screening.* One pass over some training cases gives the Jacobians of many layers, and a shortlist.
2. *A trial.* The shortlist, the logits, the plain probe and the default spread are measured on cases with masks, and
   `judging.py` says which is best for each metric.

Throughout, the layer ``None`` stands for the logits.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.conformal.cases import assemble_cases
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.shift import Shift
from lightning_compass.conformal.true_masks import settle_true_masks
from lightning_compass.measure.one_prediction import RowBuilder, WantedFields
from lightning_compass.measure.responses.directions import Directions, DirectionsByMetric
from lightning_compass.measure.responses.sweep import is_monotone, sweep
from lightning_compass.measure.rows import Rows, RowStore
from lightning_compass.metrics.size import Size
from lightning_compass.model.batch_measurer import BatchMeasurer
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.host import Model
from lightning_compass.model.judging import MIN_JUDGED_CASES, Judgement, compute_required_gain, judge
from lightning_compass.model.loop_measurer import LoopMeasurer, MeasuredBatch, MeasuredPart
from lightning_compass.model.network.ranking import (
    average_explained_variance,
    count_channels,
    rank_by_papers_criteria,
    shortlist,
)
from lightning_compass.model.positions import merge_ranks
from lightning_compass.model.source import Source
from lightning_compass.model.training_pass import CaseSample, run_training_pass
from lightning_compass.settings import Settings
from lightning_compass.store.ranking import LayerScore

_SCREENED_CASES = 96
_TRIAL_CASES = 256
"""The most training cases in a trial. The caller limits the validation cases."""
_MAX_TRIED_LAYERS = 3
_MAX_REPLAY_COST = 0.35
"""A layer that more of the network follows is tried only if the logits are no option, or under a paper's response."""
_MAX_PLAUSIBLE_GAIN = 0.22
"""A layer that would have to gain more than this is not worth its passes."""

# For the paper's responses, whose layer must be monotone.
_SWEPT_CASES = 16
_MAX_SWEPT_LAYERS = 6
_SWEEP_GRID = torch.tensor([0, 0.5, 1, 2, 4, 6, 8], dtype=torch.float64)

Judgements = dict[str | None, dict[str, Judgement]]
"""By layer, and then by metric."""


@dataclass
class LayerChoice:
    """Each metric's directions, the layers from best to worst, and the codes of the cases that chose."""

    directions: dict[str, Directions]
    ranking: list[LayerScore]
    codes: Tensor


@dataclass
class _Trial:
    """The same cases under each candidate.

    Attributes:
        default: With the default spread.
        plain: With the plain probe at the logits on its low floor. All others are judged against it, since it follows
            large errors better than the default does.
        by_layer: With the directions that were learned for each layer.
        can_judge: The cases are enough to tell a gain from chance.
        is_training: They are training cases.
    """

    default: Rows
    plain: Rows
    by_layer: dict[str | None, Rows]
    can_judge: bool
    is_training: bool


class LayerChooser:
    """Screens the layers on training cases. `choose` may then be called with those, and with validation cases.

    Attributes:
        summary: What the screening learned.
    """

    def __init__(self, model: Model, source: Source, measurer: BatchMeasurer, training: CaseSample) -> None:
        self._model = model
        self._source = source
        self._measurer = measurer
        self._prefers_default: dict[str, bool] = {}
        self._replay_costs = _find_replay_costs(source, measurer, training)

        settings = measurer.settings
        self._needs_a_layer = settings.n_components > 1 or settings.shift.kind == "jacobian"
        if settings.needs_curves and not all(training.gather(source.can_perturb_logits)):
            self._needs_a_layer = True
        spares_no_cost = self._needs_a_layer or settings.needs_curves

        layers = list(self._replay_costs)
        screened_cases = math.inf if spares_no_cost else _SCREENED_CASES
        self.summary = run_training_pass(source, measurer, training, layers, screened_cases, takes_turns=True)

        self._screened: dict[str | None, dict[str, Directions]] = {}
        affordable: dict[str, dict[str, Directions]] = {}
        for layer, cost in self._replay_costs.items():
            directions = self.summary.find_directions(layer, 1)
            if directions is None or count_channels(directions) < settings.n_components:
                continue
            self._screened[layer] = directions
            if spares_no_cost or cost <= _MAX_REPLAY_COST:
                affordable[layer] = directions

        max_layers = _MAX_SWEPT_LAYERS if settings.needs_curves else _MAX_TRIED_LAYERS
        self._shortlist: list[str | None] = [*shortlist(affordable, max_layers)]
        if not self._needs_a_layer:
            self._screened[None] = self.summary.require_directions(None, 1)
            self._shortlist.append(None)
        if not self._shortlist:
            raise ValueError(
                "No layer with enough channels affects the logits. Use layer=None, with the other defaults."
            )

    def choose(self, sample: CaseSample, is_training: bool) -> LayerChoice:
        """Try the shortlist on these cases, and pick the best directions for each metric."""
        trial = self._run_trial(sample, is_training)
        judgements = {layer: self._judge_layer(layer, trial) for layer in trial.by_layer}
        codes = trial.plain.identity.codes()
        if self._measurer.settings.needs_curves:
            return self._choose_as_the_paper_does(sample, judgements, codes)

        directions = {}
        for name in self._measurer.settings.metrics:
            directions[name], judgement = self._choose_for_metric(name, trial, judgements)
            if judgement is not None and directions[name].layer is None:
                judgements[None][name] = judgement  # the ranking shows the logits at their best

        ranking = self._build_ranking(judgements, trial.by_layer)
        used_layers = [chosen.layer for chosen in directions.values()]
        ranking.sort(key=lambda row: (-used_layers.count(row.layer), _average_loss(judgements.get(row.layer))))
        return LayerChoice(directions, ranking, codes)

    def _run_trial(self, sample: CaseSample, is_training: bool) -> _Trial:
        settings = self._measurer.settings
        is_large_enough = sample.size is None or sample.size >= MIN_JUDGED_CASES
        has_whole_cases = settings.case is None or sample.is_complete
        can_judge = is_large_enough and has_whole_cases

        layers = self._shortlist
        if not self._needs_a_layer and not settings.needs_curves:
            layers = [*self._list_layers_that_could_win(sample, is_training), None] if can_judge else [None]

        choices: list[DirectionsByMetric] = [{}, self._plain_probe(), *(self._screened[layer] for layer in layers)]
        default, plain, *candidates = self._measure(sample, choices, is_training)
        by_layer = dict(zip(layers, candidates, strict=True))
        return _Trial(default, plain, by_layer, can_judge and len(plain) >= MIN_JUDGED_CASES, is_training)

    def _list_layers_that_could_win(self, sample: CaseSample, is_training: bool) -> list[str]:
        cases = min(sample.size or _TRIAL_CASES, _TRIAL_CASES)
        layers = []
        for layer in self._shortlist:
            if layer is None:
                continue
            if compute_required_gain(cases, self._replay_costs[layer], is_training) <= _MAX_PLAUSIBLE_GAIN:
                layers.append(layer)
        return layers

    def _plain_probe(self) -> dict[str, Directions]:
        at_logits = self.summary.require_directions(None, 1)
        return {name: replace(directions, is_plain=True) for name, directions in at_logits.items()}

    def _replay_cost(self, layer: str | None) -> float:
        if layer is None:
            return 0.0
        return self._replay_costs[layer]

    def _judge_layer(self, layer: str | None, trial: _Trial) -> dict[str, Judgement]:
        """Judge one layer for each metric. The result is empty if no case could be measured."""
        if not len(trial.plain):
            return {}
        judgements = {}
        for name, measurement in trial.by_layer[layer].measurements.items():
            plain = trial.plain.measurements[name]
            judgements[name] = judge(measurement, plain, self._replay_cost(layer), trial.is_training)
        return judgements

    def _choose_for_metric(
        self, name: str, trial: _Trial, judgements: Judgements
    ) -> tuple[Directions, Judgement | None]:
        """Pick the best probe for one metric, and for an area or a volume weigh that against the default spread."""
        directions, best = self._choose_probe(name, trial, judgements)
        if self._needs_a_layer or not isinstance(self._measurer.settings.metrics[name], Size):
            return directions, best

        default = Judgement(math.nan, math.nan, math.inf)
        if len(trial.plain):
            default = judge(trial.default.measurements[name], trial.plain.measurements[name], 0, trial.is_training)
        if trial.can_judge and best is not None and not math.isnan(default.width):
            self._prefers_default[name] = default.rounded_loss < best.rounded_loss
        # Where these cases cannot tell, the training cases' answer stands. If those could not either, the default is
        # taken, since the low floor of the others fails on tiny structures.
        if not self._prefers_default.get(name, True):
            return directions, best
        model = default.model if trial.can_judge else None
        return replace(self._plain_probe()[name], follows_boundary=True, spread_model=model), default

    def _choose_probe(self, name: str, trial: _Trial, judgements: Judgements) -> tuple[Directions, Judgement | None]:
        """Pick the layer with the lowest loss, or the plain probe if that is allowed and no layer beats it."""
        options: dict[str | None, Judgement] = {}
        if len(trial.plain) and (trial.can_judge or self._needs_a_layer):
            options = {layer: by_metric[name] for layer, by_metric in judgements.items()}
        layer = min(options, key=lambda option: options[option].rounded_loss, default=self._shortlist[-1])
        best = options.get(layer)

        is_plain = False
        if not self._needs_a_layer:
            plain = self._judge_plain_probe(name, trial, may_learn=best is not None)
            if best is None or plain is None or plain.loss <= best.loss:
                layer = None
                best = plain
                is_plain = True

        directions = self.summary.require_directions(layer, self._measurer.settings.n_components)[name]
        model = None if best is None else best.model
        return replace(directions, is_plain=is_plain, spread_model=model), best

    def _judge_plain_probe(self, name: str, trial: _Trial, may_learn: bool) -> Judgement | None:
        """Judge the plain probe, which keeps its spread model only if the cases are enough that it ``may_learn``."""
        if not len(trial.plain):
            return None
        measurement = trial.plain.measurements[name]
        judgement = judge(measurement, measurement, 0, trial.is_training)
        if not may_learn:
            judgement.model = None
        return judgement

    def _choose_as_the_paper_does(self, sample: CaseSample, judgements: Judgements, codes: Tensor) -> LayerChoice:
        """Pick the most monotone layer, and of those the one with the most explained variance."""
        choices = [self._screened[layer] for layer in judgements]
        swept = self._measure(sample, choices, is_training=True, sweeps=True)
        ranking = self._build_ranking(judgements, dict(zip(judgements, swept, strict=True)))
        ranking.sort(key=rank_by_papers_criteria)
        directions = self.summary.require_directions(ranking[0].layer, self._measurer.settings.n_components)
        return LayerChoice(directions, ranking, codes)

    def _build_ranking(self, judgements: Judgements, rows_by_layer: Mapping[str | None, Rows]) -> list[LayerScore]:
        """Make a row for each screened layer. Those that were not tried lack the figures of the trial."""
        ranking = []
        for layer, directions in self._screened.items():
            layers_judgements = judgements.get(layer, {}).values()
            ranking.append(
                LayerScore(
                    layer=layer,
                    channels=count_channels(directions),
                    explained_variance=average_explained_variance(directions),
                    replay_cost=self._replay_cost(layer),
                    monotone=_compute_monotone_share(rows_by_layer.get(layer)),
                    width=_average_finite([judgement.width for judgement in layers_judgements]),
                    interval_score=_average_finite([judgement.interval_score for judgement in layers_judgements]),
                )
            )
        return ranking

    def _measure(
        self, sample: CaseSample, choices: Sequence[DirectionsByMetric], is_training: bool, sweeps: bool = False
    ) -> list[Rows]:
        """Measure the cases under every choice in one pass. With ``sweeps``, only their monotonicity is found."""
        recipe = None
        if is_training and self._source.recipe.rule:
            recipe = replace(self._source.recipe)
        wanted = WantedFields(truth=not sweeps, spreads=not sweeps, curves=sweeps, traits=not sweeps, is_training=True)
        loop_measurer = LoopMeasurer(
            self._model, _simplify_for_trial(self._measurer.settings), recipe, choices, wanted, [None]
        )
        loop_measurer.measurer.use_training_metrics()

        max_rows = math.inf
        if sweeps:
            max_rows = _SWEPT_CASES
        elif is_training and loop_measurer.settings.case is None:  # a patient needs all their slices
            max_rows = _TRIAL_CASES
        with closing(loop_measurer.source):
            rows_by_choice = _measure_sample(loop_measurer, sample, max_rows)
        if sweeps:
            return rows_by_choice

        cases_by_choice = []
        for rows, directions_by_metric in zip(rows_by_choice, choices, strict=True):
            rows = settle_true_masks(rows, is_training)
            cases_by_choice.append(
                assemble_cases(
                    rows, loop_measurer.settings, directions_by_metric, loop_measurer.conventions, is_lenient=True
                ).rows
            )
        return cases_by_choice


def _simplify_for_trial(settings: Settings) -> Settings:
    """Keep only the metrics of masks, under a linear response and the plain guarantee."""
    return replace(
        settings,
        response="tta" if settings.response == "tta" else "linear",
        guarantee=Guarantee(),
        shift=Shift(),
        derived={},
        outline=None,
        units={name: metric.unit for name, metric in settings.metrics.items()},
        has_default_metric=False,
    )


def _measure_sample(loop_measurer: LoopMeasurer, sample: CaseSample, max_rows: float) -> list[Rows]:
    """Return all ranks' rows under each of the loop's choices."""
    stores = [RowStore() for _ in loop_measurer.measurer.choices]

    def measure_part(prediction: BatchPrediction, measured: RowBuilder) -> MeasuredPart:
        part = MeasuredPart(prediction, [])
        for directions_by_metric in loop_measurer.measurer.choices:
            rows = measured.build_rows(directions_by_metric)
            if loop_measurer.measurer.wanted.curves:
                for name, curve in measured.make_curves(directions_by_metric).items():
                    rows.measurements[name].is_monotone = is_monotone(sweep(curve, _SWEEP_GRID)[1])
            part.rows.append(rows)
        return part

    def keep(measured: MeasuredBatch) -> None:
        for part in measured.parts:
            for store, rows in zip(stores, part.rows, strict=True):
                store.add(rows)

    for batch in sample.batches("layers", max_rows):
        with loop_measurer.working_on_batch():
            keep(loop_measurer.measure(batch, 0, None, measure_part))

    ranks = sample.gather([store.all() for store in stores])
    rows_by_choice = []
    for index in range(len(stores)):
        merged = merge_ranks([rank[index] for rank in ranks])
        if merged is None:
            raise ValueError("layer='auto' reads its data several times. Name a layer, or use a loader that allows it.")
        rows_by_choice.append(merged)
    return rows_by_choice


def _find_replay_costs(source: Source, measurer: BatchMeasurer, training: CaseSample) -> dict[str, float]:
    """Run one case on each rank, and return rank 0's candidate layers with the share of the network after each."""
    costs: dict[str, float] = {}
    for batch in training.batches("layers", cases=training.ranks):
        source.inspect_training_batch(batch, measurer.check)
        costs = source.find_candidate_layers(batch)
        source.end_batch()
    return training.gather(costs)[0]


def _compute_monotone_share(rows: Rows | None) -> float | None:
    if rows is None or not len(rows):
        return None
    flags = [measurement.is_monotone for measurement in rows.measurements.values()]
    return float(torch.cat(flags).double().mean())


def _average_finite(values: Sequence[float]) -> float | None:
    finite = [value for value in values if math.isfinite(value)]
    if not finite:
        return None
    return sum(finite) / len(finite)


def _average_loss(judgements: Mapping[str, Judgement] | None) -> float:
    """Average a layer's losses over the metrics, rounded as `Judgement.rounded_loss` is."""
    if not judgements:
        return math.inf
    return round(sum(judgement.loss for judgement in judgements.values()) / len(judgements), 5)
