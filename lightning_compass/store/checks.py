"""Refusing a loaded state that makes no sense, before it can give a plausible but invalid interval.

A checksum catches accidents, but anyone who edits a file can compute it again. So the parts are also checked against
each other. Each check names the part that cannot be right, and ``n`` is always the number of calibration cases.
"""

import json
import math
from collections.abc import Set

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, LesionCalibration, Preview
from lightning_compass.conformal.fallbacks import NEITHER, NO_IMAGES, NO_LOGITS, uses_contrast
from lightning_compass.conformal.quantiles import check_confidence, parse_alpha
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.weights import FOLDS, Weighting, parse_forest
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.intervals import CURVE_RESPONSES
from lightning_compass.measure.responses.spread_model import FEATURES
from lightning_compass.metrics.lesions import LESIONS, MISSED_LESIONS, identity_text
from lightning_compass.metrics.maps import KINDS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.rebuilding import build_folder_lesions, build_folder_metrics
from lightning_compass.store.recipe import RULES, SEGMENT, WAYS, Recipe
from lightning_compass.store.state import State


def check_state(state: State) -> None:
    """Raise ``ValueError``, or whatever a missing part leads to, unless the state is consistent."""
    if state.alpha is not None:
        parse_alpha(state.alpha)
    check_confidence(state.confidence)
    for codes in (state.trained_on, state.selected_on, state.chosen_on):
        _require(codes.ndim == 1, "the codes of cases")
    for directions_by_metric in filter(None, (state.directions, state.fallback_directions)):
        _require(
            directions_by_metric.keys() == json.loads(state.fitted_with["metric"]).keys(),
            "the metrics of the directions",
        )
        for directions in directions_by_metric.values():
            _check_directions(directions)

    calibration = state.calibration
    if calibration is None:
        _require(state.folder is None, "the folder")
        _require(state.arrays is None, "the source")
        return
    _require(state.conventions.uses_contrast == uses_contrast(calibration), "the use of images")
    if state.folder is not None:
        _require(state.alpha is not None, "the folder")
        _check_folder(state.folder, calibration)
    elif state.arrays is not None:
        _require(state.alpha is not None and state.recipe is None, "the source")
    else:
        _check_recipe(state.recipe)
        _require(state.behaviour is not None, "the pipeline's behaviour")
        _require(bool(state.fallback_directions) or not state.uses_fallback, "the choice of layer")
    _check_calibration(calibration)


def _check_folder(folder: FolderRecipe, calibration: Calibration) -> None:
    """Check that the command's recipe gives the very metrics that were calibrated."""
    made_with = calibration.made_with
    _require(folder.dims in (2, 3), "the folder")
    identities = {name: metric.identity() for name, metric in build_folder_metrics(folder).items()}
    _require(json.dumps(identities, sort_keys=True) == made_with["metric"], "what is measured")
    _require(identity_text(build_folder_lesions(folder)) == made_with[LESIONS], "the lesions")
    _require((folder.tolerance is None) == (OUTLINE not in made_with), "the outline")


def _check_recipe(recipe: Recipe | None) -> None:
    _require(recipe is not None and recipe.rule in RULES, "the pipeline")
    assert recipe is not None
    _require((recipe.rule == SEGMENT) == (recipe.parts is not None), "the parts of a prediction")
    _require({recipe.output_kind, recipe.kind_at_binarisation} <= {None, *KINDS}, "the kind of output")
    if recipe.logits_location is None:
        _require(not recipe.stops_at_binarisation, "the step's binarisation")
    else:
        _require(recipe.logits_location.way in WAYS, "the step's binarisation")
    if recipe.mask_form is not None:
        _require(isinstance(getattr(torch, recipe.mask_form.dtype), torch.dtype), "the mask")


def _check_directions(directions: Directions) -> None:
    components = directions.components
    _require(components.ndim == 2 and len(components) > 0 and directions.channel_axis in (1, -1), "the directions")
    _require(bool((components.norm(dim=1) - 1).abs().max() < 1e-3), "the length of a direction")
    _require(0 < directions.probe < math.inf and 0 < directions.floor < math.inf, "the probe or the floor")
    model = directions.spread_model
    if model is not None:
        for values in (model.mean, model.scale, model.weights):
            _require(values.shape == (FEATURES,) and _is_finite(values), "the spread model")
        _require(bool((model.scale > 0).all()) and 0 <= model.strength <= 1 and model.pixels > 0, "the spread model")


def _check_calibration(calibration: Calibration) -> None:
    """Check that the calibration has the metrics that it says it was made with, and sound scores for each."""
    n = len(calibration.groups)
    made_with = calibration.made_with
    names = {*json.loads(made_with["metric"]), *json.loads(made_with["derived"])}
    _require((calibration.lesions is None) == (made_with[LESIONS] == "none"), "the lesions")
    if calibration.lesions is not None:
        _check_lesions(calibration.lesions, json.loads(made_with[LESIONS])["metric"].keys(), n)
        names.add(MISSED_LESIONS)
    needed_settings = {"layer", "n_components", "response", "forward", "segment", "grouping"}
    _require(needed_settings <= made_with.keys(), "the settings")
    _require(n > 0 and calibration.scores.keys() == calibration.previews.keys() == names, "the metrics")
    _check_cases(calibration, n)

    is_linear = made_with["response"] not in CURVE_RESPONSES
    for name, scores in calibration.scores.items():
        _check_columns(scores, n)
        _check_preview(scores, calibration.previews[name], n)
        if is_linear:
            _check_linear_scores(scores, calibration.previews[name])
    _check_fallbacks(calibration, n)
    for counts in calibration.structure_counts.values():
        _require(min(counts.empty, counts.at_edge) >= 0 and counts.empty + counts.at_edge <= counts.cases, "a count")
    _require(bool(calibration.outlines) == (OUTLINE in made_with), "the outline")
    for scores in calibration.outlines.values():
        _check_columns(scores, n)
    if calibration.weighting is not None:
        _check_weighting(calibration.weighting, calibration, n)


