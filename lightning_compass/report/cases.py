"""Numbers as text, and one metric's cases as a table with a bar for each interval."""

import math
from collections.abc import Iterator, Sequence
from html import escape

import torch
from torch import Tensor

from lightning_compass.conformal.guarantee import EVERYONE
from lightning_compass.conformal.results import Interval

UNUSUAL = 0.05
_HEADINGS = ("Estimate", "Lower", "Upper", "Width", "Typicality")


def number(value: float) -> str:
    """
    >>> [number(each) for each in (1234567.8, 12.3456, 0.00123456, 3.0, float("inf"), float("nan"))]
    ['1,234,568', '12.35', '0.001235', '3', '∞', 'none']
    """
    if not math.isfinite(value):
        return "none" if math.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def by_group(values: Tensor, groups: Sequence[str]) -> str:
    """Betas or margins for a line of the summary. ``values`` has a row for each group.

    >>> by_group(torch.tensor([[1.5, 2.0], [3.0, 4.0]]), ["north", "south"])
    '1.5 and 2 for north, 3 and 4 for south'
    """
    texts = []
    for group, row in zip(groups, values.abs().tolist(), strict=True):  # abs, since a score may be -0
        text = " and ".join(f"{value:.4g}" for value in row)
        texts.append(text if group == EVERYONE else f"{text} for {group}")
    return ", ".join(texts)


def case_table(names: Sequence[str], interval: Interval) -> Iterator[str]:
    typicality = torch.full_like(interval.estimate, math.nan) if interval.typicality is None else interval.typicality
    columns = torch.stack([interval.estimate, interval.lower, interval.upper, interval.width, typicality], dim=1)
    drawn = columns[:, :3][columns[:, :3].isfinite()]
    low, high = (float(drawn.min()), float(drawn.max())) if len(drawn) else (0.0, 0.0)
    headings = "".join(f'<th class="number"><button>{each}</button></th>' for each in _HEADINGS)
    scale = f'<th class="scale"><span>{number(low)}</span><span>{number(high)}</span></th>'
    yield f'<table class="cases"><thead><tr><th><button>Case</button></th>{headings}{scale}</tr></thead><tbody>'
    for name, row in zip(names, columns.tolist(), strict=True):
        is_unusual = row[4] <= UNUSUAL
        texts = [*map(number, row[:4]), "none" if math.isnan(row[4]) else f"{row[4]:.2g}"]
        cells = "".join(
            f'<td class="number" data-value="{each:.9g}">{text}</td>' for each, text in zip(row, texts, strict=True)
        )
        start = '<tr class="unusual">' if is_unusual else "<tr>"
        mark = " <mark>unusual</mark>" * is_unusual
        yield f"{start}<td><bdi>{escape(name)}</bdi>{mark}</td>{cells}<td>{_bar(row[:3], low, high)}</td></tr>\n"
    yield "</tbody></table>"


def _bar(values: Sequence[float], low: float, high: float) -> str:
    if math.isnan(values[1]):
        return ""
    estimate, lower, upper = (100 * (min(max(each, low), high) - low) / (high - low or 1) for each in values)
    dot = "" if math.isnan(values[0]) else f'<b style="left:{estimate:.1f}%"></b>'
    return f'<div class="bar"><i style="left:{lower:.1f}%;width:{upper - lower:.1f}%"></i>{dot}</div>'
