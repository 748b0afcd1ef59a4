"""The arguments that a stored calibration was made with, rebuilt from what it says of itself.

That is why a file opens with no settings. Only the user's own functions are not stored.
"""

import json
import re
from ast import literal_eval
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lightning_compass._wording import listed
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
from lightning_compass.settings import NetworkArguments, Settings, named_metrics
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
_USE_PYTHON = "The command cannot take a function. Open the file with Calibrator.load, in Python."


def folder_metrics(recipe: FolderRecipe) -> dict[str, MaskMetric]:
    """A metric for each of the recipe's structures and measures."""
    metrics = {}
    for structure in recipe.structures:
        for measure, name in recipe.metric_names(structure).items():
            metrics[name] = _folder_metric(recipe, structure, measure)
    return metrics


def folder_lesions(recipe: FolderRecipe) -> Lesions | None:
    """Each lesion gets its size, and those of the recipe's measures that are diameters."""
    if recipe.lesion_min_size is None:
        return None
    (structure,) = recipe.structures
    size = "volume" if recipe.dims == 3 else "area"
    measures = [size, *(measure for measure in recipe.measures if measure.startswith("diameter"))]
    metrics = {measure: _folder_metric(recipe, structure, measure) for measure in measures}
    return Lesions(metrics, min_size=recipe.lesion_min_size)


def _folder_metric(recipe: FolderRecipe, structure: str, measure: str) -> MaskMetric:
    make, unit = _MEASURES[measure]
    if make is Count and structure in recipe.of_objects:
        make = ObjectCount
    options = {"unit": unit} if unit and recipe.is_physical else {}
    return make(recipe.labels_of(structure) or None, **options)


def is_about(recipe: FolderRecipe, settings: Settings) -> bool:
    """Whether the settings measure just what the recipe does."""
    own = {name: metric.identity() for name, metric in folder_metrics(recipe).items()}
    given = {name: metric.identity() for name, metric in settings.metrics.items()}
    has_its_lesions = identity_text(settings.lesions) == identity_text(folder_lesions(recipe))
    return own == given and has_its_lesions and not settings.derived and settings.outline == folder_outline(recipe)


def folder_outline(recipe: FolderRecipe) -> Outline | None:
    return None if recipe.tolerance is None else Outline(None, recipe.tolerance)


def stored_arguments(state: State, own_metrics: Any, own_shift: Shift | None) -> dict[str, Any]:
    """The arguments of `Calibrator`. ``own_metrics`` and ``own_shift`` bring the user's functions, if there are any."""
    calibration = state.calibration
    assert calibration is not None
    return {
        "metric": _metrics(state, calibration, own_metrics),
        "alpha": state.alpha,
        "guarantee": _guarantee(state, calibration),
        "shift": own_shift or _shift(state, calibration),
        "case": literal_eval(calibration.made_with["case"]),
        "outline": _outline(calibration),
        "lesions": _lesions(state, calibration),
    }


def stored_network(calibration: Calibration) -> NetworkArguments:
    made_with = calibration.made_with
    return NetworkArguments(
        layer=literal_eval(made_with["layer"]),
        response=made_with["response"],
        n_components=int(made_with["n_components"]),
        segment=_not_stored if made_with["segment"] == "given" else None,
        forward=_not_stored if made_with["forward"] == "given" else None,
        inferer=_not_stored if made_with["inferer"] == "given" else None,
        output=literal_eval(made_with["output"]),
    )


def _not_stored(*arguments: Any) -> None:
    """Stands for a function that made the callback's predictions. Plain predictions never reach it."""


def _metrics(state: State, calibration: Calibration, given: Any) -> dict[str, MaskMetric | Derived]:
    identities = json.loads(calibration.made_with["metric"]) | json.loads(calibration.made_with["derived"])
    own = {} if given is None else named_metrics(given)
    if unknown := [repr(name) for name in own if name not in identities]:
        raise ValueError(
            f"The calibration has no metric named {listed(unknown)}. Key metric= by its names, "
            f"{list(calibration.scores)}."
        )
    functions = [name for name, identity in identities.items() if identity["kind"] in ("custom", "derived")]
    if lacking := [name for name in functions if name not in own]:
        problem = Problem(
            f"The calibration has your own function for {listed([repr(name) for name in lacking])}, which a file "
            "cannot hold.",
            arrays=f"Pass it again, as in Calibrator.load(path, metric={{{lacking[0]!r}: ...}}).",
            command=_USE_PYTHON,
        )
        raise ProblemError(problem, Interface.ARRAYS)
    spacings = state.stated.spacings
    names = [name for name in calibration.scores if name in identities]  # in the user's order
    return {name: own.get(name) or _metric(identities[name], spacings.get(name)) for name in names}


def _lesions(state: State, calibration: Calibration) -> Lesions | None:
    if calibration.lesions is None:
        return None
    identity, spacings = json.loads(calibration.made_with[LESIONS]), state.stated.spacings
    names = [name for name in calibration.lesions.units if name in identity["metric"]]
    metrics = {name: _metric(identity["metric"][name], spacings.get(f"{LESIONS}/{name}")) for name in names}
    return Lesions(metrics or None, min_size=_min_size(identity), connectivity=identity["connectivity"])


def _min_size(identity: dict[str, Any]) -> str:
    size, unit = identity["min_size"]
    return f"{np.format_float_positional(size)} {unit}"


def _metric(identity: dict[str, Any], spacing: Any) -> MaskMetric:
    """The inverse of `MaskMetric.identity`, for the built-in metrics."""
    kind, unit, region = identity["kind"], identity["unit"], identity["regions"][0]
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
        min_size = _min_size(identity)
        return Count(classes, min_size=min_size, connectivity=identity["connectivity"], spacing=spacing, **shared)
    if kind == Diameter.name:
        return Diameter(classes, unit=unit, in_plane=identity["in_plane"], spacing=spacing, **shared)
    return _WITH_A_UNIT[kind](classes, unit=unit, spacing=spacing, **shared)


def _guarantee(state: State, calibration: Calibration) -> Guarantee:
    group, size_bins = _parsed(r"group=(.*?), size_bins=(\([^()]*\)).*", calibration.made_with["grouping"])
    return Guarantee(group, size_bins, state.joint, state.confidence)


def _outline(calibration: Calibration) -> Outline | None:
    if OUTLINE not in calibration.made_with:
        return None
    return Outline(*_parsed(r"classes=(.*), tolerance=(.*)", calibration.made_with[OUTLINE]))


def _parsed(pattern: str, text: str) -> list[Any]:
    """The values in a text of `Settings.for_calibration`."""
    if (found := re.fullmatch(pattern, text)) is None:
        raise ValueError(f"The stored setting {text!r} is damaged. Restore the file, or calibrate again.")
    return [literal_eval(value) for value in found.groups()]


def _shift(state: State, calibration: Calibration) -> Shift:
    weights: Any = state.stated.shift_weights
    if weights != "function":
        return Shift(weights, calibration.shift_key)
    problem = Problem(
        "The calibration weighs cases by your own function, which a file cannot hold.",
        arrays="Pass it again, as in Calibrator.load(path, shift=Shift(function, key)).",
        command=_USE_PYTHON,
    )
    raise ProblemError(problem, Interface.ARRAYS)
