"""Whether a module is made of the networks whose folds were pooled."""

from collections.abc import Sequence

from torch import Tensor, nn

from lightning_compass.model.guards.weights import hash_tensors
from lightning_compass.store.behaviour import FoldNetwork


def member_of(module: nn.Module) -> FoldNetwork:
    weights = _layer_weights(module)
    return FoldNetwork(hash_tensors(weights), len(weights))


def check_members(members: Sequence[FoldNetwork], module: nn.Module) -> None:
    """Its weights must be those of one member, or of several one after the other."""
    left, sizes = _layer_weights(module), sorted({each.tensors for each in members} - {0}, reverse=True)
    is_known = bool(left) or not sizes
    while left and is_known:
        size = next((size for size in sizes if FoldNetwork(hash_tensors(left[:size]), size) in members), 0)
        left, is_known = left[size:], size > 0
    if not is_known:
        raise RuntimeError(
            f"The calibration belongs to other weights: those of {len(members)} folds. Predict with one of those "
            "networks, or with a module that holds them in an nn.ModuleList, averages them and has no "
            "weights of its own; or calibrate this one."
        )


def _layer_weights(module: nn.Module) -> list[Tensor]:
    """The buffers of a loss or of a wrapper are left out, since a module that averages networks need not have them."""
    layers = [each for each in module.modules() if next(each.parameters(recurse=False), None) is not None]
    weights = [tensor for each in layers for tensor in (*each.parameters(recurse=False), *each.buffers(recurse=False))]
    return [each for each in weights if each.is_floating_point()]
