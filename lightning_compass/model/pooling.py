"""Joining what each rank, or each fold, has collected into one set of calibration cases.

The ranks measured on their own, so they may have ended on different pipelines or read the output differently. Scores
are comparable only if they did not, which is checked here. So is leakage from the training data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass.measure.measurements import Evidence, Measurements
from lightning_compass.measure.rows import Rows
from lightning_compass.model.guards.leakage import DrawnItems, describe_leaks
from lightning_compass.model.guards.preparation import describe_other_inputs
from lightning_compass.model.guards.same_pipeline import add_step_constants
from lightning_compass.model.positions import drop_repeated_items, merge_ranks
from lightning_compass.problems import Problem, notice
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.recipe import FORWARD, PREDICT_STEP, Recipe
from lightning_compass.store.state import State


@dataclass
class DataHistory:
    """What the callback has met in this process. It is not stored.

    Attributes:
        trained: The items that the network was trained on.
        chosen: The validation items on which the layer was chosen.
        has_announced_the_step: The user has been told that calibration runs ``predict_step``.
    """

    trained: DrawnItems
    chosen: DrawnItems
    has_announced_the_step: bool = False


@dataclass
class RankResult:
    """All that one rank's `CalibrationPass` has collected.

    Attributes:
        rows: Its rows under each choice of directions. They are ``None`` if the rank had no batches.
        rows_at_binarisation: The same without the step's post-processing, or ``None`` if some could not be had.
        recipe: How it obtained its predictions.
        awaits_step: ``predict_step`` skipped every batch, so the rows come from another pipeline.
        skipped_rows: How many rows the step gave no prediction for.
        evidence: What its cases showed as a whole.
        fingerprint_before_step: That of all its weights before the first step, by which the ranks are compared.
        weights_fingerprint: The one to store, which leaves out the buffers that a step changes.
        behaviour: What it recorded of the pipeline. Its ``unchecked`` is about the synthetic case alone.
        unchecked: The other checks that could not run, and why.
        prepared_by: The DataModule whose transfer hooks changed the images, if one did.
        precision: The Trainer's.
        conventions: The details on which the rows rest.
        shares_training_items: Its loaders share items with `DataHistory.trained`.
        shares_choosing_items: Its loaders share items with `DataHistory.chosen`.
    """

    rows: list[Rows | None]
    rows_at_binarisation: list[Rows | None] | None
    recipe: Recipe
    awaits_step: bool
    skipped_rows: int
    evidence: Evidence
    fingerprint_before_step: str
    weights_fingerprint: str
    behaviour: Behaviour
    unchecked: list[str]
    prepared_by: str
    precision: str
    conventions: Conventions
    shares_training_items: bool
    shares_choosing_items: bool

    @property
    def has_rows(self) -> bool:
        return self.rows[0] is not None


@dataclass
class PooledCases:
    """What the `Calibrator` is handed: the cases, and what the calibration is to remember of the network behind them.

    Attributes:
        measurements: All ranks' cases.
        state: The callback's state, with the new recipe and behaviour and without the old calibration.
        weights_fingerprint: That of the calibrated weights.
        conditions: The precision and the like, of which a later loop warns if they differ.
    """

    measurements: Measurements
    state: State
    weights_fingerprint: str
    conditions: dict[str, str]


def pool_ranks(
    state: State, settings: Settings, ranks: Sequence[RankResult], history: DataHistory
) -> PooledCases | None:
    """Join the ranks' results into one set of cases, or return ``None`` if they had none."""
    busy_ranks = _bring_onto_one_pipeline([rank for rank in ranks if rank.has_rows])
    _check_read_alike(busy_ranks)
    all_rows = merge_ranks([rank.rows[0] for rank in busy_ranks])
    if all_rows is None:
        return None
    first = busy_ranks[0]
    _announce_step(first.recipe, history)

    codes = all_rows.identity.codes()
    uses_fallback = len(first.rows) > 1 and _has_chosen_the_layer(codes, state, ranks)
    if uses_fallback:
        notice(
            "the calibration cases are among those that chose the layer, so the choice made on training cases is "
            "used. A separate calibration split may give narrower intervals."
        )
        all_rows = merge_ranks([rank.rows[1] for rank in busy_ranks]) or all_rows
    settings = settings.with_default_metric(3 if "volume" in all_rows.measurements else 2)
    choices = state.usable_choices(settings)
    directions_by_metric = choices[1] if uses_fallback else choices[0]
    rows = drop_repeated_items(all_rows)

    evidence = Evidence.joined(rank.evidence for rank in busy_ranks)
    for rank in ranks:  # an idle rank may still have left some of a patient's slices unread
        evidence.partial_cases.update(rank.evidence.partial_cases)
    evidence.repeated_rows = len(all_rows) - len(rows)

    caveats = _describe_skipped_rows(sum(rank.skipped_rows for rank in busy_ranks))
    shares_training_items = any(rank.shares_training_items for rank in ranks)
    caveats += describe_leaks(codes, state.trained_on, state.selected_on, shares_training_items)
    if directions_by_metric:
        caveats += describe_other_inputs(state.training_inputs, rows, first.prepared_by)
    evidence.caveats.update(map(Problem, caveats))

    new_state = replace(
        state.without_calibration().without_stale_directions(settings),
        recipe=_join_recipes(busy_ranks),
        behaviour=_join_behaviours(busy_ranks),
        prepared_by=first.prepared_by,
        uses_fallback=uses_fallback,
    )
    measurements = Measurements(rows, evidence, {}, directions_by_metric, first.conventions)
    return PooledCases(measurements, new_state, first.weights_fingerprint, settings.conditions(first.precision))


