"""Keeping warnings and errors as data, so that each interface can give a remedy that its user can follow.

One finding needs different advice in a Trainer, in a notebook and in a terminal: ``target=`` means nothing to someone
who has only folders of masks. So the core states a `Problem` with all three remedies, and the interface words it.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum

_log = logging.getLogger("lightning.pytorch.lightning_compass")


class CompassWarning(UserWarning):
    """The category of every warning: the intervals may be invalid, or needlessly wide.

    The message names the cause and the remedy. Turn these warnings into errors to make them stop a run.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CompassWarning)
        ...     pass  # calibrate and predict here
    """


class Interface(Enum):
    """The three ways to use the package. Each value is the name of a field of `Problem`."""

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

    >>> Problem("There are too few cases.", arrays="Raise alpha.", command="Raise --alpha.").word_for(Interface.COMMAND)
    'There are too few cases. Raise --alpha.'
    """

    finding: str
    callback: str = ""
    arrays: str = ""
    command: str = ""

    def word_for(self, interface: Interface) -> str:
        """Return the finding with the remedy for this interface."""
        remedy = getattr(self, interface.value)
        return f"{self.finding} {remedy}".strip()


class ProblemError(ValueError):
    """An error with a remedy for each interface. Its own text has the remedy for ``interface``."""

    def __init__(self, problem: Problem | str, interface: Interface = Interface.CALLBACK) -> None:
        self.problem = Problem(problem) if isinstance(problem, str) else problem
        super().__init__(self.problem.word_for(interface))


class Unreadable(ProblemError):
    """A prediction cannot be measured as it is. Another reading of the step may do."""


class BadCase(ProblemError):
    """One case cannot be measured, and the others still can. The finding names the case or its file."""

    def __init__(self, problem: Problem | str, interface: Interface = Interface.ARRAYS) -> None:
        super().__init__(problem, interface)


class MissingReader(ImportError):
    """A format needs a package that is not installed."""


@contextmanager
def wording_errors_for(interface: Interface) -> Iterator[None]:
    """Give a `ProblemError` that leaves the block the remedy for this interface."""
    try:
        yield
    except ProblemError as error:
        error.args = (error.problem.word_for(interface),)
        raise


def warn(message: str) -> None:
    """Give a `CompassWarning`."""
    warnings.warn(message, CompassWarning, stacklevel=3)


def notice(message: str) -> None:
    """Say something that is worth knowing and needs no action. It goes where Lightning's own notices go."""
    _log.info("COMPASS: %s", message)
