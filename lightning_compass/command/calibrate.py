"""``lightning-compass calibrate``."""

from argparse import Namespace

from lightning_compass.command.messages import for_the_terminal
from lightning_compass.command.outputs import CALIBRATION, check_output
from lightning_compass.store.storage import write_state
from lightning_compass.store.stored import to_plain
from lightning_compass.workflow import reports
from lightning_compass.workflow.saved_calibration import Request, calibrate_folder


def calibrate(options: Namespace) -> list[str]:
    """Returns why some cases were left out."""
    check_output(options.out, CALIBRATION)
    request = Request(
        options.predictions,
        options.labels,
        alpha=options.alpha,
        measures=options.measure,
        structures=dict(options.structures),
        images=options.images,
        patients=options.patients,
        masks_only=options.masks_only,
        workers=options.workers,
        outlines=options.outlines,
        tolerance=options.tolerance,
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
