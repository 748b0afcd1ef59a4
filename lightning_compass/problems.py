"""Warnings and errors as data, so that each way into the package can give a remedy that its user can follow.

One finding needs different advice in a Trainer, in a notebook and in a terminal: ``target=`` means nothing to someone
who has only folders of masks.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum

_log = logging.getLogger("lightning.pytorch.lightning_compass")


class CompassWarning(UserWarning):
    """The intervals may be invalid, or needlessly wide. The message names the cause and the remedy."""


class Shell(Enum):
    """The three ways in."""

    CALLBACK = "callback"
    ARRAYS = "arrays"
    COMMAND = "command"


@dataclass(frozen=True, order=True)
class Problem:
    """Something that the user should know. A calibration stores those that it met.

    Attributes:
        finding: What was found, with any advice that holds for everyone.
        callback: The remedy for a user of the callback.
        arrays: The remedy for a user of `Calibrator`.
        command: The remedy for a user of the command line.

    >>> Problem("There are too few cases.", arrays="Raise alpha.", command="Raise --alpha.").worded(Shell.COMMAND)
    'There are too few cases. Raise --alpha.'
    """

    finding: str
    callback: str = ""
    arrays: str = ""
    command: str = ""

    def worded(self, shell: Shell) -> str:
        remedy = getattr(self, shell.value)
        return f"{self.finding} {remedy}".strip()


class ProblemError(ValueError):
    """An error with a remedy for each shell. Its own text has that of ``shell``, and another shell words it anew."""

    def __init__(self, problem: Problem | str, shell: Shell = Shell.CALLBACK) -> None:
        self.problem = Problem(problem) if isinstance(problem, str) else problem
        super().__init__(self.problem.worded(shell))


class Unreadable(ProblemError):
    """A prediction cannot be measured as it is. Another reading of the step may do."""


class BadCase(ProblemError):
    """One case cannot be measured, and the others still can. The finding names the case or its file."""

    def __init__(self, problem: Problem | str, shell: Shell = Shell.ARRAYS) -> None:
        super().__init__(problem, shell)


class MissingReader(ImportError):
    """A format needs a package that is not installed."""


@contextmanager
def worded_for(shell: Shell) -> Iterator[None]:
    """Give a `ProblemError` that leaves the block this shell's remedy."""
    try:
        yield
    except ProblemError as error:
        error.args = (error.problem.worded(shell),)
        raise


def warn(message: str) -> None:
    warnings.warn(message, CompassWarning, stacklevel=3)


def notice(message: str) -> None:
    """Something worth knowing that needs no action. It goes where Lightning's own notices go."""
    _log.info("COMPASS: %s", message)
