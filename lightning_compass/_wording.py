"""Parts of messages."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any


def listed(names: Collection[str], most: int = 5) -> str:
    """
    >>> listed("abcd", 2)
    'a, b and 2 more'
    """
    return ", ".join(list(names)[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def as_label(value: Any) -> str:
    """The text by which a class or group is known. The integer 1, the float 1.0 and the string "1" are one."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def naturally(text: str) -> tuple[list[Any], str]:
    """A key to sort by, which puts patient 2 before patient 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", text))], text


def plain_name(name: str) -> str:
    """
    >>> plain_name(" Left-Kidney ")
    'left_kidney'
    """
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def name_with_unit(name: str, unit: str) -> str:
    """
    >>> name_with_unit("liver", "mL"), name_with_unit("dice", "")
    ('liver (mL)', 'dice')
    """
    return f"{name} ({unit})" if unit else name
