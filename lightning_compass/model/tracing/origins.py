"""Saying what a tensor is from the operations that made it.

Values alone do not tell logits from a loss map, or a predicted mask from the true one. So each tensor in a run has an
`Origin`, and `derive_origin` works out that of an operation's result from those of its arguments. These functions run
for nearly every operation of a step, so they must stay cheap.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_compass._tensors import as_plain_tensor
from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX
from lightning_compass.model.tracing import operations

NO_INDICES: frozenset[int] = frozenset()
"""The empty value of an `Origin`'s sets."""
MIN_DISPLAY_SCALE = 100
"""A factor this large makes percentages or bytes of probabilities or a mask, to store or show them."""


class Origin(NamedTuple):
    """What is known of one tensor in a run.

    Attributes:
        network_calls: The numbers of the independent network calls that it depends on. A call on another's output
            shares that one's number. The set is empty for what comes from the batch alone.
        batch_maps: The maps of the batch that it depends on, as indices into `Batch.maps`.
        case: The one row of the batch that it belongs to, if that is so and the batch has several.
        is_unchanged: It holds values of those maps, perhaps cropped or padded.
        is_continuous: A network's output reaches it without being binarised.
        is_logits: That output was only put together and activated on the way, unlike in a loss. So the tensor holds
            logits or probabilities, of which a mask may be made.
        is_deviation: It says how far logits are apart, or how unsure they are.
        is_features: A layer has read it.
        kind: `LOGITS`, `SIGMOID` or `SOFTMAX`, if the operations tell.
        scale: The constant that probabilities were multiplied by.
        binarisations: The binarisations on the way to it, as indices into `Tracer.binarisations`.
        is_direct: It is the result of such a binarisation, at most copied.
        is_binary: It has been a boolean mask since, and so holds no labels.
        is_stitched: It was added up in a buffer, as sliding windows are.
        is_guessed: It came from outside torch after the network's results had gone there, so the rest is a guess.
        member_masks: The masks of the members that were merged into it, each ``(cases, channels, *spatial)``.
        write_order: A count that is higher for a tensor that was written later.
    """

    network_calls: frozenset[int] = NO_INDICES
    batch_maps: frozenset[int] = NO_INDICES
    case: int | None = None
    is_unchanged: bool = False
    is_continuous: bool = False
    is_logits: bool = False
    is_deviation: bool = False
    is_features: bool = False
    kind: str | None = None
    scale: float = 1
    binarisations: frozenset[int] = NO_INDICES
    is_direct: bool = False
    is_binary: bool = False
    is_stitched: bool = False
    is_guessed: bool = False
    member_masks: tuple[Tensor, ...] = ()
    write_order: int = 0


UNRELATED = Origin()
"""The origin of what depends on neither the batch's maps nor a network, such as a constant. Test for it with ``is``."""
WEIGHT = Origin(write_order=-1)
"""The origin of a parameter, and of what is computed from parameters without the batch. Test for it with ``is``."""


def combine_origins(origins: Sequence[Origin]) -> Origin:
    """Return the origin of what depends on all of these, in a way that is not known."""
    network_calls = batch_maps = NO_INDICES
    cases = set()
    for origin in origins:
        if origin.network_calls or origin.batch_maps:
            network_calls |= origin.network_calls
            batch_maps |= origin.batch_maps
            cases.add(origin.case)
    if len(cases) == 1:
        return Origin(network_calls, batch_maps, case=cases.pop())
    return Origin(network_calls, batch_maps)


def collect_binarisations(origins: Sequence[Origin]) -> frozenset[int]:
    """Return the indices of the binarisations behind any of these origins."""
    indices = NO_INDICES
    for origin in origins:
        indices |= origin.binarisations
    return indices


