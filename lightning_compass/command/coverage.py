"""``lightning-compass test``."""

from argparse import Namespace
from collections.abc import Sequence

from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.inputs import (
    Labels,
    Patients,
    numbered_structures,
    read_labelled_table,
    read_new_predictions,
)
from lightning_compass.command.outputs import PAGE, check_output
from lightning_compass.report.coverage import coverage_summary


def run(options: Namespace) -> Sequence[str]:
    """Returns why some cases were left out."""
    if options.report is not None:
        check_output(options.report, PAGE)
    calibrator = FolderCalibrator.for_options(options)
    state, settings = calibrator.state, calibrator.settings
    predictions = read_new_predictions(options.predictions, options.images, state)
    labels = Labels(options.labels, predictions.folder, numbered_structures(state))
    truths = labels.truths(settings, state.folder)
    patients = None if options.patients is None else Patients(options.patients, predictions, truths)
    if patients is not None and settings.case is not None:
        raise ValueError(f"The calibration joins the scans of each {settings.case!r} itself. Leave --patients out.")
    # A visit with no truth leaves its whole case without one, so with case= every scan is read.
    names = list(truths if settings.case is None else predictions)
    table = read_labelled_table(options, settings, predictions, names)

    measurements = calibrator.measure_new(predictions.in_natural_order(names), truths, table)
    remarks = [*labels.remarks, *labels.numbering_remarks(state.folder)]
    if patients is not None:
        measurements, remark = patients.one_scan_each(measurements)
        remarks.append(remark)
    elif state.folder is not None and state.folder.has_patients:
        remarks.append("each scan counts as a patient of its own. Pass --patients if some patients have several.")
    results = calibrator.results_of(measurements, is_test=True)

    print(coverage_summary(results, settings))
    for remark in remarks:
        print(f"  note: {remark}")
    if options.report is not None:
        calibrator.write_report(options.report, {}, [], [])
        print(f"Saved {options.report}")
    return calibrator.failures
