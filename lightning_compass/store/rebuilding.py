"""Rebuilding the arguments that a stored calibration was made with, from what it says of itself.

That is why `Calibrator.load` and the command open a file with no settings. Only the user's own functions are not
stored, and must be given again.
"""

import json
import re
from ast import literal_eval
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lightning_compass._wording import list_names
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.conformal.shift import Shift
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.boundary import Perimeter, Surface
from lightning_compass.metrics.count import Count, ObjectCount
from lightning_compass.metrics.derived import Derived
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.dice import Dice
from lightning_compass.metrics.intensity import Intensity
from lightning_compass.metrics.lesions import LESIONS, Lesions, identity_text
from lightning_compass.metrics.outline import OUTLINE, Outline
from lightning_compass.metrics.ratio import Ratio
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.problems import Interface, Problem, ProblemError
from lightning_compass.settings import NetworkArguments, Settings, name_metrics
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.state import State

# Each of the command's measures, with its unit where the files state a spacing.
_MEASURES: dict[str, tuple[Callable[..., MaskMetric], str | None]] = {
    "volume": (Volume, "mL"),
    "area": (Area, "mm2"),
    "diameter": (Diameter, "mm"),
    "diameter-in-plane": (partial(Diameter, in_plane=True), "mm"),
    "perimeter": (Perimeter, "mm"),
    "surface": (Surface, "mm2"),
    "count": (Count, None),
    "intensity": (Intensity, None),
    "intensity-median": (partial(Intensity, statistic="median"), None),
    "intensity-max": (partial(Intensity, statistic="max"), None),
    "intensity-sum": (partial(Intensity, statistic="sum"), None),
    "dice": (Dice, None),
}
_WITH_A_UNIT: dict[str, Callable[..., MaskMetric]] = {kind.name: kind for kind in (Area, Volume, Perimeter, Surface)}
_BUILT_IN_KINDS = {*_WITH_A_UNIT, Count.name, Diameter.name, Dice.name, Intensity.name, Ratio.name}
"""The metrics that `_rebuild_metric` can make. Any other holds the user's own code."""
_USE_PYTHON = "The command cannot take a function. Open the file with Calibrator.load, in Python."


def build_folder_metrics(recipe: FolderRecipe) -> dict[str, MaskMetric]:
    """Build a metric for each of the recipe's structures and measures."""
    metrics = {}
    for structure in recipe.structures:
        for measure, name in recipe.metric_names(structure).items():
            metrics[name] = _build_folder_metric(recipe, structure, measure)
    return metrics


def build_folder_lesions(recipe: FolderRecipe) -> Lesions | None:
    """Build the recipe's `Lesions`, if it has any.

    Each lesion gets its size, and those of the measures that are diameters.
    """
    if recipe.lesion_min_size is None:
        return None
    (structure,) = recipe.structures
    size = "volume" if recipe.dims == 3 else "area"
    diameters = [measure for measure in recipe.measures if measure.startswith("diameter")]
    metrics = {measure: _build_folder_metric(recipe, structure, measure) for measure in [size, *diameters]}
    return Lesions(metrics, min_size=recipe.lesion_min_size)


def _build_folder_metric(recipe: FolderRecipe, structure: str, measure: str) -> MaskMetric:
    make, unit = _MEASURES[measure]
    if make is Count and structure in recipe.of_objects:
        make = ObjectCount
    options = {"unit": unit} if unit and recipe.is_physical else {}
    return make(recipe.labels_of(structure) or None, **options)


def measures_the_same(recipe: FolderRecipe, settings: Settings) -> bool:
    """Whether the settings measure just what the recipe does."""
    recorded = {name: metric.identity() for name, metric in build_folder_metrics(recipe).items()}
    given = {name: metric.identity() for name, metric in settings.metrics.items()}
    has_its_lesions = identity_text(settings.lesions) == identity_text(build_folder_lesions(recipe))
    return (
        recorded == given
        and has_its_lesions
        and not settings.derived
        and settings.outline == build_folder_outline(recipe)
    )


def build_folder_outline(recipe: FolderRecipe) -> Outline | None:
    """Build the recipe's `Outline`, if it has one."""
    if recipe.tolerance is None:
        return None
    return Outline(None, recipe.tolerance)


def rebuild_arguments(state: State, own_metrics: Any, own_shift: Shift | None) -> dict[str, Any]:
    """Return the arguments of `Calibrator`. ``own_metrics`` and ``own_shift`` bring the user's functions, if any."""
    calibration = state.calibration
    assert calibration is not None
    return {
        "metric": _rebuild_metrics(state, calibration, own_metrics),
        "alpha": state.alpha,
        "guarantee": _rebuild_guarantee(state, calibration),
        "shift": own_shift or _rebuild_shift(state, calibration),
        "case": literal_eval(calibration.made_with["case"]),
        "outline": _rebuild_outline(calibration),
        "lesions": _rebuild_lesions(state, calibration),
    }


