"""Whether loaded state makes sense. A checksum can be recomputed."""

import json
import math
from collections.abc import Set

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration, LesionCalibration, Preview
from lightning_compass.conformal.fallbacks import NEITHER, NO_IMAGES, NO_LOGITS, uses_contrast
from lightning_compass.conformal.forest import forest_of
from lightning_compass.conformal.quantiles import check_confidence, checked_alpha
from lightning_compass.conformal.results import Scores
from lightning_compass.conformal.weights import FOLDS, Weighting
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.intervals import CURVE_RESPONSES
from lightning_compass.measure.responses.spread_model import FEATURES
from lightning_compass.metrics.lesions import LESIONS, MISSED_LESIONS, identity_text
from lightning_compass.metrics.maps import KINDS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.store.rebuilding import folder_lesions, folder_metrics
from lightning_compass.store.recipe import RULES, SEGMENT, WAYS
from lightning_compass.store.state import State


def check_state(state: State) -> None:
    """Raises ``ValueError``, or whatever a missing part leads to."""
    if state.alpha is not None:
        checked_alpha(state.alpha)
    check_confidence(state.confidence)
    _require(
        all(each.ndim == 1 for each in (state.trained_on, state.selected_on, state.chosen_on)), "the codes of cases"
    )
    for choice in filter(None, (state.directions, state.fallback_directions)):
        _require(choice.keys() == json.loads(state.fitted_with["metric"]).keys(), "the metrics of the directions")
        for directions in choice.values():
            _check_directions(directions)
    if state.calibration is not None:
        _require(state.conventions.uses_contrast == uses_contrast(state.calibration), "the use of images")
    if state.folder is not None:
        _require(
            state.calibration is not None and state.alpha is not None and state.folder.dims in (2, 3), "the folder"
        )
        assert state.calibration is not None
        identities = {name: metric.identity() for name, metric in folder_metrics(state.folder).items()}
        _require(json.dumps(identities, sort_keys=True) == state.calibration.made_with["metric"], "what is measured")
        _require(identity_text(folder_lesions(state.folder)) == state.calibration.made_with[LESIONS], "the lesions")
        _require((state.folder.tolerance is None) == (OUTLINE not in state.calibration.made_with), "the outline")
        _check_calibration(state.calibration)
    elif state.arrays is not None:
        _require(state.calibration is not None and state.alpha is not None and state.recipe is None, "the source")
        assert state.calibration is not None
        _check_calibration(state.calibration)
    elif state.calibration is not None:
        recipe = state.recipe
        _require(recipe is not None and recipe.rule in RULES, "the pipeline")
        assert recipe is not None
        _require((recipe.rule == SEGMENT) == (recipe.parts is not None), "the parts of a prediction")
        _require({recipe.output_kind, recipe.kind_at_binarisation} <= {None, *KINDS}, "the kind of output")
        _require(
            recipe.logits_location.way in WAYS if recipe.logits_location else not recipe.stops_at_binarisation,
            "the step's cut",
        )
        _require(
            recipe.mask_form is None or isinstance(getattr(torch, recipe.mask_form.dtype), torch.dtype), "the mask"
        )
        _require(state.behaviour is not None, "the pipeline's behaviour")
        _require(bool(state.fallback_directions) or not state.uses_fallback, "the choice of layer")
        _check_calibration(state.calibration)


def _check_directions(directions: Directions) -> None:
    components, model = directions.components, directions.spread_model
    _require(components.ndim == 2 and len(components) > 0 and directions.channel_axis in (1, -1), "the directions")
    _require(bool((components.norm(dim=1) - 1).abs().max() < 1e-3), "the length of a direction")
    _require(0 < directions.probe < math.inf and 0 < directions.floor < math.inf, "the probe or the floor")
    if model is not None:
        parts = model.mean, model.scale, model.weights
        _require(all(each.shape == (FEATURES,) and _is_finite(each) for each in parts), "the spread model")
        _require(bool((model.scale > 0).all()) and 0 <= model.strength <= 1 and model.pixels > 0, "the spread model")


def _check_calibration(calibration: Calibration) -> None:
    n, made_with = len(calibration.groups), calibration.made_with
    names = {*json.loads(made_with["metric"]), *json.loads(made_with["derived"])}
    _require((calibration.lesions is None) == (made_with[LESIONS] == "none"), "the lesions")
    if calibration.lesions is not None:
        _check_lesions(calibration.lesions, json.loads(made_with[LESIONS])["metric"].keys(), n)
        names.add(MISSED_LESIONS)
    _require(
        {"layer", "n_components", "response", "forward", "segment", "grouping"} <= made_with.keys(), "the settings"
    )
    _require(n > 0 and calibration.scores.keys() == calibration.previews.keys() == names, "the metrics")
    _require(calibration.fingerprints.shape == (n,) and "precision" in calibration.conditions, "the cases")
    _require(calibration.input_codes.shape == (n,), "the cases")
    _require(all(each.shape == (n,) for each in calibration.dice.values()), "the Dice scores")
    for kind, rows in calibration.lacking_structure.features.items():
        expected = (len(calibration.lacking_structure.groups), *calibration.features[kind].shape[1:])
        _require(rows.shape == expected, "the cases that lack the structure")
    _require(calibration.classes is None or len(calibration.classes) == n, "the classes")
    _require(len(calibration.folds) in (0, n), "the folds")
    _require(all(0 < row < n for row in calibration.repeats), "the repeated cases")
    _require(calibration.features["latent"].ndim == 2, "the features")
    _require(all(len(each) == n for each in calibration.features.values()), "the features")
    for kind, rows in calibration.adapted_to.items():
        _require(len(rows) > 0 and rows.shape[1:] == calibration.features[kind].shape[1:], "the cases adapted to")
    for name, scores in calibration.scores.items():
        _check_scores(scores, calibration.previews[name], n, made_with["response"] not in CURVE_RESPONSES)
    _check_fallbacks(calibration, n)
    for counts in calibration.structure_counts.values():
        _require(min(counts.empty, counts.at_edge) >= 0 and counts.empty + counts.at_edge <= counts.cases, "a count")
    _require(bool(calibration.outlines) == (OUTLINE in made_with), "the outline")
    for scores in calibration.outlines.values():
        _check_columns(scores, n)
    if calibration.weighting is not None:
        _check_weighting(calibration.weighting, calibration, n)


