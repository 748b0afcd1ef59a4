"""Telling which of the maps that a step returns is its prediction.

A step may return a dict of the image, logits, a raw mask, a cleaned mask and an uncertainty. `find_candidates` lists
the maps in it, and `choose_prediction` picks one by its key and its `Origin`. `choose_main_head` is the simpler choice
for a network's own output, in which only logits are expected.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import SIGMOID, SOFTMAX
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.inputs.outputs import ReturnedMap, arrange_axes, as_tensor, find_returned_maps
from lightning_compass.model.inputs.trees import list_leaves_with_paths
from lightning_compass.model.tracing.binarisations import Binarisation
from lightning_compass.model.tracing.origin_table import OriginTable
from lightning_compass.model.tracing.origins import UNRELATED, Origin, collect_binarisations
from lightning_compass.store.recipe import ABOVE, BELOW

_MAX_DESCRIBED_PARTS = 6
"""A message names no more parts of an output than this."""
_KEY_TESTS: tuple[Callable[[ReturnedMap], bool], ...] = (
    lambda returned: returned.is_named_as_mask and returned.has_telling_key,
    lambda returned: returned.is_named_as_mask,
    lambda returned: returned.has_telling_key,
)
"""The keys that mark the prediction, best first: one such as "mask", then "clean_mask", then "logits"."""


@dataclass
class Candidate:
    """One map in a step's output, which may be the prediction.

    Attributes:
        returned: The map as the step returned it: one item for the batch, or one for each case.
        origins: The origin of each item.
        values: Each item as ``(cases, channels, *spatial)``.
        is_logits: It holds logits or probabilities, and is no mask.
    """

    returned: ReturnedMap
    origins: list[Origin]
    values: list[Tensor]
    is_logits: bool

    @property
    def name(self) -> str:
        """Its path in the output, such as ``"*/mask"``, where the star runs over the cases."""
        return self.returned.name

    @property
    def binarisations(self) -> frozenset[int]:
        """The indices of the binarisations behind any of its items."""
        return collect_binarisations(self.origins)

    @property
    def is_an_unseen_mask(self) -> bool:
        """Whether it holds whole numbers that the tracer did not see come from anything.

        That may be a blank in place of a mask that is too small, or a mask that another thread has cleaned up.
        """
        return all(origin is UNRELATED for origin in self.origins) and not any(map(has_fractions, self.values))

    @property
    def plane_size(self) -> int:
        """The number of pixels in its last two axes."""
        return self.values[0].shape[-2:].numel()

    def get_geometry(self, index: int) -> Any:
        """Return an item as the step had it, for its affine. A single case's ``MetaTensor`` gets an axis of cases."""
        item = self.returned.items[index]
        if self.returned.is_by_case and hasattr(item, "affine"):
            return item[None]
        return item


@dataclass
class Head:
    """The description of one output that might hold the logits, for a warning. Its values are not kept.

    Attributes:
        name: Its path in the output.
        shape: Its shape.
        has_telling_key: Its key is one of the usual names of a prediction.
        is_activated: It went through a sigmoid or a softmax.
    """

    name: str
    shape: tuple[int, ...]
    has_telling_key: bool
    is_activated: bool


def find_heads(output: Any, batch: Batch, table: OriginTable) -> list[Head]:
    """Describe the network's maps and tables in an output, less those known as features or deviations."""
    heads = []
    for returned in find_returned_maps(output, len(batch), batch.main_tensor.ndim):
        item = returned.items[0]
        origin = table.look_up(item)
        is_something_else = returned.is_named_as_other or origin.is_features or origin.is_deviation
        if origin.is_continuous and item.ndim > 2 and not is_something_else:
            is_activated = origin.kind in (SIGMOID, SOFTMAX)
            heads.append(Head(returned.name, tuple(item.shape), returned.has_telling_key, is_activated))
    return heads


def has_fractions(values: Tensor) -> bool:
    """Whether some value is not a whole number."""
    if not values.is_floating_point():
        return False
    if values.is_cpu:
        # Logits show it in their first line of pixels, which saves a rounded copy of them all.
        first_line = values[..., :1, :]
        if not torch.equal(first_line, first_line.round()):
            return True
    return not torch.equal(values, values.round())


