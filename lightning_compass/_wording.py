"""Parts of messages."""

from collections.abc import Collection


def listed(names: Collection[str], most: int = 5) -> str:
    """
    >>> listed("abcd", 2)
    'a, b and 2 more'
    """
    return ", ".join(list(names)[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
