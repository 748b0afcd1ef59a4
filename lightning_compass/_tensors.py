"""Getting rid of the tensor subclasses that libraries such as MONAI use, which slow every operation down."""

from torch import Tensor


def as_plain_tensor(tensor: Tensor) -> Tensor:
    """Drop a subclass such as ``MetaTensor``, which copies its metadata in every operation. No data is copied."""
    if type(tensor) is Tensor:
        return tensor
    return tensor.as_subclass(Tensor)
