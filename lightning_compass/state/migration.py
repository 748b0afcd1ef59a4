"""Bringing stored state of format 1 to the present format, with its intervals as they were."""

from collections.abc import Mapping
from typing import Any

from lightning_compass.conformal.storage import encode
from lightning_compass.state.settings import with_newer_settings
from lightning_compass.steps.recipe import FORWARD, IMAGE, Recipe

_FIELDS = (
    "fitted_with",
    "directions",
    "ranking",
    "trained_on",
    "selected_on",
    "calibration",
    "alpha",
    "joint",
    "confidence",
)


def from_first_format(old: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """``defaults`` is an empty state in its stored form."""
    if old.keys() != set(_FIELDS):
        raise KeyError(sorted(old.keys() ^ set(_FIELDS)))
    new = {**defaults, **old}
    new["directions"] = {
        name: each | {"is_plain": False, "spread_model": None} for name, each in old["directions"].items()
    }
    new["ranking"] = [each | {"interval_score": None} for each in old["ranking"]]
    if old["calibration"] is not None:
        calibration = dict(old["calibration"])
        rule = IMAGE if calibration["made_with"]["forward"] == "default" else FORWARD
        new["recipe"] = encode(
            Recipe(rule, output_kind=calibration.pop("output_kind"), scales_up=False, is_first_format=True)
        )
        made_with = with_newer_settings(calibration["made_with"])
        new["calibration"] = calibration | {"made_with": made_with, "adapted_to": {}, "repeats": [], "spacings": {}}
    return new
