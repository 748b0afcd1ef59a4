"""Which of the maps that a step returns is its prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.outputs import Returned, as_tensor, returned_maps, with_batch_and_channels
from lightning_compass.model.inputs.trees import with_paths
from lightning_compass.model.tracing.binarisations import Binarisation
from lightning_compass.model.tracing.ledger import Ledger
from lightning_compass.model.tracing.origins import CLEAN, NOTHING, Origin
from lightning_compass.store.recipe import ABOVE, BELOW


@dataclass
class Candidate:
    """``values`` are ``(cases, channels, *spatial)``: one for the batch, or one a case."""

    returned: Returned
    origins: list[Origin]
    values: list[Tensor]
    is_logits: bool

    @property
    def name(self) -> str:
        return self.returned.name

    @property
    def cuts(self) -> frozenset[int]:
        return NOTHING.union(*(each.cuts for each in self.origins))

    @property
    def is_an_unseen_mask(self) -> bool:
        """Such as a blank in place of a mask that is too small, or one that another thread has cleaned up."""
        return all(each is CLEAN for each in self.origins) and not any(map(has_fractions, self.values))

    @property
    def size(self) -> int:
        return self.values[0].shape[-2:].numel()


@dataclass
class Head:
    """One of the outputs that might hold the scores. Only its description is kept."""

    name: str
    shape: tuple[int, ...]
    has_telling_key: bool
    is_activated: bool


def heads_in(output: Any, batch: Batch, ledger: Ledger) -> list[Head]:
    """The network's maps and tables in an output, less those known as features or deviations."""
    heads = []
    for returned in returned_maps(output, len(batch), batch.main_tensor.ndim):
        item, origin = returned.items[0], ledger.origin(returned.items[0])
        is_other = returned.is_named_as_other or origin.is_features or origin.is_deviation
        if origin.is_continuous and item.ndim > 2 and not is_other:
            is_activated = origin.kind in (SIGMOID, SOFTMAX)
            heads.append(Head(returned.name, tuple(item.shape), returned.has_telling_key, is_activated))
    return heads


def has_fractions(values: Tensor) -> bool:
    """Scores show it in their first line of pixels, which saves a copy of them all."""
    parts = (values[..., :1, :], values) if values.is_cpu else (values,)
    return values.is_floating_point() and any(not torch.equal(each, each.round()) for each in parts)


def candidates_in(output: Any, batch: Batch, ledger: Ledger) -> list[Candidate]:
    cases, found = len(batch), []
    grids: list[Sequence[int]] = [batch.grid]
    grids += [batch.grid[:-1]] if len(batch.grid) == 3 and batch.grid[-1] == 1 else []
    maps = returned_maps(output, cases, batch.main_tensor.ndim)
    for returned in (part for each in maps for part in _by_rows(each, cases, ledger)):
        origins = [ledger.origin(item) for item in returned.items]
        rows = 1 if returned.is_by_case else cases
        shaped = [with_batch_and_channels(as_tensor(item), rows, grids) for item in returned.items]
        values = [each for each in shaped if each is not None]
        if len(values) == len(shaped):
            found.append(Candidate(returned, origins, values, _are_scores(values, origins[0])))
    return found


def without_the_batchs_own(candidates: list[Candidate], batch: Batch) -> list[Candidate]:
    """Arrays hide where they came from. Beside others, one that repeats a map of the batch is not the network's."""

    def repeats_a_map(candidate: Candidate) -> bool:
        if not candidate.origins[0].is_guessed:
            return False
        mask = torch.cat([each.flatten() for each in candidate.values]) > 0
        return any(
            torch.equal(mask, as_plain_tensor(each).flatten().to(mask.device) > 0) for each in batch.maps.values()
        )

    others = [each for each in candidates if not repeats_a_map(each)]
    return others if any(each.origins[0].members for each in others) else candidates


