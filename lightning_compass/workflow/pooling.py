"""Joining what each rank, or each fold, has collected into one calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_compass._warnings import notice
from lightning_compass.guards.habits import add_habits
from lightning_compass.guards.leakage import DrawnItems, leaks
from lightning_compass.guards.preparation import other_inputs_than_training
from lightning_compass.inputs.identity import BLANK
from lightning_compass.measurement.cases import assemble, tell_of_added_scans, with_settled_masks
from lightning_compass.measurement.places import each_item_once, merged, repeats
from lightning_compass.measurement.readers import one_reading_each, pieced_readings
from lightning_compass.measurement.rows import Rows
from lightning_compass.measurement.unread import partial_cases, without_partial_cases
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.recipe import FORWARD, PREDICT_STEP, Recipe
from lightning_compass.store.state import State
from lightning_compass.workflow.scoring import check_some_truth, described_spacing, scored


@dataclass
class History:
    """The items that this process has trained on and chosen a layer on, and what it has said already."""

    trained: DrawnItems
    chosen: DrawnItems
    has_announced_the_step: bool = False


@dataclass
class Collected:
    """One rank's calibration pass. There are rows for each choice of directions.

    ``was_trained_on`` and ``has_chosen`` say that its loaders share items with those of the `History`.
    """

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
    precision: str
    has_volumes: bool
    spacing_sources: dict[str, set[str]]
    spacing_ranges: dict[str, Tensor]
    was_trained_on: bool
    has_chosen: bool


def pooled(state: State, settings: Settings, ranks: Sequence[Collected], history: History) -> State | None:
    """The state with the new calibration, or ``None`` if there were no cases."""
    busy = _on_one_pipeline([rank for rank in ranks if rank.rows[0] is not None])
    if (everything := merged([rank.rows[0] for rank in busy])) is None:
        return None
    _check_read_alike(busy)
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
        everything = merged([rank.rows[1] for rank in busy]) or everything
    settings = settings.for_dims(3 if "volume" in everything.measurements else 2)
    choice = state.usable_choices(settings)[int(has_chosen)]
    once = with_settled_masks(each_item_once(everything), is_calibration=True)
    check_some_truth(once)
    rows, has_readers = one_reading_each(once)
    if any(rank.has_volumes for rank in busy):
        tell_of_added_scans(rows)
    partial = {each for rank in ranks for each in rank.cut_short}
    cases = assemble(without_partial_cases(rows, partial, keeps_places=False), settings, choice).labelled()
    calibration = scored(cases, settings, choice, busy[0].precision)
    calibration.weights_fingerprint, calibration.has_readers = busy[0].weights_fingerprint, has_readers
    calibration.spacings = _described_spacings(busy)
    calibration.notes += [
        *busy[0].warnings,
        *_skipped(sum(rank.skipped for rank in busy)),
        *leaks(codes, state.trained_on, state.selected_on, any(rank.was_trained_on for rank in ranks)),
        *_dependence(cases.rows, len(everything) - len(once if has_readers else rows), calibration.repeats),
        *partial_cases(rows, partial),
        *(pieced_readings(rows, settings) if has_readers else ()),
        *(other_inputs_than_training(state.training_inputs, rows, busy[0].prepared_by) if choice else ()),
    ]
    recipe = next((each.recipe for each in busy if each.recipe.output_kind or each.recipe.cut_kind), busy[0].recipe)
    return replace(
        state.without_stale_directions(settings),
        calibration=calibration,
        recipe=replace(recipe, is_post_processed=any(rank.recipe.is_post_processed for rank in busy)),
        behaviour=_joined_behaviour(busy),
        conventions=Conventions(outlines_in_pixels=any(each.unit == "px" for each in calibration.outlines.values())),
        prepared_by=busy[0].prepared_by,
        uses_fallback=has_chosen,
    )


def _announce(recipe: Recipe, history: History) -> None:
    if recipe.rule == PREDICT_STEP and not history.has_announced_the_step:
        history.has_announced_the_step = True
        notice("calibration and test run your predict_step too, on a copy of the module that cannot write files.")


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


def _on_one_pipeline(ranks: list[Collected]) -> list[Collected]:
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


def _joined_behaviour(ranks: list[Collected]) -> Behaviour:
    habits: dict[str, str] = {}
    add_habits(habits, (pair for rank in ranks for pair in rank.behaviour.habits.items()))
    return replace(ranks[0].behaviour, habits=habits)


def _check_read_alike(ranks: list[Collected]) -> None:
    whole = [rank.recipe for rank in ranks if not rank.recipe.stops_at_cut]
    kinds, paths = {each.output_kind for each in whole} - {None}, {each.output_path for each in whole}
    if len(kinds) > 1 or len(paths) > 1 or len({(rank.recipe.rule, rank.recipe.has_scores) for rank in ranks}) > 1:
        raise RuntimeError(
            "The processes, or the folds, read the model's output differently. State it with output= or forward=."
        )


def _described_spacings(ranks: list[Collected]) -> dict[str, str]:
    return {
        name: described_spacing(
            {source for rank in ranks for source in rank.spacing_sources[name]},
            torch.cat([rank.spacing_ranges[name] for rank in ranks]),
        )
        for name in ranks[0].spacing_sources
    }
