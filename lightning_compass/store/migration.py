"""Bringing stored state of an older format to the present one, with its intervals as they were.

Nothing else knows of the older formats: what set them apart becomes plain settings here.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import torch

from lightning_compass.conformal.calibration import UnscoredCases
from lightning_compass.problems import Problem
from lightning_compass.store.recipe import FORWARD, IMAGE, VALIDATION_CALL
from lightning_compass.store.state import Stated
from lightning_compass.store.storage import encode

_FIRST_FIELDS = {"fitted_with", "directions", "ranking", "trained_on", "selected_on", "calibration"}
_FIRST_FIELDS |= {"alpha", "joint", "confidence"}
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


def migrated(old: Mapping[str, Any], version: int) -> dict[str, Any]:
    steps = (_second_from_first, _third_from_second, _fourth_from_third)
    state = dict(old)
    for step in steps[version - 1 :]:
        state = step(state)
    return state


def has_checksum(old: Mapping[str, Any], version: int) -> bool:
    """A checkpoint of format 1 has none."""
    return version > 1 or "sha256" in old


def _second_from_first(old: dict[str, Any]) -> dict[str, Any]:
    if old.keys() != _FIRST_FIELDS:
        raise KeyError(sorted(old.keys() ^ _FIRST_FIELDS))
    new: dict[str, Any] = old | {
        "training_inputs": [],
        "chosen_on": encode(torch.empty(0, dtype=torch.int64)),
        "prepared_by": "",
    }
    new |= {
        "fallback_directions": {},
        "fallback_ranking": [],
        "uses_fallback": False,
        "recipe": None,
        "behaviour": None,
    }
    new["directions"] = {
        name: each | {"is_plain": False, "spread_model": None} for name, each in old["directions"].items()
    }
    new["ranking"] = [each | {"interval_score": None} for each in old["ranking"]]
    if old["calibration"] is not None:
        calibration = dict(old["calibration"])
        rule = IMAGE if calibration["made_with"]["forward"] == "default" else FORWARD
        new["recipe"] = {"rule": rule, "output_kind": calibration.pop("output_kind"), "scales_up": False}
        new["recipe"] |= {"must_finish": False, "is_first_format": True}
        made_with = calibration["made_with"] | {"derived": "{}", "case": "None", "output": "None", "inferer": "none"}
        new["calibration"] = calibration | {"made_with": made_with, "adapted_to": {}, "repeats": [], "spacings": {}}
    return new


def _third_from_second(old: dict[str, Any]) -> dict[str, Any]:
    new: dict[str, Any] = old | {"conventions": dict(_THIRD_CONVENTIONS), "folder": None}
    if old["calibration"] is not None:
        previews = {name: each | {"is_whole": False} for name, each in old["calibration"]["previews"].items()}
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
    kept = {key: old["behaviour"][key] for key in ("shape", "custom_metrics") if old["behaviour"] is not None}
    new["behaviour"] = _THIRD_BEHAVIOUR | kept
    return new


def _rename_fields(state: dict[str, Any], renamed: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    """Give the fields of some parts of the state their new names. A part that is ``None`` stays so."""
    state = dict(state)
    for part, new_names in renamed.items():
        if state[part] is not None:
            state[part] = {new_names.get(name, name): value for name, value in state[part].items()}
    return state


def _fourth_from_third(old: dict[str, Any]) -> dict[str, Any]:
    old = _rename_fields(old, _RENAMED_IN_FOURTH)
    new: dict[str, Any] = old | {"arrays": None, "stated": encode(Stated())}
    if old["behaviour"] is not None:
        new["behaviour"] = old["behaviour"] | {"input_sizes": None, "changed_buffers": []}
        new["behaviour"]["step_constants"] = _fourth_step_constants(old["behaviour"]["step_constants"])
    if old["recipe"] is not None:
        new["recipe"] = old["recipe"] | {"parts": None, "summed_layers": []}
    if old["folder"] is not None:
        new["folder"] = _fourth_folder_from_third(old["folder"])
    calibration = old["calibration"]
    metrics = {} if calibration is None else json.loads(calibration["made_with"]["metric"])
    has_planes = any(metric.get("in_plane") for metric in metrics.values())
    new["conventions"] = old["conventions"] | {"planes_cross_thickest_axis": has_planes, "trusts_every_box": True}
    new["conventions"] |= {"follows_boundaries": False, "uses_contrast": False}
    for field in ("directions", "fallback_directions"):
        new[field] = {name: each | {"follows_boundary": False} for name, each in old[field].items()}
    if calibration is None:
        return new
    new["calibration"] = calibration | {
        "made_with": calibration["made_with"] | {"segment": "none", "lesions": "none"},
        "notes": [encode(Problem(note)) for note in calibration["notes"]],
        "input_codes": calibration["fingerprints"],
        "lacking_structure": encode(UnscoredCases()),
        "dice": {},
        "members": None if old["folder"] is None else 0,
        "has_logits": (old["recipe"] or old["folder"])["has_logits"],
        "fallbacks": {},
        "signs": {},
        "structure_counts": {},
        "lesions": None,
        "previews": {name: each | {"is_dice": False} for name, each in calibration["previews"].items()},
    }
    for field in ("scores", "outlines"):
        added = {"input_codes": None, "is_dice": False}
        new["calibration"][field] = {name: each | added for name, each in calibration[field].items()}
    if calibration["weighting"] is not None:
        new["stated"]["shift_weights"] = calibration["weighting"]["kind"]
    elif calibration["classes"] is not None:
        new["stated"]["shift_weights"] = "class"
    return new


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
        seen_labels = sorted({label for labels in old["structures"].values() for label in labels})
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
