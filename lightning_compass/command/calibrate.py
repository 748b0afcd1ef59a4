"""``lightning-compass calibrate``."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from lightning_compass._wording import listed
from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.inputs import Labels, Patients, read_labelled_table
from lightning_compass.command.outputs import CALIBRATION, check_output
from lightning_compass.command.recipe import first_recipe, with_all_labels
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.files.folders import read_folder
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.measure.given.saved import NoScores
from lightning_compass.measure.measurements import Measurements
from lightning_compass.store.folder import FolderRecipe


def run(options: Namespace) -> Sequence[str]:
    """Returns why some cases were left out."""
    check_output(options.out, CALIBRATION)
    study = _Study(options)
    recipe, measurements = study.measure_all_structures()
    recipe = study.without_unlabelled_structures(recipe, measurements)

    calibrator = study.calibrator_for(recipe)
    measurements = measurements.only_of(calibrator.settings)
    if study.patients is not None:
        measurements, remark = study.patients.one_scan_each(measurements)
        study.remarks.append(remark)
    measurements.evidence.remarks = study.remarks
    calibrator.calibrate(measurements)

    calibrator.save(options.out)
    print(calibrator.summary())
    print(f"Saved {options.out}")
    return study.failures


class _Study:
    """The labelled cases. What is to be measured in them is known for sure only once all have been read."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._guarantee = Guarantee(options.group, options.size_bins, options.joint, options.confidence)
        self._predictions = MaskFolder(read_folder(options.predictions), options.images)
        self._labels = Labels(options.labels, self._predictions.folder)
        self.remarks = [*self._predictions.folder.remarks, *self._labels.remarks]
        self.patients: Patients | None = None
        self.failures: Sequence[str] = ()

    def calibrator_for(self, recipe: FolderRecipe) -> FolderCalibrator:
        return FolderCalibrator.for_recipe(recipe, self._options.alpha, self._guarantee, self._options.workers)

    def measure_all_structures(self) -> tuple[FolderRecipe, Measurements]:
        recipe = first_recipe(self._options, self._predictions.folder, self._labels.cases)
        recipe, measurements = self._measure_with_or_without_scores(recipe)
        complete = with_all_labels(recipe, self._options, measurements.evidence.labels)
        self.remarks += self._labels.numbering_remarks(complete)
        if complete == recipe:
            return recipe, measurements
        return self._measure_with_or_without_scores(complete)

    def without_unlabelled_structures(self, recipe: FolderRecipe, measurements: Measurements) -> FolderRecipe:
        truths = {name: each.truth for name, each in measurements.rows.measurements.items()}
        labelled = {name for name, truth in truths.items() if truth is not None and not truth.value.isnan().all()}
        kept = {
            structure: labels
            for structure, labels in recipe.structures.items()
            if labelled.intersection(recipe.metric_names(structure).values())
        }
        if not kept:
            raise ValueError(
                f"{self._options.labels} has no truth for {listed(recipe.structures)}. Name the structures as the "
                "predictions do, or say which label is which with --structures NAME=LABEL."
            )
        if others := [structure for structure in recipe.structures if structure not in kept]:
            self.remarks.append(f"left out for want of a truth: {listed(others)}.")
        return replace(recipe, structures=kept)

    def _measure_with_or_without_scores(self, recipe: FolderRecipe) -> tuple[FolderRecipe, Measurements]:
        try:
            return recipe, self._measure(recipe)
        except NoScores as reason:
            self.remarks.append(f"the masks alone calibrate, since {reason.problem.finding}")
        recipe = replace(recipe, has_scores=False)
        return recipe, self._measure(recipe)

    def _measure(self, recipe: FolderRecipe) -> Measurements:
        options, calibrator = self._options, self.calibrator_for(recipe)
        truths = self._labels.truths(calibrator.settings, recipe)
        if options.patients is not None:
            self.patients = Patients(options.patients, self._predictions, truths)
        table = read_labelled_table(options, calibrator.settings, self._predictions, list(truths))
        measurements = calibrator.measure(self._predictions.in_natural_order(truths), truths, table)
        self.failures = calibrator.failures
        return measurements
