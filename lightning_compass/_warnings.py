"""The package's warning category."""

import warnings


class CompassWarning(UserWarning):
    """The intervals may be invalid, or needlessly wide. The message names the cause and the remedy."""


def warn(message: str) -> None:
    warnings.warn(message, CompassWarning, stacklevel=3)
