"""Refusing layers that would make a case's result depend on its batch, or on chance.

The guarantee needs a score to be a fixed function of its own case.
"""

from torch import nn

from lightning_compass.model.network.layers import all_modules


def check_batch_norms(module: nn.Module) -> None:
    """Refuse a BatchNorm that uses the batch's statistics even in evaluation mode."""
    for layer in module.modules():
        if "BatchNorm" in type(layer).__name__ and getattr(layer, "running_mean", 0) is None:
            raise ValueError(
                "The network has a BatchNorm without running statistics, so a case's result depends on its batch and "
                "the guarantee does not hold. Use track_running_stats=True, or an instance or group norm."
            )


def check_evaluation_mode(module: nn.Module) -> None:
    """Refuse a BatchNorm or an active Dropout in training mode. Other layers may be in either."""
    if not any(layer.training for layer in all_modules(module)):
        return  # this is the usual case, and needs no names
    for name, layer in module.named_modules():
        kind = type(layer).__name__
        drops_out = "Dropout" in kind and bool(getattr(layer, "p", 0))
        if layer.training and ("BatchNorm" in kind or drops_out):
            raise ValueError(
                f"{name!r} is a {kind} in training mode, so a case's logits depend on its batch or on chance, and the "
                "guarantee does not hold. Leave the network in evaluation mode for validate, test and predict."
            )
