"""``lightning-compass calibrate`` and ``lightning-compass predict``."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from lightning_compass._warnings import CompassWarning
from lightning_compass.command.arguments import parser
from lightning_compass.command.messages import for_the_terminal, tell
from lightning_compass.command.outputs import check_outputs
from lightning_compass.conformal.storage import read_state, write_state
from lightning_compass.files.scans import MissingReader
from lightning_compass.interval_table import write_intervals
from lightning_compass.state.stored import from_plain, to_plain
from lightning_compass.workflow import reports
from lightning_compass.workflow.saved_calibration import Request, calibrate_folder
from lightning_compass.workflow.saved_prediction import FolderPrediction, for_masks_alone

_DONE, _NOT_ALL, _REFUSED, _INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the readers' own are meant for programmers
            warnings.simplefilter("default", CompassWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
            failures = _calibrate(options) if options.verb == "calibrate" else _predict(options)
    except (ValueError, OSError, MissingReader) as error:
        tell("error", str(error))
        return _REFUSED
    except KeyboardInterrupt:
        return _INTERRUPTED
    for failure in failures:
        tell("error", failure)
    if failures:
        tell("error", f"{len(failures)} cases are left out of {options.out}.")
    return _NOT_ALL if failures else _DONE


def _calibrate(options: Namespace) -> list[str]:
    check_outputs([options.out], [options.labels, options.patients])
    request = Request(
        options.predictions,
        options.labels,
        options.alpha,
        options.measure,
        dict(options.structures),
        options.images,
        options.patients,
        options.masks_only,
        options.workers,
    )
    found = calibrate_folder(request)
    assert found.state.folder is not None
    settings = found.state.folder.settings(options.alpha)
    write_state(options.out, to_plain(found.state, settings))
    for line in reports.summary(found.state, settings).splitlines():
        print(for_the_terminal(line))
    for remark in found.remarks:
        print(f"  note: {remark}")
    print(f"Saved {options.out}")
    return found.failures


def _predict(options: Namespace) -> list[str]:
    check_outputs([options.out], [options.calibration])
    if not options.calibration.is_file():
        raise ValueError(f"{options.calibration} is not a file. Name what calibrate wrote, and then the predictions.")
    state = from_plain(read_state(options.calibration))
    if (recipe := state.folder) is None or (calibration := state.calibration) is None:
        raise ValueError(
            f"{options.calibration} was saved by the callback, and is about its network. Use it there, or run "
            "lightning-compass calibrate on saved predictions."
        )
    assert state.alpha is not None
    settings = recipe.settings(options.alpha or state.alpha)
    known = reports.warnings_of(calibration, settings)
    if options.masks_only and recipe.has_scores:
        calibration, recipe = for_masks_alone(calibration), replace(recipe, has_scores=False)
    if options.images is not None and recipe.images is not None:
        recipe = replace(recipe, images=str(options.images))
    found = FolderPrediction(calibration, recipe, settings, options.predictions).run(options.workers)
    names = next(iter(found.intervals.values())).case_ids or []
    write_intervals(options.out, found.intervals, names)
    for message in (*known, *found.warnings):
        tell("warning", for_the_terminal(message))
    print(f"Saved {options.out}, with {len(names)} cases")
    return found.failures
