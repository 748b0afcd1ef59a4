"""``lightning-compass predict``: from a calibration and new predictions to a table of intervals."""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from urllib.parse import quote

from lightning_compass.command.columns import CaseColumns
from lightning_compass.command.folder_calibrator import FolderCalibrator
from lightning_compass.command.inputs import read_new_predictions
from lightning_compass.command.lesions import write_lesion_map
from lightning_compass.command.messages import tell
from lightning_compass.command.outputs import (
    LESION_TABLE,
    PAGE,
    TABLE,
    check_distinct,
    check_fits_a_sheet,
    check_is_no_input,
    check_mask_folder,
    check_output,
)
from lightning_compass.command.pictures import take_pictures
from lightning_compass.conformal.bounding import Results
from lightning_compass.conformal.lesion_results import LesionIntervals
from lightning_compass.conformal.quantiles import promised_coverage
from lightning_compass.conformal.results import Interval, OutlineMasks
from lightning_compass.files.mask_folder import MaskFolder
from lightning_compass.files.mask_writing import write_mask
from lightning_compass.files.probabilities import get_probabilities_path
from lightning_compass.measure.given.parts import PredictedPart
from lightning_compass.report import summary
from lightning_compass.report.interval_table import write_results
from lightning_compass.report.latest import Promise
from lightning_compass.report.lesion_tables import write_lesions
from lightning_compass.report.lesions import MAY_NOT_BE_THERE, describe_lesion_promise
from lightning_compass.report.numbers import exact_percent, format_number
from lightning_compass.report.thresholds import count_verdicts, describe_risk
from lightning_compass.store.folder import MAX_OUTLINED_STRUCTURES

_ONE_SCAN_EACH = (
    "The cohort's mean takes each scan for a new patient. Its interval is too narrow unless the folder has one scan of "
    "each, and none of the patients that calibrated."
)


def run(options: Namespace) -> Sequence[str]:
    """Predict, and write what was asked for. Return why some cases were left out."""
    _check_outputs(options)
    calibrator = FolderCalibrator.for_options(options)
    thresholds = calibrator.assign_thresholds(options.threshold)

    # Masks are too large to keep, so each case's are written while it is measured.
    images = options.images or calibrator.remembered_images
    keep_outline = None
    if options.outlines is not None:
        _check_outlines(options, calibrator, images)
        keep_outline = partial(_write_outline, options.outlines)
    if options.lesions is not None or options.lesion_maps is not None:
        _check_lesions(options, calibrator, images)
    if options.lesion_maps is not None:
        calibrator.keep_lesion_map = partial(write_lesion_map, options.lesion_maps)

    predictions = read_new_predictions(options, calibrator.state)
    _check_has_probabilities(predictions, calibrator)
    check_fits_a_sheet(options.out, len(predictions) * len(calibrator.calibration.scores))
    columns = CaseColumns(predictions.folder, options.table)
    # A scan that is lost takes its patient's other scans with it, so with case= it must be seen.
    lost = [] if calibrator.case is not None else predictions.folder.lost
    names = sorted(predictions.keys() - {case.name for case in lost})
    table = columns.table_for(calibrator.settings, names)

    measurements = calibrator.measure_new(
        predictions.select_in_natural_order(names), table=table, keep_outline=keep_outline
    )
    calibrator.failures = [*calibrator.failures, *(case.fault for case in lost)]
    results = calibrator.results_of(measurements, is_test=False)
    _write_tables(options, results, calibrator, thresholds)
    for remark in (*predictions.folder.remarks, *columns.remarks):
        print(f"  note: {remark}")

    cohort = _print_cohort(calibrator) if options.cohort else {}
    recipe = calibrator.state.folder
    warnings = []
    if cohort and recipe is not None and recipe.has_patients:
        warnings.append(_ONE_SCAN_EACH)
        tell("warning", _ONE_SCAN_EACH)
    if options.report is not None:
        pictures = take_pictures(calibrator, results, predictions, table, options.images)
        calibrator.write_report(options.report, pictures, None, thresholds, cohort, warnings)
        print(f"Saved {options.report}")
    return calibrator.failures


def _check_outputs(options: Namespace) -> None:
    for folder in (options.outlines, options.lesion_maps):  # these two may be the same
        check_distinct([options.out, options.report, options.lesions, folder])
    check_is_no_input(options.out, [options.table])
    check_output(options.out, TABLE)
    if options.report is not None:
        check_output(options.report, PAGE)


