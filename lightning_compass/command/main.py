"""The command's entry point, which turns mistakes into messages and an exit status."""

import io
import sys
import warnings
from collections.abc import Sequence

from lightning_compass._warnings import CompassWarning
from lightning_compass.command.arguments import parser
from lightning_compass.command.calibrate import calibrate
from lightning_compass.command.messages import tell
from lightning_compass.command.predict import predict
from lightning_compass.files.scans import MissingReader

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
            failures = calibrate(options) if options.verb == "calibrate" else predict(options)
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
