"""What is known of a tensor from the operations that made it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COPIES = _names(
    "to cpu cuda clone contiguous detach float double half bfloat16 long int short byte char bool type type_as "
    "as_tensor tensor __deepcopy__ reshape flatten"
)
_JOINS = _names("cat concat concatenate stack")
CROPS = _JOINS | _names("__getitem__ __setitem__ copy pad narrow index_select")
FIRST_ONLY = _names("to type_as view_as expand_as reshape_as")
FRESH = _names("zeros_like ones_like empty_like full_like rand_like randn_like new_zeros new_ones new_empty new_full")
MERGES = _names("add __radd__ stack maximum minimum")
LEARNED = _names(
    "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d linear matmul bmm mm addmm einsum "
    "batch_norm instance_norm group_norm layer_norm"
)
_TURNS = _names("flip fliplr flipud rot90 roll")
_LINEAR = COPIES | CROPS | _TURNS | MERGES | LEARNED
_LINEAR |= _names(
    "interpolate grid_sample mean sum median amax max mul __rmul__ div __truediv__ true_divide where masked_fill "
    "avg_pool2d avg_pool3d max_pool2d max_pool3d repeat repeat_interleave dropout nan_to_num pixel_shuffle lerp"
)
_KEEP_LOGITS = _names("sub __rsub__ neg leaky_relu prelu")
_KEEP_PROBABILITIES = _names("clamp clip clamp_min clamp_max pow sqrt round")
_MAKES = {"sigmoid": SIGMOID, "special_expit": SIGMOID, "hardsigmoid": SIGMOID, "softmax": SOFTMAX}
_MAKES |= dict.fromkeys(("log", "logit", "log_softmax", "log_sigmoid"), LOGITS)

_ASSEMBLES = COPIES | CROPS | _TURNS | MERGES
_ASSEMBLES |= _names(
    "interpolate grid_sample mean sum median div __truediv__ true_divide where masked_fill avg_pool2d avg_pool3d "
    "repeat repeat_interleave nan_to_num pixel_shuffle lerp sigmoid special_expit softmax log_softmax permute "
    "transpose movedim moveaxis swapaxes view squeeze unsqueeze unflatten expand unbind split chunk"
)
_DEVIATIONS = _names("std var abs absolute entr special_entr xlogy")
NOTHING: frozenset[int] = frozenset()


class Origin(NamedTuple):
    """What a tensor came from.

    Attributes:
        members: The independent network calls that it depends on; none for what comes from the batch alone.
        inputs: The batch's maps that it depends on.
        case: The one row of the batch that it belongs to, if that is so and the batch has several.
        is_unchanged: It holds values of those maps, perhaps cropped or padded.
        is_continuous: A network's output reaches it uncut.
        is_logits: That output was only put together and activated on the way, unlike in a loss.
        is_deviation: It says how far scores are apart, or how unsure they are.
        is_features: A layer has read it.
        kind: Logits, a sigmoid or a softmax, if the operations say.
        scale: The constant that probabilities were multiplied by.
        cuts: The places where scores were cut on the way.
        is_direct: It is such a cut, at most copied.
        is_binary: It has been a boolean mask since.
        is_stitched: It was added up in a buffer, as windows are.
        is_guessed: It came from outside torch after the network's results had gone there.
        votes: The masks of the members that were merged into it.
        order: When it was last written.
    """

    members: frozenset[int] = NOTHING
    inputs: frozenset[int] = NOTHING
    case: int | None = None
    is_unchanged: bool = False
    is_continuous: bool = False
    is_logits: bool = False
    is_deviation: bool = False
    is_features: bool = False
    kind: str | None = None
    scale: float = 1
    cuts: frozenset[int] = NOTHING
    is_direct: bool = False
    is_binary: bool = False
    is_stitched: bool = False
    is_guessed: bool = False
    votes: tuple[Tensor, ...] = ()
    order: int = 0


CLEAN = Origin()
WEIGHT = Origin(order=-1)


def combined(origins: Sequence[Origin]) -> Origin:
    """What depends on all of these, in a way that is not known."""
    cases = {each.case for each in origins if each.members or each.inputs}
    return Origin(
        members=NOTHING.union(*(each.members for each in origins)),
        inputs=NOTHING.union(*(each.inputs for each in origins)),
        case=cases.pop() if len(cases) == 1 else None,
    )


def after(name: str, origins: Sequence[Origin], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Origin:
    """The origin of an operation's result. At least one of ``origins`` depends on the network."""
    own = [each for each in origins if each.members]
    logit_map = [each for each in own if each.is_continuous]
    masks = [each for each in own if each.cuts and not each.is_continuous]
    keeps_values = name in COPIES or name in CROPS or name in _TURNS or name == "mul" or _is_nearest(args, kwargs)
    is_entropy = name == "mul" and {LOGITS} < {each.kind for each in logit_map}  # p * log(p)
    of_parts = any if name in _JOINS else all  # cat([-z, z]) gives one channel its background
    return combined(origins)._replace(
        is_continuous=bool(logit_map),
        is_logits=bool(logit_map)
        and of_parts(each.is_logits for each in logit_map)
        and _assembles(name, origins, args),
        is_deviation=name in _DEVIATIONS
        or is_entropy
        or (bool(logit_map) and all(each.is_deviation for each in logit_map)),
        kind=_kind(name, [each.kind for each in logit_map]),
        scale=logit_map[0].scale * _factor(name, args) if len(logit_map) == 1 and name not in _MAKES else 1,
        cuts=NOTHING.union(*(each.cuts for each in own)),
        is_direct=name in COPIES and own[0].is_direct,
        is_binary=keeps_values
        and not _gives_a_label(name, args)
        and bool(masks)
        and all(each.is_binary for each in masks),
        is_stitched=any(each.is_stitched for each in own),
        is_guessed=any(each.is_guessed for each in own),
        votes=() if name in _TURNS else next((each.votes for each in own if each.votes), ()),
    )


