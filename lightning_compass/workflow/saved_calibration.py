"""A calibration from a folder of predictions and their labels."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from lightning_compass._wording import listed
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.files.folders import Folder, SavedCase, read_folder, structure_files
from lightning_compass.files.label_maps import SavedMask, read_mask
from lightning_compass.files.names import check_numbers, plain_name
from lightning_compass.files.probabilities import NoProbabilities, probabilities_of
from lightning_compass.files.scans import BadFile
from lightning_compass.files.segmentations import Part, Segmentation
from lightning_compass.files.tables import patients_of
from lightning_compass.inputs.identity import case_codes
from lightning_compass.inputs.truth import Truth
from lightning_compass.measurement.cases import assemble
from lightning_compass.measurement.rows import Rows
from lightning_compass.metrics.maps import BRIGHT
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe, Structures
from lightning_compass.store.state import State
from lightning_compass.workflow.folds import in_two_folds
from lightning_compass.workflow.saved_cases import SavedMeasurer, Seen, measure_all, with_features
from lightning_compass.workflow.saved_truths import Truths, read_truths
from lightning_compass.workflow.scoring import described_spacing, scored

MOST_OUTLINED = 8
_UNKNOWN = Truth.measured(torch.tensor([torch.nan], dtype=torch.float64))


@dataclass(frozen=True)
class Request:
    """``structures`` are those to measure, with their labels where the user has stated them. By default, all.

    ``outlines`` are by default learned for a few structures, since they take longer than all else.
    """

    predictions: Path
    labels: Path
    alpha: Alpha = 0.1
    measures: Sequence[str] = ()
    structures: Structures = field(default_factory=dict)
    images: Path | None = None
    patients: Path | None = None
    masks_only: bool = False
    workers: int = 1
    outlines: bool | None = None
    tolerance: float = 0.05


@dataclass
class Calibrated:
    """``failures`` name the files that could not be read."""

    state: State
    remarks: list[str]
    failures: list[str]


def calibrate_folder(request: Request) -> Calibrated:
    folder = read_folder(request.predictions)
    _check_folds(folder.cases, {case.name: case.name for case in folder.cases}, "case")
    truths = read_truths(request.labels, folder, {name: each for name, each in request.structures.items() if each})
    cases = [case for case in folder.cases if case.name in truths.cases]
    if not cases:
        raise ValueError(
            f"No name is in both {request.predictions} ({listed([case.name for case in folder.cases], 3)}) and "
            f"{request.labels} ({listed(truths.unmatched, 3) or 'none'}). Give a case the same name in both."
        )
    remarks = [*folder.remarks, *_unmatched(folder, truths)]
    if request.patients is not None:
        cases = _one_scan_each(cases, patients_of(request.patients, [case.name for case in cases]))
        remarks.append(f"one scan of each of {len(cases)} patients calibrates, of {len(truths.cases)} scans.")
    recipe = _first_recipe(request, folder, cases)
    running = _Pass(recipe, request, folder, truths)
    rows, seen = measure_all(cases, running.rows_of, request.workers)
    if seen.unusable_scores:
        remarks.append(f"the masks alone calibrate, since {min(seen.unusable_scores)}")
    structures = recipe.structures if recipe.has_names or request.structures else _numbered(seen.labels)
    settled = replace(recipe, structures=structures, has_scores=recipe.has_scores and not seen.unusable_scores)
    settled = replace(settled, tolerance=_tolerance(request, structures))
    if settled != recipe:  # the first case does not speak for all
        running = _Pass(settled, request, folder, truths)
        rows, seen = measure_all(cases, running.rows_of, request.workers)
    state = running.state(rows, seen)
    if others := [name for name in structures if state.folder and name not in state.folder.structures]:
        remarks.append(f"left out for want of a truth: {listed(others)}.")
    return Calibrated(state, [*remarks, *truths.remarks], sorted(seen.failures))


class _Pass:
    def __init__(self, recipe: FolderRecipe, request: Request, folder: Folder, truths: Truths) -> None:
        self._recipe, self._request, self._folder, self._truths = recipe, request, folder, truths
        self._measurer = SavedMeasurer(recipe, recipe.settings(request.alpha))
        truths.prepare(self._measurer)

    def rows_of(self, case: SavedCase, seen: Seen) -> Rows:
        recipe, measurer, found = self._recipe, self._measurer, []
        masks = Segmentation(case.path, recipe.structures, self._folder.table, recipe.dims)
        image = measurer.image_of(case)
        truths = self._truths.of_case(case, image, seen)
        for part in self._parts(masks, seen):
            found.append(rows := measurer.measured(case, part, image).rows({}))
            known = truths.of_part(part)
            for name, measurement in rows.measurements.items():
                measurement.truth = known.get(name, _UNKNOWN)
            if recipe.tolerance is not None:
                rows.outlines = {
                    name: measurer.outliner(part, name).scores([truths.masks.get(name)], recipe.tolerance)
                    for name in part.structures
                }
            if (axes := part.mask.scan.axes) is not None:
                seen.steps.add(tuple(axes.diagonal().tolist()))
        seen.labels |= masks.labels_seen
        return measurer.joined(case, found)

    def state(self, rows: Rows, seen: Seen) -> State:
        has_met_1_mm = any(np.allclose(steps, 1) for steps in seen.steps)
        recipe = replace(self._recipe, structures=self._labelled(rows), has_met_1_mm=has_met_1_mm)
        settings = recipe.settings(self._request.alpha)
        measurements = {name: rows.measurements[name] for name in settings.metrics}
        outlines = {name: each for name, each in rows.outlines.items() if name in recipe.structures}
        rows = with_features(replace(rows, measurements=measurements, outlines=outlines))
        calibration = scored(assemble(rows, settings, {}).labelled(), settings, {})
        calibration.notes += [*self._folder.caveats, *sorted(seen.warnings), *_labels_twice(calibration, settings)]
        if physical := [name for name, metric in settings.metrics.items() if metric.is_physical]:
            steps = torch.tensor(sorted(seen.steps))
            calibration.spacings = {physical[-1]: described_spacing(["the masks' headers"], steps)}
        return State(calibration=calibration, folder=recipe)

    def _labelled(self, rows: Rows) -> Structures:
        """The structures that some case has a truth for."""
        known = {name for name, each in rows.measurements.items() if each.truth and not each.truth.value.isnan().all()}
        structures = self._recipe.structures
        kept = {name: each for name, each in structures.items() if known & {*self._recipe.metric_names(name).values()}}
        if not kept:
            raise ValueError(
                f"{self._request.labels} has no truth for {listed(structures)}. Name the structures as the "
                "predictions do, or say which label is which with --structures NAME=LABEL."
            )
        return kept

    def _parts(self, masks: Segmentation, seen: Seen) -> Iterable[Part]:
        if self._recipe.has_scores:
            try:
                return masks.scored_parts(self._recipe.structures)
            except NoProbabilities as reason:
                seen.unusable_scores.add(str(reason))
        return masks.parts(self._recipe.structures)


def _labels_twice(calibration: Calibration, settings: Settings) -> Iterable[str]:
    measured = [each for name, each in calibration.scores.items() if not settings.metrics[name].is_whole]
    pairs = [(each.estimate[~each.is_missing], each.truth[~each.is_missing]) for each in measured]
    if all(torch.equal(*pair) for pair in pairs) and any(truth.any() for _, truth in pairs):
        yield (
            "Every estimate equals its truth, so the intervals have no width. Check that the predictions are the "
            "network's, and not a copy of the labels."
        )


def _first_recipe(request: Request, folder: Folder, cases: Sequence[SavedCase]) -> FolderRecipe:
    """From the first case that can be read."""
    masks = _first_masks(cases)
    dims = max(2 if each.scan.shape[2:] in ((), (1,)) else 3 for each in masks)
    measures = list(dict.fromkeys(request.measures)) or ["volume" if dims == 3 else "area"]
    if wrong := {"volume", "surface"} & {*measures} if dims == 2 else {"area", "perimeter"} & {*measures}:
        others = "area or perimeter" if dims == 2 else "volume or surface"
        raise ValueError(f"The masks are {dims}D, so they have no {min(wrong)}. Use --measure {others}.")
    named = _named_structures(folder, cases)
    structures = _chosen(request.structures, named, folder) or named or _numbered(set(masks[0].counts))
    recipe = FolderRecipe(
        structures=structures,
        table=folder.table,
        has_names=bool(named),
        has_every_label=not request.structures,
        measures=measures,
        dims=dims,
        is_physical=any(each.scan.axes is not None for each in masks),
        has_scores=not request.masks_only and any(probabilities_of(case.path).exists() for case in cases),
        images=None if request.images is None else str(request.images.resolve()),
        tolerance=_tolerance(request, structures),
        has_patients=request.patients is not None,
    )
    if recipe.reads_images and request.images is None:
        raise ValueError("An intensity is measured on the scans. Name their folder with --images.")
    return recipe


def _tolerance(request: Request, structures: Structures) -> float | None:
    if request.outlines and request.labels.is_file():
        raise ValueError("--outlines needs true masks, and the labels are a table. Give their folder.")
    is_wanted = len(structures) <= MOST_OUTLINED if request.outlines is None else request.outlines
    return request.tolerance if is_wanted and request.labels.is_dir() else None


def _first_masks(cases: Sequence[SavedCase]) -> list[SavedMask]:
    """Of the first case, and of the next ones while they have a single slice or no spacing, as one odd case may."""
    masks: list[SavedMask] = []
    failures = []
    for case in cases:
        try:
            masks.append(read_mask(min(structure_files(case.path).values()) if case.path.is_dir() else case.path))
        except BadFile as error:
            failures.append(str(error))
            continue
        if len(masks) == 3 or (masks[-1].scan.axes is not None and masks[-1].scan.shape[2:] != (1,)):
            break
    if not masks:
        raise ValueError("\n".join(["No prediction could be read.", *failures[:5]]))
    return masks


def _named_structures(folder: Folder, cases: Sequence[SavedCase]) -> Structures:
    if not cases[0].path.is_dir():
        return folder.table.structures if folder.table else {}
    counts = Counter(name for case in cases if case.path.is_dir() for name in structure_files(case.path))
    return {name: [] for name, count in counts.items() if 2 * count > len(cases)}


def _numbered(labels: set[int]) -> Structures:
    return {"foreground": [1]} if labels <= {1, BRIGHT} else {f"label_{each}": [each] for each in sorted(labels)}


def _chosen(asked: Structures, named: Structures, folder: Folder) -> Structures:
    """TotalSegmentator's numbers are its own, so those that the user states are then the true masks' alone."""
    has_own_numbers = bool(named) and (folder.table is None or folder.table.is_in_header)
    check_numbers({} if has_own_numbers else asked, named, folder.path)
    known, chosen = {plain_name(name): name for name in named}, {}
    for name, labels in asked.items():
        if plain_name(name) in known:
            chosen[known[plain_name(name)]] = named[known[plain_name(name)]]
        elif labels and not has_own_numbers:
            chosen[name] = labels
        elif not named and (numbered := re.fullmatch(r"label_([1-9][0-9]{0,4})", name)):
            chosen[name] = [int(numbered[1])]
        else:
            remedy = f"Choose from {listed(named, 200)}." if named else f"Give its label too, as in {name}=1."
            raise ValueError(f"The predictions name no structure {name!r}. {remedy}")
    return chosen


def _unmatched(folder: Folder, truths: Truths) -> Iterable[str]:
    if unlabelled := [case.name for case in folder.cases if case.name not in truths.cases]:
        yield f"{len(unlabelled)} predictions have no label: {listed(unlabelled, 20)}."
    if truths.unmatched:
        yield f"{len(truths.unmatched)} labels have no prediction: {listed(truths.unmatched, 20)}."


def _one_scan_each(cases: Sequence[SavedCase], patients: dict[str, str]) -> list[SavedCase]:
    """By a hash of the names, since the first scans or the last need not be typical."""
    _check_folds(cases, patients, "patient")
    order = case_codes([case.name for case in cases]).argsort().tolist()
    chosen = {patients[cases[index].name]: index for index in order}
    return [cases[index] for index in sorted(chosen.values())]


def _check_folds(cases: Sequence[SavedCase], owners: dict[str, str], what: str) -> None:
    folds: dict[str, int] = {}
    for case in cases:
        if (first := folds.setdefault(owners[case.name], case.fold)) != case.fold:
            raise ValueError(in_two_folds(f"The {what} {owners[case.name]!r} of fold {case.fold}", f"fold {first}"))