def rebuild_network_arguments(calibration: Calibration) -> NetworkArguments:
    """Return the callback's arguments about the network, so that its calibration matches the settings."""
    made_with = calibration.made_with

    def stand_in_for(name: str) -> Callable[..., None] | None:
        return _not_stored if made_with[name] == "given" else None

    return NetworkArguments(
        layer=literal_eval(made_with["layer"]),
        response=made_with["response"],
        n_components=int(made_with["n_components"]),
        segment=stand_in_for("segment"),
        forward=stand_in_for("forward"),
        inferer=stand_in_for("inferer"),
        output=literal_eval(made_with["output"]),
    )


def _not_stored(*arguments: Any) -> None:
    """Stands for a function that made the callback's predictions. Plain predictions never reach it."""


def _rebuild_metrics(state: State, calibration: Calibration, given: Any) -> dict[str, MaskMetric | Derived]:
    """Rebuild the built-in metrics, and take the others from those that the user has ``given``."""
    identities = json.loads(calibration.made_with["metric"]) | json.loads(calibration.made_with["derived"])
    users_metrics = {} if given is None else name_metrics(given)
    unknown = [repr(name) for name in users_metrics if name not in identities]
    if unknown:
        raise ValueError(
            f"The calibration has no metric named {list_names(unknown)}. Key metric= by its names, "
            f"{list(calibration.scores)}."
        )
    functions = [name for name, identity in identities.items() if identity["kind"] not in _BUILT_IN_KINDS]
    lacking = [name for name in functions if name not in users_metrics]
    if lacking:
        problem = Problem(
            f"The calibration has your own function for {list_names([repr(name) for name in lacking])}, which a file "
            "cannot hold.",
            arrays=f"Pass it again, as in Calibrator.load(path, metric={{{lacking[0]!r}: ...}}).",
            command=_USE_PYTHON,
        )
        raise ProblemError(problem, Interface.ARRAYS)
    spacings = state.stated.spacings
    names = [name for name in calibration.scores if name in identities]  # in the user's order
    return {name: users_metrics.get(name) or _rebuild_metric(identities[name], spacings.get(name)) for name in names}


def _rebuild_lesions(state: State, calibration: Calibration) -> Lesions | None:
    if calibration.lesions is None:
        return None
    identity = json.loads(calibration.made_with[LESIONS])
    spacings = state.stated.spacings
    names = [name for name in calibration.lesions.units if name in identity["metric"]]
    metrics = {name: _rebuild_metric(identity["metric"][name], spacings.get(f"{LESIONS}/{name}")) for name in names}
    return Lesions(metrics or None, min_size=_format_min_size(identity), connectivity=identity["connectivity"])


def _format_min_size(identity: dict[str, Any]) -> str:
    size, unit = identity["min_size"]
    return f"{np.format_float_positional(size)} {unit}"


def _rebuild_metric(identity: dict[str, Any], spacing: Any) -> MaskMetric:
    """Rebuild a built-in metric from its `MaskMetric.identity`."""
    kind = identity["kind"]
    unit = identity["unit"]
    region = identity["regions"][0]
    classes = region["classes"]
    shared = {
        "activation": region["activation"],
        "ignore_index": region["ignore_index"],
        "where": identity.get("where"),
    }
    if kind == Ratio.name:
        return Ratio(classes, identity["regions"][1]["classes"], **shared)
    if kind == Dice.name:
        return Dice(classes, **shared)
    if kind == Intensity.name:
        options = {key: identity[key] for key in ("statistic", "image", "channel")}
        return Intensity(classes, unit=unit, **options, **shared)
    if identity.get("counts_numbers"):
        return ObjectCount(classes, **shared)
    if kind == Count.name:
        min_size = _format_min_size(identity)
        return Count(classes, min_size=min_size, connectivity=identity["connectivity"], spacing=spacing, **shared)
    if kind == Diameter.name:
        return Diameter(classes, unit=unit, in_plane=identity["in_plane"], spacing=spacing, **shared)
    return _WITH_A_UNIT[kind](classes, unit=unit, spacing=spacing, **shared)


def _rebuild_guarantee(state: State, calibration: Calibration) -> Guarantee:
    group, size_bins = _parse_setting(r"group=(.*?), size_bins=(\([^()]*\)).*", calibration.made_with["grouping"])
    return Guarantee(group, size_bins, state.joint, state.confidence)


def _rebuild_outline(calibration: Calibration) -> Outline | None:
    if OUTLINE not in calibration.made_with:
        return None
    return Outline(*_parse_setting(r"classes=(.*), tolerance=(.*)", calibration.made_with[OUTLINE]))


def _parse_setting(pattern: str, text: str) -> list[Any]:
    """Read the Python literals that the pattern's groups match in a text of `Settings.calibration_identity`."""
    match = re.fullmatch(pattern, text)
    if match is None:
        raise ValueError(f"The stored setting {text!r} is damaged. Restore the file, or calibrate again.")
    return [literal_eval(value) for value in match.groups()]


def _rebuild_shift(state: State, calibration: Calibration) -> Shift:
    weights: Any = state.stated.shift_weights
    if weights != "function":
        return Shift(weights, calibration.shift_key)
    problem = Problem(
        "The calibration weighs cases by your own function, which a file cannot hold.",
        arrays="Pass it again, as in Calibrator.load(path, shift=Shift(function, key)).",
        command=_USE_PYTHON,
    )
    raise ProblemError(problem, Interface.ARRAYS)
