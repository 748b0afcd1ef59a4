"""Joining what each rank, or each fold, has collected for one calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch

from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.rows import Rows
from lightning_compass.model.guards.leakage import DrawnItems, describe_leaks
from lightning_compass.model.guards.preparation import other_inputs_than_training
from lightning_compass.model.guards.same_pipeline import add_step_constants
from lightning_compass.model.positions import drop_repeated_items, merge_ranks
from lightning_compass.problems import Problem, notice
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.recipe import FORWARD, PREDICT_STEP, Recipe
from lightning_compass.store.state import State


@dataclass
class DataHistory:
    """The items that this process has trained on and chosen a layer on, and what it has said already."""

    trained: DrawnItems
    chosen: DrawnItems
    has_announced_the_step: bool = False


@dataclass
class RankResult:
    """One rank's calibration pass. There are rows for each choice of directions.

    ``was_trained_on`` and ``has_chosen`` say that its loaders share items with those of the `DataHistory`.
    """

    rows: list[Rows | None]
    rows_at_binarisation: list[Rows | None] | None
    recipe: Recipe
    awaits_step: bool
    skipped: int
    evidence: Evidence
    weights_at_rest: str
    weights_fingerprint: str
    behaviour: Behaviour
    prepared_by: str
    precision: str
    conventions: Conventions
    was_trained_on: bool
    has_chosen: bool


@dataclass
class PooledCases:
    """What the calibrator is handed: the cases, and what the calibration is to remember of the network behind them."""

    measurements: Measurements
    state: State
    weights_fingerprint: str
    conditions: dict[str, str]


def pool_ranks(
    state: State, settings: Settings, ranks: Sequence[RankResult], history: DataHistory
) -> PooledCases | None:
    """``None`` if there were no cases."""
    busy = _on_one_pipeline([rank for rank in ranks if rank.rows[0] is not None])
    _check_read_alike(busy)
    if (everything := merge_ranks([rank.rows[0] for rank in busy])) is None:
        return None
    _announce(busy[0].recipe, history)
    codes = everything.identity.codes()
    has_chosen = len(busy[0].rows) > 1 and (
        bool(torch.isin(codes, state.chosen_on).any()) or any(rank.has_chosen for rank in ranks)
    )
    if has_chosen:
        notice(
            "the calibration cases are among those that chose the layer, so the choice made on training cases is "
            "used. A separate calibration split may give narrower intervals."
        )
        everything = merge_ranks([rank.rows[1] for rank in busy]) or everything
    settings = settings.for_dims(3 if "volume" in everything.measurements else 2)
    choice = state.usable_choices(settings)[int(has_chosen)]
    rows = drop_repeated_items(everything)

    evidence = Evidence.joined(rank.evidence for rank in busy)
    evidence.partial_cases.update(*(rank.evidence.partial_cases for rank in ranks))
    evidence.repeated_rows = len(everything) - len(rows)
    findings = [
        *_skipped(sum(rank.skipped for rank in busy)),
        *describe_leaks(codes, state.trained_on, state.selected_on, any(rank.was_trained_on for rank in ranks)),
        *(other_inputs_than_training(state.training_inputs, rows, busy[0].prepared_by) if choice else ()),
    ]
    evidence.caveats.update(map(Problem, findings))

    recipe = next(
        (each.recipe for each in busy if each.recipe.output_kind or each.recipe.kind_at_binarisation), busy[0].recipe
    )
    state = replace(
        state.without_calibration().without_stale_directions(settings),
        recipe=replace(recipe, is_post_processed=any(rank.recipe.is_post_processed for rank in busy)),
        behaviour=_joined_behaviour(busy),
        prepared_by=busy[0].prepared_by,
        uses_fallback=has_chosen,
    )
    measurements = Measurements(rows, evidence, {}, choice, busy[0].conventions)
    return PooledCases(measurements, state, busy[0].weights_fingerprint, settings.conditions(busy[0].precision))


def _announce(recipe: Recipe, history: DataHistory) -> None:
    if recipe.rule == PREDICT_STEP and not history.has_announced_the_step:
        history.has_announced_the_step = True
        notice("calibration and test run your predict_step too, on a copy of the module that cannot write files.")


def _skipped(rows: int) -> Iterator[str]:
    if rows:
        yield (
            f"The step skipped {rows} rows of the calibration data, which therefore do not count. Skip finished cases "
            "only when not lightning_compass.is_measuring()."
        )


def _on_one_pipeline(ranks: list[RankResult]) -> list[RankResult]:
    """The step's own if any rank saw it predict, and at the cut if it was stopped on any. That rank comes first."""
    ranks = [rank for rank in ranks if not rank.awaits_step] or ranks
    stopped = next((rank for rank in ranks if rank.recipe.stops_at_binarisation and rank.recipe.fallback_reason), None)
    if stopped is None or stopped.recipe.rule not in (FORWARD, PREDICT_STEP):
        return ranks
    at_binarisation = []
    for rank in (stopped, *(each for each in ranks if each is not stopped)):
        if rank.rows_at_binarisation is None:
            raise ValueError(
                f"{stopped.recipe.fallback_reason} Other cases had been measured on another grid than the cut's, so "
                "they cannot be calibrated together. Skip the saving when is_measuring(), or pass segment=."
            )
        at_binarisation.append(replace(rank, rows=rank.rows_at_binarisation))
    return at_binarisation


def _joined_behaviour(ranks: list[RankResult]) -> Behaviour:
    step_constants: dict[str, str] = {}
    add_step_constants(step_constants, (pair for rank in ranks for pair in rank.behaviour.step_constants.items()))
    return replace(ranks[0].behaviour, step_constants=step_constants)


def _check_read_alike(ranks: list[RankResult]) -> None:
    if len(parts := {rank.recipe.parts.describe() for rank in ranks if rank.recipe.parts is not None}) > 1:
        raise RuntimeError(
            f"segment= gave {' in some processes or folds, and '.join(sorted(parts))} in others. Give every case the "
            "same parts."
        )
    if len({tuple(rank.recipe.summed_layers) for rank in ranks}) > 1:
        raise RuntimeError(
            "The layer gave one row for each case in some processes and not in others, so its features cannot be "
            "compared. Choose a layer that runs once for each case, such as one in the image's encoder."
        )
    whole = [rank.recipe for rank in ranks if not rank.recipe.stops_at_binarisation]
    kinds, paths = {each.output_kind for each in whole} - {None}, {each.output_path for each in whole}
    if len(kinds) > 1 or len(paths) > 1 or len({(rank.recipe.rule, rank.recipe.has_logits) for rank in ranks}) > 1:
        raise RuntimeError("The processes, or the folds, read the model's output differently. State it with segment=.")
