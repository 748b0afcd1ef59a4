"""Reading the number in a table's cell, whichever way it marks decimals and thousands, and in whichever unit.

``1,234`` is a thousand times larger in one country than in another, and so is a volume in the wrong unit. So
`read_numbers` takes the decimal mark from the values that show it, and refuses a value that could be read in two ways.
`convert_to_unit` then brings each number to its metric's unit.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lightning_compass.files.workbooks import Number
from lightning_compass.metrics.structure import AREAS, LENGTHS, VOLUMES, parse_unit

_MISSING = ("", "-", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "missing")
"""The cells, in lower case, that say that nothing was measured."""
_NUMBER = re.compile(r"([+-]?[0-9.,]*[0-9][.,]?)(e[+-]?[0-9]+)?([^\W\d]\S*)?", re.IGNORECASE)
"""A number without its spaces. The groups are its digits with their marks, any exponent, and any unit."""
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(\{0}[0-9]{{3}})+"
"""A whole number in groups of three digits. ``format`` fills in the mark between the groups."""
_UNIT_SPELLINGS = {"pixel": "px", "voxel": "voxels", "litre": "L", "liter": "L", "millilitre": "mL", "milliliter": "mL"}
"""The units that a table may write out, in the singular."""
_KINDS_OF_UNITS = (LENGTHS, AREAS, VOLUMES | {"cc": 1e3, "L": 1e6, "dm³": 1e6, "uL": 1.0, "um³": 1e-9})
"""Each unit's size in mm, mm² or mm³, or ``None`` if it counts pixels. Only units of one kind can be converted."""
_USUAL_DECIMAL_MARKS = {";": ",", "": ""}
"""The decimal mark that goes with a table's separator, where that mark is not a point. A workbook gives no hint."""
_MISSING_VALUE_CODE = re.compile(r"-1|-9+|(99+|888+|777+)(\.9+)?|99+[78]")
"""The numbers that statistics programs and case report forms use for a missing value."""


class _NumberParts(NamedTuple):
    """The text of a number, such as ``1,5``, ``e3`` and ``mL``. The last two may be empty."""

    digits: str
    exponent: str
    unit: str


@dataclass(frozen=True)
class WrittenValue:
    """A cell that is not empty.

    Attributes:
        where: Its table and line, for messages.
        text: What it holds.
        unit: The unit of its column or its row, if any. One in the cell itself comes first.
    """

    where: str
    text: str
    unit: str

    def split(self) -> _NumberParts:
        """Split the text into its digits, its exponent and its unit, and raise if it is no number."""
        # Spaces and apostrophes may mark thousands, and the minus sign may be a typographic one.
        compact = re.sub(r"[\s'\u2019]", "", self.text).replace("\u2212", "-")
        match = _NUMBER.fullmatch(compact)
        if match is not None:
            return _NumberParts(match[1], match[2] or "", match[3] or self.unit)
        if self.text.startswith("="):
            raise self.make_error("is a formula with no result. Open the table in a spreadsheet, and save it again.")
        raise self.make_error("is not a number. Correct it, or leave it empty.")

    def make_error(self, finding: str) -> ValueError:
        return ValueError(f"{self.where}: {self.text!r} {finding}")


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_unit(word: str) -> bool:
    """Return whether a word of a column's name is a unit of size or of intensity."""
    return word in ("hu", "suv") or _is_a_size(word)


def read_numbers(values: Sequence[WrittenValue], separator: str) -> list[float]:
    """Read the values as numbers in their own units. They are read together, as one may show what a comma means.

    Args:
        values: The cells.
        separator: That of their table, which hints at the decimal mark if no value shows it.
    """
    shown_marks = set()
    for value in values:
        if not isinstance(value.text, Number):
            mark = _find_decimal_mark(value.split().digits)
            if mark:
                shown_marks.add(mark)
    usual_mark = _USUAL_DECIMAL_MARKS.get(separator, ".")

    numbers = []
    for value in values:
        if isinstance(value.text, Number):
            numbers.append(float(value.text))
        else:
            numbers.append(_parse_number(value, shown_marks, usual_mark))
    return numbers