def prediction_among(
    candidates: list[Candidate], cuts: Sequence[Binarisation]
) -> tuple[Candidate | None, list[Candidate]]:
    """The prediction, and other masks that might have been meant.

    A key that says "prediction" or "mask" wins, and then any telling key. Otherwise a mask goes before scores, since it
    is further down the step, and a later mask before an earlier one.
    """
    candidates = [each for each in candidates if any(origin.members for origin in each.origins) and _may_predict(each)]
    masks = [each for each in candidates if not each.is_logits and each.cuts]
    if any(each.is_logits for each in candidates):
        masks = [each for each in masks if not _is_a_band(each, cuts)]
    masks = [each for each in masks if not _is_picture(each)] or masks
    for wanted in (
        lambda each: each.returned.is_named_as_mask and each.returned.has_telling_key,
        lambda each: each.returned.is_named_as_mask,
        lambda each: each.returned.has_telling_key,
    ):
        if named_masks := [each for each in masks if wanted(each)]:
            chosen, others = _latest(named_masks)
            return chosen, others + [each for each in _variants_of(chosen, masks) if not wanted(each)]
        named_scores = [each for each in candidates if each.is_logits and wanted(each)]
        if (head := main_head(named_scores)) is not None:
            named_later = [each for each in masks if each.returned.is_named_as_mask]
            return _latest(named_later) if named_later else (head, [] if head.returned.is_named_as_mask else masks)
    return _latest(masks) if masks else (main_head(candidates), [])


def main_head(candidates: list[Candidate]) -> Candidate | None:
    """The scores with a telling key, or the first of the largest. ``None`` if that leaves a doubt."""
    candidates = [each for each in candidates if _may_predict(each)]
    candidates = [each for each in candidates if each.is_logits] or candidates
    if not candidates:
        return None
    best = min(each.returned.key_rank for each in candidates)
    candidates = [each for each in candidates if each.returned.key_rank == best]
    candidates = [each for each in candidates if not each.origins[0].is_features] or candidates
    largest = [each for each in candidates if each.size == max(other.size for other in candidates)]
    are_siblings = len(largest) > 1 and len({each.returned.path[:-1] for each in largest}) == 1
    have_names = are_siblings and isinstance(largest[0].returned.path[-1], str)
    return None if have_names or len({each.values[0].shape for each in largest}) > 1 else largest[0]


def describe(output: Any) -> str:
    """Such as ``'a' (8, 1, 16, 16), 'b' str``."""
    parts = []
    for path, leaf in with_paths(output)[:6]:
        form = tuple(leaf.shape) if hasattr(leaf, "shape") else "None" if leaf is None else type(leaf).__name__
        parts.append(f"{'/'.join(map(str, path))!r} {form}" if path else f"{form}")
    return ", ".join(parts) or "nothing"


def _by_rows(returned: Returned, cases: int, ledger: Ledger) -> list[Returned]:
    """A list with a map for each class has every case's rows in each of them."""

    def spans_the_batch(item: Any) -> bool:
        origin = ledger.origin(item)
        return bool(origin.members) and origin.case is None and not origin.is_guessed and len(item) == cases

    is_by_class = returned.is_by_case and cases > 1 and all(map(spans_the_batch, returned.items))
    return returned.each_for_the_batch() if is_by_class else [returned]


def _latest(masks: list[Candidate]) -> tuple[Candidate, list[Candidate]]:
    chosen = max(masks, key=lambda each: each.origins[0].order)
    return chosen, [
        each for each in masks if _pixels(each) not in (None, _pixels(chosen)) and _pixels(chosen) is not None
    ]


def _variants_of(chosen: Candidate, masks: list[Candidate]) -> list[Candidate]:
    """Later masks with a longer form of its key, such as ``mask_clean``."""
    later = [each for each in masks if chosen.name in each.name and each.origins[0].order > chosen.origins[0].order]
    return [each for each in later if _pixels(each) != _pixels(chosen)]


def _pixels(mask: Candidate) -> int | None:
    return int(mask.values[0].count_nonzero()) if mask.values[0].shape[1] == 1 else None


def _may_predict(candidate: Candidate) -> bool:
    return not candidate.returned.is_named_as_other and not candidate.origins[0].is_deviation


def _are_scores(values: list[Tensor], origin: Origin) -> bool:
    if origin.members and not origin.is_guessed:
        return origin.is_continuous
    if not values[0].is_floating_point():
        return False
    return not origin.cuts or any(map(has_fractions, values))


def _is_a_band(mask: Candidate, cuts: Sequence[Binarisation]) -> bool:
    """The pixels whose scores lie between two levels, as the unsure ones do."""
    own = [cuts[each] for each in mask.cuts if each < len(cuts)]
    above, below = ({each.held.tensor.data_ptr() for each in own if each.way == way} for way in (ABOVE, BELOW))
    return not above.isdisjoint(below)


def _is_picture(candidate: Candidate) -> bool:
    """A mask drawn on the image, or in colours."""
    values = candidate.values[0]
    if values.shape[1] in (3, 4) and values.dtype != torch.bool:
        has_channels_last = candidate.returned.items[0].shape[-1] == values.shape[1]
        if has_channels_last or values.max() > 1:
            return True
    return has_fractions(values)
