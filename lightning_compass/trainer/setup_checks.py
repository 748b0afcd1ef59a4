"""Checks made before any batch runs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from lightning_compass.workflow.ranks import check_strategy
from lightning_compass.workflow.settings import Settings
from lightning_compass.workflow.state import refusal


def check_setup(trainer: Any, callbacks: Sequence[Settings]) -> None:
    check_strategy(trainer.strategy)
    names = Counter(name for settings in callbacks for name in settings.metrics)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ValueError(
            f"Two CompassCallbacks have a metric named {repeated[0]!r}, so their logs and intervals would collide. "
            f"Give one another name, as in metric={{'{repeated[0]}_2': ...}}."
        )


def check_checkpoint(checkpoint: Mapping[str, Any], state_key: str) -> None:
    """Name the cause when the only calibration in a checkpoint is another callback's."""
    states = checkpoint.get("callbacks") or {}
    others = [
        key for key, state in states.items() if str(key).startswith("CompassCallback{") and state.get("calibration")
    ]
    if others and state_key not in states:
        raise refusal(f"{others[0]}, not {state_key}")


def check_cases_are_independent(module: nn.Module) -> None:
    if any(
        "BatchNorm" in type(each).__name__ and getattr(each, "running_mean", 0) is None for each in module.modules()
    ):
        raise ValueError(
            "The network has a BatchNorm without running statistics, so a case's result depends on its batch and the "
            "guarantee does not hold. Use track_running_stats=True, or an instance or group norm."
        )


def check_evaluation_mode(module: nn.Module) -> None:
    for name, each in module.named_modules():
        kind = type(each).__name__
        if each.training and ("BatchNorm" in kind or ("Dropout" in kind and getattr(each, "p", 0))):
            raise ValueError(
                f"{name!r} is a {kind} in training mode, so a case's logits depend on its batch or on chance, and the "
                "guarantee does not hold. Leave the network in evaluation mode for validate, test and predict."
            )