def _check_lesions(lesions: LesionCalibration, stated_names: Set[str], n: int) -> None:
    rows = lesions.case_rows
    _require(rows.ndim == 1 and rows.dtype == torch.int64 and bool(((rows >= 0) & (rows < n)).all()), "a lesion's case")
    _require(bool(lesions.units) and lesions.values.keys() == lesions.units.keys(), "the lesions' metrics")
    _require(not stated_names or lesions.units.keys() == stated_names, "the lesions' metrics")
    for values in lesions.values.values():
        _require(values.estimate.shape == values.floor.shape == values.truth.shape == rows.shape, "the lesions")
        _require(values.band.shape == (len(rows), 2) and bool((values.floor > 0).all()), "a lesion's spread")
        columns = values.estimate, values.band, values.floor, values.truth
        _require(all(_is_finite(column) and bool((column >= 0).all()) for column in columns), "a lesion's value")


def _check_fallbacks(calibration: Calibration, n: int) -> None:
    _require(calibration.fallbacks.keys() <= {NO_IMAGES, NO_LOGITS, NEITHER}, "the kind of a fallback")
    _require(all(values.shape == (n,) for values in calibration.signs.values()), "the contrast or the disagreement")
    for spreads in calibration.fallbacks.values():
        _require(spreads.keys() == calibration.scores.keys(), "the metrics of a fallback")
        sides = [side for spread in spreads.values() for side in (spread.down, spread.up)]
        _require(all(side.shape == (n,) and not (side <= 0).any() for side in sides), "the spreads of a fallback")


def _check_columns(scores: Scores, n: int) -> None:
    columns = scores.estimate, scores.truth, scores.lower, scores.upper
    _require(all(each.shape == (n,) and each.dtype == torch.float64 for each in columns), "the number of scores")
    is_missing = scores.truth.isnan() & scores.lower.isnan() & scores.upper.isnan()
    _require(
        bool((is_missing | ((scores.lower >= 0) & (scores.upper >= 0))).all()), "a score, which is negative or NaN,"
    )


def _check_scores(scores: Scores, preview: Preview, n: int, is_linear: bool) -> None:
    _check_columns(scores, n)
    _require(scores.is_dice == preview.is_dice, "the preview")
    rows, betas = preview.rows, preview.betas
    _require(rows.ndim == 1 and rows.dtype == torch.int64 and bool(((rows >= 0) & (rows < n)).all()), "the preview")
    _require(len(betas) > 1 and bool((betas.diff() > 0).all()), "the preview")
    _require(preview.lower.shape == preview.upper.shape == (len(rows), len(betas)), "the preview")
    _require(
        all(each.shape == rows.shape for each in (preview.lowest, preview.highest, preview.turns_at)), "the preview"
    )
    if is_linear:  # the preview holds the spreads, so the scores can be computed again
        error = (scores.truth - scores.estimate)[rows]
        if scores.is_dice:
            error = error / scores.truth[rows]
        spread = torch.where(error > 0, preview.upper.diff()[:, 0], -preview.lower.diff()[:, 0]) / betas[1]
        stored, expected = scores.symmetric[rows], error.abs() / spread
        is_known = stored.isfinite() & expected.isfinite()
        _require(torch.allclose(stored[is_known], expected[is_known], rtol=1e-4, atol=1e-12), "a score")


def _check_weighting(weighting: Weighting, calibration: Calibration, n: int) -> None:
    weights = weighting.weights
    _require(weights.shape == (n,) and _is_finite(weights) and bool((weights >= 0).all()), "the weights")
    _require(weighting.kind in ("latent", "jacobian", "class", "function"), "the kind of weights")
    if weighting.kind == "class":
        _require(torch.equal(weighting.of_classes(calibration.classes or []), weights), "the class weights")
    elif weighting.kind != "function":
        features = calibration.features[weighting.kind]
        _require(len(weighting.classifiers) == len(weighting.prior_odds) == FOLDS, "the number of classifiers")
        _require(all(forest_of(each).features.max() < features.shape[1] for each in weighting.classifiers), "a tree")
        _require(torch.allclose(weighting.of_features(features, calibration.fingerprints), weights), "a classifier")


def _is_finite(values: Tensor) -> bool:
    return bool(values.isfinite().all())


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} cannot be right")
