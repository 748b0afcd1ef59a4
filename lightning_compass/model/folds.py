"""One calibration from the folds of a cross-validation."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_compass.conformal.scoring import in_two_folds
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.rows import Rows, joined
from lightning_compass.model.guards.members import member_of
from lightning_compass.model.guards.same_pipeline import without_work
from lightning_compass.model.pooling import DataHistory, PooledCases, RankResult, pool_ranks
from lightning_compass.model.positions import as_loop_position
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Behaviour, Conventions, FoldNetwork
from lightning_compass.store.state import State

FOLD_CONVENTIONS = Conventions(counts_members=False)
"""The calibration saw no disagreement between members, so a prediction must not add any."""
_MOST_LOADERS, _MOST_DATASETS = 2**8, 2**12


class FoldPool:
    """Keeps a few numbers of each fold, and no network."""

    def __init__(self, settings: Settings) -> None:
        if settings.layer is not None:
            raise ValueError(
                f"Each fold's network has its own directions at layer={settings.layer!r}, so their scores cannot be "
                "pooled. calibrate_folds works at the logits: leave layer out."
            )
        self._settings = settings
        self._ranks: list[RankResult] = []
        self._members: list[FoldNetwork] = []
        self._codes: list[Tensor] = []

    def add(self, module: nn.Module, ranks: list[RankResult]) -> None:
        fold, member = len(self._members), member_of(module)
        if not (busy := [rank.rows[0] for rank in ranks if rank.rows[0] is not None]):
            raise ValueError(f"The loader of fold {fold} is empty. Give it that fold's held-out cases.")
        if member.tensors and member in self._members:
            raise ValueError(
                f"The folds {self._members.index(member)} and {fold} have the same weights, so one of them was "
                "trained on these cases. Build a module for each fold, or load each fold's weights in a generator."
            )
        rows = joined(busy)
        self._check_new(rows, codes := _codes_of(rows), fold)
        self._members.append(member)
        self._codes.append(codes)
        self._ranks += [_in_fold(rank, fold) for rank in ranks]

    def pooled(self, history: DataHistory) -> PooledCases:
        if len(self._members) < 2:
            raise ValueError(
                f"calibrate_folds got {len(self._members)} fold(s), and needs two or more. For one network, call "
                "compass.calibrate(module, loader)."
            )
        cases = pool_ranks(State(), self._settings, self._ranks, history)
        assert cases is not None
        old = cases.state.behaviour
        assert old is not None
        unchecked = [each for each in old.unchecked if not each.startswith("the synthetic case")]
        if self._settings.segment is None:
            unchecked.insert(0, "the synthetic case, since several networks were calibrated")
        behaviour = Behaviour(
            shape=old.shape,
            custom_metrics=old.custom_metrics,
            step_constants=without_work(old.step_constants),
            unchecked=unchecked,
            fold_networks=self._members,
        )
        recipe = cases.state.recipe
        if recipe is not None and recipe.parts is not None:
            recipe = replace(recipe, parts=replace(recipe.parts, members=None))
        return replace(cases, state=replace(cases.state, behaviour=behaviour, recipe=recipe))

    def _check_new(self, rows: Rows, codes: Tensor, fold: int) -> None:
        for other, known in enumerate(self._codes):
            if (is_known := (torch.isin(codes, known) & (codes != BLANK)).any(1)).any():
                row = int(is_known.byte().argmax())
                case = repr(rows.case_ids[row]) if rows.case_ids else f"at item {int(rows.position.item[row])}"
                raise ValueError(in_two_folds(f"The case {case} of fold {fold}", f"fold {other}"))


def _codes_of(rows: Rows) -> Tensor:
    """Slices of two patients may be alike, so with ``case=`` only all of a case's images together count."""
    identity = rows.identity
    if rows.case_ids is None:
        return torch.stack([identity.content, identity.file], dim=1)
    cases, case_of = identity.case.unique(return_inverse=True)
    return torch.stack(
        [identity.case, torch.zeros_like(cases).index_add_(0, case_of, identity.content)[case_of]], dim=1
    )


def _in_fold(rank: RankResult, fold: int) -> RankResult:
    """Each fold has numbered its loaders and data sets from 0. What one network was trained on is no leak here."""

    def moved(rows: Rows | None) -> Rows | None:
        if rows is None:
            return None
        place = as_loop_position(rows.position)
        source = torch.where(place.source < 0, -1, place.source + (fold * _MOST_DATASETS << 40))
        place = replace(place, loader=place.loader + fold * _MOST_LOADERS, source=source, fold=place.fold + fold)
        return replace(rows, position=place)

    at_binarisation = rank.rows_at_binarisation and [*map(moved, rank.rows_at_binarisation)]
    return replace(rank, rows=[*map(moved, rank.rows)], rows_at_binarisation=at_binarisation, was_trained_on=False)
