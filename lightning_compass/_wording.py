"""Listing, sorting and comparing the user's names in one way throughout the package."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any


def list_names(names: Collection[str], most: int = 5) -> str:
    """Join the first few names for a message, and count the rest.

    >>> list_names("abcd", 2)
    'a, b and 2 more'
    """
    text = ", ".join(list(names)[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def as_label(value: Any) -> str:
    """Return the text by which a class or group is known. The integer 1, the float 1.0 and the string "1" are one."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def natural_sort_key(text: str) -> tuple[list[Any], str]:
    """Return a key to sort by, which puts patient 2 before patient 10."""
    parts: list[Any] = re.split(r"([0-9]+)", text)
    parts[1::2] = map(int, parts[1::2])  # every second part is a run of digits
    return parts, text


def normalise_name(name: str) -> str:
    """Reduce a name to lower case and underscores, so that its spellings compare equal.

    >>> normalise_name(" Left-Kidney ")
    'left_kidney'
    """
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def name_with_unit(name: str, unit: str) -> str:
    """Write a heading for a column or an axis.

    >>> name_with_unit("liver", "mL"), name_with_unit("dice", "")
    ('liver (mL)', 'dice')
    """
    return f"{name} ({unit})" if unit else name