def _has_chosen_the_layer(codes: Tensor, state: State, ranks: Sequence[RankResult]) -> bool:
    """Whether some calibration case helped to choose the layer, in which case that choice would void the guarantee."""
    if torch.isin(codes, state.chosen_on).any():
        return True
    return any(rank.shares_choosing_items for rank in ranks)


def _announce_step(recipe: Recipe, history: DataHistory) -> None:
    if recipe.rule == PREDICT_STEP and not history.has_announced_the_step:
        history.has_announced_the_step = True
        notice("calibration and test run your predict_step too, on a copy of the module that cannot write files.")


def _describe_skipped_rows(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"The step skipped {count} rows of the calibration data, which therefore do not count. Skip finished cases "
        "only when not lightning_compass.is_measuring()."
    ]


def _bring_onto_one_pipeline(ranks: list[RankResult]) -> list[RankResult]:
    """Keep the rows of the one pipeline that all cases can share, with a rank whose recipe describes it first.

    That is the step itself if any rank saw it predict. If the step was stopped on any rank, it is the step as far as
    its binarisation.
    """
    ranks = [rank for rank in ranks if not rank.awaits_step] or ranks
    stopped_ranks = [rank for rank in ranks if rank.recipe.stops_at_binarisation and rank.recipe.fallback_reason]
    if not stopped_ranks or stopped_ranks[0].recipe.rule not in (FORWARD, PREDICT_STEP):
        return ranks

    stopped = stopped_ranks[0]
    others = [rank for rank in ranks if rank is not stopped]
    at_binarisation = []
    for rank in [stopped, *others]:
        if rank.rows_at_binarisation is None:
            raise ValueError(
                f"{stopped.recipe.fallback_reason} Other cases had been measured on another grid than the "
                "binarisation's, so they cannot be calibrated together. Skip the saving when is_measuring(), or pass "
                "segment=."
            )
        at_binarisation.append(replace(rank, rows=rank.rows_at_binarisation))
    return at_binarisation


def _join_recipes(ranks: list[RankResult]) -> Recipe:
    """Take the first recipe that has told logits from probabilities, which a rank's few batches may not have done."""
    recipe = ranks[0].recipe
    for rank in ranks:
        if rank.recipe.output_kind or rank.recipe.kind_at_binarisation:
            recipe = rank.recipe
            break
    return replace(recipe, is_post_processed=any(rank.recipe.is_post_processed for rank in ranks))


def _join_behaviours(ranks: list[RankResult]) -> Behaviour:
    """Take the first rank's behaviour, with every rank's step constants. One on which they differ is `VARIED`."""
    step_constants: dict[str, str] = {}
    for rank in ranks:
        add_step_constants(step_constants, rank.behaviour.step_constants.items())
    first = ranks[0]
    unchecked = [*first.behaviour.unchecked, *first.unchecked]
    return replace(first.behaviour, step_constants=step_constants, unchecked=unchecked)


def _check_read_alike(ranks: list[RankResult]) -> None:
    """Refuse ranks or folds whose predictions were of different kinds, since their scores cannot be compared."""
    recipes = [rank.recipe for rank in ranks]
    parts = {recipe.parts.describe() for recipe in recipes if recipe.parts is not None}
    if len(parts) > 1:
        raise RuntimeError(
            f"segment= gave {' in some processes or folds, and '.join(sorted(parts))} in others. Give every case the "
            "same parts."
        )
    if len({tuple(recipe.summed_layers) for recipe in recipes}) > 1:
        raise RuntimeError(
            "The layer gave one row for each case in some processes and not in others, so its features cannot be "
            "compared. Choose a layer that runs once for each case, such as one in the image's encoder."
        )

    rules = set()
    output_kinds = set()
    output_paths = set()
    for recipe in recipes:
        rules.add((recipe.rule, recipe.has_logits))
        if not recipe.stops_at_binarisation:
            output_kinds.add(recipe.output_kind)
            output_paths.add(recipe.output_path)
    output_kinds.discard(None)
    if len(rules) > 1 or len(output_kinds) > 1 or len(output_paths) > 1:
        raise RuntimeError("The processes, or the folds, read the model's output differently. State it with segment=.")
