"""Building the page's tables and paragraphs. Their text is escaped here, so that no user's is ever read as HTML."""

import html
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from lightning_compass.report.numbers import choose_decimals, format_decimals, percent


@dataclass(frozen=True)
class Column:
    """One column of a table. Its ``cells`` are plain text, and those of numbers are set to the right."""

    heading: str
    cells: Sequence[str]
    is_of_numbers: bool = True


def text_column(heading: str, texts: Iterable[str]) -> Column:
    return Column(heading, list(texts), is_of_numbers=False)


def count_column(heading: str, counts: Iterable[int]) -> Column:
    return Column(heading, [f"{count:,}" for count in counts])


def percent_column(heading: str, shares: Iterable[float]) -> Column:
    return Column(heading, [percent(share) for share in shares])


def number_column(heading: str, values: Sequence[float], decimals: int | None = None) -> Column:
    """Make a column of numbers. By default it has the decimals that its smallest value needs."""
    if decimals is None:
        decimals = choose_decimals(values)
    return Column(heading, [format_decimals(value, decimals) for value in values])


def range_column(heading: str, ranges: Iterable[tuple[float, float] | None], decimals: int, sign: str = "") -> Column:
    """Make a column of ranges, such as "1.2 to 3.4". With ``sign="%"`` they are shares, shown as percentages."""
    factor = 100 if sign else 1
    cells = []
    for ends in ranges:
        texts = [format_decimals(factor * end, decimals) + sign for end in ends or ()]
        cells.append(" to ".join(texts) or "none")
    return Column(heading, cells)


def table(columns: Sequence[Column], caption: str = "") -> Iterator[str]:
    classes = [' class="number"' if column.is_of_numbers else "" for column in columns]
    headings = [f"<th{style}>{_escape(column.heading)}</th>" for column, style in zip(columns, classes, strict=True)]
    yield '<div class="table"><table>'
    if caption:
        yield f"<caption>{_escape(caption)}</caption>"
    yield f"<thead><tr>{''.join(headings)}</tr></thead><tbody>"
    for row in zip(*(column.cells for column in columns), strict=True):
        cells = [f"<td{style}>{_escape(cell)}</td>" for cell, style in zip(row, classes, strict=True)]
        yield f"<tr>{''.join(cells)}</tr>\n"
    yield "</tbody></table></div>"


def paragraph(*sentences: str, style: str = "") -> str:
    """Join the sentences that are not empty into a paragraph. ``style`` is a class of ``page.css``."""
    opening = f'<p class="{style}">' if style else "<p>"
    return f"{opening}{_escape(' '.join(filter(None, sentences)))}</p>"


def heading(level: int, text: str) -> str:
    return f"<h{level}>{_escape(text)}</h{level}>"


def folded(title: str, parts: Iterable[str]) -> Iterator[str]:
    """Wrap ``parts`` so that they open at a click, and are otherwise neither laid out nor printed."""
    yield f"<details><summary>{_escape(title)}</summary>"
    yield from parts
    yield "</details>"


def _escape(text: str) -> str:
    """Escape text that stands between tags, where quotes need no care."""
    return html.escape(text, quote=False)
