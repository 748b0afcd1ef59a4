"""Writing numbers as text: for a sentence, for a column of the page, and for a file that programs read."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.conformal.results import Interval

_SHOWN_DIGITS = 3
_MAX_DECIMALS = 10
_SAVED_DIGITS = 12
"""A float has sixteen, and a few sums and products spoil the last of them."""


def format_number(value: float) -> str:
    """Write a number for a sentence: with four digits, or whole from 1,000 on.

    >>> [format_number(value) for value in (1234567.8, 12.3456, 0.00123456, 3.0, float("inf"), float("nan"))]
    ['1,234,568', '12.35', '0.001235', '3', '∞', 'none']
    """
    if math.isfinite(value) and abs(value) < 1000:
        return f"{value + 0.0:.4g}"
    return format_decimals(value, 0)


def format_decimals(value: float, decimals: int) -> str:
    """Write a number for a column, whose cells all have the same ``decimals``.

    >>> [format_decimals(value, 1) for value in (1273, 235.84, -0.01, float("-inf"))]
    ['1,273.0', '235.8', '0.0', '-∞']
    """
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # adding 0.0 takes the sign from a rounded -0


def choose_decimals(sizes: Iterable[float]) -> int:
    """Choose so many decimals that the smallest of these sizes shows three digits.

    >>> choose_decimals([1273, 235.8]), choose_decimals([35.2, 0.5, 0, float("inf")])
    (0, 3)
    """
    known = [abs(size) for size in sizes if math.isfinite(size) and size != 0]
    if not known:
        return 0
    decimals = _SHOWN_DIGITS - 1 - math.floor(math.log10(min(known)))
    return min(max(decimals, 0), _MAX_DECIMALS)


def choose_decimals_for(interval: Interval) -> int:
    """Choose the decimals for one metric's estimates, bounds and widths, which are read against each other."""
    values = torch.cat([interval.estimate, interval.lower, interval.upper])
    values = values[values.isfinite()]
    if (values == values.round()).all():
        return 0
    estimates = interval.estimate.abs()
    estimates = estimates[estimates > 0]
    if not len(estimates):
        return choose_decimals([float(interval.width.nanmedian())])
    usual = float(estimates.median())
    # A speck among large structures still shows a digit, unless that would crowd the column.
    smallest = max(100 * float(estimates.min()), usual / 100)
    return choose_decimals([usual, smallest, 10 * float(interval.width.nanmedian())])


def percent(share: float) -> str:
    """Write an observed share, with one decimal."""
    return "none" if math.isnan(share) else f"{share:.1%}"


def exact_percent(share: float) -> str:
    """Write a share that the user chose, with the decimals that it has.

    >>> exact_percent(0.9), exact_percent(0.975)
    ('90%', '97.5%')
    """
    return f"{100 * share:.6g}%"


def round_off_noise(value: float, scale: float = 0) -> float:
    """Round off the digits that floating-point arithmetic has spoilt, for a file.

    A bound is a difference, so its noise is that of the estimate, which is then the ``scale``.

    >>> round_off_noise(1.460999999999999), round_off_noise(50.001 - 50, scale=50)
    (1.461, 0.001)
    """
    if not math.isfinite(value) or value == 0:
        return value
    size = max(abs(value), abs(scale)) if math.isfinite(scale) else abs(value)
    decimals = _SAVED_DIGITS - 1 - math.floor(math.log10(size))
    return round(value, max(decimals, 0)) + 0.0


def format_by_group(values: Tensor, groups: Sequence[str]) -> str:
    """Write betas or margins for a line of the summary. ``values`` has a row for each group.

    >>> format_by_group(torch.tensor([[1.5, 2.0], [3.0, 4.0]]), ["north", "south"])
    '1.5 and 2 for north, 3 and 4 for south'
    """
    texts = []
    for group, row in zip(groups, values.abs().tolist(), strict=True):  # abs, since a score may be -0
        text = " and ".join(f"{value:.4g}" for value in row)
        texts.append(text if group == EVERYONE else f"{text} for {group}")
    return ", ".join(texts)
