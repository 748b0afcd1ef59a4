"""Sorting torch's operations by what they do to logits, and running one so that autograd records it.

The tracer knows an operation only by its function's name. An in-place operation goes by its plain name here, so
``"add"`` covers ``add_`` too. `origins.py` has the rules that use these sets.
"""

from collections.abc import Callable
from typing import Any

import torch

from lightning_compass.metrics.maps import LOGITS, SIGMOID, SOFTMAX
from lightning_compass.store.recipe import ABOVE, ARGMAX, BELOW, EXIT


def _split_names(text: str) -> frozenset[str]:
    return frozenset(text.split())


QUERIES = _split_names("__get__ dim size __len__ numel stride is_floating_point is_contiguous")
"""They only ask about a tensor. ``__get__`` reads an attribute, such as ``shape``."""
COPIES = _split_names(
    "to cpu cuda clone contiguous detach float double half bfloat16 long int short byte char bool type type_as "
    "as_tensor tensor __deepcopy__ reshape flatten"
)
"""They give the same values, perhaps in another dtype, device or shape."""
JOINS = _split_names("cat concat concatenate stack")
"""They put tensors side by side."""
CROPS = JOINS | _split_names("__getitem__ __setitem__ copy pad narrow index_select")
"""They take parts of tensors, or put parts together, and change no value."""
FLIPS = _split_names("flip fliplr flipud rot90 roll")
"""They move values to other pixels, as test-time augmentation does."""
MERGES = _split_names("add __radd__ stack maximum minimum")
"""An ensemble may combine its members' logits with them."""
READS_FIRST_ONLY = _split_names("to type_as view_as expand_as reshape_as")
"""Their values come from the first argument. Any other tensor only lends its dtype, device or shape."""
READS_NO_VALUES = _split_names(
    "zeros_like ones_like empty_like full_like rand_like randn_like new_zeros new_ones new_empty new_full"
)
"""They make a new tensor, for which their argument only lends its dtype, device or shape."""
LAYERS = _split_names(
    "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d linear matmul bmm mm addmm einsum "
    "batch_norm instance_norm group_norm layer_norm"
)
"""If one of their arguments is a weight of the module, they are a layer of a network."""
DEVIATIONS = _split_names("std var abs absolute entr special_entr xlogy")
"""Their result says how far logits are apart, or how unsure they are."""
EXITS = ("numpy", "__array__", "tolist")
"""By these a tensor leaves torch."""

BINARISATION_WAYS = {
    **dict.fromkeys(("gt", "ge", "greater", "greater_equal", "round"), ABOVE),
    **dict.fromkeys(("lt", "le", "less", "less_equal"), BELOW),
    **dict.fromkeys(("argmax", "max", "topk"), ARGMAX),
    **dict.fromkeys(EXITS, EXIT),
}
"""The operations that may binarise logits, each with its `LogitsLocation.way`."""

KIND_MADE_BY = {
    **dict.fromkeys(("sigmoid", "special_expit", "hardsigmoid"), SIGMOID),
    "softmax": SOFTMAX,
    **dict.fromkeys(("log", "logit", "log_softmax", "log_sigmoid"), LOGITS),
}
"""The operations whose result is of a known kind, whatever they were given."""
_KEEPS_ANY_KIND = COPIES | CROPS | FLIPS | MERGES | LAYERS
_KEEPS_ANY_KIND |= _split_names(
    "interpolate grid_sample mean sum median amax max mul __rmul__ div __truediv__ true_divide where masked_fill "
    "avg_pool2d avg_pool3d max_pool2d max_pool3d repeat repeat_interleave dropout nan_to_num pixel_shuffle lerp"
)
KEEPS_LOGITS = _KEEPS_ANY_KIND | _split_names("sub __rsub__ neg leaky_relu prelu")
"""Given logits, they give logits."""
KEEPS_PROBABILITIES = _KEEPS_ANY_KIND | _split_names("clamp clip clamp_min clamp_max pow sqrt round")
"""Given probabilities, they give probabilities."""

ASSEMBLES = COPIES | CROPS | FLIPS | MERGES
"""They put a network's output together or activate it, as on the way to a mask and unlike in a loss."""
ASSEMBLES |= _split_names(
    "interpolate grid_sample mean sum median div __truediv__ true_divide where masked_fill avg_pool2d avg_pool3d "
    "repeat repeat_interleave nan_to_num pixel_shuffle lerp sigmoid special_expit softmax log_softmax permute "
    "transpose movedim moveaxis swapaxes view squeeze unsqueeze unflatten expand unbind split chunk"
)


def run_with_gradient(func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Any:
    """Run one operation so that autograd records it, whatever ``no_grad`` or ``detach`` the step has.

    The Jacobians need a gradient from the logits back to a layer, through a step that was written for inference.
    """
    if name == "detach":
        return args[0]
    if name in EXITS:
        return func(args[0].detach(), *args[1:], **kwargs)
    if name == "__deepcopy__":
        if args[0].is_leaf:
            return func(*args, **kwargs)
        return run_with_gradient(torch.clone, "clone", args[:1], {})  # torch will not deepcopy a tensor with a history

    is_setter = name.startswith("_set") or name == "__set__"
    if is_setter or (args and isinstance(args[0], torch.nn.Parameter)):
        return func(*args, **kwargs)

    with torch.inference_mode(False), torch.enable_grad():
        # Autograd keeps the result of a sigmoid or a softmax, so the step gets a copy that it may write to.
        if getattr(func, "__name__", "") == "sigmoid_":
            return args[0].copy_(args[0].sigmoid())
        result = func(*args, **kwargs)
        if name in ("sigmoid", "softmax"):
            return result.clone()
        if name in ("byte", "to") and getattr(result, "dtype", None) == torch.uint8 and args[0].requires_grad:
            return args[0]  # bytes have no gradient
        return result
