"""Whether a module is made of the networks whose folds were pooled.

A calibration from folds serves any one of its networks, or a module that holds several and averages them. So one
fingerprint of the whole module will not do, and each network is known by its own.
"""

from collections.abc import Sequence

from torch import Tensor, nn

from lightning_compass.model.guards.weights import hash_tensors
from lightning_compass.store.behaviour import FoldNetwork


def identify_fold_network(module: nn.Module) -> FoldNetwork:
    """Return the record by which this network is known again, alone or inside a larger module."""
    weights = _list_layer_weights(module)
    return FoldNetwork(hash_tensors(weights), len(weights))


def check_fold_networks(networks: Sequence[FoldNetwork], module: nn.Module) -> None:
    """Refuse a module unless its weights are those of one of the networks, or of several one after the other."""
    if not _is_made_of(networks, _list_layer_weights(module)):
        raise RuntimeError(
            f"The calibration belongs to other weights: those of {len(networks)} folds. Predict with one of those "
            "networks, or with a module that holds them in an nn.ModuleList, averages them and has no "
            "weights of its own; or calibrate this one."
        )


def _is_made_of(networks: Sequence[FoldNetwork], weights: list[Tensor]) -> bool:
    """Take known networks off the front of the weights, the longest first, until none are left."""
    lengths = sorted({network.tensors for network in networks} - {0}, reverse=True)
    if not weights:
        return not lengths  # a model outside torch has no weights
    while weights:
        for length in lengths:
            if FoldNetwork(hash_tensors(weights[:length]), length) in networks:
                weights = weights[length:]
                break
        else:
            return False
    return True


def _list_layer_weights(module: nn.Module) -> list[Tensor]:
    """List the floating-point tensors of the layers that have parameters.

    That leaves out the buffers of a loss or of a wrapper, which a module that averages networks need not have.
    """
    weights: list[Tensor] = []
    for layer in module.modules():
        parameters = list(layer.parameters(recurse=False))
        if parameters:
            weights += parameters
            weights += layer.buffers(recurse=False)
    return [tensor for tensor in weights if tensor.is_floating_point()]
