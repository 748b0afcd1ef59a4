"""From saved cases to their `Rows`, a case at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lightning_compass._progress import with_progress
from lightning_compass.files.folders import SavedCase, scans_by_case
from lightning_compass.files.grids import on_grid_of, share_a_grid
from lightning_compass.files.scans import BadFile, Scan, read_scan
from lightning_compass.files.segmentations import Part
from lightning_compass.inputs.identity import Identity, case_codes
from lightning_compass.measurement.features import as_features
from lightning_compass.measurement.measurer import unmeasured_rows
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.outlines import Outliner
from lightning_compass.measurement.rows import Place, Rows, RowStore
from lightning_compass.metrics.region import Region
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import FolderRecipe, Structures
from lightning_compass.workflow.workers import mapped

_MOST_UNCOVERED = 0.01
_WANTED, _IS_SELECTED = Wanted(features=False), torch.ones(1, dtype=torch.bool)


@dataclass
class Seen:
    """What some cases showed besides their numbers. ``failures`` has a message for each that has no row."""

    labels: set[int] = field(default_factory=set)
    steps: set[tuple[float, ...]] = field(default_factory=set)
    unusable_scores: set[str] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)
    failures: set[str] = field(default_factory=set)

    def add(self, other: "Seen") -> None:
        for name, own in vars(self).items():
            own |= getattr(other, name)


Measure = Callable[[SavedCase, Seen], Rows]


class SavedMeasurer:
    def __init__(self, recipe: FolderRecipe, settings: Settings) -> None:
        self.recipe, self.settings = recipe, settings
        self._images = scans_by_case(Path(recipe.images)) if recipe.images and recipe.reads_images else None
        self._selections = dict.fromkeys(settings.metrics, _IS_SELECTED)
        self._settings_by_part: dict[str, Settings] = {}

    def image_of(self, case: SavedCase) -> Scan | None:
        if self._images is None:
            return None
        if case.name not in self._images:
            raise BadFile(f"{self.recipe.images} has no image of {case.name!r}. Name its folder with --images.")
        if (scan := read_scan(self._images[case.name])).has_colours:
            if np.ptp(scan.pixels[..., :3], axis=-1).any():
                raise BadFile(f"{scan.path} is in colour, and an intensity needs one channel. Save that channel.")
            scan = replace(scan, pixels=scan.pixels[..., 0], has_colours=False)
        return replace(scan, pixels=scan.pixels.astype(np.float32, copy=False)).with_dims(self.recipe.dims)

    def measured(self, case: SavedCase, part: Part, image: Scan | None) -> MeasuredPrediction:
        scan = part.mask.scan
        if self.recipe.is_physical and scan.axes is None:
            raise BadFile(f"{scan.path} states no spacing, and the other cases are measured in millimetres.")
        prediction = part.as_prediction(None if image is None else _image_under(part, image))
        settings = self._settings_for(part.structures)
        return MeasuredPrediction(prediction, settings, _WANTED, Conventions(), _fields(case), self._selections)

    def outliner(self, part: Part, structure: str) -> Outliner:
        prediction, region = part.as_prediction(None), Region.of(part.structures[structure], "softmax", None)
        return Outliner(prediction, region, prediction.geometry.axes if self.recipe.is_physical else None)

    def joined(self, case: SavedCase, parts: Sequence[Rows]) -> Rows:
        """One row with the metrics of all parts."""
        found = {name: each for part in parts for name, each in part.measurements.items()}
        for structure in self.recipe.structures:
            if not found.keys() >= set(self.recipe.metric_names(structure).values()):
                raise BadFile(f"{case.path} has no mask of {structure!r}. Predict it again, or leave it out.")
        outlines = {name: each for part in parts for name, each in part.outlines.items()}
        return replace(parts[0], measurements={name: found[name] for name in self.settings.metrics}, outlines=outlines)

    def _settings_for(self, structures: Structures) -> Settings:
        """Another folder may give a structure other labels."""
        if (key := repr(structures)) not in self._settings_by_part:
            metrics = {
                name: self.settings.metrics[name].with_regions([Region.of(labels, "softmax", None)])
                for structure, labels in structures.items()
                for name in self.recipe.metric_names(structure).values()
            }
            self._settings_by_part[key] = replace(self.settings, metrics=metrics, outline=None)
        return self._settings_by_part[key]


def measure_all(cases: Sequence[SavedCase], measure: Measure, workers: int) -> tuple[Rows, Seen]:
    store, seen = RowStore(), Seen()
    found = mapped(partial(_attempt, measure), cases, min(workers, len(cases)))
    for rows, own in with_progress(found, "measuring", len(cases)):
        seen.add(own)
        if rows is not None:
            store.add(rows)
    if (rows := store.all()) is None:
        raise ValueError("\n".join(["No case could be measured.", *sorted(seen.failures)[:5]]))
    return rows, seen


def with_features(rows: Rows) -> Rows:
    """A saved case is known by its estimates alone."""
    estimates = {name: each.estimate for name, each in rows.measurements.items()}
    return replace(rows, features={"latent": as_features(estimates)})


def _image_under(part: Part, image: Scan) -> np.ndarray:
    pixels = on_grid_of(image, part.mask.scan, outside=np.nan)
    for structure in () if share_a_grid(image, part.mask.scan) else part.structures:
        inside = pixels[part.pixels_of(structure)]
        if np.isnan(inside).sum() > _MOST_UNCOVERED * len(inside):
            raise BadFile(f"{image.path} covers only a part of {structure!r} in {part.mask.scan.path}. Leave it out.")
    return pixels


def _attempt(measure: Measure, case: SavedCase) -> tuple[Rows | None, Seen]:
    try:
        return measure(case, seen := Seen()), seen
    except BadFile as error:
        return None, Seen(failures={str(error)})
    except MemoryError:
        return None, Seen(failures={f"{case.path} does not fit into memory. Use fewer --workers, or --masks-only."})


def _fields(case: SavedCase) -> Rows:
    zero, no, code = torch.zeros(1, dtype=torch.int64), torch.zeros(1, dtype=torch.bool), case_codes([case.name])
    place = Place(zero, zero, zero, zero - 1, zero, zero, no, no, zero + case.fold)
    return unmeasured_rows(place, Identity(zero, zero, zero, code), [case.name], None)
