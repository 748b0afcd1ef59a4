"""Keeping autograd's record through a step that was written for inference."""

from collections.abc import Callable
from typing import Any

import torch

EXITS = ("numpy", "__array__", "tolist")
"""The operations by which a tensor leaves torch."""


def with_gradient(func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Any:
    """Run one operation, whatever ``no_grad`` or ``detach`` the step has."""
    if name == "detach":
        return args[0]
    if name in EXITS:
        return func(args[0].detach(), *args[1:], **kwargs)
    if name == "__deepcopy__":  # torch refuses it for a tensor with a history
        return func(*args, **kwargs) if args[0].is_leaf else with_gradient(torch.clone, "clone", args[:1], {})
    if name.startswith("_set") or name == "__set__" or (args and isinstance(args[0], torch.nn.Parameter)):
        return func(*args, **kwargs)
    with torch.inference_mode(False), torch.enable_grad():
        if getattr(func, "__name__", "") == "sigmoid_":
            return args[0].copy_(args[0].sigmoid())
        result = func(*args, **kwargs)
        if name in ("byte", "to") and getattr(result, "dtype", None) == torch.uint8 and args[0].requires_grad:
            return args[0]
        # Autograd keeps probabilities, so the step gets a copy that it may write to.
        return result.clone() if name in ("sigmoid", "softmax") else result
