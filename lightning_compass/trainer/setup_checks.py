"""Refusing a Trainer, or a mix of callbacks, that cannot work, before any batch runs.

It also gets a module with no ``forward`` past the one check of Lightning's that does not apply with this callback.
"""

import os
import pkgutil
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from lightning_compass.model.network.layers import has_forward
from lightning_compass.settings import Settings
from lightning_compass.store.state import mismatch_error
from lightning_compass.trainer.ranks import check_strategy


def check_setup(trainer: Any, callbacks: Sequence[Settings]) -> None:
    """Refuse the strategy, or callbacks whose results would collide. ``callbacks`` has each one's settings."""
    check_strategy(trainer.strategy)
    if sum(settings.lesions is not None for settings in callbacks) > 1:
        raise ValueError("Two CompassCallbacks have lesions=, so their logs and intervals would collide. Keep one.")
    counts: Counter[str] = Counter()
    for settings in callbacks:
        counts.update(list(settings.result_keys))
    for name, count in counts.items():
        if count > 1:
            raise ValueError(
                f"Two CompassCallbacks have a metric named {name!r}, so their logs and intervals would collide. "
                f"Give one another name, as in metric={{'{name}_2': ...}}."
            )


def check_own_files(paths: Sequence[str | os.PathLike[str] | None]) -> None:
    """Refuse two callbacks with one ``calibration_file``. ``paths`` has each callback's."""
    counts = Counter(os.path.realpath(path) for path in paths if path is not None)
    for path, count in counts.items():
        if count > 1:
            raise ValueError(f"Two CompassCallbacks have the calibration_file {path}. Give each its own.")


def import_if_path(function: Any, argument: str) -> Any:
    """Import the function that a configuration file names by its path. Anything but a string is returned as it is."""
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
    """Name the cause when the only calibration in a checkpoint is that of a callback with other settings."""
    states = checkpoint.get("callbacks") or {}
    if state_key in states:
        return
    for key, state in states.items():
        if str(key).startswith("CompassCallback{") and state.get("calibration"):
            raise mismatch_error(f"{key}, not {state_key}")


def lend_forward(module: Any) -> None:
    """Give a module with no ``forward`` a dummy one, so that ``trainer.predict`` does not refuse it.

    Many segmentation modules have only training and validation steps, and the callback can predict for those. But
    Lightning refuses them before it calls any hook. The last thing that it does before that is to set each callback's
    ``log`` to the module's, so `CompassCallback.__setattr__` calls this trick from there. `take_back_forward` undoes it
    in ``setup``.
    """
    trainer = getattr(module, "_trainer", None)
    if trainer is not None and trainer.state.fn == "predict" and not has_forward(module):
        vars(module).setdefault("forward", _lent_forward)


def take_back_forward(module: Any) -> None:
    """Remove what `lend_forward` lent, if it lent anything."""
    if vars(module).get("forward") is _lent_forward:
        del module.forward


def _lent_forward(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError("The module has no forward method.")