def find_candidates(output: Any, batch: Batch, table: OriginTable) -> list[Candidate]:
    """List the maps in an output that can be read as ``(cases, channels, *spatial)``."""
    grids: list[Sequence[int]] = [batch.grid]
    if len(batch.grid) == 3 and batch.grid[-1] == 1:  # a step may drop a flat third axis
        grids.append(batch.grid[:-1])
    maps = []
    for returned in find_returned_maps(output, len(batch), batch.main_tensor.ndim):
        maps += _split_if_by_class(returned, len(batch), table)

    candidates = []
    for returned in maps:
        origins = [table.look_up(item) for item in returned.items]
        rows = 1 if returned.is_by_case else len(batch)
        values = []
        for item in returned.items:
            arranged = arrange_axes(as_tensor(item), rows, grids)
            if arranged is not None:
                values.append(arranged)
        if len(values) == len(returned.items):
            candidates.append(Candidate(returned, origins, values, _are_logits(values, origins[0])))
    return candidates


def _split_if_by_class(returned: ReturnedMap, cases: int, table: OriginTable) -> list[ReturnedMap]:
    """Split a list that was taken for one item a case, if each item has every case's rows, as one for a class has."""
    if not returned.is_by_case or cases <= 1:
        return [returned]
    for item in returned.items:
        origin = table.look_up(item)
        is_of_all_cases = bool(origin.network_calls) and origin.case is None and not origin.is_guessed
        if not is_of_all_cases or len(item) != cases:
            return [returned]
    return returned.split_into_batch_maps()


def _are_logits(values: list[Tensor], origin: Origin) -> bool:
    """Whether a map holds logits or probabilities. Where the tracer lost sight of it, the values must tell."""
    if origin.network_calls and not origin.is_guessed:
        return origin.is_continuous
    if not values[0].is_floating_point():
        return False
    return not origin.binarisations or any(map(has_fractions, values))


def drop_copies_of_batch_maps(candidates: list[Candidate], batch: Batch) -> list[Candidate]:
    """Drop the candidates that only repeat a map of the batch, provided that one of a network's remains.

    A NumPy array hides where it came from, so the true mask, say, may have been guessed to be the network's.
    """
    remaining = [candidate for candidate in candidates if not _repeats_a_batch_map(candidate, batch)]
    if any(candidate.origins[0].network_calls for candidate in remaining):
        return remaining
    return candidates


def _repeats_a_batch_map(candidate: Candidate, batch: Batch) -> bool:
    """Whether a candidate of guessed origin is positive at the same pixels as some map of the batch."""
    if not candidate.origins[0].is_guessed:
        return False
    mask = torch.cat([values.flatten() for values in candidate.values]) > 0
    for batch_map in batch.maps.values():
        if torch.equal(mask, as_plain_tensor(batch_map).flatten().to(mask.device) > 0):
            return True
    return False


def choose_prediction(
    candidates: list[Candidate], binarisations: Sequence[Binarisation]
) -> tuple[Candidate | None, list[Candidate]]:
    """Choose the prediction among what a step returns.

    A key that says "prediction" or "mask" wins, and then any telling key. Otherwise a mask goes before logits, since it
    is further down the step, and a later mask before an earlier one.

    Args:
        candidates: The maps in the step's output.
        binarisations: All those of the run.

    Returns:
        The prediction, or ``None`` if none can be told; and the other masks that might have been meant.
    """
    candidates = [candidate for candidate in candidates if _is_from_a_network(candidate) and _may_predict(candidate)]
    logits = [candidate for candidate in candidates if candidate.is_logits]
    masks = [candidate for candidate in candidates if not candidate.is_logits and candidate.binarisations]
    if logits:
        masks = [mask for mask in masks if not _is_a_band(mask, binarisations)]
    masks = _prefer(masks, lambda mask: not _is_a_picture(mask))

    for has_wanted_key in _KEY_TESTS:
        named_masks = [mask for mask in masks if has_wanted_key(mask.returned)]
        if named_masks:
            chosen, rivals = _choose_latest(named_masks)
            rivals += [mask for mask in _find_variants(chosen, masks) if not has_wanted_key(mask.returned)]
            return chosen, rivals
        head = choose_main_head([candidate for candidate in logits if has_wanted_key(candidate.returned)])
        if head is not None:
            return _choose_between_logits_and_masks(head, masks)
    if masks:
        return _choose_latest(masks)
    return choose_main_head(candidates), []


def _choose_between_logits_and_masks(head: Candidate, masks: list[Candidate]) -> tuple[Candidate, list[Candidate]]:
    """Choose where logits have the best key. A mask still wins if its key calls it one."""
    named_masks = [mask for mask in masks if mask.returned.is_named_as_mask]
    if named_masks:
        return _choose_latest(named_masks)
    if head.returned.is_named_as_mask:
        return head, []
    return head, masks


