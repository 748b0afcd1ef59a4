"""Checks made before any batch runs."""

import os
import pkgutil
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from lightning_compass.model.network.layers import has_forward
from lightning_compass.settings import Settings
from lightning_compass.store.state import refusal
from lightning_compass.trainer.ranks import check_strategy


def check_setup(trainer: Any, callbacks: Sequence[Settings]) -> None:
    check_strategy(trainer.strategy)
    if sum(settings.lesions is not None for settings in callbacks) > 1:
        raise ValueError("Two CompassCallbacks have lesions=, so their logs and intervals would collide. Keep one.")
    names = Counter(name for settings in callbacks for name in settings.result_keys)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ValueError(
            f"Two CompassCallbacks have a metric named {repeated[0]!r}, so their logs and intervals would collide. "
            f"Give one another name, as in metric={{'{repeated[0]}_2': ...}}."
        )


def check_own_files(paths: Sequence[str | os.PathLike[str] | None]) -> None:
    """``paths`` has each callback's ``calibration_file``."""
    counts = Counter(os.path.realpath(path) for path in paths if path is not None)
    if shared := [path for path, count in counts.items() if count > 1]:
        raise ValueError(f"Two CompassCallbacks have the calibration_file {shared[0]}. Give each its own.")


def import_if_path(function: Any, argument: str) -> Any:
    """The function that a configuration file names by its import path. Anything but a string stays as it is."""
    if not isinstance(function, str):
        return function
    try:
        return pkgutil.resolve_name(function)
    except (ImportError, AttributeError, ValueError) as error:
        raise TypeError(
            f"{argument} must be a Callable or its import path, such as 'my_package.model.{argument}', and "
            f"{function!r} cannot be imported ({error})."
        ) from error


def check_checkpoint(checkpoint: Mapping[str, Any], state_key: str) -> None:
    """Name the cause when the only calibration in a checkpoint is another callback's."""
    states = checkpoint.get("callbacks") or {}
    others = [
        key for key, state in states.items() if str(key).startswith("CompassCallback{") and state.get("calibration")
    ]
    if others and state_key not in states:
        raise refusal(f"{others[0]}, not {state_key}")


def lend_forward(module: Any) -> None:
    """Get a module with neither ``forward`` nor ``predict_step`` past Lightning's check. We predict for it."""
    trainer = getattr(module, "_trainer", None)
    if trainer is not None and trainer.state.fn == "predict" and not has_forward(module):
        vars(module).setdefault("forward", _lent_forward)


def take_back_forward(module: Any) -> None:
    if vars(module).get("forward") is _lent_forward:
        del module.forward


def _lent_forward(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError("The module has no forward method.")
