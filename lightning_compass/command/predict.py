"""``lightning-compass predict``."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from lightning_compass.command.figures import figures_of
from lightning_compass.command.messages import for_the_terminal, tell
from lightning_compass.command.outputs import PAGE, TABLE, check_distinct, check_outline_folder, check_output
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import miss_rates
from lightning_compass.conformal.results import Interval
from lightning_compass.interval_table import write_intervals
from lightning_compass.report.cases import number
from lightning_compass.report.page import Figure, Report
from lightning_compass.settings import Settings
from lightning_compass.store.folder import FolderRecipe
from lightning_compass.store.state import State
from lightning_compass.store.storage import read_state
from lightning_compass.store.stored import from_plain
from lightning_compass.workflow import reports
from lightning_compass.workflow.latest import Latest
from lightning_compass.workflow.saved_calibration import MOST_OUTLINED
from lightning_compass.workflow.saved_prediction import FolderPrediction, for_masks_alone

_ONE_SCAN_EACH = (
    "The cohort's mean takes each scan for a new patient. Its interval is too narrow unless the folder has one scan of "
    "each, and none of the patients that calibrated."
)


def predict(options: Namespace) -> list[str]:
    """Returns why some cases were left out."""
    check_distinct([options.out, options.report, options.outlines])
    check_output(options.out, TABLE)
    if options.report is not None:
        check_output(options.report, PAGE)
    state, calibration, recipe = _read(options.calibration)
    if options.images is not None:
        if not options.images.is_dir():
            raise ValueError(f"The folder of images {options.images} does not exist.")
        recipe = replace(recipe, images=str(options.images))
    if options.masks_only and recipe.has_scores:
        calibration, recipe = for_masks_alone(calibration), replace(recipe, has_scores=False, tolerance=None)
    if options.outlines is not None:
        _check_outlines(options, recipe)
    settings = recipe.settings(options.alpha or state.alpha or 0.1)
    prediction = FolderPrediction(calibration, recipe, settings, options.predictions, options.outlines)
    found, failures = prediction.run(options.workers)
    write_intervals(options.out, found.intervals, found.names)
    print(f"Saved {options.out}, with {len(found.names)} cases")

    warnings = [for_the_terminal(each) for each in (*reports.warnings_of(calibration, settings), *found.warnings)]
    cohort = _cohort(calibration, found, settings) if options.cohort else {}
    warnings += [_ONE_SCAN_EACH] if cohort and recipe.has_patients else []
    figures, undrawn = list[Figure](), list[str]()
    if options.report is not None and recipe.images is not None and Path(recipe.images).is_dir():
        figures, undrawn = figures_of(prediction, found, Path(recipe.images))
    for message in (*warnings, *(undrawn if options.images else ())):  # the calibration's folder need not have these
        tell("warning", message)
    if options.report is not None:
        warnings += [f"A case is left out: {each}" for each in failures]
        state = replace(state, calibration=calibration, folder=recipe)
        Report(state, settings, found, cohort, figures, warnings).write(options.report)
        print(f"Saved {options.report}")
    return failures


def _read(path: Path) -> tuple[State, Calibration, FolderRecipe]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file. Name what calibrate wrote, and then the predictions.")
    state = from_plain(read_state(path))
    if state.folder is None or state.calibration is None:
        raise ValueError(
            f"{path} was saved by the callback, and is about its network. Use it there, or run lightning-compass "
            "calibrate on saved predictions."
        )
    return state, state.calibration, state.folder


def _check_outlines(options: Namespace, recipe: FolderRecipe) -> None:
    if recipe.tolerance is None:
        remedy = "--masks-only --outlines" if options.masks_only else "--outlines"
        raise ValueError(
            f"{options.calibration} has no outlines for these masks. They need a folder of true masks, and are "
            f"learned unasked for up to {MOST_OUTLINED} structures: calibrate again with {remedy}."
        )
    check_outline_folder(options.outlines, [options.predictions, Path(recipe.images) if recipe.images else None])


def _cohort(calibration: Calibration, found: Latest, settings: Settings) -> dict[str, Interval]:
    """Printed too."""
    try:
        means = reports.cohort_means(calibration, found, settings.alpha)
    except ValueError as error:
        tell("warning", f"There is no cohort mean. {error}")
        return {}
    print(f"The cohort's mean, with its {100 - 100 * sum(miss_rates(settings.alpha)):.6g}% interval:")
    for name, each in means.items():
        mean, lower, upper = (number(float(value)) for value in (each.estimate, each.lower, each.upper))
        print(f"  {name}: {mean} {each.unit} ({lower} to {upper})")
    print(f"  {reports.cohort_caveat(calibration)}")
    return means