def _write_tables(
    options: Namespace, results: Results, calibrator: FolderCalibrator, thresholds: Mapping[str, float]
) -> None:
    """Write the tables of lesions and of cases, and say what was written."""
    if options.lesions is not None and results.lesions is not None:  # first, since it may still be refused
        _write_lesions(options.lesions, results.lesions, calibrator, thresholds)
    write_results(options.out, results, thresholds)
    print(f"Saved {options.out}, with {len(results.names)} cases")
    if thresholds:
        _print_verdicts(results, thresholds, calibrator)
    if options.lesion_maps is not None:
        print(f"Saved each scan's numbered lesions in {options.lesion_maps}")
    if options.lesions is None and results.lesions is not None:
        print("  note: --lesions TABLE would also write each lesion's intervals")


def _check_has_probabilities(predictions: MaskFolder, calibrator: FolderCalibrator) -> None:
    folder = predictions.folder
    if calibrator.state.has_logits and not any(get_probabilities_path(case.path).exists() for case in folder.cases):
        raise ValueError(
            f"{folder.path} holds no probabilities (.npz). The calibration was made with probabilities. Save them "
            "too, or pass --masks-only."
        )


def _check_outlines(options: Namespace, calibrator: FolderCalibrator, images: Path | None) -> None:
    if calibrator.outline is None:
        remedy = "--masks-only --outlines" if options.masks_only else "--outlines"
        raise ValueError(
            f"{options.calibration} has no outlines for these masks. They need a folder of true masks, and are "
            f"learned unasked for up to {MAX_OUTLINED_STRUCTURES} structures: calibrate again with {remedy}."
        )
    check_mask_folder(options.outlines, "--outlines", [options.predictions, images])


def _check_lesions(options: Namespace, calibrator: FolderCalibrator, images: Path | None) -> None:
    if calibrator.lesions is None:
        raise ValueError(f"{options.calibration} has no intervals for lesions. Calibrate again with --lesions.")
    if options.lesions is not None:
        check_output(options.lesions, LESION_TABLE)
    if options.lesion_maps is not None:
        check_mask_folder(options.lesion_maps, "--lesion-maps", [options.predictions, images, *options.members])


def _write_lesions(
    path: Path, lesions: LesionIntervals, calibrator: FolderCalibrator, thresholds: Mapping[str, float]
) -> None:
    check_fits_a_sheet(path, len(lesions) * len(lesions.intervals))
    write_lesions(path, lesions, thresholds)
    print(f"Saved {path}, with {len(lesions):,} lesions")
    print(f"  note: {describe_lesion_promise(calibrator.settings)}")
    print(f"  note: {MAY_NOT_BE_THERE}")


def _write_outline(folder: Path, part: PredictedPart, structure: str, masks: OutlineMasks) -> None:
    if re.search(r"[^\w ()+,.-]", structure):  # such as a slash, which no file's name can have
        structure = quote(structure, safe=" ()+,")
    for side, mask in (("outer", masks.outer), ("inner", masks.inner)):
        write_mask(mask[0].numpy(), part.scan, folder, f"{part.case.given.name}_{structure}_{side}")


def _print_verdicts(results: Results, thresholds: Mapping[str, float], calibrator: FolderCalibrator) -> None:
    for name, (threshold, counts) in count_verdicts(results, thresholds).items():
        counted = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        print(f"  {name}, against {threshold}: {counted}")
    promise = Promise.of(calibrator.calibration, calibrator.settings)
    print(f"  {describe_risk(promise, thresholds)}")


def _print_cohort(calibrator: FolderCalibrator) -> dict[str, Interval]:
    """Print each metric's mean and return those, or warn and return nothing if there are none."""
    try:
        means = summary.compute_cohort_means(calibrator.calibration, calibrator.latest, calibrator.alpha)
    except ValueError as error:
        tell("warning", f"There is no cohort mean. {error}")
        return {}
    print(f"The cohort's mean, with its {exact_percent(promised_coverage(calibrator.alpha))} interval:")
    for name, interval in means.items():
        mean, lower, upper = (
            format_number(float(value)) for value in (interval.estimate, interval.lower, interval.upper)
        )
        print(f"  {name}: {mean} {interval.unit} ({lower} to {upper})")
    if calibrator.settings.dice_metrics:
        print("  A Dice score has no such mean.")
    print(f"  {summary.describe_cohort_caveat(calibrator.calibration)}")
    return means