def choose_main_head(candidates: list[Candidate]) -> Candidate | None:
    """Choose the logits with the most telling key, or the first of the largest. Return ``None`` if in doubt."""
    candidates = [candidate for candidate in candidates if _may_predict(candidate)]
    if not candidates:
        return None
    candidates = _prefer(candidates, lambda candidate: candidate.is_logits)
    best_rank = min(candidate.returned.key_rank for candidate in candidates)
    candidates = _prefer(candidates, lambda candidate: candidate.returned.key_rank == best_rank)
    candidates = _prefer(candidates, lambda candidate: not candidate.origins[0].is_features)
    largest_size = max(candidate.plane_size for candidate in candidates)
    candidates = _prefer(candidates, lambda candidate: candidate.plane_size == largest_size)

    # The first of a list is the main head by custom, but the order of a dict's keys says nothing.
    are_siblings = len(candidates) > 1 and len({candidate.returned.path[:-1] for candidate in candidates}) == 1
    if are_siblings and isinstance(candidates[0].returned.path[-1], str):
        return None
    if len({candidate.values[0].shape for candidate in candidates}) > 1:
        return None
    return candidates[0]


def describe_output(output: Any) -> str:
    """Describe an output for a message, as in ``'a' (8, 1, 16, 16), 'b' str``."""
    parts = []
    for path, leaf in list_leaves_with_paths(output)[:_MAX_DESCRIBED_PARTS]:
        if hasattr(leaf, "shape"):
            form = str(tuple(leaf.shape))
        elif leaf is None:
            form = "None"
        else:
            form = type(leaf).__name__
        if path:
            name = "/".join(map(str, path))
            form = f"{name!r} {form}"
        parts.append(form)
    return ", ".join(parts) or "nothing"


def _prefer(candidates: list[Candidate], is_preferred: Callable[[Candidate], bool]) -> list[Candidate]:
    """Keep the preferred candidates, or all of them if none is."""
    return list(filter(is_preferred, candidates)) or candidates


def _choose_latest(masks: list[Candidate]) -> tuple[Candidate, list[Candidate]]:
    """Return the mask that was written last, and those that are known to have another size."""
    chosen = max(masks, key=lambda mask: mask.origins[0].write_order)
    chosen_pixels = _count_pixels(chosen)
    if chosen_pixels is None:
        return chosen, []
    return chosen, [mask for mask in masks if _count_pixels(mask) not in (None, chosen_pixels)]


def _find_variants(chosen: Candidate, masks: list[Candidate]) -> list[Candidate]:
    """Find later masks of another size whose key is a longer form of the chosen one's, such as ``mask_clean``."""
    variants = []
    for mask in masks:
        is_later = mask.origins[0].write_order > chosen.origins[0].write_order
        if chosen.name in mask.name and is_later and _count_pixels(mask) != _count_pixels(chosen):
            variants.append(mask)
    return variants


def _count_pixels(mask: Candidate) -> int | None:
    """Count the foreground of the mask's first item, or return ``None`` if it has several channels."""
    if mask.values[0].shape[1] != 1:
        return None
    return int(mask.values[0].count_nonzero())


def _is_from_a_network(candidate: Candidate) -> bool:
    return any(origin.network_calls for origin in candidate.origins)


def _may_predict(candidate: Candidate) -> bool:
    """Whether neither its key nor its origin marks it as features, a deviation or the like."""
    return not candidate.returned.is_named_as_other and not candidate.origins[0].is_deviation


def _is_a_band(mask: Candidate, binarisations: Sequence[Binarisation]) -> bool:
    """Whether the mask holds the pixels whose logits lie between two thresholds, as the unsure ones do."""
    addresses: dict[str, set[int]] = {ABOVE: set(), BELOW: set()}
    for index in mask.binarisations:
        if index < len(binarisations) and binarisations[index].way in addresses:
            binarisation = binarisations[index]
            addresses[binarisation.way].add(binarisation.logits.tensor.data_ptr())
    return not addresses[ABOVE].isdisjoint(addresses[BELOW])


def _is_a_picture(candidate: Candidate) -> bool:
    """Whether this is a mask that is drawn on the image, or in colours."""
    values = candidate.values[0]
    if values.shape[1] in (3, 4) and values.dtype != torch.bool:
        has_channels_last = candidate.returned.items[0].shape[-1] == values.shape[1]
        if has_channels_last or values.max() > 1:
            return True
    return has_fractions(values)
