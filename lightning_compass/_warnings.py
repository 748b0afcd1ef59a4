"""The package's warning category, its notices, and the error on which it falls back."""

import logging
import warnings

_log = logging.getLogger("lightning.pytorch.lightning_compass")


class CompassWarning(UserWarning):
    """The intervals may be invalid, or needlessly wide. The message names the cause and the remedy."""


class Unreadable(ValueError):
    """A prediction cannot be measured as it is. Another reading of the step may do."""


def warn(message: str) -> None:
    warnings.warn(message, CompassWarning, stacklevel=3)


def notice(message: str) -> None:
    """Something worth knowing that needs no action. It goes where Lightning's own notices go."""
    _log.info("COMPASS: %s", message)
