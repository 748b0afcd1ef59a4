"""Turning the state into plain values for a checkpoint or a file, and back.

Whatever goes wrong on the way back is reported as damage, since a file may have been edited in any way.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lightning_compass.settings import Settings
from lightning_compass.store.checks import check_state
from lightning_compass.store.migration import has_checksum, migrate
from lightning_compass.store.state import State, StatedArguments
from lightning_compass.store.storage import FORMAT_VERSION, check_version, decode, encode, is_intact, seal


def to_plain(state: State, settings: Settings) -> dict[str, Any]:
    """Encode the state, with the present promise and the arguments that `Calibrator.load` gives back."""
    promise = settings.guarantee
    confidence = None if promise.confidence is None else float(promise.confidence)
    stated = StatedArguments(settings.stated_spacings(), settings.shift.prevalences or settings.shift.kind)
    state = replace(state, alpha=settings.alpha, joint=bool(promise.joint), confidence=confidence, stated=stated)
    return seal({"format_version": FORMAT_VERSION, **encode(state)})


def from_plain(values: Mapping[str, Any]) -> State:
    """Verify, migrate, decode and check what `to_plain` gave, in this or an earlier release."""
    try:
        check_version(values.get("format_version"))
    except AttributeError as error:
        raise _damage_error(error) from error
    try:
        version = values["format_version"]
        if has_checksum(values, version) and not is_intact(values):
            raise ValueError("its checksum does not match")
        fields = {key: value for key, value in values.items() if key not in ("format_version", "sha256")}
        state = decode(State, migrate(fields, version))
        check_state(state)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError, OverflowError) as error:
        raise _damage_error(error) from error
    return state


def _damage_error(error: Exception) -> ValueError:
    return ValueError(f"The stored COMPASS state is damaged ({error!r}). Restore it, or calibrate again.")
