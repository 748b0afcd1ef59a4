"""One calibration from the folds of a cross-validation, for users who have no cases left over to calibrate on.

Each fold's network is measured on the cases that it was not trained on, and the folds are then pooled as if they were
the ranks of one loop. The result serves any of those networks or their average, so its promise is approximate.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_compass.conformal.calibrating import describe_case_in_two_folds
from lightning_compass.measure.identity import BLANK
from lightning_compass.measure.rows import Rows, join_rows
from lightning_compass.model.guards.fold_networks import identify_fold_network
from lightning_compass.model.pooling import DataHistory, PooledCases, RankResult, pool_ranks
from lightning_compass.model.positions import INDEX_BITS, as_loop_position
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import PIXELS_PER_IMAGE, Behaviour, Conventions, FoldNetwork
from lightning_compass.store.state import State

FOLD_CONVENTIONS = Conventions(counts_members=False)
"""The calibration saw no disagreement between members, so a prediction must not add any."""

# Each fold numbers its loaders and data sets from 0, so it is given a range of this many numbers to itself.
_MAX_LOADERS = 2**8
_MAX_DATASETS = 2**12


class FoldPool:
    """Collects the folds one at a time. It keeps a few numbers of each, and no network."""

    def __init__(self, settings: Settings) -> None:
        if settings.layer is not None:
            raise ValueError(
                f"Each fold's network has its own directions at layer={settings.layer!r}, so their scores cannot be "
                "pooled. calibrate_folds works at the logits: leave layer out."
            )
        self._settings = settings
        self._ranks: list[RankResult] = []
        self._networks: list[FoldNetwork] = []
        self._case_codes: list[Tensor] = []

    def add(self, module: nn.Module, ranks: list[RankResult]) -> None:
        """Add one fold: its network, and every rank's result on its held-out cases."""
        fold = len(self._networks)
        network = identify_fold_network(module)
        rows_by_rank = [rank.rows[0] for rank in ranks if rank.rows[0] is not None]
        if not rows_by_rank:
            raise ValueError(f"The loader of fold {fold} is empty. Give it that fold's held-out cases.")
        if network.tensors and network in self._networks:
            raise ValueError(
                f"The folds {self._networks.index(network)} and {fold} have the same weights, so one of them was "
                "trained on these cases. Build a module for each fold, or load each fold's weights in a generator."
            )

        rows = join_rows(rows_by_rank)
        codes = _compute_case_codes(rows)
        self._check_cases_are_new(rows, codes, fold)
        self._networks.append(network)
        self._case_codes.append(codes)
        self._ranks += [_place_in_fold(rank, fold) for rank in ranks]

    def pool(self, history: DataHistory) -> PooledCases:
        """Join the folds' cases, and keep of their pipeline only what holds for an average of the networks too."""
        if len(self._networks) < 2:
            raise ValueError(
                f"calibrate_folds got {len(self._networks)} fold(s), and needs two or more. For one network, call "
                "compass.calibrate(module, loader)."
            )
        cases = pool_ranks(State(), self._settings, self._ranks, history)
        assert cases is not None
        assert cases.state.behaviour is not None
        recipe = cases.state.recipe
        if recipe is not None and recipe.parts is not None:
            recipe = replace(recipe, parts=replace(recipe.parts, members=None))
        behaviour = self._keep_shared_behaviour(cases.state.behaviour)
        return replace(cases, state=replace(cases.state, behaviour=behaviour, recipe=recipe))

    def _keep_shared_behaviour(self, pooled: Behaviour) -> Behaviour:
        """Drop the synthetic case, which is one network's, and the pixel counts, which an average multiplies."""
        unchecked = list(pooled.unchecked)
        if self._settings.segment is None:
            unchecked.insert(0, "the synthetic case, since several networks were calibrated")
        step_constants = {}
        for name, value in pooled.step_constants.items():
            if not name.startswith(PIXELS_PER_IMAGE):
                step_constants[name] = value
        return Behaviour(
            shape=pooled.shape,
            custom_metrics=pooled.custom_metrics,
            step_constants=step_constants,
            unchecked=unchecked,
            fold_networks=self._networks,
        )

    def _check_cases_are_new(self, rows: Rows, codes: Tensor, fold: int) -> None:
        """Refuse a case that an earlier fold has too."""
        for earlier_fold, earlier_codes in enumerate(self._case_codes):
            is_known = (torch.isin(codes, earlier_codes) & (codes != BLANK)).any(1)
            if not is_known.any():
                continue
            row = int(is_known.byte().argmax())
            case = repr(rows.case_ids[row]) if rows.case_ids else f"at item {int(rows.position.item[row])}"
            raise ValueError(describe_case_in_two_folds(f"The case {case} of fold {fold}", f"fold {earlier_fold}"))


def _compute_case_codes(rows: Rows) -> Tensor:
    """Return two codes for each row, ``(rows, 2)``, by either of which its case is known in another fold.

    Slices of two patients may be alike, so with ``case=`` only all of a case's images together count.
    """
    identity = rows.identity
    if rows.case_ids is None:
        return torch.stack([identity.content, identity.file], dim=1)
    cases, case_of_row = identity.case.unique(return_inverse=True)
    summed_content = torch.zeros_like(cases).index_add_(0, case_of_row, identity.content)
    return torch.stack([identity.case, summed_content[case_of_row]], dim=1)


def _place_in_fold(rank: RankResult, fold: int) -> RankResult:
    """Renumber a rank's loaders and data sets for its fold, and drop what is about its own network alone."""
    rows_at_binarisation = None
    if rank.rows_at_binarisation is not None:
        rows_at_binarisation = [_renumber(rows, fold) for rows in rank.rows_at_binarisation]
    return replace(
        rank,
        rows=[_renumber(rows, fold) for rows in rank.rows],
        rows_at_binarisation=rows_at_binarisation,
        behaviour=replace(rank.behaviour, unchecked=[]),  # no fold's synthetic case is kept
        shares_training_items=False,  # what one network was trained on is no leak for another
    )


def _renumber(rows: Rows | None, fold: int) -> Rows | None:
    if rows is None:
        return None
    position = as_loop_position(rows.position)
    first_source = (fold * _MAX_DATASETS) << INDEX_BITS
    position = replace(
        position,
        loader=position.loader + fold * _MAX_LOADERS,
        source=torch.where(position.source < 0, -1, position.source + first_source),
        fold=position.fold + fold,
    )
    return replace(rows, position=position)