def adds_nothing(added: Origin, total: Origin) -> bool:
    """Whether adding a window leaves the total's origin as it is."""
    is_alike = (added.kind, added.inputs, added.is_logits) == (total.kind, total.inputs, total.is_logits)
    is_plain = added.is_continuous and not added.cuts and not added.is_guessed
    return is_alike and is_plain and total.case in (None, added.case)


def _assembles(name: str, origins: Sequence[Origin], args: Sequence[Any]) -> bool:
    if name in ("mul", "__rmul__"):
        return sum(each.is_continuous for each in origins) == 1 and _factor(name, args) > 0
    if name in ("clamp", "clip"):
        return origins[0].kind in (SIGMOID, SOFTMAX)
    return origins[0].is_continuous if name == "sub" else name in _ASSEMBLES


def _kind(name: str, kinds: list[str | None]) -> str | None:
    if not kinds or name in _MAKES:
        return _MAKES.get(name) if kinds else None
    if LOGITS in kinds:
        return LOGITS if name in _LINEAR or name in _KEEP_LOGITS else None
    return kinds[0] if None not in kinds and (name in _LINEAR or name in _KEEP_PROBABILITIES) else None


def _factor(name: str, args: Sequence[Any]) -> float:
    if len(args) != 2 or not isinstance(args[1], int | float) or not args[1]:
        return 1
    return args[1] if name in ("mul", "__rmul__") else 1 / args[1] if name in ("div", "__truediv__") else 1


def _gives_a_label(name: str, args: Sequence[Any]) -> bool:
    """As ``labels[mask] = 2`` and ``mask * 2`` do."""
    if name not in ("__setitem__", "mul"):
        return False
    if isinstance(value := args[-1], Tensor):
        return value.ndim == 0 and value.dtype != torch.bool and name == "__setitem__"
    return isinstance(value, Real) and 1 < float(value) < 100  # more is for showing the mask


def _is_nearest(args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    return any(isinstance(each, str) and each.startswith("nearest") for each in (*args, *kwargs.values()))
