"""Printing the command's warnings and errors. It stands alone since ``main.py`` must not wait for torch to load."""

import sys


def tell(kind: str, message: str) -> None:
    """Print a line such as "warning: ..." to the error stream."""
    print(f"{kind}: {message}", file=sys.stderr)
