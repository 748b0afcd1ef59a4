"""``lightning-compass calibrate``: from labelled predictions to a calibration file.

Unlike a user of `Calibrator`, the command's user need not say what the masks hold. So this first works that out, and
may have to measure twice: when later masks have more labels than the first, or their probabilities turn out unusable.
"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from lightning_compass._wording import list_names
from lightning_compass.command.columns import CaseColumns
from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.labels import read_labels
from lightning_compass.command.outputs import CALIBRATION, check_output
from lightning_compass.command.patients import Patients, remark_on_repeated_patients
from lightning_compass.command.recipe import build_first_recipe, read_all_labels, takes_each_label, with_all_labels
from lightning_compass.command.structures import doubt_numbered_objects, remark_on_unpredicted_labels
from lightning_compass.conformal.guarantee import Guarantee
from lightning_compass.files.folders import read_folder
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.measure.given.saved import NoLogits
from lightning_compass.measure.measurements import Measurements
from lightning_compass.store.folder import FolderRecipe


def run(options: Namespace) -> Sequence[str]:
    """Calibrate and save. Return why some cases were left out."""
    check_output(options.out, CALIBRATION)
    study = _Study(options)
    recipe, measurements = study.measure_all_structures()
    recipe = study.without_unlabelled_structures(recipe, measurements)
    recipe = study.with_what_a_test_needs(recipe)

    calibrator = study.calibrator_for(recipe)
    calibrator.calibrate(study.cases_that_count(recipe, measurements.only_of(calibrator.settings)))

    calibrator.save(options.out)
    print(calibrator.summary())
    print(f"Saved {options.out}")
    return study.failures


class _Study:
    """The labelled cases. What is to be measured in them is known for sure only once all have been read."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._guarantee = Guarantee(options.group, options.size_bins, options.joint, options.confidence)
        self._folder = read_folder(options.predictions)
        self._predictions = MaskFolder(self._folder, options.images, members=options.members)
        self._labels = read_labels(options.labels, self._folder, options.truth)
        self._labels.check_is_no_member(self._predictions)
        self._columns = CaseColumns(self._folder, options.table, self._labels.rows)
        self._patients: Patients | None = None
        self._remarks: list[str] = []
        self.failures: Sequence[str] = ()

    def calibrator_for(self, recipe: FolderRecipe) -> FolderCalibrator:
        return FolderCalibrator.for_recipe(recipe, self._options.alpha, self._guarantee, self._options.workers)

    def measure_all_structures(self) -> tuple[FolderRecipe, Measurements]:
        """Measure every structure, and again if the masks turn out to have more than the first of them showed."""
        recipe = build_first_recipe(self._options, self._folder, self._labels.cases)
        if takes_each_label(recipe) and self._labels.rows is not None:
            recipe = self._with_labels_that_the_table_needs(recipe)
        recipe, measurements = self._measure_with_or_without_logits(recipe)
        complete = with_all_labels(recipe, self._options, measurements.evidence.labels)
        if complete == recipe:
            return recipe, measurements
        return self._measure_with_or_without_logits(complete)

    def without_unlabelled_structures(self, recipe: FolderRecipe, measurements: Measurements) -> FolderRecipe:
        """Drop the structures of which no case has a truth, and note all that are left out."""
        labelled = set()
        for name, measurement in measurements.rows.measurements.items():
            if measurement.truth is not None and not measurement.truth.value.isnan().all():
                labelled.add(name)
        kept = {}
        for structure, labels in recipe.structures.items():
            if labelled.intersection(recipe.metric_names(structure).values()):
                kept[structure] = labels
        if not kept:
            advice = self._labels.advise_names(next(iter(recipe.structures)))
            raise ValueError(f"{self._options.labels} has no truth for {list_names(recipe.structures)}. {advice}")

        unlabelled = [structure for structure in recipe.structures if structure not in kept]
        if unlabelled:
            self._remarks.append(f"left out for want of a truth: {list_names(unlabelled)}.")
        rare = [name for name in self._folder.structures if name not in recipe.structures]
        if recipe.has_every_label and rare:
            self._remarks.append(
                f"left out since few predictions name them: {list_names(rare, 20)}. --structures asks for them."
            )
        return replace(recipe, structures=kept)

    def with_what_a_test_needs(self, recipe: FolderRecipe) -> FolderRecipe:
        """Add the column that gave the truths, and the codes by which a test knows the same patients."""
        patient_codes = [] if self._patients is None else self._patients.list_codes()
        return replace(recipe, found_truth_column=self._labels.truth_heading, patient_codes=patient_codes)

    def cases_that_count(self, recipe: FolderRecipe, measurements: Measurements) -> Measurements:
        """Return one scan of each patient, with all that the summary should say of the inputs."""
        evidence = measurements.evidence
        evidence.problems |= self._labels.problems
        if takes_each_label(recipe):
            evidence.problems |= doubt_numbered_objects(evidence.labels_by_file.values(), "count" in recipe.measures)
            self._remarks += remark_on_unpredicted_labels(evidence.labels_by_file, self._folder)

        if self._patients is not None:
            measurements, about_patients = self._patients.one_scan_each(measurements)
        else:
            has_truth = measurements.rows.has_truth.tolist()
            labelled = [name for name, is_labelled in zip(measurements.names, has_truth, strict=True) if is_labelled]
            about_patients = remark_on_repeated_patients(labelled, self._columns)
        about_inputs = [*self._folder.remarks, *self._labels.remarks(recipe), *self._columns.remarks]
        evidence.remarks = list(dict.fromkeys([*about_inputs, *self._remarks, *about_patients]))
        return measurements

    def _with_labels_that_the_table_needs(self, recipe: FolderRecipe) -> FolderRecipe:
        """Read all masks beforehand for their labels, but only if the table is about some that the first mask lacks."""
        try:
            self._labels.truths(self.calibrator_for(recipe).settings, recipe)
        except ValueError:
            return with_all_labels(recipe, self._options, read_all_labels(self._labels.cases))
        return recipe

    def _measure_with_or_without_logits(self, recipe: FolderRecipe) -> tuple[FolderRecipe, Measurements]:
        """Measure with the saved probabilities, or start again without them at the first case whose are unusable."""
        try:
            return recipe, self._measure(recipe)
        except NoLogits as reason:
            self._remarks.append(f"the masks alone calibrate, since {reason.problem.finding}")
        recipe = replace(recipe, has_logits=False)
        return recipe, self._measure(recipe)

    def _measure(self, recipe: FolderRecipe) -> Measurements:
        calibrator = self.calibrator_for(recipe)
        truths = self._labels.truths(calibrator.settings, recipe)
        if self._options.patients is not None:
            labelled = [name for name, truth in truths.items() if truth is not None]
            self._patients = Patients(self._options.patients, self._predictions, labelled, self._columns)
        table = self._columns.table_for(calibrator.settings, list(truths))
        measurements = calibrator.measure(self._predictions.select_in_natural_order(truths), truths, table)
        self.failures = [*calibrator.failures, *(case.fault for case in self._folder.lost)]
        return measurements
