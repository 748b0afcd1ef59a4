"""Layers that would make a case's result depend on its batch, or on chance."""

from torch import nn

from lightning_compass.model.network.layers import all_modules


def check_batch_norms(module: nn.Module) -> None:
    if any(
        "BatchNorm" in type(each).__name__ and getattr(each, "running_mean", 0) is None for each in module.modules()
    ):
        raise ValueError(
            "The network has a BatchNorm without running statistics, so a case's result depends on its batch and the "
            "guarantee does not hold. Use track_running_stats=True, or an instance or group norm."
        )


def check_evaluation_mode(module: nn.Module) -> None:
    if not any(each.training for each in all_modules(module)):
        return
    for name, each in module.named_modules():
        kind = type(each).__name__
        if each.training and ("BatchNorm" in kind or ("Dropout" in kind and getattr(each, "p", 0))):
            raise ValueError(
                f"{name!r} is a {kind} in training mode, so a case's logits depend on its batch or on chance, and the "
                "guarantee does not hold. Leave the network in evaluation mode for validate, test and predict."
            )
