"""Tensors without the subclasses that libraries wrap them in."""

from torch import Tensor


def plain(tensor: Tensor) -> Tensor:
    """Drop a subclass such as ``MetaTensor``, which copies its metadata in every operation."""
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)
