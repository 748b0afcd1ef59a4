"""Bringing stored state of an older format to the present one, with its intervals as they were.

Each function takes the plain values of one format and returns those of the next. Nothing else in the package knows of
the older formats: what set them apart becomes plain settings here, mostly `Conventions`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import torch

from lightning_compass.conformal.calibration import UnscoredCases
from lightning_compass.problems import Problem
from lightning_compass.store.recipe import FORWARD, IMAGE, VALIDATION_CALL
from lightning_compass.store.state import StatedArguments
from lightning_compass.store.storage import encode

_FIRST_FIELDS = {
    "fitted_with",
    "directions",
    "ranking",
    "trained_on",
    "selected_on",
    "calibration",
    "alpha",
    "joint",
    "confidence",
}
_NO_SYNTHETIC_CASE = "the synthetic case, since an earlier release made this calibration"

# What format 3 added to a part, with the values that mean "as in format 2". They are written out, since today's
# classes have other fields.
_THIRD_CONVENTIONS = {
    "caps_volume_probe": False,
    "channels_need_the_grid": False,
    "spreads_all_as_sizes": True,
    "counts_members": True,
    "outlines_in_pixels": False,
}
_THIRD_RECIPE = {
    "stops_at_cut": False,
    "place": None,
    "fallback": "",
    "is_fallback_told": False,
    "network": None,
    "call": 0,
    "has_windows": False,
    "image_path": None,
    "target_path": None,
    "fields": 0,
    "mask_form": None,
    "output_path": None,
    "output_kind": None,
    "cut_kind": None,
    "scales_up": None,
    "has_scores": True,
    "follows_cuts": True,
    "sums_windows": False,
}
_THIRD_BEHAVIOUR = {
    "shape": [],
    "mean": [],
    "spread": [],
    "device": "cpu",
    "is_half": False,
    "outputs": [],
    "custom_metrics": {},
    "habits": {},
    "tallied_buffers": [],
    "fingerprint_after_step": "",
    "unchecked": [_NO_SYNTHETIC_CASE],
    "members": [],
}

# For each part of the state, the fields that format 4 calls by other names.
_RENAMED_IN_FOURTH = {
    "recipe": {
        "has_scores": "has_logits",
        "stops_at_cut": "stops_at_binarisation",
        "cut_kind": "kind_at_binarisation",
        "follows_cuts": "follows_binarisations",
        "place": "logits_location",
        "fallback": "fallback_reason",
        "fields": "batch_fields",
    },
    "folder": {"has_scores": "has_logits"},
    "behaviour": {"habits": "step_constants", "spread": "std", "members": "fold_networks"},
}


def migrate(old: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a state of this format ``version`` in the present format."""
    steps = (_second_from_first, _third_from_second, _fourth_from_third)
    state = dict(old)
    for step in steps[version - 1 :]:
        state = step(state)
    return state


def has_checksum(old: Mapping[str, Any], version: int) -> bool:
    """Whether the state must have a valid checksum. A checkpoint of format 1 has none."""
    return version > 1 or "sha256" in old


def _add_to_all(records: Mapping[str, dict[str, Any]], added: dict[str, Any]) -> dict[str, Any]:
    """Add the same fields to each metric's record."""
    return {name: record | added for name, record in records.items()}


