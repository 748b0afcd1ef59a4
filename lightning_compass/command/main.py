"""The command's entry point, which turns mistakes into messages and an exit status."""

import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from lightning_compass.command.arguments import parse
from lightning_compass.command.messages import tell
from lightning_compass.problems import CompassWarning, Interface, MissingReader, wording_errors_for

# The exit statuses.
_DONE = 0
_SOME_CASES_LEFT_OUT = 1
_NOTHING_WRITTEN = 2
_INTERRUPTED = 130

_MODULES = {"calibrate": "calibrate", "test": "testing", "predict": "predict"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), wording_errors_for(Interface.COMMAND):
            warnings.simplefilter("ignore")  # the readers' own are meant for programmers
            warnings.simplefilter("default", CompassWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
            # Not earlier, since the verbs load torch, which --help and a mistyped flag should not wait for.
            verb = importlib.import_module(f"{__package__}.{_MODULES[options.verb]}")
            failures = verb.run(options)
    except (ValueError, OSError, MissingReader) as error:
        tell("error", str(error))
        return _NOTHING_WRITTEN
    except KeyboardInterrupt:
        return _INTERRUPTED

    if not failures:
        return _DONE
    for failure in failures:
        tell("error", failure)
    tell("error", f"{len(failures)} cases are left out of {options.out or 'the test'}.")
    return _SOME_CASES_LEFT_OUT
