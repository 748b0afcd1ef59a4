"""``lightning-compass test``: validating a calibration on other labelled predictions."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from lightning_compass.command.columns import CaseColumns
from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.inputs import list_numbered_structures, read_new_predictions
from lightning_compass.command.labels import read_labels
from lightning_compass.command.outputs import (
    PAGE,
    TEST_TABLE,
    check_distinct,
    check_fits_a_sheet,
    check_is_no_input,
    check_output,
)
from lightning_compass.command.patients import Patients, remark_on_repeated_patients
from lightning_compass.command.pictures import take_pictures
from lightning_compass.files.nnunet import PREDICTED_TRAINING_CASES
from lightning_compass.measure.measurements import Measurements
from lightning_compass.problems import Problem
from lightning_compass.report.interval_table import write_results


def run(options: Namespace) -> Sequence[str]:
    """Test, print the validation, and write what was asked for. Return why some cases were left out."""
    _check_outputs(options)
    calibrator = FolderCalibrator.for_options(options)
    thresholds = calibrator.assign_thresholds(options.threshold)
    state = calibrator.state
    settings = calibrator.settings

    predictions = read_new_predictions(options, state)
    folder = predictions.folder
    labels = read_labels(options.labels, folder, options.truth, list_numbered_structures(state))
    labels.check_is_no_member(predictions)
    columns = CaseColumns(folder, options.table, labels.rows)
    truths = labels.truths(settings, state.folder)
    labelled = [name for name, truth in truths.items() if truth is not None]
    patients = None
    if options.patients is not None:
        patients = Patients(options.patients, predictions, labelled, columns)
        if settings.case is not None:
            raise ValueError(f"The calibration joins the scans of each {settings.case!r} itself. Leave --patients out.")

    # A visit with no truth leaves its whole case without one, so with case= every scan is read.
    names = list(truths if settings.case is None else predictions)
    table = columns.table_for(settings, names, options.by)
    if options.out is not None:
        check_fits_a_sheet(options.out, len(names) * len(calibrator.calibration.scores))

    measurements = calibrator.measure_new(predictions.select_in_natural_order(names), truths, table)
    calibrator.failures = [*calibrator.failures, *(case.fault for case in folder.lost if case.name not in names)]
    measurements.evidence.problems.update(labels.problems)
    if PREDICTED_TRAINING_CASES in folder.caveats:
        measurements.evidence.problems.add(Problem(PREDICTED_TRAINING_CASES))
    measurements, about_patients = _account_for_patients(measurements, calibrator, patients, labelled, columns)
    results = calibrator.results_of(measurements, is_test=True)

    validation = calibrator.validate(options.by, thresholds)
    print(calibrator.describe(validation))
    for remark in dict.fromkeys([*folder.remarks, *labels.remarks(state.folder), *columns.remarks, *about_patients]):
        print(f"  note: {remark}")
    if options.out is not None:
        write_results(options.out, results, thresholds)
        print(f"Saved {options.out}, with {len(results.names)} cases")
    if options.report is not None:
        pictures = take_pictures(calibrator, results, predictions, table, options.images)
        calibrator.write_report(options.report, pictures, validation, thresholds)
        print(f"Saved {options.report}")
    return calibrator.failures


def _check_outputs(options: Namespace) -> None:
    check_distinct([options.out, options.report])
    if options.out is not None:
        check_output(options.out, TEST_TABLE)
        check_is_no_input(options.out, [options.labels, options.table, options.patients and Path(options.patients)])
    if options.report is not None:
        check_output(options.report, PAGE)


def _account_for_patients(
    measurements: Measurements,
    calibrator: FolderCalibrator,
    patients: Patients | None,
    labelled: Sequence[str],
    columns: CaseColumns,
) -> tuple[Measurements, list[str]]:
    """Keep one scan of each patient if they are known, or else note that some repeat. Return the cases and remarks."""
    recipe = calibrator.state.folder
    remarks: list[str] = []
    if patients is not None:
        measurements, remarks = patients.one_scan_each(measurements)
        if recipe is not None:
            measurements.evidence.of_calibrated_patients = patients.find_scans_of(recipe.patient_codes)
    elif calibrator.settings.case is None:
        remarks = remark_on_repeated_patients(labelled, columns)
        measurements.evidence.has_repeated_patients = bool(remarks)
    if not remarks and recipe is not None and recipe.has_patients:
        remarks = ["each scan counts as a patient of its own. Pass --patients if some patients have several."]
    return measurements, remarks
