"""Intervals for a folder of predictions."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.files.folders import Folder, SavedCase, read_folder
from lightning_compass.files.grids import lacks_geometry
from lightning_compass.files.mask_writing import write_mask
from lightning_compass.files.names import by_plain_name, plain_name
from lightning_compass.files.probabilities import NoProbabilities, probabilities_of
from lightning_compass.files.scans import BadFile, Scan
from lightning_compass.files.segmentations import Part, Segmentation
from lightning_compass.measurement.cases import assemble
from lightning_compass.measurement.rows import Rows, selected
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe, Structures
from lightning_compass.workflow.bounding import Bounder, Results
from lightning_compass.workflow.latest import Latest
from lightning_compass.workflow.saved_cases import SavedMeasurer, Seen, measure_all, with_features

_LOST_SPACING = (
    "has the 1 mm that stands for no spacing, and no calibration case had. If it was saved without its scan's header, "
    "its sizes are wrong."
)
_WITHOUT_THEM = "The calibration was made with probabilities. Save them too, or pass --masks-only."


class FolderPrediction:
    """``outlines`` is the folder for the inner and outer masks, if they are to be written."""

    def __init__(
        self, calibration: Calibration, recipe: FolderRecipe, settings: Settings, path: Path, outlines: Path | None
    ) -> None:
        self._calibration, self._recipe, self._outlines = calibration, recipe, outlines
        self._settings = settings
        self._betas = calibration.outline_betas(settings.alpha, settings.guarantee, [EVERYONE], None)
        self._folder = _as_cases(read_folder(path), recipe)
        self._structures = _structures_in(self._folder, recipe)
        self._measurer, self._bounder = SavedMeasurer(recipe, settings), Bounder(calibration, settings)
        if recipe.has_scores and not any(probabilities_of(case.path).exists() for case in self._folder.cases):
            raise ValueError(f"{path} holds no probabilities (.npz). {_WITHOUT_THEM}")

    def run(self, workers: int) -> tuple[Latest, list[str]]:
        """With why some cases were left out."""
        rows, seen = measure_all(self._folder.cases, self._rows_of, workers)
        cases = assemble(with_features(rows), self._settings, {})
        results = self._bounder.results(cases)
        warnings = [*self._warnings(results, seen), *self._bounder.alarms(cases, results)]
        return Latest().after_prediction(results, warnings), sorted(seen.failures)

    def masks_of(self, name: str, metric: str) -> tuple[Scan, dict[str, np.ndarray]]:
        """A case's own mask of the metric's structure, and its outlines if there are any."""
        case = next(each for each in self._folder.cases if each.name == name)
        structure = next(each for each in self._structures if metric in self._recipe.metric_names(each).values())
        (part,) = self._parts(self._segmentation(case), [structure])
        return part.mask.scan, self._outlines_of(part, structure) | {"own": part.pixels_of(structure)}

    def _rows_of(self, case: SavedCase, seen: Seen) -> Rows:
        masks, image, found = self._segmentation(case), self._measurer.image_of(case), []
        for part in self._parts(masks, self._recipe.structures):
            found.append(self._measurer.measured(case, part, image).rows({}))
            if self._recipe.is_physical and not self._recipe.has_met_1_mm and lacks_geometry(part.mask.scan):
                seen.warnings.add(f"{case.path} {_LOST_SPACING}")
            if self._outlines is not None:
                self._write_outlines(case, part, self._outlines)
        seen.labels |= masks.labels_seen
        return self._measurer.joined(case, found)

    def _segmentation(self, case: SavedCase) -> Segmentation:
        return Segmentation(case.path, self._structures, self._folder.table or self._recipe.table, self._recipe.dims)

    def _parts(self, masks: Segmentation, structures: Collection[str]) -> Iterable[Part]:
        try:
            return masks.scored_parts(structures) if self._recipe.has_scores else masks.parts(structures)
        except NoProbabilities as reason:
            raise BadFile(f"{reason} {_WITHOUT_THEM}") from reason

    def _outlines_of(self, part: Part, structure: str) -> dict[str, np.ndarray]:
        if structure not in self._betas:
            return {}
        masks = self._measurer.outliner(part, structure).masks(self._betas[structure])
        return {"outer": masks.outer[0].numpy(), "inner": masks.inner[0].numpy()}

    def _write_outlines(self, case: SavedCase, part: Part, folder: Path) -> None:
        for structure in part.structures:
            for side, mask in self._outlines_of(part, structure).items():
                name = quote(structure, safe=" ()+,") if re.search(r"[^\w ()+,.-]", structure) else structure
                write_mask(mask, part.mask.scan.path, folder, f"{case.name}_{name}_{side}")

    def _warnings(self, results: Results, seen: Seen) -> Iterator[str]:
        yield from sorted(seen.warnings)
        if known := selected(results.names, results.has_calibrated.nonzero()[:, 0]):
            yield (
                f"{len(known)} cases have the names of cases that calibrated: {listed(known)}. The promise is about "
                "new cases, and does not hold for those."
            )
        calibrated = {label for labels in self._structures.values() for label in labels} | {BRIGHT}
        if self._recipe.has_every_label and not self._recipe.has_names and (new := seen.labels - calibrated):
            yield (
                f"The masks hold the labels {sorted(new)[:5]}, which the calibration's did not, so these are not "
                "measured. Check that the same network made both."
            )


def for_masks_alone(calibration: Calibration) -> Calibration:
    """Split conformal prediction on the same cases. A truth outside its range stays out of reach."""
    scores, previews = {}, {}
    for name, own in calibration.scores.items():
        plain, preview = own.as_residuals(), calibration.previews[name]
        lower, upper = (torch.where(a.isinf(), a, b) for a, b in ((own.lower, plain.lower), (own.upper, plain.upper)))
        scores[name], estimate = replace(plain, lower=lower, upper=upper), preview.lower[:, :1]
        previews[name] = replace(preview, lower=estimate - preview.betas, upper=estimate + preview.betas)
    return replace(calibration, scores=scores, previews=previews, outlines={})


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
    is_alike = (
        folder.table is None
        or not recipe.has_names
        or (recipe.table and recipe.table.structures == folder.table.structures)
    )
    if folder.cases[0].path.is_dir() or (is_alike and all(recipe.structures.values())):
        return recipe.structures
    own = by_plain_name(folder.table.structures) if folder.table else {}
    if absent := [name for name in recipe.structures if plain_name(name) not in own]:
        raise ValueError(
            f"The calibration is for {listed(absent)}, which {folder.path} does not name. Use the predictions of the "
            "network that was calibrated, with their dataset.json or label table."
        )
    return {name: own[plain_name(name)] for name in recipe.structures}