def derive_origin(name: str, origins: Sequence[Origin], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Origin:
    """Return the origin of an operation's result, on the assumption that the operation is no binarisation.

    Args:
        name: The operation's name.
        origins: The origins of the arrays among its arguments. At least one depends on a network.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
    """
    from_network = [origin for origin in origins if origin.network_calls]
    continuous = [origin for origin in from_network if origin.is_continuous]
    scale: float = 1
    if len(continuous) == 1 and name not in operations.KIND_MADE_BY:
        scale = continuous[0].scale * _find_factor(name, args)

    member_masks: tuple[Tensor, ...] = ()
    if name not in operations.FLIPS:  # the members' masks would lie on other pixels than the result
        for origin in from_network:
            if origin.member_masks:
                member_masks = origin.member_masks
                break

    return combine_origins(origins)._replace(
        is_continuous=bool(continuous),
        is_logits=_gives_logits(name, continuous, origins, args),
        is_deviation=_gives_deviation(name, continuous),
        kind=_derive_kind(name, continuous),
        scale=scale,
        binarisations=collect_binarisations(from_network),
        is_direct=name in operations.COPIES and from_network[0].is_direct,
        is_binary=_gives_binary_mask(name, from_network, args, kwargs),
        is_stitched=any(origin.is_stitched for origin in from_network),
        is_guessed=any(origin.is_guessed for origin in from_network),
        member_masks=member_masks,
    )


def adds_nothing_new(window: Origin, total: Origin) -> bool:
    """Whether adding a window to a stitched total leaves the total's origin as it is."""
    is_alike = (window.kind, window.batch_maps, window.is_logits) == (total.kind, total.batch_maps, total.is_logits)
    is_plain = window.is_continuous and not window.binarisations and not window.is_guessed
    return is_alike and is_plain and total.case in (None, window.case)


def _gives_logits(name: str, continuous: list[Origin], origins: Sequence[Origin], args: Sequence[Any]) -> bool:
    """Whether the operation only puts logits together, scales them or activates them."""
    if not continuous:
        return False
    if name in operations.JOINS:  # cat([-z, z]) gives one channel its background, and -z does not count as logits
        is_given_logits = any(origin.is_logits for origin in continuous)
    else:
        is_given_logits = all(origin.is_logits for origin in continuous)
    if not is_given_logits:
        return False

    if name in ("mul", "__rmul__"):
        return sum(origin.is_continuous for origin in origins) == 1 and _find_factor(name, args) > 0
    if name in ("clamp", "clip"):
        return origins[0].kind in (SIGMOID, SOFTMAX)
    if name == "sub":
        return origins[0].is_continuous
    return name in operations.ASSEMBLES


def _gives_deviation(name: str, continuous: list[Origin]) -> bool:
    """Whether the result says how far logits are apart, or how unsure they are."""
    if name in operations.DEVIATIONS:
        return True
    if name == "mul":
        kinds = {origin.kind for origin in continuous}
        if LOGITS in kinds and len(kinds) > 1:  # p * log(p), as in an entropy
            return True
    return bool(continuous) and all(origin.is_deviation for origin in continuous)


def _derive_kind(name: str, continuous: list[Origin]) -> str | None:
    """Return whether the result holds logits, a sigmoid or a softmax, or ``None`` if the operation does not tell."""
    if not continuous:
        return None
    if name in operations.KIND_MADE_BY:
        return operations.KIND_MADE_BY[name]
    kinds = [origin.kind for origin in continuous]
    if LOGITS in kinds:
        return LOGITS if name in operations.KEEPS_LOGITS else None
    if None not in kinds and name in operations.KEEPS_PROBABILITIES:
        return kinds[0]
    return None


def _find_factor(name: str, args: Sequence[Any]) -> float:
    """Return the constant that the operation multiplies by, which is 1 unless it is ``x * c`` or ``x / c``."""
    if len(args) != 2 or not isinstance(args[1], int | float) or not args[1]:
        return 1
    if name in ("mul", "__rmul__"):
        return args[1]
    if name in ("div", "__truediv__"):
        return 1 / args[1]
    return 1


def _gives_binary_mask(name: str, from_network: list[Origin], args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether the operation is given binary masks only, and makes no other values of them."""
    masks = [origin for origin in from_network if origin.binarisations and not origin.is_continuous]
    if not masks or not all(mask.is_binary for mask in masks):
        return False
    if name in ("__setitem__", "mul"):
        value = kwargs["other"] if "other" in kwargs else args[-1]
        return not _gives_a_label(name, value)
    if name in operations.COPIES or name in operations.CROPS or name in operations.FLIPS:
        return True
    resamples_nearest = any(isinstance(arg, str) and arg.startswith("nearest") for arg in (*args, *kwargs.values()))
    return resamples_nearest


def _gives_a_label(name: str, value: Any) -> bool:
    """Whether assigning or multiplying by ``value`` numbers a structure, as ``labels[mask] = 2`` or ``mask * 2``."""
    if isinstance(value, Tensor):
        return value.ndim == 0 and value.dtype != torch.bool and name == "__setitem__"
    return isinstance(value, Real) and 1 < float(value) < MIN_DISPLAY_SCALE


def collect_member_masks(arrays: list[Any], origins: list[Origin], is_multi_label: bool) -> tuple[Tensor, ...]:
    """Return the members' masks if an operation merges the logits of independent network calls, and else nothing.

    The members' disagreement widens the spreads, and can only be seen here, before they are averaged. A sum that
    already has members brings those, so ``a + b + c`` has three.
    """
    merged = []
    call_count = 0
    for array, origin in zip(arrays, origins, strict=True):
        if origin.is_continuous:
            merged.append((array, origin))
            call_count += len(origin.network_calls)
    if len(merged) < 2:
        return ()
    are_independent = call_count == len(combine_origins(origins).network_calls)
    shape = merged[0][0].shape
    if not are_independent or len(shape) < 4:
        return ()
    if any(not isinstance(array, Tensor) or array.shape != shape for array, _ in merged):
        return ()

    member_masks: list[Tensor] = []
    for array, origin in merged:
        if origin.member_masks:
            member_masks += origin.member_masks
        else:
            member_masks.append(_binarise_member(array, origin, is_multi_label))
    return tuple(member_masks)


def _binarise_member(logits: Tensor, origin: Origin, is_multi_label: bool) -> Tensor:
    """Make the usual mask of one member's logits or probabilities, which are ``(cases, channels, *spatial)``."""
    logits = as_plain_tensor(logits).detach()
    channels = logits.shape[1]
    if channels == 1 or is_multi_label or origin.kind == SIGMOID:
        if origin.kind in (LOGITS, None):
            return logits > 0
        return logits > 0.5 * origin.scale
    if channels == 2:
        return logits[:, 1:] > logits[:, :1]
    return logits.max(1, keepdim=True).indices.to(torch.int16)