def _second_from_first(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 always measured the module's logits on the image, or ``forward=``. Format 2 says so in a recipe."""
    if old.keys() != _FIRST_FIELDS:
        raise KeyError(sorted(old.keys() ^ _FIRST_FIELDS))
    new: dict[str, Any] = old | {
        "training_inputs": [],
        "chosen_on": encode(torch.empty(0, dtype=torch.int64)),
        "prepared_by": "",
        "fallback_directions": {},
        "fallback_ranking": [],
        "uses_fallback": False,
        "recipe": None,
        "behaviour": None,
        "directions": _add_to_all(old["directions"], {"is_plain": False, "spread_model": None}),
        "ranking": [row | {"interval_score": None} for row in old["ranking"]],
    }
    if old["calibration"] is None:
        return new

    calibration = dict(old["calibration"])
    new["recipe"] = {
        "rule": IMAGE if calibration["made_with"]["forward"] == "default" else FORWARD,
        "output_kind": calibration.pop("output_kind"),
        "scales_up": False,
        "must_finish": False,
        "is_first_format": True,
    }
    made_with = calibration["made_with"] | {"derived": "{}", "case": "None", "output": "None", "inferer": "none"}
    new["calibration"] = calibration | {"made_with": made_with, "adapted_to": {}, "repeats": [], "spacings": {}}
    return new


def _third_from_second(old: dict[str, Any]) -> dict[str, Any]:
    """Format 3 added the conventions, folds, outlines and the command, and follows a step to its binarisation."""
    new: dict[str, Any] = old | {"conventions": dict(_THIRD_CONVENTIONS), "folder": None}
    if old["calibration"] is not None:
        previews = _add_to_all(old["calibration"]["previews"], {"is_whole": False})
        new["calibration"] = old["calibration"] | {
            "has_readers": False,
            "folds": [],
            "outlines": {},
            "previews": previews,
        }
    if old["recipe"] is None:
        return new
    recipe = dict(old["recipe"])
    del recipe["must_finish"]
    if recipe["rule"] == "validation_step":
        recipe["rule"] = VALIDATION_CALL
    recipe["is_post_processed"] = recipe.get("cut_kind") is not None  # it may have been
    if recipe.pop("is_first_format"):
        recipe |= {"follows_cuts": False, "sums_windows": True}
        new["conventions"] |= {"caps_volume_probe": True, "channels_need_the_grid": True, "counts_members": False}
    new["recipe"] = _THIRD_RECIPE | recipe
    # Its synthetic case went through the whole step, which is no longer done.
    new["behaviour"] = dict(_THIRD_BEHAVIOUR)
    if old["behaviour"] is not None:
        new["behaviour"]["shape"] = old["behaviour"]["shape"]
        new["behaviour"]["custom_metrics"] = old["behaviour"]["custom_metrics"]
    return new


def _rename_fields(state: dict[str, Any], renamed: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    """Give the fields of some parts of the state their new names. A part that is ``None`` stays so."""
    state = dict(state)
    for part, new_names in renamed.items():
        if state[part] is not None:
            state[part] = {new_names.get(name, name): value for name, value in state[part].items()}
    return state


def _fourth_from_third(old: dict[str, Any]) -> dict[str, Any]:
    """Format 4 added arrays, ``segment=``, lesions and Dice scores, and spreads that read the mask's boundary."""
    old = _rename_fields(old, _RENAMED_IN_FOURTH)
    new: dict[str, Any] = old | {"arrays": None, "stated": encode(StatedArguments())}
    if old["behaviour"] is not None:
        new["behaviour"] = old["behaviour"] | {
            "input_sizes": None,
            "changed_buffers": [],
            "step_constants": _fourth_step_constants(old["behaviour"]["step_constants"]),
        }
    if old["recipe"] is not None:
        new["recipe"] = _fourth_recipe_from_third(old["recipe"])
    if old["folder"] is not None:
        new["folder"] = _fourth_folder_from_third(old["folder"])
    for field in ("directions", "fallback_directions"):
        new[field] = _add_to_all(old[field], {"follows_boundary": False})
    new["conventions"] = old["conventions"] | {
        "planes_cross_thickest_axis": False,
        "trusts_every_box": True,
        "follows_boundaries": False,
        "uses_contrast": False,
    }

    calibration = old["calibration"]
    if calibration is None:
        return new
    metrics = json.loads(calibration["made_with"]["metric"])
    new["conventions"]["planes_cross_thickest_axis"] = any(metric.get("in_plane") for metric in metrics.values())
    new["calibration"] = _fourth_calibration_from_third(old)
    if calibration["weighting"] is not None:
        new["stated"]["shift_weights"] = calibration["weighting"]["kind"]
    elif calibration["classes"] is not None:
        new["stated"]["shift_weights"] = "class"
    return new


def _fourth_recipe_from_third(recipe: dict[str, Any]) -> dict[str, Any]:
    recipe = _rename_fields(recipe, {"logits_location": {"level": "threshold"}})
    return recipe | {"parts": None, "summed_layers": []}


def _fourth_calibration_from_third(state: dict[str, Any]) -> dict[str, Any]:
    calibration = state["calibration"]
    added_to_scores = {"input_codes": None, "is_dice": False}
    return calibration | {
        "made_with": calibration["made_with"] | {"segment": "none", "lesions": "none"},
        "notes": [encode(Problem(note)) for note in calibration["notes"]],
        "input_codes": calibration["fingerprints"],
        "lacking_structure": encode(UnscoredCases()),
        "dice": {},
        "members": None if state["folder"] is None else 0,
        "has_logits": (state["recipe"] or state["folder"])["has_logits"],
        "fallbacks": {},
        "signs": {},
        "structure_counts": {},
        "lesions": None,
        "previews": _add_to_all(calibration["previews"], {"is_dice": False}),
        "scores": _add_to_all(calibration["scores"], added_to_scores),
        "outlines": _add_to_all(calibration["outlines"], added_to_scores),
    }


def _fourth_step_constants(old: dict[str, str]) -> dict[str, str]:
    """Format 3 kept the step constants as phrases for messages. Format 4 keeps identifiers and bare numbers."""
    new = {}
    for name, value in old.items():
        if name.startswith("work for an image"):
            name = "pixels_per_image/" + "x".join(re.findall(r"\d+", name))
        elif name == "post-processing":
            name = "post_processing"
        if value == "each case's own":
            value = "per_case"
        new[name] = value.removesuffix(" in logits").removesuffix(" pixels")
    return new


def _fourth_folder_from_third(old: dict[str, Any]) -> dict[str, Any]:
    """The labels that calibration saw are known only where each of them became a structure."""
    seen_labels = None
    if old["has_every_label"] and not old["has_names"]:
        seen_labels = sorted(set().union(*old["structures"].values()))
    return old | {
        "true_labels": {},
        "unions": {},
        "of_any_label": [],
        "of_objects": [],
        "seen_labels": seen_labels,
        "truth_columns": [],
        "found_truth_column": None,
        "patient_codes": [],
        "lesion_min_size": None,
    }