def _check_cases(calibration: Calibration, n: int) -> None:
    """Check that whatever is kept of each case is there for all of them."""
    _require(calibration.fingerprints.shape == (n,) and "precision" in calibration.conditions, "the cases")
    _require(calibration.input_codes.shape == (n,), "the cases")
    for dice in calibration.dice.values():
        _require(dice.shape == (n,), "the Dice scores")
    for kind, rows in calibration.lacking_structure.features.items():
        expected = (len(calibration.lacking_structure.groups), *calibration.features[kind].shape[1:])
        _require(rows.shape == expected, "the cases that lack the structure")
    _require(calibration.classes is None or len(calibration.classes) == n, "the classes")
    _require(len(calibration.folds) in (0, n), "the folds")
    _require(all(0 < row < n for row in calibration.repeats), "the repeated cases")
    _require(calibration.features["latent"].ndim == 2, "the features")
    for features in calibration.features.values():
        _require(len(features) == n, "the features")
    for kind, rows in calibration.adapted_to.items():
        _require(len(rows) > 0 and rows.shape[1:] == calibration.features[kind].shape[1:], "the cases adapted to")


def _check_lesions(lesions: LesionCalibration, stated_names: Set[str], n: int) -> None:
    rows = lesions.case_rows
    _require(_are_case_indices(rows, n), "a lesion's case")
    _require(bool(lesions.units) and lesions.values.keys() == lesions.units.keys(), "the lesions' metrics")
    _require(not stated_names or lesions.units.keys() == stated_names, "the lesions' metrics")
    for values in lesions.values.values():
        _require(values.estimate.shape == values.floor.shape == values.truth.shape == rows.shape, "the lesions")
        _require(values.band.shape == (len(rows), 2) and bool((values.floor > 0).all()), "a lesion's spread")
        for column in (values.estimate, values.band, values.floor, values.truth):
            _require(_is_finite(column) and bool((column >= 0).all()), "a lesion's value")


def _check_fallbacks(calibration: Calibration, n: int) -> None:
    _require(calibration.fallbacks.keys() <= {NO_IMAGES, NO_LOGITS, NEITHER}, "the kind of a fallback")
    _require(all(values.shape == (n,) for values in calibration.signs.values()), "the contrast or the disagreement")
    for spreads in calibration.fallbacks.values():
        _require(spreads.keys() == calibration.scores.keys(), "the metrics of a fallback")
        for spread in spreads.values():
            for side in (spread.down, spread.up):
                _require(side.shape == (n,) and not (side <= 0).any(), "the spreads of a fallback")


def _check_columns(scores: Scores, n: int) -> None:
    for column in (scores.estimate, scores.truth, scores.lower, scores.upper):
        _require(column.shape == (n,) and column.dtype == torch.float64, "the number of scores")
    is_missing = scores.truth.isnan() & scores.lower.isnan() & scores.upper.isnan()
    is_valid = (scores.lower >= 0) & (scores.upper >= 0)
    _require(bool((is_missing | is_valid).all()), "a score, which is negative or NaN,")


def _check_preview(scores: Scores, preview: Preview, n: int) -> None:
    rows = preview.rows
    betas = preview.betas
    _require(scores.is_dice == preview.is_dice and _are_case_indices(rows, n), "the preview")
    _require(len(betas) > 1 and bool((betas.diff() > 0).all()), "the preview")
    _require(preview.lower.shape == preview.upper.shape == (len(rows), len(betas)), "the preview")
    for column in (preview.lowest, preview.highest, preview.turns_at):
        _require(column.shape == rows.shape, "the preview")


def _check_linear_scores(scores: Scores, preview: Preview) -> None:
    """Compute the scores again, from the spreads that are the slopes of the preview's bounds."""
    rows = preview.rows
    error = (scores.truth - scores.estimate)[rows]
    if scores.is_dice:
        error = error / scores.truth[rows]
    spread = torch.where(error > 0, preview.upper.diff()[:, 0], -preview.lower.diff()[:, 0]) / preview.betas[1]
    stored = scores.symmetric[rows]
    expected = error.abs() / spread
    is_known = stored.isfinite() & expected.isfinite()
    _require(torch.allclose(stored[is_known], expected[is_known], rtol=1e-4, atol=1e-12), "a score")


def _check_weighting(weighting: Weighting, calibration: Calibration, n: int) -> None:
    """Check the weights, and that the stored prevalences or classifiers do give them."""
    weights = weighting.weights
    _require(weights.shape == (n,) and _is_finite(weights) and bool((weights >= 0).all()), "the weights")
    _require(weighting.kind in ("latent", "jacobian", "class", "function"), "the kind of weights")
    if weighting.kind == "class":
        _require(torch.equal(weighting.weigh_classes(calibration.classes or []), weights), "the class weights")
    elif weighting.kind != "function":
        features = calibration.features[weighting.kind]
        _require(len(weighting.classifiers) == len(weighting.prior_odds) == FOLDS, "the number of classifiers")
        _require(
            all(parse_forest(classifier).features.max() < features.shape[1] for classifier in weighting.classifiers),
            "a tree",
        )
        _require(torch.allclose(weighting.weigh_features(features, calibration.fingerprints), weights), "a classifier")


def _is_finite(values: Tensor) -> bool:
    return bool(values.isfinite().all())


def _are_case_indices(rows: Tensor, n: int) -> bool:
    return rows.ndim == 1 and rows.dtype == torch.int64 and bool(((rows >= 0) & (rows < n)).all())


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} cannot be right")
