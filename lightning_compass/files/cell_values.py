"""The number in a table's cell, whichever way it marks decimals and thousands, and in whichever unit."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from lightning_compass.files.workbooks import Number
from lightning_compass.metrics.structure import AREAS, LENGTHS, VOLUMES, parse_unit

_MISSING = ("", "-", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "missing")
_NUMBER = re.compile(r"([+-]?[0-9.,]*[0-9][.,]?)(e[+-]?[0-9]+)?([^\W\d]\S*)?", re.IGNORECASE)
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(\{0}[0-9]{{3}})+"
_SPELLINGS = {"pixel": "px", "voxel": "voxels", "litre": "L", "liter": "L", "millilitre": "mL", "milliliter": "mL"}
_KINDS_OF_UNITS = (LENGTHS, AREAS, VOLUMES | {"cc": 1e3, "L": 1e6, "dm³": 1e6, "uL": 1.0, "um³": 1e-9})
_USUAL_DECIMAL_MARKS = {";": ",", "": ""}
"""By a table's separator, where it is not a point. The text in a workbook gives no hint."""
_CODE = re.compile(r"-1|-9+|(99+|888+|777+)(\.9+)?|99+[78]")
"""The numbers that statistics programs and case report forms use for a missing value."""


@dataclass(frozen=True)
class WrittenValue:
    """A cell that is not empty. ``place`` is for messages, and ``unit`` is its column's or its row's."""

    place: str
    text: str
    unit: str

    def split(self) -> tuple[str, str, str]:
        """The digits, the exponent and the unit."""
        found = _NUMBER.fullmatch(re.sub(r"[\s'\u2019]", "", self.text).replace("\u2212", "-"))
        if found is not None:
            return found[1], found[2] or "", found[3] or self.unit
        if self.text.startswith("="):
            raise self.error("is a formula with no result. Open the table in a spreadsheet, and save it again.")
        raise self.error("is not a number. Correct it, or leave it empty.")

    def error(self, finding: str) -> ValueError:
        return ValueError(f"{self.place}: {self.text!r} {finding}")


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_unit(word: str) -> bool:
    return word in ("hu", "suv") or _is_a_size(word)


def read_numbers(values: Sequence[WrittenValue], separator: str) -> list[float]:
    """In their own units. They are read together, since one value may show what another's comma means."""
    texts = [value for value in values if not isinstance(value.text, Number)]
    marks = {mark for value in texts if (mark := _decimal_mark(value.split()[0]))}
    usual_mark = _USUAL_DECIMAL_MARKS.get(separator, ".")
    return [float(each.text) if isinstance(each.text, Number) else _number(each, marks, usual_mark) for each in values]


def convert(number: float, value: WrittenValue, metric: str, wanted_unit: str) -> float:
    """From the value's unit. One that has none is taken to be in the wanted unit."""
    _, _, unit = value.split()
    for kind in _KINDS_OF_UNITS:
        own, wanted = _unit_size(unit, kind), _unit_size(wanted_unit, kind)
        if own != 0 and wanted != 0 and (own is None) == (wanted is None):
            return number * ((own or 1) / (wanted or 1))
    if unit and (_is_a_size(unit) or _is_a_size(wanted_unit)):
        raise value.error(
            f"is in {unit}, by its cell, its heading or the column 'unit', and the masks give {metric!r} in "
            f"{wanted_unit}. Convert it, or correct its unit."
        )
    return number


def evident_codes(numbers: Iterable[float]) -> dict[float, int]:
    """The values that seem to stand for "missing", with how often each occurs.

    Such a value looks like a code, and either lies far from all others or recurs much more often than any of them.

    >>> evident_codes([41.5, 999, 63.0, 55.2, 87.1]), evident_codes([1410, 999, 1630, 872, 1255])
    ({999: 1}, {})
    """
    counts = Counter(numbers)
    codes = {number: count for number, count in counts.items() if _CODE.fullmatch(f"{number:.12g}")}
    others = [number for number in counts if number not in codes]
    if len(others) < 3:
        return {}
    lowest, highest = min(others), max(others)
    reach = max(highest - lowest, abs(highest) / 2)
    most_repeats = max(counts[number] for number in others)

    def stands_out(code: float) -> bool:
        is_far = code > highest + reach or code < lowest - reach or code < 0 <= lowest
        return is_far or codes[code] > 2 * most_repeats

    return {code: count for code, count in codes.items() if stands_out(code)}


def _is_a_size(unit: str) -> bool:
    return any(_unit_size(unit, kind) != 0 for kind in _KINDS_OF_UNITS)


def _unit_size(unit: str, kind: Mapping[str, float | None]) -> float | None:
    """0 if it is not of this kind, and ``None`` if it counts pixels."""
    unit = _SPELLINGS.get(unit.casefold().removesuffix("s"), unit)
    try:
        return kind[parse_unit(unit, dict(kind), "")]
    except ValueError:
        return 0


def _decimal_mark(digits: str) -> str:
    """Empty if these digits do not show it.

    >>> [_decimal_mark(each) for each in ("1,5", "0,125", "1.234,5", "1,234,567", "1,234", "7")]
    [',', ',', ',', '.', '', '']
    """
    marks = re.findall("[.,]", digits)
    if marks and re.fullmatch(_GROUPED.format(marks[0]), digits):
        return "" if len(marks) == 1 else _other_mark(marks[0])
    return marks[-1] if marks else ""


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _number(value: WrittenValue, marks: set[str], usual_mark: str) -> float:
    """``marks`` are the decimal marks that the table's values show."""
    digits, exponent, _ = value.split()
    mark = _decimal_mark(digits)
    if not mark and len(marks) == 1:
        (mark,) = marks
    if not mark and re.search("[.,]", digits):
        if marks or not usual_mark or usual_mark not in digits:
            raise value.error("could have three decimals or a mark for thousands. Write a fourth decimal, or no mark.")
        mark = usual_mark
    mark = mark or "."

    whole, _, decimals = digits.partition(mark)
    is_whole_part = re.fullmatch(rf"[+-]?[0-9]*|{_GROUPED.format(_other_mark(mark))}", whole)
    if is_whole_part and not re.search(r"\D", decimals):
        number = float(f"{re.sub('[.,]', '', whole)}.{decimals}0{exponent}")
        if math.isfinite(number):
            return number
    raise value.error("is not a number. Correct it, or leave it empty.")