def convert_to_unit(number: float, value: WrittenValue, metric: str, wanted_unit: str) -> float:
    """Convert the number that was read from a value to a metric's unit. A value with no unit is taken to be in that.

    Raises:
        ValueError: If either unit is one of size, and the two cannot be converted, like pixels and millimetres.
    """
    unit = value.split().unit
    for kind in _KINDS_OF_UNITS:
        given = _find_unit_of_kind(unit, kind)
        wanted = _find_unit_of_kind(wanted_unit, kind)
        if given is None or wanted is None:
            continue
        given_size = kind[given]
        wanted_size = kind[wanted]
        if given_size is None and wanted_size is None:  # both count pixels
            return number
        if given_size is not None and wanted_size is not None:
            return number * (given_size / wanted_size)
    if unit and (_is_a_size(unit) or _is_a_size(wanted_unit)):
        raise value.make_error(
            f"is in {unit}, by its cell, its heading or the column 'unit', and the masks give {metric!r} in "
            f"{wanted_unit}. Convert it, or correct its unit."
        )
    return number


def find_missing_value_codes(numbers: Iterable[float]) -> dict[float, int]:
    """Find the values that seem to stand for "missing", with how often each occurs.

    Such a value looks like a code, and either lies far from all others or recurs much more often than any of them. With
    fewer than three other values, nothing can be said.

    >>> find_missing_value_codes([41.5, 999, 63.0, 55.2, 87.1])
    {999: 1}
    >>> find_missing_value_codes([1410, 999, 1630, 872, 1255])
    {}
    """
    counts = Counter(numbers)
    codes = {number: count for number, count in counts.items() if _MISSING_VALUE_CODE.fullmatch(f"{number:.12g}")}
    ordinary = [number for number in counts if number not in codes]
    if len(ordinary) < 3:
        return {}
    lowest = min(ordinary)
    highest = max(ordinary)
    reach = max(highest - lowest, abs(highest) / 2)
    max_repeats = max(counts[number] for number in ordinary)

    def stands_out(code: float) -> bool:
        is_far = code > highest + reach or code < lowest - reach or code < 0 <= lowest
        return is_far or codes[code] > 2 * max_repeats

    return {code: count for code, count in codes.items() if stands_out(code)}


def _is_a_size(unit: str) -> bool:
    """Return whether a unit is one of length, area or volume."""
    return any(_find_unit_of_kind(unit, kind) is not None for kind in _KINDS_OF_UNITS)


def _find_unit_of_kind(unit: str, kind: Mapping[str, float | None]) -> str | None:
    """Return the key that a unit has among those of one kind, or ``None`` if it is not of that kind."""
    unit = _UNIT_SPELLINGS.get(unit.casefold().removesuffix("s"), unit)
    try:
        return parse_unit(unit, dict(kind), "")
    except ValueError:
        return None


def _find_decimal_mark(digits: str) -> str:
    """Return the decimal mark that these digits show, or an empty string if they do not show one.

    >>> [_find_decimal_mark(digits) for digits in ("1,5", "0,125", "1.234,5", "1,234,567", "1,234", "7")]
    [',', ',', ',', '.', '', '']
    """
    marks = re.findall("[.,]", digits)
    if not marks:
        return ""
    if not re.fullmatch(_GROUPED.format(marks[0]), digits):
        return marks[-1]
    if len(marks) == 1:  # it could mark three decimals, or thousands
        return ""
    return _get_other_mark(marks[0])


def _get_other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _parse_number(value: WrittenValue, shown_marks: set[str], usual_mark: str) -> float:
    """Read one value. The marks are as in `_choose_decimal_mark`."""
    digits, exponent, _ = value.split()
    mark = _choose_decimal_mark(digits, shown_marks, usual_mark)
    if mark is None:
        raise value.make_error("could have three decimals or a mark for thousands. Write a fourth decimal, or no mark.")

    whole, _, decimals = digits.partition(mark)
    is_whole_part = re.fullmatch(rf"[+-]?[0-9]*|{_GROUPED.format(_get_other_mark(mark))}", whole)
    if is_whole_part and not re.search(r"\D", decimals):
        ungrouped = re.sub("[.,]", "", whole)
        number = float(f"{ungrouped}.{decimals}0{exponent}")
        if math.isfinite(number):
            return number
    raise value.make_error("is not a number. Correct it, or leave it empty.")


def _choose_decimal_mark(digits: str, shown_marks: set[str], usual_mark: str) -> str | None:
    """Return the decimal mark by which to read some digits, or ``None`` if they could be read in two ways.

    Args:
        digits: One value's digits, with their marks. If they show the decimal mark themselves, that counts.
        shown_marks: The decimal marks that the table's values show. If there is just one, it counts next.
        usual_mark: The mark that goes with the table's separator. It counts only if no value shows any, and only to
            read a mark as a decimal one.
    """
    mark = _find_decimal_mark(digits)
    if mark:
        return mark
    if len(shown_marks) == 1:
        (mark,) = shown_marks
        return mark
    if not re.search("[.,]", digits):
        return "."
    if not shown_marks and usual_mark and usual_mark in digits:
        return usual_mark
    return None
