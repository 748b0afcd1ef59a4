"""How the command speaks of warnings and errors."""

import sys


def tell(kind: str, message: str) -> None:
    print(f"{kind}: {message}", file=sys.stderr)
