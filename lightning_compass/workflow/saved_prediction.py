"""Intervals for a folder of predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.results import Interval
from lightning_compass.files.folders import Folder, SavedCase, read_folder
from lightning_compass.files.names import Structures, plain_name
from lightning_compass.files.probabilities import NoProbabilities, probabilities_of
from lightning_compass.files.scans import BadFile
from lightning_compass.files.segmentations import Segmentation
from lightning_compass.measurement.cases import assemble
from lightning_compass.measurement.rows import Rows
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.state.folder import FolderRecipe
from lightning_compass.state.settings import Settings
from lightning_compass.workflow.bounding import Bounder
from lightning_compass.workflow.saved_cases import SavedMeasurer, Seen, listed, measure_all, with_features

_WITHOUT_THEM = "The calibration was made with probabilities. Save them too, or pass --masks-only."


@dataclass
class Predicted:
    """``failures`` name the files that could not be read."""

    intervals: dict[str, Interval]
    warnings: list[str]
    failures: list[str]


class FolderPrediction:
    def __init__(self, calibration: Calibration, recipe: FolderRecipe, settings: Settings, path: Path) -> None:
        self._calibration, self._recipe, self._settings = calibration, recipe, settings
        self._folder = _as_cases(read_folder(path), recipe)
        self._structures = _structures_in(self._folder, recipe)
        self._measurer, self._bounder = SavedMeasurer(recipe, settings), Bounder(calibration, settings)
        if recipe.has_scores and not any(probabilities_of(case.path).exists() for case in self._folder.cases):
            raise ValueError(f"{path} holds no probabilities (.npz). {_WITHOUT_THEM}")

    def run(self, workers: int) -> Predicted:
        rows, seen = measure_all(self._folder.cases, self._rows_of, workers)
        cases = assemble(with_features(rows), self._settings, {})
        results = self._bounder.results(cases)
        warnings = [*self._warnings(cases.rows, seen), *self._bounder.alarms(cases, results)]
        return Predicted(results.intervals, warnings, sorted(seen.failures))

    def _rows_of(self, case: SavedCase, seen: Seen) -> Rows:
        recipe, measurer = self._recipe, self._measurer
        masks, image = (
            Segmentation(case.path, self._structures, self._folder.table, recipe.dims),
            measurer.image_of(case),
        )
        try:
            parts = (masks.scored_parts if recipe.has_scores else masks.parts)(recipe.structures)
        except NoProbabilities as reason:
            raise BadFile(f"{reason} {_WITHOUT_THEM}") from reason
        rows = measurer.joined(case, [measurer.measured(case, part, image).rows({}) for part in parts])
        seen.labels |= masks.labels_seen
        return rows

    def _warnings(self, rows: Rows, seen: Seen) -> Iterator[str]:
        is_known = torch.isin(rows.identity.case, self._calibration.fingerprints).tolist()
        if known := [name for name, is_old in zip(rows.case_ids or (), is_known, strict=True) if is_old]:
            yield (
                f"{len(known)} cases have the names of cases that calibrated: {listed(known)}. The promise is about "
                "new cases, and does not hold for those."
            )
        calibrated = {label for labels in self._structures.values() for label in labels} | {BRIGHT}
        if self._recipe.has_every_label and self._folder.table is None and (new := seen.labels - calibrated):
            yield (
                f"The masks hold the labels {sorted(new)[:5]}, which the calibration's did not, so these are not "
                "measured. Check that the same network made both."
            )


def for_masks_alone(calibration: Calibration) -> Calibration:
    """Split conformal prediction on the same cases. A truth outside its range stays out of reach."""
    scores = {}
    for name, own in calibration.scores.items():
        plain = own.as_residuals()
        lower, upper = (torch.where(a.isinf(), a, b) for a, b in ((own.lower, plain.lower), (own.upper, plain.upper)))
        scores[name] = replace(plain, lower=lower, upper=upper)
    return replace(calibration, scores=scores)


def _as_cases(folder: Folder, recipe: FolderRecipe) -> Folder:
    names = [case.name for case in folder.cases]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(
            f"The case {twice!r} is in two folds of {folder.path}. Predict for one fold's folder at a time."
        )
    if recipe.has_names and {*map(plain_name, recipe.structures)} <= {*map(plain_name, names)}:  # one scan's structures
        return replace(folder, cases=[SavedCase(folder.path.resolve().name, folder.path)])
    return folder


def _structures_in(folder: Folder, recipe: FolderRecipe) -> Structures:
    """Their labels in this folder."""
    if folder.cases[0].path.is_dir() or (all(recipe.structures.values()) and not (folder.table and recipe.has_names)):
        return recipe.structures
    own = {plain_name(name): each for name, each in folder.table.structures.items()} if folder.table else {}
    if absent := [name for name in recipe.structures if plain_name(name) not in own]:
        raise ValueError(
            f"The calibration is for {listed(absent)}, which {folder.path} does not name. Use the predictions of the "
            "network that was calibrated, with their dataset.json or label table."
        )
    return {name: own[plain_name(name)] for name in recipe.structures}
