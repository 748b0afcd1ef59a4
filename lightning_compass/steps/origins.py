"""What is known of a tensor from the operations that made it."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from torch import Tensor

from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COPIES = _names(
    "to cpu cuda clone contiguous detach float double half bfloat16 long int short byte char bool type type_as "
    "as_tensor tensor __deepcopy__ reshape flatten"
)
CROPS = _names("__getitem__ __setitem__ copy cat concat concatenate stack pad narrow index_select")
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


class Origin(NamedTuple):
    """Sets are bit masks.

    Attributes:
        passes: The independent network passes that it depends on; none for what comes from the batch alone.
        inputs: The batch's maps that it depends on.
        is_unchanged: It holds values of those maps, perhaps cropped or padded.
        is_continuous: Scores reach it uncut.
        kind: What those scores are, if the operations say.
        scale: The constant that probabilities were multiplied by.
        cuts: The places where scores were cut on the way.
        is_direct: It is such a cut, at most copied.
        is_binary: It has been a boolean mask since.
        is_stitched: It was added up in a buffer, as windows are.
        is_shifted: It depends on a layer that was shifted.
        is_guessed: It came from outside torch after the network's results had gone there.
        votes: The masks of the passes that were merged into it.
        step: When it was last written.
    """

    passes: int = 0
    inputs: int = 0
    is_unchanged: bool = False
    is_continuous: bool = False
    kind: str | None = None
    scale: float = 1
    cuts: int = 0
    is_direct: bool = False
    is_binary: bool = False
    is_stitched: bool = False
    is_shifted: bool = False
    is_guessed: bool = False
    votes: tuple[Tensor, ...] = ()
    step: int = 0


CLEAN = Origin()
WEIGHT = Origin(step=-1)


def combined(origins: Sequence[Origin]) -> Origin:
    """What depends on all of these, in a way that is not known."""
    passes, inputs, is_shifted = 0, 0, False
    for each in origins:
        passes, inputs, is_shifted = passes | each.passes, inputs | each.inputs, is_shifted or each.is_shifted
    return Origin(passes, inputs, is_shifted=is_shifted)


def after(name: str, origins: Sequence[Origin], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Origin:
    """The origin of an operation's result. At least one of ``origins`` depends on the network."""
    own = [each for each in origins if each.passes]
    scores = [each for each in own if each.is_continuous]
    masks = [each for each in own if each.cuts and not each.is_continuous]
    keeps_values = name in COPIES or name in CROPS or name in _TURNS or name == "mul" or _is_nearest(args, kwargs)
    return combined(origins)._replace(
        is_continuous=bool(scores),
        kind=_kind(name, [each.kind for each in scores]),
        scale=scores[0].scale * _factor(name, args) if len(scores) == 1 and name not in _MAKES else 1,
        cuts=reduce(or_, (each.cuts for each in own), 0),
        is_direct=name in COPIES and own[0].is_direct,
        is_binary=keeps_values and bool(masks) and all(each.is_binary for each in masks),
        is_stitched=any(each.is_stitched for each in own),
        is_guessed=any(each.is_guessed for each in own),
        votes=() if name in _TURNS else next((each.votes for each in own if each.votes), ()),
    )


def adds_nothing(added: Origin, total: Origin) -> bool:
    """Whether adding leaves the total's origin as it is, but for the passes."""
    is_alike = added.kind == total.kind and added.inputs == total.inputs and added.is_shifted <= total.is_shifted
    return is_alike and added.is_continuous and not added.cuts and not added.is_guessed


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


def _is_nearest(args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    return any(isinstance(each, str) and each.startswith("nearest") for each in (*args, *kwargs.values()))
